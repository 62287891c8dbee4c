"""quimb's methods, each called the way that suits it best."""

from __future__ import annotations

import copy
import math
from functools import partial
from time import perf_counter
from typing import Any

import autoray as ar
import numpy as np
from quimb.tensor.tnag.core import rho_expectation

from ..._auto.corrections import cluster_bytes
from ..._base import backend as bk
from ..._base.clock import interruptible, seconds_left
from ..._estimate.ladder import Problem
from ..._messages.attempt import Grouping
from ..._network.layers import find_layers
from ..._network.symmetric import is_symmetric
from .boundary import (
    boundary_bytes,
    by_boundary,
    has_plain_ends,
    stripped_log,
)
from .trial import Result, Skipped, Task

# The options of a turn of quimb's BP, by the note that its row then gets.
_HELP: dict[str, dict[str, Any]] = {
    "without the push": {"max_iterations": 8},
    "": {"max_iterations": 20, "damping": 0.0},
    "damped": {"max_iterations": 20, "damping": 0.5},
    "damped, DIIS": {"max_iterations": 60, "damping": 0.5, "diis": True},
}
# The turns after the push. The clock is read between them.
_TURNS = 5 * [""] + 10 * ["damped"] + 5 * ["damped, DIIS"]
# This share of a row's time is kept for what follows BP.
_RESERVE = 0.3


def _on_bp(
    task: Task, vectorised: bool = False, suffix: str = "", **options: Any
) -> Result:
    """Call ``contract{suffix}`` and ``partial_trace{suffix}`` of quimb's BP.

    BP is run once, and its time counts in every row that uses it.
    """
    start = perf_counter()
    if (key := ("bp", vectorised)) not in task.shared:
        task.shared[key] = _solved(task, vectorised)
    bp, note, seconds = task.shared[key]
    bp = bp if vectorised else copy.deepcopy(bp)
    # the row's own clock has run meanwhile, also for help that was no use
    earlier = seconds - (perf_counter() - start)
    value = getattr(bp, f"contract{suffix}")(strip_exponent=True, **options)
    trace = getattr(bp, f"partial_trace{suffix}", None)
    expect = trace and partial(_sum_of_terms, partial(trace, **options))
    log_z = _log(task, value)
    return Result(log_z, bool(bp.converged), expect, note, earlier=earlier)


plain_bp = interruptible(_on_bp)


@interruptible
def loops(task: Task, size: int, suffix: str) -> Result:
    """The loop-cluster expansion, or the loop series."""
    layout = task.norm.cache.layout(Grouping.TENSORS)
    if layout.is_forest:
        raise Skipped("the network has no loops")
    _require_memory(task, cluster_bytes(layout, size))
    # quimb's default search for an order takes longer than these contractions
    return _on_bp(task, suffix=suffix, gloops=size, optimize="greedy")


def boundary(task: Task, bond: int) -> Result:
    if not has_plain_ends(task.norm):
        raise Skipped("it takes every open index as physical")
    _require_memory(task, boundary_bytes(task.norm, bond))

    @interruptible
    def value(problem: Problem) -> complex:
        return by_boundary(problem, bond).total

    return Result(value(task.norm).real, expect=value)


@interruptible
def compressed(task: Task, bond: int) -> Result:
    """What takes the place of boundary contraction on other graphs."""
    tn = _tidied(task)
    if task.physical is not None:
        tn = tn.make_norm(output_inds=task.physical)
    if tn.num_tensors < 3:
        raise Skipped("there is nothing to compress")
    if _is_hyper(tn):
        tn = tn.hyperinds_resolve(output_inds=())
    tree = tn.contraction_tree("greedy-compressed", output_inds=())
    _require_memory(task, 64.0 * tree.peak_size_compressed(bond))
    value = tn.contract_compressed(
        tree, max_bond=bond, output_inds=(), strip_exponent=True
    )
    return Result(_log(task, value))


def suits_vector_bp(task: Task) -> bool:
    tn = task.tn
    return (
        task.physical is None
        and len(set(tn.ind_sizes().values())) == 1
        and all(t.ndim and ar.infer_backend(t.data) == "numpy" for t in tn)
    )


def has_loop_series(task: Task) -> bool:
    plain = not (_is_hyper(task.tn) or task.tn.outer_inds())
    return task.physical is not None or plain


def _solved(task: Task, vectorised: bool) -> tuple[Any, str, float]:
    """BP at the least residual of all turns, with that turn's note and time.

    It gets the push and the damping that ours gets. On a glass, the best is
    often the symmetric fixed point from before the push.
    """
    start, reserve = perf_counter(), _RESERVE * seconds_left()
    bp, least = _quimbs_bp(task, vectorised), math.inf
    push = partial(_pushed, np.random.default_rng(0), bool(task.physical))
    for turn, note in enumerate(["without the push", *_TURNS]):
        if turn == 1 and not task.norm.cache.source.legs:
            bp.messages = ar.tree_map(push, bp.messages)
        if turn > 0:
            pace = (perf_counter() - start) / len(bp.mdiffs)
            if seconds_left() - pace * _HELP[note]["max_iterations"] < reserve:
                break
        # quimb otherwise calls a steady oscillation converged
        bp.run(tol=task.tol, tol_rolling_diff=0.0, **_HELP[note])
        residual = 0.0 if bp.converged else float(bp.mdiffs[-1])
        residual = math.inf if math.isnan(residual) else residual
        if residual <= least:
            best = note, perf_counter() - start
            least, messages = residual, copy.deepcopy(bp.messages)
        if turn > 0 and bp.converged:
            break
    bp.messages, bp.converged = messages, least == 0
    return bp, *best


def _quimbs_bp(task: Task, vectorised: bool) -> Any:
    # importing this fails where numba has no cache
    import quimb.tensor.belief_propagation as qbp

    tn = _tidied(task)
    if task.physical is not None:
        return qbp.D2BP(tn, output_inds=task.physical, optimize="auto")
    if vectorised:
        return qbp.HV1BP(tn)
    return (qbp.D1BP if has_loop_series(task) else qbp.HD1BP)(tn)


def _pushed(rng: np.random.Generator, matrix: bool, message: Any) -> Any:
    """Lean the same way on every bond, so that a symmetry can break."""
    size = message.shape[-1]
    lean = 0.3 * rng.random(size) + (np.arange(size) == 0)
    if not matrix:
        return message * bk.convert(1 + 0.01 * lean, message)
    lean = bk.convert(0.01 * np.outer(lean + 0.5, lean + 0.5), message)
    return message + ar.do("trace", message) * lean


@interruptible
def _sum_of_terms(trace: Any, energy: Problem) -> Any:
    """The sum of ``tr(rho G)``, where ``rho = trace(sites)``."""
    total = 0
    for where, G in (energy.terms or {}).items():
        sites = (where,) if energy.tn.has_site(where) else where
        if is_symmetric(rho := trace(sites)):
            total += rho_expectation(rho.unfuse_all(), G)
        else:
            total += (bk.to_numpy(rho) * G.reshape(rho.shape).T).sum()
    return total


def _tidied(task: Task) -> Any:
    """A copy without the exponent, repeats and multibonds that trip quimb."""
    tn = task.tn.copy()
    tn.exponent = 0.0
    if task.physical is None and hasattr(tn, "site_tags") and find_layers(tn):
        for tag in tn.site_tags:
            tn.contract_tags_(tag)
    for tensor in tn:
        if len(set(tensor.inds)) < tensor.ndim:
            tensor.collapse_repeated_()
    return tn if _is_hyper(tn) else tn.fuse_multibonds_()


def _require_memory(task: Task, need: float) -> None:
    if need > task.norm.cache.budget.memory:
        raise Skipped(f"would pass max_memory, at {need / 1e9:.2g} GB")


def _is_hyper(tn: Any) -> bool:
    return any(len(tids) > 2 for tids in tn.ind_map.values())


def _log(task: Task, value: tuple[Any, Any]) -> float:
    return stripped_log(value).real + task.norm.offset
