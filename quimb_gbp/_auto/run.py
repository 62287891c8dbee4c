"""Carry out the policy's attempts, within the limits of each call."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, cast

from .._base.clock import OutOfTime, overtime, seconds_left, time_limit
from .._base.errors import ConvergenceWarning, TooLargeError, warn
from .._contract.tree import Tree
from .._environments.beliefs.environment import Beliefs
from .._environments.clusters.environment import Clusters
from .._environments.clusters.evaluate import Workers
from .._environments.environment import Environment
from .._environments.exact.environment import Exact
from .._environments.phases import Phases
from .._environments.planar.environment import OpenPlane
from .._environments.planar.solver import PlanarSolver
from .._environments.translates import Translates
from .._messages.attempt import Attempt, Grouping, Outcome, Status
from .._messages.kernels.base import Messages
from .._messages.setup import Setup
from .._messages.solver import Report, Solution, Solver
from .._regions.cliques import Cliques
from .._regions.graph import Regions
from .._regions.placement import Planar
from . import constants as c
from .cache import NetworkCache
from .corrections import chosen_clusters
from .policy import NO_PLANAR_REGIONS, next_attempt, stand_in
from .settings import SITES, Correction, Limits, Settings
from .starts import gauge_name

REGIONS_FAILED = (
    "This needs other regions than those of the run, and they did not "
    "converge. Do not trust it. Name regions to see why."
)


class Record(NamedTuple):
    """An attempt whose sweeps count, as the user is told of it."""

    attempt: Attempt
    status: Status
    residuals: list[float]


class DirectSolver:
    """Computes an environment that needs no sweeps. It can pause and go on."""

    def __init__(self, attempt: Attempt, environment: Exact) -> None:
        self.attempt, self.environment = attempt, environment
        self.residuals: list[float] = []

    def run(self, sweeps: float, tol: float, report: Report) -> Outcome:
        exact = self.environment
        outcome = Outcome(self.attempt, exact.status, exact.log_z(), exact)
        self.residuals = [0.0]
        report(self.residuals)
        return outcome


AnySolver = Solver | DirectSolver | PlanarSolver


@dataclass(frozen=True, eq=False)
class _Position:
    """How far the run is: replaced whole, so Ctrl-C cannot tear it."""

    #: what the policy has been told
    outcomes: tuple[Outcome, ...] = ()
    #: every counted attempt that has ended, with its residuals
    log: tuple[Record, ...] = ()
    solver: AnySolver | None = None
    #: the outcome to report, once there is nothing left to try
    verdict: Outcome | None = None


class Run:
    """Asks the policy for an attempt, has it solved, and asks again."""

    def __init__(self, cache: NetworkCache, settings: Settings) -> None:
        #: where the user keeps the messages from call to call, if anywhere
        self.store = settings.init if isinstance(settings.init, dict) else None
        if self.store is not None:
            init = self.store.get("messages", "auto")
            settings = replace(settings, init=init, is_warm=True)
        self.cache, self.settings = cache, settings
        self._at = _Position()
        #: the latest setup of plain BP, and that of larger regions
        self._setups: dict[bool, Setup] = {}
        self._stand_in: Outcome | None = None
        self._others: dict[bool, Run] = {}
        #: what the latest call ended with
        self.outcome: Outcome | None = None
        #: that outcome's environment, alone and with the latest clusters
        self._environments: list[tuple[Correction, Environment]] = []
        self._members: list[Environment] = []

    @property
    def result(self) -> Outcome:
        """`outcome`, for those who need one."""
        if self.outcome is None:
            raise ValueError("There is no solution yet. Call .run() first.")
        return self.outcome

    @property
    def attempt(self) -> Attempt:
        """The attempt that is reported, or else the one that is ready."""
        source = self.outcome or self._at.solver
        assert source is not None
        return source.attempt

    @property
    def history(self) -> list[Record]:
        """The attempts so far whose sweeps count."""
        at, outcome = self._at, self.outcome
        if not at.solver or at.solver.attempt.preliminary or at.verdict:
            return list(at.log)
        status = outcome.status if outcome else Status.NOT_RUN
        running = Record(at.solver.attempt, status, at.solver.residuals)
        return [*at.log, running]

    @property
    def sweeps(self) -> int:
        return sum(len(record.residuals) for record in self.history)

    @property
    def gauge(self) -> str:
        """The name of the basis. An exact solution keeps the user's."""
        attempt, cache = self.attempt, self._cache_for(self.attempt)
        keep = not attempt.stage or cache.network(attempt.grouping).nonnegative
        return gauge_name(self.settings, nonnegative=keep)

    @property
    def bond(self) -> int | None:
        """The bond of the planar environment, if the run has one."""
        plan = self.attempt.plan
        return plan.max_bond if isinstance(plan, Planar) else None

    def prepare(self) -> None:
        """Do all that comes before the first counted sweep."""
        self._walk(None, math.nan, _silent)

    def advance(self, limits: Limits, report: Report | None = None) -> Outcome:
        tol = limits.tolerance(self.cache.source.like)
        self._environments, self._members = [], []
        self._reopen(tol)
        until = self.sweeps + limits.max_iterations
        status = Status.ITERATION_LIMIT
        with time_limit(limits.max_time):
            share = c.STAND_IN_SHARE * seconds_left()
            try:
                large = len(self.cache.source.tids) > c.EARLY_STAND_IN
                large &= self.settings.stands_in
                if large and seconds_left() < math.inf and not self._at.solver:
                    self._find_stand_in(share)
                self._walk(until, tol, report or _silent)
            except OutOfTime:
                status = Status.TIME_LIMIT
        grace = max(share, c.STAND_IN_SECONDS)
        with overtime():
            self.outcome = self._at.verdict or self._so_far(status, grace)
        return self.outcome

    def environment(self, correction: Correction) -> Environment:
        """The reported outcome as an environment, with any clusters."""
        outcome, known = self.result, self._environments
        correction.require_regions(self.settings.request)
        if (
            not (correction.is_off or correction.gloops == "auto")
            and self.bond
        ):
            return self.with_regions().environment(correction)
        if not known:
            self._members = list(map(self._alone, (outcome, *outcome.others)))
            known.append((Correction(0), self._joined(self._members)))
        if correction.is_off or outcome.is_zero or not outcome.attempt.stage:
            return known[0][1]
        if known[-1][0] != correction:
            cache = self._cache_for(outcome.attempt)
            gloops, combine = correction.gloops, correction.combine
            choice = chosen_clusters(cache, self.settings, outcome, gloops)
            workers = Workers(correction.executor, correction.progbar)
            beliefs = cast(list[Beliefs], self._members)
            if choice and min(choice.sizes, default=0) >= len(
                beliefs[0].layout.scopes
            ):
                # the whole network is one cluster, which holds all phases
                beliefs = beliefs[:1]
            members = choice and [
                Clusters(b, choice, combine, workers) for b in beliefs
            ]
            known[1:] = [
                (correction, self._joined(members) if members else known[0][1])
            ]
        return known[-1][1]

    def rivals(self) -> list[Environment]:
        """A cell's tied phases, roughly, beginning with the one reported."""
        tied = list(map(self._alone, self.result.rivals))
        return self.environment(Correction(0)).rivals() or tied

    def with_regions(self) -> Run:
        """This run; or if it is planar, the next choice of ``"auto"``."""
        if not self.bond:
            return self
        if not self.settings.request.automatic:
            raise ValueError(NO_PLANAR_REGIONS)
        return self._another(self.settings.without("planar"))

    def for_response(self) -> Run:
        """This run; or one on plaquettes, if ``"auto"`` took larger regions.

        Their response is as good, and costs far less.
        """
        attempt, settings = self.result.attempt, self.settings
        is_cp = attempt.grouping is Grouping.CP
        small = attempt.name.removeprefix(SITES) in ("bp", "r1") and not is_cp
        if attempt.stage and is_cp and not settings.request.automatic:
            raise ValueError(
                f"The regions {attempt.name!r} have no response. Use "
                f"{attempt.name.removeprefix(SITES)!r}."
            )
        if small or not (attempt.stage and settings.request.automatic):
            return self
        return self._another(
            replace(settings.without("exact", "planar"), small=True)
        )

    def _another(self, settings: Settings) -> Run:
        """A run with other settings, which is solved once this one is."""
        if (run := self._others.get(settings.small)) is None:
            run = Run(self.cache, replace(settings, init="auto"))
            run.prepare()
            self._others[settings.small] = run
        if (
            self.outcome
            and not run.outcome
            and not run.advance(Limits()).converged
        ):
            warn(REGIONS_FAILED, ConvergenceWarning)
        return run

    def _alone(self, outcome: Outcome) -> Environment:
        """One phase, without clusters."""
        if isinstance(outcome.state, Environment):
            return outcome.state
        setup, cache = self._setup_for(outcome.attempt), self.cache
        return Beliefs(
            Solution(setup, outcome, cache.source.like, cache.budget)
        )

    def _joined(self, members: Sequence[Environment]) -> Environment:
        """The outcome's phases, as an environment of the user's network."""
        outcome = self.result
        if cells := outcome.attempt.cells:
            # the phase of a uniform solution does not depend on the gauge
            uniform = (o for o in self._at.outcomes if not o.attempt.cells)
            angle = next((o.log_z.imag for o in uniform if o.converged), 0.0)
            return Translates(members[0], self.cache.tiling(cells), angle)
        return Phases(members, outcome.walls) if members[1:] else members[0]

    def _cache_for(self, attempt: Attempt) -> NetworkCache:
        return self.cache.tiled(attempt.cells) if attempt.cells else self.cache

    def regions(self) -> Regions | Cliques:
        """The regions of `attempt`, as the user knows them."""
        plan, request = self.attempt.plan, self.settings.request
        if isinstance(plan, Regions):
            return plan
        assert isinstance(plan, Tree)
        if request.automatic or request.exact:
            return self.cache.cliques(plan)
        return self.cache.named(self.attempt.grouping, request.regions)

    def messages(self) -> Messages:
        solver, outcome = self._at.solver, self.outcome
        if outcome is None and isinstance(solver, Solver):
            outcome = solver.so_far(Status.NOT_RUN)
        messages = Messages.none()
        if outcome is not None and outcome.attempt.stage is not None:
            messages = self._setup_for(outcome.attempt).messages(outcome.state)
        if self.bond:
            corners = getattr(outcome and outcome.state, "corners", None)
            messages = replace(messages, planar=True, corners=corners)
        return replace(
            messages,
            # an exact run and a stand-in have not the regions that were named
            automatic=self.settings.request.automatic
            or not self.attempt.stage
            or self.attempt.preliminary,
            cells=self.attempt.cells,
            factors=int(self.cache.source.factor.max()) + 1,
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
            record = Record(attempt, status, at.solver.residuals)
            log = at.log if attempt.preliminary else (*at.log, record)
            self._at = _Position((*at.outcomes, outcome), log)

    def _begin(self, at: _Position) -> _Position:
        """`at` with the solver of the next attempt, or with the verdict."""
        step = next_attempt(self.cache, self.settings, at.outcomes)
        if isinstance(step, Outcome):
            if step.error is not None:
                raise step.error
            return replace(at, verdict=step)
        try:
            return replace(at, solver=self._solver(step))
        except TooLargeError as error:
            error = error.with_traceback(None)
            outcome = Outcome(step, Status.TOO_LARGE, error=error)
            log = (*at.log, Record(step, outcome.status, []))
            return _Position((*at.outcomes, outcome), log)

    def _solver(self, attempt: Attempt) -> AnySolver:
        cache = self.cache
        if isinstance(attempt.plan, Tree):
            cache.source.require_finite()
            exact = Exact(cache.source, cache.budget, attempt.plan)
            return DirectSolver(attempt, exact)
        if isinstance(attempt.plan, Planar):
            return PlanarSolver(attempt)
        return Solver(self._setup_for(attempt), attempt, self.settings.seed)

    def _setup_for(self, attempt: Attempt) -> Setup:
        """Only one large setup is kept, so that one limit on memory holds."""
        is_bp = isinstance(attempt.plan, Regions) and attempt.plan.bethe
        if not (is_bp in self._setups and self._setups[is_bp].serves(attempt)):
            cache, grouping = self._cache_for(attempt), attempt.grouping
            self._setups.pop(is_bp, None)
            legs = len(cache.source.indices.legs.data)
            is_tight = cache.budget.memory < c.ROOMY_BYTES * legs
            if is_tight or not self.settings.searches:
                self._setups.clear()
            network, spare = cache.network(grouping), cache.spare(grouping)
            self._setups[is_bp] = Setup.of(network, attempt, spare)
        return self._setups[is_bp]

    def _reopen(self, tol: float) -> None:
        """Take up a converged attempt again, for a tighter tolerance."""
        at, verdict = self._at, self._at.verdict
        if verdict and verdict.converged and verdict.residual > max(tol, 0):
            if isinstance(verdict.state, OpenPlane):
                return
            attempts = [outcome.attempt for outcome in at.outcomes]
            before = at.outcomes[: attempts.index(verdict.attempt)]
            again = replace(verdict.attempt, resume=verdict.state)
            self._at = _Position(before, at.log, self._solver(again))

    def _so_far(self, status: Status, grace: float) -> Outcome:
        """The best state when the sweeps or the time have run out.

        If there is none, a stand-in may sweep for `grace` seconds.
        """
        solver, outcomes = self._at.solver, self._at.outcomes
        finished = [
            o
            for o in outcomes
            if o.converged
            and o.attempt.stage
            and not (o.attempt.preliminary or o.suspect)
        ]
        if finished:
            # the search for other phases was cut short
            return replace(finished[0], status=status)
        if isinstance(solver, Solver):
            close = solver.now.residual < c.USABLE_RESIDUAL
            if close or status is Status.ITERATION_LIMIT:
                return solver.so_far(status)
        now = isinstance(solver, PlanarSolver) and solver.so_far(status)
        if now and (
            now.residual < c.USABLE_RESIDUAL
            or status is Status.ITERATION_LIMIT
        ):
            return now
        ended = [o for o in self._at.outcomes if o.state is not None]
        usable = [
            o for o in ended if math.isfinite(o.log_z.real) and not o.suspect
        ]
        if planes := [
            o for o in usable if o.converged and not o.attempt.stage
        ]:
            return replace(planes[-1], status=status)
        if not (usable or self.settings.stands_in):
            raise OutOfTime
        if self._stand_in or not usable:
            usable.append(self._find_stand_in(grace))
        return replace(min(usable, key=lambda o: o.residual), status=status)

    def _find_stand_in(self, seconds: float) -> Outcome:
        if self._stand_in is None:
            with overtime():
                solver = self._solver(stand_in(self.cache, self.settings))
            assert isinstance(solver, Solver)
            with contextlib.suppress(OutOfTime), time_limit(seconds):
                solver.run(math.inf, 0.0, _silent)
            self._stand_in = solver.so_far(Status.TIME_LIMIT)
        return self._stand_in


def _silent(residuals: list[float]) -> None:
    pass
