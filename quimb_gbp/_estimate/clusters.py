"""The ladder of clusters, and the regions that give it a second opinion."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._auto.corrections import bond_seconds, step_costs
from .._auto.run import Run
from .._auto.settings import Correction, Limits
from .._base.clock import seconds_left
from .._base.ragged import Floats
from .._messages.attempt import Status
from .._regions.builders import Windows
from . import constants as c
from .ladder import Ladder, Problem, Rung, family_of
from .rule import decay, has_moved, of_clusters
from .series import Series, Size

UNSETTLED = (
    "The messages did not settle, so clusters have nothing to correct. More "
    "time may help."
)
SOFT = (
    "The fixed point is soft: a disturbance keeps {:.0%} of its size in a "
    "sweep. Long loops then matter, which clusters do not see."
)
RESTLESS = (
    "BP settles from some starts and not from others. There may be sectors "
    "that clusters do not see, so the bar covers all of their corrections."
)
UNMOVED = (
    "No cluster has changed the value yet. A symmetry can cancel all small "
    "loops, and leave the large ones."
)
SLOW = (
    "The cluster corrections do not shrink, so larger ones may matter as much."
)


class ClusterSeries(Series):
    """Generalized loops on BP, or windows on a non-negative cell's regions."""

    def __init__(self, problem: Problem, windows: bool = False) -> None:
        super().__init__(problem, "windows" if windows else "clusters")
        self._windows = windows
        self._run: Run | None = None
        #: what the fixed point adds to the errors, and the doubts about it
        self._floor: Floats = np.zeros(1)
        self._doubts: tuple[str, ...] = ()
        self._softness = 0.0

    @property
    def converged(self) -> bool:
        """Whether the clusters sit on a fixed point."""
        return bool(self._run and self._run.result.converged)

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
                return self.problem.of_run(run).each(_unsettled)
        return super().step(seconds)

    def _checked(self, rung: Rung, values: list[float], view: int) -> Rung:
        if not self.converged:
            return _unsettled(rung)
        if self._windows and self._run and self._run.result.is_zero:
            return replace(rung, error=0.0)
        floor = self._floor[min(view, len(self._floor) - 1)]
        is_restless = bool(self._run and self._run.result.is_restless)
        softness = math.inf if is_restless else min(self._softness, 1)
        error = of_clusters(values, softness) + abs(values[-1] - rung.value)
        # the sign or phase of Z may be changing too
        error += abs(self.rungs[-1].phase - self.rungs[-2:][0].phase)
        error = error if rung.error < math.inf else math.inf
        rung = replace(rung, error=error + floor, guess=rung.guess + floor)
        if len(values) > 1 and not has_moved(values):
            return replace(
                rung, error=math.inf, guess=math.inf, doubts=(UNMOVED,)
            )
        doubts = (
            self._doubts
            + rung.doubts
            + ((SLOW,) if decay(values) > c.SLOW_DECAY else ())
        )
        if doubts:
            return replace(rung, error=math.inf, doubts=doubts)
        return replace(rung, doubts=(RESTLESS,)) if is_restless else rung

    def _solve(self, seconds: float) -> Run:
        """Take a turn at the messages, and then list the sizes."""
        problem, limits = self.problem, Limits(c.TURN_SWEEPS, None, seconds)
        if (run := self._run) is None:
            options = {"gauge": "keep"} if self._windows else {"plain": True}
            run = problem.solved("auto", limits, small=True, **options)
        else:
            run.advance(limits)

        def size(gloops: Any, seconds: float) -> Size:
            return Size(
                run.attempt.name,
                seconds,
                partial(problem.corrected, run, gloops),
            )

        if (outcome := run.result).converged and not outcome.is_zero:
            self._sizes = (size(*pair) for pair in self._all_sizes(run))
            environment = run.environment(Correction(0))
            softness = self._softness = environment.softness()
            soft = (
                (SOFT.format(min(softness, 1)),) if softness > c.SOFT else ()
            )
            self._doubts = outcome.doubts + soft
            # an observable, unlike Z, errs in proportion to the residual
            slack = environment.doubt() + outcome.residual * bool(
                problem.terms
            )
            self._floor = slack * problem.spans + problem.between(run.rivals())
        self.family = family_of(run)
        self._run, self._next = run, size(0, 0.0)
        return run

    def _all_sizes(self, run: Run) -> Iterator[tuple[Any, float]]:
        """Each growing ``gloops``, with its predicted seconds."""
        problem, layout = self.problem, run.regions().layout
        if self._windows and (
            run.attempt.cells or run.attempt.name.endswith("bp")
        ):
            # windows of supercells are too large, and BP has its own ladder
            return iter(())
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
        count = sum(map(len, problem.question.indices)) / 2 or count
        count *= 1 + len(run.result.others)
        costs = step_costs(layout, problem.cache.budget, c.LARGEST_LOOP)
        return ((size, c.LOOP_SECONDS + count * cost) for size, cost in costs)


class SecondOpinion(Ladder):
    """One run of GBP, as a second opinion when no ladder has a bar."""

    name, family, is_reserve = "regions", "regions", True

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._is_done = False

    def cost(self) -> float:
        if self._is_done:
            return math.inf
        layout = self.problem.layout
        return (
            c.SECOND_OPINION
            * bond_seconds(layout)
            * float((layout.degrees > 1).sum())
        )

    def step(self, seconds: float) -> Rung | None:
        self._is_done, problem = True, self.problem
        limits = Limits(c.TURN_SWEEPS, c.PROPOSAL_TOL, c.TURN_SHARE * seconds)
        run = problem.solved("auto", limits, corrects=False, small=True)
        if not run.result.converged or family_of(run) == "bp":
            return None
        # it is never the best value, since it has no measure of its own error
        return problem.of_run(run).each(lambda r: replace(r, guess=c.NO_GUESS))


def _unsettled(rung: Rung) -> Rung:
    return replace(rung, error=math.inf, guess=math.inf, doubts=(UNSETTLED,))
