"""quimb's boundary contraction, with a growing bond."""

from __future__ import annotations

import math
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import quimb.tensor as qtn

from .._base import backend as bk
from .._base.clock import seconds_left, stopwatch
from .ladder import Problem, Rung
from .series import Series

# The seconds of a sweep for each tensor, and for each operation.
_TENSOR, _OPERATION = 5e-4, 4e-9


class Boundary(Series):
    """If it goes `first`, it takes the three steps that a bar needs at once.

    In an ill-conditioned gauge, every bond can give the same wrong value. So
    the steps take turns between balanced bonds and canonical ones.
    """

    def __init__(self, problem: Problem, first: bool = False) -> None:
        super().__init__(problem, "boundary")
        self._first = first
        # smaller bonds than this would take little less time
        width = _width(problem)
        free = (_TENSOR / _OPERATION / width**2 / 6) ** (1 / 3)
        self._bond = max(2, round(width**0.5), round(free / (1 + first)))
        self._times: list[tuple[float, float]] = []
        self._gauged: list[Problem] = []

    def cost(self) -> float:
        problem = self.problem
        if boundary_bytes(problem, self._bond) > problem.cache.budget.memory:
            return math.inf
        # it cannot be interrupted, so the prediction errs on the long side
        scale = max(
            (took / model for took, model in self._times[-2:]), default=1.0
        )
        sweep = scale * self._model()
        gauging = _TENSOR * problem.tn.num_tensors
        gauges, steps = 2 - len(self._gauged), 3 - len(self.rungs)
        needed = (1.5 if self.rungs else 2) * (
            steps * sweep + gauges * gauging
        )
        if self._first and steps > 0 and needed < seconds_left():
            return 0.0
        return 1.5 * (sweep + gauging * bool(gauges))

    def step(self, seconds: float) -> Rung | None:
        problem, took = self._next_gauge(), stopwatch()
        rung = by_boundary(problem, self._bond)
        self._times.append((took(), self._model()))
        self._bond = math.ceil(1.5 * self._bond)
        return self._judged(rung)

    def _next_gauge(self) -> Problem:
        gauged, turn = self._gauged, len(self.rungs) % 2
        if len(gauged) == turn:
            tn = (
                gauged[0].tn.gauge_all_canonize(max_iterations=1)
                if gauged
                else self.problem.tn.fuse_multibonds().balance_bonds_()
            )
            gauged.append(replace(self.problem, tn=tn))
        return gauged[turn]

    def _model(self) -> float:
        problem = self.problem
        each = _TENSOR + _OPERATION * self._bond**3 * _width(problem) ** 2
        sweeps = 1 + problem.cache.source.is_norm
        sweeps *= 6 if problem.terms else 1
        return problem.tn.num_tensors * each * sweeps


def takes_terms(problem: Problem) -> bool:
    """Whether quimb's boundary method has this network's terms, if any."""
    tn = problem.tn
    return not problem.terms or (
        isinstance(tn, qtn.PEPS)
        and all(
            tn.has_site(where)
            or all(map(tn.has_site, where))
            and len(where) == 2
            for where in problem.terms
        )
    )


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
