"""Conserved charges, read from the zeros of the tensors.

Give each value of each leg a charge, such that the legs of a bond cancel and
all non-zero entries of a factor have one total. An entry with another total
then has an environment of exactly zero. GBP cannot see this: its messages
have a free direction for each such charge, and give that entry an arbitrary
environment. So those entries are masked.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array, vstack
from scipy.sparse.linalg import lsqr

from ..._base import backend as bk
from ..._base.ragged import Ints, Ragged, pointers
from ..._contract.product import aligned
from ..._network.network import Network
from .. import constants as c
from ..groups import Group, Groups


@dataclass(frozen=True)
class Charges:
    """A random combination of all conserved charges."""

    #: for each leg, and then for each factor's physical axis, its charges
    axes: Ragged
    #: the total that each factor's non-zero entries have
    totals: np.ndarray
    #: the axes of each factor
    factor_axes: Ragged

    def excess(self, factors: Ints) -> np.ndarray:
        """The charge of each entry, in rows, for factors of one shape."""
        total = -self.totals[factors, None]
        axes = self.factor_axes.take(factors).data.reshape(len(factors), -1)
        for axis in axes.T:
            charge = self.axes.take(axis).data.reshape(len(factors), 1, -1)
            total = (total[..., None] + charge).reshape(len(factors), -1)
        return total

    def in_density_matrix(self, groups: Groups, cut: Group) -> Ints:
        """Which entries the charges allow: those of equal row and column."""
        layout, charge = groups.layout, np.zeros(1)
        for index, _ in cut.indices:
            factor = layout.tensor_factor[groups.holders[index][0]]
            physical = self.axes[self.factor_axes[factor][-1]]
            if len(physical) != layout.index_size[index]:
                return np.ones(())
            charge = np.add.outer(charge, physical).ravel()
        allowed = abs(charge[:, None] - charge) < c.NEUTRAL
        return allowed.reshape([*cut.output.values()])

    def in_hole(self, groups: Groups, hole: Group) -> Ints:
        """Which entries the charges allow, if each factor is one tensor."""
        layout, total = groups.layout, np.zeros(())
        if len(layout.tids) != len(layout.scopes):
            return np.ones(())
        for i, cell in hole.inside:
            f = layout.tensor_factor[i]
            inner = self.axes[self.factor_axes[f][-1]][0]
            total = total + inner - self.totals[f]
            codes = (layout.scopes[f] + layout.count * cell).tolist()
            for leg, code in enumerate(codes, layout.scopes.ptr[f]):
                axes = layout.index_axes([code])
                if axes.keys() <= hole.output.keys():
                    charge = self.axes[leg].reshape([*axes.values()])
                    total = total + aligned(charge, [*axes], [*hole.output])
        return abs(total) < c.NEUTRAL


def find_charges(network: Network) -> Charges | None:
    """The charges of a flat network or of a ket, if it may have any."""
    layout, stacks = network.layout, network.layers[0]
    if bool((stacks.data != 0).all()):
        return None
    scopes, factors = layout.scopes, np.arange(len(layout.scopes))
    variable = scopes.data % layout.count
    sizes = layout.axes[variable, 0]
    inner = stacks.size // scopes.reduce(np.multiply, sizes, 1)
    ptr = pointers(np.concatenate([sizes, inner]))
    factor_axes = Ragged.groups(np.concatenate([scopes.owner, factors]))
    unknowns = int(ptr[-1]) + len(factors)

    # for each value of each variable: the charges of its legs add up to 0
    legs = Ragged(ptr[: len(sizes) + 1], np.arange(ptr[len(sizes)]))
    rows = legs.spread(pointers(layout.axes[:, 0])[variable]) + legs.column
    shape = layout.axes[:, 0].sum(), unknowns
    equations = [coo_array((np.ones(len(rows)), (rows, legs.data)), shape)]
    for members, matrix in stacks.matrices():
        member, entry = np.nonzero(bk.to_numpy(matrix != 0))
        axes = factor_axes.take(members).data.reshape(len(members), -1)
        digits = np.unravel_index(entry, np.diff(ptr)[axes[0]])
        # for each non-zero entry: its axes' charges - its factor's total = 0
        charges = ptr[axes[member]].T + digits
        columns = np.vstack([charges, ptr[-1] + members[member]])
        signs = np.repeat([1.0] * len(charges) + [-1.0], len(member))
        at = np.tile(np.arange(len(member)), len(columns)), columns.ravel()
        equations.append(coo_array((signs, at), (len(member), unknowns)))

    # a random vector, projected onto the solutions
    system = vstack(equations).tocsr()
    x = np.random.default_rng(0).normal(size=unknowns)
    x -= lsqr(system, system @ x, **c.LSQR_GOAL)[0]
    if abs(system @ x).max(initial=0) > c.CHARGE_RESIDUAL:
        return None
    return Charges(Ragged(ptr, x[: ptr[-1]]), x[ptr[-1] :], factor_axes)
