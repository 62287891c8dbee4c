"""The tensor at one point of the grid, and the one move that takes it in."""

from __future__ import annotations

import math
from collections.abc import Sequence

from ..._base import backend as bk
from ..._base.backend import Array
from ..._contract.product import transposed
from . import constants as c

#: The directions, numbered as on the grid.
NORTH, EAST, SOUTH, WEST = range(4)


class Site:
    """One array or two layers, on (north, east, south, west, open, shared).

    The two layers are contracted over `shared`. A bond of the site is the
    ket's and then the bra's, and so is its `open` axis, which has size 1
    unless something is measured there.
    """

    def __init__(self, layers: Sequence[Array]) -> None:
        shapes = self.layer_shapes = [x.shape for x in layers]
        #: the sizes of the four bonds and of the open axis
        self.shape = tuple(map(math.prod, zip(*shapes)))[:5]
        if len(layers) == 2 and math.prod(self.shape) <= c.JOINED_UP_TO:
            ket, bra = (x.reshape(-1, x.shape[-1]) for x in layers)
            both = bk.matmul(ket, bra.T).reshape(shapes[0][:5] + shapes[1][:5])
            both = transposed(both, [0, 5, 1, 6, 2, 7, 3, 8, 4, 9])
            layers = [both.reshape(*self.shape, 1)]
        self.layers = list(layers)
        self._matrices: dict[tuple[int, int], list[Array]] = {}

    def apply(self, x: Array, left: int, up: int) -> Array:
        """``y[down, open, right, n] = sum site[...] x[left, up, n]``.

        `left` and `up` are two neighbouring directions, so this one move
        serves every rotation and reflection::

                  up
                  |
            left -+- right
                  |
                 down
        """
        down, right, sizes = up ^ 2, left ^ 2, self.shape
        shape = sizes[down], sizes[4], sizes[right], -1
        matrices = self._matrices.get((left, up)) or self._turned(left, up)
        if len(matrices) == 1:
            y = bk.matmul(matrices[0], x.reshape(sizes[left] * sizes[up], -1))
            return y.reshape(shape)
        (ket, bra), (kets, bras) = matrices, (t.shape for t in self.layers)
        x = x.reshape(kets[left], bras[left], kets[up], bras[up], -1)
        x = bk.matmul(
            ket, transposed(x, [0, 2, 1, 3, 4]).reshape(ket.shape[1], -1)
        )
        y = bk.matmul(
            bra, x.reshape(ket.shape[0] // kets[5], bra.shape[1], -1)
        )
        y = y.reshape(
            *(s[k] for s in (kets, bras) for k in (down, 4, right)), -1
        )
        return transposed(y, [0, 3, 1, 4, 2, 5, 6]).reshape(shape)

    def _turned(self, left: int, up: int) -> list[Array]:
        """Each layer as a matrix, from `left` and `up` to the other axes."""
        # the ket's last row axis is the bra's first column axis
        axes, matrices = [up ^ 2, 4, left ^ 2, 5, left, up], []
        for k, x in enumerate(self.layers):
            columns = x.shape[left] * x.shape[up] * (x.shape[5] if k else 1)
            matrices.append(transposed(x, axes).reshape(-1, columns))
        if bk.size(matrices[0]) <= c.KEPT_UP_TO:
            self._matrices[left, up] = matrices
        return matrices


def absorb(x: Array, top: Array, site: Site, left: int, up: int) -> Array:
    """Take one column into a left environment.

    ::

           +-- top -- b          x[l, a, n] and top[a, (u, open), b] give
           |    |                y[(d, open), (r, b), n].
        n--x-- site -- r
                |                What is open on the site comes before what
                d                is open on `top`.
    """
    (a, bond, b), n, right = top.shape, x.shape[2], site.shape[left ^ 2]
    y = site.apply(bk.matmul(top.reshape(a, -1).T, x), left, up)
    if (carried := bond // site.shape[up]) > 1:
        y = transposed(y.reshape(-1, right, carried, b * n), [0, 2, 1, 3])
    return y.reshape(-1, right * b, n)


def normalised(x: Array) -> tuple[Array, float]:
    """`x` over its norm, which is a constant, and that norm's log."""
    norm = bk.norm(x)
    return (x / norm, math.log(norm)) if norm else (x, -math.inf)
