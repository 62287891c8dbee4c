"""The error rule. A finite bar has one of five sources.

1. An exact result.
2. Independent unbiased runs (`of_runs`), which a second sampler confirms.
3. A planar series (`of_series`), checked from another direction.
4. A cluster series (`of_clusters`) whose small parameters are small.
5. With a doubt stated, the spread of methods that have nothing in common.

The ladders apply the checks of 3 and 4, and `verdict` the rest.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import stdtrit

from .._base.ragged import Floats
from . import constants as c
from .ladder import Evidence, Rung

SHORT = "No method got far enough to judge its error. Give it more time."
ALONE = (
    "No second sampler confirms these runs, so they may all miss a mode. "
    "Give it more time."
)
CONTRADICTED = "{} and {} disagree, so the bar covers both. Give it more time."
SPREAD = "No method has its own bar, so this is the spread of {} and {}."


def rounding(value: float) -> float:
    """The change in a value that rounding alone can make."""
    return c.ROUNDING * max(abs(value), 1)


def of_series(values: Sequence[float]) -> tuple[int, float]:
    """Which of a method's growing sizes to report, and its error."""
    steps, last = np.diff(values), len(values) - 1
    if len(steps) < 2 or not np.isfinite(steps).all():
        return last, math.inf
    changes, floor = abs(steps), rounding(values[-1])
    recent = changes[::-1][: len(c.WEIGHTS)]
    if recent[0] > max(*recent[1:], floor):
        return _of_erratic(values)
    ratios = recent[:-1] / np.maximum(recent[1:], floor)
    # one that converges fast has forgotten its earlier changes
    memory = min(c.MEMORY * max(ratios), 1) if len(ratios) > 1 else 1
    errors = [c.WEIGHTS[k] * x * memory**k for k, x in enumerate(recent)]
    return last, float(max(*errors, _tail(steps), floor))


def of_clusters(values: Sequence[float], softness: float) -> float:
    """The error of a cluster series, whose fixed point has this `softness`.

    A change can be small by chance. So each earlier one counts too, and fades
    at a rate that the fixed point sets, and more slowly than the changes
    shrink.
    """
    steps = np.diff(values)
    if len(steps) < 2 or not np.isfinite(steps).all():
        return math.inf
    fading = c.LEAST_FADING + c.SOFT_FADING * softness
    fading = min(max(fading, c.ENVELOPES * decay(values)), 1)
    envelope = c.ENVELOPES * abs(steps[::-1]) @ fading ** np.arange(len(steps))
    return float(max(envelope, _tail(steps), rounding(values[-1])))


def has_moved(values: Sequence[float]) -> bool:
    """Whether a series has changed by more than rounding."""
    return bool(np.ptp(values) > rounding(values[-1]))


def _tail(steps: Floats) -> float:
    """The geometric tail ``step * r / (1 - r)``, if the steps go one way."""
    # Odd and even sizes often differ, so the steps go in pairs, unless they
    # slow down as smoothly as a power law does.
    sizes = abs(steps[-4:])
    ratios = sizes[1:] / np.maximum(sizes[:-1], 1e-300)
    smooth = ratios[-1] < 1 and (np.diff(ratios) > 0).all()
    for width in (1,) if smooth else (2, 1):
        if len(recent := steps[-2 * width :]) < 2 * width:
            continue
        sums = recent.reshape(2, width).sum(axis=1)
        # a slight step back does not break the trend
        if abs(sums.sum()) > c.ONE_WAY * abs(recent).sum() and sums.prod() > 0:
            before, now = abs(sums)
            ratio = min(now / before, c.SLOWEST_RATIO)
            ratio = ratio if now < before else c.UNKNOWN_RATIO
            return c.TAILS * now * ratio / (1 - ratio)
    return 0.0


def _of_erratic(values: Sequence[float]) -> tuple[int, float]:
    """The value that differs least from its neighbours, and its error."""
    changes = abs(np.diff(values))
    calm = 1 + int(np.argmin(np.maximum(changes[:-1], changes[1:])))
    if changes[-1] > changes[0]:
        return calm, math.inf
    spread = abs(np.subtract(values[calm - 1 :], values[calm])).max()
    latest = changes[-c.ERRATIC_CHANGES :].max() / 2
    return calm, float(c.WEIGHTS[0] * max(spread, latest))


def of_runs(work: list[int], logs: list[float]) -> tuple[float, float]:
    """``ln(sum w Z / sum w)`` over unbiased runs of work w, and its error.

    Only the largest runs count. A wide scatter means that the rare large
    values, which carry the mean, may be missing.
    """
    weights, values = np.array(work, float), np.array(logs)
    recent = weights >= weights.max() / c.POOLED_RANGE
    weights, values = weights[recent] / weights[recent].max(), values[recent]
    if (peak := values.max()) == -np.inf:
        return math.nan, math.inf
    mean = peak + math.log(np.average(np.exp(values - peak), weights=weights))
    if len(values) < c.FEWEST_RUNS:
        return mean, math.inf
    freedom, gaps = len(values) - 1, np.maximum(values - mean, -c.LOWEST_GAP)
    scatter = math.sqrt(weights @ np.expm1(gaps) ** 2 / freedom)
    spread = math.sqrt(weights @ gaps**2 / freedom)
    if spread > c.WIDEST_SCATTER:
        return mean, math.inf
    standard = max(scatter, spread) / math.sqrt(weights.sum())
    error = stdtrit(freedom, c.QUANTILE) * standard + spread**2 / 2
    return mean, float(error)


def of_means(
    work: list[int], logs: list[float], means: list[float]
) -> tuple[float, float]:
    """The mean of a function over runs that are weighted by their Z.

    Also returns the error.
    """
    weights = np.array(work) * np.exp(np.subtract(logs, max(logs)))
    weights *= np.array(work) >= max(work) / c.POOLED_RANGE
    if not weights.sum() > 0:
        return math.nan, math.inf
    weights, values = weights / weights.sum(), np.where(weights > 0, means, 0)
    mean, freedom = float(weights @ values), 1 / (weights @ weights) - 1
    if freedom < c.FEWEST_RUNS / 2 or of_runs(work, logs)[1] == math.inf:
        return mean, math.inf
    standard = math.sqrt(weights @ (values - mean) ** 2 / freedom)
    return mean, float(stdtrit(freedom, c.QUANTILE) * standard)


def decay(values: Sequence[float]) -> float:
    """The factor by which a series' changes shrink in one step, at its end."""
    changes = abs(np.diff(values))[-c.DECAY_STEPS :]
    if len(changes) < 2 or changes[-1] <= rounding(values[-1]):
        return 0.0
    # odd and even sizes differ, so each end is the larger of two changes
    width = 2 if len(changes) > 3 else 1
    first, last = changes[:2][: len(changes) - 1].max(), changes[-width:].max()
    return float((last / (first or last)) ** (1 / (len(changes) - width)))


def verdict(rungs: Sequence[Rung]) -> Rung:
    """The best of several methods' results, with the bar that it earns."""
    usable = [r for r in rungs if not math.isnan(r.value)]
    if exact := [r for r in usable if r.error == 0]:
        return exact[0]
    if not (standing := not_outweighed(usable)):
        return Rung("none", math.nan, doubts=(SHORT,))
    judged = [_confirmed(r, usable) for r in standing]
    if hidden := [d for r in usable if r.sees_far for d in r.doubts]:
        # clusters and regions see only what is near
        judged = [
            r
            if r.family not in ("bp", "regions")
            else replace(r, error=math.inf, doubts=(*hidden, *r.doubts))
            for r in judged
        ]
    best = min(judged, key=lambda r: (r.error, r.guess))
    if best.error == math.inf:
        return _by_spread(best, [] if hidden else judged)
    for other in judged:
        # a far vaguer result must be further off before it counts
        bars = c.VAGUE if other.error > c.VAGUE * best.error else 1
        if (gap := _gap(best, other)) > best.error + bars * other.error:
            doubt = CONTRADICTED.format(best.method, other.method)
            best = replace(best, error=gap + other.error, doubts=(doubt,))
    return best


def _confirmed(rung: Rung, rungs: Sequence[Rung]) -> Rung:
    """A guided sampler has no bar until another method agrees with it.

    A mode that it has missed is excluded only about as closely as the other
    method can tell, and no closer at all if its guide is in doubt.
    """
    if rung.evidence is not Evidence.GUIDED or rung.error == math.inf:
        return rung
    barred = (r for r in rungs if r is not rung and r.error < math.inf)
    others = [
        r for r in barred if not (r.evidence is Evidence.GUIDED and r.doubts)
    ]
    if not others:
        return replace(rung, error=math.inf, doubts=(ALONE,))
    reach = min(_gap(rung, r) + r.error for r in others)
    reach /= 1 if rung.doubts else c.CONFIRMATION
    return replace(rung, error=max(rung.error, reach))


def _by_spread(best: Rung, rungs: Sequence[Rung]) -> Rung:
    """Without any bar, how far the closest unrelated method lies from the
    best.
    """
    doubts = tuple(dict.fromkeys(d for r in (best, *rungs) for d in r.doubts))
    others = [
        r for r in rungs if r.family != best.family and r.guess < math.inf
    ]
    if not others or best.guess == math.inf:
        return replace(best, doubts=doubts or (SHORT,))
    other = min(others, key=lambda r: r.guess)
    if _gap(best, other) < c.SAME_METHOD:
        return replace(best, doubts=doubts or (SHORT,))
    own = best.guess if best.guess < c.NO_GUESS else 0.0
    error = c.SPREADS * max(_gap(best, other), own)
    doubt = SPREAD.format(best.method, other.method)
    return replace(best, error=error, doubts=(doubt, *doubts))


def not_outweighed(rungs: Sequence[Rung]) -> list[Rung]:
    """All but the samplers whose ln Z lies clearly below another sampler's.

    A proposal that misses a mode gives a low value with a small scatter.
    """
    sampled = [r for r in rungs if r.log_z is not None]
    return [
        r
        for r in rungs
        if not (r.log_z and any(_outweighs(s, r) for s in sampled))
    ]


def _gap(a: Rung, b: Rung) -> float:
    return abs(a.value - b.value) + abs(a.phase - b.phase)


def _outweighs(a: Rung, b: Rung) -> bool:
    assert a.log_z is not None and b.log_z is not None
    (high, high_error), (low, low_error) = a.log_z, b.log_z
    return high - low > min(high_error, c.UNLIKELY) + min(
        low_error, c.UNLIKELY
    )
