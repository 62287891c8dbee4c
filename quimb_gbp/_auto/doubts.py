"""Evidence from a run itself that the result of ``"auto"`` is far off."""

from __future__ import annotations

import contextlib
import math

import numpy as np

from .._base.clock import OutOfTime
from .._base.errors import TooLargeError
from .._samplers.log_tables import log_mean
from .._samplers.pooled import pooled_run
from . import constants as c
from .corrections import is_far_off
from .run import Run
from .settings import Correction

LARGE_CORRECTION = (
    "These regions move ln Z by {:.2g} from BP's value, so larger ones may "
    "still move it far. Use estimate, which gives an error bar."
)
RESTLESS = (
    "BP settles from some starts and not from others, so its fixed point is "
    "nearly unstable and the value may be far off. Use estimate."
)
UNCONFIRMED = (
    "A few samples put ln Z about {:.2g} away from this value. Use estimate, "
    "which samples for longer and gives an error bar."
)


def doubts_about(run: Run) -> tuple[str, ...]:
    """The policy's doubts, and those that the way to the result raises."""
    outcome, cache = run.result, run.cache
    if not (run.settings.request.automatic and outcome.converged):
        return ()
    if outcome.doubts or outcome.is_zero or not outcome.attempt.stage:
        return outcome.doubts
    source, bp = cache.source, outcome.attempt.bp
    gap = abs(outcome.log_z_a_cell - bp.log_z_a_cell) if bp else 0.0
    network = cache.network(outcome.attempt.grouping)
    can_sample = (
        network.nonnegative
        and not source.dim
        and outcome.attempt.basis is None
    )
    if can_sample and len(network.layout.scopes.data) <= c.SAMPLED_LEGS:
        share = (
            c.CONSTRAINED_SHARE
            if network.density.min() < 1
            else c.SUSPECT_SHARE
        )
        is_suspect = outcome.is_restless or is_far_off(share * gap, source)
        miss = _sampled_miss(run) if is_suspect else 0.0
        return (
            (UNCONFIRMED.format(miss),)
            if is_far_off(c.SAMPLED_SHARE * miss, source)
            else ()
        )
    if is_far_off(c.REGIONS_SHARE * gap, source):
        return (LARGE_CORRECTION.format(gap),)
    return (RESTLESS,) if outcome.is_restless and not bp else ()


def _sampled_miss(run: Run) -> float:
    """How far a few short unbiased runs lie from the value, or from each
    other.
    """
    with contextlib.suppress(OutOfTime, TooLargeError):
        environment = run.environment(Correction(0))
        guides, (runs, count) = environment.guides(True), c.CHECKING_RUNS
        logs = np.array(
            [pooled_run(guides, False, count, k).log_z for k in range(runs)]
        )
        with np.errstate(invalid="ignore"):
            miss = (
                abs(log_mean(logs) - environment.log_z().real) + logs.std() / 2
            )
        return float(np.nan_to_num(miss, nan=math.inf))
    return 0.0
