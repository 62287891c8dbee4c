"""The correlation lengths of a unit cell, and the supercell they call for."""

from __future__ import annotations

import math

import numpy as np

from .._auto import constants as c
from .._base.errors import NoResponse, TooLargeError
from .._base.ragged import Floats
from .._environments.environment import Environment, decay_length
from .._network.layout import pack, unpack
from .densities import densities, of_pair
from .response import Response


def correlation_length(environment: Environment, axis: int) -> float:
    """That of a unit cell along an axis, in cells."""
    environment, cells = environment.period(axis)
    known = environment.lengths
    if axis not in known:
        length = environment.correlation_length(axis)
        known[axis] = (
            _from_decay(environment, axis) if length is None else length
        )
    return cells * known[axis]


def supercell_for(
    environment: Environment, cells: list[int]
) -> tuple[int, ...]:
    """A supercell in which no image is within several correlation lengths."""
    if not (dim := environment.source.dim):
        return ()
    reach = abs(np.array([unpack(cell, dim) for cell in [0, *cells]])).max(
        axis=0
    )
    lengths = np.array(
        [correlation_length(environment, k) for k in range(dim)]
    )
    if np.isinf(lengths).any():
        raise NoResponse(
            "The correlations of this solution do not decay, so it has no "
            "linear response. In two dimensions, use regions='planar'."
        )
    radius, factors = np.linalg.norm(reach), len(environment.layout.scopes)
    for margin in c.IMAGE_MARGINS:
        nearest = radius + margin * lengths + 1
        shape = np.ceil(reach + np.sqrt(nearest**2 - radius**2 + reach**2))
        if shape.prod() * factors <= c.SUPERCELL_FACTORS:
            break
    if shape.prod() * factors > c.MOST_SUPERCELL_FACTORS:
        raise TooLargeError(
            f"These correlations need {shape.prod():.3g} copies of the cell. "
            "Ask for closer sites, or in two dimensions use "
            "regions='planar'."
        )
    return tuple(int(side) for side in shape)


def _from_decay(environment: Environment, axis: int) -> float:
    """The length, from how fast the response to a random operator falls."""
    source, rng = environment.source, np.random.default_rng(0)
    physical = bool(source.physical)
    names = [k for k in source.indices.names if k in (source.physical or [k])]
    numbers = map(source.indices.number.__getitem__, names)
    site = max(numbers, key=source.indices.size.__getitem__), 0
    size = source.indices.size[site[0]]
    A = rng.normal(size=(size, size) if physical else size)
    A = A + A.T
    if not environment.responds:
        step = int(pack(np.eye(source.dim, dtype=int)[axis]))
        others = [(site[0], r * step) for r in range(1, c.DIRECT_DISTANCE + 1)]
        pairs = densities(environment, physical, [[site, j] for j in others])
        sizes = np.array(
            [np.linalg.norm(of_pair(joint, A)) for joint in pairs]
        )
        # in the plane, they fall as exp(-r / length) / sqrt(r)
        return _fitted(sizes * np.arange(1, len(sizes) + 1) ** 0.5)
    # Two cells across allow a staggered response. Summed over a plane, it
    # falls as a pure exponential.
    for side in c.RING_SIDES:
        shape = tuple(side if k == axis else 2 for k in range(source.dim))
        response = Response(environment, physical, site, shape=shape)
        cells = pack(np.indices(shape).reshape(source.dim, -1).T).tolist()
        others = [(source.indices.number[k], n) for k in names for n in cells]
        squares = np.array(
            [np.vdot(M, M).real for M in response.to(A, others)[0]]
        )
        slabs = np.moveaxis(squares.reshape(-1, *shape), axis + 1, 0)
        sizes = slabs.reshape(side, -1).sum(axis=1) ** 0.5
        if sizes[side // 2] <= c.FADED * sizes.max():
            break
    else:
        if sizes[side // 2] > c.UNFADED * sizes.max():
            return math.inf
    halves = sizes[: side * 3 // 8], np.roll(sizes[::-1], 1)[: side * 3 // 8]
    return max(map(_fitted, halves))


def _fitted(sizes: Floats) -> float:
    """The decay length over the later half of the values above the noise."""
    last = int(np.flatnonzero(sizes >= c.RESPONSE_NOISE * sizes.max())[-1])
    if last < 2 or not sizes[last]:
        return decay_length(sizes[2] / (sizes[1] or 1.0)) if last else 0.0
    first = last // 2
    return decay_length((sizes[last] / sizes[first]) ** (1 / (last - first)))
