"""The NumPy kernel that holds each region's belief as a table of entries."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.special import entr

from ...._base import backend as bk
from ...._base.budget import Budget, bytes_for
from ...._base.clock import check_time
from ...._base.ragged import (
    Floats,
    Ints,
    Ragged,
    classify,
    equal_rows,
    pointers,
    scramble,
)
from ...._network.network import Network
from ... import constants as c
from ..base import Kernel, Messages
from ..wiring import Level, Wiring
from .children import Rule
from .lanes import bundles_of, packs_of
from .order import order_of
from .parents import Arrays, rebuild, totals
from .prune import prune
from .stand_in import StandIn
from .supports import Shapes, expected_entries, list_supports
from .sweep import Lanes, sweep


class Belief(NamedTuple):
    """One region's positive belief, on the configurations in `keys`."""

    variables: Ints
    keys: Ints
    values: Floats
    counting_number: int
    #: for a child, the logarithm that makes the product of all beliefs that
    #: of the factors; at a fixed point it is constant
    rest: Floats | float


def table_cost(wiring: Wiring, network: Network) -> tuple[float, float]:
    """The entries visited in a sweep, and the bytes needed, roughly."""
    parents = expected_entries(wiring.parents, network)
    children = expected_entries(wiring.children, network)
    links = np.bincount(wiring.link_parent, minlength=len(parents))
    work = parents @ (1.0 + links)
    state = children[wiring.link_child].sum() + children.sum()
    shapes = classify(wiring.parents.sizes.sequence_hash())[0]
    maps = min(work, c.MAP_VARIANTS * parents[shapes] @ links[shapes])
    copies = c.TABLE_COPIES if state < c.HUGE_STATE else c.HUGE_COPIES
    held = bytes_for(2 * parents.sum() + copies * state, network.like)
    piece = min(parents.sum(), c.TABLE_PIECE)
    listed = c.LARGEST_COPIES * parents.max() + c.PIECE_COPIES * piece
    # keys are as wide as real entries, and maps half as wide
    return float(work), float(held + bytes_for(listed + maps / 2, np.zeros(0)))


class TableKernel(Kernel):
    """Tables of entries, with integer maps from parents to children."""

    def __init__(
        self,
        wiring: Wiring,
        network: Network,
        parallel: bool,
        budget: Budget,
    ) -> None:
        most = budget.entries(np.zeros(0)) / c.LISTING_COPIES
        self._parents = list_supports(wiring.parents, network, most, True)
        self._children = list_supports(wiring.children, network, most, False)
        super().__init__(wiring, network, self._children.sizes)
        self.like = np.zeros(0, np.result_type(network.like, np.float64))
        self._floor = c.FLOOR if self.nonnegative else c.SIGNED_FLOOR
        self._link_map, maps = self._maps()
        colour = np.zeros_like(wiring.counts) if parallel else wiring.colours
        sizes, link_ptr = self._parents.sizes, self.link_ptr
        self._lanes = Lanes(
            *bundles_of(wiring, sizes, link_ptr, self._link_map, maps, colour),
            packs_of(wiring, link_ptr, self.child_ptr, colour),
        )
        self._order = order_of(wiring, *self._lanes)
        self._start, self._stride = self._lanes.bundles.places()
        self._weight, self._scale = self._weights(
            wiring.parents, self._parents, self._start, self._stride
        )
        stride = np.ones_like(colour)
        self.child_weight, self.child_scale = self._weights(
            wiring.children, self._children, self.child_ptr, stride
        )
        allowed = self.child_weight != 0
        if self.nonnegative and not self._weight.all():
            self._prune(self._weight, self.child_weight)
        #: the children's entries that only their parents' zeros rule out
        self._pruned = allowed & (self.child_weight == 0)
        self._belief = np.empty_like(self._weight)
        self._flow = np.empty(self.split, self.like.dtype)
        self._stiffness: dict[float, np.ndarray] = {}
        self._stand_in = StandIn(wiring, network, parallel, budget)

    def sweep(
        self, x: np.ndarray, count: int, damping: float, convex: float
    ) -> tuple[np.ndarray, list[float]]:
        if convex not in self._stiffness:
            packs = self._lanes.packs
            first = packs.children[packs.lane_ptr[:-1]]
            self._stiffness[convex] = self.wiring.stiffness(convex)[first]
        new, damping = x.copy(), float(damping)
        anchor = x if convex else new
        tables = self._weight, self.child_weight, self._belief
        arrays = Arrays(*tables, x=new, anchor=anchor, flow=self._flow)
        stiffness = self._stiffness[convex]
        rule = Rule(
            stiffness, damping, self._floor, self.nonnegative, self.strict
        )
        if self._stand_in.serves(
            (self._lanes, arrays, rule, True, self._order.tasks)
        ):
            return self._stand_in.sweep(self, x, count, damping, convex)
        residuals = []
        for i in range(count):
            if i:
                check_time()
            residual = sweep(self._lanes, self._order, arrays, rule, i == 0)
            residuals.append(residual)
        return new, residuals

    def parent_logs(self, x: np.ndarray) -> np.ndarray:
        scale = self._rebuild(x)
        sums = totals(self._lanes.bundles, self._belief)
        with np.errstate(divide="ignore", invalid="ignore"):
            logs = np.log(sums if self.nonnegative else sums.astype(complex))
        return logs + scale + self._scale

    def parent_entropies(self, x: np.ndarray) -> np.ndarray:
        """The entropy of each parent's belief, which must be non-negative."""
        self._rebuild(x)
        sums = totals(self._lanes.bundles, self._belief)
        entropies = totals(self._lanes.bundles, entr(self._belief))
        return entropies / sums + np.log(sums)

    def is_empty(self) -> bool:
        weight = self._weight
        if weight.all():
            return False
        if not self.nonnegative:
            weight = abs(weight)
            self._prune(weight, abs(self.child_weight))
        return not totals(self._lanes.bundles, weight).all()

    def ruled_out(self) -> np.ndarray:
        return self.child_weight == 0

    def supports(self) -> Ragged:
        shapes = self._children
        keys = [support.keys for support in shapes.supports]
        lengths = np.array([len(k) for k in keys], dtype=np.int64)
        data = np.concatenate([np.zeros(0, np.int64), *keys])
        return Ragged(pointers(lengths), data).take(shapes.shape)

    def adopt(self, x: np.ndarray) -> np.ndarray:
        # messages are divided out again, so none may be exactly zero
        x = x if bk.is_complex(self.like) else x.real
        x = np.where(abs(x) < self._floor, self._floor, x)
        unused = self.child_weight == 0
        if unused.any():
            x[self.on_state(unused)] = 1
        return x.astype(self.like.dtype, copy=False)

    def export(self, x: np.ndarray) -> Messages:
        messages = super().export(x)
        messages.values[self.on_state(self._pruned)] = 0
        return messages

    def marginals(
        self, x: np.ndarray, parents: Ints, columns: Ragged
    ) -> Iterator[tuple[Ints, np.ndarray]]:
        """Parents' beliefs summed onto some columns, as rows of any scale."""
        self._rebuild(x)
        shapes = self._parents.shape[parents]
        for ids in equal_rows(scramble(shapes, columns.sequence_hash())):
            support = self._parents.supports[shapes[ids[0]]]
            keys = support.project(columns[ids[0]])
            size = math.prod(support.sizes[i] for i in columns[ids[0]])
            support.release()
            entries = np.arange(len(keys))
            ones = np.ones(len(keys))
            onto = csr_array((ones, (entries, keys)), (len(keys), size))
            start = self._start[parents[ids]]
            stride = self._stride[parents[ids]]
            rows = self._belief[start[:, None] + stride[:, None] * entries]
            yield ids, rows @ onto

    def regions(self, x: np.ndarray) -> Iterator[Belief]:
        """The belief of each parent, and then of each child."""
        self._rebuild(x)
        wiring = self.wiring
        belief = np.maximum(self._belief, 1e-300 * (self._weight > 0))
        for a, shape in enumerate(self._parents.shape):
            keys = self._parents.supports[shape].keys
            values = belief[self._start[a] :: self._stride[a]][: len(keys)]
            yield Belief(wiring.parents.variables[a], keys, values, 1, 0.0)
        m, r = x[: self.split], x[self.split :]
        counts, weight = wiring.counts, self.child_weight
        rest = -np.bincount(self.child_entry(), np.log(m), len(r))
        rest = rest - np.repeat(counts, np.diff(self.child_ptr)) * np.log(r)
        belief = np.maximum(weight * r, 1e-300 * (weight > 0))
        for b, keys in enumerate(self.supports().rows()):
            at = slice(*self.child_ptr[b : b + 2])
            variables = wiring.children.variables[b]
            yield Belief(variables, keys, belief[at], counts[b], rest[at])

    def _rebuild(self, x: np.ndarray) -> np.ndarray:
        return rebuild(self._lanes.bundles, self._weight, x, self._belief)

    def _prune(self, weight: np.ndarray, child_weight: np.ndarray) -> None:
        start, step, ptr = self._start, self._stride, self.child_ptr
        stop = start + step * self._parents.sizes
        parent = np.column_stack([start, stop, step])[self.wiring.link_parent]
        child = np.column_stack([ptr[:-1], ptr[1:]])[self.wiring.link_child]
        ends = np.column_stack([parent, child, self._link_map])
        prune(ends, self._lanes.bundles.maps, weight, child_weight)

    def _maps(self) -> tuple[Ints, Ints]:
        """Where each link's map starts, and all maps.

        A map gives the child's entry for each entry of the parent.
        """
        wiring, parents, children = self.wiring, self._parents, self._children
        above = parents.shape[wiring.link_parent]
        below = children.shape[wiring.link_child]
        first, kind = classify(
            scramble(above, wiring.link_columns.sequence_hash(), below)
        )
        starts = pointers(parents.sizes[wiring.link_parent[first]])
        maps = np.empty(starts[-1], dtype=np.uint32)
        by_shape = Ragged.groups(above[first], len(parents.supports))
        for support, kinds in zip(parents.supports, by_shape.rows()):
            for k in kinds.tolist():
                check_time()
                keys = support.project(wiring.link_columns[first[k]])
                child = children.supports[below[first[k]]]
                maps[starts[k] : starts[k + 1]] = child.find(keys)
            support.release()
        return starts[kind], maps

    def _weights(
        self, level: Level, shapes: Shapes, start: Ints, stride: Ints
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each region's product of factors, and the logarithm taken out."""
        stacks, size = self.network.layers[0], shapes.sizes.sum()
        data = stacks.data.astype(self.like.dtype, copy=False)
        weight, scale = np.ones(size, data.dtype), np.zeros(len(level))
        starts = stacks.start[level.factors.data]
        for support, members in zip(shapes.supports, equal_rows(shapes.shape)):
            placements, n = level.placements(members[0]), len(support.keys)
            if not placements:
                continue
            pieces = min(len(members), -(-len(members) * n // c.TABLE_PIECE))
            entries = [support.project(p).astype(np.int32) for p in placements]
            support.release()
            for part in np.array_split(members, pieces):
                check_time()
                slot = level.factors.ptr[part]
                block, scale[part] = _product(
                    data[starts[slot + i, None] + at]
                    for i, at in enumerate(entries)
                )
                at = start[part, None] + stride[part, None] * np.arange(n)
                weight[at] = block
        return weight, scale


def _product(factors: Iterator[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The entrywise product, with rows that peak at 1, and their log scales.

    An entry is 0 only where a factor is, and never by underflow.
    """
    block = next(factors)
    scale = np.zeros(len(block))
    for factor in factors:
        allowed = (block != 0) & (factor != 0)
        block = block * factor
        peak = bk.nonzero(abs(block).max(axis=1))
        block /= peak[:, None]
        scale += np.log(peak)
        block[allowed & (block == 0)] = 1e-300
    return block, scale
