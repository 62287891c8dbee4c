"""The one error rule: for a series, for unbiased runs, and between methods."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np
from scipy.special import stdtrit

from .ladder import Evidence, Rung

#: The weights of a series' last three changes, the latest first.
WEIGHTS = 1.5, 1.2, 0.5
#: Unbiased runs need to be this many, and to scatter less than this in ln Z.
FEWEST_RUNS, WIDEST_SCATTER = 6, 1.5
#: An unbiased estimate is too high by this much in ln Z once in 1000 times.
UNLIKELY = 7.0
#: A reading with this many times the best's error must be out by 3 of its own.
VAGUE = 10.0
#: What two equal modes that a guide has missed add to ln Z.
MISSED_MODE = math.log(3)
#: Guides this many bars apart do not differ by chance.
CLASH = 5.0
#: A series that creeps one way has this many geometric tails still to go.
TAIL = 2.5
ROUNDING = 1e-11


def rounding(value: float) -> float:
    """The change in a value that rounding alone can make."""
    return ROUNDING * max(abs(value), 1)


def of_series(values: Sequence[float]) -> tuple[int, float]:
    """Which of a method's growing sizes to report, and its error."""
    steps, last = np.diff(values), len(values) - 1
    if len(steps) < 2 or not np.isfinite(steps).all():
        return last, math.inf
    changes, floor = abs(steps), rounding(values[-1])
    recent = changes[::-1][: len(WEIGHTS)]
    if recent[0] > max(*recent[1:], floor):
        return _of_erratic(values)
    ratios = recent[:-1] / np.maximum(recent[1:], floor)
    # One that converges fast has forgotten its earlier changes.
    memory = min(3 * max(ratios), 1) if len(recent) == len(WEIGHTS) else 1
    errors = [
        w * c * memory**k for k, (w, c) in enumerate(zip(WEIGHTS, recent))
    ]
    return last, float(max(*errors, _tail(steps), floor))


def has_moved(values: Sequence[float]) -> bool:
    """Whether a series has changed by more than rounding."""
    return bool(np.ptp(values) > rounding(values[-1]))


def _tail(steps: np.ndarray) -> float:
    """What is still to come, if the last steps all went one way."""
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
        if abs(sums.sum()) > 0.85 * abs(recent).sum() and sums.prod() > 0:
            before, now = abs(sums)
            ratio = min(now / before, 0.95) if now < before else 0.5
            return TAIL * now * ratio / (1 - ratio)
    return 0.0


def _of_erratic(values: Sequence[float]) -> tuple[int, float]:
    """Its calmest step, with an error that covers all after it."""
    changes = abs(np.diff(values))
    calm = 1 + int(np.argmin(np.maximum(changes[:-1], changes[1:])))
    if changes[-1] > changes[0]:
        return calm, math.inf
    spread = abs(np.subtract(values[calm - 1 :], values[calm])).max()
    return calm, float(WEIGHTS[0] * max(spread, changes[-5:].max() / 2))


def of_runs(
    work: Sequence[float], logs: Sequence[float]
) -> tuple[float, float]:
    """The pooled logarithm of unbiased runs, and its error.

    The largest runs count, each in proportion to its work. A wide scatter
    means that the rare large values, which carry the mean, may be missing.
    """
    weights, values = np.array(work, float), np.array(logs)
    recent = weights >= weights.max() / 5
    weights, values = weights[recent] / weights[recent].max(), values[recent]
    if (peak := values.max()) == -np.inf:
        return math.nan, math.inf
    mean = peak + math.log(np.average(np.exp(values - peak), weights=weights))
    if len(values) < FEWEST_RUNS:
        return mean, math.inf
    freedom, gaps = len(values) - 1, np.maximum(values - mean, -5)
    scatter = math.sqrt(weights @ np.expm1(gaps) ** 2 / freedom)
    spread = math.sqrt(weights @ gaps**2 / freedom)
    if spread > WIDEST_SCATTER:
        return mean, math.inf
    standard = max(scatter, spread) / math.sqrt(weights.sum())
    error = stdtrit(freedom, 0.97) * standard + spread**2 / 2
    # no run sees what is rarer than one of its particles
    return mean, max(float(error), 1 / sum(work))


def verdict(rungs: Sequence[Rung]) -> Rung:
    """The best of the latest readings of unlike methods, given the others."""
    usable = [r for r in rungs if not math.isnan(r.value)]
    if exact := [r for r in usable if r.error == 0]:
        return exact[0]
    standing = not_outweighed(usable)
    if not standing:
        return Rung("none", math.nan)
    best = min((_with_doubt(r, usable) for r in standing), key=_rank)
    own = best.ladder, best.value
    others = [
        r for r in usable if r.error < math.inf and (r.ladder, r.value) != own
    ]
    if best.evidence is Evidence.GUIDED and not others:
        return replace(best, error=math.inf)
    gaps = [_gap(best, r) for r in _dissenters(best, others, standing)]
    return replace(best, error=max([best.error, *gaps]))


def _dissenters(
    best: Rung, others: list[Rung], standing: list[Rung]
) -> list[Rung]:
    """The readings that contradict the best, and that count against it."""
    apart = [r for r in others if _contradicts(r, best)]
    # low samplers count against a guide only if nothing else agrees with it
    if best.evidence is Evidence.GUIDED and len(apart) == len(others):
        return apart
    return [r for r in apart if r in standing]


def _rank(rung: Rung) -> tuple[float, float]:
    """Without any bar, a series goes before the highest sampler."""
    series = rung.evidence is Evidence.SERIES
    return rung.error, -math.inf if series else -rung.value


def _contradicts(other: Rung, best: Rung) -> bool:
    bars = 3 if other.error > VAGUE * best.error else 1
    return _gap(best, other) > best.error + bars * other.error


def _with_doubt(rung: Rung, all_: Sequence[Rung]) -> Rung:
    """A missed mode is part of the error, as far as no sampler excludes it."""
    bounds = [
        _gap(rung, r) + r.error
        for r in all_
        if r.evidence is Evidence.UNGUIDED
    ]
    doubt = rung.doubt
    if rung.evidence is Evidence.GUIDED and _guides_clash(all_):
        doubt = max(doubt, MISSED_MODE)
    doubt = min([doubt, *bounds])
    return replace(rung, error=max(rung.error, doubt))


def _guides_clash(rungs: Sequence[Rung]) -> bool:
    """Whether one guide has surely missed a mode, as the others then may."""
    guided = [r for r in rungs if r.evidence is Evidence.GUIDED]
    return any(
        _gap(a, b) > CLASH * (a.error + b.error)
        for a, b in combinations(guided, 2)
    )


def not_outweighed(rungs: Sequence[Rung]) -> list[Rung]:
    """A guide that misses a mode gives a low value with a small scatter."""
    sampled = [r for r in rungs if r.evidence is not Evidence.SERIES]
    return [
        r
        for r in rungs
        if r not in sampled or not any(_outweighs(s, r) for s in sampled)
    ]


def _gap(a: Rung, b: Rung) -> float:
    return abs(a.value - b.value) + abs(a.phase - b.phase)


def _outweighs(high: Rung, low: Rung) -> bool:
    return high.value - low.value > min(high.error, UNLIKELY) + low.error
