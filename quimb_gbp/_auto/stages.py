"""The ways to iterate, in the order in which they are tried."""

from __future__ import annotations

from collections.abc import Generator
from dataclasses import replace

from .._messages.attempt import Attempt, Outcome, Stage, Start, Status
from .._messages.kernels.base import Messages
from .._regions.graph import Regions
from . import constants as c
from .settings import Settings

#: Yields attempts, is sent their outcomes, and returns the one to report.
Policy = Generator[Attempt, Outcome, Outcome]


def choose_stages(
    settings: Settings, graph: Regions, nonnegative: bool, gauged: bool
) -> list[Stage]:
    """The stages for some regions, with the user's damping and diis."""
    lowest = 0 if graph.bethe else graph.counts.min(initial=0)
    stages = c.DOUBLE_LOOP[1:] if lowest < c.LOW_COUNT else c.DOUBLE_LOOP
    bare_norm = graph.layout.layered and not (graph.bethe or gauged)
    if settings.method == "damped":
        stages = [c.DAMPED_BP if graph.bethe else c.DAMPED]
    elif settings.method == "double-loop":
        pass
    elif graph.bethe:
        stages = c.BP + stages if nonnegative else c.SIGNED_BP + c.SIGNED_LAST
    elif not nonnegative:
        bases = range(c.BASES if gauged else 1)
        stages = [replace(c.SIGNED, basis=b) for b in bases] + c.SIGNED_LAST
        stages = [c.NORM, *stages] if bare_norm else stages
    elif bare_norm:
        patient = replace(c.NORM, patience=c.NONNEGATIVE_NORM_PATIENCE)
        stages = [patient, *stages]
    elif lowest > c.LOW_COUNT:
        few = graph.essential.sum() <= c.FEW_LINKS * len(graph.parents)
        stages = [replace(c.HALF_CONVEX, sweeps=1 if few else 2), *stages]
    return [_adjusted(stage, settings) for stage in stages]


def _adjusted(stage: Stage, settings: Settings) -> Stage:
    """With the user's options, and the patience that they call for."""
    if (damping := settings.damping) is not None:
        patience = stage.patience / (1 - damping)
        stage = replace(stage, damping=float(damping), patience=patience)
    if settings.diis is False:
        stage = replace(stage, patience=c.SLOWDOWN * stage.patience)
    if settings.diis is not None:
        stage = replace(stage, diis=bool(settings.diis))
    return stage


def through_stages(
    attempt: Attempt, stages: list[Stage], nonnegative: bool
) -> Policy:
    """Try the stages in turn, until one has an outcome that is final.

    Invariant: a suspect is returned as converged only in the user's basis, and
    only if it `_stands` against another run, or comes from a full double loop
    that found it possible and is the last stage or on a signed network. Any
    other counts as collapsed.
    """
    first_basis, diverged = attempt.basis, []
    doubted = None  # a suspect that waits for a later stage to judge it
    for number, stage in enumerate(stages, 1):
        attempt = replace(attempt, stage=stage)
        if first_basis is not None:
            attempt = _in_basis(attempt, first_basis + stage.basis)
        outcome = yield attempt

        if outcome.impossible:
            return replace(outcome, status=Status.COLLAPSED)
        comparable = outcome.residual < c.COMPARABLE
        if doubted and comparable and _stands(doubted, outcome):
            confirms = outcome.converged and _agree(doubted, outcome)
            return outcome if confirms else doubted
        if outcome.suspect:
            # in the uniform gauge no true belief vanishes
            plausible = first_basis is None
            if plausible and nonnegative and number < len(stages):
                doubted = outcome
            elif plausible and (
                stage.descends or (yield from _check(outcome))
            ):
                return outcome
            outcome = replace(outcome, status=Status.COLLAPSED)
        elif outcome.status is Status.DIVERGED:
            diverged.append(outcome)
        elif outcome.status is not Status.COLLAPSED or stage.descends:
            # converged, out of sweeps, too large, or frozen by the regions
            return outcome
        attempt = _after(attempt, outcome, nonnegative)
    closest = min(diverged, key=lambda o: o.residual, default=outcome)
    return outcome if outcome.status is Status.COLLAPSED else closest


def _in_basis(attempt: Attempt, basis: int) -> Attempt:
    if basis == attempt.basis:
        return attempt
    warm = isinstance(attempt.start, Messages)
    start = Start.FROM_BP if warm else attempt.start
    return replace(attempt, basis=basis, start=start, resume=None)


def _after(attempt: Attempt, outcome: Outcome, nonnegative: bool) -> Attempt:
    """The attempt for the next stage, from the start or from near the end."""
    stage, graph = attempt.stage, attempt.plan
    assert stage is not None and isinstance(graph, Regions)
    x, residual = outcome.last
    near = outcome.status is Status.DIVERGED and residual < c.NEAR
    # a slow run may be leaving a saddle, which a restart would find again
    steady = graph.bethe or (stage.descends and nonnegative)
    share = max(attempt.share - outcome.sweeps, 1)
    return replace(attempt, resume=x if near and steady else None, share=share)


def _check(suspect: Outcome) -> Generator[Attempt, Outcome, bool]:
    """Whether a suspect stands against the double loop from the same start."""
    other = yield replace(
        suspect.attempt,
        stage=c.DOUBLE_LOOP[1],
        resume=None,
        share=c.CHECK_SWEEPS,
        tol=c.ROUGH_TOL,
        preliminary=True,
    )
    return _stands(suspect, other)


def _stands(suspect: Outcome, other: Outcome) -> bool:
    """Whether a suspect has the same ln Z, or more and not by underflow."""
    higher = suspect.log_z.real > other.log_z.real
    return _agree(suspect, other) or (higher and not suspect.underflowed)


def _agree(a: Outcome, b: Outcome) -> bool:
    assert isinstance(a.attempt.plan, Regions)
    margin = c.AGREEMENT * len(a.attempt.plan.parents) ** 0.5
    return not abs(a.log_z.real - b.log_z.real) > margin
