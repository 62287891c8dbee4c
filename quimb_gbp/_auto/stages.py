"""The ways to iterate, in the order in which they are tried."""

from __future__ import annotations

import math
from collections.abc import Generator
from dataclasses import replace

from .._base import backend as bk
from .._messages.attempt import Attempt, Outcome, Stage, Start, Status
from .._messages.kernels.base import Messages
from .._regions.graph import Regions
from .settings import Settings

#: Yields attempts, is sent their outcomes, and returns the one to report.
Policy = Generator[Attempt, Outcome, Outcome]

_PLAIN_BP = [Stage(0, 1, 0.0, False, 20), Stage(0, 2, 0.5, True, 100)]
# Half the convex term: fastest, but it can collapse. Parents with more than
# `_FEW_LINKS`, as in 3D, need a second inner sweep.
_LOOSE = [Stage(0.5, 1, 0.0, True, 60), Stage(0.5, 2, 0.0, True, 60)]
_FEW_LINKS = 6
DOUBLE_LOOP = [
    Stage(1, 2, 0.0, True, 800),
    Stage(1, 3, 0.2, True, 1200),
    Stage(1, 8, 0.1, True, 2400),
    Stage(1, 24, 0.3, False, math.inf),
]
# In its own basis a norm has a saddle where ket and bra are alike, on which
# any extrapolation would settle.
_PAPER = Stage(0, 1, 0.5, False, 200)
_SIGNED_BP = [Stage(0, 1, 0.0, False, 20), Stage(0, 1, 0.3, True, 200)]
_SIGNED = [Stage(0, 1, 0.5, True, 80)]
_OTHER_BASES = [Stage(0, 1, 0.5, True, 80, basis) for basis in range(1, 6)]
# A signed network may have no stable fixed point at all.
_SIGNED_LAST = [
    Stage(0, 1, 0.6, True, 200, avoids_saddles=False),
    Stage(1, 2, 0.3, True, 300, avoids_saddles=False),
]


def choose_stages(
    settings: Settings, region_graph: Regions, nonnegative: bool, gauged: bool
) -> list[Stage]:
    bethe, norm = region_graph.bethe, region_graph.layout.layered
    # the more negative a counting number, the more care the iteration needs
    lowest = -1 if bethe else region_graph.counts.min(initial=0)
    double_loop = DOUBLE_LOOP[int(lowest < -2) :]
    if settings.method == "damped":
        # the paper's choice, which is that of plain BP where that is steady
        stages = [Stage(0, 1, 0.7 if not bethe else 0.3, False, math.inf)]
    elif settings.method == "double-loop":
        stages = double_loop
    elif nonnegative:
        many = region_graph.essential.sum() > _FEW_LINKS * len(
            region_graph.parents
        )
        loose = [_LOOSE[int(many)]] * int(lowest > -2)
        stages = (_PLAIN_BP if bethe else loose) + double_loop
    elif bethe:
        stages = _SIGNED_BP + _SIGNED_LAST
    else:
        stages = _SIGNED + _OTHER_BASES * gauged + _SIGNED_LAST
    if settings.method == "auto" and norm and not (bethe or gauged):
        first = replace(_PAPER, patience=3000) if nonnegative else _PAPER
        stages = [first] + [s for s in stages if s not in _LOOSE]
    if settings.damping is not None:
        stages = [replace(s, damping=float(settings.damping)) for s in stages]
    if settings.diis is not None:
        stages = [replace(s, diis=bool(settings.diis)) for s in stages]
    # without extrapolation, or with heavy damping, progress is slower
    return [
        replace(
            s,
            patience=s.patience
            * (4 if settings.diis is False else 1)
            / (1 - (settings.damping or 0)),
        )
        for s in stages
    ]


def through_stages(
    first: Attempt, stages: list[Stage], nonnegative: bool
) -> Policy:
    """Try the stages in turn, until a fixed point can be trusted."""
    attempt, doubted, failed = first, None, []
    for stage, remaining in zip(stages, reversed(range(len(stages)))):
        if first.basis is not None:
            attempt = _in_basis(attempt, first.basis + stage.basis)
        outcome = yield replace(attempt, stage=stage)
        if remaining and _only_rounding_is_left(outcome):
            steady = replace(stage, patience=math.inf, diis=False)
            outcome = yield replace(
                attempt, stage=steady, resume=outcome.state
            )
        if outcome.impossible:
            return _collapsed(outcome)
        if doubted and outcome.residual < 1e-3:
            verdict = _compare(doubted, outcome)
            if verdict >= 0:
                return (
                    outcome if outcome.converged and not verdict else doubted
                )
        if outcome.converged and not outcome.suspect:
            return outcome
        if outcome.converged:
            # In the uniform gauge no true belief vanishes. In any other, a
            # second opinion decides.
            if first.basis is None and nonnegative and remaining:
                doubted = outcome
            elif first.basis is None and (yield from _is_upheld(outcome)):
                return outcome
            outcome = _collapsed(outcome)
        elif outcome.status is not Status.DIVERGED and (
            outcome.status is not Status.COLLAPSED or stage.descends
        ):
            return outcome
        failed.append(outcome)
        attempt = _after(attempt, outcome, nonnegative)
    if outcome.status is Status.COLLAPSED:
        return outcome
    diverged = [o for o in failed if o.status is Status.DIVERGED]
    return min(diverged, key=lambda o: o.residual)


def _in_basis(attempt: Attempt, basis: int) -> Attempt:
    if basis == attempt.basis:
        return attempt
    warm = isinstance(attempt.start, Messages)
    start = Start.FROM_BP if warm else attempt.start
    return replace(attempt, basis=basis, start=start, resume=None)


def _after(attempt: Attempt, outcome: Outcome, nonnegative: bool) -> Attempt:
    """The attempt for the next stage, from the start or from near the end."""
    stage, region_graph = outcome.attempt.stage, attempt.plan
    assert stage is not None and isinstance(region_graph, Regions)
    x, residual = outcome.last
    near = outcome.status is Status.DIVERGED and residual < 0.05
    # a slow run may be leaving a saddle, which a restart would find again
    steady = region_graph.bethe or (stage.descends and nonnegative)
    return replace(
        attempt,
        resume=x if near and steady else None,
        share=max(attempt.share - outcome.sweeps, 1),
    )


def _only_rounding_is_left(outcome: Outcome) -> bool:
    """Whether a run stalled so close that no other stage would mend it."""
    return outcome.status is Status.DIVERGED and (
        outcome.residual < 500 * bk.precision(outcome.state)
        and outcome.last[1] > outcome.residual
    )


def _is_upheld(suspect: Outcome) -> Generator[Attempt, Outcome, bool]:
    """Whether the double loop, from the same start, does no better."""
    assert suspect.attempt.stage is not None
    if suspect.attempt.stage.descends:
        return True
    check = yield replace(
        suspect.attempt,
        stage=DOUBLE_LOOP[1],
        resume=None,
        share=3000,
        tol=1e-5,
        preliminary=True,
    )
    return _compare(suspect, check) >= 0


def _compare(suspect: Outcome, other: Outcome) -> int:
    """-1 if `other` is the better fixed point, 1 if `suspect` is, else 0."""
    assert isinstance(suspect.attempt.plan, Regions)
    gain = suspect.log_z.real - other.log_z.real
    if not abs(gain) > 1e-5 * len(suspect.attempt.plan.parents) ** 0.5:
        return 0
    return 1 if gain > 0 and not suspect.underflowed else -1


def _collapsed(outcome: Outcome) -> Outcome:
    return replace(outcome, status=Status.COLLAPSED)
