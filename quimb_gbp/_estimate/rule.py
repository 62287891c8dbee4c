"""The errors of a series and of unbiased runs, and the choice among them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np
from scipy.special import stdtrit

from .._base.ragged import Floats
from . import constants as c
from .ladder import Evidence, Rung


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
    # no run sees what is rarer than one of its particles
    return mean, max(float(error), 1 / sum(work))


def verdict(rungs: Sequence[Rung]) -> Rung:
    """The best of several methods' results.

    Its bar is widened to reach every result that contradicts it.
    """
    usable = [r for r in rungs if not math.isnan(r.value)]
    if exact := [r for r in usable if r.error == 0]:
        return exact[0]
    if any(r.preferred and r.error < math.inf for r in usable):
        usable = list(map(_discounted, usable))
    if not (standing := not_outweighed(usable)):
        return Rung("none", math.nan)
    best = min((_with_doubt(r, usable) for r in standing), key=_rank)
    barred = [r for r in usable if r.error < math.inf]
    itself = best.ladder, best.value
    others = [r for r in barred if (r.ladder, r.value) != itself]
    if best.evidence is Evidence.GUIDED and not others:
        return replace(best, error=math.inf)
    apart = [r for r in others if _contradicts(r, best)]
    # low samplers count against a guided one only if nothing agrees with it
    if best.evidence is not Evidence.GUIDED or len(apart) < len(others):
        apart = [r for r in apart if r in standing]
    gaps = [_gap(best, r) for r in apart]
    return replace(best, error=max([best.error, *gaps]))


def _discounted(rung: Rung) -> Rung:
    """Beside a planar series, the bar of any other series counts for less."""
    if rung.preferred or rung.evidence is not Evidence.SERIES:
        return rung
    return replace(rung, error=c.DISCOUNT * rung.error)


def _rank(rung: Rung) -> tuple[float, float]:
    """Without any bar, a series goes before the highest sampler."""
    series = rung.evidence is Evidence.SERIES
    return rung.error, -math.inf if series else -rung.value


def _contradicts(other: Rung, best: Rung) -> bool:
    bars = c.VAGUE_BARS if other.error > c.VAGUE * best.error else 1
    return _gap(best, other) > best.error + bars * other.error


def _with_doubt(rung: Rung, rungs: Sequence[Rung]) -> Rung:
    """A missed mode is part of the error, as far as no sampler excludes it."""
    guided = [r for r in rungs if r.evidence is Evidence.GUIDED]
    unguided = [r for r in rungs if r.evidence is Evidence.UNGUIDED]
    doubt = rung.doubt
    # if one proposal has surely missed a mode, so may the others
    if rung in guided and any(
        _gap(a, b) > c.CLASH * (a.error + b.error)
        for a, b in combinations(guided, 2)
    ):
        doubt = max(doubt, c.MISSED_MODE)
    doubt = min([doubt, *(_gap(rung, r) + r.error for r in unguided)])
    return replace(rung, error=max(rung.error, doubt))


def not_outweighed(rungs: Sequence[Rung]) -> list[Rung]:
    """All but the samplers that lie clearly below another sampler.

    A proposal that misses a mode gives a low value with a small scatter.
    """
    sampled = [r for r in rungs if r.evidence is not Evidence.SERIES]
    low = [r for r in sampled if any(_outweighs(s, r) for s in sampled)]
    return [r for r in rungs if r not in low]


def _gap(a: Rung, b: Rung) -> float:
    return abs(a.value - b.value) + abs(a.phase - b.phase)


def _outweighs(high: Rung, low: Rung) -> bool:
    return high.value - low.value > min(high.error, c.UNLIKELY) + low.error
