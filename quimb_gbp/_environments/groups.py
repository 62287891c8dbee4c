"""Groups of tensors, opened up to ask an environment about them."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import cached_property
from typing import Any

import numpy as np

from .._base import backend as bk
from .._base.backend import Array
from .._contract.product import Term
from .._network.layout import Layout
from .._network.source import Source

#: The number of a tensor, a factor or an index, and the cell that it is in.
Place = tuple[int, int]


class Opening(Enum):
    """How a group is opened, and so what its contraction is.

    ::

          SHOWN           CUT             HOLE        PRODUCT
            i             | k                          -ket-
        -A--+--B-       -ket-             -   -          G
                        -bra-                          -bra-
                          | k'
         P[i]           rho[k, k']        dZ/dT       <G> Z
    """

    SHOWN = auto()
    CUT = auto()
    HOLE = auto()
    PRODUCT = auto()


@dataclass(frozen=True)
class Group:
    """A few tensors of the network, and what stands in for them.

    A bond's label is the place of the index that owns it. The bra's end of a
    cut index has the label ``("bra", label)``.
    """

    opening: Opening
    #: the indices that are left open
    indices: list[Place]
    #: the term that replaces each tensor
    inside: Mapping[Place, Term]
    #: the labels and the sizes of the result's axes
    output: dict[Hashable, int]
    #: a product's matrices
    factors: Sequence[Array] = ()


class Groups:
    """Labels the tensors of a network, and makes groups of them."""

    def __init__(self, source: Source, layout: Layout) -> None:
        self.source, self.layout = source, layout

    def shown(self, indices: list[Place]) -> Group:
        """The group whose contraction is the marginal of some indices."""
        tensors = [(self.holders[i][0], cell) for i, cell in indices]
        inside = {place: self.tensor(place) for place in tensors}
        return Group(Opening.SHOWN, indices, inside, self.sized(indices))

    def cut(self, indices: list[Place]) -> Group:
        """The group whose contraction is the density matrix on `indices`."""
        rows, inside = self.sized(indices), {}
        for index, cell in indices:
            for i in self.holders[index]:
                array, labels = self.tensor((i, cell))
                if self.source.tids[i] < 0:
                    labels = [("bra", k) if k in rows else k for k in labels]
                inside[i, cell] = array, labels
        columns = {("bra", label): size for label, size in rows.items()}
        return Group(Opening.CUT, indices, inside, rows | columns)

    def product(self, indices: list[Place], factors: Sequence[Array]) -> Group:
        """The group with a matrix on each of some physical indices."""
        inside: dict[Place, Term] = {}
        for (index, cell), factor in zip(indices, factors):
            place = self.holders[index][0], cell
            x, labels = inside.get(place) or self.tensor(place)
            axis = labels.index(self.label((index, cell)))
            inside[place] = applied(factor, x, axis), labels
        return Group(Opening.PRODUCT, indices, inside, {}, factors)

    def plain(self, group: Group) -> Group:
        """A product with the network's own tensors."""
        return replace(group, inside={p: self.tensor(p) for p in group.inside})

    def hole(self, tensors: list[Place]) -> Group:
        """The group whose contraction is the network without `tensors`."""
        rows = (dict.fromkeys(self.tensor(place)[1]) for place in tensors)
        uses = Counter(label for row in rows for label in row)
        index = {
            self.label((k, cell)): (k, cell)
            for i, cell in reversed(tensors)
            for k in self._indices(i)
        }
        # an index of one tensor is open too
        bonds = [k for k in uses if uses[k] < max(self._uses[k[0]], 2)]
        leaving = [index[k] for k in bonds]
        one = bk.convert(np.ones(()), self.source.like), ()
        inside: Any = dict.fromkeys(tensors, one)
        return Group(Opening.HOLE, leaving, inside, self.sized(leaving))

    def on_indices(
        self,
        gradients: list[np.ndarray],
        indices: Iterable[Place],
        physical: bool,
    ) -> list[np.ndarray]:
        """``M[k, l] = sum T[..., k] dT[..., l]`` by index, or its diagonal."""
        source, matrices = self.source, []
        for index, _ in indices:
            i = self.holders[index][0]
            axis = source.inds[i].index(source.indices.names[index])
            x, dx = (
                y.swapaxes(0, axis).reshape(y.shape[axis], -1)
                for y in (
                    bk.to_double(source.arrays[i]),
                    bk.to_double(gradients[i]),
                )
            )
            matrices.append(x @ dx.T if physical else (x * dx).sum(1))
        return matrices

    def tensor(self, place: Place) -> tuple[Array, list[Any]]:
        """A tensor's array, and the label of each axis."""
        i, cell = place
        labels = [self.label((k, cell)) for k in self._indices(i)]
        return self.source.arrays[i], labels

    def label(self, place: Place) -> Place:
        """The label of an index, which both ends of its bond share."""
        i, cell = place
        return self.layout.index_root.item(i), self.layout.index_cell.item(
            i
        ) + cell

    def sized(self, indices: Iterable[Place]) -> dict[Hashable, int]:
        """The label and the size of each index."""
        size = self.layout.index_size
        return {self.label(index): int(size[index[0]]) for index in indices}

    @cached_property
    def holders(self) -> dict[int, list[int]]:
        """The tensors that have each index."""
        holders: dict[int, list[int]] = {}
        for i in range(len(self.source.inds)):
            for index in dict.fromkeys(self._indices(i)):
                holders.setdefault(index, []).append(i)
        return holders

    @cached_property
    def _uses(self) -> Counter[int]:
        """How many tensors hold each bond."""
        tensors = (self.tensor((i, 0)) for i in range(len(self.source.inds)))
        return Counter(k for _, labels in tensors for k, _ in set(labels))

    def _indices(self, tensor: int) -> list[int]:
        return self.source.indices.legs[tensor].tolist()


def applied(factor: Array, x: Array, axis: int) -> Array:
    """`x` with a matrix on one axis."""
    dtype = bk.promoted(x, [factor])
    factor, x = (bk.convert(y, x, dtype) for y in (factor, x))
    rows = x.reshape(math.prod(x.shape[:axis]), x.shape[axis], -1)
    return (factor @ rows).reshape(x.shape)
