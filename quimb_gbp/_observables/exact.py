"""Exact marginals, environments and density matrices, from the two passes."""

from __future__ import annotations

import cmath
from collections.abc import Hashable

import numpy as np

from .. import _backend as bk
from .._backend import Array
from .._kernels import Passes
from .._scaled import Term
from .._solver import ExactSolver
from .._solver.exact import bond_label
from .queries import Place, Queries

# No stretch of an infinite chain is longer than this many tensors.
_LONGEST = 200_000


class ExactQueries(Queries):
    def __init__(self, solver: ExactSolver, is_zero: bool) -> None:
        super().__init__(solver.source, solver.layout, is_zero)
        self.solver = solver

    def _joint(self, indices: list[Place]) -> Array:
        stretch = _Stretch(self.solver, indices)
        leaves = [stretch.leaf(self._holding[i][0], s) for i, s in indices]
        changes = {leaf: stretch.passes.leaves[leaf] for leaf in leaves}
        return stretch.normalised(changes, stretch.sized(indices))

    def _opened(self, indices: list[Place]) -> Array:
        stretch, changes = _Stretch(self.solver, indices), {}
        rows = stretch.sized(indices)
        for index, step in indices:
            for i in self._holding[index]:
                leaf = stretch.leaf(i, step)
                array, labels = stretch.passes.leaves[leaf]
                if self.source.tids[i] < 0:
                    labels = [("bra", k) if k in rows else k for k in labels]
                changes[leaf] = array, labels
        columns = {("bra", label): size for label, size in rows.items()}
        return stretch.normalised(changes, rows | columns)

    def _without(self, tensors: list[Place], output: list[Place]) -> Array:
        stretch = _Stretch(self.solver, tensors)
        one: Term = bk.convert(np.ones(()), self.source.like), ()
        changes = {stretch.leaf(*tensor): one for tensor in tensors}
        return stretch.normalised(changes, stretch.sized(output))


class _Stretch:
    """The cells from the first of some places to the last."""

    def __init__(self, solver: ExactSolver, places: list[Place]) -> None:
        steps = [step for _, step in places]
        self.source, self.first = solver.source, min(steps)
        cells = range(max(steps) - self.first + 1)
        if len(cells) > max(1, _LONGEST // len(self.source.tids)):
            raise ValueError(
                "These sites are too far apart. At such a distance, use the "
                "product of their separate values."
            )
        self.passes, self._number = solver.window(cells)

    def leaf(self, tensor: int, step: int) -> int:
        return tensor + (step - self.first) * len(self.source.tids)

    def sized(self, indices: list[Place]) -> dict[Hashable, int]:
        source, size = self.source, self.source.indices.size
        return {
            self._number[bond_label(source, i, step - self.first)]: int(
                size[i]
            )
            for i, step in indices
        }

    def normalised(
        self, changes: dict[int, Term], output: dict[Hashable, int]
    ) -> Array:
        return over_z(
            *self.passes.varied(changes, output), self.passes, self.source.like
        )


def over_z(array: Array, log: float, passes: Passes, like: Array) -> Array:
    """``array * exp(log) / Z``, in the backend and dtype of `like`."""
    value, log_z = passes.total()
    log_z += np.log(abs(value))
    phase = cmath.exp(-1j * cmath.phase(value))
    with np.errstate(over="ignore"):
        # in two halves, each of which is within range
        half = float(np.exp((log - log_z) / 2))
        array = array * half * half
    array = array * (phase if bk.is_complex(array) else round(phase.real))
    return bk.convert(array, like)
