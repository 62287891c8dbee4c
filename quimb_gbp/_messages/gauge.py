"""The uniform gauge: the network in the basis where BP's messages are flat."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import autoray as ar
import numpy as np

from .._base import backend as bk
from .._base.backend import Array
from .._base.budget import WORKSPACE, Budget
from .._base.clock import check_time
from .._base.ragged import Ints, Ragged, equal_rows, scramble
from .._contract.product import Term, aligned, product
from .._contract.search import Labels
from .._network.network import Network
from .._network.stacks import Stacks
from . import constants as c
from .bases import balanced_basis, uniform_basis
from .start import PlainBP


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

    def leg_matrices(self, legs: Ints | int) -> np.ndarray:
        """The matrices of legs that have one size."""
        layout = self.network.layout
        variable = layout.scopes.data[np.ravel(legs)[0]] % layout.count
        return self.matrices[layout.sizes[variable]][self.slot[legs]]

    def apply(self) -> Network:
        """The flat network in the new basis."""
        network, layout = self.network, self.network.layout
        real = network.hermitian and self.changed[layout.sizes > 1].all()
        blocks = []
        for layers in zip(*(t.matrices() for t in network.layers)):
            members, pieces = layers[0][0], []
            entries = layout.entries(layout.scopes.take(members[:1]))[0]
            piece = max(1, int(c.GAUGE_PIECE // entries))
            for first in range(0, len(members), piece):
                check_time()
                rows = slice(first, first + piece)
                stacks = [m[rows] for _, m in layers]
                flat = stacks[0]
                if layout.layered:
                    flat = _contract(*self._terms(members[0], stacks))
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
        """``d ln Z / d layer``, from the environments of the new factors."""
        network = self.network
        gradients: list[list[Array]] = [[] for _ in network.layers]
        for (members, flat), *layers in zip(
            environments.matrices(), *(t.matrices() for t in network.layers)
        ):
            stacks = [m for _, m in layers]
            flat = bk.convert(flat, network.like)
            parts = [self._transform(members, flat, transpose=True)]
            if network.layout.layered:
                ket, bra, pairs = self._terms(members[0], stacks)
                shape = np.ravel([ket[0].shape[1:-1], bra[0].shape[1:-1]], "F")
                both = parts[0].reshape(-1, *shape.tolist()), pairs
                of_ket = _contract(both, bra, ket[1])
                parts = [of_ket, _contract(both, ket, bra[1])]
            for gradient, part, m in zip(gradients, parts, stacks):
                gradient.append((part / bk.total(part * m, 1)).reshape(-1))
        return [bk.concatenate(gradient) for gradient in gradients]

    def _terms(
        self, factor: int, stacks: list[Array]
    ) -> tuple[Term, Term, Labels]:
        """Kets and bras shaped as `factor`'s, and their product's labels::

        0 --ket-- 2
             | p      ->   (n, 0, 1, 2, 3), where n runs over the stack
        1 --bra-- 3
        """
        shapes = [self.network.shape(factor, k) for k in (0, 1)]
        ket, bra = (m.reshape(-1, *shape) for m, shape in zip(stacks, shapes))
        n, p, axes = -1, -2, range(2 * (ket.ndim - 2))
        on_ket, on_bra = (n, *axes[::2], p), (n, *axes[1::2], p)
        return (ket, on_ket), (bra, on_bra), (n, *axes)

    def _transform(self, members: Ints, flat: Array, transpose: bool) -> Array:
        """Multiply each axis of ``flat[member, entry]`` by its matrix."""
        scopes, xp = self.network.layout.scopes, bk.namespace(flat)
        for axis in range(scopes.lengths[members[0]]):
            matrices = self.leg_matrices(scopes.ptr[members] + axis)
            matrices = matrices.swapaxes(1, 2) if transpose else matrices
            # each product moves the first axis to the end
            flat = flat.reshape(len(members), matrices.shape[1], -1)
            flat = xp.transpose(flat, (0, 2, 1)) @ bk.convert(matrices, flat)
        return flat.reshape(len(members), -1)


def _contract(a: Term, b: Term, output: Sequence[Hashable]) -> Array:
    """The product on the `output` labels, as one row for each in the stack."""
    return aligned(*product(a, b, output), output).reshape(a[0].shape[0], -1)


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
    """``S^-1`` on one end of each bond and ``S^T`` on the other, where S is
    the `uniform_basis` of that `number`.
    """
    network = bp.network
    layout, gauge = network.layout, identity_gauge(network)
    matrices, slot = gauge.matrices, gauge.slot
    ends = Ragged.groups(layout.scopes.data % layout.count, layout.count)
    changed = (layout.degrees == 2) & (layout.sizes > 1)
    bonds = np.flatnonzero(changed)
    for group in equal_rows(scramble(*layout.axes[bonds].T)):
        legs = ends.take(bonds[group]).data.reshape(-1, 2).T
        axes = layout.axes[bonds[group[0]]]
        size = int(layout.sizes[bonds[group[0]]])
        first = matrices[size][slot[legs[0]]]
        a, b = (bp.incoming(end, size).astype(first.dtype) for end in legs)
        if network.hermitian:
            messages = a.reshape(-1, *axes), b.reshape(-1, *axes)
            first = balanced_basis(*messages, bk.precision(network.like))
            a = _real(first @ a[..., None])
            b = _real(np.linalg.solve(first.swapaxes(1, 2), b[..., None]))
        basis = uniform_basis(a, b, number) @ first
        matrices[size][slot[legs[0]]] = np.linalg.inv(basis)
        matrices[size][slot[legs[1]]] = basis.swapaxes(1, 2)
    return replace(gauge, changed=changed)


def _real(columns: np.ndarray) -> np.ndarray:
    """Vectors that are real but for one phase each, without it."""
    v = columns[..., 0]
    peak = np.take_along_axis(v, abs(v).argmax(1)[:, None], 1)
    return (v / bk.nonzero(peak)).real
