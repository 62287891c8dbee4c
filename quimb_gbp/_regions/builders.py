"""Recipes that turn a network's geometry into parent regions."""

from __future__ import annotations

import numbers
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from .._base.budget import Budget
from .._base.ragged import Ints, Ragged, classify, pointers, scramble
from .._network.coordinates import find_coordinates
from .._network.layout import Layout, pack
from . import constants as c
from .cages import cages
from .rings import loops, plaquettes
from .sets import (
    contained,
    distinct,
    inverted,
    maximal,
    overlaps,
    pair_count,
    unions,
)


class Builder(ABC):
    """A recipe for parent regions."""

    @abstractmethod
    def _build(self, layout: Layout, budget: Budget) -> Ragged:
        """Rows of variable codes."""


def variables_of(legs: Ragged, layout: Layout, kind: str) -> Ragged:
    """The R1 or R2 region of each row of leg codes."""
    if kind == "r1":
        return _per_leg(legs, layout.scopes.data, layout.count)
    return of_factors(_factors_of(legs, layout), layout)


def _factors_of(legs: Ragged, layout: Layout) -> Ragged:
    return _per_leg(legs, layout.scopes.owner, len(layout.scopes))


def _per_leg(legs: Ragged, items: Ints, count: int) -> Ragged:
    """Each row as the set of codes ``items[leg] + count * cell``."""
    cell, leg = np.divmod(legs.data, len(items))
    return legs.holding(items[leg] + count * cell).as_sets()


def of_factors(factors: Ragged, layout: Layout) -> Ragged:
    """All variables of each row of factor codes."""
    return unions(factors, layout.scopes, layout.count).as_sets()


def with_loose_faces(closed: Ragged, rings: Ragged, layout: Layout) -> Ragged:
    """Cages, and the plaquettes that lie in none of them."""
    loose = np.ones(len(rings), dtype=bool)
    loose[contained(closed, rings, len(layout.scopes.data)).inner] = False
    return Ragged.join([closed, rings.take(loose)])


def _require_kind(kind: str) -> None:
    if kind not in ("r1", "r2"):
        raise ValueError(f"kind must be 'r1' or 'r2', not {kind!r}.")


def _integers(name: str, value: Any, least: int) -> tuple[int, ...]:
    """One integer or several as a tuple, each at least `least`."""
    values = tuple(value) if isinstance(value, Iterable) else (value,)
    if not values or not all(
        isinstance(v, numbers.Integral) and int(v) >= least for v in values
    ):
        raise ValueError(
            f"{name} takes integers of at least {least}, not {value!r}."
        )
    return tuple(map(int, values))


@dataclass(frozen=True)
class Plaquettes(Builder):
    """What the presets ``"r1"`` and ``"r2"`` stand for."""

    kind: str

    def _build(self, layout: Layout, budget: Budget) -> Ragged:
        return variables_of(plaquettes(layout), layout, self.kind)


@dataclass(frozen=True)
class Stars(Builder):
    """What the preset ``"r1-stars"`` stands for."""

    def _build(self, layout: Layout, budget: Budget) -> Ragged:
        return stars(plaquettes(layout), layout)


def stars(rings: Ragged, layout: Layout) -> Ragged:
    """For each variable, the R1 regions of all its plaquettes together."""
    faces = variables_of(rings, layout, "r1")
    around = inverted(faces, layout.count)
    return unions(around, faces, layout.count).as_sets()


@dataclass(frozen=True)
class Loops(Builder):
    """One region for every loop up to a length.

    Parameters
    ----------
    max_length : int
        The most tensors on a loop.
    kind : {"r2", "r1"}, optional
        Take all indices of the loop's tensors, or only those it runs through.
    """

    max_length: int
    kind: str = "r2"

    def __post_init__(self) -> None:
        _integers("max_length", [self.max_length], 2)
        _require_kind(self.kind)

    def _build(self, layout: Layout, budget: Budget) -> Ragged:
        rings = loops(layout, self.max_length, budget)
        return variables_of(rings, layout, self.kind)


@dataclass(frozen=True)
class Cages(Builder):
    """One region for every smallest cage of a 3D lattice.

    Plaquettes that lie in none of the chosen cages are regions too.

    Parameters
    ----------
    sizes : int or sequence of int, optional
        Keep only cages with this many sites. By default, keep all.
    kind : {"r2", "r1"}, optional
        Take all indices of the cage's tensors, or only its edges.
    """

    sizes: int | Sequence[int] | None = None
    kind: str = "r2"

    def __post_init__(self) -> None:
        if self.sizes is not None:
            _integers("sizes", self.sizes, 1)
        _require_kind(self.kind)

    def _build(self, layout: Layout, budget: Budget) -> Ragged:
        rings = plaquettes(layout)
        closed = cages(rings, layout)
        if not len(closed):
            raise ValueError(
                f"The network has no cage of up to {c.MOST_FACES} plaquettes, "
                "so it has no voxels. Use 'r1' or 'r2'."
            )
        if self.sizes is not None:
            # the sites are the tensors, or else the hyper-indices
            sites = np.minimum(
                _factors_of(closed, layout).lengths,
                variables_of(closed, layout, "r1").lengths,
            )
            closed = closed.take(np.isin(sites, _integers("", self.sizes, 1)))
            if not len(closed):
                raise ValueError(
                    f"No cage has sizes={self.sizes!r}. The cages here have "
                    f"{np.unique(sites).tolist()} sites."
                )
        legs = with_loose_faces(closed, rings, layout)
        return variables_of(legs, layout, self.kind)


#: The presets that a builder stands for.
NAMED: dict[str, Builder] = {
    "r1": Plaquettes("r1"),
    "r2": Plaquettes("r2"),
    "r1-stars": Stars(),
    "r1-voxels": Cages(kind="r1"),
    "r2-voxels": Cages(kind="r2"),
}


@dataclass(frozen=True)
class Joined(Builder):
    """Larger regions, each the union of neighbouring ones.

    Neighbours share a part that is not within a larger shared part: for
    plaquettes a side, and for cages a face.

    Parameters
    ----------
    regions : str or builder
        The regions to join, such as ``"r2-voxels"`` or ``Cages(12)``.
    size : int, optional
        How many regions go into each union.
    """

    regions: str | Builder
    size: int = 2

    def __post_init__(self) -> None:
        _integers("size", [self.size], 1)
        if not isinstance(self.regions, Builder) and (
            not isinstance(self.regions, str) or self.regions not in NAMED
        ):
            raise ValueError(
                f"Joined takes a builder or one of {list(NAMED)}, not "
                f"{self.regions!r}."
            )

    def _build(self, layout: Layout, budget: Budget) -> Ragged:
        builder = self.regions
        builder = NAMED[builder] if isinstance(builder, str) else builder
        count = layout.count
        base = maximal(builder._build(layout, budget).as_sets(), count)
        if not len(base):
            return base
        need = c.JOIN_BYTES * pair_count(base, base, count)
        budget.require("Joining these regions", need)
        beside, n = _neighbours(base, count), len(base)
        # a group is a row of codes over the base regions
        groups = Ragged.groups(np.arange(n))
        for _ in range(self.size - 1):
            extra = unions(groups, beside, n)
            codes = len(extra.data) * self.size * base.lengths.max()
            budget.require("Joining these regions", c.JOIN_BYTES * codes)
            old = groups.take(extra.owner)
            grown = np.insert(old.data, old.ptr[1:], extra.data)
            larger = Ragged(pointers(old.lengths + 1), grown).as_sets()
            groups = maximal(Ragged.join([groups, larger]), n)
        return unions(groups, base, count)


def _neighbours(regions: Ragged, count: int) -> Ragged:
    """The codes of each region's neighbours: those with a maximal overlap."""
    placed, pieces = zip(*overlaps(regions, regions, count))
    a, b, shift = map(np.concatenate, zip(*placed))
    shared, n = Ragged.join(pieces), len(regions)
    # number codes by their place, to compare only one region's overlaps
    owner = shared.spread(a)
    places = regions.ptr[owner] + regions.locate(owner, shared.data)
    shared = shared.holding(places)
    near = shared.lengths < regions.lengths[a]
    inside = contained(shared, shared, len(regions.data))
    larger = shared.lengths[inside.outer] > shared.lengths[inside.inner]
    near[inside.inner[larger & near[inside.outer]]] = False
    return Ragged.from_pairs(a[near], (b + n * (shift // count))[near], n)


@dataclass(frozen=True)
class Windows(Builder):
    """One region for every place of a sliding window.

    The network needs coordinates, as in the tags ``"I2,3"`` of quimb's
    lattices. On a unit cell the window counts cells.

    Parameters
    ----------
    shape : int or sequence of int
        The number of sites in each direction.
    """

    shape: int | Sequence[int]

    def __post_init__(self) -> None:
        _integers("shape", self.shape, 1)

    def _build(self, layout: Layout, budget: Budget) -> Ragged:
        if not layout.dim:
            return _boxes(layout, self.shape, sliding=True)
        cells = list(product(*map(range, _fit(self.shape, layout.dim))))
        n = len(layout.scopes)
        codes = np.arange(n) + n * pack(cells)[:, None]
        return of_factors(Ragged.from_rows([codes.ravel()]), layout)


@dataclass(frozen=True)
class Blocks(Builder):
    """Disjoint blocks of sites, which gives block BP.

    The network needs coordinates, as in the tags ``"I2,3"`` of quimb's
    lattices.

    Parameters
    ----------
    shape : int or sequence of int
        The number of sites in each direction.
    """

    shape: int | Sequence[int]

    def __post_init__(self) -> None:
        _integers("shape", self.shape, 1)

    def _build(self, layout: Layout, budget: Budget) -> Ragged:
        if layout.dim:
            raise ValueError(
                "Blocks break the translations of a unit cell. Use "
                "cell.supercell(shape) with Windows(1), which is one block."
            )
        return _boxes(layout, self.shape, sliding=False)


def _fit(shape: int | Sequence[int], dim: int) -> Ints:
    counts = _integers("shape", shape, 1)
    if isinstance(shape, Iterable) and len(counts) != dim:
        raise ValueError(
            f"shape={shape!r} does not fit a lattice of {dim} dimensions."
        )
    return np.broadcast_to(counts, dim)


def _boxes(
    layout: Layout, shape: int | Sequence[int], sliding: bool
) -> Ragged:
    """The variables of boxes of sites: at every place, or side by side."""
    where = find_coordinates(layout)
    if where is None:
        raise ValueError(
            "Windows and Blocks need coordinates, such as a tag 'I2,3' on "
            "each tensor. Use Loops, or give the regions as a list."
        )
    sites = where.variables if where.on_variables else where.factors
    extent, cyclic = where.extent, where.wraps.any(axis=0)
    box = np.minimum(_fit(shape, len(extent)), extent)
    site = np.arange(len(sites))
    if sliding:
        inside = np.array(list(product(*map(range, box))))
        corner = (sites[:, None] - inside).reshape(-1, len(extent))
        corner = np.where(cyclic, corner % extent, corner)
        fits = (cyclic | ((corner >= 0) & (corner + box <= extent))).all(1)
        corner, site = corner[fits], np.repeat(site, len(inside))[fits]
    else:
        corner = sites // box
    boxes = Ragged.from_pairs(classify(scramble(*corner.T))[1], site, 0)
    if where.on_variables:
        return distinct(boxes.as_sets(), layout.count)
    return of_factors(boxes, layout)
