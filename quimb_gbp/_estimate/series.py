"""The ladder of exact contraction, and the base of those that are series."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._auto.constants import CHAIN_PASSES
from .._auto.policy import ROUNDING
from .._auto.settings import Correction, Limits, Request
from .._base.budget import MOST_OPERATIONS, OPERATION
from .._base.clock import seconds_left, stopwatch
from .._contract.tree import Tree
from .._environments.environment import Environment
from .._messages.attempt import Status
from . import constants as c
from .ladder import Ladder, Problem, Rung
from .rule import of_series

TIED = (
    "The chain's leading eigenvalue is not unique, so its observables depend "
    "on how it ends. Use a finite stretch, from cell.tile(shape)."
)


class ExactLadder(Ladder):
    """One step, if a junction tree fits the time and the memory."""

    name = family = "exact"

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
        rung, doubt = (
            problem.of_run(run),
            run.environment(Correction(0)).doubt(),
        )
        doubts: tuple[str, ...] = () if sure else (TIED,)
        if doubt > c.EXACT_ROUNDING:
            doubts += (ROUNDING.format(doubt),)
        else:
            doubt = 0.0
        errors = iter(
            (
                doubt * problem.spans if sure else math.inf + problem.spans
            ).tolist()
        )
        return rung.each(
            lambda r: replace(
                r,
                error=next(errors),
                guess=0.0 if sure else math.inf,
                doubts=doubts,
            )
        )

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
        total, *parts = (
            self._of_view([r.views[view] for r in self.rungs], view)
            for view in range(len(rung.views))
        )
        return replace(total, parts=tuple(parts))

    def _of_view(self, rungs: list[Rung], view: int) -> Rung:
        """The result of one series: view 0 is the total, and the rest its
        parts.
        """
        values = [r.value for r in rungs]
        best, error = of_series(values)
        # a sign or phase that is still changing leaves no bar
        jump = max(abs(r.phase - rungs[-1].phase) for r in rungs[-3:])
        error += jump if jump < 1 else math.inf
        changes = abs(np.diff(values))[max(best - 1, 0) :]
        guess = min(error, np.nan_to_num(changes, nan=math.inf).max(initial=0))
        if not math.isfinite(values[best]) and len(values) > 1:
            best = 0
        rung = replace(
            rungs[best],
            error=error,
            guess=guess if len(changes) else 2 * c.NO_GUESS,
        )
        return self._checked(rung, values, view)

    def _checked(self, rung: Rung, values: list[float], view: int) -> Rung:
        """The result with what the series itself cannot show."""
        return rung
