"""Solve again from a solution: on a larger cell, or with a small field."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ..._base import backend as bk
from ..._base.backend import Array
from ..._base.errors import NoResponse
from ..._base.ragged import Ragged, pointers, spans
from ..._messages.attempt import Attempt, Outcome, Start
from ..._messages.gauge import Gauge, uniform_gauge
from ..._messages.kernels.base import Messages
from ..._messages.kernels.choose import choose_kernel
from ..._messages.setup import Setup
from ..._messages.solver import Solution, Solver, default_tol
from ..._messages.start import PlainBP, link_starts
from ..._network.layout import Layout
from ..._network.network import Network
from ..._network.reduce import assemble
from ..._network.tiling import Tiling
from ..._regions.graph import Regions, bethe_regions, kikuchi_regions
from .. import constants as c

UNSTABLE = (
    "The solution does not come back after a small change, so it has no "
    "linear response. Try other regions, or on an infinite lattice a "
    "supercell."
)


def nudged_solution(solution: Solution, tensors: list[Array]) -> Solution:
    """The nearby fixed point, for slightly changed tensors."""
    old, outcome = solution.setup, solution.outcome
    source = replace(old.network.source, arrays=tensors)
    network = assemble(
        source, (old.network.layout, old.network.recipe)
    ).normalised()
    gauge = old.gauge and _moved_gauge(solution, network)
    swept = gauge.apply().normalised() if gauge else network
    parallel, budget = outcome.attempt.parallel, solution.budget
    kernel = choose_kernel(old.kernel.wiring, swept, parallel, budget)
    x = old.kernel.moved(outcome.state, kernel)
    setup = Setup(network, kernel, gauge, old.attempt)
    end = _solved(
        setup,
        replace(outcome.attempt, start=Start.UNIFORM, resume=x),
        c.NUDGED_TOL,
    )
    if not end.residual < c.NUDGED_RESIDUAL:
        raise NoResponse(UNSTABLE)
    return Solution(setup, end, network.like, budget)


def _moved_gauge(solution: Solution, network: Network) -> Gauge:
    """The gauge of a changed network; or the old one, if that would jump."""
    old, attempt = solution.setup.gauge, solution.outcome.attempt
    assert old is not None
    if attempt.basis is not None and (bp := attempt.bp) and bp.converged:
        assert bp.messages is not None
        warm = replace(bp.attempt, start=bp.messages, resume=None)
        end = _solved(
            Setup.of(network, warm, solution.budget), warm, c.NUDGED_TOL
        )
        assert end.messages is not None
        new = uniform_gauge(
            PlainBP(network, end.messages.values), attempt.basis
        )
        pairs = ((x, old.matrices[size]) for size, x in new.matrices.items())
        if all(
            abs(x - y).max() < c.GAUGE_JUMP * abs(y).max() for x, y in pairs
        ):
            return new
    return replace(old, network=network)


def _solved(setup: Setup, attempt: Attempt, tol: float) -> Outcome:
    attempt = replace(
        attempt, share=c.REPEATED_SWEEPS, stops_if_frozen=False, tol=tol
    )
    end = Solver(setup, attempt, 0).run(math.inf, tol, lambda _: None)
    assert end is not None
    return end


def tiled_solution(solution: Solution, tiling: Tiling) -> Solution:
    """The same regions, solved again from copies of the cell's plain BP."""
    outcome, small = solution.outcome, solution.setup.network.layout
    network = assemble(tiling.source).normalised()
    attempt, large = outcome.attempt, network.layout
    assert isinstance(attempt.plan, Regions)
    start: Start | Messages = Start.UNIFORM
    bp = attempt.bp
    if attempt.plan.bethe:
        plan, bp = bethe_regions(large), outcome
    else:
        parents = tiling.regions(attempt.plan.parents, small, large)
        plan, bp = kikuchi_regions(large, parents, solution.budget), attempt.bp
    if bp and bp.messages:
        messages = tiled_messages(bp.messages, tiling, small, large)
        plain = replace(bp.attempt, plan=bethe_regions(large))
        bp = replace(bp, attempt=plain, messages=messages)
        start = messages if plan.bethe else Start.FROM_BP
    attempt = replace(attempt, plan=plan, bp=bp, start=start, resume=None)
    setup = Setup.of(network, attempt, solution.budget)
    end = _solved(
        setup, attempt, max(outcome.residual, default_tol(network.like))
    )
    gap = abs(end.log_z.real / tiling.copies - outcome.log_z.real)
    if not gap < c.SAME_LOG_Z + outcome.residual:
        raise NoResponse(UNSTABLE)
    return Solution(setup, end, solution.like, solution.budget)


def tiled_messages(
    messages: Messages, tiling: Tiling, small: Layout, large: Layout
) -> Messages:
    """Plain BP's messages, copied to each cell of a tiling."""
    legs, variables = tiling.legs(small), large.scopes.data % large.count
    origin = np.empty(large.count, np.int64)
    origin[variables] = small.scopes.data[legs] % small.count
    # the state has the messages, variable by variable, and then the beliefs
    order = np.argsort(variables, kind="stable")
    order = order[large.degrees[variables[order]] > 1]
    shared = pointers(small.sizes * (small.degrees > 1))
    beliefs = len(messages.values) - shared[-1] + shared[origin]
    starts = np.append(
        link_starts(small)[legs[order]], beliefs[large.degrees > 1]
    )
    sizes = large.sizes[large.degrees > 1]
    where = spans(starts, np.append(large.sizes[variables[order]], sizes))
    rows = Ragged(pointers(sizes), np.empty(0))
    supports = rows.holding(rows.column)
    return Messages(0, messages.values[where], supports, bethe=True)


def relaxation_rate(solution: Solution) -> float:
    """The share of a small disturbance that a sweep of plain BP leaves.

    Larger regions are judged by the BP that they started from.
    """
    setup, outcome = solution.setup, solution.outcome
    if not setup.kernel.strict:
        if not (bp := outcome.attempt.bp) or not bp.converged:
            return 0.0
        setup, outcome = (
            Setup.of(setup.network, bp.attempt, solution.budget),
            bp,
        )
    x, kernel = bk.to_numpy(outcome.state), setup.kernel
    rows = Ragged(kernel.wiring.dense_ptr, abs(x))
    sizes = (
        rows.data
        if kernel.nonnegative
        else rows.spread(rows.reduce(np.maximum, rows.data))
    )
    noise = (
        c.DISTURBANCE * np.random.default_rng(0).normal(size=len(x)) * sizes
    )
    residuals = kernel.sweep(
        kernel.adopt(x + noise), c.RELAXING_SWEEPS, 0.0, 0.0
    )[1]
    # only the sweeps that are still above the fixed point's own residual count
    floor = c.ABOVE_RESIDUAL * max(
        outcome.residual, default_tol(kernel.like) / 1e4
    )
    count = max(sum(not r < floor for r in residuals), 2)
    before, after = residuals[count // 2 - 1], residuals[count - 1]
    rate = (after / before) ** (1 / (count - count // 2)) if before else 0.0
    return rate if math.isfinite(rate) else math.inf
