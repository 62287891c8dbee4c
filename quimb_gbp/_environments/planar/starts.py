"""Corners of bond 1, from BP on the grid, as starts for different phases."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from ..._base import backend as bk
from ..._base.clock import check_time
from ..._regions.grid import neighbour
from . import constants as c
from .corners import Corners, Key, distance
from .lattice import Lattice
from .site import normalised

#: The vector that enters each point from each direction.
Vectors = dict[Key, np.ndarray]


def starts(lattice: Lattice, seed: int | None) -> list[Corners]:
    """The distinct starts: pushed BP, BP from random vectors, and no BP.

    The push leans the same way on every bond, after a few sweeps in which a
    weak field can choose the side. The last start keeps any symmetry.
    """
    salts = np.random.default_rng(seed).integers(
        2**32, size=c.RANDOM_STARTS + 1
    )

    def leaning(size: int) -> np.ndarray:
        noise = np.random.default_rng([size, salts[0]]).random(size)
        return 0.5 + 0.3 * noise + (np.arange(size) == 0)

    def random(salt: int, size: int) -> np.ndarray:
        return np.random.default_rng([size, salt]).normal(size=size)

    plain, push = (
        _vectors(lattice, np.ones, np.eye),
        _vectors(lattice, leaning),
    )
    early = _bp(lattice, plain, c.EARLY_SWEEPS)
    phases = {k: bk.phase(bk.overlap(push[k], early[k])) for k in push}
    options = [{k: early[k] + c.PUSH * phases[k] * push[k] for k in push}]
    options += [_vectors(lattice, partial(random, salt)) for salt in salts[1:]]
    distinct: list[Vectors] = []
    for vectors in [
        *(_bp(lattice, x, c.START_SWEEPS) for x in options),
        plain,
    ]:
        gaps = (max(distance(x[k], vectors[k]) for k in x) for x in distinct)
        if min(gaps, default=math.inf) > c.DISTINCT or vectors is plain:
            distinct.append(vectors)
    return [_as_corners(lattice, vectors) for vectors in distinct]


def _as_corners(lattice: Lattice, vectors: Vectors) -> Corners:
    (key, first), *others = vectors.items()
    if lattice.is_isotropic and all(
        distance(first, x) < c.DISTINCT for _, x in others
    ):
        vectors = {key: first}
    corners = dict.fromkeys(vectors, bk.convert(np.ones((1, 1)), first))
    edges = {k: x[None, :, None] for k, x in vectors.items()}
    return Corners(lattice.grid, lattice.sites, corners, edges)


def _vectors(
    lattice: Lattice,
    vector: Callable[[int], np.ndarray],
    matrix: Callable[[int, int], np.ndarray] | None = None,
) -> Vectors:
    """On each bond a `vector`; on two layers a `matrix`, or its square."""
    vectors = {}
    for point, site in lattice.sites.items():
        for k in range(4):
            sizes = [shape[k] for shape in site.layer_shapes]
            x = vector(max(sizes))
            if len(sizes) == 2:
                x = (
                    matrix(*sizes)
                    if matrix
                    else np.outer(x[: sizes[0]], x[: sizes[1]])
                )
            vectors[k, point] = bk.convert(
                normalised(x.ravel())[0], site.layers[0]
            )
    return vectors


def _bp(lattice: Lattice, vectors: Vectors, sweeps: int) -> Vectors:
    """Damped sweeps of plain BP."""
    vectors = dict(vectors)
    for _ in range(sweeps):
        check_time()
        for up, point in vectors:
            left, right = (up + 3) % 4, (up + 1) % 4
            x = vectors[left, point][:, None] * vectors[up, point]
            y = lattice.sites[point].apply(x, left, up)[:, 0, :, 0]
            below = up, lattice.grid.wrap(neighbour(point, up + 2))[0]
            new, old = normalised(y @ vectors[right, point])[0], vectors[below]
            vectors[below] = normalised(
                2 * new * bk.phase(bk.overlap(new, old)) + old
            )[0]
    return vectors
