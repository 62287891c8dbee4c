"""From tensors and indices to factors and variables."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from .._base import backend as bk
from .._base.backend import Array
from .._base.ragged import Ints, Ragged, classify, scramble
from .layout import Layout
from .merge import merge_all
from .network import Network, Recipe
from .source import Source
from .stacks import Stacks


class _Legs(NamedTuple):
    """For each axis of each tensor: where it sits, and what it joins."""

    factor: Ints
    layer: Ints
    #: the index that owns its bond, and the cell of that index
    bond: Ints
    cell: Ints


def lay_out(source: Source) -> tuple[Layout, Recipe]:
    """Fuse the indices between factors into variables."""
    indices, cell = source.indices, _centred_cells(source)
    axes, total = indices.legs, len(indices.names)
    legs = _Legs(
        axes.spread(source.factor),
        axes.spread(source.layer),
        indices.root[axes.data],
        cell[axes.data],
    )
    # one leg for each factor that an index meets
    meets = classify(scramble(legs.bond, legs.factor, legs.cell))[0]
    uses = np.bincount(legs.bond, minlength=total)
    in_bra = np.bincount(legs.bond, legs.layer, minlength=total)
    grouped = np.bincount(source.factor) > 1
    variable = _variables(legs, meets, grouped, indices.size)
    bonds = np.flatnonzero(variable >= 0)
    scopes, count, lone = _scopes(legs, variable, len(grouped))

    side = (in_bra[bonds] > 0).astype(np.int64)
    sizes = np.ones((count, source.layer.max() + 1), dtype=np.int64)
    np.multiply.at(sizes, (variable[bonds], side), indices.size[bonds])
    kets_first = bonds[np.argsort(side, kind="stable")]
    layout = Layout(
        axes=sizes,
        scopes=scopes,
        dim=source.dim,
        names=indices.names,
        index_number=indices.number,
        index_size=indices.size,
        index_variable=variable[indices.root],
        index_cell=cell,
        index_root=indices.root,
        fused=Ragged.from_pairs(variable[kets_first], kets_first, count),
        tids=source.tids,
        tensor_factor=source.factor,
        tags=source.tags,
    )
    # the indices that have legs in both layers
    across = meets[((in_bra > 0) & (in_bra < uses))[legs.bond[meets]]]
    # a lone tensor is plain if each axis wider than 1 is a variable to itself
    wide = legs.factor[indices.size[legs.bond] > 1]
    wide = np.bincount(wide, minlength=len(grouped)) + lone
    return layout, Recipe(
        labels=axes.holding(legs.bond + total * legs.cell),
        plain=(wide == scopes.lengths) & ~grouped,
        inner=Ragged.from_pairs(
            legs.factor[across], legs.bond[across], len(grouped)
        ),
    )


def assemble(
    source: Source, laid_out: tuple[Layout, Recipe] | None = None
) -> Network:
    """Join the tensors of each factor, and stack the results."""
    layout, recipe = laid_out or lay_out(source)
    layers, logs = [], []
    for layer in range(layout.axes.shape[1]):
        members = recipe.members(source, layer)
        first = members.data[members.ptr[:-1]].tolist()
        pieces = [source.arrays[i] for i in first]
        logs.append(np.zeros(len(pieces)))
        joined = np.flatnonzero(~recipe.plain).tolist()
        terms = ((f, recipe.terms(source, members[f])) for f in joined)
        jobs = ((t, recipe.axes(layout, f, t)) for f, t in terms)
        for f, (piece, log) in zip(joined, merge_all(jobs)):
            pieces[f], logs[layer][f] = piece, log
        layers.append(_tabulate(pieces, layout, bk.is_boxed(source.like)))
    network = Network(layout, tuple(layers), source, recipe, np.array(logs))
    network.require_finite()
    return network


def _centred_cells(source: Source) -> Ints:
    """Count cells from each bond's first factor, so parallel bonds agree."""
    axes, root = source.indices.legs, source.indices.root
    cell = source.indices.cell
    if not source.links:
        return cell
    index = root[axes.data]
    order = np.lexsort((cell[axes.data], axes.spread(source.factor), index))
    lead = order[classify(index[order])[0]]
    origin = np.zeros_like(cell)
    origin[index[lead]] = cell[axes.data[lead]]
    return cell - origin[root]


def _variables(legs: _Legs, meets: Ints, grouped: Ints, size: Ints) -> Ints:
    """Each index's variable, or -1. Bonds with the same ends share one."""
    places = scramble(legs.factor[meets], legs.cell[meets])
    ends = Ragged.from_pairs(legs.bond[meets], places, len(size))
    # an index inside a factor of several tensors is summed when they join
    inside = np.zeros(len(size), dtype=bool)
    inside[legs.bond[grouped[legs.factor]]] = True
    inside &= ends.lengths == 1
    bonds = np.flatnonzero((size > 1) & (ends.lengths > 0) & ~inside)
    variable = np.full(len(size), -1)
    variable[bonds] = classify(ends.set_hash()[bonds])[1]
    return variable


def _scopes(
    legs: _Legs, variable: Ints, factors: int
) -> tuple[Ragged, int, Ints]:
    """Each factor's codes, the number of variables, and the lone factors.

    A factor without variables gets one of size 1, so that none is special.
    """
    on = np.flatnonzero(variable[legs.bond] >= 0)
    factor, var, cell = legs.factor[on], variable[legs.bond[on]], legs.cell[on]
    once = classify(scramble(factor, var, cell))[0]
    lone = np.bincount(factor, minlength=factors) == 0
    real = int(variable.max(initial=-1)) + 1
    count = real + int(lone.sum())
    scopes = Ragged.from_pairs(
        np.concatenate([factor[once], np.flatnonzero(lone)]),
        np.concatenate([(var + count * cell)[once], np.arange(real, count)]),
        factors,
    )
    return scopes, count, lone


def _tabulate(pieces: list[Array], layout: Layout, live: bool) -> Stacks:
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
        matrices.append(bk.stack_rows(block, mixed=live))
    return Stacks.from_blocks(blocks, matrices)
