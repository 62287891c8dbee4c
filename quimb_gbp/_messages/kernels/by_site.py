"""Plain BP on a state with large bonds, one site at a time.

A sweep goes through the sites and back. On the way out each site sends to the
later ones, and on the way back to the earlier ones. So news crosses the whole
network in both directions. A site's messages share the ket, which has absorbed
all the others::

    m0 - ket - m1        out2 = ket(m0, m1) . bra(m3)
          |              out3 = ket(m0, m1) . bra(m2)
    m2 - bra - m3

No product needs a transpose, and each site stays in the cache.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._base import backend as bk
from ..._base.backend import Array
from ..._base.clock import check_time
from ..._base.ragged import Ragged, spans
from ..._network.network import Network
from .. import constants as c
from .batched import BatchedKernel
from .wiring import Wiring


def suits_sites(wiring: Wiring, network: Network) -> bool:
    """Whether each site is large enough to be worth its own calls."""
    layout = network.layout
    return bool(
        wiring.region_graph.bethe
        and layout.layered
        and isinstance(network.like, np.ndarray)
        and (layout.degrees == 2).all()
        and network.layers[0].size.mean() >= c.LARGE_SITE
    )


class _Site(NamedTuple):
    #: both on (physical index, bonds)
    ket: Array
    bra: Array
    #: for each bond, where the messages into and out of the site lie
    into: list[slice]
    out: list[slice]
    #: 0 if the site is the bond's earlier end, and 1 if it is the later
    ends: list[int]


class SiteKernel(BatchedKernel):
    """The batched kernel, but for its single-loop sweeps and its ln Z."""

    early_sweeps = c.COSTLY_SWEEPS_BEFORE_PUSH

    def sweep(
        self, x: Array, count: int, damping: float, convex: float
    ) -> tuple[Array, list[float]]:
        if convex:
            return super().sweep(x, count, damping, convex)
        residuals = []
        for _ in range(count):
            old, x = x, x.copy()
            with np.errstate(all="ignore"):
                for site, legs in self._visits:
                    check_time()
                    for leg, message in _sent(site, x, legs):
                        place = site.out[leg]
                        x[place] = _relaxed(message, x[place], damping)
                residuals.append(self._with_beliefs(x, old) / (1 - damping))
        return x, residuals

    def parent_logs(self, x: Array) -> np.ndarray:
        values = [
            message @ x[site.into[0]]
            for site in self._sites
            for _, message in _sent(site, x, [0])
        ]
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.log(np.array(values, complex))

    def _with_beliefs(self, x: Array, old: Array) -> float:
        """Set each bond's belief, and return how far anything has moved."""
        rows, sizes = (
            Ragged(self.child_ptr, x[self.split :]),
            np.diff(self.child_ptr),
        )
        first = spans(self.link_ptr[:-1:2], sizes)
        r, before = x[first] * x[first + rows.spread(sizes)], old[self.split :]
        r, before = (
            q / rows.spread(bk.nonzero(rows.reduce(np.add, abs(q))))
            for q in (r, before)
        )
        r = x[self.split :] = r * rows.spread(
            bk.phase(rows.reduce(np.add, r.conj() * before))
        )
        links, sent = Ragged(self.link_ptr, x[: self.split]), old[: self.split]
        sent = sent / links.spread(
            bk.nonzero(links.reduce(np.maximum, abs(sent)))
        )
        gaps = (
            rows.reduce(np.add, abs(r - before)).max(),
            abs(links.data - sent).max(),
        )
        return float(np.max(gaps))

    @cached_property
    def _sites(self) -> list[_Site]:
        network, layout = self.network, self.network.layout
        # the links of a bond are neighbours, in the order of its ends
        link = np.argsort(
            np.argsort(layout.scopes.data % layout.count, kind="stable")
        )
        places = [
            slice(*span) for span in itertools.pairwise(self.link_ptr.tolist())
        ]
        sites = []
        for f, row in enumerate(layout.scopes.holding(link).rows()):
            ket, bra = (
                np.moveaxis(
                    stacks[f].reshape(network.shape(f, k)), -1, 0
                ).copy()
                for k, stacks in enumerate(network.layers)
            )
            into, out = ([places[k ^ turn] for k in row] for turn in (0, 1))
            sites.append(_Site(ket, bra, into, out, (row % 2).tolist()))
        return sites

    @cached_property
    def _visits(self) -> list[tuple[_Site, list[int]]]:
        """Each site with the legs that it sends along, out and then back."""
        visits = [
            (site, [k for k, end in enumerate(site.ends) if end == way])
            for way in (0, 1)
            for site in self._sites[:: 1 - 2 * way]
        ]
        return [(site, legs) for site, legs in visits if legs]


def _sent(
    site: _Site, x: Array, legs: list[int]
) -> Iterator[tuple[int, Array]]:
    """What a site sends along some legs."""
    shapes = zip(site.ket.shape[1:], site.bra.shape[1:])
    matrices = [x[k].reshape(shape) for k, shape in zip(site.into, shapes)]
    ket, bra = site.ket, site.bra
    for k, matrix in enumerate(matrices):
        ket = ket if k in legs else _applied(ket, matrix, k + 1)
    for n, leg in enumerate(legs):
        rest = bra
        for k in legs[n + 1 :]:
            rest = _applied(rest, matrices[k].T, k + 1)
        yield leg, _joined(_around(ket, leg + 1), _around(rest, leg + 1))
        if leg != legs[-1]:
            bra = _applied(bra, matrices[leg].T, leg + 1)


def _joined(ket: Array, bra: Array) -> Array:
    """``m[a, b] = sum ket[i, a, j] bra[i, b, j]``, as a vector."""
    if ket.shape[2] == 1:
        return (ket[..., 0].T @ bra[..., 0]).ravel()
    return (ket @ bra.swapaxes(1, 2)).sum(axis=0).ravel()


def _around(x: Array, axis: int) -> Array:
    return x.reshape(math.prod(x.shape[:axis]), x.shape[axis], -1)


def _applied(x: Array, matrix: Array, axis: int) -> Array:
    """``y[..., b, ...] = sum_a x[..., a, ...] matrix[a, b]``."""
    rows = _around(x, axis)
    y = rows[..., 0] @ matrix if rows.shape[2] == 1 else matrix.T @ rows
    return y.reshape(*x.shape[:axis], -1, *x.shape[axis + 1 :])


def _relaxed(new: Array, old: Array, damping: float) -> Array:
    """A message of peak 1, in phase with the old one and damped by it."""
    new = new * (bk.phase(np.vdot(new, old)) / (abs(new).max() or 1))
    if damping:
        new = new + damping * (old / (abs(old).max() or 1) - new) * (new != 0)
        new = new / (abs(new).max() or 1)
    return new
