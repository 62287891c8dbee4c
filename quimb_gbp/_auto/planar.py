"""When a run is planar, and how its bond grows."""

from __future__ import annotations

import cmath
import math
from collections.abc import Generator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._base.budget import bytes_for, seconds_for
from .._environments.planar.corners import Corners
from .._environments.planar.environment import OpenPlane, PeriodicPlane
from .._messages.attempt import Attempt, Grouping, Outcome, Status
from .._messages.kernels.base import Messages
from .._regions.grid import Grid
from .._regions.placement import Planar
from . import constants as c
from .cache import NetworkCache
from .corrections import bond_seconds
from .settings import Settings
from .stages import Policy


def planar_policy(
    cache: NetworkCache, settings: Settings, grouping: Grouping
) -> Policy:
    """The attempts for ``regions="planar"`` or ``Planar(max_bond)``."""
    grid, bond = cache.grid(grouping, True), settings.request.regions.max_bond
    if grid is None:
        raise ValueError(
            "regions='planar' needs a network that lies in two dimensions: a "
            "lattice with two coordinates in its tags, a planar graph, or a "
            "cell that repeats in two directions. Use regions='auto'."
        )
    plan = _Plan(cache, settings, grouping, grid)
    need = plan.bytes(bond or c.SMALLEST_BOND)
    cache.budget.require(
        "This planar environment",
        need,
        "Choose a smaller max_bond or other regions",
    )
    if bond is None:
        seconds = min(c.PLANAR_SECONDS, c.PLANAR_SHARE * cache.budget.seconds)
        return (
            yield from plan.grown(
                plan.affordable(seconds) or [c.SMALLEST_BOND], seconds
            )
        )
    if grid.period is None:
        return (yield plan.attempt(bond))
    # from a settled smaller bond, the corners are far less likely to wander
    bonds = [b for b in plan.bonds() if b < bond and not plan.warm]
    return (yield from plan.with_corners([*bonds, bond], math.inf))


def automatic_planar(
    cache: NetworkCache, settings: Settings, grouping: Grouping
) -> Generator[Attempt, Outcome, Outcome | None]:
    """A planar outcome, if it is affordable and turns out to be accurate."""
    if not (settings.is_free and (grid := cache.grid(grouping, False))):
        return None
    # corners leave out the loops around a torus, and all but one term of a sum
    if grid.is_torus or (grid.period and cache.sectors(grouping) > 1):
        return None
    plan, size = _Plan(cache, settings, grouping, grid), grid.sizes.max()
    least = max(c.FIRST_BOND, round(c.LEAST_BOND_SHARE * size))
    if cache.gradient and grid.layout.layered:
        # one bond for all steps, so that an optimiser sees one function
        wanted = max(2 * c.FIRST_BOND, round(c.GRADIENT_BOND_SHARE * size))
        limit = c.PLANAR_SHARE * cache.budget.seconds
        fit = (b for b in range(wanted, least - 1, -1) if plan.fits(b, limit))
        if (bond := next(fit, None)) is None:
            return None
        if grid.period is None:
            outcome = yield plan.attempt(bond)
        else:
            bonds = [bond] if plan.warm else sorted({c.FIRST_BOND, bond})
            outcome = yield from plan.with_corners(bonds, c.PLANAR_SECONDS)
        return outcome if outcome.converged else None
    rival = (
        bond_seconds(grid.layout) if grid.layout.layered else c.REGION_SECONDS
    )
    seconds = max(c.AUTO_SECONDS, rival * (grid.layout.degrees > 1).sum())
    limit = min(seconds, c.PLANAR_SHARE * cache.budget.seconds)
    if max(bonds := plan.affordable(limit), default=0) < least:
        # regions would take about as long, so it may have all of the time
        if not plan.fits(least, min(seconds / 2, cache.budget.seconds)):
            return None
        bonds = [least]
    outcome = yield from plan.grown(bonds, limit)
    accurate = outcome.converged and outcome.state.truncation < c.ACCURATE
    return outcome if accurate else None


def sweep_seconds(grid: Grid, bond: int) -> float:
    """The time of one sweep of corners, or of boundaries in one direction."""
    area = grid.sizes[:, 0] * grid.sizes[:, 1]
    site = grid.sizes.prod(axis=1)
    if grid.layout.layered:
        site = np.minimum(site, c.TWO_LAYERS * site**0.75)
    entries = float(bond) ** 2 * area.sum()
    operations = (
        float(bond) ** 2 * site.sum() + c.BOUNDARY_PRODUCTS * bond * entries
    )
    move = seconds_for(operations, entries / 2, len(area))
    if grid.period is None:
        return c.BOUNDARY_MOVES * move
    return c.CORNER_MOVES * move + seconds_for(
        c.CORNER_PRODUCTS * bond * entries, 0, c.CORNER_MOVES * len(area)
    )


def balancing_seconds(grid: Grid) -> float:
    """The time to lay out and balance the sites, before any sweep."""
    site = grid.sizes.prod(axis=1)
    entries = c.TWO_LAYERS * site**0.5 if grid.layout.layered else site
    return seconds_for(0, c.BALANCING_PASSES * entries.sum())


@dataclass(frozen=True)
class _Plan:
    """The attempts on one grid, and what they cost."""

    cache: NetworkCache
    settings: Settings
    grouping: Grouping
    grid: Grid

    def bonds(self) -> list[int]:
        """The series of bonds, which doubles."""
        return [c.FIRST_BOND * 2**k for k in range(c.DOUBLINGS + 1)]

    def affordable(self, seconds: float) -> list[int]:
        """The series, ending at the largest even bond that fits."""
        largest, series = 0, self.bonds()
        for bond in range(c.SMALLEST_BOND, series[-1] + 1, 2):
            if not self.fits(bond, seconds / 2):
                break
            largest = bond
        return [b for b in series if 1.5 * b <= largest] + (
            [largest] if largest else []
        )

    def fits(self, bond: int, seconds: float) -> bool:
        sweeps = c.CORNER_SWEEPS if self.grid.period else 2
        in_time = sweeps * sweep_seconds(self.grid, bond) <= seconds
        return in_time and self.bytes(bond) <= self.cache.budget.memory

    def bytes(self, bond: int) -> float:
        """The sites, what is stored around each, and the largest products."""
        grid, source = self.grid, self.cache.source
        site, area = grid.sizes.prod(axis=1), grid.sizes.max(axis=1) ** 2
        if grid.period is None:
            # no bond is larger than half a row's
            bond = min(bond, area.max() ** min(len(area) ** 0.5, 64))
        if grid.layout.layered:
            site = np.minimum(
                site,
                c.TWO_LAYERS * site**0.5
                + c.JOINED_SITE * (site <= c.JOINED_SITE),
            )
        held = (
            c.SITE_COPIES * site.sum()
            + c.PLANAR_WORKSPACE * bond**2 * area.max()
        )
        if grid.period is None:
            held += c.STORED_BOUNDARIES * bond**2 * (area**0.5).sum()
        if grid.period or self.cache.gradient:
            copies = (
                c.TAPED_COPIES if self.cache.gradient else c.STORED_BOUNDARIES
            )
            held += copies * bond**2 * area.sum()
        return bytes_for(held, source.like) + c.POINT_BYTES * len(site)

    @cached_property
    def warm(self) -> Corners | None:
        """The user's corners, on these sites; None for other messages."""
        init, source = self.settings.init, self.cache.source
        if not isinstance(init, Messages):
            return None
        lattice = self.cache.lattice(self.grid)
        if init.corners is not None and init.corners.fits(lattice):
            return init.corners.on(lattice)
        chosen = (
            self.settings.request.automatic or init.automatic or init.planar
        )
        if chosen and init.factors == source.factor.max() + 1:
            return None
        raise ValueError(
            "The messages given as init belong to other regions, or to a "
            "network of another shape. Use those of a planar run."
        )

    def attempt(
        self, bond: int, start: Corners | None = None, **limits: Any
    ) -> Attempt:
        lattice, budget = self.cache.lattice(self.grid), self.cache.budget
        plane = (
            PeriodicPlane(lattice, start, budget)
            if start
            else OpenPlane(lattice, bond, budget)
        )
        return Attempt(
            "planar", self.grouping, Planar(bond), resume=plane, **limits
        )

    def grown(self, bonds: list[int], seconds: float) -> Policy:
        """Ever larger bonds, until truncation no longer shows."""
        if self.grid.period:
            if self.warm:
                bonds = [b for b in bonds if b >= self.warm.bond] or bonds[-1:]
            return (yield from self.with_corners(bonds, seconds, settles=True))
        for bond in bonds:
            outcome = yield self.attempt(bond)
            # a boundary can drop a branch that only the other direction shows
            doubt = outcome.state.doubt()
            if (
                max(outcome.state.truncation, doubt / len(self.grid.points))
                < c.SETTLED
            ):
                break
        return (
            outcome
            if doubt < c.MOST_DOUBT
            else replace(outcome, status=Status.DIVERGED)
        )

    def with_corners(
        self, bonds: list[int], seconds: float, settles: bool = False
    ) -> Policy:
        """Settle each bond roughly, and then the last one fully.

        If that fails, so that they wander, the bond before it is tried.
        """
        settled: list[Outcome] = []
        start = self.warm or (yield from self._best_start(bonds[0]))
        for bond in bonds:
            share = self._share(bond, seconds)
            if bond == bonds[-1] and not settles:
                last = yield self.attempt(bond, start, share=share)
                if last.status is not Status.DIVERGED:
                    return last
                break
            share = min(share, c.GROWING_SWEEPS)
            last = yield self.attempt(
                bond, start, share=share, tol=c.ROUGH_TOL
            )
            if last.status is not Status.DIVERGED:
                start, settled = last.state.corners, [*settled, last]
                if settles and last.state.truncation < c.SETTLED:
                    break
        for rough in reversed(settled):
            bond, start = rough.state.bond, rough.state.corners
            last = yield self.attempt(
                bond, start, share=self._share(bond, seconds)
            )
            if last.converged:
                break
        return last

    def _share(self, bond: int, seconds: float) -> float:
        return max(seconds / sweep_seconds(self.grid, bond), c.CORNER_SWEEPS)

    def _best_start(self, bond: int) -> Generator[Attempt, Outcome, Corners]:
        """The phase of the highest ln Z, or the first of those that tie.

        The last start keeps any symmetry, and may be a mixture of phases. Its
        larger truncation error must not win it a tie with a pure one.
        """
        options = self.cache.corner_starts(self.grid, self.settings.seed)
        if self.settings.init == "uniform":
            return options[-1]
        ends: list[tuple[float, Outcome]] = []
        for start in options:
            limits = {"share": c.STARTING_SWEEPS, "tol": c.ROUGH_TOL}
            outcome = yield self.attempt(bond, start, **limits)
            if outcome.residual < c.USABLE_RESIDUAL and cmath.isfinite(
                outcome.log_z
            ):
                margin = c.TIED + outcome.residual**2
                if start is options[-1]:
                    margin += outcome.state.truncation
                ends.append((margin * len(self.grid.points), outcome))
        if not ends:
            return options[-1]
        # it takes a gain beyond its own margin to displace an earlier start
        best = ends[0][1]
        for margin, outcome in ends[1:]:
            gain = outcome.log_z.real - best.log_z.real
            # an order of period 2 leaves the sign open, so take it positive
            turn = math.cos(outcome.log_z.imag) - math.cos(best.log_z.imag)
            is_open = abs(gain) < c.OPEN_SIGN and abs(turn) > 1
            if turn > 0 if is_open else gain > margin:
                best = outcome
        # on an infinite lattice, any lower ln Z for a cell has no weight
        gap = (
            c.DEFECT
            if self.grid.is_torus
            else c.TIED_CORNERS * len(self.grid.points)
        )
        lowest, corners = best.log_z.real - gap, best.state.corners
        tied = (o.state.corners for _, o in ends if o.log_z.real > lowest)
        rivals = tuple(filter(corners.differs_from, tied))
        return replace(corners, rivals=rivals and (corners, *rivals))
