"""The gauge in which the tensors have the least Frobenius norm.

Truncation keeps what has the largest norm, and so does a start for BP. Both
therefore depend on the gauge of the bonds. This one is unique up to rotations,
which neither sees.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._base import backend as bk
from .._base.clock import check_time
from .._base.ragged import Floats, Ints
from . import constants as c

#: The numbers of some arrays' legs, and those arrays on (array, *legs, rest).
Stack = tuple[Ints, np.ndarray]


class Balance(NamedTuple):
    """A matrix for each leg, which becomes ``matrix @ leg``."""

    #: the matrices of each size, and each leg's size and place among those
    matrices: dict[int, np.ndarray]
    sizes: Ints
    slot: Ints

    def of(self, legs: Ints | int) -> np.ndarray:
        """The matrices of legs that have one size."""
        return self.matrices[self.sizes[np.ravel(legs)[0]]][self.slot[legs]]


def balancing(
    stacks: list[Stack], variable: Ints, tol: float
) -> Balance | None:
    """Balance the stacks in place. Returns None if they needed no change.

    Legs with the same `variable` are joined. The two matrices of a bond are
    each other's inverse transposes, and make its Gram matrices each other's
    conjugates. Those of a hyper-index are diagonal, with a product of 1.
    """
    sizes, crowd = np.empty_like(variable), np.zeros(variable.max() + 1)
    for numbers, x in stacks:
        np.maximum.at(
            crowd,
            variable[numbers],
            sum(n > 1 for n in x.shape[1 : numbers.shape[1] + 1]),
        )
        sizes[numbers] = x.shape[1 : numbers.shape[1] + 1]
    legs = {n: np.flatnonzero(sizes == n) for n in np.unique(sizes).tolist()}
    share = c.BALANCING_STEP / np.maximum(crowd[variable], 2)
    slot, total = np.empty_like(sizes), None
    stacks = [piece for stack in stacks for piece in _in_cache(stack)]
    for members in legs.values():
        slot[members] = np.arange(len(members))
    for _ in range(c.BALANCING_ROUNDS):
        check_time()
        dtype = stacks[0][1].dtype
        grams = {n: np.empty((len(k), n, n), dtype) for n, k in legs.items()}
        for numbers, x in stacks:
            x /= bk.nonzero(bk.largest(abs(x), tuple(range(1, x.ndim))))
            for k, column in enumerate(numbers.T, 1):
                rows = x.swapaxes(1, k).reshape(len(x), x.shape[k], -1)
                grams[x.shape[k]][slot[column]] = rows @ _dagger(rows)
        steps, moves = zip(
            *(
                _step(grams[n], variable[k], share[k, None])
                for n, k in legs.items()
            )
        )
        if max(moves) < tol:
            break
        step = dict(zip(legs, steps))
        total = {n: step[n] @ total[n] for n in legs} if total else step
        for numbers, x in stacks:
            for k, column in enumerate(numbers.T, 1):
                rows, n = x.swapaxes(1, k), x.shape[k]
                turned = step[n][slot[column]] @ rows.reshape(len(x), n, -1)
                rows[:] = turned.reshape(rows.shape)
    return Balance(total, sizes, slot) if total else None


def _in_cache(stack: Stack) -> Iterator[Stack]:
    """Views of a stack that are small enough for the processor's cache."""
    numbers, x = stack
    count = max(c.CACHED_ENTRIES // x[0].size, 1)
    for k in range(0, len(x), count):
        yield numbers[k : k + count], x[k : k + count]


def _step(
    grams: np.ndarray, variable: Ints, share: Floats
) -> tuple[np.ndarray, float]:
    """The next matrix for legs of one size, and the largest log rescaling."""
    size = grams.shape[1]
    traces = np.trace(grams, axis1=1, axis2=2)[:, None, None]
    grams = grams / bk.nonzero(traces) + c.NEGLIGIBLE_WEIGHT * np.eye(size)
    degree = np.bincount(variable)[variable]
    # a hyper-index takes the geometric mean of its legs' diagonals
    logs = np.log(np.einsum("nii->ni", grams).real)
    mean = np.zeros((variable.max() + 1, size))
    np.add.at(mean, variable, logs / degree[:, None])
    logs = (mean[variable] - logs) / 2 * (degree > 2)[:, None]
    steps = np.exp(share * logs)[:, None] * np.eye(size, dtype=grams.dtype)
    order = np.argsort(variable, kind="stable")
    first, second = order[degree[order] == 2].reshape(-1, 2).T
    vectors, moves = _on_bonds(grams[first], grams[second].conj())
    scales = np.exp(share[first] * moves)[:, None]
    steps[first] = vectors * scales @ _dagger(vectors)
    steps[second] = (vectors / scales @ _dagger(vectors)).conj()
    return steps, float(max(abs(x).max(initial=0) for x in (logs, moves)))


def _on_bonds(A: np.ndarray, B: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvectors and log eigenvalues of sqrt(H), where H A H = B."""
    a, b = np.linalg.cholesky(A), np.linalg.cholesky(B)
    left, values, _ = np.linalg.svd(_dagger(b) @ a)
    # H = root @ dagger(root), so its eigenvalues come from one more SVD
    vectors, roots, _ = np.linalg.svd(b @ left / np.sqrt(values)[:, None])
    return vectors, np.log(roots) - np.log(roots).mean(axis=1, keepdims=True)


def _dagger(matrices: np.ndarray) -> np.ndarray:
    return matrices.conj().swapaxes(1, 2)
