"""The exact solution of a finite network, or of an infinite chain."""

from __future__ import annotations

import cmath
import copy
import math
from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

from .. import _backend as bk
from .._backend import Array
from .._clock import check_time
from .._kernels import Passes
from .._network import Layout, Source, lay_out
from .._ragged import Ragged
from .._regions import JunctionTree, junction_tree
from .._scaled import contract_terms
from .attempt import Attempt, Outcome, Status

# A transfer matrix of up to this many rows is diagonalised whole.
_DENSE = 256
# Eigenvalues whose moduli are closer than this count as equal.
_TIE = 1e-9


def room(source: Source, max_memory: float) -> float:
    """How many entries fit in `max_memory` bytes."""
    is_complex = source.arrays and bk.is_complex(source.like)
    return max_memory / (16 if is_complex else 8)


def bond_label(source: Source, index: int, cell: int) -> int:
    """One number for a bond, from whichever end and cell it is named."""
    indices = source.indices
    step = int(indices.step[index]) + cell
    return int(indices.root[index]) + len(indices.size) * step


def cell_labels(source: Source, cell: int = 0) -> Ragged:
    """The `bond_label` of each axis of each tensor."""
    indices = source.indices
    legs, total = indices.legs, len(indices.size)
    step = indices.step[legs.data] + cell
    return legs.holding(indices.root[legs.data] + total * step)


def crossing(source: Source, cut: int) -> dict[Any, int]:
    """The labels and sizes of a chain's bonds that pass before cell `cut`."""
    indices, found = source.indices, {}
    for a, _, (reach,) in source.links:
        index = indices.number[a]
        for cell in range(cut - max(reach, 0), cut - min(reach, 0)):
            found[bond_label(source, index, cell)] = int(indices.size[index])
    return found


def window_scopes(
    source: Source, cells: range
) -> tuple[Ragged, np.ndarray, np.ndarray]:
    """The bonds of the tensors in some cells, and of a chain's two ends.

    Bonds are numbered afresh. Also returns their sizes and their labels.
    """
    rows = [cell_labels(source, cell) for cell in cells]
    if source.dim:
        cuts = cells.start, cells.stop
        rows.append(Ragged.from_rows(crossing(source, cut) for cut in cuts))
    scopes, sizes = Ragged.join(rows), source.indices.size
    if not source.dim:
        return scopes, sizes, np.arange(len(sizes))
    labels, number = np.unique(scopes.data, return_inverse=True)
    return scopes.holding(number), sizes[labels % len(sizes)], labels


class _Spectrum(NamedTuple):
    """A chain's leading eigenvalue is ``value * exp(log)``."""

    #: its left and right eigenvectors
    ends: tuple[np.ndarray, np.ndarray]
    status: Status
    value: complex
    log: float


class ExactSolver:
    """The first pass over a junction tree.

    A chain first finds the leading eigenvectors of its transfer matrix. With
    those at its ends, any stretch of it is a finite network.
    """

    def __init__(
        self, source: Source, attempt: Attempt, max_memory: float
    ) -> None:
        source.require_finite()
        self.source = source
        self.attempt = attempt
        self.max_memory = max_memory
        self.residuals: list[float] = []
        self._windows: dict[range, tuple[Passes, dict[Hashable, int]]] = {}

    @cached_property
    def layout(self) -> Layout:
        """The names of the indices and the tensors."""
        return lay_out(self.source.apart())[0]

    def run(self, sweeps: float, tol: float, report: Any) -> Outcome:
        if self.source.dim:
            _, status, value, log = self._spectrum
        else:
            status = Status.CONVERGED
            value, log = self.window(range(1))[0].total()
        log_z = cmath.log(value) + log if value else complex(-math.inf)
        self.residuals = [0.0]
        report(self.residuals)
        return Outcome(self.attempt, status, log_z, sweeps=1)

    def window(self, cells: range) -> tuple[Passes, dict[Hashable, int]]:
        """The passes over some cells, and their number for each bond."""
        if cells not in self._windows:
            # only the latest is kept, so that one limit on memory holds
            self._windows = {cells: self._window(cells)}
        return self._windows[cells]

    def _window(self, cells: range) -> tuple[Passes, dict[Hashable, int]]:
        source = self.source
        tree: Any = self.attempt.plan
        scopes, sizes, labels = window_scopes(source, cells)
        arrays = source.arrays * len(cells)
        entries = room(source, self.max_memory)
        if source.dim:
            arrays += [
                bk.convert(end, source.like, _dtype(end, source.like))
                for end in self.ends
            ]
        if cells != range(1):
            tree = junction_tree(scopes, sizes, most_entries=entries)
        assert isinstance(tree, JunctionTree)
        terms = [(x, row.tolist()) for x, row in zip(arrays, scopes.rows())]
        number = dict(zip(labels.tolist(), range(len(labels))))
        return Passes(tree, terms, entries), number

    def holding(
        self, arrays: list[Array], ends: Sequence[Array]
    ) -> ExactSolver:
        """The same solution on other arrays, which autograd follows."""
        other = copy.copy(self)
        other.source, other._windows = replace(self.source, arrays=arrays), {}
        vars(other).update(ends=ends, layout=self.layout)
        return other

    def transferred(
        self, arrays: list[Array], block: Array, side: int
    ) -> tuple[Array, float]:
        """Columns on the left (0) or right (1) of a cell, moved through it."""
        check_time()
        start, end = (crossing(self.source, cut) for cut in (side, 1 - side))
        labels = [row.tolist() for row in cell_labels(self.source).rows()]
        block = block.reshape(*start.values(), -1)
        terms = [(block, [*start, "column"]), *zip(arrays, labels)]
        image, log = contract_terms(terms, end | {"column": block.shape[-1]})
        return image.reshape(-1, block.shape[-1]), log

    @cached_property
    def ends(self) -> Sequence[Array]:
        return self._spectrum.ends

    @cached_property
    def _spectrum(self) -> _Spectrum:
        left, values, log = self._leading(0)
        right = self._leading(1, values[0])[0]
        sizes = abs(np.append(values, 0))
        tied = sizes[1] > (1 - _TIE) * sizes[0]
        # a defective eigenvalue splits by the root of the rounding error
        tied |= sizes[0] > 0 and abs((left * right).sum()) < 1e-7
        status = Status.DEGENERATE if tied else Status.CONVERGED
        return _Spectrum((left, right), status, complex(values[0]), log)

    def _leading(
        self, side: int, near: complex | None = None
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """An eigenvector, the largest eigenvalues, and their log scale."""
        arrays = [bk.to_double(x) for x in self.source.arrays]
        shape = tuple(crossing(self.source, side).values())
        dtype = arrays[0].dtype
        size = math.prod(shape)
        apply = partial(self.transferred, arrays, side=side)
        if size <= _DENSE:
            matrix, log = apply(np.eye(size, dtype=dtype))
            values, vectors = np.linalg.eig(matrix)
        else:
            guess = np.random.default_rng(0).random(size).astype(dtype)
            log = apply(guess)[1]

            def step(v: np.ndarray) -> np.ndarray:
                image, own = apply(v)
                return image * math.exp(own - log)

            operator = LinearOperator((size, size), step, dtype=dtype)
            try:
                values, vectors = eigs(
                    operator, 3, v0=guess, ncv=24, tol=1e-13
                )
            except ArpackError as error:
                raise ValueError(
                    "The chain's transfer matrix has no clear leading "
                    "eigenvalue. Contract a finite stretch, with cell.tile."
                ) from error
        # of equal moduli, prefer the positive one, or the partner of `near`
        turn = values.real if near is None else (values * np.conj(near)).real
        turn = turn / bk.nonzero(abs(turn).max())
        order = np.argsort(-abs(values) * (1 + _TIE * turn), kind="stable")
        vector = vectors[:, order[0]]
        vector = vector.real if not vector.imag.any() else vector
        return vector.reshape(shape), values[order], log


def _dtype(vector: np.ndarray, like: Any) -> str | None:
    """A complex dtype, if a real chain has complex eigenvectors."""
    if not bk.is_complex(vector):
        return None
    return "complex64" if bk.is_single(like) else "complex128"
