"""Turn the user's ``regions`` into a hierarchy."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from .._errors import TooLargeError
from .._network import Layout
from .._ragged import Ragged
from .builders import NAMED, Builder, stars, variables_of, with_loose_faces
from .cages import cages
from .hierarchy import Hierarchy, bethe_hierarchy, kikuchi_hierarchy
from .rings import coverage, plaquettes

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


def presets() -> list[str]:
    return ["auto", "bp", *NAMED]


def choose_hierarchy(
    layout: Layout, regions: Any, nonnegative: bool, max_memory: float
) -> tuple[str, Hierarchy]:
    """The name and the hierarchy of a preset, a builder or a list."""
    parents: Ragged | None
    if isinstance(regions, str):
        if regions not in presets():
            raise ValueError(
                f"Unknown regions preset {regions!r}. Choose from "
                f"{presets()}, or give a list of regions."
            )
        if regions == "auto":
            return _automatic(layout, nonnegative, max_memory)
        if regions == "bp":
            name, parents = regions, None
        else:
            name, parents = regions, NAMED[regions]._build(layout, max_memory)
    elif isinstance(regions, Builder):
        name, parents = repr(regions), regions._build(layout, max_memory)
    elif isinstance(regions, Iterable):
        name = "custom"
        parents = Ragged.from_rows(_listed(layout, row) for row in regions)
    else:
        raise TypeError(
            f"regions must be one of {presets()}, a list of regions, a "
            f"builder or a RegionGraph, not {type(regions).__name__}."
        )
    if parents is None:
        return name, bethe_hierarchy(layout)
    return name, kikuchi_hierarchy(layout, parents, max_memory)


def _listed(layout: Layout, region: Any) -> list[int]:
    if isinstance(region, str) or not isinstance(region, Iterable):
        raise TypeError(
            "Each region must be a collection of index names, tags or tids, "
            f"not {region!r}. For one such region, write [[{region!r}]]."
        )
    codes: list[int] = []
    for label in region:
        step, name = layout.split(label)
        if isinstance(name, str) and name in layout.index_number:
            code = layout.index_code(layout.index_number[name], step)
            codes += [] if code is None else [code]
            continue
        if not (tensors := layout.tensors_named(name)):
            raise ValueError(
                f"{name!r} in regions is no index, tag or tid of the network."
            )
        for factor in layout.tensor_factor[tensors]:
            codes += (layout.scopes[factor] + layout.count * step).tolist()
    return codes


def _automatic(
    layout: Layout, nonnegative: bool, max_memory: float
) -> tuple[str, Hierarchy]:
    """The largest regions that are cheap and overlap in a safe way."""
    with contextlib.suppress(TooLargeError):
        for name, regions in _candidates(layout, nonnegative):
            hierarchy = kikuchi_hierarchy(layout, regions, max_memory)
            # wide regions on a small torus meet on both sides
            if name in ("r2", "r1-stars") and hierarchy.has_split_child:
                continue
            # in the uniform gauge no state can freeze
            if not (nonnegative and hierarchy.overcounts):
                return name, hierarchy
    return "bp", bethe_hierarchy(layout)


def _candidates(
    layout: Layout, nonnegative: bool
) -> Iterator[tuple[str, Ragged]]:
    """Regions within the budget, best first."""
    rings = plaquettes(layout)
    rings = rings.take(rings.lengths <= 2 * LONGEST_PLAQUETTE)
    crowding = coverage(rings, layout).max()
    if nonnegative and 2 < crowding <= MOST_CROWDED:
        for regions in _voxels(rings, layout):
            yield "r1-voxels", regions
    if crowding > (2 if nonnegative else MOST_CROWDED):
        rings = _sheet(rings, layout)
    if nonnegative and 0 < len(rings) <= R2_BUDGET // 8:
        wide = variables_of(rings, layout, "r2")
        if crowding <= 2 and layout.degrees.max() > 2:
            around = stars(rings, layout)
            if _is_cheap(around, layout, STAR_BUDGET):
                yield "r1-stars", around
        if _is_cheap(wide, layout, R2_BUDGET) and (
            wide.lengths.sum()
            > variables_of(rings, layout, "r1").lengths.sum()
        ):
            yield "r2", wide
    if len(rings):
        yield "r1", variables_of(rings, layout, "r1")


def _is_cheap(regions: Ragged, layout: Layout, budget: int) -> bool:
    entries = layout.entries(regions)
    return entries.max() <= LARGEST_TABLE and entries.sum() <= budget


def _voxels(rings: Ragged, layout: Layout) -> Iterator[Ragged]:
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
            yield regions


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
