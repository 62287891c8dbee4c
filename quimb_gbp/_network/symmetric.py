"""symmray's arrays as dense ones, and the charges that they conserve.

Nothing here imports symmray.
"""

from __future__ import annotations

import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._base import backend as bk
from .._base.backend import Array
from .._base.budget import Budget, bytes_for
from .._base.ragged import pointers
from .cell import UnitCell


class Leg(NamedTuple):
    """The charges of an index."""

    symmetry: Any
    #: the charge of each value, in ascending order
    charges: tuple[Hashable, ...]
    #: its direction, on the first tensor that has it
    dual: bool
    #: the format of that tensor: "sparse", "flat" or "packed"
    layout: str
    #: whether its parities are stored flipped, which makes its tensor even
    shifted: bool = False

    @property
    def odd(self) -> bytes:
        """The true parity of each value."""
        return bytes(self.symmetry.parity(k) % 2 for k in self.charges)

    @property
    def spans(self) -> dict[Hashable, slice]:
        """Where the values of each charge lie."""
        sizes = Counter(self.charges)
        ends = itertools.pairwise(
            itertools.accumulate(sizes.values(), initial=0)
        )
        return {k: slice(a, b) for k, (a, b) in zip(sizes, ends)}


def is_symmetric(x: Any) -> bool:
    """Whether `x` is one of symmray's arrays or vectors."""
    return type(x).__module__.startswith("symmray")


def is_fermionic(x: Any) -> bool:
    return bool(getattr(x, "fermionic", False))


def in_blocks(x: Any) -> Any:
    """An array in the sparse format, with all its signs multiplied in."""
    if hasattr(x, "to_blocksparse"):
        if bk.is_traced(getattr(x, "sectors", ())):
            raise TypeError(
                "The charges of a flat symmray array are traced here, so its "
                "blocks have no known places. Use x.to_blocksparse() before "
                "jax.jit, or give TNOptimizer jit_fn=False."
            )
        x = x.to_blocksparse()
    return x.phase_sync() if is_fermionic(x) else x


def read_legs(cell: Any) -> dict[Hashable, Leg]:
    """The charges of each index, if all tensors are symmetric.

    The two ends of a bond may list different charges, so a leg has them all.
    """
    tensors = [t for t in getattr(cell, "tn", cell) if t.ndim]
    if not all(is_symmetric(t.data) for t in tensors):
        if any(is_fermionic(t.data) for t in tensors):
            raise TypeError(
                "The network mixes fermionic arrays with others, whose "
                "indices have no parities. Make them all fermionic."
            )
        return {}
    bond = {b: a for a, b, _ in getattr(cell, "links", ())}
    sizes: dict[Hashable, dict[Any, int]] = defaultdict(dict)
    first: dict[Hashable, tuple[Any, bool, str]] = {}
    for t in tensors:
        x, layout = in_blocks(t.data), type(t.data).__module__.split(".")[1]
        for ix, index in zip(t.inds, x.indices):
            first.setdefault(ix, (x.symmetry, bool(index.dual), layout))
            known = sizes[bond.get(ix, ix)]
            for charge, size in index.chargemap.items():
                if known.setdefault(charge, size) != size:
                    raise ValueError(
                        f"Charge {charge} of index {ix!r} has the sizes "
                        f"{known[charge]} and {size}. They must be equal."
                    )
    return {
        ix: Leg(symmetry, _listed(sizes[bond.get(ix, ix)]), dual, layout)
        for ix, (symmetry, dual, layout) in first.items()
    }


def _listed(sizes: dict[Any, int]) -> tuple[Hashable, ...]:
    return tuple(k for k in sorted(sizes) for _ in range(sizes[k]))


def with_dense_arrays(
    cell: Any, legs: dict[Hashable, Leg], budget: Budget
) -> Any:
    """A copy of a symmetric network or cell, with zeros between the blocks."""
    tn = getattr(cell, "tn", cell).copy()
    for tid, t in tn.tensor_map.items():
        if is_symmetric(t.data):
            own = [legs[ix] for ix in t.inds]
            entries = math.prod(len(leg.charges) for leg in own)
            budget.require(
                f"Symmetric tensor {tid}, made dense,", bytes_for(entries)
            )
            t.modify(data=dense_array(t.data, own))
    return UnitCell(tn, cell.links) if isinstance(cell, UnitCell) else tn


def dense_array(x: Any, legs: Sequence[Leg]) -> Array:
    """The blocks of `x` on some legs. Those of other charges are left out."""
    spans, shape = (
        [leg.spans for leg in legs],
        [len(leg.charges) for leg in legs],
    )
    places, blocks = [], []
    for sector, block in in_blocks(x).blocks.items():
        if all(k in span for k, span in zip(sector, spans)):
            places.append(tuple(span[k] for k, span in zip(sector, spans)))
            blocks.append(block)
            if tuple(block.shape) != tuple(
                s.stop - s.start for s in places[-1]
            ):
                raise ValueError(
                    f"The block of charges {sector} has the shape "
                    f"{tuple(block.shape)}, which does not fit the state's "
                    "indices."
                )
    if all(isinstance(b, np.ndarray | np.generic) for b in blocks):
        return _filled(shape, places, blocks)
    # one gather from all entries and a zero, which any backend can follow
    ends = pointers(np.array(list(map(bk.size, blocks)))) + 1
    numbers = [
        np.arange(a, b).reshape(block.shape)
        for a, b, block in zip(ends, ends[1:], blocks)
    ]
    entries = [block.reshape(-1) for block in blocks]
    vector = bk.concatenate([0 * entries[0][:1], *entries])
    return bk.gather(
        vector, bk.indices(_filled(shape, places, numbers), vector)
    )


def _filled(
    shape: list[int], places: list[Any], blocks: list[np.ndarray]
) -> np.ndarray:
    x = np.zeros(
        shape, np.result_type(*{b.dtype for b in blocks or [np.zeros(0)]})
    )
    for place, block in zip(places, blocks):
        x[place] = block
    return x


def dense_vector(w: Any, leg: Leg) -> Array:
    """A bond's weights, with 0 for a charge that they lack."""
    blocks = (w.to_blockvector() if hasattr(w, "to_blockvector") else w).blocks
    like = next(iter(blocks.values()))
    return bk.concatenate(
        [
            blocks[k] if k in blocks else bk.zeros((s.stop - s.start,), like)
            for k, s in leg.spans.items()
        ]
    )


def conserving(legs: Sequence[Leg]) -> np.ndarray:
    """Which entries of a matrix on some legs keep the total charge."""
    number: dict[Hashable, int] = {}
    symmetry = legs[0].symmetry
    flows = ([symmetry.sign(k, leg.dual) for k in leg.charges] for leg in legs)
    totals = (symmetry.combine(*row) for row in itertools.product(*flows))
    ids = np.array([number.setdefault(k, len(number)) for k in totals])
    return ids[:, None] == ids
