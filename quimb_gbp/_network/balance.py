"""Even out weights that span more than the floating-point range can hold.

Multiplying an index's entries by some numbers in one tensor, and dividing by
them in another, changes neither Z nor any estimate of it. Here such *tilts*
make the tensors on each index agree about which of its values are large, so
that a tiny entry in one is never made up for by a huge product in the rest.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._base import backend as bk
from .._base.clock import check_time
from .._base.ragged import Ints, Ragged, equal_rows, pointers
from .network import Network
from .reduce import assemble
from .source import Source

# Weights are balanced if the tilts on one index can add up to more than this.
_STEEP = 120.0
# The response of the messages, which a gradient needs, is lost far sooner.
_STEEP_FOR_GRADIENTS = 12.0
_ROUNDS = 60


def balanced(network: Network, gradient: bool = False) -> Network:
    """`network`, or an equal one whose messages stay within range."""
    layout, source, data = network.layout, network.source, abs(network.like)
    steep = _STEEP / (4 if bk.is_single(data) else 1)
    steep = _STEEP_FOR_GRADIENTS if gradient else steep
    # the messages of two layers are products of twice as many entries
    steep /= 4 if layout.layered else 1
    peak = float(data.max())
    floor = float((data + (data == 0) * peak).min())
    if (
        not peak
        or (np.log(peak) - np.log(floor)) * layout.degrees.max() < steep
    ):
        return network
    scales = _Scales(source)
    if scales.steepest() < steep:
        return network
    for _ in range(_ROUNDS):
        check_time()
        if scales.level() < 1:
            break
    arrays, logs = scales.tilted()
    even = assemble(replace(source, arrays=arrays), (layout, network.recipe))
    np.subtract.at(even.logs, (source.layer, source.factor), logs)
    even = even.holding(
        [bk.convert(t.data, network.like) for t in even.layers]
    )
    return replace(even, diagonal_gauge=(scales.diagonal_gauge, logs))


class _Scales:
    """The logarithms of the tensors' moduli, stacked by shape."""

    def __init__(self, source: Source) -> None:
        indices, self.source = source.indices, source
        legs, sizes = indices.legs, indices.size[indices.legs.data]
        #: for each leg, the logarithm that each of its values is raised by
        self.diagonal_gauge = Ragged(pointers(sizes), np.zeros(sizes.sum()))
        starts = pointers(indices.size)[indices.root[legs.data]]
        self._value = (
            self.diagonal_gauge.spread(starts) + self.diagonal_gauge.column
        )
        # physical indices are read by the user, and so keep their scale
        physical = [k in (source.physical or ()) for k in indices.names]
        self._free = ~self.diagonal_gauge.spread(
            np.array(physical, bool)[legs.data]
        )
        self._blocks = []
        for members in equal_rows(legs.holding(sizes).sequence_hash()):
            stack = np.array([bk.to_double(source.arrays[i]) for i in members])
            with np.errstate(divide="ignore"):
                self._blocks.append((members, stack, np.log(abs(stack))))

    def steepest(self) -> float:
        """The most that the tensors on one index hold against one value."""
        return float(
            np.bincount(self._value, -self._profiles()[0]).max(initial=0)
        )

    def level(self) -> float:
        """Move each leg towards the mean on its index; return the most."""
        profile, live = self._profiles()
        mean = np.bincount(self._value, profile) / np.bincount(
            self._value
        ).clip(1)
        step = (mean[self._value] - profile) * live / 2
        self.diagonal_gauge.data[:] += step
        return float(abs(step).max(initial=0))

    def tilted(self) -> tuple[list[np.ndarray], np.ndarray]:
        """The arrays, and the logarithm that each was also raised by."""
        arrays = list(self.source.arrays)
        logs = np.zeros(len(self.source.tids))
        for members, stack, own in self._blocks:
            own = self._raised(members, own)
            peak = own.max(tuple(range(1, own.ndim)), keepdims=True)
            peak[np.isinf(peak)] = 0
            logs[members] = -peak.ravel()
            # a zero would forbid what is merely unlikely
            lowest = -80 if bk.is_single(self.source.like) else -690
            stack = np.sign(stack) * np.exp((own - peak).clip(lowest))
            for i, array in zip(members, stack):
                arrays[i] = bk.convert(array, arrays[i])
        return arrays, logs

    def _places(self, members: Ints, axis: int, size: int) -> Ints:
        legs = self.source.indices.legs.ptr[members] + axis
        return self.diagonal_gauge.ptr[legs, None] + np.arange(size)

    def _raised(self, members: Ints, logs: np.ndarray) -> np.ndarray:
        for axis, size in enumerate(logs.shape[1:]):
            shape = [-1] + [1] * (logs.ndim - 1)
            shape[1 + axis] = size
            tilt = self.diagonal_gauge.data[self._places(members, axis, size)]
            logs = logs + tilt.reshape(shape)
        return logs

    def _profiles(self) -> tuple[np.ndarray, np.ndarray]:
        """Each leg's largest log at each value, and which values to tilt."""
        profile = np.zeros(len(self._value))
        for members, _, logs in self._blocks:
            logs = self._raised(members, logs)
            for axis, size in enumerate(logs.shape[1:]):
                top = np.moveaxis(logs, 1 + axis, 1)
                top = top.reshape(len(members), size, -1).max(axis=2)
                peak = top.max(axis=1, keepdims=True).clip(-1e300)
                profile[self._places(members, axis, size)] = top - peak
        live = (np.bincount(self._value, np.isinf(profile)) == 0)[self._value]
        live &= self._free
        return np.where(live, profile, 0.0), live
