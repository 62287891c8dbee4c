"""A start for BP that is grown outwards from one site, and so has no walls.

In the gauge of least Frobenius norm, each site in turn takes the product
tensor nearest to it, given the neighbours that have chosen. That gauge is
unique up to rotations, so the start does not depend on the user's basis.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse.csgraph import dijkstra

from .._base import backend as bk
from .._base.clock import check_time
from .._base.ragged import Ints, Ragged, pointers
from .._network.frobenius import Stack, balancing
from .._network.layout import Layout
from .._network.network import Network
from .._regions.plane import incidence
from . import constants as c
from .start import link_starts


class Grower:
    """Grows starts on one network, from one root in each connected part."""

    def __init__(self, network: Network) -> None:
        self.network, self.layout = network, network.layout
        count = 1 if network.hermitian else len(network.layers)
        self._layers = [_Layer(network, k) for k in range(count)]

    def start(
        self, seed: Sequence[int], avoided: list[np.ndarray]
    ) -> np.ndarray:
        """A state of BP, whose roots begin unlike the `avoided` states."""
        layout, rng = self.layout, np.random.default_rng(seed)
        roots, shells = self._shells
        kets, *bras = (
            layer.grown(
                shells,
                {leg: self._root(k, leg, avoided, rng) for leg in roots},
                rng,
            )
            for k, layer in enumerate(self._layers)
        )
        bra = bras[0] if bras else kets.conj() if layout.layered else None
        return _as_state(layout, kets, bra, self.network.nonnegative)

    def _root(
        self,
        layer: int,
        leg: int,
        avoided: list[np.ndarray],
        rng: np.random.Generator,
    ) -> np.ndarray:
        """A random vector, unlike what the avoided states send into `leg`."""
        layout, gauge = self.layout, self._layers[layer].matrix(leg)
        variable = layout.scopes.data[leg] % layout.count
        span = self._starts[leg] + np.arange(layout.sizes[variable])
        seen = c.AVOIDED_FLOOR * np.eye(len(gauge))
        for state in avoided:
            message = state[span].reshape(layout.axes[variable, 0], -1)
            x = np.linalg.solve(gauge.T, message.T if layer else message)
            left, values, _ = np.linalg.svd(x, full_matrices=False)
            square = left * (values / (values[0] or 1.0)) @ left.conj().T
            seen = seen + (
                square
                if layout.degrees[variable] == 2
                else np.diag(square.diagonal())
            )
        values, vectors = np.linalg.eigh(seen)
        return vectors @ (rng.normal(size=len(values)) / values)

    @cached_property
    def _starts(self) -> Ints:
        return link_starts(self.layout)

    @cached_property
    def _shells(self) -> tuple[list[int], list[Ints]]:
        """The roots' legs, and the factors at each distance from those."""
        layout, scopes = self.layout, self.layout.scopes
        variables = scopes.data % layout.count
        shared = np.flatnonzero(layout.degrees[variables] > 1)
        # the most strongly joined factors hold their choice best
        bonds = np.bincount(scopes.owner[shared], minlength=len(scopes))
        strength = (
            bonds[scopes.owner[shared]] * layout.degrees[variables[shared]]
        )
        shared = shared[np.argsort(-strength, kind="stable")]
        legs = shared[
            np.unique(layout.parts[variables[shared]], return_index=True)[1]
        ]
        hops = dijkstra(
            incidence(layout),
            indices=scopes.owner[legs],
            unweighted=True,
            min_only=True,
        )
        hops = np.where(np.isfinite(hops), hops, 0)[: len(scopes)].astype(
            np.int64
        )
        return legs.tolist(), Ragged.groups(hops // 2).rows()


class _Layer:
    """One layer of the factors, stacked by shape, in the balanced gauge."""

    def __init__(self, network: Network, layer: int) -> None:
        layout, scopes = network.layout, network.layout.scopes
        self._variable, self._degrees = (
            scopes.data % layout.count,
            layout.degrees,
        )
        self._sizes = layout.axes[self._variable, layer]
        self._stacks: list[Stack] = []
        self._where = np.empty((2, len(scopes)), np.int64)
        for k, (members, matrix) in enumerate(
            network.layers[layer].matrices()
        ):
            legs = scopes.ptr[members, None] + np.arange(
                scopes.lengths[members[0]]
            )
            shape = len(members), *self._sizes[legs[0]], -1
            self._stacks.append(
                (legs, np.array(bk.to_double(matrix)).reshape(shape))
            )
            self._where[:, members] = (
                np.full(len(members), k),
                np.arange(len(members)),
            )
        self._gauge = balancing(
            self._stacks, self._variable, c.ROUGHLY_BALANCED
        )

    def matrix(self, leg: Any) -> np.ndarray:
        """What balancing has multiplied a leg by, or several of one size."""
        return (
            np.eye(self._sizes[leg])
            if self._gauge is None
            else self._gauge.of(leg)
        )

    def grown(
        self,
        shells: list[Ints],
        roots: dict[int, np.ndarray],
        rng: np.random.Generator,
    ) -> np.ndarray:
        """The vector into each leg, in the user's basis, padded with 0."""
        variable, width = self._variable, self._sizes.max()
        dtype = np.result_type(*(x for _, x in self._stacks), *roots.values())
        #: what the factors that have chosen send to each variable, multiplied
        sent = np.ones((len(self._degrees), width), dtype)
        has_sent = np.zeros(len(sent), bool)
        for leg, vector in roots.items():
            sent[variable[leg]], has_sent[variable[leg]] = (
                np.pad(vector, (0, width - len(vector))),
                True,
            )
        entering = np.zeros((len(variable), width), dtype)
        for shell in shells:
            check_time()
            stack, row = self._where[:, shell]
            for k in np.unique(stack).tolist():
                legs, x = (y[row[stack == k]] for y in self._stacks[k])
                ends = variable[legs]
                given = (
                    self._choices(sent[ends], ends) * has_sent[ends][..., None]
                )
                entering[legs] = _nearest_product(x, given, rng)
                sent[ends[self._degrees[ends] == 2]] = 1
                np.multiply.at(sent, ends, entering[legs].conj())
                sent[ends] /= bk.nonzero(bk.largest(abs(sent[ends]), 2))
                has_sent[ends] = True
        is_hyper = self._degrees[variable] > 2
        entering[is_hyper] = self._choices(sent[variable], variable)[is_hyper]
        for size in np.unique(self._sizes).tolist() if self._gauge else ():
            legs = np.flatnonzero(self._sizes == size)
            turned = entering[legs, None, :size] @ self.matrix(legs)
            entering[legs, :size] = turned[:, 0]
        return entering

    def _choices(self, sent: np.ndarray, variables: Ints) -> np.ndarray:
        """Unit vectors. A hyper-index takes its likeliest value, nearly."""
        is_hyper = self._degrees[variables][..., None] > 2
        likeliest = (
            np.arange(sent.shape[-1]) == abs(sent).argmax(-1)[..., None]
        )
        x = np.where(is_hyper, likeliest + c.UNLIKELY_VALUE, sent)
        return x / bk.nonzero(np.linalg.norm(x, axis=-1, keepdims=True))


def _nearest_product(
    x: np.ndarray, given: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Vectors ``v[n, leg]`` that about maximise ``|x[n] . v . v ...|``.

    Those that are `given`, and not 0, stay. Each other leg in turn takes the
    leading singular vector of what is left.
    """
    count, legs = given.shape[:2]
    vectors, is_given = given.copy(), np.asarray(given.any(axis=2))
    for k in np.flatnonzero(is_given.any(axis=0)).tolist():
        size, rows = x.shape[k + 1], x.swapaxes(1, k + 1)
        v = given[:, k, None, :size]
        flat = rows.reshape(count, size, -1)
        flat = np.where(
            is_given[:, k, None, None],
            v.conj().swapaxes(1, 2) * (v @ flat),
            flat,
        )
        x = flat.reshape(rows.shape).swapaxes(1, k + 1)
    for k, size in enumerate(x.shape[1 : legs + 1]):
        x = x.reshape(count, size, -1)
        if not is_given[:, k].all():
            gram = x @ x.conj().swapaxes(1, 2)
            for _ in range(c.SQUARINGS):
                gram /= bk.nonzero(bk.largest(abs(gram), (1, 2)))
                gram = gram @ gram
            v = (gram @ rng.normal(size=size)).conj()
            v /= bk.nonzero(np.linalg.norm(v, axis=1, keepdims=True))
            vectors[:, k, :size] = np.where(
                is_given[:, k, None], given[:, k, :size], v
            )
        x = vectors[:, k, None, :size] @ x
    return vectors


def _as_state(
    layout: Layout,
    kets: np.ndarray,
    bras: np.ndarray | None,
    nonnegative: bool,
) -> np.ndarray:
    """BP's state from the vectors of each leg, with a little of all else."""
    variables = layout.scopes.data % layout.count
    legs = np.argsort(variables, kind="stable")
    legs = legs[layout.degrees[variables[legs]] > 1]
    rows = Ragged(pointers(layout.sizes[variables[legs]]), np.empty(0))
    leg = rows.spread(legs)
    ket, bra = np.divmod(
        rows.column, layout.axes[variables[leg], -1] if layout.layered else 1
    )
    values = (
        kets[leg, ket] if bras is None else kets[leg, ket] * bras[leg, bra]
    )
    if nonnegative:
        sign = np.sign(bk.nonzero(rows.reduce(np.add, values)))
        values = np.maximum(values * rows.spread(sign), 0)
    values = values / rows.spread(
        bk.nonzero(rows.reduce(np.maximum, abs(values)))
    )
    values = values + c.GROWN_FLOOR * (ket == bra if layout.layered else 1)
    return np.append(values, np.ones(layout.sizes[layout.degrees > 1].sum()))
