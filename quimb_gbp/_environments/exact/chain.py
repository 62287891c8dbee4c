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
from ..._base.ragged import Ints, Ragged
from ..._contract.graded import (
    Graded,
    Mode,
    bosonic,
    plain,
    standard,
)
from ..._contract.scaled import contract_terms
from ..._network.source import Source
from .. import constants as c
from ..adjoint import fixed_point
from ..environment import decay_length


def bond_label(source: Source, index: int | Ints, cell: int) -> Any:
    """One number for a bond, from whichever end and cell it is named."""
    indices = source.indices
    moved = indices.cell[index] + cell
    return indices.root[index] + len(indices.size) * moved


def cell_labels(source: Source, cell: int = 0) -> Ragged:
    """The `bond_label` of each axis of each tensor."""
    legs = source.indices.legs
    return legs.holding(bond_label(source, legs.data, cell))


def crossing(source: Source, cut: int) -> dict[Any, int]:
    """The labels and sizes of a chain's bonds that pass before cell `cut`."""
    indices, bonds = source.indices, {}
    for a, _, (reach,) in source.links:
        index = indices.number[a]
        for cell in range(cut - max(reach, 0), cut - min(reach, 0)):
            bonds[bond_label(source, index, cell)] = int(indices.size[index])
    return bonds


def stretch_scopes(source: Source, cells: int) -> tuple[Ragged, Ints, Ints]:
    """The bonds of the tensors in some cells, and of a chain's two ends.

    Bonds are numbered afresh. Also returns their sizes and their labels.
    """
    sizes = source.indices.size
    if not source.dim:
        return cell_labels(source), sizes, np.arange(len(sizes))
    rows = [cell_labels(source, cell) for cell in range(cells)]
    ends = Ragged.from_rows(crossing(source, cut) for cut in (0, cells))
    scopes = Ragged.join([*rows, ends])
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
    #: the correlation length in cells, from the second eigenvalue
    length: float
    #: what rounding may do to its logarithm, which is large if it is defective
    error: float


def spectrum(source: Source) -> Spectrum:
    """The leading eigenvalue of one cell's transfer matrix."""
    left, values, log = _leading(source, 0)
    right = _leading(source, 1, values[0])[0]
    sizes = abs(np.append(values, 0))
    tied = sizes[1] > (1 - c.TIE) * sizes[0]
    tied |= sizes[0] > 0 and abs((left * right).sum()) < c.DEFECTIVE
    overlap = max(abs((left * right).sum()), bk.precision(left))
    error = c.ROUNDINGS * bk.precision(left) / overlap if sizes[0] else 0.0
    error = error if overlap < c.DEFECTIVE else 0.0
    length = math.inf if tied else decay_length(sizes[1] / (sizes[0] or 1))
    return Spectrum(
        (left, right), bool(tied), complex(values[0]), log, length, error
    )


def varied_end(source: Source, end: np.ndarray, side: int) -> Array:
    """An eigenvector, as a function of tensors that autograd follows."""

    def step(vector: Array, arrays: list[Array]) -> Array:
        image = transferred(source, arrays, vector, side)[0].reshape(-1)
        return image / bk.multiply(image, end.conj().ravel()).sum()

    vector = bk.widened(end.ravel(), bk.detach(source.like))
    return fixed_point(step, source.arrays, vector).reshape(end.shape)


def transferred(
    source: Source, arrays: list[Array], block: Array, side: int
) -> tuple[Array, float]:
    """Columns on the left (0) or right (1) of a cell, moved through it."""
    check_time()
    start, end = (crossing(source, cut) for cut in (side, 1 - side))
    labels = [row.tolist() for row in cell_labels(source).rows()]
    block = block.reshape(*start.values(), -1)
    terms = [
        (as_end(source, block, side), [*start, "column"]),
        *zip(source.operands(arrays), labels),
    ]
    image, log = contract_terms(terms, end | {"column": block.shape[-1]})
    return plain(image).reshape(-1, block.shape[-1]), log


def as_end(source: Source, x: Array, side: int) -> Array | Graded:
    """An array on the left (0) or right (1) of a cell, and on further axes."""
    if not source.modes:
        return x
    own = source.index_modes()
    modes: list[Mode] = []
    for a, b, (reach,) in source.links:
        # the end of the link that lies on this side of the cut
        modes += own[a if (reach < 0) == side else b] * abs(reach)
    rest = bosonic(x.shape[len(crossing(source, side)) :])
    return Graded(x, standard((*modes,)) + rest)


def _leading(
    source: Source, side: int, near: complex | None = None
) -> tuple[np.ndarray, np.ndarray, float]:
    """An eigenvector, the largest eigenvalues, and their log scale."""
    arrays = [bk.to_double(x) for x in source.arrays]
    shape = tuple(crossing(source, side).values())
    dtype = arrays[0].dtype
    size = math.prod(shape)
    apply = partial(transferred, source, arrays, side=side)
    if size <= c.DENSE_ROWS:
        matrix, log = apply(np.eye(size, dtype=dtype))
        values, vectors = np.linalg.eig(matrix)
    else:
        guess = np.random.default_rng(0).random(size).astype(dtype)
        log = apply(guess)[1]

        def step(v: np.ndarray) -> np.ndarray:
            image, scale = apply(v)
            return image * math.exp(scale - log)

        operator = LinearOperator((size, size), step, dtype=dtype)
        try:
            values, vectors = eigs(operator, v0=guess, **c.ARPACK_GOAL)
        except ArpackError as error:
            raise ValueError(
                "The chain's transfer matrix has no clear leading "
                "eigenvalue. Contract a finite stretch, with cell.tile."
            ) from error
    # of equal moduli, prefer the positive one, or the partner of `near`
    turn = values.real if near is None else (values * np.conj(near)).real
    turn = turn / bk.nonzero(abs(turn).max())
    order = np.argsort(-abs(values) * (1 + c.TIE * turn), kind="stable")
    vector = vectors[:, order[0]]
    vector = vector.real if not vector.imag.any() else vector
    return vector.reshape(shape), values[order], log
