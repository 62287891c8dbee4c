"""The call: read the network, find a reference, and score the rows."""

from __future__ import annotations

import math
import warnings
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace
from typing import Any

import quimb.tensor as qtn

from ..._auto.settings import Request, Settings, is_count, require_amounts
from ..._base import backend as bk
from ..._base.budget import DEFAULT_MAX_MEMORY
from ..._base.clock import overtime, seconds_left, time_limit
from ..._base.progress import progress_bar
from ..._estimate.choose import ladders_for
from ..._estimate.ladder import Problem, Rung
from ..._estimate.scheduler import Scheduler
from ..._estimate.series import ExactLadder
from ..._messages.attempt import Grouping
from ..._network.cell import as_network
from ..._network.layers import is_mixed, physical_inds
from ..._tasks.question import Question
from ..estimate import read_problem
from .curves import FAMILIES, trials_for
from .measure import measure_all
from .table import Comparison, Row
from .trial import Task

# The references get this share of the time. Without any limit an estimate
# would never end, so it gets at most these seconds.
_REFERENCE_SHARE, _LONGEST = 0.4, 3600.0


def compare(
    tn: Any,
    *,
    terms: Any = None,
    methods: Sequence[str] = ("gbp", "bp", "loops", "boundary"),
    regions: Sequence[Any] | None = None,
    loop_sizes: Sequence[int] | None = None,
    max_bonds: Sequence[int] | None = None,
    reference: float | None = None,
    output_inds: Iterable[Hashable] | None = None,
    tol: float | None = None,
    max_flops: float = 3e10,
    max_seconds: float = 20.0,
    max_time: float | None = None,
    max_memory: float = DEFAULT_MAX_MEMORY,
    progbar: bool = False,
) -> Comparison:
    """Compare GBP with quimb's BP, loop expansions and boundary contraction.

    Parameters
    ----------
    tn : TensorNetwork or UnitCell
        A flat network, or a ket for ``<psi|psi>``.
    terms : dict, optional
        For a ket, operators keyed by their sites. Their sum is compared too.
    methods : sequence of str, optional
        Any of ``"gbp"`` (with our clusters and sampling), ``"bp"``,
        ``"loops"`` (clusters and series) and ``"boundary"``. Away from 2D and
        3D lattices, the last is compressed contraction.
    regions : sequence, optional
        The choices of regions, which are then the only rows of ``"gbp"``. By
        default, each preset that fits. Here ``"auto"`` is never exact.
    loop_sizes : sequence of int, optional
        The largest loops, in tensors. By default, the size of a plaquette, and
        2 and 4 more.
    max_bonds : sequence of int, optional
        The bond dimensions of boundary contraction. By default 2 to 32.
    reference : float, optional
        The true ``ln Z``. By default it comes from exact contraction, or else
        from `estimate`, with an error bar.
    output_inds : sequence of str, optional
        The physical indices of a ket. With ``()``, open indices are summed.
    tol : float, optional
        The tolerance of all message passing.
    max_flops : float, optional
        The most operations to spend on exact contraction.
    max_seconds : float, optional
        The most time for each row of a default size, and for the estimate.
    max_time : float, optional
        About the most seconds for the whole call, once all is compiled.
    max_memory : float, optional
        A limit in bytes. A row that would pass a limit says so.
    progbar : bool, optional
        Whether to show which row is being measured.

    Returns
    -------
    Comparison
        With ``rows``, ``reference``, ``records()`` and ``plot()``.
    """
    require_amounts(tol=tol, max_time=max_time)
    require_amounts(max_flops=max_flops, max_seconds=max_seconds)
    max_flops = math.inf if max_flops is None else max_flops
    max_seconds = math.inf if max_seconds is None else max_seconds
    methods = _listed(methods)
    given = dict(regions=regions, loop_sizes=loop_sizes, max_bonds=max_bonds)
    sizes = {k: [] if v is None else _listed(v) for k, v in given.items()}
    _check(methods, sizes)
    with time_limit(max_time), warnings.catch_warnings():
        # each row reports its own convergence
        warnings.simplefilter("ignore")
        with overtime():
            task = _task(as_network(tn), terms, output_inds, tol, max_memory)
            trials = list(trials_for(task, methods, sizes))
            small = _miniature(task)
        with progress_bar(progbar, total=len(trials) + 1, unit="row") as bar:
            bar.set_description_str("the reference", refresh=False)
            bar.update()
            with time_limit(_REFERENCE_SHARE * seconds_left()):
                truths = _references(task, reference, max_flops, max_seconds)
            rows = measure_all(task, small, trials, max_seconds, bar)
    return _scored(rows, *truths)


def _listed(value: Any) -> list[Any]:
    single = isinstance(value, str) or not isinstance(value, Iterable)
    return [value] if single else list(value)


def _check(methods: list[str], sizes: dict[str, list[Any]]) -> None:
    if unknown := [m for m in methods if m not in FAMILIES]:
        raise ValueError(
            f"Unknown methods {unknown}. Choose from {list(FAMILIES)}."
        )
    for choice in sizes["regions"]:
        if isinstance(choice, str):
            Request.of(choice)
    for name in ("loop_sizes", "max_bonds"):
        given = sizes[name]
        if not all(is_count(size) and size > 0 for size in given):
            raise ValueError(f"{name} must be positive integers, not {given}.")


def _task(
    tn: Any, terms: Any, output_inds: Any, tol: Any, max_memory: float
) -> Task:
    physical = physical_inds(tn, output_inds)
    if terms and is_mixed(tn, output_inds):
        raise ValueError(
            "quimb's methods take terms on a ket, and this is an operator. "
            "Use estimate, or give output_inds to read it as a ket."
        )
    settings = Settings(max_memory=max_memory)
    problem = read_problem(tn, terms or None, physical, settings)
    # this refuses entries that are not finite
    problem.cache.network(Grouping.TENSORS)
    norm = replace(problem, terms=None, question=Question())
    energy = problem if problem.terms else None
    return Task(norm, energy, physical or None, 1e-8 if tol is None else tol)


def _miniature(task: Task) -> Task:
    """A small network of the same kind, on which to compile and warm up."""
    options = {"seed": 0, "dist": "uniform"}
    if isinstance(task.tn, qtn.TensorNetwork3D):
        build = qtn.PEPS3D.rand if task.physical else qtn.TN3D_rand
        small = build(3, 2, 2, 2, **options)
    else:
        build = qtn.PEPS.rand if task.physical else qtn.TN2D_rand
        small = build(4, 4, 2, **options)
    like = task.norm.cache.source.like
    small.apply_to_arrays(lambda x: bk.convert(x, like))
    if not task.is_lattice:
        small = qtn.TensorNetwork(small)
    return _task(small, None, small.outer_inds(), 1e-3, DEFAULT_MAX_MEMORY)


def _references(
    task: Task, given: float | None, max_flops: float, seconds: float
) -> tuple[Rung, Rung | None]:
    """The references for ln Z and for the terms, which share the time."""
    energy = None
    if task.energy is not None:
        with time_limit(seconds_left() / (2 if given is None else 1)):
            energy = _reference(task.energy, max_flops, seconds)
    if given is not None:
        return Rung("the given value", float(given), error=0.0), energy
    return _reference(task.norm, max_flops, seconds), energy


def _reference(problem: Problem, max_flops: float, seconds: float) -> Rung:
    """Exact contraction, or else what `estimate` reaches in `seconds`."""
    scheduler = Scheduler([ExactLadder(problem, max_flops)])
    scheduler.run(seconds_left() / 2)
    if scheduler.best.error == 0:
        return replace(scheduler.best, method="exact contraction")
    # with its own seed, no row repeats its samples
    settings = Settings(seed=1, ruled_out=("exact",))
    scheduler = Scheduler(ladders_for(replace(problem, settings=settings)))
    scheduler.run(min(seconds, seconds_left(), _LONGEST))
    if (best := scheduler.best).error == math.inf:
        why = "none (too wide to be exact, and no estimate has an error bar)"
        return Rung(why, math.nan)
    return replace(best, method=f"estimate ({best.method})")


def _scored(rows: list[Row], norm: Rung, energy: Rung | None) -> Comparison:
    """The table, with each row's errors against the references."""
    truth, name, scored = float(norm.value), norm.method, []
    for row in rows:
        error = 0.0 if row.log_z == truth else abs(row.log_z - truth)
        row = replace(row, error=error, resolved=error >= norm.error)
        if energy is not None and row.expectation is not None:
            miss = abs(row.expectation - energy.total)
            row = replace(row, expectation_error=miss)
            row = replace(row, expectation_resolved=miss >= energy.error)
        scored.append(row)
    if energy is not None and (energy.method, energy.error) != (name, 0):
        bar = f" ± {energy.error:.1e}" if 0 < energy.error < math.inf else ""
        name += f"; for the terms, {energy.method}{bar}"
    return Comparison(scored, name, truth, norm.error)
