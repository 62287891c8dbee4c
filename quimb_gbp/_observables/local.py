"""Marginals, environments and density matrices, from regions and messages.

All are in the user's basis. A bond in the uniform basis is labelled by its
code.
"""

from __future__ import annotations

import copy
from collections import Counter
from collections.abc import Hashable, Iterable
from dataclasses import replace
from functools import cached_property

import autoray as ar
import numpy as np

from .. import _backend as bk
from .._backend import Array
from .._kernels import Kernel, TableKernel
from .._network import Network
from .._ragged import Ragged
from .._scaled import Term, contract_terms
from .._solver import Solution
from .charges import NEUTRAL, Charges, find_charges
from .contract import contract
from .dense import dense_state
from .queries import Place, Queries
from .stitch import Cluster, Stitcher


class LocalQueries(Queries):
    def __init__(self, solution: Solution) -> None:
        network = self.network = solution.frame.network
        super().__init__(
            network.source, network.layout, solution.outcome.is_zero
        )
        self.solution, self.gauge = solution, solution.frame.gauge
        self.stitcher = Stitcher(solution.frame.kernel.plan)
        self._members = Ragged.groups(self.layout.tensor_factor)
        #: factors whose regions every answer takes in too
        self._extra: set[Place] = set()
        #: whether a marginal may come straight from the solver's table
        self._direct = True
        self._base = self

    def centre(self, indices: list[Place]) -> set[Place]:
        """The factors that some indices are inside, or that a bond joins."""
        found = set()
        for index in indices:
            if (code := self.layout.index_code(*index)) is None:
                found |= self._factors([index])
            else:
                ends = self.stitcher.factors_at(code)
                found |= set(ends if len(ends) == 2 else ends[:1])
        return found

    def at(self, network: Network, kernel: Kernel, x: Array) -> LocalQueries:
        """The same solution on other arrays, which autograd follows."""
        other = self.widened(self._extra)
        other.network, other.source = network, network.source
        other.solution = replace(
            self.solution, like=bk.detach(network.like)[:0]
        )
        vars(other).update(_state=(kernel, x), beliefs=(kernel, x))
        vars(other).pop("_stitched", None)
        other._direct = False
        return other

    def widened(self, factors: set[Place]) -> LocalQueries:
        """The same solution, answering from a larger cluster."""
        wider = copy.copy(self)
        wider._extra, wider._direct = factors, False
        return wider

    @cached_property
    def beliefs(self) -> tuple[Kernel, Array]:
        """A dense state, which need only be right where beliefs are not 0."""
        kernel, x = self.solution.frame.kernel, self.solution.outcome.state
        if kernel.child_ptr[-1] < kernel.plan.children.entries.sum():
            return self._state
        if ar.infer_backend(x) == "torch":
            return kernel, x
        # jax would compile each step on its own, so it works on the host
        plain = copy.copy(kernel)
        layers = [bk.to_numpy(tables.data) for tables in kernel.network.layers]
        plain.network = kernel.network.holding(layers)
        return plain, kernel.export(x).values

    def _joint(self, indices: list[Place]) -> Array:
        kernel, stitcher = self.solution.frame.kernel, self.stitcher
        codes = [self.layout.index_code(*index) for index in indices]
        bonds = list(dict.fromkeys(c for c in codes if c is not None))
        parent = stitcher.parent_with(bonds) if bonds else None
        inner = self._factors(i for i, c in zip(indices, codes) if c is None)
        plain = parent is not None and self.gauge is None
        plain &= self._direct and not inner
        if parent and plain and isinstance(kernel, TableKernel):
            # straight from the table, which may be too large to make dense
            own = stitcher.codes(stitcher.hierarchy.parents, parent)
            columns = Ragged.from_rows([map(own.index, bonds)])
            x = self.solution.outcome.state
            ((_, table),) = kernel.marginals(x, np.array(parent[:1]), columns)
            terms = [self._on_variables(table, bonds)]
        elif parent and plain:
            terms = self._terms(self._stitched.of_parents([parent]))
        else:
            wanted = inner | self._holders(bonds)
            terms = self._terms(self._around(wanted), wanted)
        return self._contract(terms, self.sized(indices))

    def _opened(self, indices: list[Place]) -> Array:
        wanted, rows = self._factors(indices), self.sized(indices)
        terms = self._terms(self._around(wanted), wanted, opened=rows)
        columns = {("bra", label): size for label, size in rows.items()}
        rho = self._contract(terms, rows | columns)
        # plain BP is left to break the symmetry, as quimb's does
        if not self.stitcher.hierarchy.bethe and self._charges:
            allowed = self._same_charge(indices)
            rho = rho.reshape(allowed.shape or -1) * bk.convert(allowed, rho)
        return rho

    def _without(self, tensors: list[Place], output: list[Place]) -> Array:
        layout, axes = self.layout, self.sized(output)
        wanted = {(int(layout.tensor_factor[i]), s) for i, s in tensors}
        own: list[Term] = [self._tensor(*tensor) for tensor in tensors]
        inside = {k for _, labels in own for k in labels} - axes.keys()
        cluster = self._stitched.around(wanted)
        # the true environment does not depend on bonds inside the group
        terms: list[Term] = [
            (x, [("in", k) if k in inside else k for k in labels])
            for x, labels in self._terms(cluster, wanted, missing=set(tensors))
        ]
        found = self._contract(terms, axes)
        if len(layout.tids) == len(layout.scopes) and self._charges:
            found = found * bk.convert(self._neutral(wanted, axes), found)
        own = [(bk.convert(x, found), labels) for x, labels in own]
        norm, log = contract_terms([(found, list(axes)), *own], {})
        with np.errstate(over="ignore"):
            scale = np.exp(self._tilt(tensors, list(axes)) - log)
        return found / norm * bk.convert(scale, found)

    def _tilt(self, tensors: list[Place], axes: list[Hashable]) -> np.ndarray:
        """The logarithm that balancing has raised these tensors by."""
        total = np.zeros([1] * len(axes))
        if self.network.tilts is None:
            return total
        tilts, logs = self.network.tilts
        for i, step in tensors:
            total, first = total + logs[i], self.source.indices.legs.ptr[i]
            for leg, label in enumerate(self._tensor(i, step)[1], first):
                if label in axes:
                    shape = [-1 if k == label else 1 for k in axes]
                    total = total + tilts[leg].reshape(shape)
        return total

    def _around(self, wanted: set[Place]) -> Cluster:
        return self._stitched.around(wanted | self._extra)

    def _factors(self, indices: Iterable[Place]) -> set[Place]:
        """The factors that these indices are inside."""
        factor = self.layout.tensor_factor
        return {(int(factor[self._holding[i][0]]), s) for i, s in indices}

    @cached_property
    def _charges(self) -> Charges | None:
        return (
            find_charges(self.network)
            if self is self._base
            else self._base._charges
        )

    def _same_charge(self, indices: list[Place]) -> np.ndarray:
        """Which entries of a density matrix the conserved charges allow."""
        assert self._charges is not None
        charge = np.zeros(1)
        for index, _ in indices:
            factor = self.layout.tensor_factor[self._holding[index][0]]
            own = self._charges.axes[self._charges.factor_axes[factor][-1]]
            if len(own) != self.layout.index_size[index]:
                return np.ones(())
            charge = np.add.outer(charge, own).ravel()
        return abs(charge[:, None] - charge) < NEUTRAL

    def _neutral(
        self, factors: set[Place], output: dict[Hashable, int]
    ) -> np.ndarray:
        """Which entries of an environment the conserved charges allow."""
        charges = self._charges
        assert charges is not None
        total, order = np.zeros([1] * len(output)), list(output)
        for factor in factors:
            f = factor[0]
            inner = charges.axes[charges.factor_axes[f][-1]]
            total = total + inner[0] - charges.totals[f]
            first = self.layout.scopes.ptr[f]
            for leg, code in enumerate(self.stitcher.scope(factor), first):
                axes = self.user_axes(code)
                if all(label in output for label in axes):
                    turn = np.argsort([order.index(label) for label in axes])
                    own = charges.axes[leg].reshape([*axes.values()])
                    shape = [axes.get(label, 1) for label in order]
                    total = total + own.transpose(turn).reshape(shape)
        return abs(total) < NEUTRAL

    @cached_property
    def _state(self) -> tuple[Kernel, Array]:
        return (
            dense_state(self.solution)
            if self is self._base
            else self._base._state
        )

    @cached_property
    def _stitched(self) -> Stitcher:
        """The stitcher for the links of `_state`."""
        plan = self._state[0].plan
        return self.stitcher if plan is self.stitcher.plan else Stitcher(plan)

    def _holders(self, codes: list[int]) -> set[Place]:
        """A few factors that between them have all of `codes`."""
        found, rest = set(), set(codes)
        while rest:
            factor = max(
                self.stitcher.factors_at(min(rest)),
                key=lambda f: len(rest.intersection(self.stitcher.scope(f))),
            )
            found.add(factor)
            rest.difference_update(self.stitcher.scope(factor))
        return found

    def user_axes(self, code: int) -> dict[Hashable, int]:
        step, variable = divmod(code, self.layout.count)
        size, own = self.layout.index_size, self.layout.fused[variable]
        return {(i, step): int(size[i]) for i in own.tolist()}

    def _is_changed(self, code: int) -> bool:
        return (
            self.gauge is not None
            and self.gauge.changed[code % self.layout.count]
        )

    def _on_variables(self, x: Array, codes: list[int]) -> Term:
        """Give axes and labels to an array of the solver's."""
        axes: dict[Hashable, int] = {}
        for code in codes:
            if self._is_changed(code):
                axes[code] = int(self.layout.sizes[code % self.layout.count])
            else:
                axes |= self.user_axes(code)
        return x.reshape(tuple(axes.values())), list(axes)

    def _terms(
        self,
        cluster: Cluster,
        wanted: Iterable[Place] = (),
        missing: Iterable[Place] = (),
        opened: Iterable[Hashable] = (),
    ) -> list[Term]:
        """A cluster's arrays, with the `wanted` factors in the user's basis.

        The `missing` tensors are left out, and the `opened` indices are cut
        between ket and bra.
        """
        wanted, terms = set(wanted), self._surroundings(cluster)
        ends = Counter(c for f in wanted for c in self.stitcher.scope(f))
        # with tensors missing, bonds between wanted factors keep their basis
        inside = {code for code, n in ends.items() if n == 2 and missing}
        met: set[int] = set()
        for factor in sorted(cluster.factors):
            if self.gauge is not None and factor not in wanted:
                table = self._state[0].network.layers[0][factor[0]]
                scope = self.stitcher.scope(factor)
                terms.append(self._on_variables(table, scope))
                continue
            matrices, names = self._changes_of_basis(factor, inside, met)
            terms += matrices + self._tensors(factor, names, missing, opened)
        return terms

    def _surroundings(self, cluster: Cluster) -> list[Term]:
        """The messages into a cluster, and its children to their powers."""
        kernel, x = self._state
        terms = [
            self._on_variables(x[slice(*kernel.link_ptr[k : k + 2])], codes)
            for k, codes in cluster.messages
        ]
        for child, power, parent in cluster.children:
            r, labels = self._child(child, parent)
            terms.append((bk.nonzero(r) ** power * (r != 0), labels))
        return terms

    def _changes_of_basis(
        self, factor: Place, inside: set[int], met: set[int]
    ) -> tuple[list[Term], dict[Hashable, Hashable]]:
        """A matrix from the user's basis to the solver's, on each leg.

        A bond that was `met` before has a matrix at its other end too, so this
        end's indices need new labels, which are also returned.
        """
        matrices: list[Term] = []
        names: dict[Hashable, Hashable] = {}
        first = self.layout.scopes.ptr[factor[0]]
        for leg, code in enumerate(self.stitcher.scope(factor), first):
            if not (self.gauge and self._is_changed(code)) or code in inside:
                continue
            axes = self.user_axes(code)
            names |= {k: ("far", k) for k in axes if code in met}
            met.add(code)
            matrix = self.gauge.leg_matrices(leg).reshape(*axes.values(), -1)
            matrices.append((matrix, [*(names.get(k, k) for k in axes), code]))
        return matrices, names

    def _tensors(
        self,
        factor: Place,
        names: dict[Hashable, Hashable],
        missing: Iterable[Place],
        opened: Iterable[Hashable],
    ) -> list[Term]:
        """The user's tensors in a factor, with some labels replaced."""
        terms: list[Term] = []
        in_bra = names | {k: ("bra", k) for k in opened}
        for i in self._members[factor[0]].tolist():
            if (i, factor[1]) not in missing:
                array, labels = self._tensor(i, factor[1])
                own = in_bra if self.layout.tids[i] < 0 else names
                terms.append((array, [own.get(k, k) for k in labels]))
        return terms

    def _child(self, child: Place, parent: Place) -> Term:
        """A child's belief without its own factors."""
        kernel, x = self._state
        stitcher = self._stitched
        codes = stitcher.codes(stitcher.hierarchy.children, child)
        if (b := stitcher.active[child[0]]) >= 0:
            own = kernel.split + kernel.child_ptr[b : b + 2]
            return self._on_variables(x[slice(*own)], codes)
        cluster = stitcher.of_parents([parent])
        cluster.factors.difference_update(
            [
                f
                for f in cluster.factors
                if set(stitcher.scope(f)) <= set(codes)
            ]
        )
        sizes = self.layout.sizes[np.array(codes) % self.layout.count]
        shape, labels = self._on_variables(np.empty(sizes.prod(), bool), codes)
        output = dict(zip(labels, shape.shape))
        return self._contract(self._terms(cluster), output), labels

    def _contract(
        self, terms: list[Term], output: dict[Hashable, int]
    ) -> Array:
        solution = self.solution
        return contract(terms, output, solution.like, solution.max_memory)
