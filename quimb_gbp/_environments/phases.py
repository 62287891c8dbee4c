"""A weighted sum of environments, one for each phase of a finite network."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Sequence
from concurrent.futures import Executor
from functools import cached_property
from typing import Any

import numpy as np

from .._base import backend as bk
from .._base.backend import Array
from .._samplers.guided import Guide
from . import constants as c
from .environment import Draws, Environment, Local, normalised_rows
from .groups import Group, Opening, Place


class Phases(Environment):
    """``Z = sum Z_a``, and all else weighted by ``Z_a / Z``.

    The members are of one kind, on one network. `shifts` is what varied
    tensors add to each one's ln Z, and `walls` the error that domain walls may
    make.
    """

    def __init__(
        self,
        members: Sequence[Environment],
        walls: float,
        shifts: Array = None,
    ) -> None:
        first = self._first = members[0]
        super().__init__(first.source, first.budget)
        self.layout, self.orders = first.layout, first.orders
        self.responds, self.can_be_nudged = first.responds, first.can_be_nudged
        self._members, self._walls = members, walls
        self._logs = np.array([member.log_z() for member in members])
        self._shifted = self._logs - self._logs.real.max()
        if shifts is not None:
            self._shifted = (
                bk.convert(self._shifted, shifts, "complex128") + shifts
            )

    def log_z(self) -> complex:
        return complex(
            np.log(np.exp(bk.to_numpy(self._shifted)).sum())
            + self._logs.real.max()
        )

    def log_corrections(self) -> Array:
        xp = bk.namespace(self._corrected)
        return xp.log(
            self._corrected.sum(1) / xp.exp(self._shifted).sum()
        ) + bk.convert(self._peaks, self._corrected)

    def around(self, groups: Sequence[Group]) -> list[Local]:
        each = zip(*(member.around(groups) for member in self._members))
        return [mixed(x, self._weights, g) for g, x in zip(groups, each)]

    def ratios(self, groups: Sequence[Group]) -> list[Local]:
        each = zip(*(member.ratios(groups) for member in self._members))
        return [mixed(x, self._weights, g) for g, x in zip(groups, each)]

    def doubt(self) -> float:
        return self._walls

    def softness(self) -> float:
        return self._first.softness()

    def is_far(self, group: Group) -> bool:
        return self._first.is_far(group)

    def shortened(self, orders: int) -> Phases:
        if orders >= len(self.orders):
            return self
        return Phases(
            [m.shortened(orders) for m in self._members], self._walls
        )

    def nudged(self, tensors: list[Array]) -> Phases:
        return Phases([m.nudged(tensors) for m in self._members], self._walls)

    def parameters(self) -> list[np.ndarray]:
        return self._first.parameters()

    def varied(self, parameters: list[Array]) -> Phases:
        """Each ln Z is stationary, so it moves by its gradient alone."""
        tensors = parameters[: len(self.source.arrays)]
        gains = self.in_users_gauge([np.ones(x.shape) for x in tensors])
        x = bk.concatenate([t.reshape(-1) for t in tensors])
        gradients = [
            bk.concatenate(
                [
                    bk.multiply(g, 1 / k).reshape(-1)
                    for g, k in zip(m.gradient(), gains)
                ]
            )
            for m in self._members
        ]
        shifts = bk.matmul(bk.stack_rows(gradients), x - bk.detach(x))
        return Phases(
            [m.varied(parameters) for m in self._members], self._walls, shifts
        )

    def onto_tensors(self, gradients: list[np.ndarray]) -> list[np.ndarray]:
        return self._first.onto_tensors(gradients)

    def in_users_gauge(self, gradients: list[np.ndarray]) -> list[np.ndarray]:
        return self._first.in_users_gauge(gradients)

    def gradient(self) -> list[np.ndarray]:
        return self._averaged(lambda m: m.gradient())

    def gradient_doubts(self) -> tuple[str, ...]:
        return self._first.gradient_doubts()

    def marginals(self) -> dict[Hashable, np.ndarray]:
        names = self.source.indices.names
        return dict(
            zip(names, self._averaged(lambda m: map(m.marginals().get, names)))
        )

    def index_matrices(
        self, indices: Iterable[Place], physical: bool
    ) -> list[np.ndarray]:
        places = list(indices)
        return self._averaged(lambda m: m.index_matrices(places, physical))

    def without(self, tensors: list[Place]) -> tuple[Array, list[Place]]:
        (array,) = self._averaged(lambda m: m.without(tensors)[:1])
        return array, self.groups.hole(tensors).indices

    def guides(self, solved: bool) -> list[tuple[Guide, float]]:
        if not solved:
            return self._first.guides(solved)
        shares = np.maximum(abs(self._plain), c.LEAST_SHARE / len(self._plain))
        pairs = zip(self._members, (shares / shares.sum()).tolist())
        return [(m.guides(solved)[0][0], share) for m, share in pairs]

    def sample(
        self,
        count: int,
        rng: np.random.Generator,
        executor: Executor | None,
        guided: Environment | None = None,
    ) -> Draws:
        return self._first.sample(count, rng, executor, self)

    def _averaged(
        self, read: Callable[[Environment], Iterable[Any]]
    ) -> list[Any]:
        weights = (
            self._plain
            if bk.is_complex(self.source.like)
            else self._plain.real
        )
        each = zip(*map(read, self._members))
        return [
            sum(w * x for w, x in zip(weights.tolist(), xs)) for xs in each
        ]

    @cached_property
    def _plain(self) -> np.ndarray:
        """The weights without corrections."""
        weights = np.exp(bk.to_numpy(self._shifted))
        return weights / weights.sum()

    @cached_property
    def _exponents(self) -> Array:
        """``ln Z_a`` up to a constant, on (order, phase)."""
        corrections = [
            bk.convert(m.log_corrections(), self._shifted, "complex128")
            for m in self._members
        ]
        return bk.stack_rows(corrections, mixed=True).T + self._shifted

    @cached_property
    def _peaks(self) -> np.ndarray:
        return bk.to_numpy(self._exponents).real.max(axis=1)

    @cached_property
    def _corrected(self) -> Array:
        return bk.namespace(self._exponents).exp(
            self._exponents - bk.convert(self._peaks[:, None], self._exponents)
        )

    @cached_property
    def _weights(self) -> Array:
        return self._corrected / bk.total(self._corrected, 1)


def mixed(locals_: Sequence[Local], weights: Array, group: Group) -> Local:
    """For each order, the mean of some results by ``weights[order]``."""
    total = 0.0
    for k, local in enumerate(locals_):
        rows = local.rows
        if group.opening is not Opening.PRODUCT:
            rows = normalised_rows(rows, group.opening is Opening.CUT)
        summed = bk.convert(local.counts, rows) @ rows
        total = total + bk.convert(weights[:, k : k + 1], rows) * summed
    return Local(
        total,
        np.eye(weights.shape[0], dtype=np.int64),
        all(x.joined for x in locals_),
    )
