"""Clusters around BP or GBP, as an environment."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from itertools import pairwise
from typing import Any

import numpy as np

from ..._base import backend as bk
from ..._base.backend import Array
from ..._base.errors import TooWide
from ..._base.ragged import Ints, Ragged, pointers
from ..._network.tiling import Tiling
from ..._network.weights import logs_in_gauges
from ..._regions.clusters import Expansion
from .. import constants as c
from ..beliefs.environment import Beliefs
from ..beliefs.skeleton import Skeleton, ratios
from ..environment import Environment, Local
from ..groups import Group, Opening, Place
from .choice import ClusterChoice
from .evaluate import Workers, evaluate
from .families import Family, Leaves
from .fermions import in_order_of
from .on_bp import on_bp, row_sums
from .on_gbp import on_gbp, with_loops
from .sites import BP

ZERO_BELIEFS = (
    "Some beliefs are exactly zero, so the clusters' gradient by an entry "
    "that is zero can be wrong. Add a tiny number to such entries, or use "
    "gloops=0."
)


class Clusters(Environment):
    """Larger clusters, each closed by the messages of some beliefs.

    With counting numbers c, ``Z = Z_beliefs * prod (Z_cluster) ** c``. Each
    order has the clusters up to one size of the `choice`.
    """

    responds = True

    def __init__(
        self,
        beliefs: Beliefs,
        choice: ClusterChoice,
        combine: str | None,
        workers: Workers,
    ) -> None:
        super().__init__(beliefs.source, beliefs.budget)
        self.layout, self.combine = beliefs.layout, combine
        self.orders = choice.sizes or (choice.given,)
        self._beliefs, self._choice, self._workers = beliefs, choice, workers

    def log_z(self) -> complex:
        return self._beliefs.log_z()

    def gradient(self) -> list[np.ndarray]:
        return self._beliefs.gradient()

    def gradient_doubts(self) -> tuple[str, ...]:
        return (ZERO_BELIEFS,) if self._beliefs.divides_by_zero else ()

    def shortened(self, orders: int) -> Environment:
        if not self._choice.sizes or orders >= len(self.orders):
            return self
        choice = ClusterChoice(self._choice.sizes[:orders])
        return Clusters(self._beliefs, choice, self.combine, self._workers)

    def is_far(self, group: Group) -> bool:
        return self._beliefs.is_far(group)

    def supercell(self, shape: tuple[int, ...]) -> tuple[Clusters, Tiling]:
        if isinstance(self._choice.given, list):
            raise ValueError(
                "Correlations on a unit cell take no list of clusters. Give "
                "gloops as a size or a builder."
            )
        beliefs, tiling = self._beliefs.supercell(shape)
        return Clusters(
            beliefs, self._choice, self.combine, self._workers
        ), tiling

    def parameters(self) -> list[np.ndarray]:
        return self._beliefs.parameters()

    def varied(self, parameters: list[Array]) -> Clusters:
        # a gradient cannot be followed into another process
        workers = replace(self._workers, executor=None)
        beliefs = self._beliefs.varied(parameters)
        return Clusters(beliefs, self._choice, self.combine, workers)

    def onto_tensors(self, gradients: list[np.ndarray]) -> list[np.ndarray]:
        return self._beliefs.onto_tensors(gradients)

    def in_users_gauge(self, gradients: list[np.ndarray]) -> list[np.ndarray]:
        return self._beliefs.in_users_gauge(gradients)

    def log_corrections(self) -> Array:
        return self._log_corrections

    @cached_property
    def _log_corrections(self) -> Array:
        state, is_bp = self._beliefs.state, self._beliefs.is_bp
        expansion = self._choice.covering(self._beliefs)
        rows, counts = expansion.clusters, expansion.counts
        if len(rows) and not is_bp:
            used = with_loops(state.wiring, rows)
            rows, counts = rows.take(used), counts[:, used]
        if not len(rows):
            return bk.as_complex(bk.convert(np.zeros(len(counts)), state.x))
        logs = (
            self._logs_on_bp(rows)[0]
            if is_bp
            else self._logs(*on_gbp(state, rows))
        )
        xp = bk.namespace(state.x)
        with np.errstate(divide="ignore", invalid="ignore"):
            counts = bk.convert(counts, logs)
            if self.combine == "sum":
                return xp.log(1 + counts @ (xp.exp(logs) - 1))
            return counts @ logs

    def around(self, groups: Sequence[Group]) -> list[Local]:
        centre = self._beliefs.stitcher.centre
        places = [centre(self.groups, group.indices) for group in groups]
        joined = [k for k, p in enumerate(places) if self._joins(p)]
        pairs = [(groups[k], places[k]) for k in joined]
        direct = dict(
            zip(joined, self._in_clusters(*zip(*pairs)) if pairs else ())
        )
        return [
            direct.get(k) or self._along_paths(group)
            for k, group in enumerate(groups)
        ]

    def ratios(self, groups: Sequence[Group]) -> list[Local]:
        if not self._beliefs.is_bp:
            raise TooWide
        patches, found = self._beliefs.patches, []
        for group in groups:
            skeleton = patches.stitcher.around(
                patches.factors_of(group)
            ).factors
            extras, counts = self._choice.beside(self._beliefs, skeleton)
            found.append(Local(ratios(patches, group, extras), counts))
        return found

    def _joins(self, centre: set[Place]) -> bool:
        """Whether the smallest clusters hold a path between some factors."""
        beliefs = self._beliefs
        # stitched regions bring their own paths
        if not beliefs.is_bp or beliefs.stitcher.is_connected(centre):
            return True
        return self._choice.joins(beliefs, centre)

    def _along_paths(self, group: Group) -> Local:
        """A group with paths that join it, and with each loop beside those."""
        patches = self._beliefs.patches
        skeleton = Skeleton(patches, group, patches.like)
        extras, counts = self._choice.beside(self._beliefs, skeleton.factors)
        rows = [skeleton.closed(extra)[0] for extra in extras]
        return Local(bk.stack_rows(rows), counts, joined=False)

    def _in_clusters(
        self, groups: Sequence[Group], places: Sequence[set[Place]]
    ) -> list[Local]:
        """Groups in the clusters that hold their factors, at `places`."""
        beliefs, factors = self._beliefs, len(self.layout.scopes)
        centres = [sorted(f + factors * cell for f, cell in p) for p in places]
        expansion = self._choice.around(beliefs, centres)
        members = Ragged.groups(expansion.owner).rows()
        shown: Any = list(map(self._shown, groups))
        if beliefs.is_bp and not any(None in codes for codes in shown):
            rows = self._on_bp(expansion, centres, list(map(sorted, shown)))
            rows = list(map(self._arranged, rows, groups, centres))
        else:
            rows = [
                self._stitched(group, expansion.clusters.take(ids))
                for group, ids in zip(groups, members)
            ]
        return [
            Local(
                x,
                expansion.counts[:, ids],
                norms=partial(self._norms, expansion.clusters, ids)
                if beliefs.is_bp
                else None,
            )
            for x, ids in zip(rows, members)
        ]

    def _norms(self, clusters: Ragged, ids: Ints, normalized: str) -> Array:
        """Some clusters' norms. With "global", the whole state's is 1."""
        rows, factors = clusters.take(ids), len(self.layout.scopes)
        logs, inner = self._logs_on_bp(rows)
        on_sites, on_bonds = logs_in_gauges(self._beliefs.network)
        sites = rows.holding(rows.data % factors)
        logs = logs + row_sums(bk.convert(on_sites, logs), sites)
        logs = logs - row_sums(bk.convert(on_bonds, logs), inner)
        if normalized == "global":
            whole = self._multiplied.log_corrections()[-1] + bk.convert(
                on_sites.sum() - on_bonds.sum(), logs
            )
            # quimb divides the norm out of its first few tensors
            first = min(factors, c.NORMALISED_TENSORS)
            shares = sites.reduce(np.add, (sites.data < first) / first)
            logs = logs - whole * bk.convert(shares, logs)
        return bk.namespace(logs).exp(logs)

    @cached_property
    def _multiplied(self) -> Clusters:
        return Clusters(self._beliefs, self._choice, "prod", self._workers)

    def _logs_on_bp(self, rows: Ragged) -> tuple[Array, Ragged]:
        """``ln(Z / Z_BP)`` of each cluster, and the variables inside it."""
        bp, closed = BP(self._beliefs.state), np.zeros(len(rows.data), bool)
        families, leaves, inner = on_bp(bp, rows, closed, rows.where(closed))
        return self._logs(families, leaves) + row_sums(
            bp.log_overlaps(), inner
        ), inner

    def _logs(self, families: list[Family], leaves: Leaves) -> Array:
        values = evaluate(families, leaves, self.budget, self._workers)[0]
        with np.errstate(divide="ignore", invalid="ignore"):
            return bk.namespace(values).log(bk.as_complex(values))

    def _shown(self, group: Group) -> set[Any]:
        """The variables that a group shows; None for an index in a factor."""
        if group.opening is Opening.CUT:
            return set()
        return {self.layout.index_code(*index) for index in group.indices}

    def _on_bp(
        self,
        expansion: Expansion,
        centres: list[list[int]],
        shown: list[list[int]],
    ) -> list[Array]:
        """For each centre, a row for each of its clusters, many at a time."""
        rows, owner = expansion.clusters, expansion.owner
        cut = Ragged.from_rows(() if s else k for k, s in zip(centres, shown))
        opened = cut.locate(rows.spread(owner), rows.data) >= 0
        variables = Ragged.from_rows(shown).take(owner)
        bp = BP(self._beliefs.state)
        families, leaves, _ = on_bp(bp, rows, opened, variables)
        entries, ptr = evaluate(families, leaves, self.budget, self._workers)
        ends = pairwise(pointers(np.bincount(owner)).tolist())
        return [entries[ptr[a] : ptr[b]].reshape(b - a, -1) for a, b in ends]

    def _arranged(self, rows: Array, group: Group, centre: list[int]) -> Array:
        """Rows on the centre's axes, traced and turned to the group's."""
        axes = self.layout.index_axes(sorted(self._shown(group)))
        for code in centre if group.opening is Opening.CUT else ():
            cell, factor = divmod(code, len(self.layout.scopes))
            inner = self._beliefs.network.recipe.inner[factor].tolist()
            kets = self.groups.sized((index, cell) for index in inner)
            axes |= kets | {("bra", k): size for k, size in kets.items()}
        # an index that is not wanted is traced with its bra's
        traced: dict[Hashable, Hashable] = {
            ("bra", k): k for k in axes if k not in group.output
        }
        labels = [-1, *(traced.get(k, k) for k in axes)]
        count = rows.shape[0]
        rows = rows.reshape(count, *axes.values())
        if self.source.modes:
            rows = in_order_of(rows, [*axes], [*group.output], self.source)
        return bk.einsum(rows, labels, [-1, *group.output]).reshape(count, -1)

    def _stitched(self, group: Group, clusters: Ragged) -> Array:
        """A row for each cluster, from the regions that its factors lie in."""
        factors, rows = len(self.layout.scopes), []
        for codes in clusters.rows():
            members = {(k % factors, k // factors) for k in codes.tolist()}
            rows.append(self._beliefs.closed(group, members))
        return bk.stack_rows(rows)
