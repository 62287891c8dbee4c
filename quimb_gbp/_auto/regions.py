"""The regions that ``"auto"`` tries, best first."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._base.budget import Budget
from .._base.errors import TooLargeError
from .._base.ragged import Ragged
from .._network.layout import Layout
from .._regions.builders import stars, variables_of, with_loose_faces
from .._regions.cages import cages
from .._regions.graph import Regions, kikuchi_regions
from .._regions.rings import coverage, plaquettes, plaquettes_a_node

#: ``"auto"`` takes R2 regions while all of them have this many entries.
R2_BUDGET = 2**21
#: The same for stars, which it tries first on hyper-indices.
STAR_BUDGET = 2**18
#: It takes no R2 region, and no voxel, with more entries than these.
LARGEST_TABLE = 2**12
LARGEST_VOXEL = 2**15
#: It takes no plaquette of more tensors than this.
LONGEST_PLAQUETTE = 10
#: It looks for cages only if no bond lies in more plaquettes than this.
MOST_CROWDED = 8
#: Beyond this many factors, it needs this many plaquettes at each.
SAMPLED_FROM, FEWEST_PLAQUETTES = 2000, 0.15
#: It joins no ket and bra into a site with more entries than this.
LARGEST_JOINED = 2**20


class Candidate(NamedTuple):
    name: str
    regions: Ragged
    #: whether the regions can meet on both sides of a small torus
    wide: bool = False


def automatic_regions(
    layout: Layout, nonnegative: bool, budget: Budget
) -> Iterator[tuple[str, Regions]]:
    """Regions that are cheap and overlap in a safe way."""
    with contextlib.suppress(TooLargeError):
        for name, regions, wide in _candidates(layout, nonnegative):
            with contextlib.suppress(TooLargeError):
                region_graph = kikuchi_regions(layout, regions, budget)
                # in the uniform gauge no state can freeze
                freezes = nonnegative and region_graph.overcounts
                if not (freezes or (wide and region_graph.has_split_child)):
                    yield name, region_graph


def _candidates(layout: Layout, nonnegative: bool) -> Iterator[Candidate]:
    if layout.layered and layout.entries(layout.scopes).max() > LARGEST_JOINED:
        return
    if len(layout.scopes) > SAMPLED_FROM and (
        plaquettes_a_node(layout, LONGEST_PLAQUETTE) < FEWEST_PLAQUETTES
    ):
        return
    rings = plaquettes(layout, LONGEST_PLAQUETTE)
    crowding = coverage(rings, layout).max()
    if nonnegative and 2 < crowding <= MOST_CROWDED:
        yield from _voxels(rings, layout)
    if crowding > (2 if nonnegative else MOST_CROWDED):
        rings = _sheet(rings, layout)
    if not len(rings):
        return
    narrow = variables_of(rings, layout, "r1")
    if nonnegative and _is_cheap(narrow, layout, R2_BUDGET):
        hyper = crowding <= 2 and layout.degrees.max() > 2
        if hyper and _is_cheap(narrow, layout, STAR_BUDGET // 2):
            around = stars(rings, layout)
            if _is_cheap(around, layout, STAR_BUDGET):
                yield Candidate("r1-stars", around, wide=True)
        wide = variables_of(rings, layout, "r2")
        larger = len(wide.data) > len(narrow.data)
        if larger and _is_cheap(wide, layout, R2_BUDGET):
            yield Candidate("r2", wide, wide=True)
    yield Candidate("r1", narrow)


def _is_cheap(regions: Ragged, layout: Layout, most: int) -> bool:
    entries = layout.entries(regions)
    return entries.max() <= LARGEST_TABLE and entries.sum() <= most


def _voxels(rings: Ragged, layout: Layout) -> Iterator[Candidate]:
    """Voxel regions, if cages fill the network as they do a 3D lattice."""
    try:
        closed = cages(rings, layout)
    except TooLargeError:
        return
    legs = with_loose_faces(closed, rings, layout)
    loose = legs.take(np.arange(len(closed), len(legs)))
    if len(closed) and coverage(loose, layout).max() <= 2:
        regions = variables_of(legs, layout, "r1")
        if layout.entries(regions).max() <= LARGEST_VOXEL:
            yield Candidate("r1-voxels", regions)


def _sheet(rings: Ragged, layout: Layout) -> Ragged:
    """The plaquettes, shortest first, that put no bond in more than two.

    Plaquettes that overlap more count correlations several times over, and
    are often worse than BP.
    """
    leg = rings.data % len(layout.scopes.data)
    keep = np.zeros(len(rings), dtype=bool)
    for length in np.unique(rings.lengths):
        fresh = rings.lengths == length
        load = coverage(rings.take(keep | fresh), layout)
        keep |= fresh & (rings.reduce(np.maximum, load[leg]) <= 2)
    return rings.take(keep)
