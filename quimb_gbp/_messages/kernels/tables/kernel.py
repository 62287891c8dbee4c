"""The tables of a plan, and all that is asked of them."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.special import entr

from ...._base import backend as bk
from ...._base.budget import Budget, bytes_for
from ...._base.clock import check_time
from ...._base.ragged import (
    Ints,
    Ragged,
    classify,
    equal_rows,
    pointers,
    scramble,
)
from ...._network.network import Network
from ..base import Kernel, Messages
from ..wiring import Level, Wiring
from .children import Rule
from .lanes import blocks_of, packs_of
from .order import order_of
from .parents import Arrays, rebuild, totals
from .prune import Ends, prune
from .supports import Shapes, expected_entries, list_supports
from .sweep import Lanes, sweep

# Weights are built in pieces of about this many entries.
_PIECE = 2**18
# Listing the non-zero entries of a region holds this many arrays of them.
_LISTING_COPIES = 12


class Belief(NamedTuple):
    """One region's positive belief, on the configurations in `keys`."""

    variables: Ints
    keys: Ints
    values: np.ndarray
    counting_number: int
    #: for a child, the logarithm that makes the product of all beliefs that
    #: of the factors; at a fixed point it is constant
    rest: np.ndarray | None


def table_cost(wiring: Wiring, network: Network) -> tuple[float, float]:
    """The entries visited in a sweep, and the bytes needed, roughly."""
    parents = expected_entries(wiring.parents, network)
    children = expected_entries(wiring.children, network)
    width = bytes_for(1, network.like)
    links = np.bincount(wiring.link_parent, minlength=len(parents))
    work = parents @ (1.0 + links)
    state = children[wiring.link_child].sum() + children.sum()
    # regions of one shape share their maps
    shapes = classify(wiring.parents.sizes.sequence_hash())[0]
    maps = min(work, 64 * parents[shapes] @ links[shapes])
    # the solver's copies of the state: a huge one has a shorter history
    memory = (
        width * (2 * parents.sum() + (22 if state < 2**24 else 16) * state)
        + 4 * maps
    )
    return float(work), float(
        memory + 64 * parents.max() + 32 * min(parents.sum(), _PIECE)
    )


class TableKernel(Kernel):
    """Tables of entries, with integer maps from parents to children."""

    def __init__(
        self,
        wiring: Wiring,
        network: Network,
        parallel: bool,
        budget: Budget,
    ) -> None:
        most = budget.entries(np.zeros(0)) / _LISTING_COPIES
        self._parents = list_supports(wiring.parents, network, most, True)
        self._children = list_supports(wiring.children, network, most, False)
        super().__init__(wiring, network, self._children.sizes)
        self.like = np.zeros(0, np.result_type(network.like, np.float64))
        self._floor = 1e-150 if self.nonnegative else 1e-30
        self._link_map, maps = self._maps()
        colour = np.zeros_like(wiring.counts) if parallel else wiring.colours
        self._lanes = Lanes(
            *blocks_of(
                wiring,
                self._parents.sizes,
                self.link_ptr,
                self._link_map,
                maps,
                colour,
            ),
            packs_of(wiring, self.link_ptr, self.child_ptr, colour),
        )
        self._order = order_of(wiring, *self._lanes)
        self._start, self._stride = self._lanes.blocks.places()
        self._weight, self._scale = self._weights(
            wiring.parents, self._parents, self._start, self._stride
        )
        self.child_weight, self.child_scale = self._weights(
            wiring.children,
            self._children,
            self.child_ptr,
            np.ones_like(colour),
        )
        self._pruned = np.zeros(0, dtype=np.int64)
        if self.nonnegative and not self._weight.all():
            allowed = self.child_weight != 0
            self._prune(self._weight, self.child_weight)
            self._pruned = np.flatnonzero(allowed & (self.child_weight == 0))
        self._belief = np.empty_like(self._weight)
        self._flow = np.empty(self.split, self.like.dtype)
        self._stiffness: dict[float, np.ndarray] = {}

    def sweep(
        self, x: np.ndarray, count: int, damping: float, convex: float
    ) -> tuple[np.ndarray, list[float]]:
        if convex not in self._stiffness:
            packs = self._lanes.packs
            first = packs.children[packs.lane_ptr[:-1]]
            self._stiffness[convex] = self.wiring.stiffness(convex)[first]
        new, stiffness = x.copy(), self._stiffness[convex]
        arrays = Arrays(
            self._weight, self.child_weight, self._belief,
            new, x if convex else new, self._flow,
        )  # fmt: skip
        rule = Rule(
            stiffness,
            float(damping),
            self._floor,
            bool(self.nonnegative),
            self.strict,
        )
        residuals = []
        for i in range(count):
            if i:
                check_time()
            residuals.append(
                sweep(self._lanes, self._order, arrays, rule, i == 0)
            )
        return new, residuals

    def parent_logs(self, x: np.ndarray) -> np.ndarray:
        scale = self._rebuild(x)
        sums = totals(self._lanes.blocks, self._belief)
        with np.errstate(divide="ignore", invalid="ignore"):
            logs = np.log(sums if self.nonnegative else sums.astype(complex))
        return logs + scale + self._scale

    def parent_entropies(self, x: np.ndarray) -> np.ndarray:
        """The entropy of each parent's belief, which must be non-negative."""
        self._rebuild(x)
        sums = totals(self._lanes.blocks, self._belief)
        return totals(self._lanes.blocks, entr(self._belief)) / sums + np.log(
            sums
        )

    def is_empty(self) -> bool:
        weight = self._weight
        if weight.all():
            return False
        if not self.nonnegative:
            weight = abs(weight)
            self._prune(weight, abs(self.child_weight))
        return not totals(self._lanes.blocks, weight).all()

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
            x[np.concatenate([unused[self.child_entry()], unused])] = 1
        return x.astype(self.like.dtype, copy=False)

    def export(self, x: np.ndarray) -> Messages:
        messages = super().export(x)
        ruled_out = np.zeros(len(self.child_weight), dtype=bool)
        ruled_out[self._pruned] = True
        zero = np.concatenate([ruled_out[self.child_entry()], ruled_out])
        return replace(messages, values=np.where(zero, 0, messages.values))

    def marginals(
        self, x: np.ndarray, parents: Ints, columns: Ragged
    ) -> Iterator[tuple[Ints, np.ndarray]]:
        """Parents' beliefs summed onto some columns, as rows of any scale."""
        self._rebuild(x)
        shapes = self._parents.shape[parents]
        for ids in equal_rows(scramble(shapes, columns.sequence_hash())):
            support = self._parents.supports[shapes[ids[0]]]
            own = columns[ids[0]]
            keys = support.project(own)
            size = math.prod(support.sizes[c] for c in own)
            support.release()
            entries = np.arange(len(keys))
            onto = csr_array(
                (np.ones(len(keys)), (entries, keys)), (len(keys), size)
            )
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
            keys, step = self._parents.supports[shape].keys, self._stride[a]
            own = belief[self._start[a] :: step][: len(keys)]
            yield Belief(wiring.parents.variables[a], keys, own, 1, None)
        r, weight = x[self.split :], self.child_weight
        rest = -np.bincount(
            self.child_entry(), np.log(x[: self.split]), len(r)
        )
        rest = rest - np.repeat(
            wiring.counts, np.diff(self.child_ptr)
        ) * np.log(r)
        belief = np.maximum(weight * r, 1e-300 * (weight > 0))
        for b, shape in enumerate(self._children.shape):
            own = slice(*self.child_ptr[b : b + 2])
            keys = self._children.supports[shape].keys
            yield Belief(
                wiring.children.variables[b],
                keys,
                belief[own],
                wiring.counts[b],
                rest[own],
            )

    def _rebuild(self, x: np.ndarray) -> np.ndarray:
        return rebuild(self._lanes.blocks, self._weight, x, self._belief)

    def _prune(self, weight: np.ndarray, child_weight: np.ndarray) -> None:
        start, step, ptr = self._start, self._stride, self.child_ptr
        stop = start + step * self._parents.sizes
        ends = Ends(
            np.column_stack([start, stop, step])[self.wiring.link_parent],
            np.column_stack([ptr[:-1], ptr[1:]])[self.wiring.link_child],
            self._link_map,
            self._lanes.blocks.maps,
        )
        prune(ends, weight, child_weight)

    def _maps(self) -> tuple[Ints, Ints]:
        """Where each link's map starts, and all maps."""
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
        for support, members in zip(shapes.supports, shapes.members.rows()):
            placements, n = level.placements(members[0]), len(support.keys)
            if not placements:
                continue
            pieces = min(len(members), -(-len(members) * n // _PIECE))
            entries = [support.project(c).astype(np.int32) for c in placements]
            support.release()
            for part in np.array_split(members, pieces):
                check_time()
                slot = level.factors.ptr[part]
                block, scale[part] = _product(
                    data[
                        stacks.start[level.factors.data[slot + i], None] + own
                    ]
                    for i, own in enumerate(entries)
                )
                at = start[part, None] + stride[part, None] * np.arange(n)
                weight[at] = block
        return weight, scale


def _product(factors: Iterator[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Multiply matrices entry by entry, so that no non-zero underflows."""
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
