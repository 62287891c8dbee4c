"""The projectors of a corner sweep, and their derivative.

Four quadrants make two halves of the plane, A and B. With the leading singular
triplets ``A B ~ U S V^H``, the bond between the halves is cut down to::

    onto = B V S^(-1/2),    back = S^(-1/2) U^H A
"""

from __future__ import annotations

from typing import NamedTuple

import autoray as ar
import numpy as np
import scipy.linalg

from ..._base import backend as bk
from ..._base.backend import Array
from . import constants as c
from .site import normalised


class Projector(NamedTuple):
    """``1 ~ onto @ back``, on a bond of a site and one of the boundary."""

    onto: Array
    back: Array
    #: V with some spare columns, from which the next sweep starts
    vectors: np.ndarray
    #: the plane with one bond cut, which no gauge of the corners changes
    cut_bond: np.ndarray
    #: the first dropped singular value over the largest
    dropped: float


def projector(
    ring: list[np.ndarray],
    size: int,
    bond: int,
    cutoff: float,
    last: Projector | None,
) -> Projector:
    """The projector of at most `bond` columns. The site's bond has `size`.

    The triplets come from one step of subspace iteration on those of the
    `last` sweep, so that they converge together with the corners.
    """
    rows, width = len(ring[0]), bond + c.SPARE_VECTORS
    xp = bk.namespace(ring[0])
    if rows <= 2 * width:
        u, s, vh = _svd(bk.matmul(*ring))
    else:
        v = np.random.default_rng(0).normal(size=(rows, width))
        warm = last is not None and last.vectors.shape == v.shape
        v = last.vectors if last and warm else v
        for _ in range(1 if warm else 2):
            q = xp.linalg.qr(_times(ring, v))[0]
            v, s, uh = _svd(bk.matmul(q.conj().T, *ring).conj().T)
        u, vh = q @ uh.conj().T, v.conj().T
    v = vh[:width].conj().T
    had = last.onto.shape[1] if last else 0
    values = bk.to_numpy(s)
    floor = np.where(np.arange(len(s)) < had, cutoff / c.HYSTERESIS, cutoff)
    rank = int(np.clip((values > floor * values[0]).sum(), 1, bond))
    plane = (u[:, :width] * s[:width]).reshape(size, -1) @ v.conj().reshape(
        size, -1
    ).T
    root = bk.nonzero(s[:rank]) ** -0.5
    onto = _times(ring[2:], v[:, :rank]) * root
    back = bk.matmul((u[:, :rank] * root).conj().T, *ring[:2])
    dropped = (
        float(values[rank] / values[0]) if rank < len(s) and values[0] else 0.0
    )
    return Projector(
        *_aligned(onto, back, last), v, normalised(plane)[0], dropped
    )


def linearised(ring: list[Array], last: Projector) -> Projector:
    """The projector to first order in quadrants that are live.

    U and V move only out of their spans, and S is then no longer diagonal. So
    only the gaps between kept and dropped singular values are divided by, and
    equal values that are kept do no harm.
    """
    u, s, vh = _svd(bk.matmul(*map(bk.detach, ring)))
    rank, v = last.onto.shape[1], vh.conj().T
    s = s.clip(c.CUTOFF * float(s[0]) / 100)
    kept, dropped = s[:rank], s[rank:, None]
    image = _times(ring, v[:, :rank])
    source = bk.matmul(u[:, :rank].conj().T, *ring)
    d_image, d_source = (x - bk.detach(x) for x in (image, source))
    a = u[:, rank:].conj().T @ d_image
    b = bk.conj(d_source @ v[:, rank:]).T
    gap = kept**2 - dropped**2
    inverse = gap / (gap**2 + (c.BROADENING * kept**2) ** 2)
    u1 = u[:, :rank] + u[:, rank:] @ ((a * kept + b * dropped) * inverse)
    v1 = v[:, :rank] + v[:, rank:] @ ((b * kept + a * dropped) * inverse)
    # With the polar form S + dS = W P, the factors are P^(-1/2) and
    # P^(1/2) (S + dS)^(-1). Any other split would change the next truncation.
    root, d_s = kept**0.5, u[:, :rank].conj().T @ d_image
    rows, roots = kept[:, None], root[:, None]
    d_root = (bk.conj(d_s).T * kept + rows * d_s) / (
        (rows + kept) * (roots + root)
    )
    inverse = bk.multiply(np.eye(rank), 1 / root)
    right = inverse - d_root / (roots * root)
    left = inverse + d_root / kept - d_s / (roots * kept)
    onto = _times(ring[2:], v1) @ right
    back = left @ bk.conj(u1).T @ ring[0] @ ring[1]
    onto, back = _aligned(onto, back, last)
    return last._replace(onto=onto, back=back)


def _aligned(
    onto: Array, back: Array, last: Projector | None
) -> tuple[Array, Array]:
    """Rotate the new bond to be closest to the last sweep's.

    The corners then converge entry by entry, and not only up to a gauge.
    """
    if last is None or last.onto.shape != onto.shape:
        return onto, back
    overlap = (
        bk.detach(onto).conj().T @ last.onto
        + bk.detach(back) @ last.back.conj().T
    )
    left, _, right = _svd(overlap)
    turn = left @ right
    return onto @ turn, turn.conj().T @ back


def _times(matrices: list[Array], x: Array) -> Array:
    for matrix in matrices[::-1]:
        x = bk.matmul(matrix, x)
    return x


def _svd(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """An SVD, by LAPACK's slow routine if its fast one fails."""
    if type(matrix) is not np.ndarray:
        return ar.do("linalg.svd", matrix)
    try:
        return np.linalg.svd(matrix, full_matrices=False)
    except np.linalg.LinAlgError:
        return scipy.linalg.svd(
            matrix, full_matrices=False, lapack_driver="gesvd"
        )
