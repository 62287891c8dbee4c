"""A network reduced to factors."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .. import _backend as bk
from .._backend import Array
from .layout import Layout
from .tables import Tables


@dataclass(frozen=True, eq=False)
class Network:
    """A layout and the entries of its factors.

    A factor of a two-layer network is a ket array and a bra array. Each has
    one axis a variable, and a last axis over which the two are contracted.
    """

    layout: Layout
    layers: tuple[Tables, ...]
    #: the base-10 logarithm of a prefactor
    exponent: Any
    #: the indices that join the two layers
    physical: frozenset[Hashable]
    #: the array and the indices of each tensor, as given
    arrays: list[Array]
    inds: list[tuple[Hashable, ...]]
    #: what each layer of each factor has been divided by
    scales: tuple[np.ndarray, ...] = ()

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
            size = self.layers[layer].size[factor]
            shape.append(int(size // np.prod(shape)))
        return tuple(shape)

    def holding(self, data: list[Array]) -> Network:
        """The same network with other entries in each layer."""
        layers = tuple(t.holding(x) for t, x in zip(self.layers, data))
        return replace(self, layers=layers)

    def normalised(self) -> Network:
        """The same network with each array's scale moved to `scales`.

        A flat network loses each array's overall phase too, so that tensors
        which are non-negative up to a factor count as non-negative.
        """
        scales = [bk.nonzero(tables.peaks()) for tables in self.layers]
        flat = not self.layout.layered
        if flat and not self.nonnegative:
            sums = (
                self.layers[0].scaled(scales[0]).per_array(lambda m: m.sum(1))
            )
            scales[0] = scales[0] * bk.nonzero(sums) / abs(bk.nonzero(sums))
        layers = [t.scaled(scale) for t, scale in zip(self.layers, scales)]
        data = layers[0].data
        if (
            flat
            and bk.is_complex(data)
            and abs(data.imag).max() < 10 * bk.precision(data)
        ):
            layers = [layers[0].holding(data.real)]
        return replace(self, layers=tuple(layers), scales=tuple(scales))

    @property
    def log_scale(self) -> complex:
        """The logarithm of the product of `scales`."""
        return complex(np.log(np.array(self.scales, dtype=complex)).sum())

    def require_finite(self) -> None:
        """Refuse NaN and infinite entries, naming the tensor."""
        xp = bk.namespace(self.like)
        if all(bool(xp.isfinite(t.data).all()) for t in self.layers):
            return
        for i, array in enumerate(self.arrays):
            if not np.isfinite(bk.to_numpy(array)).all():
                raise ValueError(
                    f"Tensor {self.layout.tids[i]} (tags "
                    f"{list(self.layout.tags[i])}) has NaN or infinite "
                    "entries. Mend or rescale it first."
                )
        raise ValueError(
            "The tensors of one site overflow to infinite entries when they "
            "are joined. Call equalize_norms(1.0) on the network first."
        )

    @property
    def is_live(self) -> bool:
        """Whether a gradient may be asked of its value."""
        return any(bk.is_live(tables.data) for tables in self.layers)

    def detached(self) -> Network:
        """The same network, cut off from automatic differentiation."""
        return self.holding([bk.detach(t.data) for t in self.layers])

    @cached_property
    def nonnegative(self) -> bool:
        """Whether the network is flat, real and without a negative entry."""
        if self.layout.layered or bk.is_complex(self.like):
            return False
        return bool((self.like >= 0).all())

    @cached_property
    def hermitian(self) -> bool:
        """Whether the bra is the conjugate of the ket."""
        axes = self.layout.axes
        if not self.layout.layered or (axes[:, 0] != axes[:, 1]).any():
            return False
        ket, bra = (tables.data for tables in self.layers)
        slack = 1e-5 if bk.is_single(ket) else 1e-12
        return bool(abs(ket.conj() - bra).max() <= slack * abs(ket).max())

    @cached_property
    def density(self) -> np.ndarray:
        """The share of each factor's entries that may be non-zero."""
        tables = self.layers[0]
        if self.layout.layered or bool((tables.data != 0).all()):
            return np.ones(len(tables.size))
        return tables.per_array(lambda m: (m != 0).sum(1)) / tables.size
