"""Walk the strategy's attempts, within the limits of each call."""

from __future__ import annotations

import contextlib
import math
from dataclasses import dataclass, replace
from typing import NamedTuple

from .._clock import OutOfTime, overtime, seconds_left, time_limit
from .._errors import TooLargeError
from .._kernels import Messages
from .._regions import Cliques, Hierarchy
from .._solver import (
    Attempt,
    ExactSolver,
    Frame,
    Outcome,
    Report,
    Solution,
    Solver,
    Status,
    default_tol,
)
from .policy import next_attempt, stand_in
from .settings import Limits, Settings
from .starts import gauge_name
from .survey import Survey

# Beyond this many tensors, a stand-in is too slow to make in overtime.
_LARGE = 2000
# Out of time, a state with a residual above this is not yet worth having.
_RAW = 0.1


class Step(NamedTuple):
    """An attempt whose sweeps count, as the user is told of it."""

    attempt: Attempt
    status: Status
    residuals: list[float]


@dataclass(frozen=True, eq=False)
class _Position:
    """How far the driver is: replaced whole, so Ctrl-C cannot tear it."""

    #: what the strategy has been told
    outcomes: tuple[Outcome, ...] = ()
    #: every counted attempt that has ended, with its residuals
    log: tuple[Step, ...] = ()
    solver: Solver | ExactSolver | None = None
    #: the outcome to report, once there is nothing left to try
    verdict: Outcome | None = None


class Driver:
    """Asks the strategy for an attempt, has it solved, and asks again."""

    def __init__(self, survey: Survey, settings: Settings) -> None:
        #: where the user keeps the messages from call to call, if anywhere
        self.store = settings.init if isinstance(settings.init, dict) else None
        if self.store is not None:
            settings = replace(
                settings, init=self.store.get("messages", "auto")
            )
        self.survey, self.settings = survey, settings
        self._at = _Position()
        self._frame: Frame | None = None
        self._stand_in: Outcome | None = None
        #: what the latest call ended with
        self.outcome: Outcome | None = None

    @property
    def attempt(self) -> Attempt:
        """The attempt that is reported, or else the one that is ready."""
        source = self.outcome or self._at.solver
        assert source is not None
        return source.attempt

    @property
    def history(self) -> list[Step]:
        """The attempts so far whose sweeps count."""
        at, outcome = self._at, self.outcome
        if not at.solver or at.solver.attempt.preliminary or at.verdict:
            return list(at.log)
        status = outcome.status if outcome else Status.NOT_RUN
        return [*at.log, Step(at.solver.attempt, status, at.solver.residuals)]

    @property
    def sweeps(self) -> int:
        return sum(len(step.residuals) for step in self.history)

    @property
    def gauge(self) -> str:
        """The name of the basis. An exact solution keeps the user's."""
        if self.attempt.stage is None:
            return gauge_name(self.settings, nonnegative=True)
        network = self.survey.network(self.attempt.grouping)
        return gauge_name(self.settings, network.nonnegative)

    def prepare(self) -> None:
        """Do all that comes before the first counted sweep."""
        self._walk(None, math.nan, _silent)

    def run(self, limits: Limits, report: Report | None = None) -> Outcome:
        tol = limits.tolerance(default_tol(self.survey.source.like))
        self._reopen(tol)
        until = self.sweeps + limits.max_iterations
        status = Status.ITERATION_LIMIT
        with time_limit(limits.max_time):
            try:
                large = len(self.survey.source.tids) > _LARGE
                if large and seconds_left() < math.inf and not self._at.solver:
                    self._find_stand_in()
                self._walk(until, tol, report or _silent)
            except OutOfTime:
                status = Status.TIME_LIMIT
        with overtime():
            self.outcome = self._at.verdict or self._so_far(status)
        return self.outcome

    def solution(self) -> Solution | ExactSolver:
        """The reported outcome, in the form that the observables read."""
        outcome, survey = self.outcome, self.survey
        assert outcome is not None
        if outcome.attempt.stage is None:
            assert isinstance(self._at.solver, ExactSolver)
            return self._at.solver
        frame = self._frame_for(outcome.attempt)
        return Solution(frame, outcome, survey.source.like, survey.max_memory)

    def regions(self) -> Hierarchy | Cliques:
        """The regions of `attempt`, as the user knows them."""
        plan, request = self.attempt.plan, self.settings.request
        if isinstance(plan, Hierarchy):
            return plan
        if request.automatic or request.exact:
            return self.survey.cliques(plan)
        return self.survey.named(self.attempt.grouping, request.regions)

    def messages(self) -> Messages:
        solver, outcome = self._at.solver, self.outcome
        if outcome is None and isinstance(solver, Solver):
            outcome = solver.so_far(Status.NOT_RUN)
        found = Messages.none()
        if outcome is not None and outcome.attempt.stage is not None:
            found = self._frame_for(outcome.attempt).messages(outcome.state)
        return replace(
            found,
            automatic=self.settings.request.automatic
            or not self.attempt.stage,
            factors=int(self.survey.source.factor.max()) + 1,
        )

    def _walk(self, until: float | None, tol: float, report: Report) -> None:
        """Go on until a verdict, or until `until` sweeps have been counted."""
        while (at := self._at).verdict is None:
            if at.solver is None:
                self._at = self._begin(at)
                continue
            attempt = at.solver.attempt
            if attempt.preliminary:
                outcome = at.solver.run(math.inf, tol, _silent)
            elif until is None:
                return
            else:
                outcome = at.solver.run(until - self.sweeps, tol, report)
            if outcome is None:
                return
            status = Status.DOUBTED if outcome.suspect else outcome.status
            step = Step(attempt, status, at.solver.residuals)
            log = () if attempt.preliminary else (step,)
            at = _Position((*at.outcomes, outcome), at.log + log)
            if attempt.stage is None:
                # its passes hold the solution, and nothing can follow it
                at = replace(at, solver=self._at.solver, verdict=outcome)
            self._at = at

    def _begin(self, at: _Position) -> _Position:
        step = next_attempt(self.survey, self.settings, at.outcomes)
        if isinstance(step, Outcome):
            if step.error is not None:
                raise step.error
            return replace(at, verdict=step)
        try:
            return replace(at, solver=self._solver(step))
        except TooLargeError as error:
            error = error.with_traceback(None)
            outcome = Outcome(step, Status.TOO_LARGE, error=error)
            log = (*at.log, Step(step, outcome.status, []))
            return _Position((*at.outcomes, outcome), log)

    def _solver(self, attempt: Attempt) -> Solver | ExactSolver:
        survey = self.survey
        if attempt.stage is None:
            return ExactSolver(survey.source, attempt, survey.max_memory)
        return Solver(self._frame_for(attempt), attempt, self.settings.seed)

    def _frame_for(self, attempt: Attempt) -> Frame:
        """Only one frame is kept, so that one limit on memory holds."""
        if self._frame is None or not self._frame.serves(attempt):
            self._frame, survey = None, self.survey
            network = survey.network(attempt.grouping)
            spare = survey.spare_memory(attempt.grouping)
            self._frame = Frame.of(network, attempt, spare)
        return self._frame

    def _reopen(self, tol: float) -> None:
        """Take up a converged attempt again, for a tighter tolerance."""
        at = self._at
        if not (
            at.verdict
            and at.verdict.converged
            and at.verdict.residual > max(tol, 0)
        ):
            return
        attempts = [outcome.attempt for outcome in at.outcomes]
        before = at.outcomes[: attempts.index(at.verdict.attempt)]
        again = replace(at.verdict.attempt, resume=at.verdict.state)
        self._at = _Position(before, at.log, self._solver(again))

    def _so_far(self, status: Status) -> Outcome:
        """The best state when the sweeps or the time have run out."""
        solver = self._at.solver
        if isinstance(solver, Solver) and (
            status is Status.ITERATION_LIMIT or solver.residual < _RAW
        ):
            return solver.so_far(status)
        found = [o for o in self._at.outcomes if o.state is not None]
        found = [
            o for o in found if math.isfinite(o.log_z.real) and not o.suspect
        ]
        if self._stand_in or not found:
            found.append(self._find_stand_in())
        return replace(min(found, key=lambda o: o.residual), status=status)

    def _find_stand_in(self) -> Outcome:
        if self._stand_in is None:
            with overtime():
                solver = self._solver(stand_in(self.survey, self.settings))
            assert isinstance(solver, Solver)
            with (
                contextlib.suppress(OutOfTime),
                time_limit(seconds_left() / 10),
            ):
                solver.run(math.inf, 0.0, _silent)
            self._stand_in = solver.so_far(Status.TIME_LIMIT)
        return self._stand_in


def _silent(residuals: list[float]) -> None:
    pass
