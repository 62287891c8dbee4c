"""What the two kernels share: the state vector and the free energy.

The state is one vector: every link's message ``m``, then every child's
``r``. A parent's belief is its factors times its messages. A child's belief
is its factors ``F`` times ``r``.
"""

from __future__ import annotations

import itertools
import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..._base import backend as bk
from ..._base.backend import Array
from ..._base.ragged import Ints, Ragged, equal_rows, pointers, scramble, spans
from ..._network.network import Network
from .. import constants as c
from .wiring import Wiring


@dataclass(frozen=True, eq=False)
class Messages:
    """The state of a run. Pass it as ``init`` to start another from it."""

    #: which regions they belong to
    fingerprint: int
    #: a copy of the state vector
    values: np.ndarray = field(repr=False)
    #: for each child, the configurations that its entries stand for
    supports: Ragged = field(repr=False)
    #: whether they are messages of plain BP
    bethe: bool
    #: the number of the uniform basis they are in, if not in the user's
    basis: int | None = None
    #: the BP messages that fixed that basis
    anchor: Messages | None = field(default=None, repr=False)
    #: whether the user did not choose their regions; and the network's size
    automatic: bool = False
    factors: int = 0
    #: whether they are of a planar run; for a unit cell, its corners
    planar: bool = False
    corners: Any = field(default=None, repr=False)
    #: whether ket and bra are in unlike phases, so that Z may have any phase
    crossed: bool = False
    #: the supercell that they are on, if any
    cells: Any = None

    @classmethod
    def none(cls) -> Messages:
        """What an exact run has: it needs no start, and gives none."""
        return cls(0, np.zeros(0), Ragged.from_rows([]), False)


class Kernel(ABC):
    """A network's regions, ready to be swept."""

    def __init__(self, wiring: Wiring, network: Network, sizes: Ints) -> None:
        self.wiring, self.network = wiring, network
        self.nonnegative = network.nonnegative
        #: Whether the residual also counts how far messages move. A belief of
        #: plain BP is the product of two, and can settle long before they do.
        self.strict = wiring.region_graph.bethe
        self.link_ptr = pointers(sizes[wiring.link_child])
        self.child_ptr = pointers(sizes)
        #: where the messages end and the children's entries begin
        self.split = int(self.link_ptr[-1])
        self.size = self.split + int(self.child_ptr[-1])

    #: each child's product of factors, and the logarithm taken out of it
    child_weight: np.ndarray
    child_scale: np.ndarray
    #: an array of the state's backend and dtype
    like: Array
    #: the sweeps that a start takes before it breaks any symmetry
    early_sweeps = c.SWEEPS_BEFORE_PUSH

    @abstractmethod
    def sweep(
        self, x: Array, count: int, damping: float, convex: float
    ) -> tuple[Array, list[float]]:
        """Sweep `count` times, leaving `x` as it is.

        With `convex` above 0, these are the inner sweeps of the double loop
        (see `Wiring.stiffness`). Returns the new state and each sweep's
        largest residual.
        """

    @abstractmethod
    def parent_logs(self, x: Array) -> np.ndarray:
        """The logarithm of each parent's partition function."""

    @abstractmethod
    def is_empty(self) -> bool:
        """Whether the zeros alone leave no configuration."""

    @abstractmethod
    def ruled_out(self) -> np.ndarray:
        """Which entries of the children the network's zeros forbid."""

    def supports(self) -> Ragged:
        """The configuration that each entry of each child stands for."""
        rows = Ragged(self.child_ptr, np.empty(0))
        return rows.holding(rows.column)

    def child_entry(self) -> Ints:
        """For each entry of each message, the entry of its child."""
        starts = self.child_ptr[self.wiring.link_child]
        return spans(starts, np.diff(self.link_ptr))

    def on_state(self, per_entry: Ints) -> Ints:
        """A value for each child's entry, repeated for its messages too."""
        return np.append(per_entry[self.child_entry()], per_entry)

    def adopt(self, x: np.ndarray) -> Array:
        """Make a state from a NumPy vector."""
        return bk.convert(x, self.like)

    def uniform(self) -> Array:
        return self.adopt(np.ones(self.size))

    def from_children(self, r: np.ndarray) -> Array:
        """The state with this `r`, and messages ``m = r ** (-c / links)``.

        Here c is the child's counting number. Signed networks get ``m = 1``.
        """
        wiring, links = self.wiring, np.diff(self.wiring.child_links)
        rows = Ragged(self.child_ptr, r)
        r = r / rows.spread(bk.nonzero(rows.reduce(np.maximum, abs(r))))
        if self.nonnegative:
            r = abs(r)
            # a child with a positive counting number would divide by it
            share = np.maximum(-wiring.counts / links, 0)
            m = (r ** rows.spread(share))[self.child_entry()]
        else:
            m = np.ones(self.split)
        x = np.concatenate([m, r])
        del m, r, rows  # this is the peak of a huge run's memory
        return self.adopt(x)

    def from_beliefs(self, beliefs: Ragged) -> Array:
        """A state near the one in which each variable has its BP belief."""
        level, layout = self.wiring.children, self.network.layout
        # a child's own factors supply their share of each belief themselves
        slots = level.columns.spread(level.factors.owner)
        inside = np.bincount(
            level.variables.ptr[slots] + level.columns.data,
            minlength=len(level.variables.data),
        )
        share = 1 - inside / layout.degrees[level.variables.data]
        supports = self.supports()
        r = np.ones(len(supports.data), dtype=beliefs.data.dtype)
        shapes = scramble(level.sizes.sequence_hash(), supports.set_hash())
        for members in equal_rows(shapes):
            keys, sizes = supports[members[0]], level.sizes[members[0]]
            block = np.ones((len(members), len(keys)), dtype=r.dtype)
            for column, size in reversed(list(enumerate(sizes))):
                keys, digit = np.divmod(keys, size)
                place = level.variables.ptr[members] + column
                start = beliefs.ptr[level.variables.data[place]]
                b = beliefs.data[start[:, None] + np.arange(size)]
                b = b * bk.nonzero(abs(b)) ** (share[place, None] - 1)
                block *= b[:, digit]
            starts = self.child_ptr[members, None]
            r[starts + np.arange(block.shape[1])] = block
        return self.from_children(r)

    def export(self, x: Array) -> Messages:
        graph, values = self.wiring.region_graph, bk.to_numpy(x).copy()
        return Messages(
            graph.fingerprint, values, self.supports(), graph.bethe
        )

    def translate(self, messages: Messages) -> np.ndarray:
        """The values of `messages` on this kernel's entries, 0 if missing.

        If they belong to other links, only the children's part is returned.
        """
        old, new = messages.supports, self.supports()
        at = new.column
        if not np.array_equal(old.data, new.data):
            at = np.concatenate(list(map(_search, old.rows(), new.rows())))
        split = len(messages.values) - len(old.data)
        starts = new.spread(split + old.ptr[:-1])
        links = pointers(old.lengths[self.wiring.link_child])
        if links[-1] == split:
            sizes = np.diff(self.link_ptr)
            starts = np.concatenate([np.repeat(links[:-1], sizes), starts])
            at = self.on_state(at)
        return np.where(at >= 0, messages.values[starts + at], 0)

    def load(self, messages: Messages) -> Array:
        """A state from the messages of a run that may have had other zeros."""
        values = self.translate(messages)
        if self.nonnegative:
            values = abs(values)
        usable = np.isfinite(values) & (values != 0)
        values = np.where(usable, values, c.REVIVED_ENTRY)
        if len(values) < self.size:
            return self.from_children(values)
        return self.adopt(values)

    def moved(self, x: Array, other: Kernel) -> Array:
        """A state of this kernel as one of `other`, for the same factors."""
        values = other.translate(self.export(x))
        # an entry that a child's own factors rule out has no value yet
        free = other.on_state(other.child_weight == 0)
        return other.adopt(np.where(free & (values == 0), 1, values))

    def beliefs(self, x: Array) -> Ragged:
        """Each child's belief, with moduli that sum to 1."""
        q = self.child_weight * bk.to_numpy(x[self.split :])
        rows = Ragged(self.child_ptr, q)
        norms = bk.nonzero(rows.reduce(np.add, abs(q)))
        return rows.holding(q / rows.spread(norms))

    def log_z(self, x: Array) -> complex:
        """Kikuchi's ``ln Z = sum_parents ln Z_a - sum_children ln Y_b``.

        With counting number c, M the product of a child's messages, and belief
        ``q = F r``: ``ln Y = sum q ln(M r^c)``, or if signed
        ``Y = sum q M r^c``. Both are stationary, so the error is quadratic in
        the residual. No root is taken, which keeps the phase.
        """
        parents = self.parent_logs(x).sum()
        if not np.isfinite(parents) or not self.split:
            return complex(parents)
        state, counts = bk.to_numpy(x), self.wiring.counts
        cuts = [*range(0, len(counts), c.CHILDREN_PIECE), len(counts)]
        with np.errstate(all="ignore"):
            children = sum(
                self._log_y(state, *span).sum()
                for span in itertools.pairwise(cuts)
            )
        return complex(parents - children + counts @ self.child_scale)

    def _log_y(self, state: np.ndarray, first: int, last: int) -> np.ndarray:
        """``ln Y`` of a range of children."""
        wiring, ptr = self.wiring, self.child_ptr[first : last + 1]
        dtype = np.float64 if self.nonnegative else np.complex128
        counts, weight = (
            wiring.counts[first:last],
            self.child_weight[ptr[0] : ptr[-1]],
        )
        rows, (lo, hi) = (
            Ragged(ptr - ptr[0], weight),
            wiring.child_links[[first, last]],
        )
        m = state[self.link_ptr[lo] : self.link_ptr[hi]].astype(dtype)
        r = state[self.split + ptr[0] : self.split + ptr[-1]].astype(dtype)
        r = r / rows.spread(rows.reduce(np.add, weight * r))
        child = wiring.link_child[lo:hi] - first
        entry = spans(rows.ptr[child], rows.lengths[child])
        logs, log_r = np.log(bk.nonzero(m)), np.log(bk.nonzero(r))
        product = np.bincount(entry, logs.real, len(r))
        if self.nonnegative:
            product += rows.spread(counts) * log_r
            return rows.reduce(np.add, weight * r * product)
        power, zeros = (
            rows.spread(counts + 1),
            np.bincount(entry, m == 0, len(r)),
        )
        live = (zeros == 0) & ((r != 0) | (power == 0)) & (weight != 0)
        terms = product + 1j * np.bincount(entry, logs.imag, len(r))
        terms = np.where(live, terms + power * log_r, -math.inf)
        peak = rows.reduce(np.maximum, terms.real)
        terms = weight * np.exp(terms - rows.spread(peak))
        return peak + np.log(rows.reduce(np.add, terms))


def _search(keys: Ints, wanted: Ints) -> Ints:
    """The position of each of `wanted` in the sorted `keys`, or -1."""
    return np.where(np.isin(wanted, keys), np.searchsorted(keys, wanted), -1)
