"""Contract a group with the regions and the messages around it."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Hashable, Sequence
from functools import partial
from typing import Any

import numpy as np

from ..._base import backend as bk
from ..._base.backend import Array
from ..._base.budget import Budget
from ..._base.ragged import Ragged
from ..._contract.graded import Graded, Labelled, labelled_modes, mapped, plain
from ..._contract.product import Term
from ..._contract.scaled import contract_plainly, contract_terms
from ..._messages.gauge import Gauge
from .. import constants as c
from ..groups import Group, Groups, Opening, Place
from .dense import State
from .stitch import Patch, Stitcher


class Patches:
    """Turns stitched regions into small networks, in the user's basis.

    The group's factors enter as the user's tensors. If there is a `gauge`, the
    rest stay in the solver's basis, where a bond's label is its code, and a
    matrix on each of the group's legs joins the two.
    """

    def __init__(
        self,
        state: State,
        gauge: Gauge | None,
        groups: Groups,
        like: Array,
        budget: Budget,
    ) -> None:
        self.state, self.gauge, self.groups = state, gauge, groups
        self.layout, self.stitcher = groups.layout, Stitcher(state.wiring)
        self.like, self.budget = like, budget
        self._members = Ragged.groups(self.layout.tensor_factor)

    def closed(self, group: Group, extra: set[Place]) -> Array:
        """The group's contraction, in a patch with `extra` factors too."""
        stitcher = self.stitcher
        if group.opening is Opening.SHOWN:
            codes: Any = [self.layout.index_code(*i) for i in group.indices]
            is_direct = not (None in codes or self.gauge or extra)
            if is_direct and (parent := stitcher.parent_with(codes)):
                terms = self.terms(stitcher.of_parents([parent]))
                return self._contract(terms, group.output)
        wanted = self.factors_of(group)
        terms = self.terms(stitcher.around(wanted | extra), wanted, group)
        return self._contract(terms, group.output)

    def factors_of(self, group: Group) -> set[Place]:
        """The factors that a group changes, or a few that hold its indices."""
        if group.opening is not Opening.SHOWN:
            factor = self.layout.tensor_factor
            return {(int(factor[i]), cell) for i, cell in group.inside}
        codes: Any = [self.layout.index_code(*i) for i in group.indices]
        inner = [i for i, k in zip(group.indices, codes) if k is None]
        centre = self.stitcher.centre(self.groups, inner)
        return centre | self.stitcher.covering(set(codes) - {None})

    def terms(
        self,
        patch: Patch,
        wanted: Collection[Place] = (),
        group: Group | None = None,
    ) -> list[Term]:
        """A patch's arrays, with the `group` inside its `wanted` factors."""
        inside = group.inside if group else {}
        terms = [
            self._on_variables(self.state.message(link), codes)
            for link, codes in patch.messages
        ]
        for child, power, parent in patch.children:
            r, labels = self._child(child, parent)
            terms.append((bk.nonzero(r) ** power * (r != 0), labels))
        ends = Counter(k for f in wanted for k in self.stitcher.scope(f))
        # around a hole, bonds between wanted factors keep the user's basis
        is_hole = group and group.opening is Opening.HOLE
        kept = {code for code, n in ends.items() if n == 2 and is_hole}
        met: set[int] = set()
        for factor in sorted(patch.factors):
            if self.gauge is not None and factor not in wanted:
                table = self.state.network.layers[0][factor[0]]
                scope = self.stitcher.scope(factor)
                terms.append(self._on_variables(table, scope))
                continue
            matrices, names = self._changes_of_basis(factor, kept, met)
            terms += matrices
            for i in self._members[factor[0]].tolist():
                place = i, factor[1]
                x, labels = inside.get(place) or self.groups.tensor(place)
                x = self.groups.source.operand(i, x)
                terms.append((x, [names.get(k, k) for k in labels]))
        if modes := labelled_modes(terms):
            count = len(patch.messages)
            terms[:count] = [_closing(*term, modes) for term in terms[:count]]
        return terms

    def _changes_of_basis(
        self, factor: Place, kept: set[int], met: set[int]
    ) -> tuple[list[Term], dict[Hashable, Hashable]]:
        """A matrix from the user's basis to the solver's, on each leg.

        A bond that was `met` before has a matrix at its other end too, so this
        end's indices need new labels, which are also returned.
        """
        matrices: list[Term] = []
        names: dict[Hashable, Hashable] = {}
        first = self.layout.scopes.ptr[factor[0]]
        for leg, code in enumerate(self.stitcher.scope(factor), first):
            if not (self.gauge and self._is_changed(code)) or code in kept:
                continue
            axes = self.layout.index_axes([code])
            names |= {k: ("far", k) for k in axes if code in met}
            met.add(code)
            matrix = self.gauge.leg_matrices(leg).reshape(*axes.values(), -1)
            matrices.append((matrix, [*(names.get(k, k) for k in axes), code]))
        return matrices, names

    def _child(self, child: Place, parent: Place) -> Term:
        """A child's belief without its own factors."""
        stitcher = self.stitcher
        codes = stitcher.codes(stitcher.graph.children, child)
        if (b := stitcher.active[child[0]]) >= 0:
            links = len(self.state.wiring.link_parent)
            return self._on_variables(self.state.message(links + b), codes)
        # it carries no message, and so is a marginal of its parent
        patch, within = stitcher.of_parents([parent]), set(codes)
        outer = {f for f in patch.factors if set(stitcher.scope(f)) - within}
        axes = self._axes(codes)
        terms = self.terms(patch._replace(factors=outer))
        return self._contract(terms, axes), list(axes)

    def _is_changed(self, code: int) -> bool:
        gauge = self.gauge
        return gauge is not None and gauge.changed[code % self.layout.count]

    def _axes(self, codes: list[int]) -> dict[Hashable, int]:
        """The labels and sizes of some variables, in the solver's basis."""
        axes: dict[Hashable, int] = {}
        for code in codes:
            if self._is_changed(code):
                axes[code] = int(self.layout.sizes[code % self.layout.count])
            else:
                axes |= self.layout.index_axes([code])
        return axes

    def _on_variables(self, x: Array, codes: list[int]) -> Term:
        axes = self._axes(codes)
        return x.reshape(tuple(axes.values())), list(axes)

    def _contract(
        self, terms: list[Term], output: dict[Hashable, int]
    ) -> Array:
        terms = terms or [(np.ones(()), ())]
        convert = partial(bk.convert, like=self.like)
        terms = [(mapped(convert, x), labels) for x, labels in terms]
        if len(terms) > c.UNSCALED_TERMS or self.groups.source.modes:
            return plain(contract_terms(terms, output, self.budget)[0])
        return contract_plainly(terms, output, self.budget)


def _closing(
    message: Array, labels: Sequence[Hashable], modes: Labelled
) -> Term:
    """A message as the partner of a factor's fermionic legs, bra first."""
    own = [m.partner for k in labels for m in modes[k]]
    ranked = tuple(m._replace(rank=-k) for k, m in enumerate(own))
    return Graded(message, ranked), labels
