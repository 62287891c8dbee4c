"""The user's tensors, checked, and how they are grouped into factors."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import Any

import autoray as ar
import numpy as np
import quimb.tensor as qtn

from .._base import backend as bk
from .._base.backend import Array
from .._base.budget import Budget
from .._base.ragged import Floats, Ints, Ragged, classify, components, pointers
from .arrays import dense_arrays
from .cell import Link, UnitCell, as_network
from .layers import find_layers, ket_factors, norm_tensors, physical_inds
from .layout import pack
from .site_names import SiteNames
from .weights import bond_weights, with_weights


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

    def detached(self) -> Source:
        """The same tensors, cut off from automatic differentiation."""
        arrays = self.arrays
        if self.is_live:
            arrays = [bk.detach(x) for x in arrays]
            is_jax = ar.infer_backend(arrays[0]) == "jax"
            if is_jax and not any(map(bk.is_traced, arrays)):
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
            if not np.isfinite(bk.to_double(array)).all():
                raise ValueError(
                    f"Tensor {tid} (tags {list(tags)}) has NaN or infinite "
                    "entries. Mend or rescale it first."
                )


def read_shape(tn: Any, output_inds: Iterable[Hashable] | None) -> Source:
    """A closed network, or the norm of an open one, without its arrays."""
    tn = as_network(tn)
    return _read(tn, output_inds, bool(physical_inds(tn, output_inds)))[0]


def read_source(
    tn: Any,
    output_inds: Iterable[Hashable] | None,
    norm: bool,
    budget: Budget,
    gauges: Any = None,
    mixed: bool = False,
) -> Source:
    """The tensors of `tn`, or of its norm, with any `gauges` multiplied in.

    A `mixed` state is an operator network, whose trace is read as a norm.
    """
    if mixed:
        return _traced(tn, read_source(tn, (), False, budget, gauges))
    source, tensors = _read(as_network(tn), output_inds, norm)
    arrays = dense_arrays(tensors, budget)
    if gauges is not None:
        weights = bond_weights(tn, gauges)
        arrays = with_weights(arrays, source.inds, weights)
        for ix, w in weights.items():
            if not bk.is_live(w := bk.detach(w)):
                source.weights[ix] = bk.to_numpy(w)
    if norm:
        arrays = arrays + [bk.conj(x) for x in arrays]
    return replace(source, arrays=arrays)


def _traced(rho: qtn.TensorNetworkGenOperator, flat: Source) -> Source:
    """An operator as one layer, and identities that close it as the other."""
    sites = rho.gen_sites_present()
    upper = {rho.lower_ind(site): rho.upper_ind(site) for site in sites}
    arrays, inds = [], []
    for labels, x in zip(flat.inds, flat.arrays):
        lower = [k for k in labels if k in upper]
        shape = [x.shape[labels.index(k)] for k in lower]
        eye = np.eye(math.prod(shape)).reshape(shape * 2)
        arrays.append(bk.convert(eye, bk.detach(x)))
        inds.append((*lower, *(upper[k] for k in lower)))
    count = len(flat.tids)
    origin = [*range(count)] * 2
    return replace(
        flat.remade(origin, flat.arrays + arrays, flat.inds + inds),
        tids=flat.tids + [-1 - tid for tid in flat.tids],
        factor=np.tile(_closed_factors(rho, upper), 2),
        layer=np.repeat([0, 1], count),
        physical=frozenset(upper.values()),
        is_norm=False,
        weights={},
    )


def _closed_factors(
    rho: qtn.TensorNetworkGenOperator, upper: dict[Hashable, Hashable]
) -> Ints:
    """An operator's factors, with both indices of each site in one."""
    factor = ket_factors(rho, list(rho.tensor_map.values()))
    of_tid = dict(zip(rho.tensor_map, factor.tolist()))
    a, b = (
        np.array([of_tid[next(iter(rho.ind_map[ix]))] for ix in side], int)
        for side in (upper.keys(), upper.values())
    )
    return classify(components(a, b, len(factor))[factor])[1]


def _read(
    cell: Any, output_inds: Iterable[Hashable] | None, norm: bool
) -> tuple[Source, dict[int, qtn.Tensor]]:
    """The source, and the user's tensors: for a norm, only the ket's."""
    tn = cell
    links: list[Any] = []
    if isinstance(cell, UnitCell):
        tn, links = cell.tn, list(cell.links)
    exponent = tn.exponent
    if not (bk.is_traced(exponent) or float(bk.detach(exponent)) < math.inf):
        raise ValueError(
            f"The network's exponent is {tn.exponent}. Set tn.exponent to a "
            "finite number."
        )
    tensors = dict(tn.tensor_map) or {0: qtn.Tensor(1.0)}
    physical = None
    if norm:
        physical = frozenset(physical_inds(cell, output_inds))
        tensors, names = norm_tensors(tensors, physical, tn.ind_map)
    else:
        _require_closed(tn, links, output_inds)
    given = list(tensors.values())
    tids, inds = list(tensors), [t.inds for t in given]
    tags, shapes = [t.tags for t in given], [t.data.shape for t in given]
    if norm:
        tids += [-1 - tid for tid in tids]
        tags = [[*row, tag] for tag in ("KET", "BRA") for row in tags]
        inds += [tuple(names.get(ix, ix) for ix in row) for row in inds]
        links += [(names[a], names[b], offset) for a, b, offset in links]
        shapes, exponent = shapes + shapes, 2 * exponent
        factor = np.tile(ket_factors(tn, given), 2)
        layer = np.repeat([0, 1], len(given))
    else:
        flat = np.arange(len(given)), np.zeros(len(given), dtype=np.int64)
        factor, layer = (not links and find_layers(tn)) or flat
    source = Source(
        tids,
        tags,
        inds,
        arrays=[],
        indices=Indices.of(inds, shapes, links),
        factor=factor,
        layer=layer,
        links=links,
        exponent=exponent,
        physical=physical,
        sites=SiteNames(tn, len(given)),
        is_norm=norm,
    )
    return source, tensors


def _require_closed(tn: Any, links: list[Link], output_inds: Any) -> None:
    if output_inds is not None and len(tuple(output_inds)):
        raise ValueError(
            "output_inds must be (), which sums over all indices. For the "
            "distribution of some, use GBP(tn).run().marginal(inds)."
        )
    linked = {ix for a, b, _ in links for ix in (a, b)}
    dangling = [
        ix
        for ix in tn.outer_inds()
        # twice on one tensor, it is a trace
        if ix not in linked
        and sum(tn.tensor_map[t].inds.count(ix) for t in tn.ind_map[ix]) == 1
    ]
    if output_inds is None and dangling:
        raise ValueError(
            f"The network has {len(dangling)} open indices, such as "
            f"{dangling[:3]}. For the norm of a state use norm_gbp or "
            "NormGBP; to sum over them pass output_inds=()."
        )
