"""The shape of a network, without its arrays.

A *variable* is all the indices that join the same tensors. A *factor* is a
tensor, or the tensors of one site. A *code* names a variable in some unit
cell: ``variable + count * cell``, where *cell* is the cell's offset packed
into one integer. Translation is then addition, and a finite network is the
case in which every cell is 0.
"""

from __future__ import annotations

import numbers
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._base.ragged import Floats, Ints, Ragged, components
from . import constants as c


def in_cell(name: Hashable, offset: Iterable[int]) -> str:
    """The name of an index or a tag in one cell of a tiling."""
    return f"{name}@{','.join(map(str, offset))}"


def cell_base(dim: int) -> int:
    """The radix in which offsets of `dim` dimensions are packed."""
    return 2 ** min(12, 40 // max(dim, 1))


def pack(offsets: Any) -> Any:
    """The cell of each offset, which runs along the last axis."""
    offsets = np.asarray(offsets, dtype=np.int64)
    dim = offsets.shape[-1]
    return offsets @ cell_base(dim) ** np.arange(dim)


def unpack(cell: int, dim: int) -> tuple[int, ...]:
    """The offset of a packed cell."""
    base, offset = cell_base(dim), []
    for _ in range(dim):
        offset.append(int((cell + base // 2) % base - base // 2))
        cell = (cell - offset[-1]) // base
    return tuple(offset)


@dataclass(frozen=True, eq=False)
class Layout:
    """Which variables each factor has, and what the user calls them."""

    #: the size of each variable in each layer: one, or ket and bra
    axes: Ints
    #: each factor's codes, in the order of its array's axes
    scopes: Ragged
    #: the number of directions in which the network repeats
    dim: int
    #: the name, size and code (variable -1 if it has none) of each index
    names: list[Hashable]
    index_number: dict[Hashable, int]
    index_size: Ints
    index_variable: Ints
    index_cell: Ints
    #: the index that each is linked to in another cell, or itself
    index_root: Ints
    #: each variable's indices, in the order in which they are fused
    fused: Ragged
    #: the tid and the factor of each tensor
    tids: list[int]
    tensor_factor: Ints
    #: the tags of each tensor
    tags: list[Iterable[str]]

    @property
    def count(self) -> int:
        """The number of variables."""
        return len(self.axes)

    @property
    def layered(self) -> bool:
        return self.axes.shape[1] == 2

    @cached_property
    def sizes(self) -> Ints:
        return self.axes.prod(axis=1)

    @cached_property
    def degrees(self) -> Ints:
        """How many factors each variable joins."""
        return np.bincount(self.scopes.data % self.count, minlength=self.count)

    @cached_property
    def parts(self) -> Ints:
        """The connected part of the network that each variable is in."""
        scopes = self.scopes
        ends = self.count + scopes.owner, scopes.data % self.count
        return components(*ends, self.count + len(scopes))[: self.count]

    @cached_property
    def is_forest(self) -> bool:
        """Whether no loop runs through the factors, in any number of cells."""
        scopes = self.scopes
        inside = scopes.data // self.count == 0
        nodes = len(scopes) + self.count
        if (~inside).sum() > (self.dim == 1) or inside.sum() >= nodes:
            return False
        edges = scopes.owner[inside], len(scopes) + scopes.data[inside]
        return inside.sum() == nodes - components(*edges, nodes).max() - 1

    @cached_property
    def tagged(self) -> dict[Hashable, list[int]]:
        """The tensors that carry each tag or tid."""
        carriers: dict[Hashable, list[int]] = {}
        for i, (tid, tags) in enumerate(zip(self.tids, self.tags)):
            for name in (tid, *tags):
                carriers.setdefault(name, []).append(i)
        return carriers

    def entries(self, regions: Ragged) -> Floats:
        """The number of configurations of each region, as a float."""
        sizes = self.sizes[regions.data % self.count].astype(float)
        with np.errstate(over="ignore"):
            return regions.reduce(np.multiply, sizes, 1)

    def tensors_named(self, name: Any) -> list[int]:
        """The tensors with a tag, or a tid."""
        # the site types of quimb's infinite networks need not be strings, and
        # come before tids
        if (self.dim or isinstance(name, str)) and str(name) in self.tagged:
            return self.tagged[str(name)]
        is_tid = isinstance(name, numbers.Integral)
        return self.tagged.get(int(name), []) if is_tid else []

    def has_offset(self, label: Any) -> bool:
        """Whether `label` is ``(offset, name)`` on an infinite lattice."""
        return bool(
            self.dim
            and isinstance(label, tuple | list)
            and len(label) == 2
            and isinstance(label[0], tuple | list)
            and all(isinstance(k, numbers.Integral) for k in label[0])
        )

    def split(self, label: Any) -> tuple[int, Any]:
        """The cell and the name in `label`: ``name`` or ``(offset, name)``."""
        if not self.has_offset(label):
            return 0, label
        offset, name = label
        if len(offset) != self.dim:
            raise ValueError(
                f"The offset in {label!r} must have {self.dim} entries."
            )
        if max(map(abs, offset)) > cell_base(self.dim) // c.LABEL_ROOM:
            raise ValueError(f"The offset in {label!r} is too far away.")
        return int(pack(offset)), name

    def index_code(self, index: int, cell: int = 0) -> int | None:
        """The code of an index, unless it is trivial or inside a factor."""
        variable = int(self.index_variable[index])
        if variable < 0:
            return None
        return variable + self.count * (int(self.index_cell[index]) + cell)

    def index_axes(self, codes: Iterable[int]) -> dict[Hashable, int]:
        """The (index, cell) and the size of each index that codes fuse."""
        return {
            (i, code // self.count): self.index_size.item(i)
            for code in codes
            for i in self.fused[code % self.count].tolist()
        }

    def name_at(self, name: Hashable, cell: int) -> Hashable:
        """An index's name; in another cell, the one from `UnitCell.tile`."""
        return in_cell(name, unpack(cell, self.dim)) if cell else name

    def labels(self, code: int) -> list[Any]:
        """What the user calls the indices of a code."""
        cell, variable = divmod(int(code), self.count)
        indices = self.fused[variable]
        if not self.dim:
            return [self.names[i] for i in indices]
        return [
            (unpack(cell - self.index_cell[i], self.dim), self.names[i])
            for i in indices
        ]

    def matches(self, other: Layout) -> bool:
        """Whether both have the same graph, whatever the names and sizes."""
        return (
            self.dim == other.dim
            and self.count == other.count
            and np.array_equal(self.scopes.ptr, other.scopes.ptr)
            and np.array_equal(self.scopes.data, other.scopes.data)
        )
