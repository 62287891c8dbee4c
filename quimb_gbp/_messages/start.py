"""Plain BP, as the start of GBP and as the source of its gauge."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce

import numpy as np

from .._base import backend as bk
from .._base.backend import Array
from .._base.ragged import Ints, Ragged, equal_rows, pointers, scramble
from .._contract.graded import fused_parity
from .._network.layout import Layout
from .._network.network import Network
from .._network.symmetric import conserving
from . import constants as c
from .kernels.base import Kernel
from .kernels.wiring import Wiring


@dataclass(frozen=True)
class PlainBP:
    """A BP state, converged or not."""

    network: Network
    #: the state, which for BP is dense in every kernel
    values: np.ndarray

    def beliefs(self) -> Ragged:
        """A belief for every variable, kept away from zero.

        A belief that starts near zero takes so long to grow that the run
        would seem to have converged.
        """
        layout = self.network.layout
        entries = layout.sizes[layout.degrees > 1].sum()
        shared = self.values[len(self.values) - entries :]
        rows = Ragged(pointers(layout.sizes), np.empty(0))
        values = np.ones(rows.ptr[-1], dtype=shared.dtype)
        values[rows.spread(layout.degrees > 1)] = shared
        sums = rows.spread(rows.reduce(np.add, values))
        values = values * bk.nonzero(abs(sums)) / bk.nonzero(sums)
        mean = rows.spread(rows.reduce(np.add, abs(values)) / rows.lengths)
        return rows.holding(values / bk.nonzero(mean) + c.PUSH)

    def incoming(self, legs: Ints, size: int) -> np.ndarray:
        """The messages into the factors along `legs`, all of one size."""
        start = link_starts(self.network.layout)
        return self.values[start[legs, None] + np.arange(size)]


def link_starts(layout: Layout) -> Ints:
    """Where each leg's message starts in BP's state, or -1 if it has none."""
    variables = layout.scopes.data % layout.count
    order = np.argsort(variables, kind="stable")
    order = order[np.repeat(layout.degrees > 1, layout.degrees)]
    start = np.full(len(variables), -1)
    start[order] = pointers(layout.sizes[variables[order]])[:-1]
    return start


def weighted_start(kernel: Kernel) -> Array:
    """BP's messages as simple update has them: its weights on the diagonal."""
    layout, weights = kernel.network.layout, kernel.network.source.weights
    diagonals = []
    for indices in layout.fused.rows():
        diagonal = np.ones(1)
        for i in indices[: len(indices) // 2]:
            w = weights.get(layout.names[i], np.ones(layout.index_size[i]))
            diagonal = np.kron(diagonal, abs(bk.to_numpy(w)))
        diagonals.append(np.diag(diagonal).ravel())
    x = np.concatenate([diagonals[v] for v in _row_variables(kernel.wiring)])
    x[kernel.split :] **= 2  # a belief is the product of two messages
    return kernel.adopt(x)


def symmetric_entries(kernel: Kernel) -> np.ndarray | None:
    """The entries of BP's state that a symmetry allows; None for all.

    A state's messages join equal charges. Those of any fermionic network are
    even. Sweeps keep the other entries at zero.
    """
    source, layout = kernel.network.source, kernel.network.layout
    is_state = source.legs and source.physical is not None
    if not (
        kernel.wiring.region_graph.bethe
        and kernel.size
        and (is_state or source.modes)
    ):
        return None
    modes, rows = source.index_modes(), list[Array]()
    for indices in layout.fused.rows():
        names = [layout.names[i] for i in indices]
        if is_state and all(
            k in source.legs for k in names[: len(names) // 2]
        ):
            kets = (
                conserving([source.legs[k]]) for k in names[: len(names) // 2]
            )
            rows.append(reduce(np.kron, [np.ones(1), *kets]).ravel())
        elif modes:
            odd = fused_parity(m.odd for k in names for m in modes[k])
            rows.append(1.0 - np.frombuffer(odd, np.uint8))
        else:
            rows.append(np.ones(layout.index_size[indices].prod()))
    return np.concatenate([rows[v] for v in _row_variables(kernel.wiring)])


def bp_start(kernel: Kernel, seed: int | None, push: bool) -> Array:
    """A start for BP from which it can break a symmetry.

    A few sweeps come first, so that a weak field decides the direction. The
    push then leans the same way on every bond, which avoids domain walls.
    """
    rng = np.random.default_rng(seed)
    x = np.ones(kernel.size)
    if kernel.network.layout.layered:
        x = _identities(kernel)
    elif push and not kernel.nonnegative:
        x += c.SIGNED_NOISE * rng.random(kernel.size)
    if (allowed := symmetric_entries(kernel)) is not None:
        x *= allowed
    if not push:
        return kernel.adopt(x)
    swept, residuals = kernel.sweep(
        kernel.adopt(x), kernel.early_sweeps, 0.0, 0.0
    )
    if all(map(math.isfinite, residuals)):
        x = bk.to_numpy(swept)
    if kernel.network.layout.layered:
        return kernel.adopt(_pushed(kernel, x, rng, c.PUSH))
    lean = c.PUSH_NOISE * rng.random(kernel.size)
    lean[kernel.wiring.dense_ptr[:-1]] += 1  # towards each first value
    return kernel.adopt(x * (1 + c.PUSH * lean))


def random_start(kernel: Kernel, seed: int | None) -> Array:
    rng = np.random.default_rng(seed)
    if kernel.network.layout.layered and kernel.wiring.region_graph.bethe:
        return kernel.adopt(_pushed(kernel, _identities(kernel), rng, 1.0))
    return kernel.adopt(rng.uniform(*c.RANDOM_RANGE, kernel.size))


def _row_variables(wiring: Wiring) -> Ints:
    """The variable of each row of `Wiring.dense_ptr`, for plain BP."""
    variables = wiring.children.variables.data
    return np.append(variables[wiring.link_child], variables)


def _matrices(kernel: Kernel) -> Iterator[Ints]:
    """Positions in BP's state, on (message, ket, bra), for each shape."""
    axes = kernel.network.layout.axes[_row_variables(kernel.wiring)]
    for group in equal_rows(scramble(*axes.T)):
        ket, bra = axes[group[0]]
        starts = kernel.wiring.dense_ptr[group, None, None]
        yield starts + np.arange(ket * bra).reshape(ket, bra)


def _identities(kernel: Kernel) -> np.ndarray:
    x = np.zeros(kernel.size)
    for where in _matrices(kernel):
        x[where] = np.eye(*where.shape[1:])
    return x


def _pushed(
    kernel: Kernel, x: np.ndarray, rng: np.random.Generator, size: float
) -> np.ndarray:
    """`x` with a random positive matrix added to each message."""
    x = x.copy()
    for where in _matrices(kernel):
        count, ket, bra = where.shape
        v = c.PUSH_NOISE * rng.random((count, max(ket, bra))) + 0.5
        v[:, 0] += 1
        v *= min(1, c.PUSHED_VALUES / v.shape[1]) ** 0.5
        # in phase with each message, whatever that is
        trace = np.trace(x[where], axis1=1, axis2=2)[:, None, None]
        x[where] += size * trace * v[:, :ket, None] * v[:, None, :bra]
    return x
