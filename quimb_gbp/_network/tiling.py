"""Copies of a unit cell as one larger cell, and where everything went."""

from __future__ import annotations

import math
from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._base.ragged import Ints, Ragged
from .layout import Layout, in_cell, pack, unpack
from .source import Indices, Source


@dataclass(frozen=True, eq=False)
class Tiling:
    """Copy n of tensor or factor i has the number ``i * copies + n``."""

    cell: Source
    shape: tuple[int, ...]

    @property
    def copies(self) -> int:
        return math.prod(self.shape)

    @cached_property
    def offsets(self) -> Ints:
        """Where each copy lies, of shape (copies, dimensions)."""
        return np.indices(self.shape).reshape(len(self.shape), -1).T

    @cached_property
    def source(self) -> Source:
        """The larger cell. Links within it stay links, of offset 0."""
        cell, names, count = self.cell, self._names, self.copies
        origin = np.repeat(np.arange(len(cell.tids)), count)
        inds: list[tuple[Hashable, ...]] = [
            tuple(names[ix][n] for ix in row)
            for row in cell.inds
            for n in range(count)
        ]
        links = [
            (names[a][n], names[b][there], tuple(outer))
            for a, b, offset in cell.links
            for n, there, outer in zip(
                range(count),
                *(x.tolist() for x in self._wrapped(self.offsets + offset)),
            )
        ]
        arrays = [cell.arrays[i] for i in origin.tolist()]
        copy = np.tile(np.arange(count), len(cell.tids))
        tids = np.array(cell.tids)[origin]
        physical = cell.physical and frozenset(
            name for ix in cell.physical for name in names[ix]
        )
        return replace(
            cell,
            tids=(
                tids * count + np.where(tids < 0, count - 1 - copy, copy)
            ).tolist(),
            tags=[cell.tags[i] for i in origin.tolist()],
            inds=inds,
            arrays=arrays,
            indices=Indices.of(inds, (x.shape for x in arrays), links),
            factor=cell.factor[origin] * count + copy,
            layer=cell.layer[origin],
            links=links,
            physical=physical,
            weights={},
            legs={k: leg for ix, leg in cell.legs.items() for k in names[ix]},
            modes=[modes for modes in cell.modes for _ in range(count)],
        )

    def tensor(self, tensor: int, cell: int, copy: int = 0) -> tuple[int, int]:
        """The number and the cell of a tensor, as seen from one copy."""
        offset = self.offsets[copy] + unpack(cell, len(self.shape))
        n, outer = self._wrapped(offset)
        return tensor * self.copies + int(n), int(pack(outer))

    def index(self, index: int, cell: int, copy: int = 0) -> tuple[int, int]:
        """The same for an index."""
        n, outer = self.tensor(0, cell, copy)
        return int(self._numbers[index, n]), outer

    def regions(self, rows: Ragged, small: Layout, large: Layout) -> Ragged:
        """All translates of rows of variables, in the larger cell's codes."""
        rows = rows.where(small.fused.lengths[rows.data % small.count] > 0)
        cells, variables = np.divmod(rows.data, small.count)
        index = small.fused.data[small.fused.ptr[variables]]
        cells = (cells - small.index_cell[index]).tolist()
        offsets = np.array([unpack(k, len(self.shape)) for k in cells])
        n, outer = self._wrapped(self.offsets[:, None] + offsets)
        index = self._numbers[index, n]
        cell = large.index_cell[index] + pack(outer)
        codes = large.index_variable[index] + large.count * cell
        return Ragged.join([rows.holding(row) for row in codes])

    def legs(self, small: Layout) -> Ints:
        """For each leg of each factor of the larger cell, that of the cell."""
        legs = small.scopes.holding(np.arange(len(small.scopes.data)))
        return legs.take(np.repeat(np.arange(len(legs)), self.copies)).data

    def _wrapped(self, offsets: Ints) -> tuple[Ints, Ints]:
        """The copy at each offset, and the larger cell that it is in."""
        outer, inner = np.divmod(offsets, self.shape)
        copy = np.ravel_multi_index(
            tuple(np.moveaxis(inner, -1, 0)), self.shape
        )
        return np.asarray(copy), outer

    @cached_property
    def _names(self) -> dict[Hashable, list[str]]:
        ends = [in_cell("", offset) for offset in self.offsets.tolist()]
        return {
            k: [f"{k}{end}" for end in ends] for k in self.cell.indices.names
        }

    @cached_property
    def _numbers(self) -> Ints:
        """The number of each copy of each index."""
        number = self.source.indices.number
        return np.array(
            [[number[k] for k in row] for row in self._names.values()]
        )
