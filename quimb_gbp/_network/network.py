"""A network reduced to factors."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._base import backend as bk
from .._base.backend import Array
from .._base.ragged import Floats, Ints, Ragged
from .._contract.product import Term
from . import constants as c
from .layout import Layout
from .source import Source
from .stacks import Stacks


@dataclass(frozen=True, eq=False)
class Recipe:
    """How the tensors make up the factors.

    A *label* is an index in some cell: ``index + number of indices * cell``.
    """

    #: the label of each axis of each tensor
    labels: Ragged
    #: which factors are one tensor, whose array serves as it is
    plain: Ints
    #: the indices that join the two layers of each factor
    inner: Ragged

    def members(self, source: Source, layer: int) -> Ragged:
        """The tensors in one layer of each factor."""
        tensors = np.flatnonzero(source.layer == layer)
        return Ragged.from_pairs(
            source.factor[tensors], tensors, len(self.plain)
        )

    def terms(self, source: Source, tensors: Ints) -> list[Term]:
        """The array and the labels of each of `tensors`."""
        return [(source.arrays[i], self.labels[i].tolist()) for i in tensors]

    def axes(
        self, layout: Layout, factor: int, terms: list[Term]
    ) -> dict[Any, int]:
        """The labels and sizes of one layer, in the order that it stores."""
        sizes = {k: n for x, labels in terms for k, n in zip(labels, x.shape)}
        order = []
        for code in layout.scopes[factor].tolist():
            cell, variable = divmod(code, layout.count)
            shift = len(layout.names) * cell
            order += [k + shift for k in layout.fused[variable].tolist()]
        order += self.inner[factor].tolist()
        return {k: sizes[k] for k in order if k in sizes}


@dataclass(frozen=True, eq=False)
class Network:
    """A layout and the entries of its factors.

    A factor of a two-layer network is a ket array and a bra array. Each has
    one axis a variable, and a last axis over which the two are contracted.
    """

    layout: Layout
    layers: tuple[Stacks, ...]
    source: Source
    recipe: Recipe
    #: the logarithm of what each layer of each factor has been divided by
    logs: np.ndarray
    #: if `source` is the user's but balanced: ln of what each value of each
    #: leg, and each tensor as a whole, was multiplied by
    diagonal_gauge: tuple[Ragged, Floats] | None = None

    @property
    def like(self) -> Array:
        """An array with the network's backend, device and dtype."""
        return self.layers[0].data

    def shape(self, factor: int, layer: int = 0) -> tuple[int, ...]:
        """The shape of one layer of a factor."""
        layout = self.layout
        variables = layout.scopes[factor] % layout.count
        shape = layout.axes[variables, layer].tolist()
        if layout.layered:
            shape.append(int(self.physical_sizes[factor]))
        return tuple(shape)

    @cached_property
    def physical_sizes(self) -> Ints:
        """The size of each factor's last axis, which its layers share."""
        inner, sizes = self.recipe.inner, self.layout.index_size
        return inner.reduce(np.multiply, sizes[inner.data], 1)

    def gain(self, tensor: int) -> Floats:
        """What balancing has multiplied each entry of a tensor by."""
        assert self.diagonal_gauge is not None
        legs = range(*self.source.indices.legs.ptr[tensor : tensor + 2])
        logs = sum(np.ix_(*(self.diagonal_gauge[0][leg] for leg in legs)))
        return np.exp(logs + self.diagonal_gauge[1][tensor])

    def holding(self, data: list[Array]) -> Network:
        """The same network with other entries in each layer."""
        layers = tuple(t.holding(x) for t, x in zip(self.layers, data))
        return replace(self, layers=layers)

    def on_host(self) -> Network:
        """The same network in plain NumPy arrays."""
        return self.holding([bk.to_numpy(layer.data) for layer in self.layers])

    def normalised(self) -> Network:
        """The same network with each array's scale moved to `logs`.

        All but a norm lose each array's overall phase too. Tensors then count
        as non-negative, or as conjugates, if they are so up to a factor.
        """
        scales = [bk.nonzero(stacks.peaks()) for stacks in self.layers]
        if self.source.physical is None and not self.nonnegative:
            for k, stacks in enumerate(self.layers):
                sums = stacks.scaled(scales[k]).per_array(lambda m: m.sum(1))
                scales[k] = scales[k] * np.sign(bk.nonzero(sums))
        layers = [t.scaled(scale) for t, scale in zip(self.layers, scales)]
        data = layers[0].data
        if not self.layout.layered and bk.is_complex(data):
            noise = c.NOISE * bk.precision(data) * abs(data)
            if (abs(data.imag) <= noise).all():
                layers = [layers[0].holding(data.real)]
        logs = self.logs + np.log(np.array(scales, dtype=complex))
        return replace(self, layers=tuple(layers), logs=logs)

    @property
    def is_live(self) -> bool:
        return any(bk.is_live(stacks.data) for stacks in self.layers)

    @property
    def log_scale(self) -> complex:
        """The logarithm of all that was taken out of the factors."""
        return complex(self.logs.sum())

    def require_finite(self) -> None:
        layers = [bk.detach(stacks.data) for stacks in self.layers]
        if not all(bool(bk.namespace(x).isfinite(x).all()) for x in layers):
            self.source.require_finite()

    @cached_property
    def nonnegative(self) -> bool:
        """Whether the network is flat, real and without a negative entry."""
        if (
            self.layout.layered
            or bk.is_complex(self.like)
            or self.source.modes
        ):
            return False
        return bool((self.like >= 0).all())

    @cached_property
    def hermitian(self) -> bool:
        """Whether the bra is the conjugate of the ket."""
        axes = self.layout.axes
        if not self.layout.layered or (axes[:, 0] != axes[:, 1]).any():
            return False
        ket, bra = (bk.detach(stacks.data) for stacks in self.layers)
        slack = c.CONJUGATE_SINGLE if bk.is_single(ket) else c.CONJUGATE_DOUBLE
        return bool(abs(ket.conj() - bra).max() <= slack * abs(ket).max())

    @cached_property
    def density(self) -> Floats:
        """The share of each factor's entries that may be non-zero."""
        stacks = self.layers[0]
        if self.layout.layered or bool((stacks.data != 0).all()):
            return np.ones(len(stacks.size))
        return stacks.per_array(lambda m: (m != 0).sum(1)) / stacks.size
