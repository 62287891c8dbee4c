"""The uniform gauge: the network in the basis where BP's messages are flat."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import autoray as ar
import numpy as np

from .._base import backend as bk
from .._base.backend import Array
from .._base.budget import WORKSPACE, Budget
from .._base.clock import check_time
from .._base.ragged import Ints, Ragged, classify, scramble
from .._network.network import Network
from .._network.stacks import Stacks
from .bases import balanced_basis, uniform_basis
from .start import PlainBP

# Tensors change basis in pieces of about this many entries.
_PIECE = 2**20


@dataclass(frozen=True, eq=False)
class Gauge:
    """One matrix a leg, from the user's basis (rows) to the new one."""

    #: the network in the user's basis
    network: Network
    #: which variables change basis: the bonds between exactly two factors
    changed: Ints
    #: the matrices of each size, and each leg's place among those
    matrices: dict[int, np.ndarray]
    slot: Ints

    def leg_matrices(self, legs: Any) -> np.ndarray:
        """The matrices of legs that have one size."""
        layout = self.network.layout
        size = layout.sizes[
            layout.scopes.data[np.ravel(legs)[0]] % layout.count
        ]
        return self.matrices[size][self.slot[legs]]

    def apply(self) -> Network:
        """The flat network in the new basis."""
        network, layout = self.network, self.network.layout
        real = network.hermitian and self.changed[layout.sizes > 1].all()
        blocks = []
        for layers in zip(*(t.matrices() for t in network.layers)):
            members, pieces = layers[0][0], []
            for rows in self._pieces(members):
                check_time()
                flat = self._join(members[0], [m[rows] for _, m in layers])
                flat = self._transform(members[rows], flat, transpose=False)
                pieces.append(bk.namespace(flat).real(flat) if real else flat)
            blocks.append(bk.namespace(pieces[0]).concatenate(pieces))
        return replace(
            network,
            layout=replace(layout, axes=layout.sizes[:, None]),
            layers=(Stacks.from_blocks(network.layers[0].blocks, blocks),),
            logs=network.logs.sum(axis=0, keepdims=True),
        )

    def pull_back(self, environments: Stacks) -> list[Array]:
        """Environments of the new factors as those of the user's layers."""
        network = self.network
        xp = bk.namespace(network.like)
        found: list[list[Array]] = [[] for _ in network.layers]
        for (members, flat), *layers in zip(
            environments.matrices(), *(t.matrices() for t in network.layers)
        ):
            flat = bk.convert(flat, network.like)
            own = [self._transform(members, flat, transpose=True)]
            if network.layout.layered:
                ket, bra = (network.shape(members[0], k)[:-1] for k in (0, 1))
                both = own[0].reshape(-1, *np.ravel([ket, bra], "F").tolist())
                order = [0, *range(1, both.ndim, 2), *range(2, both.ndim, 2)]
                both = xp.transpose(both, order)
                both = both.reshape(len(members), math.prod(ket), -1)
                kets, bras = (
                    m.reshape(len(members), math.prod(shape), -1)
                    for (_, m), shape in zip(layers, (ket, bra))
                )
                own = [both @ bras, xp.transpose(both, (0, 2, 1)) @ kets]
            for parts, part, (_, m) in zip(found, own, layers):
                part = part.reshape(m.shape)
                parts.append((part / bk.total(part * m, 1)).reshape(-1))
        return [xp.concatenate(parts) for parts in found]

    def _pieces(self, members: Ints) -> list[slice]:
        layout = self.network.layout
        entries = layout.entries(layout.scopes.take(members[:1]))[0]
        step = max(1, int(_PIECE // entries))
        return [slice(i, i + step) for i in range(0, len(members), step)]

    def _join(self, factor: int, layers: list[Array]) -> Array:
        """Contract kets with their bras, and pair up their axes."""
        if len(layers) == 1:
            return layers[0]
        xp, count = bk.namespace(layers[0]), len(layers[0])
        *ket, inner = self.network.shape(factor, 0)
        *bra, _ = self.network.shape(factor, 1)
        kets, bras = (m.reshape(count, -1, inner) for m in layers)
        both = (kets @ xp.transpose(bras, (0, 2, 1))).reshape(
            count, *ket, *bra
        )
        order = 1 + np.arange(2 * len(ket)).reshape(2, -1).T.ravel()
        return xp.transpose(both, [0, *order.tolist()]).reshape(count, -1)

    def _transform(self, members: Ints, flat: Array, transpose: bool) -> Array:
        scopes, xp = self.network.layout.scopes, bk.namespace(flat)
        for axis in range(scopes.lengths[members[0]]):
            matrices = self.leg_matrices(scopes.ptr[members] + axis)
            matrices = matrices.swapaxes(1, 2) if transpose else matrices
            # each product moves the first axis to the end
            flat = flat.reshape(len(members), matrices.shape[1], -1)
            flat = xp.transpose(flat, (0, 2, 1)) @ bk.convert(matrices, flat)
        return flat.reshape(len(members), -1)


def require_room(network: Network, budget: Budget) -> float:
    """The bytes that a change of basis holds. Refuses what would not fit."""
    layout = network.layout
    width = np.dtype(ar.get_dtype_name(network.like)).itemsize
    held = width * layout.entries(layout.scopes).sum()
    what = "Unlike gauge='keep', the uniform gauge of these large bonds"
    budget.require(what, WORKSPACE * held)
    return held


def identity_gauge(network: Network) -> Gauge:
    """The user's basis, in which a norm's layers are merely joined."""
    layout = network.layout
    sizes = layout.sizes[layout.scopes.data % layout.count]
    dtype = complex if bk.is_complex(network.like) else float
    matrices, slot = {}, np.empty_like(sizes)
    for size in np.unique(sizes).tolist():
        legs = np.flatnonzero(sizes == size)
        slot[legs] = np.arange(len(legs))
        matrices[size] = np.tile(np.eye(size, dtype=dtype), (len(legs), 1, 1))
    return Gauge(network, np.zeros(layout.count, bool), matrices, slot)


def uniform_gauge(bp: PlainBP, number: int) -> Gauge:
    network = bp.network
    layout, gauge = network.layout, identity_gauge(network)
    matrices, slot = gauge.matrices, gauge.slot
    ends = Ragged.groups(layout.scopes.data % layout.count, layout.count)
    changed = (layout.degrees == 2) & (layout.sizes > 1)
    bonds = np.flatnonzero(changed)
    shapes = classify(scramble(*layout.axes[bonds].T))[1]
    for group in Ragged.groups(shapes).rows():
        legs = ends.take(bonds[group]).data.reshape(-1, 2).T
        axes = layout.axes[bonds[group[0]]]
        size = int(layout.sizes[bonds[group[0]]])
        first = matrices[size][slot[legs[0]]]
        a, b = (bp.incoming(end, size).astype(first.dtype) for end in legs)
        if network.hermitian:
            first = balanced_basis(
                a.reshape(-1, *axes),
                b.reshape(-1, *axes),
                bk.precision(network.like),
            )
            a = _real(first @ a[..., None])
            b = _real(np.linalg.solve(first.swapaxes(1, 2), b[..., None]))
        basis = uniform_basis(a, b, number) @ first
        matrices[size][slot[legs[0]]] = np.linalg.inv(basis)
        matrices[size][slot[legs[1]]] = basis.swapaxes(1, 2)
    return replace(gauge, changed=changed)


def _real(columns: np.ndarray) -> np.ndarray:
    """Vectors that are real but for one phase each, without it."""
    v = columns[..., 0]
    lead = np.take_along_axis(v, abs(v).argmax(1)[:, None], 1)
    return (v / bk.nonzero(lead)).real
