"""The entries of many small arrays, in one vector."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._base import backend as bk
from .._base.backend import Array
from .._base.ragged import Floats, Ints, Ragged, pointers


@dataclass(frozen=True, eq=False)
class Stacks:
    """Flattened arrays, stored so that those of one shape form a matrix."""

    data: Array
    #: the arrays of each block, in the order in which they are stored
    blocks: Ragged
    #: where each array starts, and its number of entries
    start: Ints
    size: Ints

    @classmethod
    def from_blocks(cls, blocks: Ragged, matrices: Sequence[Array]) -> Stacks:
        widths = blocks.spread(np.array([m.shape[1] for m in matrices]))
        start, size = np.empty((2, len(blocks.data)), dtype=np.int64)
        start[blocks.data] = pointers(widths)[:-1]
        size[blocks.data] = widths
        data = bk.concatenate([m.reshape(-1) for m in matrices])
        return cls(data, blocks, start, size)

    def __getitem__(self, i: int) -> Array:
        return self.data[self.start[i] : self.start[i] + self.size[i]]

    def matrices(self) -> Iterator[tuple[Ints, Array]]:
        """The members of each block, and their entries as rows."""
        for members in self.blocks.rows():
            start, size = self.start[members[0]], self.size[members[0]]
            block = self.data[start : start + size * len(members)]
            yield members, block.reshape(len(members), int(size))

    def holding(self, data: Array) -> Stacks:
        return replace(self, data=data)

    def per_array(self, reduce: Callable[[Array], Array]) -> np.ndarray:
        """Reduce the rows of each block to one NumPy number an array."""
        parts = [bk.to_numpy(reduce(m)).ravel() for _, m in self.matrices()]
        values = np.concatenate(parts)
        out = np.empty_like(values)
        out[self.blocks.data] = values
        return out

    def scaled(self, scale: np.ndarray) -> Stacks:
        """Each array divided by its own number."""
        rows = [m / bk.convert(scale[i, None], m) for i, m in self.matrices()]
        return self.holding(bk.concatenate([m.reshape(-1) for m in rows]))

    def peaks(self) -> Floats:
        """The largest modulus in each array."""
        return self.per_array(lambda m: bk.largest(abs(m), 1)).astype(float)
