"""Bring a fermionic network to the form that all methods rely on.

1. Every tensor is even. An odd one flips the parities of one of its indices.
2. One index joins any two tensors.
3. A tensor's modes are in the order of its axes, with the physical ones first.
   A tensor of the second layer is the mirror image of one of the first.

In this form, closing a tensor with even messages gives no sign. So BP on the
dense arrays is fermionic BP, and signs arise only where a loop is closed.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import networkx as nx
import numpy as np

from .._base import backend as bk
from .._base.backend import Array
from .._contract.graded import Mode, Signs, fused_parity
from .._contract.product import transposed
from .source import Source
from .symmetric import Leg, in_blocks


@dataclass
class _Tensor:
    array: Array
    inds: list[Hashable]
    #: one for each axis, even of size 1
    modes: list[Mode]
    is_odd: bool


class _End(NamedTuple):
    tensor: int
    axis: int


#: The two ends of a bond and the offset between them, or one physical end.
_Bond = tuple[list[_End], tuple[int, ...]]


def graded(source: Source, given: list[Any]) -> Source:
    """A dense `source` in that form. `given` are the user's fermionic arrays.

    Of a norm, only the ket is read, and the bra is made from it.
    """
    is_norm, legs = source.physical is not None, dict(source.legs)
    given = [in_blocks(x) for x in given]
    if is_norm:
        source = replace(source, factor=np.tile(np.arange(len(given)), 2))
    tensors = [
        _read(*args, legs, source.physical or ())
        for args in zip(given, source.arrays, source.inds)
    ]
    bonds = _bonds(tensors, source)
    if not is_norm and not _is_mirrored(source, bonds):
        source = source.apart()
        bonds = _bonds(tensors, source)
    shifted = _bonds_to_flip(tensors, bonds, source)
    if not (is_norm or source.dim):
        tensors[0].array = tensors[0].array * _overall_sign(
            tensors, shifted, given
        )
    _shift(tensors, shifted)
    for ends, _ in shifted:
        if len(ends) == 1:
            name = tensors[ends[0].tensor].inds[ends[0].axis]
            legs[name] = legs[name]._replace(shifted=True)
    bundles = _bundles(bonds, source, len(tensors))
    tensors = [
        _arranged(*args) for args in zip(tensors, bundles, source.layer)
    ]
    return _as_source(replace(source, legs=legs), tensors)


def _read(
    x: Any,
    array: Array,
    inds: Sequence[Hashable],
    legs: dict[Hashable, Leg],
    physical: Collection[Hashable],
) -> _Tensor:
    modes = [
        # the direction of a physical index matters only to the operators
        Mode(legs[ix].odd, bool(x.indices[k].dual) and ix not in physical, k)
        for k, ix in enumerate(inds)
    ]
    return _Tensor(array, list(inds), modes, bool(inds and x.parity))


def _bonds(tensors: list[_Tensor], source: Source) -> list[_Bond]:
    """Each bond, with the lower of its ends first."""
    ends: dict[Hashable, list[_End]] = defaultdict(list)
    for i, tensor in enumerate(tensors):
        for axis, ix in enumerate(tensor.inds):
            ends[ix].append(_End(i, axis))
    bonds: list[tuple[Hashable, list[_End], tuple[int, ...]]] = []
    for a, b, offset in source.links:
        if a in ends:
            bonds.append((a, ends.pop(a) + ends.pop(b), offset))
    bonds += [(ix, pair, (0,) * source.dim) for ix, pair in ends.items()]
    for k, (ix, pair, offset) in enumerate(bonds):
        if len(pair) == 1 and ix in (source.physical or ()):
            continue
        duals = sorted(bool(tensors[i].modes[axis].dual) for i, axis in pair)
        if duals != [False, True] or (
            pair[0].tensor == pair[1].tensor and not any(offset)
        ):
            raise ValueError(
                f"The fermionic index {ix!r} must join two tensors, and be "
                "dual on one of them. Contract or reindex it first."
            )
        back = tuple(-n for n in offset)
        a, b = (source.factor[end.tensor] for end in pair)
        if (a, source.layer[pair[0].tensor], back) > (
            b,
            source.layer[pair[1].tensor],
            offset,
        ):
            bonds[k] = ix, pair[::-1], back
    return [(pair, offset) for _, pair, offset in bonds]


def _is_mirrored(source: Source, bonds: list[_Bond]) -> bool:
    """Whether a closed network has two layers with the same graph."""
    graphs: list[set[Any]] = [set(), set()]
    for (a, b), offset in bonds:
        if source.layer[a.tensor] == source.layer[b.tensor]:
            factors = source.factor[a.tensor], source.factor[b.tensor]
            graphs[source.layer[a.tensor]].add((*factors, offset))
    is_paired = len(source.tids) == 2 * (source.factor.max() + 1)
    return is_paired and graphs[0] == graphs[1]


def _bonds_to_flip(
    tensors: list[_Tensor], bonds: list[_Bond], source: Source
) -> list[_Bond]:
    """The indices whose parities are flipped, to make every tensor even.

    They lie on a spanning tree, which takes physical indices where it can. An
    index of size 1 is made even, since the layout has no place for it.
    """
    outside, graph, shifted = len(tensors), nx.Graph(), []
    odd = [tensor.is_odd for tensor in tensors] + [False]
    graph.add_nodes_from([outside, *range(outside)])
    for bond in bonds:
        nodes = [end.tensor for end in bond[0]] + [outside]
        a, b = nodes[:2]
        parities = tensors[a].modes[bond[0][0].axis].odd
        if parities == b"\1":
            shifted.append(bond)
            odd[a] ^= True
            odd[b] ^= True
        elif len(parities) > 1 and a != b:
            is_inner = b == outside or source.factor[a] == source.factor[b]
            graph.add_edge(a, b, bond=bond, weight=0 if is_inner else 1)
    for parent, child in reversed(
        list(nx.dfs_edges(nx.minimum_spanning_tree(graph)))
    ):
        if odd[child]:
            shifted.append(graph.edges[parent, child]["bond"])
            odd[child], odd[parent] = False, not odd[parent]
    if source.dim and any(odd[:outside]):
        raise ValueError(
            "This cell is odd in all, so it has no value. Use cell.supercell "
            "to take two of them."
        )
    return shifted


def _overall_sign(
    tensors: list[_Tensor], shifted: list[_Bond], given: list[Any]
) -> int:
    """The sign of the term in which only the `shifted` indices are odd.

    symmray keeps a *dummy* mode in front of an odd array. Those without a
    partner are sorted, and stand in front of the value.
    """
    bond = {end: n for n, (ends, _) in enumerate(shifted) for end in ends}
    dummies = [
        [m for m in getattr(x, "dummy_modes", ()) if m.parity] for x in given
    ]
    uses = Counter(m.label for row in dummies for m in row)
    alone = sorted(m for row in dummies for m in row if uses[m.label] == 1)
    # each odd mode's place, once every bra stands just before its ket
    pairs = {m.label: n - len(alone) for n, m in enumerate(alone)}
    places = []
    for i, tensor in enumerate(tensors):
        for m in dummies[i]:
            pair = pairs.setdefault(m.label, len(shifted) + len(pairs))
            places.append((pair, not m.dual))
        for axis, mode in enumerate(tensor.modes):
            if (i, axis) in bond:
                places.append((bond[_End(i, axis)], not mode.dual))
    target = sorted(range(len(places)), key=places.__getitem__)
    cycles = nx.number_connected_components(nx.Graph(enumerate(target)))
    return (-1) ** (len(places) - cycles)


def _shift(tensors: list[_Tensor], shifted: list[_Bond]) -> None:
    """Write each state of some indices as a fixed odd one times a new state.

    The fixed states move to the front of their tensor, where they change only
    the overall sign.
    """
    axes = defaultdict(list)
    for i, axis in (end for ends, _ in shifted for end in ends):
        axes[i].append(axis)
    for i, own in axes.items():
        tensor, flipped = tensors[i], set[int]()
        for axis in own:
            mode = tensor.modes[axis]
            tensor.modes[axis] = mode._replace(
                odd=bytes(1 - p for p in mode.odd)
            )
            flipped ^= set(range(axis + 1 if mode.dual else axis))
        tensor.array = Signs.of((*tensor.modes,), (), flipped).on(tensor.array)


class _Bundle(NamedTuple):
    """The axes of a tensor that become one index."""

    axes: list[int]
    #: whether it is the first end of its bond, and whether it is to be dual
    is_first: bool
    dual: bool


def _bundles(
    bonds: list[_Bond], source: Source, count: int
) -> list[list[_Bundle]]:
    """For each tensor: the physical indices, and then those to each tensor."""
    found: list[dict[Any, _Bundle]] = [{} for _ in range(count)]
    for ends, offset in bonds:
        if len(ends) == 1:
            found[ends[0].tensor][-1, ends[0].axis] = _Bundle(
                [ends[0].axis], True, False
            )
            continue
        layers = [source.layer[end.tensor] for end in ends]
        is_inner = layers[0] != layers[1]
        for side, (end, other) in enumerate((ends, ends[::-1])):
            neighbour = -1 if is_inner else int(source.factor[other.tensor])
            dual = bool(layers[side] if is_inner else layers[side] ^ side)
            bundle = _Bundle([], not side, dual)
            key = neighbour, *(-n if side else n for n in offset)
            found[end.tensor].setdefault(key, bundle).axes.append(end.axis)
    return [[row[key] for key in sorted(row)] for row in found]


def _arranged(tensor: _Tensor, bundles: list[_Bundle], layer: int) -> _Tensor:
    """A tensor with one axis for each bundle."""
    old, way = tensor.modes, -1 if layer else 1
    # the two ends of a bundle are nested, and one of them pays for a turn
    order = [
        k for b in bundles[::way] for k in b.axes[:: 1 if b.is_first else -1]
    ]
    turned = [
        k
        for b in bundles
        if b.is_first
        for k in b.axes
        if old[k].dual != b.dual
    ]
    x = Signs.of((*old,), order, turned).on(tensor.array)
    modes = [
        Mode(fused_parity(old[k].odd for k in b.axes), b.dual, way * n)
        for n, b in enumerate(bundles)
    ]
    x = transposed(x, [k for b in bundles for k in b.axes])
    x = x.reshape([len(m.odd) for m in modes])
    return _Tensor(x, [tensor.inds[b.axes[0]] for b in bundles], modes, False)


def _as_source(source: Source, tensors: list[_Tensor]) -> Source:
    arrays, inds = [t.array for t in tensors], [tuple(t.inds) for t in tensors]
    modes = [tuple(m for m in t.modes if len(m.odd) > 1) for t in tensors]
    count = len(tensors)
    if source.physical is not None:
        rows = zip(source.inds[:count], source.inds[count:])
        bra = {k: b for row in rows for k, b in zip(*row)}
        arrays += [bk.conj(x) for x in arrays]
        inds += [tuple(bra[ix] for ix in row) for row in inds]
        modes += [tuple(m.partner for m in row) for row in modes]
    sizes = {
        ix: n for row, x in zip(inds, arrays) for ix, n in zip(row, x.shape)
    }
    links = [link for link in source.links if link[0] in sizes]
    kept = {
        ix
        for ix, leg in source.legs.items()
        if len(leg.charges) == sizes.get(ix)
    }
    return replace(
        replace(source, links=links).remade(range(len(arrays)), arrays, inds),
        modes=modes,
        legs={ix: leg for ix, leg in source.legs.items() if ix in kept},
        weights={ix: w for ix, w in source.weights.items() if ix in kept},
    )
