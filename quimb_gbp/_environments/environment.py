"""The one interface of all methods: what surrounds these sites?"""

from __future__ import annotations

import cmath
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable, Sequence
from concurrent.futures import Executor
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._base import backend as bk
from .._base.backend import Array
from .._base.budget import Budget
from .._base.errors import TooWide
from .._base.ragged import Floats, Ints
from .._contract.passes import Passes
from .._contract.product import onto
from .._contract.scaled import contract_terms
from .._network.layout import Layout
from .._network.reduce import lay_out
from .._network.source import Source
from .._network.tiling import Tiling
from .._samplers.guided import Guide
from . import constants as c
from .groups import Group, Groups, Place


class Local(NamedTuple):
    """A group, contracted with each small network that stands for the rest."""

    #: ``rows[c]`` is the flattened result in cluster c, on any scale
    rows: Array
    #: ``counts[n, c]`` is that cluster's counting number in order n
    counts: Ints
    #: whether the clusters that were asked for join the group's sites
    joined: bool = True
    #: each cluster's own norm, given a `Question.normalized`; if it has any
    norms: Callable[[str], Array] | None = None

    @classmethod
    def of(cls, array: Array) -> Local:
        """The result of a single network, which counts once."""
        return cls(array.reshape(1, -1), np.ones((1, 1)))


class Draws(NamedTuple):
    """Weighted samples, and the logarithm of an unbiased estimate of Z."""

    #: the values of each index, by name; one of size 1 may be missing
    values: dict[Hashable, Ints]
    weights: Floats
    log_z: float
    #: the number of independent samples that they are worth
    effective_size: float


class Environment(ABC):
    """An estimate of Z, and of the network around any few tensors.

    A kind defines `log_z` and `around`. That gives it marginals, density
    matrices, expectation values, the gradient of ln Z and a ladder. With
    `varied`, all of them can be differentiated. An environment never changes,
    though it may keep what it has computed.
    """

    #: An environment may be a series of corrections. These name its orders.
    orders: tuple[Any, ...] = (0,)
    #: how its clusters are combined; None leaves that to the quantity
    combine: str | None = "sum"
    #: whether its correlations come by linear response at a fixed point
    responds = False
    #: whether that response is cheaper from `nudged` than from `varied`
    can_be_nudged = False

    def __init__(self, source: Source, budget: Budget) -> None:
        self.source, self.budget = source, budget
        #: the correlation lengths that have been found, by axis
        self.lengths: dict[int, float] = {}

    @abstractmethod
    def log_z(self) -> complex:
        """ln Z without corrections or exponent; for one cell, if infinite."""

    @abstractmethod
    def around(self, groups: Sequence[Group]) -> list[Local]:
        """Each group, closed by what surrounds it.

        All come in one call, so that a kind can share or stack the work.
        """

    def log_corrections(self) -> Array:
        """What each order adds to `log_z`."""
        return np.zeros(1)

    def doubt(self) -> float:
        """An error in ln Z that a larger size of this kind would not show."""
        return 0.0

    def softness(self) -> float:
        """The share of a small disturbance that a sweep leaves, if it
        iterates.
        """
        return 0.0

    def gradient_doubts(self) -> tuple[str, ...]:
        """Reasons why a gradient may be wrong, in plain sentences."""
        return ()

    def rivals(self) -> list[Environment]:
        """Phases that tie, roughly, after this one at the same accuracy."""
        return []

    def shortened(self, orders: int) -> Environment:
        """The same with only its first so many orders."""
        return self

    def period(self, axis: int) -> tuple[Environment, int]:
        """The environment of a whole period, and its cells along an axis."""
        return self, 1

    def ratios(self, groups: Sequence[Group]) -> list[Local]:
        """For each product, Z with it over Z, as rows of one entry."""
        raise TooWide

    def is_far(self, group: Group) -> bool:
        """Whether `around` would miss paths between a group's sites."""
        return False

    def supercell(self, shape: tuple[int, ...]) -> tuple[Environment, Tiling]:
        """The same state on a larger cell. Needed if it `responds`."""
        raise NotImplementedError

    def nudged(self, tensors: list[Array]) -> Environment:
        """The same kind, computed anew for other plain tensors."""
        return self.varied(tensors)

    def correlation_length(self, axis: int) -> float | None:
        """That along an axis of a cell, if a transfer matrix gives it."""
        return None

    def parameters(self) -> list[np.ndarray]:
        """The arrays that `varied` takes, starting with the tensors."""
        return [bk.copy(bk.in_double(x)) for x in self.source.arrays]

    def varied(self, parameters: list[Array]) -> Environment:
        """The same as a function of `parameters`, which may be live."""
        raise TypeError(
            "This method has no gradients of observables. Use other regions."
        )

    def onto_tensors(self, gradients: list[np.ndarray]) -> list[np.ndarray]:
        """From gradients by the `parameters`, to those by the arrays."""
        return gradients

    def in_users_gauge(self, gradients: list[np.ndarray]) -> list[np.ndarray]:
        """From those, to gradients by the user's tensors."""
        return gradients

    def gradient(self) -> list[np.ndarray]:
        """``d log_z / dT`` for each tensor T, starting with the user's."""
        gradients = []
        for i in range(len(self.source.arrays)):
            array, indices = self.without([(i, 0)])
            labels = self.groups.tensor((i, 0))[1]
            sizes = dict(zip(labels, self.source.arrays[i].shape))
            term = bk.to_double(array), list(self.groups.sized(indices))
            gradients.append(on_diagonal(onto(term, sizes), labels))
        return gradients

    def marginals(self) -> dict[Hashable, np.ndarray]:
        """The distribution of every index, from ``T * d log_z / dT``."""
        source, marginals = self.source, {}
        for x, dx, inds in zip(source.arrays, self.gradient(), source.inds):
            joint = bk.to_double(x) * bk.to_double(dx), range(x.ndim)
            for axis, ix in enumerate(inds):
                marginals[ix] = onto(joint, {axis: x.shape[axis]})
        return marginals

    def index_matrices(
        self, indices: Iterable[Place], physical: bool
    ) -> list[np.ndarray]:
        """The density matrix, or the marginal, of each of many indices."""
        return self.groups.on_indices(self.gradient(), indices, physical)

    def without(self, tensors: list[Place]) -> tuple[Array, list[Place]]:
        """``(1/Z) dZ/dT`` for a product T of tensors, and its indices."""
        hole = self.groups.hole(tensors)
        (local,) = self.around([hole])
        rest = local.rows.reshape(tuple(hole.output.values()))
        terms = map(self.groups.tensor, tensors)
        inside = [(bk.convert(x, rest), labels) for x, labels in terms]
        norm, log = contract_terms([(rest, list(hole.output)), *inside], {})
        with np.errstate(over="ignore"):
            scale = np.exp(self._log_gauge(hole) - log)
        rest = rest / norm * bk.convert(scale, rest)
        return bk.convert(rest, self.source.like), hole.indices

    def sample(
        self,
        count: int,
        rng: np.random.Generator,
        executor: Executor | None,
        guided: Environment | None = None,
    ) -> Draws:
        """Samples of all indices of a finite, non-negative network.

        They may be `guided` by another environment of it.
        """
        raise ValueError(
            "This method draws no samples. Name regions such as 'bp' or 'r1'."
        )

    def guides(self, solved: bool) -> list[tuple[Guide, float]]:
        """The proposals that a sampler draws from, and their shares."""
        raise ValueError("This method cannot guide a sampler.")

    @cached_property
    def layout(self) -> Layout:
        """The names of the indices and the tensors, and their cells."""
        return lay_out(self.source.apart())[0]

    @cached_property
    def groups(self) -> Groups:
        """Makes the groups that `around` takes."""
        return Groups(self.source, self.layout)

    @property
    def is_series(self) -> bool:
        """Whether it has any corrections."""
        return self.orders != (0,)

    @property
    def is_zero(self) -> bool:
        """Whether the network contracts to zero."""
        return self.log_z().real == -math.inf

    def require_nonzero(self) -> None:
        """Refuse to divide by a Z that is zero."""
        if self.is_zero:
            raise ValueError(
                "The network contracts to zero, so it has no marginals, "
                "environments or density matrices."
            )

    def _log_gauge(self, hole: Group) -> Floats:
        """ln(T / the user's T) on the hole's axes, if `source` is rescaled."""
        return np.zeros(())


def on_diagonal(x: np.ndarray, labels: Sequence[Hashable]) -> np.ndarray:
    """Give a repeated label all its axes, with zeros off the diagonal."""
    once = list(dict.fromkeys(labels))
    if len(once) == len(labels):
        return x
    axes = [once.index(label) for label in labels]
    full = np.zeros([x.shape[k] for k in axes], bk.to_numpy(x).dtype)
    np.einsum(full, axes, list(range(len(once))))[...] = bk.to_numpy(x)
    return bk.convert(full, x)


def leaf_gradients(passes: Passes, log_scale: complex) -> list[np.ndarray]:
    """``dZ/dT / exp(log_scale)`` for each tensor T, by exact contraction."""
    gradients, phase = [], cmath.exp(-1j * log_scale.imag)
    for (x, log), (_, labels) in zip(passes.environments(), passes.leaves):
        x = bk.in_double(x)
        with np.errstate(over="ignore"):
            # in two halves, each of which is within range
            half = float(np.exp((log - log_scale.real) / 2))
            x = x * half * half * (phase if bk.is_complex(x) else phase.real)
        gradients.append(on_diagonal(x, labels))
    return gradients


def decay_length(ratio: float) -> float:
    """The length over which a factor of `ratio` a step gives 1/e."""
    if ratio >= 1:
        return math.inf
    return -1 / math.log(ratio) if ratio > c.NO_DECAY else 0.0


def normalised_rows(rows: Array, matrices: bool) -> Array:
    """Each row over its sum, or over its trace if the rows are `matrices`."""
    stride = math.isqrt(rows.shape[1]) + 1 if matrices else 1
    return rows / bk.total(rows[:, ::stride], 1)
