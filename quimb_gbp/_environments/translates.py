"""A phase of a longer period than the cell, averaged over its translates."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

from .._base import backend as bk
from .._base.backend import Array
from .._network.tiling import Tiling
from .environment import Environment, Local
from .groups import Group, Opening, Place
from .phases import mixed


class Translates(Environment):
    """An environment of a supercell, as one of the cell.

    `copies` lists the translates that are averaged; by default all. The phase
    of a cell's Z is a root of the supercell's: the one nearest to `angle`.
    """

    def __init__(
        self,
        inner: Environment,
        tiling: Tiling,
        angle: float,
        copies: Sequence[int] | None = None,
    ) -> None:
        super().__init__(tiling.cell, inner.budget)
        self._inner, self._tiling, self.orders = inner, tiling, inner.orders
        self._angle = angle
        self._copies = range(tiling.copies) if copies is None else copies

    def log_z(self) -> complex:
        log, copies = self._inner.log_z(), self._tiling.copies
        turn = math.remainder(log.imag - copies * self._angle, math.tau)
        return complex(log.real / copies, self._angle + turn / copies)

    def doubt(self) -> float:
        return self._inner.doubt() / self._tiling.copies

    def gradient_doubts(self) -> tuple[str, ...]:
        return self._inner.gradient_doubts()

    def log_corrections(self) -> Array:
        logs = self._inner.log_corrections()
        # each logarithm may be on any branch
        turns = np.round(np.imag(bk.to_numpy(logs)) / math.tau)
        return (
            logs - bk.convert(1j * math.tau * turns, logs)
        ) / self._tiling.copies

    def around(self, groups: Sequence[Group]) -> list[Local]:
        return self._averaged(self._inner.around, groups)

    def ratios(self, groups: Sequence[Group]) -> list[Local]:
        return self._averaged(self._inner.ratios, groups)

    def softness(self) -> float:
        return self._inner.softness()

    def rivals(self) -> list[Environment]:
        return [self, *(self._holding(self._inner, [n]) for n in self._copies)]

    def _holding(
        self, inner: Environment, copies: Sequence[int] = ()
    ) -> Translates:
        return Translates(
            inner, self._tiling, self._angle, copies or self._copies
        )

    def period(self, axis: int) -> tuple[Environment, int]:
        return self._inner, self._tiling.shape[axis]

    def shortened(self, orders: int) -> Translates:
        return self._holding(self._inner.shortened(orders))

    def parameters(self) -> list[np.ndarray]:
        return self._inner.parameters()

    def varied(self, parameters: list[Array]) -> Translates:
        return self._holding(self._inner.varied(parameters))

    def onto_tensors(self, gradients: list[np.ndarray]) -> list[np.ndarray]:
        inner = self._inner
        return self._folded(
            inner.in_users_gauge(inner.onto_tensors(gradients))
        )

    def gradient(self) -> list[np.ndarray]:
        return [
            x / self._tiling.copies
            for x in self._folded(self._inner.gradient())
        ]

    def without(self, tensors: list[Place]) -> tuple[Array, list[Place]]:
        moved = (
            [self._tiling.tensor(*t, n) for t in tensors] for n in self._copies
        )
        total = sum(self._inner.without(places)[0] for places in moved)
        return total / len(self._copies), self.groups.hole(tensors).indices

    def _folded(self, gradients: list[np.ndarray]) -> list[np.ndarray]:
        """The sum over the copies of each tensor."""
        count = self._tiling.copies
        return [
            sum(gradients[k + 1 : k + count], gradients[k])
            for k in range(0, len(gradients), count)
        ]

    def _averaged(
        self,
        close: Callable[[list[Group]], list[Local]],
        groups: Sequence[Group],
    ) -> list[Local]:
        count = len(self._copies)
        found = close(
            [self._moved(g, n) for g in groups for n in self._copies]
        )
        weights = np.full((len(self.orders), count), 1 / count)
        return [
            mixed(found[k * count : (k + 1) * count], weights, g)
            for k, g in enumerate(groups)
        ]

    def _moved(self, group: Group, copy: int) -> Group:
        indices = [self._tiling.index(*index, copy) for index in group.indices]
        groups = self._inner.groups
        if group.opening is Opening.PRODUCT:
            return groups.product(indices, group.factors)
        return (groups.cut if group.opening is Opening.CUT else groups.shown)(
            indices
        )
