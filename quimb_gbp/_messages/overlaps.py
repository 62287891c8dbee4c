"""Compare and combine states of plain BP, whatever the gauge of the bonds."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from .._base import backend as bk
from .._base.ragged import (
    Floats,
    Ints,
    Ragged,
    equal_rows,
    pointers,
    scramble,
    spans,
)
from .._network.layout import Layout
from . import constants as c
from .kernels.base import Messages


class States:
    """The layout of BP's state: each variable's messages, then the beliefs."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        #: the variables that carry messages
        self.shared = np.flatnonzero(layout.degrees > 1)
        self._degrees, self._sizes = (
            layout.degrees[self.shared],
            layout.sizes[self.shared],
        )
        self._first = pointers(self._degrees * self._sizes)
        self._entries = Ragged(pointers(self._sizes), np.empty(0))

    def overlaps(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """For each shared variable, 1 if two states agree there; 0 if
        disjoint.

        With messages a and b on a bond it is ``(a.b')(a'.b) / (a.b)(a'.b')``.
        On a hyper-index it is ``(sum sqrt(p p'))^2``.
        """
        entries, end = self._entries, self._first[-1]
        a = spans(self._first[:-1], self._sizes)
        b = a + entries.spread(self._sizes)

        def dot(u: np.ndarray, v: np.ndarray) -> np.ndarray:
            return entries.reduce(np.add, u * v)

        norms = dot(x[a], x[b]) * dot(y[a], y[b])
        bonds = dot(x[a], y[b]) * dot(y[a], x[b]) / bk.nonzero(norms)
        return np.where(
            self._degrees == 2,
            bonds,
            fidelities(*map(entries.holding, (x[end:], y[end:]))),
        )

    def spliced(self, x: np.ndarray, y: np.ndarray, part: int) -> np.ndarray:
        """`x`, but `y` on one connected part of the network."""
        inside = self.layout.parts[self.shared] == part
        return np.where(self._rows.spread(inside[self._row_variable]), y, x)

    def blended(
        self, x: np.ndarray, y: np.ndarray, share: float
    ) -> np.ndarray:
        """Each message of `x`, plus a share of `y`'s in phase with it."""
        rows = self._rows
        x, y = (
            z / rows.spread(bk.nonzero(rows.reduce(np.maximum, abs(z))))
            for z in (x, y)
        )
        return x + share * y * rows.spread(
            bk.phase(rows.reduce(np.add, y.conj() * x))
        )

    def opposed(self, x: np.ndarray) -> list[np.ndarray]:
        """Non-negative states far from `x`.

        The first favours what `x` avoids. Beyond two values, the second
        favours each variable's first, as an ordered Potts model does.
        """
        entries, rows = self._entries, self._rows
        beliefs = entries.holding(abs(x[self._first[-1] :]))
        peaks = bk.nonzero(beliefs.reduce(np.maximum, beliefs.data))
        p = beliefs.holding(
            (beliefs.data / beliefs.spread(peaks)).clip(c.GROWN_FLOOR)
        )
        noise = np.random.default_rng(0).uniform(*c.RANDOM_RANGE, len(x))
        x = abs(x) / rows.spread(bk.nonzero(rows.reduce(np.maximum, abs(x))))
        inverted = (
            x.clip(c.GROWN_FLOOR)
            * noise
            / p.take(self._row_variable).data ** 2
        )
        first = (rows.column == 0) + c.UNLIKELY_VALUE
        return [inverted, first] if self._sizes.max() > 2 else [inverted]

    def crossed(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Messages whose ket is in the phase `x`, and whose bra is in `y`."""
        axes, out = (
            self.layout.axes[self.shared[self._row_variable], 0],
            x.copy(),
        )
        for group in equal_rows(scramble(axes)):
            size = axes[group[0]]
            where = self._rows.ptr[group, None, None] + np.arange(
                size**2
            ).reshape(size, size)
            out[where] = (
                x[where]
                @ np.random.default_rng(0).normal(size=(size, size))
                @ y[where]
            )
        return out

    def messages(
        self, values: np.ndarray, fingerprint: int, crossed: bool = False
    ) -> Messages:
        """A state, in the form that starts a run."""
        supports = self._entries.holding(self._entries.column)
        return Messages(
            fingerprint, values, supports, bethe=True, crossed=crossed
        )

    @cached_property
    def _row_variable(self) -> Ints:
        count = np.arange(len(self.shared))
        return np.append(np.repeat(count, self._degrees), count)

    @cached_property
    def _rows(self) -> Ragged:
        return Ragged(pointers(self._sizes[self._row_variable]), np.empty(0))


def fidelities(p: Ragged, q: Ragged) -> Floats:
    """``(sum sqrt(p q))^2`` for each pair of rows, once those sum to 1."""
    both, a, b = (
        p.reduce(np.add, x)
        for x in (abs(p.data * q.data) ** 0.5, abs(p.data), abs(q.data))
    )
    return both**2 / bk.nonzero(a * b)
