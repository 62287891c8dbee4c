"""Settled corners as a function of the sites, for gradients."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ..._base import backend as bk
from ..._base.backend import Array
from ..._base.errors import AccuracyWarning, warn
from ..._regions.grid import Point
from ..adjoint import fixed_point
from . import constants as c
from .corners import Corners
from .projectors import linearised
from .site import Site

UNALIGNED = (
    "The corners do not repeat entry by entry, so their gradient is only "
    "approximate. Try a tighter tol, or another max_bond."
)


def varied_corners(settled: Corners, sites: dict[Point, Site]) -> Corners:
    """The fixed point of a sweep, on `sites` that are live.

    Its derivative is one linear solve, whatever the sweeps that found it.
    """
    now = _repeating(settled).in_all_directions()
    keys = list(now.corners)
    state = [*(now.corners[k] for k in keys), *(now.edges[k] for k in keys)]
    layers = [x for site in sites.values() for x in site.layers]
    shapes, count = [x.shape for x in state], len(keys)

    def holding(x: Array, data: Array) -> Corners:
        parts = _split(x, shapes)
        arrays = iter(_split(data, [layer.shape for layer in layers]))
        return replace(
            now,
            sites={
                p: Site([next(arrays) for _ in s.layers])
                for p, s in sites.items()
            },
            corners=dict(zip(keys, parts[:count])),
            edges=dict(zip(keys, parts[count:])),
        )

    def step(x: Array, data: list[Array]) -> Array:
        after = holding(x, *data).swept(
            lambda key, ring, _: linearised(ring, now.projectors[key])
        )
        return _joined([*after.corners.values(), *after.edges.values()])

    data = _joined(layers)
    x = bk.convert(_joined(state), bk.detach(data), bk.promoted(data, state))
    return holding(fixed_point(step, [data], x), data)


def _repeating(now: Corners) -> Corners:
    """Sweep on, without weightless directions, until the entries repeat."""
    for _ in range(c.ALIGNING_SWEEPS):
        before, now = now, now.cut_to(now.bond, c.WEIGHTLESS)
        pairs = [(before.half(*key), now.half(*key)) for key in now.corners]
        if all(
            a.shape == b.shape and abs(a - b).max() < c.ALIGNED
            for a, b in pairs
        ):
            return now
    warn(UNALIGNED, AccuracyWarning)
    return now


def _joined(arrays: list[Array]) -> Array:
    return bk.concatenate([x.reshape(-1) for x in arrays])


def _split(x: Array, shapes: list[tuple[int, ...]]) -> list[Array]:
    ends = np.cumsum([0, *map(math.prod, shapes)]).tolist()
    return [
        x[a:b].reshape(shape) for a, b, shape in zip(ends, ends[1:], shapes)
    ]
