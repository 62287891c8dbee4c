"""Even out weights that span more than the floating-point range can hold.

Multiplying an index's entries by some numbers in one tensor, and dividing by
them in another, changes neither Z nor any estimate of it. Here such a diagonal
gauge makes the tensors on each index agree about which values are large, so
that a tiny entry in one is never made up for by a huge product in the rest.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._base import backend as bk
from .._base.backend import Array
from .._base.clock import check_time
from .._base.ragged import Floats, Ints, Ragged, equal_rows, pointers
from . import constants as c
from .network import Network
from .reduce import assemble
from .source import Source


def balanced(network: Network, gradient: bool = False) -> Network:
    """`network`, or an equal one whose messages stay within range."""
    layout, source, data = network.layout, network.source, abs(network.like)
    steep = c.STEEP_SINGLE if bk.is_single(data) else c.STEEP
    steep = c.STEEP_FOR_GRADIENTS if gradient else steep
    steep /= c.STEEP_LAYERED if layout.layered else 1
    peak = float(data.max())
    floor = float((data + (data == 0) * peak).min())
    span = np.log(peak) - np.log(floor) if peak else 0
    if span * layout.degrees.max() < steep:
        return network
    gauge = _DiagonalGauge(source)
    if gauge.suppression() < steep:
        return network
    for _ in range(c.BALANCE_SWEEPS):
        check_time()
        if gauge.sweep() < c.BALANCE_TOL:
            break
    arrays, logs = gauge.applied()
    even = assemble(replace(source, arrays=arrays), (layout, network.recipe))
    np.subtract.at(even.logs, (source.layer, source.factor), logs)
    layers = [bk.convert(t.data, network.like) for t in even.layers]
    return replace(even.holding(layers), diagonal_gauge=(gauge.logs, logs))


class _DiagonalGauge:
    """T[x, y, ...] -> T[x, y, ...] exp(g_0[x] + g_1[y] + ...).

    Each leg has a g, and those on one index add up to 0. A leg's *profile* is
    p[x] = ln(max |T[x, ...]| / max |T|), of the gauged tensor.
    """

    def __init__(self, source: Source) -> None:
        indices, self._source = source.indices, source
        legs, sizes = indices.legs, indices.size[indices.legs.data]
        #: a row g for each leg
        self.logs = Ragged(pointers(sizes), np.zeros(sizes.sum()))
        # one number for each value of each bond, shared by the legs on it
        starts = pointers(indices.size)[indices.root[legs.data]]
        self._value = self.logs.spread(starts) + self.logs.column
        # physical indices are read by the user, and so keep their scale
        physical = [k in (source.physical or ()) for k in indices.names]
        self._free = ~self.logs.spread(np.array(physical, bool)[legs.data])
        self._stacks = []
        for members in equal_rows(legs.holding(sizes).sequence_hash()):
            stack = np.array([bk.to_double(source.arrays[i]) for i in members])
            with np.errstate(divide="ignore"):
                self._stacks.append((members, stack, np.log(abs(stack))))

    def suppression(self) -> float:
        """The largest -sum(p[x]) over the legs of one index, for any x."""
        return np.bincount(self._value, -self._profiles()[0]).max(initial=0)

    def sweep(self) -> float:
        """g += (mean of p on the index - p) / 2. Returns the largest move."""
        profile, free = self._profiles()
        legs = np.bincount(self._value).clip(1)
        mean = np.bincount(self._value, profile) / legs
        move = np.where(free, mean[self._value] - profile, 0) / 2
        self.logs.data[:] += move
        return abs(move).max(initial=0)

    def applied(self) -> tuple[list[Array], Floats]:
        """The gauged arrays scaled to a peak of 1, and ln of each scaling."""
        arrays = list(self._source.arrays)
        scalings = np.zeros(len(arrays))
        # a zero would forbid what is merely unlikely
        single = bk.is_single(self._source.like)
        lowest = c.LOWEST_SINGLE if single else c.LOWEST_DOUBLE
        for members, stack, logs in self._stacks:
            logs = self._gauged(members, logs)
            peak = logs.max(tuple(range(1, logs.ndim)), keepdims=True)
            peak[np.isinf(peak)] = 0
            scalings[members] = -peak.ravel()
            stack = np.sign(stack) * np.exp((logs - peak).clip(lowest))
            for i, array in zip(members, stack):
                arrays[i] = bk.convert(array, arrays[i])
        return arrays, scalings

    def _places(self, members: Ints, axis: int, size: int) -> Ints:
        """Where the g of one axis are stored, with shape (members, size)."""
        legs = self._source.indices.legs.ptr[members] + axis
        return self.logs.ptr[legs, None] + np.arange(size)

    def _gauged(self, members: Ints, logs: Floats) -> Floats:
        """ln|T| + g_0 + g_1 + ..., for a stack of shape (members, *axes)."""
        for axis, size in enumerate(logs.shape[1:]):
            g = self.logs.data[self._places(members, axis, size)]
            others = [k for k in range(1, logs.ndim) if k != 1 + axis]
            logs = logs + np.expand_dims(g, others)
        return logs

    def _profiles(self) -> tuple[Floats, Ints]:
        """All p, and where g may move: on bonds, at values none forbids."""
        profile = np.zeros(len(self._value))
        for members, _, logs in self._stacks:
            logs = self._gauged(members, logs)
            for axis, size in enumerate(logs.shape[1:]):
                top = np.moveaxis(logs, 1 + axis, 1)
                top = top.reshape(len(members), size, -1).max(axis=2)
                peak = top.max(axis=1, keepdims=True).clip(-1e300)
                profile[self._places(members, axis, size)] = top - peak
        allowed = np.bincount(self._value, np.isinf(profile)) == 0
        free = allowed[self._value] & self._free
        return np.where(free, profile, 0.0), free
