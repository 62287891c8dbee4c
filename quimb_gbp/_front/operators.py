"""The user's operators, checked: matrices, tables, Pauli strings, products."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import reduce
from typing import Any

import autoray as ar
import numpy as np

from .._base import backend as bk
from .._base.backend import Array
from .._network.arrays import densifier

PAULI = {
    "I": np.eye(2),
    "X": np.array([[0.0, 1], [1, 0]]),
    "Y": np.array([[0, -1j], [1j, 0]]),
    "Z": np.diag([1.0, -1]),
}


def checked(
    G: Any, shape: Sequence[int], where: Any, kind: str = "matrix"
) -> Array:
    """An operator as a dense array of this shape."""
    G = densify() if (densify := densifier(G)) else G
    if ar.infer_backend(G) in ("numpy", "builtins", "quimb") or not hasattr(
        G, "reshape"
    ):
        G = np.asarray(G)
        if G.dtype.kind not in "fciub":
            raise TypeError(
                f"The operator on {where!r} must be a {kind} of numbers."
            )
        G = G if G.dtype.kind in "fc" else G.astype(float)
    # a table with its axes swapped has the right number of entries
    turned = (
        kind == "table" and G.ndim == len(shape) and [*G.shape] != [*shape]
    )
    if bk.size(G) != math.prod(shape) or turned:
        raise ValueError(
            f"The operator on {where!r} has shape {tuple(G.shape)}, but "
            f"those sites need a {'x'.join(map(str, shape))} {kind}."
        )
    bk.refuse_transforms([G])
    if not bk.is_traced(G) and not np.isfinite(bk.to_numpy(G)).all():
        raise ValueError(
            f"The operator on {where!r} has NaN or infinite entries. Mend it "
            "first."
        )
    return G.reshape(tuple(shape))


def is_product(G: Any) -> bool:
    """Whether an operator is a Pauli string, or a sequence of matrices."""
    if isinstance(G, list | tuple):
        return bool(G) and (
            isinstance(G[0], str)
            or (getattr(G[0], "ndim", None) or np.ndim(G[0])) == 2
        )
    return isinstance(G, str) or (
        getattr(G, "ndim", 0) == 3
        and G.shape[1] == G.shape[2] > 1
        and not densifier(G)
    )


def checked_factors(G: Any, sizes: list[int], where: Any) -> dict[int, Array]:
    """A product's matrices, by position. The letter I is left out."""
    if len(G) != len(sizes):
        raise ValueError(
            f"The operator on {where!r} has {len(G)} factors, for "
            f"{len(sizes)} sites. Give one factor a site."
        )
    factors = {}
    for i, (factor, size) in enumerate(zip(G, sizes)):
        if not isinstance(factor, str):
            factors[i] = checked(factor, (size, size), where)
        elif factor.upper() not in PAULI:
            raise ValueError(
                f"The operator on {where!r} has the letter {factor!r}. Pauli "
                "strings are made of I, X, Y and Z."
            )
        elif size != 2:
            raise ValueError(
                f"Site {i} of {where!r} has {size} states, so it is no qubit "
                f"and has no {factor!r}. Give a matrix for each site."
            )
        elif factor.upper() != "I":
            factors[i] = PAULI[factor.upper()]
    return factors or {0: PAULI["I"]}


def joined(factors: list[Array], as_matrix: bool) -> Array:
    """The Kronecker product, or else all the entries in one vector."""
    like = max(
        factors, key=lambda x: (bk.is_live(x), not isinstance(x, np.ndarray))
    )
    factors = [
        bk.convert(x, like, bk.promoted(like, factors)) for x in factors
    ]
    if not as_matrix:
        return bk.concatenate([x.reshape(-1) for x in factors])

    def kron(a: Array, b: Array) -> Array:
        both = a[:, None, :, None] * b[None, :, None, :]
        return both.reshape(a.shape[0] * b.shape[0], -1)

    return reduce(kron, factors)
