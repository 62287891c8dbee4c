"""The bonds of a stretch of cells, and the transfer matrix of a chain."""

from __future__ import annotations

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

from ..._base import backend as bk
from ..._base.backend import Array
from ..._base.clock import check_time
from ..._base.ragged import Ragged
from ..._contract.scaled import contract_terms
from ..._network.source import Source
from ..adjoint import fixed_point

# A transfer matrix of up to this many rows is diagonalised whole.
_DENSE = 256
# Eigenvalues whose moduli are closer than this count as equal.
_TIE = 1e-9


def bond_label(source: Source, index: int, cell: int) -> int:
    """One number for a bond, from whichever end and cell it is named."""
    indices = source.indices
    step = int(indices.cell[index]) + cell
    return int(indices.root[index]) + len(indices.size) * step


def cell_labels(source: Source, cell: int = 0) -> Ragged:
    """The `bond_label` of each axis of each tensor."""
    indices = source.indices
    legs, total = indices.legs, len(indices.size)
    step = indices.cell[legs.data] + cell
    return legs.holding(indices.root[legs.data] + total * step)


def crossing(source: Source, cut: int) -> dict[Any, int]:
    """The labels and sizes of a chain's bonds that pass before cell `cut`."""
    indices, found = source.indices, {}
    for a, _, (reach,) in source.links:
        index = indices.number[a]
        for cell in range(cut - max(reach, 0), cut - min(reach, 0)):
            found[bond_label(source, index, cell)] = int(indices.size[index])
    return found


def stretch_scopes(
    source: Source, cells: int
) -> tuple[Ragged, np.ndarray, np.ndarray]:
    """The bonds of the tensors in some cells, and of a chain's two ends.

    Bonds are numbered afresh. Also returns their sizes and their labels.
    """
    rows = [cell_labels(source, cell) for cell in range(cells)]
    if source.dim:
        rows.append(
            Ragged.from_rows(crossing(source, cut) for cut in (0, cells))
        )
    scopes, sizes = Ragged.join(rows), source.indices.size
    if not source.dim:
        return scopes, sizes, np.arange(len(sizes))
    labels, number = np.unique(scopes.data, return_inverse=True)
    return scopes.holding(number), sizes[labels % len(sizes)], labels


class Spectrum(NamedTuple):
    """A chain's leading eigenvalue is ``value * exp(log)``."""

    #: its left and right eigenvectors
    ends: tuple[np.ndarray, np.ndarray]
    #: whether another eigenvalue has the same modulus
    tied: bool
    value: complex
    log: float


def spectrum(source: Source) -> Spectrum:
    """The leading eigenvalue of one cell's transfer matrix."""
    left, values, log = _leading(source, 0)
    right = _leading(source, 1, values[0])[0]
    sizes = abs(np.append(values, 0))
    tied = sizes[1] > (1 - _TIE) * sizes[0]
    # a defective eigenvalue splits by the root of the rounding error
    tied |= sizes[0] > 0 and abs((left * right).sum()) < 1e-7
    return Spectrum((left, right), bool(tied), complex(values[0]), log)


def varied_end(source: Source, end: np.ndarray, side: int) -> Array:
    """An eigenvector, as a function of tensors that autograd follows."""
    data = bk.concatenate([x.reshape(-1) for x in source.arrays])
    shapes = [x.shape for x in source.arrays]
    starts = np.cumsum([0, *map(math.prod, shapes)])

    def step(vector: Array, entries: Array) -> Array:
        spans = zip(starts, starts[1:], shapes)
        arrays = [entries[a:b].reshape(shape) for a, b, shape in spans]
        image = transferred(source, arrays, vector, side)[0].reshape(-1)
        return image / (image * end.conj().ravel()).sum()

    vector = end.ravel().astype(np.result_type(end, data.dtype))
    return fixed_point(step, data, vector).reshape(end.shape)


def transferred(
    source: Source, arrays: list[Array], block: Array, side: int
) -> tuple[Array, float]:
    """Columns on the left (0) or right (1) of a cell, moved through it."""
    check_time()
    start, end = (crossing(source, cut) for cut in (side, 1 - side))
    labels = [row.tolist() for row in cell_labels(source).rows()]
    block = block.reshape(*start.values(), -1)
    terms = [(block, [*start, "column"]), *zip(arrays, labels)]
    image, log = contract_terms(terms, end | {"column": block.shape[-1]})
    return image.reshape(-1, block.shape[-1]), log


def _leading(
    source: Source, side: int, near: complex | None = None
) -> tuple[np.ndarray, np.ndarray, float]:
    """An eigenvector, the largest eigenvalues, and their log scale."""
    arrays = [bk.to_double(x) for x in source.arrays]
    shape = tuple(crossing(source, side).values())
    dtype = arrays[0].dtype
    size = math.prod(shape)
    apply = partial(transferred, source, arrays, side=side)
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
            values, vectors = eigs(operator, 3, v0=guess, ncv=24, tol=1e-13)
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
