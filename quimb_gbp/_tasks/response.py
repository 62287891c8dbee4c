"""Linear response: the correlation of one site with all others, in one solve.

A field h on site j turns its tensor T into ``(1 + h B) T``, and
``<A_i B_j> - <A_i><B_j> = d<A_i>/dh``. So one gradient of ``<A_i>`` gives
every j, and at a fixed point it sums over all paths (Welling and Teh, 2004).
That is the linear solve of any gradient. GBP is symmetric in i and j, and its
own sweeps are faster, so there the field is put on site i and it is solved
again.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from .._auto import constants as c
from .._base import backend as bk
from .._base.backend import Array
from .._environments.adjoint import with_pullback
from .._environments.environment import Environment
from .._environments.groups import Place, applied
from .densities import about, paired, with_itself
from .local import read_groups


class Response:
    """The covariances of one site, from the gradient of its density matrix.

    A unit cell is first made into a supercell of the given `shape`.
    """

    def __init__(
        self,
        environment: Environment,
        physical: bool,
        site: Place,
        shape: tuple[int, ...],
    ) -> None:
        self._physical, self.site, self._tiling = physical, site, None
        if shape:
            environment, self._tiling = environment.supercell(shape)
        self._environment, self._here = environment, self._placed(site)
        (reading,) = read_groups(
            environment, about(environment, physical, [[self._here]])
        )
        rho, self.order = bk.to_double(reading.values), reading.order
        self.rho = rho.reshape(math.isqrt(len(rho)), -1) if physical else rho
        self._pulled: dict[bytes, list[np.ndarray]] = {}

    def to(
        self, A: np.ndarray, others: Sequence[Place]
    ) -> tuple[list[np.ndarray], float]:
        """The covariance of A with each of some sites, and a check on those.

        The check is the share by which the site's response to itself is off.
        """
        source = self._environment.source
        places = [*map(self._placed, others), self._here]
        # a gradient by real tensors is real, and a norm's is that of a real
        # value
        hermitian = self._physical and source.is_norm
        hermitian &= bk.is_complex(source.like)
        mirror, total = A.conj().T if hermitian else A.conj(), None
        for unit, part in (1, (A + mirror) / 2), (1j, (A - mirror) / 2j):
            if size := abs(part).max():
                matrices = self._of_part(np.real_if_close(part / size), places)
                if hermitian:
                    matrices = [(M + M.conj().T) / 2 for M in matrices]
                scaled = [unit * size * M for M in matrices]
                total = list(map(np.add, total, scaled)) if total else scaled
        *matrices, own = total or [np.zeros(())] * len(places)
        return matrices, self._miss(A, own)

    def _of_part(self, A: np.ndarray, places: list[Place]) -> list[np.ndarray]:
        environment, physical = self._environment, self._physical
        if environment.can_be_nudged:
            h = c.SMALL_FIELD
            up, down = (
                with_field(environment, self._here, x * A, places)
                for x in (h, -h)
            )
            return [(a - b) / (2 * h) for a, b in zip(up, down)]
        if (key := A.tobytes()) not in self._pulled:
            self._pulled[key] = environment.onto_tensors(
                self._pull(bk.convert(A.T.ravel(), self.rho))
            )
        return environment.groups.on_indices(
            self._pulled[key], places, physical
        )

    @cached_property
    def _pull(self) -> Callable[[np.ndarray], list[np.ndarray]]:
        def density(parameters: list[Array]) -> Array:
            varied = self._environment.varied(parameters)
            question = about(varied, self._physical, [[self._here]])
            return read_groups(varied, question)[0].values

        return with_pullback(density, self._environment.parameters())[1]

    def _miss(self, A: np.ndarray, own: np.ndarray) -> float:
        """The share of a site's own response that loops have fed back."""
        # for other operators, the order of their product is not defined
        if not np.allclose(A, A.conj().T):
            return 0.0
        variance = paired(with_itself(self.rho, A), A).real
        floor = c.LEAST_VARIANCE * abs(A).max() ** 2
        return float(
            abs(paired(own, A).real - variance) / (max(variance, floor) or 1)
        )

    def _placed(self, index: Place) -> Place:
        if self._tiling is None:
            return index
        return self._tiling.index(index[0], index[1] - self.site[1])


def with_field(
    environment: Environment,
    site: Place,
    field: np.ndarray,
    places: Sequence[Place],
) -> list[np.ndarray]:
    """The density matrices of some sites, with ``1 + field`` on one."""
    source, identity = environment.source, np.eye(len(field))
    dtype = np.result_type(bk.to_double(source.like), field)
    tensors = [
        bk.to_double(x).astype(dtype, copy=False) for x in source.arrays
    ]
    holders, name = (
        environment.groups.holders[site[0]],
        source.indices.names[site[0]],
    )
    matrix = identity + (field if field.ndim == 2 else np.diag(field))
    factors = [matrix]
    if (
        field.ndim == 2
        and source.is_norm
        and np.allclose(field, field.conj().T, atol=0)
    ):
        # half on each layer keeps the bra the conjugate of the ket
        values, vectors = np.linalg.eigh(matrix)
        root = vectors * values**0.5 @ vectors.conj().T
        factors = [root, root.T]
    for i, factor in zip(holders, factors):
        tensors[i] = applied(factor, tensors[i], source.inds[i].index(name))
    return environment.nudged(tensors).index_matrices(places, field.ndim == 2)
