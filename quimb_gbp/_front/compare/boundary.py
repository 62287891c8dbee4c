"""quimb's boundary contraction, as a peer."""

from __future__ import annotations

import math
import warnings
from typing import Any

import numpy as np
import quimb.tensor as qtn

from ..._base import backend as bk
from ..._estimate.ladder import Problem, Rung


def has_plain_ends(problem: Problem) -> bool:
    """Whether the physical indices are the open ones, as quimb assumes."""
    physical = problem.cache.source.physical or frozenset()
    return physical == frozenset(problem.tn.outer_inds())


def boundary_bytes(problem: Problem, bond: int) -> float:
    """About the memory of a boundary, once a layer is absorbed in it."""
    tn = problem.tn
    sides = 3 if isinstance(tn, qtn.TensorNetwork3D) else 2
    tensors = tn.num_tensors ** (1 - 1 / sides)
    grown = float(bond * _width(problem)) ** (2 * sides - 2)
    return (400 if sides == 2 else 40) * tensors * grown


def by_boundary(problem: Problem, bond: int) -> Rung:
    tn, method = problem.tn, f"boundary, bond {bond}"
    options: dict[str, Any] = {"max_bond": bond, "cutoff": 1e-15}
    if isinstance(tn, qtn.TensorNetwork3D) and (
        tn.is_cyclic_x() or tn.is_cyclic_y() or tn.is_cyclic_z()
    ):
        # quimb's default mode refuses these
        options["mode"] = "projector"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if problem.terms is not None:
            # the scale cancels, but could overflow first
            tn = tn.equalize_norms(1.0)
            tn.exponent = 0.0
            total = tn.compute_local_expectation(
                problem.terms,
                normalized=True,
                contract_optimize="greedy",
                **options,
            )
            total = complex(bk.to_numpy(total))
            return Rung(method, total.real, imaginary=total.imag)
        if problem.cache.source.is_norm:
            tn = tn.make_norm()
            if isinstance(tn, qtn.TensorNetwork2D):
                options["layer_tags"] = "KET", "BRA"
        value = tn.contract_boundary(
            strip_exponent=True,
            final_contract_opts={"optimize": "greedy"},
            **options,
        )
    return problem.of_z(method, stripped_log(value) - problem.offset)


def stripped_log(value: tuple[Any, Any]) -> complex:
    """The logarithm of quimb's pair of a mantissa and an exponent."""
    with np.errstate(divide="ignore"):
        log = np.log(complex(bk.to_numpy(value[0])))
    return log + math.log(10) * float(value[1])


def _width(problem: Problem) -> int:
    return (problem.tn.max_bond() or 1) ** (1 + problem.cache.source.is_norm)
