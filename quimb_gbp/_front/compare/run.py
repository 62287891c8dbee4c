"""Run each method in turn, and measure it against one reference."""

from __future__ import annotations

import math
import time
import warnings
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import quimb.tensor as qtn

from ... import _backend as bk
from ..._errors import TooLargeError
from ..._network import Layout, UnitCell, as_network, assemble, read_source
from ..._network.layers import physical_inds
from ..._regions.rings import coverage, plaquettes
from ..._strategy import (
    DEFAULT_MAX_ITERATIONS,
    DEFAULT_MAX_MEMORY,
    Limits,
    Request,
)
from ..gbp import GBP
from ..norm import NormGBP
from ..region_graph import RegionGraph
from ..terms import Sites, as_terms
from . import peers
from .peers import Outcome, Problem, Skipped
from .table import FAMILIES, Comparison, Row

# Unless they are asked for, larger regions need their cost below this.
_MOST_COST = 2**23

Trial = tuple[Row, Callable[[Problem], Outcome]]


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
) -> Comparison:
    """Compare GBP with quimb's BP, loop clusters and boundary contraction.

    Parameters
    ----------
    tn : TensorNetwork or UnitCell
        A flat network, or a ket for ``<psi|psi>``.
    terms : dict, optional
        For a ket, operators keyed by their sites. Their sum is compared too.
    methods : sequence of str, optional
        Any of ``"gbp"``, ``"bp"``, ``"loops"`` and ``"boundary"``. Away from
        2D and 3D lattices, the last is compressed contraction.
    regions : sequence, optional
        The choices of regions for GBP. By default, each preset that fits.
    loop_sizes : sequence of int, optional
        The largest clusters, in tensors. By default, the size of a plaquette
        and 2 more.
    max_bonds : sequence of int, optional
        The bond dimensions of boundary contraction. By default 2 to 16.
    reference : float, optional
        The true ``ln Z``. By default it comes from exact contraction, or else
        from the most reliable row, which the table then names.
    output_inds : sequence of str, optional
        The physical indices of a ket. With ``()``, open indices are summed.
    tol : float, optional
        The tolerance of all message passing.
    max_flops : float, optional
        The most operations to spend on exact contraction.
    max_seconds : float, optional
        A default size is left out if the one before suggests that it would
        take longer than this. GBP with default regions stops after it.

    Returns
    -------
    Comparison
        With ``rows``, ``reference``, ``records()`` and ``plot()``.
    """
    tn, methods = as_network(tn), _listed(methods)
    Limits(tol=tol)
    if unknown := [m for m in methods if m not in FAMILIES]:
        raise ValueError(
            f"Unknown methods {unknown}. Choose from {list(FAMILIES)}."
        )
    for choice in _listed(regions or ()):
        if isinstance(choice, str):
            Request.of(choice)
    physical = physical_inds(tn, output_inds) or None
    source = read_source(
        tn, physical or (), bool(physical), DEFAULT_MAX_MEMORY
    )
    network = assemble(source)
    if terms is not None:
        if physical is None:
            raise ValueError("terms needs a ket, but this network is closed.")
        terms = as_terms(terms)
        Sites(source).about_terms(terms.items())
    if tol is None:
        tol = 2e-5 if bk.is_single(network.like) else 1e-8
    problem = Problem(tn, physical, tol, max_seconds)

    rows: list[Row] = []
    with warnings.catch_warnings():
        # each row reports its own convergence
        warnings.simplefilter("ignore")
        small = _miniature(problem, network.like)
        for family in methods:
            given = {
                "gbp": regions,
                "loops": loop_sizes,
                "boundary": max_bonds,
            }.get(family)
            trials = list(_trials(family, given, problem, network.layout))
            slow = False
            for i, (row, method) in enumerate(trials):
                if slow:
                    rows.append(replace(row, note="would pass max_seconds"))
                    continue
                if i == 0 or family in ("gbp", "bp"):
                    _measure(row, partial(method, small), None)
                rows.append(_measure(row, partial(method, problem), terms))
                growth = {"loops": 15, "boundary": 8}.get(family, 0)
                slow = (
                    given is None and growth * rows[-1].seconds > max_seconds
                )
        name, truth = _reference(problem, rows, reference, terms, max_flops)
    rows = [_scored(row, truth) for row in rows]
    return Comparison(rows, name, truth.log_z)


def _listed(value: Any) -> list[Any]:
    single = isinstance(value, str) or not isinstance(value, Iterable)
    return [value] if single else list(value)


def _trials(
    family: str, given: Any, problem: Problem, layout: Layout
) -> Iterator[Trial]:
    def trial(name: str, setting: Any, method: Any, **options: Any) -> Trial:
        row = Row(f"{name} {setting}".strip(), family, str(setting))
        return row, partial(method, **options)

    given = None if given is None else _listed(given)
    if family == "bp":
        yield trial("quimb BP", "", peers.plain_bp)
        if peers.suits_vector_bp(problem):
            yield trial("quimb BP,", "vectorised", peers.vector_bp)
        return
    if family == "boundary":
        name = "boundary," if problem.is_lattice else "compressed,"
        for size in given or (2, 4, 8, 16):
            yield trial(name, f"χ={size}", peers.boundary, max_bond=size)
        return

    try:
        rings = plaquettes(layout)
        crowding = int(coverage(rings, layout).max())
        shortest = (
            max(int(rings.lengths.min(initial=16)) // 2, 3)
            if len(rings)
            else 4
        )
    except TooLargeError:
        crowding, shortest = 99, 4
    if family == "loops":
        for size in given or (shortest, shortest + 2):
            method = (
                _too_dense if crowding > 8 and not given else peers.plain_bp
            )
            yield trial("loop clusters", size, method, loops=size)
        return
    choices = ["bp", "r1", "r2"]
    if crowding > 2:
        # R2 plaquettes overlap too much in 3D
        choices = ["bp", "r1", "r1-voxels", "r2-voxels"]
    if crowding > 8:
        choices = ["bp", "auto"]
    if "auto" not in choices:
        choices.append("auto")
    for choice in given or choices:
        name = getattr(
            choice, "name", "custom" if isinstance(choice, list) else choice
        )
        yield trial("GBP", name, _gbp, regions=choice, guarded=given is None)


def _too_dense(problem: Problem, loops: int) -> Outcome:
    raise Skipped("the graph has too many short loops; pass loop_sizes to try")


def _gbp(problem: Problem, regions: Any, guarded: bool) -> Outcome:
    inds = problem.physical or ()
    if guarded and regions not in ("auto", "bp", "r1"):
        regions = RegionGraph(problem.tn, regions, output_inds=inds)
        if regions.cost > _MOST_COST and not isinstance(problem.tn, UnitCell):
            raise Skipped(
                f"costly ({regions.cost:.0e} entries); pass regions to try"
            )
    gbp = (NormGBP if inds else GBP)(problem.tn, regions, output_inds=inds)
    deadline = time.perf_counter() + problem.max_seconds
    gbp.run(48 if guarded else DEFAULT_MAX_ITERATIONS, problem.tol)
    while (
        guarded
        and gbp.status == "iteration limit"
        and len(gbp.mdiffs) < DEFAULT_MAX_ITERATIONS
        and time.perf_counter() < deadline
    ):
        gbp.run(48, problem.tol)
    expect = getattr(gbp, "compute_local_expectation", None)
    chosen = gbp.region_graph.name if regions == "auto" else ""
    note = chosen if gbp.converged else gbp.status
    return Outcome(gbp.log_z, gbp.converged, expect, note)


def _miniature(problem: Problem, like: Any) -> Problem:
    """A small network of the same kind, on which to compile and warm up."""
    tn = problem.tn
    options = {"seed": 0, "dist": "uniform"}
    if isinstance(tn, qtn.TensorNetwork3D):
        build = qtn.PEPS3D.rand if problem.physical else qtn.TN3D_rand
        small = build(3, 2, 2, 2, **options)
    else:
        build = qtn.PEPS.rand if problem.physical else qtn.TN2D_rand
        small = build(4, 4, 2, **options)
    if problem.physical is None:
        # one zero, to warm up the pruning too
        first = small.tensors[0]
        first.modify(data=first.data * (first.data > first.data.min()))
    small.apply_to_arrays(lambda x: bk.convert(x, like))
    if not problem.is_lattice:
        small = qtn.TensorNetwork(small)
    physical = list(small.outer_inds()) or None
    return Problem(small, physical, 1e-3, 0.0)


def _measure(row: Row, method: Callable[[], Outcome], terms: Any) -> Row:
    start = time.perf_counter()
    try:
        outcome = method()
    except Exception as error:  # one method's failure must not stop the rest
        return replace(row, note=_reason(error))
    value, note = None, outcome.note
    if terms is not None:
        try:
            if outcome.expect is None:
                raise Skipped("it has none")
            value = np.real_if_close(
                bk.to_numpy(outcome.expect(terms)), 1e5
            ).item()
        except Exception as error:
            note = f"no expectation values: {_reason(error)}"
    return replace(
        row,
        log_z=float(outcome.log_z),
        seconds=time.perf_counter() - start,
        converged=outcome.converged and not math.isnan(outcome.log_z),
        expectation=value,
        note=note or ("gave NaN" if math.isnan(outcome.log_z) else ""),
    )


def _reason(error: Exception) -> str:
    text = " ".join(str(error).split()).split(". ")[0][:120]
    if isinstance(error, Skipped | TooLargeError):
        return text
    return f"{type(error).__name__}: {text}"


def _reference(
    problem: Problem,
    rows: list[Row],
    given: float | None,
    terms: Any,
    max_flops: float,
) -> tuple[str, Row]:
    """The reference's name, and its values."""
    truth, why = Row("exact contraction", "exact"), ""
    if given is None or terms is not None:
        try:
            truth = _measure(truth, peers.exact(problem, max_flops), terms)
            why = truth.note
        except Skipped as error:
            why = str(error)
    name = truth.method
    if not truth.converged:
        order = (
            ["boundary", "gbp"]
            if problem.is_open_sheet
            else ["gbp", "boundary"]
        )
        for family in [*order, "loops", "bp"]:
            if usable := [
                r for r in rows if r.family == family and r.converged
            ]:
                truth = usable[-1]
                break
        name = truth.method if truth.converged else "none"
        name += f" (not exact contraction, which {why})"
    if given is None:
        return name, truth
    also = f"; for the terms, {name}" if terms is not None else ""
    return f"the given value{also}", replace(truth, log_z=float(given))


def _scored(row: Row, truth: Row) -> Row:
    if row is truth:
        return replace(row, note="the reference")
    error = 0.0 if row.log_z == truth.log_z else abs(row.log_z - truth.log_z)
    if row.expectation is None or truth.expectation is None:
        return replace(row, error=error)
    miss = abs(row.expectation - truth.expectation)
    return replace(row, error=error, expectation_error=miss)
