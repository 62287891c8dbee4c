"""Give every tensor one site, by splitting the gates that span several."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Hashable

import networkx as nx
import numpy as np

from .._base import backend as bk
from .._base.backend import Array
from .._base.ragged import Ints
from .source import Source

# "I2,3", "I(2, 3, 'A')", and their copies in a tiling, such as "I0@1,2"
_SITE = re.compile(r"I\(?-?\d[^@]*")
_LAYERS = ("KET", "BRA")

Piece = tuple[Array, tuple[Hashable, ...], int]


def tagged_sites(source: Source) -> list[list[int]] | None:
    """The sites of each tensor, if the tags name any."""
    if not (names := tuple(source.sites.tags.values())):
        tags = dict.fromkeys(tag for row in source.tags for tag in row)
        names = _site_tags([t for t in tags if isinstance(t, str)], source)
    number = {tag: i for i, tag in enumerate(names)}
    sites = [[number[t] for t in row if t in number] for row in source.tags]
    return sites if any(sites) else None


def _site_tags(tags: list[str], source: Source) -> tuple[str, ...]:
    """Tell the tags of sites from those of rows, layers and gates."""
    if copies := [tag for tag in tags if "@" in tag]:
        tags = copies
    own = [tag for tag in tags if tag.partition("@")[0] not in _LAYERS]
    numbered = [tag for tag in own if _SITE.fullmatch(tag.partition("@")[0])]
    if numbered or not (copies or source.links):
        return tuple(numbered)
    # a cell's sites have any names, but each tensor has just one of them
    names = set(own)
    single = all(len(names.intersection(row)) == 1 for row in source.tags)
    return tuple(own) if single else ()


def split_gates(
    source: Source, sites: list[list[int]], truncate: bool
) -> tuple[Source, Ints, Ints]:
    """A source whose tensors have one site each; those sites; their origins.

    With `truncate`, a gate on two sites is split at its true rank. Otherwise
    it stays whole on one site, and identities carry the others' wires to it,
    so that its gradient is that of the first piece.
    """
    home = _homes(source, sites)
    arrays, inds = list(source.arrays), list(source.inds)
    origin, site = list(range(len(sites))), []
    extra: list[int] = []
    for i, own in enumerate(sites):
        wires = [home.get(ix, -1) for ix in inds[i]]
        votes = Counter(k for k in wires if k >= 0 and (k in own or not own))
        first = min(votes, key=lambda k: (-votes[k], k), default=-1)
        site.append(own[0] if first < 0 and own else first)
        if len(votes) < 2 or not _is_gate(source, i, own) or -1 in wires:
            continue
        name = f"split {source.tids[i]}"
        if truncate and len(votes) == 2 and not _is_graded(arrays[i]):
            pieces = _by_rank(arrays[i], inds[i], wires, first, name)
        else:
            pieces = _by_wire(arrays[i], inds[i], wires, first, name)
        arrays[i], inds[i], _ = pieces[0]
        for array, labels, where in pieces[1:]:
            arrays.append(array)
            inds.append(labels)
            origin.append(i)
            extra.append(where)
    if extra:
        source = source.remade(origin, arrays, inds)
    return source, np.array(site + extra), np.array(origin)


def _is_gate(source: Source, i: int, sites: list[int]) -> bool:
    """Whether a tensor may take its last indices to its first, in order."""
    shape = source.indices.size[source.indices.legs[i]].tolist()
    half = len(shape) // 2
    return len(sites) != 1 and shape[:half] == shape[half:]


def _is_graded(gate: Array) -> bool:
    """Whether an SVD would lose its weak rows or columns to rounding."""
    size = abs(bk.to_double(gate)).reshape(math.isqrt(bk.size(gate)), -1)
    peaks = np.concatenate([size.max(axis=0), size.max(axis=1)])
    weak = peaks < 10 * bk.precision(gate) ** 0.5 * peaks.max()
    return bool(peaks[weak].any())


def _homes(source: Source, sites: list[list[int]]) -> dict[Hashable, int]:
    """The site of each index, followed along its wire through the gates."""
    if all(len(own) == 1 for own in sites):
        return {}
    wires = nx.utils.UnionFind()
    for a, b, _ in source.links:
        wires.union(a, b)
    for i, (inds, own) in enumerate(zip(source.inds, sites)):
        if _is_gate(source, i, own):
            for a, b in zip(inds, inds[len(inds) // 2 :]):
                wires.union(a, b)
    found: dict[Hashable, int] = {}
    for inds, own in zip(source.inds, sites):
        for ix in inds if len(own) == 1 else ():
            found.setdefault(wires[ix], own[0])
    return {ix: found.get(wires[ix], -1) for ix in source.indices.names}


def _by_rank(
    gate: Array,
    inds: tuple[Hashable, ...],
    wires: list[int],
    home: int,
    name: str,
) -> list[Piece]:
    near = [k for k, site in enumerate(wires) if site == home]
    far = [k for k, site in enumerate(wires) if site != home]
    rows, columns = ([gate.shape[k] for k in side] for side in (near, far))
    matrix = bk.to_double(gate).transpose(near + far)
    u, s, v = np.linalg.svd(matrix.reshape(math.prod(rows), -1), False)
    rank = max(1, int((s > 10 * bk.precision(gate) * s[0]).sum()))
    root = np.sqrt(s[:rank])
    return [
        (
            bk.convert((half[:, :rank] * root).reshape(*shape, rank), gate),
            (*(inds[k] for k in side), name),
            wires[side[0]],
        )
        for half, shape, side in ((u, rows, near), (v.T, columns, far))
    ]


def _by_wire(
    gate: Array,
    inds: tuple[Hashable, ...],
    wires: list[int],
    home: int,
    name: str,
) -> list[Piece]:
    far = {k: f"{name}, axis {k}" for k, s in enumerate(wires) if s != home}
    whole = gate, tuple(far.get(k, ix) for k, ix in enumerate(inds)), home
    return [whole] + [
        (bk.convert(np.eye(gate.shape[k]), gate), (inds[k], bond), wires[k])
        for k, bond in far.items()
    ]
