"""From quimb's tensors and indices to factors and variables."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from itertools import chain
from typing import Any

import cotengra as ctg
import numpy as np
import quimb.tensor as qtn

from .. import _backend as bk
from .._backend import Array
from .._ragged import Ints, Ragged, classify, pointers, scramble
from .arrays import dense_arrays
from .cell import UnitCell, as_network
from .layers import find_layers, ket_factors, norm_tensors, physical_inds
from .layout import Layout, pack
from .network import Network
from .tables import Tables


@dataclass(frozen=True)
class Source:
    """What is known of each tensor, and the links between cells."""

    tids: list[int]
    tags: list[Iterable[str]]
    shapes: list[tuple[int, ...]]
    inds: list[tuple[Hashable, ...]]
    factor: Ints
    layer: Ints
    links: list[Any]
    exponent: Any


def read_layout(
    tn: Any, output_inds: Iterable[Hashable] | None = None
) -> Layout:
    """The layout of a closed network, or of the norm of an open one."""
    tn = as_network(tn)
    norm = bool(physical_inds(tn, output_inds))
    return _lay_out(_source(tn, output_inds, norm)[0])[0]


def read_network(
    tn: Any,
    output_inds: Iterable[Hashable] | None,
    norm: bool,
    max_memory: float,
) -> Network:
    """Reduce `tn`, or its norm, to factors."""
    source, tensors = _source(as_network(tn), output_inds, norm)
    arrays = dense_arrays(tensors, max_memory)
    return assemble(source, arrays + [x.conj() for x in arrays * norm])


def assemble(source: Source, arrays: list[Array]) -> Network:
    layout, labels, plain, inner = _lay_out(source)

    layers = []
    for layer in range(layout.axes.shape[1]):
        own = np.flatnonzero(source.layer == layer)
        members = Ragged.from_pairs(source.factor[own], own, len(plain))
        pieces = [arrays[i] for i in members.data[members.ptr[:-1]].tolist()]
        for f in np.flatnonzero(~plain).tolist():
            pieces[f] = _merge(
                [arrays[i] for i in members[f]],
                [labels[i].tolist() for i in members[f]],
                _axis_order(layout, f, inner.get(f, [])),
            )
        layers.append(_tabulate(pieces, layout))
    physical = frozenset(
        layout.names[i] for row in inner.values() for i in row
    )
    return Network(
        layout, tuple(layers), source.exponent, physical, arrays, source.inds
    )


def _source(
    tn: Any, output_inds: Any, norm: bool
) -> tuple[Source, dict[int, Any]]:
    """The source, and the user's tensors: for a norm, only the ket's."""
    cell, links = tn, []
    if isinstance(tn, UnitCell):
        tn, links = tn.tn, list(tn.links)
    tensors = dict(tn.tensor_map) or {0: qtn.Tensor(1.0)}
    if norm:
        physical = physical_inds(cell, output_inds)
        tensors, names = norm_tensors(tensors, physical, tn.ind_map)
        ket = list(tensors.values())
        inds = [t.inds for t in ket]
        inds += [tuple(names.get(ix, ix) for ix in row) for row in inds]
        links += [(names[a], names[b], offset) for a, b, offset in links]
        source = Source(
            # the bra's tensors get negative tids
            tids=[*tensors, *(-1 - tid for tid in tensors)],
            tags=[[*t.tags, tag] for tag in ("KET", "BRA") for t in ket],
            shapes=[t.shape for t in ket] * 2,
            inds=inds,
            factor=np.tile(ket_factors(tn, ket), 2),
            layer=np.repeat([0, 1], len(ket)),
            links=links,
            exponent=2 * tn.exponent,
        )
        return source, tensors

    linked = {ix for a, b, _ in links for ix in (a, b)}
    if output_inds is not None and len(tuple(output_inds)):
        raise ValueError(
            "output_inds must be (), which sums over all indices. For the "
            "distribution of some, use GBP(tn).run().marginal(inds)."
        )
    dangling = [ix for ix in tn.outer_inds() if ix not in linked]
    if output_inds is None and dangling:
        raise ValueError(
            f"The network has {len(dangling)} open indices, such as "
            f"{dangling[:3]}. For the norm of a state use norm_gbp or "
            "NormGBP; to sum over them pass output_inds=()."
        )
    flat = np.arange(len(tensors)), np.zeros(len(tensors), dtype=np.int64)
    factor, layer = (not links and find_layers(tn)) or flat
    source = Source(
        tids=list(tensors),
        tags=[t.tags for t in tensors.values()],
        shapes=[t.shape for t in tensors.values()],
        inds=[t.inds for t in tensors.values()],
        factor=factor,
        layer=layer,
        links=links,
        exponent=tn.exponent,
    )
    return source, tensors


def _lay_out(
    source: Source,
) -> tuple[Layout, Ragged, Ints, dict[int, list[int]]]:
    """Fuse indices into variables.

    Also returns each tensor's indices as codes over all indices, which
    factors can use their tensor's array as it is, and the indices that join
    the layers of each factor.
    """
    names = list(dict.fromkeys(chain.from_iterable(source.inds)))
    number = dict(zip(names, range(len(names))))
    legs = Ragged(
        pointers(np.fromiter(map(len, source.inds), np.int64)),
        np.fromiter(
            map(number.__getitem__, chain.from_iterable(source.inds)), np.int64
        ),
    )
    shapes = chain.from_iterable(source.shapes)
    size = _sizes(legs, np.fromiter(shapes, np.int64), names)

    # a link makes its second index an alias of its first, in another cell
    root, step = np.arange(len(names)), np.zeros(len(names), dtype=np.int64)
    for a, b, offset in source.links:
        root[number[b]], step[number[b]] = number[a], -pack(offset)
    factor, layer = legs.spread(source.factor), legs.spread(source.layer)
    index = root[legs.data]
    if source.links:
        # count steps from each index's first factor, so that twins agree
        order = np.lexsort((step[legs.data], factor, index))
        lead = order[classify(index[order])[0]]
        origin = np.zeros_like(step)
        origin[index[lead]] = step[legs.data[lead]]
        step -= origin[root]
    hop = step[legs.data]

    meets = classify(scramble(index, factor, hop))[0]
    ends = Ragged.from_pairs(
        index[meets], scramble(factor[meets], hop[meets]), len(names)
    )
    uses = np.bincount(index, minlength=len(names))
    in_bra = np.bincount(index, layer, minlength=len(names))
    shared = (in_bra > 0) & (in_bra < uses)
    layered = bool(source.layer.any())
    # an index inside a factor of several tensors is summed when they join
    grouped = np.bincount(source.factor) > 1
    inside = np.zeros(len(names), dtype=bool)
    inside[index[grouped[factor]]] = True
    bond = (size > 1) & (uses > 0) & ~(inside & (ends.lengths == 1))
    bonds = np.flatnonzero(bond)
    first, fused_as = classify(ends.set_hash()[bonds])
    variable = np.full(len(names), -1)
    variable[bonds] = fused_as

    # a factor without variables gets one of size 1, so that none is special
    factors = int(source.factor.max()) + 1
    on = np.flatnonzero(bond[index])
    on = on[classify(scramble(factor[on], variable[index[on]], hop[on]))[0]]
    lone = np.flatnonzero(np.bincount(factor[on], minlength=factors) == 0)
    count = len(first) + len(lone)
    scopes = Ragged.from_pairs(
        np.concatenate([factor[on], lone]),
        np.concatenate(
            [
                variable[index[on]] + count * hop[on],
                np.arange(len(first), count),
            ]
        ),
        factors,
    )
    side = (in_bra[bonds] > 0).astype(np.int64)
    axes = np.ones((count, 1 + layered), dtype=np.int64)
    np.multiply.at(axes, (fused_as, side), size[bonds])
    by_layer = np.argsort(side, kind="stable")

    inner: dict[int, list[int]] = {}
    for leg in meets[shared[index[meets]]].tolist():
        inner.setdefault(int(factor[leg]), []).append(int(index[leg]))
    wide = np.bincount(factor[size[index] > 1], minlength=factors)
    wide[lone] += 1
    layout = Layout(
        axes=axes,
        scopes=scopes,
        dim=len(source.links[0][2]) if source.links else 0,
        names=names,
        index_size=size,
        index_variable=variable[root],
        index_step=step,
        index_root=root,
        fused=Ragged.from_pairs(fused_as[by_layer], bonds[by_layer], count),
        tids=source.tids,
        tensor_factor=source.factor,
        tags=source.tags,
    )
    plain = (wide == scopes.lengths) & ~grouped
    return layout, legs.holding(index + len(names) * hop), plain, inner


def _sizes(legs: Ragged, shapes: Ints, names: list[Hashable]) -> Ints:
    size = np.ones(len(names), dtype=np.int64)
    size[legs.data] = shapes
    for leg in np.flatnonzero((size[legs.data] != shapes) | (shapes == 0)):
        index = legs.data[leg]
        raise ValueError(
            f"Index {names[index]!r} has the sizes "
            f"{shapes[legs.data == index].tolist()}. They must be equal and "
            "positive."
        )
    return size


def _axis_order(layout: Layout, factor: int, inner: list[int]) -> list[int]:
    """A factor's indices, as codes, in the order in which it stores them."""
    width, order = len(layout.names), []
    for code in layout.scopes[factor].tolist():
        step, variable = divmod(code, layout.count)
        order += (layout.fused[variable] + width * step).tolist()
    return order + inner


def _merge(
    arrays: list[Array], inputs: list[list[int]], order: list[int]
) -> Array:
    """Contract tensors, take diagonals and transpose, to `order`."""
    present = set(chain.from_iterable(inputs))
    output = [label for label in order if label in present]
    if len(arrays) == 1 and sorted(inputs[0]) == sorted(output):
        axes = [inputs[0].index(label) for label in output]
        return bk.namespace(arrays[0]).transpose(arrays[0], axes)
    return ctg.array_contract(arrays, inputs, output, optimize="greedy")


def _tabulate(pieces: list[Array], layout: Layout) -> Tables:
    """Stack arrays whose variables have the same sizes."""
    shapes: dict[Any, int] = {}
    shape = np.array([shapes.setdefault(x.shape, len(shapes)) for x in pieces])
    scopes = layout.scopes
    sizes = scramble(*layout.axes.T)[scopes.data % layout.count]
    entries = np.array([math.prod(s) for s in shapes])[shape]
    keys = scramble(scopes.holding(sizes).sequence_hash(), entries)
    blocks = Ragged.groups(classify(keys)[1])
    matrices = []
    for members in blocks.rows():
        block = [pieces[f] for f in members.tolist()]
        if (shape[members] != shape[members[0]]).any():
            block = [x.reshape(-1) for x in block]
        matrices.append(bk.stack_rows(block))
    return Tables.from_blocks(blocks, matrices)
