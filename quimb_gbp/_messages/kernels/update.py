"""The update of a batch of children, on any backend.

Arrays have the axes (link, entry, child). Nothing here branches on a value,
so jax can compile it.
"""

from __future__ import annotations

from typing import NamedTuple

from ..._base import backend as bk
from ..._base.backend import Array
from .. import constants as c


class Children(NamedTuple):
    """Children with the same size and the same number of links."""

    #: positions of their cavities in a colour's results, and in the state
    cavities: Array
    messages: Array
    r: Array
    #: the product of each one's factors
    weight: Array
    #: links plus counting number; and the weight of the held belief, in the
    #: single loop and in the double loop
    order: Array
    loose: Array
    stiff: Array


class Relaxation(NamedTuple):
    """The numbers that may change from sweep to sweep."""

    damping: float
    #: from 0 in the single loop to 1 in the double loop
    convex: float


def update(
    group: Children,
    cavity: Array,
    x: Array,
    anchor: Array,
    step: Relaxation,
    nonnegative: bool,
    strict: bool,
    filling: bool,
) -> tuple[Array, Array, Array]:
    """The new messages, the new ``r`` and the largest residual.

    With stiffness s and counting number c, and up to scales and damping,
    ``r ** (links + c + s) = held ** s * prod(cavity)`` and ``m = r / cavity``.
    With `filling`, only the entries whose belief is zero change. They do not
    affect Z, but its derivatives depend on them.
    """
    xp = bk.namespace(x)
    floor = c.LOG_FLOOR_SINGLE if bk.is_single(x) else c.LOG_FLOOR_DOUBLE
    old_m, old_r = bk.gather(x, group.messages), bk.gather(x, group.r)
    held, weight = bk.gather(anchor, group.r), group.weight
    stiffness = group.loose + step.convex * (group.stiff - group.loose)
    root = group.order + stiffness

    # a zero counts as a 1 in products, and is put back afterwards
    zero = cavity == 0
    zeros = bk.total(zero, 0)
    logs = xp.log(abs(cavity) + zero)
    log_r = bk.total(logs, 0) + stiffness * xp.log(bk.nonzero(abs(held)))
    log_r = log_r / root
    r = _exp(log_r, zeros == 0, floor)
    m = _exp(log_r - logs, zeros == zero, floor)
    if not nonnegative:
        phase = _root_phase(cavity, held, old_r, weight, stiffness, root)
        r, m = r * phase, m * phase / bk.phase(cavity)
    r = r / _size(weight * r)
    if not nonnegative:
        r = r * bk.phase(bk.total((weight * r).conj() * weight * old_r, 1))

    # scale both messages to give marginals of size 1, in phase
    cavity = cavity * weight
    kept = _size(cavity * old_m)
    old_marginal, marginal = cavity * old_m / kept, weight * r
    m = m / _size(cavity * m)
    if not nonnegative:
        m = m * bk.phase(bk.total((cavity * m).conj() * old_marginal, 1))
        marginal = cavity * m
    moved = abs(_peaked(m) - _peaked(old_m)).max() if strict else 0.0
    m = (m + step.damping * (old_m / kept - m)) * (m != 0)

    if filling:
        settled = weight * old_r != 0
        m = xp.where(settled, old_m, m * kept)
        scale = bk.nonzero(bk.largest(abs(m), 1))
        return m, xp.where(settled, old_r, r), (abs(m - old_m) / scale).max()
    gap = bk.total(abs(old_marginal - marginal), 1).max()
    drift = (bk.total(abs(weight * (r - held)), 1) * (stiffness > 0)).max()
    return _peaked(m), r, xp.maximum(gap, drift).clip(moved, None)


def _exp(logs: Array, allowed: Array, floor: float) -> Array:
    """Exponentials that peak at 1, and are 0 only where not allowed."""
    xp = bk.namespace(logs)
    peak = bk.largest(xp.where(allowed, logs, -1e30), 1)
    return xp.exp((logs - peak).clip(floor, 0.0)) * allowed


def _peaked(x: Array) -> Array:
    return x / bk.nonzero(bk.largest(abs(x), 1))


def _size(x: Array) -> Array:
    return bk.nonzero(bk.total(abs(x), 1))


def _root_phase(
    cavity: Array,
    held: Array,
    old: Array,
    weight: Array,
    stiffness: Array,
    root: Array,
) -> Array:
    """The new phase: the old one, times the root of a ratio near 1."""
    xp = bk.namespace(old)
    angle = bk.total(xp.angle(bk.nonzero(cavity)), 0)
    angle = angle + stiffness * xp.angle(bk.nonzero(held))
    angle = angle - root * xp.angle(bk.nonzero(old))
    if not bk.is_complex(old):
        # where no real root exists this flips forever, and never converges
        return bk.phase(old) * bk.phase(xp.cos(angle))
    ratio = xp.exp(1j * angle)
    ratio = ratio / bk.phase(bk.total(ratio * abs(weight * old), 1))
    return bk.phase(old) * xp.exp(1j * xp.angle(ratio) / root)
