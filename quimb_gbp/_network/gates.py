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
from . import constants as c
from .source import Source

# "I2,3", "I(2, 3, 'A')", and their copies in a tiling, such as "I0@1,2"
_SITE_TAG = re.compile(r"I\(?-?\d[^@]*")
_LAYERS = ("KET", "BRA")

#: An array, its indices and its site.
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
    candidates = [tag for tag in tags if tag.partition("@")[0] not in _LAYERS]
    numbered = [
        tag for tag in candidates if _SITE_TAG.fullmatch(tag.partition("@")[0])
    ]
    if numbered or not (copies or source.links):
        return tuple(numbered)
    # a cell's sites have any names, but each tensor has just one of them
    names = set(candidates)
    single = all(len(names.intersection(row)) == 1 for row in source.tags)
    return tuple(candidates) if single else ()


def split_gates(
    source: Source, sites: list[list[int]], truncate: bool
) -> tuple[Source, Ints, Ints]:
    """A source whose tensors have one site each; those sites; their origins.

    With `truncate`, a gate on two sites is split at its true rank. Otherwise
    it stays whole on one site, and identities carry the others' wires to it,
    so that its gradient is that of the first piece.
    """
    home = _homes(source, sites)
    pieces: list[Piece] = []
    extra: list[Piece] = []
    origin = list(range(len(sites)))
    for i, tagged in enumerate(sites):
        x, inds = source.arrays[i], source.inds[i]
        wires = [home.get(ix, -1) for ix in inds]
        # a tensor goes to the site, among its tags, with most of its wires
        votes = Counter(k for k in wires if k in (tagged or wires) and k >= 0)
        ranked = sorted(votes, key=lambda k: (-votes[k], k))
        pieces.append((x, inds, (ranked or tagged or [-1])[0]))
        if len(ranked) < 2 or not _is_gate(source, i, tagged) or -1 in wires:
            continue
        by_rank = truncate and len(ranked) == 2 and not _is_graded(x)
        split = _by_rank if by_rank else _by_wire
        pieces[i], *rest = split(pieces[i], wires, f"split {source.tids[i]}")
        extra += rest
        origin += [i] * len(rest)
    arrays, labels, site = map(list, zip(*pieces, *extra))
    if extra:
        source = source.remade(origin, arrays, labels)
    return source, np.array(site), np.array(origin)


def _is_gate(source: Source, i: int, sites: list[int]) -> bool:
    """Whether a tensor may take its last indices to its first, in order."""
    shape = source.indices.size[source.indices.legs[i]].tolist()
    half = len(shape) // 2
    return len(sites) != 1 and shape[:half] == shape[half:]


def _is_graded(gate: Array) -> bool:
    """Whether an SVD would lose its weak rows or columns to rounding."""
    size = abs(bk.to_double(gate)).reshape(math.isqrt(bk.size(gate)), -1)
    peaks = np.concatenate([size.max(axis=0), size.max(axis=1)])
    weak = peaks < c.NOISE * bk.precision(gate) ** 0.5 * peaks.max()
    return bool(peaks[weak].any())


def _homes(source: Source, sites: list[list[int]]) -> dict[Hashable, int]:
    """The site of each index, followed along its wire through the gates."""
    if all(len(tagged) == 1 for tagged in sites):
        return {}
    wires = nx.utils.UnionFind()
    for link in source.links:
        wires.union(*link[:2])
    for i, (inds, tagged) in enumerate(zip(source.inds, sites)):
        if _is_gate(source, i, tagged):
            for a, b in zip(inds, inds[len(inds) // 2 :]):
                wires.union(a, b)
    site_of: dict[Hashable, int] = {}
    for inds, tagged in zip(source.inds, sites):
        for ix in inds if len(tagged) == 1 else ():
            site_of.setdefault(wires[ix], tagged[0])
    return {ix: site_of.get(wires[ix], -1) for ix in source.indices.names}


def _by_rank(whole: Piece, wires: list[int], name: str) -> list[Piece]:
    """Split a gate on two sites by an SVD, with the new bond `name`.

    =G=  ->  =(U sqrt(s))--(sqrt(s) V)=
    """
    gate, inds, home = whole
    near = [k for k, site in enumerate(wires) if site == home]
    far = [k for k, site in enumerate(wires) if site != home]
    rows, columns = ([gate.shape[k] for k in side] for side in (near, far))
    matrix = bk.to_double(gate).transpose(near + far)
    u, s, v = np.linalg.svd(matrix.reshape(math.prod(rows), -1), False)
    rank = max(1, int((s > c.NOISE * bk.precision(gate) * s[0]).sum()))
    root = np.sqrt(s[:rank])
    return [
        (
            bk.convert((half[:, :rank] * root).reshape(*shape, rank), gate),
            (*(inds[k] for k in side), name),
            wires[side[0]],
        )
        for half, shape, side in ((u, rows, near), (v.T, columns, far))
    ]


def _by_wire(whole: Piece, wires: list[int], name: str) -> list[Piece]:
    """The gate on its site, and an identity on each leg to another site."""
    gate, inds, home = whole
    far = {k: f"{name}, axis {k}" for k, s in enumerate(wires) if s != home}
    whole = gate, tuple(far.get(k, ix) for k, ix in enumerate(inds)), home
    return [whole] + [
        (bk.convert(np.eye(gate.shape[k]), gate), (inds[k], bond), wires[k])
        for k, bond in far.items()
    ]
