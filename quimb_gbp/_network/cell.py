"""One cell of an infinite lattice."""

from __future__ import annotations

import operator
from collections.abc import Iterable, Sequence
from itertools import product
from typing import Any

import numpy as np
import quimb.tensor as qtn

from . import constants as c
from .layout import cell_base, in_cell

Link = tuple[str, str, tuple[int, ...]]


class UnitCell:
    """An infinite lattice in any dimension, described by one cell.

    Parameters
    ----------
    tn : TensorNetwork or Tensor
        The tensors of one cell. Open indices that no link uses are physical.
    links : sequence of (str, str, tuple of int)
        ``(a, b, offset)`` joins this cell's open index ``a`` to index ``b``
        of the cell at ``offset``.

    Attributes
    ----------
    tn : TensorNetwork
        A copy of the cell.
    links : tuple
        The links.
    ndim : int
        The length of the offsets.
    """

    def __init__(
        self, tn: Any, links: Iterable[tuple[str, str, Sequence[int]]]
    ) -> None:
        if isinstance(tn, qtn.Tensor):
            tn = qtn.TensorNetwork([tn])
        if not isinstance(tn, qtn.TensorNetwork):
            raise TypeError(
                "A UnitCell needs a quimb TensorNetwork, not "
                f"{type(tn).__name__}."
            )
        self.tn = tn.copy()
        self.links = _checked(self.tn, links)
        self.ndim = len(self.links[0][2])

    def __repr__(self) -> str:
        return (
            f"UnitCell(tensors={self.tn.num_tensors}, "
            f"links={len(self.links)}, ndim={self.ndim})"
        )

    def supercell(self, shape: Sequence[int]) -> UnitCell:
        """The same lattice with a larger cell, for order with a longer period.

        Parameters
        ----------
        shape : sequence of int
            The number of copies in each direction.

        Returns
        -------
        UnitCell
            Its indices and tags are named as by `tile`.
        """
        return UnitCell(*self._copies(shape))

    def tile(
        self, shape: Sequence[int], cyclic: bool | Sequence[bool] = True
    ) -> Any:
        """A finite network made of copies of the cell.

        Parameters
        ----------
        shape : sequence of int
            The number of copies in each direction.
        cyclic : bool or sequence of bool, optional
            Which directions close up. Bonds that cross an open side are left
            as open indices.

        Returns
        -------
        TensorNetwork
            In the copy at ``(1, 2)``, index ``"k"`` is called ``"k@1,2"``.
            A tensor tagged ``"A"`` also gets ``"A@1,2"`` and ``"CELL1,2"``.
        """
        tn, links = self._copies(shape)
        if np.shape(cyclic) not in ((), (self.ndim,)):
            raise ValueError(f"cyclic must be one or {self.ndim} booleans.")
        open_sides = ~np.broadcast_to(np.asarray(cyclic, bool), self.ndim)
        return tn.reindex(
            {b: a for a, b, to in links if not np.array(to)[open_sides].any()}
        )

    def _copies(
        self, shape: Sequence[int]
    ) -> tuple[qtn.TensorNetwork, list[Link]]:
        """Copies with their inner links made, and the links that remain."""
        if np.shape(shape) != (self.ndim,) or min(shape) < 1:
            raise ValueError(
                f"shape must be {self.ndim} positive integers, not {shape!r}."
            )
        cells = list(product(*map(range, shape)))
        joined, links = {}, []
        for cell, (a, b, offset) in product(cells, self.links):
            outer, there = np.divmod(np.add(cell, offset), shape)
            a, b = in_cell(a, cell), in_cell(b, there)
            if outer.any():
                links.append((a, b, tuple(outer.tolist())))
            else:
                joined[b] = a
        tensors = []
        for cell, t in product(cells, self.tn):
            inds = [in_cell(ix, cell) for ix in t.inds]
            inds = [joined.get(ix, ix) for ix in inds]
            tags = ["CELL" + ",".join(map(str, cell)), *t.tags]
            tags += [in_cell(tag, cell) for tag in t.tags]
            tensors.append(qtn.Tensor(t.data, inds, tags))
        tn = qtn.TensorNetwork(tensors, check_collisions=False)
        tn.exponent = self.tn.exponent * len(cells)
        return tn, links


def _checked(tn: qtn.TensorNetwork, links: Iterable[Any]) -> tuple[Link, ...]:
    checked: list[Link] = []
    free, used = set(tn.outer_inds()), set()
    for link in links:
        try:
            a, b, offset = link
            offset = tuple(map(operator.index, offset))
        except (TypeError, ValueError):
            raise ValueError(
                f"Link {link!r} must be (index, index, offset), with a tuple "
                "of integers as the offset, such as ('r', 'l', (1, 0))."
            ) from None
        for ix in (a, b):
            if ix not in tn.ind_map:
                problem = "is not in the cell"
            elif ix in used:
                problem = "is used twice; each index joins one other"
            elif ix not in free:
                problem = "is already a bond inside the cell"
            else:
                used.add(ix)
                continue
            raise ValueError(
                f"Index {ix!r} of link {link!r} {problem}. The cell's open "
                f"indices are {sorted(free, key=str)}."
            )
        if tn.ind_size(a) != tn.ind_size(b):
            raise ValueError(
                f"Link {link!r} joins unequal sizes: {a!r} has "
                f"{tn.ind_size(a)} and {b!r} has {tn.ind_size(b)}."
            )
        if not offset or (checked and len(offset) != len(checked[0][2])):
            raise ValueError(
                f"The offset of link {link!r} has length {len(offset)}. All "
                "offsets need the same length: the lattice's dimension."
            )
        if c.LINK_ROOM * max(map(abs, offset)) > cell_base(len(offset)):
            raise ValueError(
                f"The offset of link {link!r} is too long for "
                f"{len(offset)} dimensions. Use a larger cell, and at most 10 "
                "dimensions."
            )
        checked.append((a, b, offset))
    if not checked:
        raise ValueError(
            "A UnitCell needs at least one link. Pass a finite network as it "
            "is."
        )
    return tuple(checked)


def as_network(tn: Any) -> Any:
    """`tn` as a quimb ``TensorNetwork`` or a `UnitCell`."""
    if isinstance(tn, UnitCell | qtn.TensorNetwork):
        return tn
    if isinstance(tn, qtn.Tensor):
        return qtn.TensorNetwork([tn])
    if hasattr(tn, "shared_tensors") and hasattr(tn, "geometry"):
        return _from_quimb(tn)
    raise TypeError(
        "Expected a quimb TensorNetwork, one of quimb's infinite 2D networks "
        f"or a UnitCell, not {type(tn).__name__}. For a Circuit, pass its "
        ".psi."
    )


def _from_quimb(itn: Any) -> UnitCell:
    """The cell of a quimb infinite network, tagged by ``str(site_type)``."""
    neighbours = itn.geometry.site_type_neighbors
    tensors, links = [], []
    for kind, around in neighbours.items():
        if not itn.shared_tensors.get(kind):
            raise ValueError(f"Site type {kind!r} has no tensor yet.")
        data = itn.shared_tensors[kind][0].data
        inds = [f"{kind}:{k}" for k in range(len(around))]
        for ix, (offset, other) in zip(inds, around):
            back = tuple(-k for k in offset), kind
            partner = f"{other}:{list(neighbours[other]).index(back)}"
            if ix < partner:
                links.append((ix, partner, offset))
        inds += [f"k{kind}"] * (data.ndim - len(inds))
        tensors.append(qtn.Tensor(data, inds, [str(kind)]))
    return UnitCell(qtn.TensorNetwork(tensors), links)
