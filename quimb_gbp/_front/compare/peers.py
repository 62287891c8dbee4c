"""quimb's methods, each called the way that suits it best."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import autoray as ar
import cotengra as ctg
import quimb.tensor as qtn
import quimb.tensor.belief_propagation as qbp

from ... import _backend as bk
from ..._network import UnitCell
from ..._network.layers import find_layers

# Exact contraction is tried up to this many tensors and array entries.
_MOST_TENSORS = 20_000
_MOST_ENTRIES = 2**27


class Skipped(Exception):
    """A method does not apply. The message says why."""


class Outcome(NamedTuple):
    log_z: float
    converged: bool = True
    #: computes the sum of some terms, if the method can
    expect: Callable[[Any], Any] | None = None
    note: str = ""


@dataclass(frozen=True)
class Problem:
    tn: Any
    #: the physical indices of a ket, or None for a flat network
    physical: list[Any] | None
    tol: float
    max_seconds: float

    @property
    def finite(self) -> Any:
        """A copy without the repeats and multibonds that trip quimb's BP."""
        if isinstance(self.tn, UnitCell):
            raise Skipped("needs a finite network")
        tn = self.tn.copy()
        if (
            self.physical is None
            and hasattr(tn, "site_tags")
            and find_layers(tn)
        ):
            for tag in tn.site_tags:
                tn.contract_tags_(tag)
        for tensor in tn:
            if len(set(tensor.inds)) < tensor.ndim:
                tensor.collapse_repeated_()
        return tn if _is_hyper(tn) else tn.fuse_multibonds_()

    @property
    def closed(self) -> Any:
        tn = self.finite
        if self.physical is None:
            return tn
        return tn.make_norm(output_inds=self.physical)

    @property
    def is_lattice(self) -> bool:
        return isinstance(self.tn, qtn.TensorNetwork2D | qtn.TensorNetwork3D)

    @property
    def is_open_sheet(self) -> bool:
        """Whether boundary contraction is at its best."""
        tn = self.tn
        return isinstance(tn, qtn.TensorNetwork2D) and not (
            tn.is_cyclic_x() or tn.is_cyclic_y()
        )


def exact(problem: Problem, max_flops: float) -> Callable[[], Outcome]:
    """Find an order of contraction, and return the function that runs it."""
    tn = problem.closed
    if tn.num_tensors < 2:
        value = tn.contract(all, output_inds=()) if tn.num_tensors else 1.0
        return lambda: Outcome(_log((value, 0)))
    if tn.num_tensors > _MOST_TENSORS:
        raise Skipped("would take too long to plan")
    tree = tn.contraction_tree(optimize="greedy", output_inds=())
    if max_flops / 100 < tree.contraction_cost() < 1e8 * max_flops:
        search = ctg.RandomGreedyOptimizer(
            max_repeats=16, seed=0, parallel=False
        )
        tree = tn.contraction_tree(optimize=search, output_inds=())
        tree = tree.subtree_reconfigure(seed=0)
    if tree.contraction_cost() > max_flops or tree.max_size() > _MOST_ENTRIES:
        raise Skipped(
            f"would take 1e{tree.contraction_cost(log=10):.0f} operations"
        )

    def run() -> Outcome:
        value = tree.contract(tn.arrays, strip_exponent=True, check_zero=True)
        log_z = _log(value) + math.log(10) * float(tn.exponent)
        return Outcome(log_z, expect=expect)

    def expect(terms: Any) -> Any:
        return problem.tn.compute_local_expectation_exact(
            terms, optimize="auto"
        )

    return run


def plain_bp(problem: Problem, loops: int | None = None) -> Outcome:
    """BP, and with `loops` its loop-cluster expansion."""
    tn = problem.finite
    if problem.physical is not None:
        bp = qbp.D2BP(tn, output_inds=problem.physical)
    elif _is_hyper(tn) or tn.outer_inds():
        bp = qbp.HD1BP(tn)
    else:
        bp = qbp.D1BP(tn)
    # quimb otherwise calls a steady oscillation converged
    limits = {"tol": problem.tol, "tol_rolling_diff": 0.0}
    bp.run(max_iterations=200, **limits)
    if not bp.converged:
        bp.damping = 0.5
        bp.run(max_iterations=300, **limits)

    def expect(terms: Any) -> Any:
        total = 0
        for where, G in terms.items():
            where = (where,) if tn.has_site(where) else where
            if loops is None:
                rho = bp.partial_trace(where)
            else:
                rho = bp.partial_trace_gloop_expand(where, gloops=loops)
            total += (rho * bk.to_numpy(G).reshape(rho.shape).T).sum()
        return total

    if loops is None:
        value = bp.contract(strip_exponent=True)
    else:
        value = bp.contract_gloop_expand(gloops=loops, strip_exponent=True)
    return Outcome(_log(value), bool(bp.converged), expect)


def vector_bp(problem: Problem) -> Outcome:
    """quimb's fastest BP."""
    info: dict[str, Any] = {}
    value = qbp.contract_hv1bp(
        problem.finite,
        tol=problem.tol,
        tol_rolling_diff=0.0,
        strip_exponent=True,
        info=info,
    )
    return Outcome(_log(value), bool(info["converged"]))


def suits_vector_bp(problem: Problem) -> bool:
    tn = problem.tn
    return (
        problem.physical is None
        and not isinstance(tn, UnitCell)
        and len(set(tn.ind_sizes().values())) == 1
        and all(t.ndim and ar.infer_backend(t.data) == "numpy" for t in tn)
    )


def boundary(problem: Problem, max_bond: int) -> Outcome:
    """Boundary contraction on a lattice, and compressed on other graphs."""
    tn = problem.closed
    options: dict[str, Any] = {"max_bond": max_bond, "strip_exponent": True}
    if not problem.is_lattice:
        if _is_hyper(tn):
            tn = tn.hyperinds_resolve(output_inds=())
        value = tn.contract_compressed(
            "greedy-compressed", output_inds=(), **options
        )
        return Outcome(_log(value))
    if problem.physical is not None and isinstance(tn, qtn.TensorNetwork2D):
        options["layer_tags"] = "KET", "BRA"

    def expect(terms: Any) -> Any:
        return problem.tn.compute_local_expectation(
            terms, max_bond=max_bond, normalized=True
        )

    return Outcome(_log(tn.contract_boundary(**options)), expect=expect)


def _is_hyper(tn: Any) -> bool:
    return any(len(tids) > 2 for tids in tn.ind_map.values())


def _log(value: tuple[Any, Any]) -> float:
    size = abs(complex(bk.to_numpy(value[0])))
    if size == 0:
        return -math.inf
    return math.log(size) + math.log(10) * float(value[1])
