"""The user's tensors, checked, and how they are grouped into factors."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import Any

import autoray as ar
import numpy as np

from .._base import backend as bk
from .._base.backend import Array
from .._base.ragged import Floats, Ints, Ragged, pointers
from .._contract.graded import Graded, Labelled, Modes, labelled_modes
from . import constants as c
from .cell import Link
from .layout import pack
from .site_names import SiteNames
from .symmetric import Leg


@dataclass(frozen=True, eq=False)
class Indices:
    """The indices, numbered in order of appearance."""

    names: list[Hashable]
    number: dict[Hashable, int]
    size: Ints
    #: the index on each axis of each tensor
    legs: Ragged
    #: a link makes its second index an alias of its first, some cells away
    root: Ints
    cell: Ints

    @classmethod
    def of(
        cls,
        inds: Sequence[Sequence[Hashable]],
        shapes: Iterable[Iterable[int]],
        links: Sequence[Link],
    ) -> Indices:
        flat = list(chain.from_iterable(inds))
        names = list(dict.fromkeys(flat))
        number = dict(zip(names, range(len(names))))
        legs = Ragged(
            pointers(np.fromiter(map(len, inds), np.int64, len(inds))),
            np.fromiter(map(number.__getitem__, flat), np.int64, len(flat)),
        )
        given = np.fromiter(chain.from_iterable(shapes), np.int64, len(flat))
        size = np.ones(len(names), dtype=np.int64)
        size[legs.data] = given
        for leg in np.flatnonzero((size[legs.data] != given) | (given == 0)):
            raise ValueError(
                f"Index {flat[leg]!r} has the sizes "
                f"{given[legs.data == legs.data[leg]].tolist()}. They must be "
                "equal and positive."
            )
        root, cell = np.arange(len(names)), np.zeros(len(names), np.int64)
        for a, b, offset in links:
            root[number[b]], cell[number[b]] = number[a], -pack(offset)
        return cls(names, number, size, legs, root, cell)


@dataclass(frozen=True, eq=False)
class Source:
    """Tensors, and the factor and the layer that each goes into.

    A norm lists the ket's tensors and then the bra's, whose tids are negative.
    A tensor that was split keeps its place, and its other pieces come last,
    with its tid and tags.
    """

    tids: list[int]
    tags: list[Iterable[str]]
    inds: list[tuple[Hashable, ...]]
    #: empty if only the shape of the network was read
    arrays: list[Array]
    indices: Indices
    factor: Ints
    layer: Ints
    links: list[Link]
    #: the base-10 logarithm of a prefactor
    exponent: Any
    #: the indices that join a norm's ket to its bra; None if it is no norm
    physical: frozenset[Hashable] | None
    sites: SiteNames
    #: whether its value is known to be positive, as a norm is
    is_norm: bool
    #: simple update's weights on some bonds, which the arrays include
    weights: dict[Hashable, Floats] = field(default_factory=dict)
    #: if the user's arrays are symmetric, the charges of their indices
    legs: dict[Hashable, Leg] = field(default_factory=dict)
    #: if they are fermionic, each tensor's modes; see `fermions`
    modes: list[Modes] = field(default_factory=list)

    @property
    def dim(self) -> int:
        """The number of directions in which the network repeats."""
        return len(self.links[0][2]) if self.links else 0

    @property
    def like(self) -> Array:
        """An array with the network's backend, device and dtype."""
        return self.arrays[0]

    @property
    def is_live(self) -> bool:
        """Whether a gradient may be asked of any array."""
        kinds = dict(zip(map(type, self.arrays), self.arrays)).values()
        on_host = all(isinstance(x, np.ndarray | np.generic) for x in kinds)
        return not on_host and any(map(bk.is_live, self.arrays))

    @property
    def log_prefactor(self) -> float:
        """What the network's exponent adds to ln Z."""
        return math.log(10) * float(bk.detach(self.exponent))

    def operands(self, arrays: Sequence[Array]) -> list[Array | Graded]:
        """`operand` for an array in the place of each tensor."""
        return [self.operand(i, x) for i, x in enumerate(arrays)]

    def index_modes(self) -> Labelled:
        """The modes of each index, on the last tensor that has it."""
        return labelled_modes(zip(self.operands(self.arrays), self.inds))

    def operand(self, tensor: int, array: Array) -> Array | Graded:
        """An array in the place of a tensor, graded if that is fermionic."""
        return Graded(array, self.modes[tensor]) if self.modes else array

    def parities(self, index: int) -> bytes:
        """Those of a physical index, as stored; 0 without fermions."""
        if not self.modes:
            return bytes(int(self.indices.size[index]))
        leg = self.legs[self.indices.names[index]]
        return bytes(p ^ leg.shifted for p in leg.odd)

    def detached(self) -> Source:
        """The same tensors, cut off from automatic differentiation.

        Those of a backend that the sweeps do not know are copied to NumPy.
        """
        arrays = self.arrays
        if ar.infer_backend(self.like) not in c.SWEEPING_BACKENDS:
            arrays = [bk.to_numpy(x) for x in arrays]
        elif self.is_live:
            arrays = [bk.detach(x) for x in arrays]
            is_jax = ar.infer_backend(arrays[0]) == "jax"
            if is_jax and not (
                bk.stays(arrays[0]) or any(map(bk.is_traced, arrays))
            ):
                # each step of an optimisation would compile for seconds
                arrays = [bk.to_numpy(x) for x in arrays]
        return replace(self, arrays=arrays, exponent=0.0)

    def emptied(self) -> Source:
        """The same without arrays, and so without any of jax's tracers."""
        return replace(self, arrays=[], exponent=0.0)

    def apart(self) -> Source:
        """Every tensor as a factor of its own, in one layer."""
        factor = np.arange(len(self.tids))
        return replace(self, factor=factor, layer=np.zeros_like(factor))

    def remade(
        self,
        origin: Sequence[int],
        arrays: list[Array],
        inds: list[tuple[Hashable, ...]],
    ) -> Source:
        """Other tensors, each standing in for the one that `origin` names."""
        shapes = (x.shape for x in arrays)
        return replace(
            self,
            tids=[self.tids[i] for i in origin],
            tags=[self.tags[i] for i in origin],
            inds=inds,
            arrays=arrays,
            indices=Indices.of(inds, shapes, self.links),
            factor=self.factor[origin],
            layer=self.layer[origin],
        )

    def require_finite(self) -> None:
        """Refuse NaN and infinite entries, naming the tensor."""
        for tid, tags, array in zip(self.tids, self.tags, self.arrays):
            array = bk.detach(array)
            if not bk.namespace(array).isfinite(array).all():
                raise ValueError(
                    f"Tensor {tid} (tags {list(tags)}) has NaN or infinite "
                    "entries. Mend or rescale it first."
                )
