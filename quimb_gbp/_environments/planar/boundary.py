"""Boundary states: fit one to its product with a row, and contract two.

A boundary state is a list of tensors ``[before, bond, after]``, in clockwise
order around what it faces.
"""

from __future__ import annotations

import cmath
import math
from functools import lru_cache

import numpy as np
from scipy.linalg.lapack import dgeqrf, dorgqr, zgeqrf, zungqr

from ..._base import backend as bk
from ..._base.backend import Array
from ..._base.clock import check_time
from ..._contract.product import transposed
from . import constants as c
from .site import Site, absorb, normalised

BoundaryState = list[Array]
#: LAPACK's own routines, since NumPy's wrapper costs more than a small QR.
_QR = {"f": (dgeqrf, dorgqr), "c": (zgeqrf, zungqr)}


def advanced(
    top: BoundaryState, row: list[Site], up: int, bond: int
) -> tuple[BoundaryState, float]:
    """The boundary after it has taken in a row, of norm 1, and that log norm.

    It is fitted to the exact product, which is never formed. A random state
    sketches that product, and one pass each way then refines the fit.
    """
    left, right = (up + 3) % 4, (up + 1) % 4
    backwards = mirrored(top), row[::-1], right, up
    rights = environments(*backwards, _sketch(top, row, up, bond))[0]
    lefts = _fitted(top, row, left, up, rights)[1]
    fit, _, log = _fitted(*backwards, lefts)
    return mirrored(fit), log


def mirrored(state: BoundaryState) -> BoundaryState:
    """The same state, listed from its other end."""
    return [transposed(tensor, [2, 1, 0]) for tensor in state[::-1]]


def environments(
    top: BoundaryState,
    row: list[Site],
    left: int,
    up: int,
    bottom: BoundaryState,
) -> tuple[list[Array], complex]:
    """The left environment of each column, and ln of the whole sandwich.

    `bottom` has the axes (left, bond, right), and is not conjugated.
    """
    x, lefts, log = np.ones((1, 1, 1)), [], 0.0
    for t, site, b in zip(top, row, bottom):
        lefts.append(x)
        y = _column(x, t, site, left, up)
        x, scale = _in_range(bk.matmul(y, b.reshape(y.shape[1], -1)))
        log += scale
    return lefts, log + _log(x)


def _column(x: Array, top: Array, site: Site, left: int, up: int) -> Array:
    """`absorb` on matrices: ``x[(l, a), n]`` gives ``y[(r, b), (n, d)]``."""
    y = absorb(x.reshape(-1, len(top), x.shape[-1]), top, site, left, up)
    return transposed(y, [1, 2, 0]).reshape(y.shape[1], -1)


def _in_range(x: Array) -> tuple[Array, float]:
    """`normalised`, but only once the norm has drifted far from 1."""
    if type(x) is np.ndarray and 1 / c.DRIFT < abs(np.vdot(x, x)) < c.DRIFT:
        return x, 0.0
    return normalised(x)


def _fitted(
    top: BoundaryState,
    row: list[Site],
    left: int,
    up: int,
    rights: list[Array],
) -> tuple[BoundaryState, list[Array], float]:
    """One pass: new isometries, the left environments, and the log norm."""
    x, fit, lefts, log = np.ones((1, 1, 1)), [], [], 0.0
    for t, site, rest in zip(top, row, rights[::-1]):
        check_time()
        lefts.append(x)
        y = _column(x, t, site, left, up)
        image = bk.matmul(y.T, rest.reshape(len(y), -1))
        basis = _orthonormal(image)
        fit.append(basis.reshape(x.shape[-1], -1, basis.shape[1]))
        x, scale = _in_range(bk.matmul(y, bk.conj(basis)))
        log += scale
    # the last tensor keeps the state's phase, or vanishes with it
    fit[-1] = normalised(image)[0].reshape(*fit[-1].shape[:2], -1)
    return fit, lefts, log + normalised(x)[1]


def _orthonormal(matrix: Array) -> Array:
    """A basis of the columns. It moves only where their span does.

    ``dQ = (1 - Q Q^H) dY R^-1`` has no gaps of singular values in it, so equal
    ones do no harm.
    """
    if type(plain := bk.detach(matrix)) is np.ndarray:
        factor, expand = _QR[plain.dtype.kind]
        packed, reflectors = factor(plain)[:2]
        q = expand(packed[:, : len(reflectors)], reflectors)[0]
    else:
        q = bk.namespace(plain).linalg.qr(plain)[0]
    if not bk.is_live(matrix) or q.shape[0] == q.shape[1]:
        return q
    pinv = bk.namespace(plain).linalg.pinv
    change = (matrix - plain) @ pinv(q.conj().T @ plain, rtol=c.WEIGHTLESS)
    return q + change - q @ (q.conj().T @ change)


def _sketch(
    top: BoundaryState, row: list[Site], up: int, bond: int
) -> BoundaryState:
    """A random state on the row's lower bonds, listed from the right."""
    tensors, before = [], 1
    for t, site in zip(top[::-1], row[::-1]):
        size = (
            site.shape[up ^ 2] * site.shape[4] * t.shape[1] // site.shape[up]
        )
        after = min(bond, before * size, t.shape[0] * site.shape[(up + 3) % 4])
        tensors.append(_random_isometry(before, size, after))
        before = after
    return tensors


@lru_cache(maxsize=256)
def _random_isometry(before: int, size: int, after: int) -> np.ndarray:
    matrix = np.random.default_rng(0).normal(size=(before * size, after))
    return np.linalg.qr(matrix)[0].reshape(before, size, after)


def overlap(top: BoundaryState, bottom: BoundaryState) -> complex:
    """``ln <top|bottom>``, for states that run in opposite directions."""
    x, log = np.ones((1, 1)), 0.0
    for t, b in zip(top, bottom[::-1]):
        y = bk.matmul(x, t.reshape(len(t), -1)).reshape(-1, t.shape[2])
        x, scale = normalised(
            bk.matmul(transposed(b, [0, 2, 1]).reshape(len(b), -1), y)
        )
        log += scale
    return log + _log(x)


def _log(x: Array) -> complex:
    value = complex(bk.detach(x).sum())
    return cmath.log(value) if value else complex(-math.inf)
