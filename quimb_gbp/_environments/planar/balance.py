"""The gauge in which the sites have the least Frobenius norm.

Truncation keeps what has the largest norm, so it depends on the gauge of the
bonds. This gauge is unique up to rotations, which truncation does not see.
"""

from __future__ import annotations

from collections import defaultdict

import numpy as np

from ..._base import backend as bk
from ..._base.clock import check_time
from ..._base.ragged import Ints
from . import constants as c


def balancing(
    arrays: list[np.ndarray], partner: Ints
) -> list[np.ndarray] | None:
    """A matrix for each leg, or None if the arrays are balanced as they are.

    Leg ``4 * i + k`` is axis k of array i, and `partner` gives the other end
    of its bond. A leg becomes ``matrix @ leg``, and the two matrices of a bond
    are each other's inverse transposes. In the end, the Gram matrices of a
    bond's two legs are each other's conjugates.
    """
    alike = defaultdict(list)
    for i, x in enumerate(arrays):
        alike[x.shape].append(i)
    stacks = [
        (np.array(i), np.array([arrays[k] for k in i])) for i in alike.values()
    ]
    sizes = np.array([x.shape[:4] for x in arrays]).ravel()
    legs = {n: np.flatnonzero(sizes == n) for n in np.unique(sizes).tolist()}
    slot = np.empty_like(sizes)
    for members in legs.values():
        slot[members] = np.arange(len(members))
    dtype, total = np.result_type(*(x for _, x in stacks)), None
    stacks = [(members, x.astype(dtype, copy=False)) for members, x in stacks]
    for _ in range(c.BALANCING_ROUNDS):
        check_time()
        grams = {n: np.empty((len(k), n, n), dtype) for n, k in legs.items()}
        for members, x in stacks:
            x /= bk.nonzero(bk.largest(abs(x), tuple(range(1, x.ndim))))
            for k, n in enumerate(x.shape[1:5]):
                rows = np.moveaxis(x, k + 1, 1).reshape(len(x), n, -1)
                grams[n][slot[4 * members + k]] = rows @ _dagger(rows)
        steps, moves = {}, []
        for n, members in legs.items():
            steps[n], move = _step(grams[n], slot[partner[members]])
            moves.append(move)
        if max(moves) < c.BALANCED:
            break
        total = {n: steps[n] @ total[n] for n in legs} if total else steps
        for members, x in stacks:
            for k, n in enumerate(x.shape[1:5]):
                rows = np.moveaxis(x, k + 1, 1)
                turned = steps[n][slot[4 * members + k]] @ rows.reshape(
                    len(x), n, -1
                )
                rows[:] = turned.reshape(rows.shape)
    return (
        total
        and [total[n][k] for n, k in zip(sizes.tolist(), slot.tolist())]
        or None
    )


def _step(grams: np.ndarray, partner: Ints) -> tuple[np.ndarray, float]:
    """The next matrix for legs of one size, and the largest log rescaling.

    With Gram matrices A and B on a bond, the positive H that solves
    ``H A H = conj(B)`` is the square of the matrix that balances it.
    """
    size = grams.shape[1]
    grams = (
        grams / bk.nonzero(np.trace(grams, axis1=1, axis2=2))[:, None, None]
    )
    grams = grams + c.NEGLIGIBLE_WEIGHT * np.eye(size)
    first = np.flatnonzero(np.arange(len(grams)) < partner)
    a, b = (
        np.linalg.cholesky(grams[first]),
        np.linalg.cholesky(grams[partner[first]].conj()),
    )
    left, values, _ = np.linalg.svd(_dagger(b) @ a)
    # H = root @ dagger(root), so its eigenvalues come from one more SVD
    vectors, roots, _ = np.linalg.svd(b @ left / np.sqrt(values)[:, None])
    logs = np.log(roots) - np.log(roots).mean(axis=1, keepdims=True)
    steps = np.tile(np.eye(size, dtype=grams.dtype), (len(grams), 1, 1))
    scales = np.exp(c.BALANCING_STEP * logs)[:, None]
    steps[first] = vectors * scales @ _dagger(vectors)
    steps[partner[first]] = (vectors / scales @ _dagger(vectors)).conj()
    return steps, float(abs(logs).max(initial=0))


def _dagger(matrices: np.ndarray) -> np.ndarray:
    return matrices.conj().swapaxes(1, 2)
