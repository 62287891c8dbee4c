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
from .._base.ragged import Ints, Ragged, classify, scramble
from .._network.coordinates import find_coordinates
from .._network.layout import Layout, pack
from .cages import MOST_FACES, cages
from .rings import loops, plaquettes
from .sets import contained, distinct, holders, maximal, overlaps, pair_count


class Builder(ABC):
    """A recipe for parent regions."""

    @abstractmethod
    def _build(self, layout: Layout, budget: Budget) -> Ragged:
        """Rows of variable codes."""


def variables_of(legs: Ragged, layout: Layout, kind: str) -> Ragged:
    """The R1 or R2 region of each row of leg codes."""
    scopes = layout.scopes
    step, leg = np.divmod(legs.data, len(scopes.data))
    if kind == "r1":
        return legs.holding(scopes.data[leg] + layout.count * step).as_sets()
    factors = legs.holding(scopes.owner[leg] + len(scopes) * step)
    return of_factors(factors.as_sets(), layout)


def of_factors(factors: Ragged, layout: Layout) -> Ragged:
    """All variables of each row of factor codes."""
    step, factor = np.divmod(factors.data, len(layout.scopes))
    each = layout.scopes.take(factor).shifted(layout.count * step)
    return Ragged(each.ptr[factors.ptr], each.data).as_sets()


def with_loose_faces(closed: Ragged, rings: Ragged, layout: Layout) -> Ragged:
    """Cages, and the plaquettes that lie in none of them."""
    loose = np.ones(len(rings), dtype=bool)
    loose[contained(closed, rings, len(layout.scopes.data)).inner] = False
    return Ragged.join([closed, rings.take(loose)])


def _require_kind(kind: str) -> None:
    if kind not in ("r1", "r2"):
        raise ValueError(f"kind must be 'r1' or 'r2', not {kind!r}.")


def _counts(name: str, value: Any, least: int) -> tuple[int, ...]:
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
    around = holders(faces, layout.count)
    code = faces.data[around.data]
    each = faces.take(faces.owner[around.data]).shifted(
        code % layout.count - code
    )
    return Ragged(each.ptr[around.ptr], each.data).as_sets()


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
        _counts("max_length", [self.max_length], 2)
        _require_kind(self.kind)

    def _build(self, layout: Layout, budget: Budget) -> Ragged:
        found = loops(layout, self.max_length, budget)
        return variables_of(found, layout, self.kind)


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
            _counts("sizes", self.sizes, 1)
        _require_kind(self.kind)

    def _build(self, layout: Layout, budget: Budget) -> Ragged:
        rings = plaquettes(layout)
        closed = cages(rings, layout)
        if not len(closed):
            raise ValueError(
                f"The network has no cage of up to {MOST_FACES} plaquettes, "
                "so it has no voxels. Use 'r1' or 'r2'."
            )
        if self.sizes is not None:
            # the sites are the tensors, or else the hyper-indices
            step, leg = np.divmod(closed.data, len(layout.scopes.data))
            tensors = layout.scopes.owner[leg] + len(layout.scopes) * step
            sites = np.minimum(
                closed.holding(tensors).as_sets().lengths,
                variables_of(closed, layout, "r1").lengths,
            )
            closed = closed.take(np.isin(sites, _counts("", self.sizes, 1)))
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
        _counts("size", [self.size], 1)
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
        budget.require(
            "Joining these regions", 64 * pair_count(base, base, count)
        )
        placed, pieces = zip(*overlaps(base, base, count))
        a, b, shift = map(np.concatenate, zip(*placed))
        shared = Ragged.join(pieces)
        # number codes by their place, to compare only one region's overlaps
        owner = shared.spread(a)
        shared = shared.holding(
            base.ptr[owner] + base.locate(owner, shared.data)
        )
        near = shared.lengths < base.lengths[a]
        inside = contained(shared, shared, len(base.data))
        larger = shared.lengths[inside.outer] > shared.lengths[inside.inner]
        near[inside.inner[larger & near[inside.outer]]] = False
        n = len(base)
        beside = Ragged.from_pairs(
            a[near], (b + n * (shift // count))[near], n
        )

        # a group is a row of codes over the base regions
        groups = Ragged(np.arange(n + 1), np.arange(n))
        for _ in range(self.size - 1):
            step, member = np.divmod(groups.data, n)
            extra = beside.take(member).shifted(n * step)
            need = 64.0 * len(extra.data) * self.size * base.lengths.max()
            budget.require("Joining these regions", need)
            old = groups.take(extra.spread(groups.owner))
            grown = Ragged.from_pairs(
                np.concatenate([old.owner, np.arange(len(old))]),
                np.concatenate([old.data, extra.data]),
                len(old),
            )
            groups = maximal(Ragged.join([groups, grown.as_sets()]), n)
        step, member = np.divmod(groups.data, n)
        each = base.take(member).shifted(count * step)
        return Ragged(each.ptr[groups.ptr], each.data)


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
        _counts("shape", self.shape, 1)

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
        _counts("shape", self.shape, 1)

    def _build(self, layout: Layout, budget: Budget) -> Ragged:
        if layout.dim:
            raise ValueError(
                "Blocks break the translations of a unit cell. Use "
                "cell.supercell(shape) with Windows(1), which is one block."
            )
        return _boxes(layout, self.shape, sliding=False)


def _fit(shape: int | Sequence[int], dim: int) -> Ints:
    counts = _counts("shape", shape, 1)
    if isinstance(shape, Iterable) and len(counts) != dim:
        raise ValueError(
            f"shape={shape!r} does not fit a lattice of {dim} dimensions."
        )
    return np.broadcast_to(counts, dim)


def _boxes(layout: Layout, shape: Any, sliding: bool) -> Ragged:
    where = find_coordinates(layout)
    if where is None:
        raise ValueError(
            "Windows and Blocks need coordinates, such as a tag 'I2,3' on "
            "each tensor. Use Loops, or give the regions as a list."
        )
    sites = where.variables if where.on_variables else where.factors
    extent, cyclic = where.extent, where.wraps.any(axis=0)
    shape = np.minimum(_fit(shape, len(extent)), extent)
    site = np.arange(len(sites))
    if sliding:
        inside = np.array(list(product(*map(range, shape))))
        corner = (sites[:, None] - inside).reshape(-1, len(extent))
        corner = np.where(cyclic, corner % extent, corner)
        fits = (cyclic | ((corner >= 0) & (corner + shape <= extent))).all(1)
        corner, site = corner[fits], np.repeat(site, len(inside))[fits]
    else:
        corner = sites // shape
    boxes = Ragged.from_pairs(classify(scramble(*corner.T))[1], site, 0)
    if where.on_variables:
        return distinct(boxes.as_sets(), layout.count)
    return of_factors(boxes, layout)
