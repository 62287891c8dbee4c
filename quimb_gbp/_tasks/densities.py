"""Density matrices of one or two sites, and their covariances.

The *covariance* of A with site j is the matrix M for which
``<A B_j> - <A><B_j> = Tr(M B)``. On a flat network A, B and M are vectors, and
stand for diagonals.
"""

from __future__ import annotations

import math

import numpy as np

from .._base import backend as bk
from .._environments.environment import Environment
from .._environments.groups import Place
from .local import read_groups
from .question import Question


def densities(
    environment: Environment, physical: bool, groups: list[list[Place]]
) -> list[np.ndarray]:
    """The density matrices, or the marginals, of groups of indices."""
    readings = read_groups(environment, about(environment, physical, groups))
    vectors = [bk.to_double(reading.values) for reading in readings]
    if physical:
        return [x.reshape(math.isqrt(len(x)), -1) for x in vectors]
    sizes = environment.layout.index_size
    return [
        x.reshape([sizes[i] for i, _ in g]) for x, g in zip(vectors, groups)
    ]


def about(
    environment: Environment, physical: bool, groups: list[list[Place]]
) -> Question:
    """The question about groups of indices, given by their numbers."""
    names = environment.layout.names
    return Question(
        [[(names[i], cell) for i, cell in g] for g in groups], physical
    )


def paired(M: np.ndarray, B: np.ndarray) -> complex:
    """``Tr(M B)``."""
    return (M * B.T).sum()


def with_itself(rho: np.ndarray, A: np.ndarray) -> np.ndarray:
    """The covariance of A with its own site."""
    return (rho @ A if A.ndim == 2 else rho * A) - paired(rho, A) * rho


def of_pair(
    joint: np.ndarray, A: np.ndarray, connected: bool = True
) -> np.ndarray:
    """``Tr_i(joint A)``; if `connected`, less ``<A> Tr_i(joint)``."""
    if A.ndim == 1:
        M, plain = A @ joint, joint.sum(0)
        return M - M.sum() * plain if connected else M
    joint = joint.reshape([len(A), len(joint) // len(A)] * 2)
    M, plain = np.einsum("aibj,ba->ij", joint, A), np.einsum("aiaj->ij", joint)
    return M - np.trace(M) * plain if connected else M
