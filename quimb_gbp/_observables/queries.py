"""What exact and approximate answers about a few tensors have in common.

A *place* is the number of an index or a tensor, and the step to its cell. An
axis is labelled by the place of the index that owns its bond.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Hashable, Iterable
from functools import cached_property

from .. import _backend as bk
from .._backend import Array
from .._network import Layout, Source

Place = tuple[int, int]


class Queries(ABC):
    """Marginals, environments and density matrices of one solution."""

    def __init__(self, source: Source, layout: Layout, is_zero: bool) -> None:
        if is_zero:
            raise ValueError(
                "The network contracts to zero, so it has no marginals, "
                "environments or density matrices."
            )
        self.source, self.layout = source, layout

    def marginal(self, indices: list[Place]) -> Array:
        """The joint distribution of some indices."""
        joint = self._joint(indices)
        return joint / joint.sum()

    def density_matrix(self, indices: list[Place]) -> Array:
        """The density matrix on physical indices, with ket rows."""
        size = math.prod(int(self.layout.index_size[i]) for i, _ in indices)
        rho = self._opened(indices).reshape(size, size)
        return rho / bk.namespace(rho).trace(rho)

    def environment(self, tensors: list[Place]) -> tuple[Array, list[Place]]:
        """The environment of some tensors, and the indices of its axes."""
        own = [dict.fromkeys(self._tensor(*tensor)[1]) for tensor in tensors]
        uses = Counter(label for labels in own for label in labels)
        names = {
            self._label(index, step): (index, step)
            for i, step in reversed(tensors)
            for index in self._indices(i)
        }
        output = [names[k] for k in uses if uses[k] < max(self._uses[k[0]], 2)]
        return self._without(tensors, output), output

    @abstractmethod
    def _joint(self, indices: list[Place]) -> Array:
        """The network with some indices left open, on any scale."""

    @abstractmethod
    def _opened(self, indices: list[Place]) -> Array:
        """The same with physical indices cut: the ket's, then the bra's."""

    @abstractmethod
    def _without(self, tensors: list[Place], output: list[Place]) -> Array:
        """All but some tensors, divided by Z."""

    @cached_property
    def _holding(self) -> dict[int, list[int]]:
        """The tensors that have each index."""
        found: dict[int, list[int]] = {}
        for i in range(len(self.source.inds)):
            for index in dict.fromkeys(self._indices(i)):
                found.setdefault(index, []).append(i)
        return found

    @cached_property
    def _uses(self) -> Counter[int]:
        """How many tensors hold each bond."""
        return Counter(
            label[0]
            for i in range(len(self.source.inds))
            for label in {self._label(k, 0) for k in self._indices(i)}
        )

    def _indices(self, tensor: int) -> list[int]:
        return self.source.indices.legs[tensor].tolist()

    def _label(self, index: int, step: int) -> Place:
        root, own = self.layout.index_root, self.layout.index_step
        return int(root[index]), int(own[index]) + step

    def sized(self, indices: Iterable[Place]) -> dict[Hashable, int]:
        """The label and the size of each index."""
        size = self.layout.index_size
        return {self._label(*index): int(size[index[0]]) for index in indices}

    def _tensor(self, i: int, step: int) -> tuple[Array, list[Place]]:
        labels = [self._label(index, step) for index in self._indices(i)]
        return self.source.arrays[i], labels
