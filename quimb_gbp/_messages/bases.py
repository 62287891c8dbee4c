"""Changes of basis for a batch of bonds, from their two BP messages.

Each function returns matrices ``S`` that act on the first message. The
second is acted on by the inverse transpose, so the contraction is unchanged.
"""

from __future__ import annotations

import numpy as np

from .._base import backend as bk
from . import constants as c


def uniform_basis(a: np.ndarray, b: np.ndarray, number: int) -> np.ndarray:
    """A basis in which both messages, on (bond, size), are uniform.

    It does not depend on which end is called the first, nor on the scale or
    phase of either message. Each `number` gives another such basis.
    """
    size = a.shape[1]
    eye, u = np.eye(size), np.full(size, size**-0.5)
    a, b = _unit(a), _unit(b.conj())
    overlap = (a.conj() * b).sum(1, keepdims=True)
    usable = abs(overlap) > c.SMALLEST_OVERLAP
    b = np.where(usable, b * bk.phase(overlap).conj(), a)
    d = np.where(usable, abs(overlap), 1.0)[..., None]

    # the positive matrix of determinant 1 that takes a to b: half of it on
    # each end makes the two messages equal
    v = b - d[:, 0] * a
    metric = eye - _outer(a) + _outer(b) / d + _outer(v) / (d * (1 + d))
    half = _root(metric, 1e-16)
    w = _unit((half @ a[..., None])[..., 0])
    w = w * bk.phase(w.sum(1, keepdims=True)).conj()
    # two reflections make the smallest rotation from w to u
    turn = (2 * np.outer(u, u) - eye) @ (2 * _outer(_unit(w + u)) - eye)
    return _random_rotation(size, number) @ turn @ half


def balanced_basis(
    a: np.ndarray, b: np.ndarray, precision: float
) -> np.ndarray:
    """A basis in which a norm's messages are equal, diagonal and real.

    `a` and `b`, on (bond, ket, bra), are positive up to a phase. Hermitian
    matrices then have real entries, so a complex norm network becomes real.
    """
    roots = []
    for m in (a, b.conj()):
        m = m / bk.phase(np.trace(m, axis1=1, axis2=2))[:, None, None]
        hermitian = (m + m.conj().mT) / 2
        roots.append(_root(hermitian, precision**c.EIGENVALUE_POWER))
    left, weights, _ = np.linalg.svd(roots[1] @ roots[0])
    ket = left.conj().mT @ roots[1] / np.sqrt(weights)[..., None]
    # Fix each vector's phase by its largest entry, or the first of those that
    # are equal within its rounding error, which is precision / gap.
    gap = -np.diff(weights).max(axis=1, initial=-np.inf) / weights[:, 0]
    noise = c.TIE * precision / np.maximum(gap, precision**c.GAP_POWER)
    floor = abs(ket).max(2, keepdims=True) * (1 - noise[:, None, None])
    first = (abs(ket) >= floor).argmax(2)[..., None]
    ket = ket / bk.phase(np.take_along_axis(ket, first, 2))
    size = a.shape[1]
    both = np.einsum("nik,njl->nijkl", ket, ket.conj())
    both = both.reshape(len(a), size**2, size**2)
    if not np.iscomplexobj(both):
        return both
    # symmetric parts stay real, and antisymmetric ones are made so
    eye = np.eye(size**2)
    swap = eye.reshape(size, size, -1).transpose(1, 0, 2).reshape(eye.shape)
    return ((eye + swap) / 2 - 0.5j * (eye - swap)) @ both


def _random_rotation(size: int, number: int) -> np.ndarray:
    """A fixed orthogonal matrix that keeps the uniform vector."""
    if number == 0:
        return np.eye(size)
    rng = np.random.default_rng(number)
    a, b = np.insert(rng.normal(size=(2, size, size - 1)), 0, 1, axis=2)
    return np.linalg.qr(a)[0] @ np.linalg.qr(b)[0].T


def _root(matrices: np.ndarray, smallest: float) -> np.ndarray:
    """Square roots, with tiny eigenvalues raised so that they invert."""
    values, vectors = np.linalg.eigh(matrices)
    least = smallest * abs(values).max(axis=1, keepdims=True)
    values = np.maximum(abs(values), least + (least == 0))
    return vectors * values[:, None] ** 0.5 @ vectors.conj().mT


def _outer(v: np.ndarray) -> np.ndarray:
    return v[:, :, None] * v[:, None].conj()


def _unit(v: np.ndarray) -> np.ndarray:
    norm = np.linalg.norm(v, axis=1, keepdims=True)
    return np.where(norm > 0, v / (norm + (norm == 0)), v.shape[1] ** -0.5)
