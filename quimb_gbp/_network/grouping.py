"""Group tensors into sites, and a site's tensors into two layers."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._base.ragged import Floats, Ints, Ragged, classify, scramble
from . import constants as c
from .gates import split_gates, tagged_sites
from .source import Source


def by_site(source: Source, truncate: bool) -> Source | None:
    """One factor a site, unless that is how `source` is grouped already.

    Without site tags, a tensor joins a neighbour if the two together are no
    larger than one of them.
    """
    # joining fermionic tensors would change the order of their modes
    if source.sites.one_each or source.modes:
        return None
    grouped, origin = source, np.arange(len(source.tids))
    if (sites := tagged_sites(source)) is not None:
        grouped, site, origin = split_gates(source, sites, truncate)
        factor = _connected(grouped, site)
    elif source.physical is None:
        factor = _absorbed(source, len(origin))
    else:
        factor = np.tile(_absorbed(source, len(origin) // 2), 2)
    if np.array_equal(factor, source.factor):
        return None
    grouped = replace(grouped, factor=factor)
    if source.physical is None:
        grouped = replace(grouped, layer=_layers(grouped, origin))
    return grouped


def _connected(source: Source, site: Ints) -> Ints:
    """Number the pieces of each site that bonds inside the cell join."""
    legs, count = source.indices.legs, len(site)
    site = np.where(site < 0, -1 - np.arange(count), site)
    twins = np.arange(count)
    if source.physical is not None:
        # a tensor goes with its mirror image, whatever joins them
        tids = np.array(source.tids)
        mirror = np.maximum(tids, -1 - tids)
        site = np.where(site < 0, -1 - mirror, site)
        twins = classify(scramble(mirror, site))[1]
    joints = classify(scramble(legs.data, legs.spread(site)))[1]
    part = Ragged.from_pairs(legs.spread(twins), joints, count).parts()
    return classify(part[twins])[1]


def _absorbed(source: Source, count: int) -> Ints:
    """Groups of the first `count` tensors, none larger than its largest."""
    indices = source.indices
    legs, bits = indices.legs.take(np.arange(count)), np.log2(indices.size)
    ends = Ragged.from_pairs(legs.data, legs.owner, len(bits))
    bonds = np.flatnonzero(ends.lengths == 2)
    pairs = ends.take(bonds).data.reshape(-1, 2)
    size, group = legs.reduce(np.add, bits[legs.data]), np.arange(count)
    for turn in range(c.ABSORB_ROUNDS):
        a, b = np.sort(group[pairs], axis=1).T
        first, pair = classify(a * count + b)
        shared = np.bincount(pair, bits[bonds], len(first))
        a, b = a[first], b[first]
        fits = (a != b) & (np.minimum(size[a], size[b]) <= 2 * shared + 1e-9)
        if not fits.any():
            break
        a, b, shared = a[fits], b[fits], shared[fits]
        # merge the pairs that come first at both of their ends
        rank = scramble(a, b, np.full(len(a), turn))
        best = np.zeros(count, dtype=rank.dtype)
        np.maximum.at(best, np.concatenate([a, b]), np.tile(rank, 2))
        won = (best[a] == rank) & (best[b] == rank)
        size[a[won]] += size[b[won]] - 2 * shared[won]
        into = np.arange(count)
        into[b[won]] = a[won]
        group = into[group]
    return classify(group)[1]


def _layers(source: Source, origin: Ints) -> Ints:
    """Two layers that meet only inside factors, or else one.

    The tensors are put in a row, which is then cut: first in the order given,
    as ``ket & operator & bra`` leaves them, then sheet by sheet.
    """
    indices, count = source.indices, len(origin)
    legs = indices.legs.holding(indices.root[indices.legs.data])
    cell = indices.cell[indices.legs.data]
    place = scramble(legs.spread(source.factor), cell)
    places = Ragged.from_pairs(legs.data, place, len(indices.size))
    between = np.not_equal(*_extremes(places, places.data))
    bonds = legs.where(between[legs.data])
    weight = bonds.reduce(np.add, np.log2(indices.size[bonds.data]))
    ends = Ragged.from_pairs(bonds.data, bonds.owner, len(between))
    for key in (origin, np.where(bonds.lengths > 0, bonds.parts(), -1)):
        position = np.argsort(np.argsort(key, kind="stable"))
        cut = _best_cut(position, ends.take(between), source.factor, weight)
        if cut is not None:
            return (position >= cut).astype(np.int64)
    return np.zeros(count, dtype=np.int64)


def _extremes(rows: Ragged, values: Ints) -> tuple[Ints, Ints]:
    return rows.reduce(np.minimum, values), rows.reduce(np.maximum, values)


def _best_cut(
    position: Ints, ends: Ragged, factor: Ints, weight: Floats
) -> int | None:
    """The most even cut that divides every factor, and crosses no bond."""
    count = len(position)

    def crossed(rows: Ragged) -> Ints:
        """For each cut, how many rows have tensors on both of its sides."""
        limits = _extremes(rows, position[rows.data])
        low, high = (np.bincount(x + 1, None, count + 1) for x in limits)
        return np.cumsum(low - high)

    factors = Ragged.groups(factor)
    before = np.append(0, np.cumsum(weight[np.argsort(position)]))
    share = np.minimum(before, before[-1] - before)
    valid = (crossed(ends) == 0) & (crossed(factors) == len(factors))
    share = np.where(valid, share, 0)
    return int(share.argmax()) if share.any() else None
