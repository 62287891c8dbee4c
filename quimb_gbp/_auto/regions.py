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
from . import constants as c


class Candidate(NamedTuple):
    """Some regions by name, with the variables of each."""

    name: str
    variables: Ragged
    #: whether to try them even if they overcount, and so may freeze
    may_overcount: bool = False


def automatic_regions(
    layout: Layout, nonnegative: bool, budget: Budget
) -> Iterator[tuple[str, Regions]]:
    """Regions that are cheap and overlap in a safe way."""
    with contextlib.suppress(TooLargeError):
        for name, regions, may_overcount in _candidates(layout, nonnegative):
            with contextlib.suppress(TooLargeError):
                graph = kikuchi_regions(layout, regions, budget)
                # in the uniform gauge no state can freeze
                freezes = nonnegative and graph.overcounts
                freezes &= not may_overcount
                # these can meet on both sides of a small torus
                wide = name in ("r2", "r1-stars")
                if not (freezes or (wide and graph.has_split_child)):
                    yield name, graph


def _candidates(layout: Layout, nonnegative: bool) -> Iterator[Candidate]:
    scopes = layout.scopes
    if layout.layered and layout.entries(scopes).max() > c.LARGEST_JOINED:
        return
    if len(scopes) > c.SAMPLED_FROM and (
        plaquettes_a_node(layout, c.LONGEST_PLAQUETTE) < c.FEWEST_PLAQUETTES
    ):
        return
    rings = plaquettes(layout, c.LONGEST_PLAQUETTE)
    crowding = coverage(rings, layout).max()
    if nonnegative and 2 < crowding <= c.MOST_CROWDED:
        yield from _voxels(rings, layout)
    if crowding > (2 if nonnegative else c.MOST_CROWDED):
        rings = _sheet(rings, layout)
    if not len(rings):
        return
    narrow = variables_of(rings, layout, "r1")
    if nonnegative and _is_cheap(narrow, layout, c.R2_BUDGET):
        hyper = crowding <= 2 and layout.degrees.max() > 2
        if hyper and _is_cheap(narrow, layout, c.STAR_BUDGET // 2):
            around = stars(rings, layout)
            if _is_cheap(around, layout, c.STAR_BUDGET):
                yield Candidate("r1-stars", around)
        wide = variables_of(rings, layout, "r2")
        larger = len(wide.data) > len(narrow.data)
        if larger and _is_cheap(wide, layout, c.R2_BUDGET):
            yield Candidate("r2", wide)
    yield Candidate("r1", narrow)


def _is_cheap(regions: Ragged, layout: Layout, most: int) -> bool:
    entries = layout.entries(regions)
    return entries.max() <= c.LARGEST_TABLE and entries.sum() <= most


def _voxels(rings: Ragged, layout: Layout) -> Iterator[Candidate]:
    """Voxel regions, if cages fill the network as they do a 3D lattice.

    If those are too large, their faces are far closer than BP until they
    freeze. Only on a finite network can the run tell when they have.
    """
    try:
        closed = cages(rings, layout)
    except TooLargeError:
        return
    legs = with_loose_faces(closed, rings, layout)
    loose = legs.take(np.arange(len(closed), len(legs)))
    if len(closed) and coverage(loose, layout).max() <= 2:
        regions = variables_of(legs, layout, "r1")
        if layout.entries(regions).max() <= c.LARGEST_VOXEL:
            yield Candidate("r1-voxels", regions)
        elif not layout.dim:
            yield Candidate("r1", variables_of(rings, layout, "r1"), True)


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
