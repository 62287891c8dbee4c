"""Marginals, environments and density matrices, in the user's basis.

An axis is labelled by ``(index, step)``, with the number of the index that
owns the bond. A bond in the uniform basis is labelled by its code.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Iterable
from functools import cached_property

import numpy as np

from .. import _backend as bk
from .._backend import Array
from .._kernels import Kernel, TableKernel
from .._network import Network
from .._ragged import Ragged
from .._solver import Solver
from .charges import NEUTRAL, Charges, find_charges
from .cluster import Cluster, Place, Stitcher
from .contract import Term, contract
from .dense import dense_state, require_nonzero


class LocalQueries:
    """Answers for one solution. Tensors and indices are given as places."""

    def __init__(self, solver: Solver, network: Network) -> None:
        require_nonzero(solver)
        self.solver, self.network, self.layout = (
            solver,
            network,
            network.layout,
        )
        self.gauge = solver.frame.gauge
        self.stitcher = Stitcher(solver.kernel.plan)
        self._members = Ragged.groups(self.layout.tensor_factor)

    def marginal(self, indices: list[Place]) -> Array:
        """The joint distribution of some indices."""
        layout, kernel = self.layout, self.solver.kernel
        output = self._sized(self._label(*index) for index in indices)
        codes = [layout.index_code(*index) for index in indices]
        bonds = list(dict.fromkeys(c for c in codes if c is not None))
        parent = self.stitcher.parent_with(bonds) if bonds else None
        inner = [
            (int(layout.tensor_factor[self._first_tensor[i]]), step)
            for (i, step), code in zip(indices, codes)
            if code is None
        ]
        plain = parent is not None and self.gauge is None and not inner
        if parent and plain and isinstance(kernel, TableKernel):
            # straight from the table, which may be too large to make dense
            own = self.stitcher.codes(self.solver.hierarchy.parents, parent)
            columns = np.array([own.index(code) for code in bonds])
            table = kernel.marginal(self.solver.x, parent[0], columns)
            terms = [self._on_variables(table, bonds)]
        elif parent and plain:
            terms = self._terms(self._stitched.of_parents([parent]))
        else:
            wanted = {*inner, *self._holders(bonds)}
            terms = self._terms(self._stitched.around(wanted), wanted)
        joint = self._contract(terms, output)
        return joint / joint.sum()

    def density_matrix(self, indices: list[Place]) -> Array:
        """The density matrix on physical indices, with ket rows."""
        factor = self.layout.tensor_factor
        wanted = {(int(factor[self._first_tensor[i]]), s) for i, s in indices}
        rows = self._sized(self._label(*index) for index in indices)
        terms = self._terms(self._stitched.around(wanted), wanted, opened=rows)
        columns: dict[Hashable, int] = {
            ("bra", label): size for label, size in rows.items()
        }
        size = int(np.prod(list(rows.values())))
        rho = self._contract(terms, {**rows, **columns}).reshape(size, size)
        # plain BP is left to break the symmetry, as quimb's does
        if self._charges and not self.solver.hierarchy.bethe:
            rho = rho * bk.convert(self._same_charge(indices), rho)
        rho = rho / rho.diagonal().sum()
        return (rho + rho.T.conj()) / 2

    def environment(self, tensors: list[Place]) -> tuple[Array, list[Place]]:
        """The environment of some tensors, and the indices of its axes."""
        layout = self.layout
        wanted = {(int(layout.tensor_factor[i]), s) for i, s in tensors}
        own = [self._tensor(*tensor) for tensor in tensors]
        uses = Counter(k for _, labels in own for k in dict.fromkeys(labels))
        output = self._sized(
            k for k in uses if uses[k] < max(self._uses[k[0]], 2)
        )
        cluster = self._stitched.around(wanted)
        terms = self._terms(cluster, wanted, missing=set(tensors))
        # the true environment does not depend on bonds inside the group
        terms = [
            (
                x,
                [
                    k if k in output or k not in uses else ("in", k)
                    for k in labels
                ],
            )
            for x, labels in terms
        ]
        found = self._contract(terms, output)
        if len(layout.tids) == len(layout.scopes) and self._charges:
            found = found * bk.convert(self._neutral(wanted, output), found)
        found = found / abs(found).max()
        norm = self._contract([(found, list(output)), *own], {}, exact=True)
        names: dict[Hashable, Place] = {
            self._label(index, step): (index, step)
            for i, step in reversed(tensors)
            for index in self._indices(i)
        }
        return found / norm, [names[label] for label in output]

    @cached_property
    def _charges(self) -> Charges | None:
        return find_charges(self.network)

    def _same_charge(self, indices: list[Place]) -> np.ndarray:
        """Which entries of a density matrix the conserved charges allow."""
        assert self._charges is not None
        charge = np.zeros(1)
        for index, _ in indices:
            factor = self.layout.tensor_factor[self._first_tensor[index]]
            own = self._charges.axes[self._charges.factor_axes[factor][-1]]
            if len(own) != self.layout.index_size[index]:
                return np.ones(())
            charge = np.add.outer(charge, own).ravel()
        return abs(charge[:, None] - charge) < NEUTRAL

    def _neutral(
        self, factors: set[Place], output: dict[Hashable, int]
    ) -> np.ndarray:
        """Which entries of an environment the conserved charges allow."""
        assert self._charges is not None
        total, order = np.zeros([1] * len(output)), list(output)
        for factor in factors:
            inner = self._charges.axes[
                self._charges.factor_axes[factor[0]][-1]
            ]
            total = total + inner[0] - self._charges.totals[factor[0]]
            for column, code in enumerate(self.stitcher.scope(factor)):
                axes = self._user_axes(code)
                if axes and all(label in output for label in axes):
                    own = self._charges.axes[
                        self.layout.scopes.ptr[factor[0]] + column
                    ]
                    places = [order.index(label) for label in axes]
                    own = own.reshape(*axes.values()).transpose(
                        np.argsort(places)
                    )
                    total = total + own.reshape(
                        [axes.get(k, 1) for k in order]
                    )
                elif not axes:
                    total = (
                        total
                        + self._charges.axes[
                            self.layout.scopes.ptr[factor[0]] + column
                        ][0]
                    )
        return abs(total) < NEUTRAL

    @cached_property
    def _state(self) -> tuple[Kernel, Array]:
        return dense_state(self.solver)

    @cached_property
    def _stitched(self) -> Stitcher:
        """The stitcher for the links of `_state`."""
        plan = self._state[0].plan
        return self.stitcher if plan is self.stitcher.plan else Stitcher(plan)

    @cached_property
    def _first_tensor(self) -> dict[int, int]:
        order = reversed(range(len(self.network.inds)))
        return {index: i for i in order for index in self._indices(i)}

    @cached_property
    def _uses(self) -> Counter[int]:
        """How many tensors hold each bond."""
        return Counter(
            label[0]
            for i in range(len(self.network.inds))
            for label in {self._label(k, 0) for k in self._indices(i)}
        )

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

    def _indices(self, tensor: int) -> list[int]:
        return [
            self.layout.index_number[ix] for ix in self.network.inds[tensor]
        ]

    def _label(self, index: int, step: int) -> Place:
        layout = self.layout
        return int(layout.index_root[index]), int(
            layout.index_step[index]
        ) + step

    def _sized(self, labels: Iterable[Place]) -> dict[Hashable, int]:
        return {k: int(self.layout.index_size[k[0]]) for k in labels}

    def _tensor(self, i: int, step: int) -> tuple[Array, list[Place]]:
        labels = [self._label(index, step) for index in self._indices(i)]
        return self.network.arrays[i], labels

    def _user_axes(self, code: int) -> dict[Hashable, int]:
        step, variable = divmod(code, self.layout.count)
        return self._sized(
            (i, step) for i in self.layout.fused[variable].tolist()
        )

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
                axes |= self._user_axes(code)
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
        kernel, x = self._state
        terms = [
            self._on_variables(
                x[slice(*kernel.link_ptr[link : link + 2])], codes
            )
            for link, codes in cluster.messages
        ]
        for child, power, parent in cluster.children:
            r, labels = self._child(child, parent)
            terms.append((bk.nonzero(r) ** power * (r != 0), labels))

        wanted = set(wanted)
        ends = Counter(c for f in wanted for c in self.stitcher.scope(f))
        seen: set[int] = set()
        for factor in sorted(cluster.factors):
            scope = self.stitcher.scope(factor)
            if self.gauge is not None and factor not in wanted:
                table = kernel.network.layers[0][factor[0]]
                terms.append(self._on_variables(table, scope))
                continue
            rename: dict[Hashable, Hashable] = {}
            for column, code in enumerate(scope):
                if self.gauge is None or not self._is_changed(code):
                    continue
                if missing and ends[code] == 2:
                    continue
                axes = self._user_axes(code)
                if code in seen:
                    rename |= {k: ("far", k) for k in axes}
                seen.add(code)
                leg = self.layout.scopes.ptr[factor[0]] + column
                matrix = self.gauge.leg_matrices(leg).reshape(
                    *axes.values(), -1
                )
                terms.append(
                    (matrix, [*(rename.get(k, k) for k in axes), code])
                )
            for i in self._members[factor[0]].tolist():
                if (i, factor[1]) not in missing:
                    if self.layout.tids[i] < 0:
                        rename |= {k: ("bra", k) for k in opened}
                    array, own = self._tensor(i, factor[1])
                    terms.append((array, [rename.get(k, k) for k in own]))
        return terms

    def _child(self, child: Place, parent: Place) -> Term:
        """A child's belief without its own factors."""
        kernel, x = self._state
        stitcher = self._stitched
        codes = stitcher.codes(self.solver.hierarchy.children, child)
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
        self,
        terms: list[Term],
        output: dict[Hashable, int],
        exact: bool = False,
    ) -> Array:
        like, limit = self.network.like, self.solver.settings.max_memory
        return contract(terms, output, like, limit, exact)
