"""quimb's methods, each called the way that suits it best."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from functools import partial
from time import perf_counter
from typing import Any, NamedTuple

import autoray as ar
import numpy as np

from ..._auto.corrections import cluster_bytes
from ..._base import backend as bk
from ..._base.clock import interruptible, seconds_left
from ..._estimate.boundary import (
    boundary_bytes,
    by_boundary,
    has_plain_ends,
    stripped_log,
)
from ..._messages.attempt import Grouping
from ..._network.layers import find_layers
from .trial import Result, Skipped, Task

# The help that BP gets, in turn: sweeps, damping and DIIS. The clock is read
# between turns.
_HELP = (
    5 * [(20, 0.0, False)] + 10 * [(20, 0.5, False)] + 5 * [(60, 0.5, True)]
)


class _Solved(NamedTuple):
    bp: Any
    #: what help it needed, and its time
    note: str
    seconds: float


class _Turn(NamedTuple):
    """BP after some sweeps. The residual is 0 if it has converged."""

    residual: float
    messages: Any
    note: str
    seconds: float


@interruptible
def plain_bp(task: Task, vectorised: bool = False) -> Result:
    bp, note, earlier = _shared(task, vectorised)
    log_z = _log(task, bp.contract(strip_exponent=True))
    expect = _expecting(task, getattr(bp, "partial_trace", None))
    return Result(log_z, bool(bp.converged), expect, note, earlier=earlier)


@interruptible
def loops(task: Task, size: int, series: bool) -> Result:
    """The loop-cluster expansion, or the loop series."""
    layout = task.norm.cache.layout(Grouping.TENSORS)
    if layout.is_forest:
        raise Skipped("the network has no loops")
    _require_memory(task, cluster_bytes(layout, size))
    bp, note, earlier = _shared(task)
    name = "loop_series_expansion" if series else "gloop_expand"
    # quimb's default search for an order takes longer than these contractions
    options = {"gloops": size, "optimize": "greedy"}
    value = getattr(bp, f"contract_{name}")(strip_exponent=True, **options)
    trace = getattr(bp, f"partial_trace_{name}", None)
    expect = _expecting(task, trace and partial(trace, **options))
    log_z = _log(task, value)
    return Result(log_z, bool(bp.converged), expect, note, earlier=earlier)


def boundary(task: Task, bond: int) -> Result:
    if not has_plain_ends(task.norm):
        raise Skipped("it takes every open index as physical")
    _require_memory(task, boundary_bytes(task.norm, bond))

    @interruptible
    def value(problem: Any) -> complex:
        return by_boundary(problem, bond).total

    return Result(value(task.norm).real, expect=partial(value, task.energy))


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


def _shared(task: Task, vectorised: bool = False) -> _Solved:
    """BP is run once, and its time counts in every row that uses it."""
    start = perf_counter()
    if (key := ("bp", vectorised)) not in task.shared:
        task.shared[key] = _solved(task, vectorised)
    bp, note, seconds = task.shared[key]
    bp = bp if vectorised else copy.deepcopy(bp)
    # the row's own clock has run meanwhile, also for help that was no use
    return _Solved(bp, note, seconds - (perf_counter() - start))


def _solved(task: Task, vectorised: bool) -> _Solved:
    """BP with the help that ours gets, or else the calmest state on the way.

    On a glass that is often the symmetric fixed point from before the push.
    """

    def turn(note: str, sweeps: int, **options: Any) -> _Turn:
        # quimb otherwise calls a steady oscillation converged
        bp.run(sweeps, tol=task.tol, tol_rolling_diff=0.0, **options)
        residual = 0.0 if bp.converged else float(bp.mdiffs[-1])
        residual = math.inf if math.isnan(residual) else residual
        seconds = perf_counter() - start
        return _Turn(residual, copy.deepcopy(bp.messages), note, seconds)

    start, reserve = perf_counter(), 0.3 * seconds_left()
    bp = _quimbs_bp(task, vectorised)
    best = turn("without the push", 8)
    push = partial(_pushed, np.random.default_rng(0), bool(task.physical))
    bp.messages = ar.tree_map(push, bp.messages)
    for sweeps, damping, diis in _HELP:
        pace = (perf_counter() - start) / len(bp.mdiffs)
        if seconds_left() - pace * sweeps < reserve:
            break
        note = "damped" * bool(damping) + ", DIIS" * diis
        now = turn(note, sweeps, damping=damping, diis=diis)
        best = now if now.residual <= best.residual else best
        if bp.converged:
            break
    bp.messages, bp.converged = best.messages, best.residual == 0
    return _Solved(bp, best.note, best.seconds)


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


def _expecting(task: Task, trace: Any) -> Callable[[], Any] | None:
    @interruptible
    def expect() -> Any:
        assert task.energy is not None and task.energy.terms is not None
        total = 0
        for where, G in task.energy.terms.items():
            where = (where,) if task.tn.has_site(where) else where
            rho = bk.to_numpy(trace(where))
            total += (rho * bk.to_numpy(G).reshape(rho.shape).T).sum()
        return total

    return expect if trace else None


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
    if need > task.max_memory:
        raise Skipped(f"would pass max_memory, at {need / 1e9:.2g} GB")


def _is_hyper(tn: Any) -> bool:
    return any(len(tids) > 2 for tids in tn.ind_map.values())


def _log(task: Task, value: tuple[Any, Any]) -> float:
    return stripped_log(value).real + task.norm.offset
