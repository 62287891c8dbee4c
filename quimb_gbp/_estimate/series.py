"""Ladders whose steps form a series: exact contraction, and clusters."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._auto.constants import CHAIN_PASSES
from .._auto.corrections import step_costs
from .._auto.run import Run
from .._auto.settings import Limits, Request
from .._base.budget import MOST_OPERATIONS, OPERATION
from .._base.clock import seconds_left, stopwatch
from .._contract.tree import Tree
from .._environments.environment import Environment
from .._messages.attempt import Outcome, Status
from .._network.layout import in_cell
from .._network.source import read_source
from .._regions.builders import Windows
from . import constants as c
from .ladder import Ladder, Problem, Rung, host_cache
from .rule import has_moved, of_series


class ExactLadder(Ladder):
    """One step, if a junction tree fits the time and the memory."""

    name = "exact"

    def __init__(
        self, problem: Problem, operations: float = MOST_OPERATIONS
    ) -> None:
        super().__init__(problem)
        self._cost, self._most = 0.0, operations
        self._tree: Tree | None = None
        self._waited = stopwatch()

    def cost(self) -> float:
        """With time for it, it goes first, unless others may meet a target."""
        spare = c.EXACT_SHARE * seconds_left() - self._cost
        if not spare > 0:
            return math.inf
        early = self._waited() < c.HEAD_START * self._cost
        waits = early and c.SLOW_EXACT < self._cost < spare
        return self._cost if self.problem.target and waits else 0.0

    def step(self, seconds: float) -> Rung | None:
        problem = self.problem
        if self._tree is None:
            self._tree, self._cost = self._plan()
            return None
        self._cost = math.inf
        request = replace(Request.of("exact"), regions=self._tree)
        run = problem.solved(request, Limits())
        if run.result.status is Status.TIME_LIMIT:
            return None
        # a chain's tied eigenvalues leave its modulus exact, but nothing else
        sure = run.result.converged or not problem.terms
        return replace(problem.of_run(run), error=0.0 if sure else math.inf)

    def _plan(self) -> tuple[Tree | None, float]:
        """A tree that fits, and its predicted seconds."""
        cache, terms = self.problem.cache, len(self.problem.question.indices)
        source = cache.source
        passes = c.TERM_PASSES + c.PASSES_EACH * terms if terms else 1
        passes *= CHAIN_PASSES if source.dim else 1
        seconds = min(cache.budget.seconds, seconds_left()) / passes
        if source.dim > 1 or c.PLANNING_SECONDS * len(source.tids) > seconds:
            return None, math.inf
        tree = cache.tree(min(seconds / OPERATION, self._most))
        if not tree or tree.peak * min(passes, c.MOST_HELD) > cache.room:
            return None, math.inf
        return tree, tree.seconds * passes


class Size(NamedTuple):
    """One size of a method, not yet computed."""

    method: str
    #: its predicted time, up to a factor that the ladder measures
    seconds: float
    environment: Callable[[], Environment]


class Series(Ladder):
    """Environments of growing size, with the error that their changes give."""

    def __init__(
        self, problem: Problem, name: str, sizes: Iterable[Size] = ()
    ) -> None:
        super().__init__(problem)
        self.name, self._sizes = name, iter(sizes)
        self.rungs: list[Rung] = []
        self._next = next(self._sizes, None)
        #: the last size's time over its prediction
        self._pace = 1.0

    @property
    def is_short(self) -> bool:
        return len(self.rungs) <= len(c.WEIGHTS)

    def cost(self) -> float:
        return self._next.seconds * self._pace if self._next else math.inf

    def step(self, seconds: float) -> Rung | None:
        assert self._next is not None
        (method, predicted, environment), took = self._next, stopwatch()
        rung = self.problem.measured(environment(), method)
        if predicted:
            self._pace = max(took() / predicted, c.FASTEST_PACE)
        self._next = next(self._sizes, None)
        return self._judged(rung)

    def _judged(self, rung: Rung) -> Rung:
        """Add a rung, and return the one to report, with its error."""
        self.rungs.append(rung)
        best, error = of_series([r.value for r in self.rungs])
        # a sign or phase that is still changing leaves no bar
        jump = max(abs(r.phase - rung.phase) for r in self.rungs[-3:])
        return replace(self.rungs[best], error=error if jump < 1 else math.inf)


class ClusterSeries(Series):
    """Generalized loops on BP, or windows on a non-negative cell's regions."""

    def __init__(self, problem: Problem, windows: bool = False) -> None:
        super().__init__(problem, "clusters")
        self._windows, self._doubt = windows, 0.0
        self._run: Run | None = None

    @property
    def converged(self) -> bool:
        """Whether the clusters sit on a fixed point."""
        return self._doubt < math.inf

    @property
    def is_short(self) -> bool:
        return super().is_short and not self._is_solving

    @property
    def _is_solving(self) -> bool:
        """Whether its last turn ended before its messages had settled."""
        return bool(self._run and self._run.result.status is Status.TIME_LIMIT)

    def cost(self) -> float:
        if self._is_solving:
            return max(seconds_left() * c.TURN_SHARE, c.SHORTEST_TURN)
        return super().cost() if self._run else 0.0

    def step(self, seconds: float) -> Rung | None:
        if self._run is None or self._is_solving:
            run = self._solve(seconds * c.TURN_SHARE)
            if self._is_solving:
                return self.problem.of_run(run)
        return super().step(seconds)

    def _judged(self, rung: Rung) -> Rung:
        assert self._run is not None
        outcome, best = self._run.result, super()._judged(rung)
        if outcome.is_zero and self._windows:
            return replace(rung, error=0.0)
        # a symmetry can cancel all small loops, and leave the large ones
        if not has_moved([r.value for r in self.rungs]):
            return replace(best, error=math.inf)
        # an observable, unlike Z, errs in proportion to the residual
        slack = outcome.residual * abs(rung.value) if self.problem.terms else 0
        return replace(best, error=best.error + self._doubt + slack)

    def _solve(self, seconds: float) -> Run:
        """Take a turn at the messages, and then list the sizes."""
        limits = Limits(c.TURN_SWEEPS, None, seconds)
        if (run := self._run) is None:
            run = self._solved(self.problem, limits)
        else:
            run.advance(limits)
        outcome, problem = run.result, self.problem
        self._doubt = 0.0 if outcome.converged else math.inf

        def size(gloops: Any, seconds: float) -> Size:
            make = partial(problem.corrected, run, gloops)
            return Size(run.attempt.name, seconds, make)

        if outcome.converged and not outcome.is_zero:
            self._sizes = (size(*pair) for pair in self._all_sizes(run))
            if not problem.cache.source.dim:
                self._doubt = self._other_modes(run)
            elif self._doubles_its_period(outcome, seconds):
                self._doubt = math.inf
        self._run, self._next = run, size(0, 0.0)
        return run

    def _solved(self, problem: Problem, limits: Limits) -> Run:
        if self._windows:
            return problem.solved("r1", limits, gauge="keep")
        return problem.solved("auto", limits, plain=True)

    def _doubles_its_period(self, outcome: Outcome, seconds: float) -> bool:
        """Whether a larger cell orders, as an antiferromagnet's does.

        The series would then converge smoothly, and to a wrong limit.
        """
        problem, cache = self.problem, self.problem.cache
        dim, budget = cache.source.dim, cache.budget
        cell, inds = problem.tn.supercell([2] * dim), cache.source.physical
        offsets = list(np.ndindex(*[2] * dim))
        physical = [in_cell(ix, at) for ix in inds or () for at in offsets]
        source = read_source(cell, physical, bool(physical), budget)
        doubled = replace(problem, cache=host_cache(source, budget))
        limits = Limits(c.SIDE_SWEEPS, c.DOUBLED_TOL, seconds)
        larger = self._solved(doubled, limits).result
        gain = larger.log_z.real / 2**dim - outcome.log_z.real
        settled = larger.residual < c.DOUBLED_RESIDUAL and not larger.suspect
        return settled and gain > c.DOUBLED_TOL

    def _all_sizes(self, run: Run) -> Iterator[tuple[Any, float]]:
        """Each growing ``gloops``, with its predicted seconds."""
        problem = self.problem
        layout = problem.cache.layout(run.attempt.grouping)
        if self._windows:
            bits = float(np.log2(layout.sizes).sum())
            sides = range(3 if layout.dim == 2 else 2, c.LARGEST_WINDOW + 1)
            # the cost is exponential in a window's cross-section
            cuts = (min(bits * k ** (layout.dim - 1), 200) for k in sides)
            return (
                (Windows(k), c.FACE_SECONDS * k**2 + c.CUT_SECONDS * 2**cut)
                for k, cut in zip(sides, cuts)
            )
        count = len(layout.scopes) / c.TENSORS_A_TERM
        count = len(problem.question.indices) or count
        costs = step_costs(layout, problem.cache.budget, c.LARGEST_LOOP)
        return ((size, c.LOOP_SECONDS + count * cost) for size, cost in costs)

    def _other_modes(self, run: Run) -> float:
        """What may be missing, if the push made BP break a symmetry."""
        problem, limits = self.problem, Limits(c.SIDE_SWEEPS)
        even = problem.solved("auto", limits, init="uniform", plain=True)
        gain = even.result.log_z.real - run.result.log_z.real
        if not even.result.converged or abs(gain) < c.SAME_MODE:
            return 0.0
        if problem.terms:
            return abs(problem.of_run(run).value - problem.of_run(even).value)
        sizes = problem.cache.layout(run.attempt.grouping).axes
        return math.log(sizes.max()) + max(gain, 0)
