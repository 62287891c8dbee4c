"""Correlations, and terms on two distant sites, in any environment."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from .._auto import constants as c
from .._base import backend as bk
from .._base.errors import NoResponse, TooLargeError
from .._environments.environment import Environment
from .._environments.groups import Place
from .._network.layout import pack, unpack
from .densities import densities, of_pair, paired, with_itself
from .lengths import supercell_for
from .local import Reading
from .question import Question
from .response import Response, with_field

OVERSHOOTS = (
    "The response of a site to its own field is {:.0%} off its true variance, "
    "so these correlations are unreliable. The solution is near a transition, "
    "or breaks a continuous symmetry. Try larger regions or clusters."
)


def covariances(
    environment: Environment,
    physical: bool,
    site: Place,
    A: np.ndarray,
    others: Sequence[Place],
) -> tuple[list[np.ndarray], tuple[str, ...]]:
    """The covariance of A with each of the `others`, and any doubt."""
    rho = densities(environment, physical, [[site]])[0]
    doubts: tuple[str, ...] = ()
    label, found = environment.groups.label, {}
    if distant := [j for j in others if label(j) != label(site)]:
        if environment.responds:
            shape = supercell_for(
                environment, [j[1] - site[1] for j in distant]
            )
            response = Response(environment, physical, site, shape)
            matrices, miss = response.to(A, distant)
            if miss > c.RESPONSE_MISS:
                doubts = (OVERSHOOTS.format(miss),)
        elif environment.source.dim or len(distant) <= c.DIRECT_PAIRS:
            pairs = densities(
                environment, physical, [[site, j] for j in distant]
            )
            matrices = [of_pair(joint, A) for joint in pairs]
        else:
            # Z is linear in this field, so it need not be small
            h = 0.5 / (np.linalg.norm(A) or 1.0)
            before = environment.index_matrices(distant, physical)
            after = with_field(environment, site, h * A, distant)
            scale = 1 / h + paired(rho, A)
            matrices = [(b - a) * scale for a, b in zip(before, after)]
        found = dict(zip(distant, matrices))
    return [found.get(j, with_itself(rho, A)) for j in others], doubts


def read_far_pairs(
    environment: Environment, question: Question
) -> dict[int, Reading]:
    """The answers on two distant sites, where a response can be trusted."""
    if not (question.responds and environment.responds):
        return {}
    make = (
        environment.groups.cut
        if question.physical
        else environment.groups.shown
    )
    batches: dict[tuple[Place, tuple[int, ...]], dict[int, Place]] = {}
    for k, row in enumerate(question.places(environment)):
        if (
            len(row) == 2
            and k not in question.products
            and environment.is_far(make(row))
        ):
            # one solve serves a site's terms; on a cell, those of one reach
            offset = unpack(row[1][1] - row[0][1], environment.source.dim)
            reach = tuple(2 ** max(abs(x) - 1, 0).bit_length() for x in offset)
            batches.setdefault((row[0], reach), {})[k] = row[1]
    found: dict[int, Reading] = {}
    for (site, reach), others in batches.items():
        with contextlib.suppress(NoResponse, TooLargeError):
            shape = supercell_for(environment, [int(pack(reach))])
            response = Response(environment, question.physical, site, shape)
            found |= _far_readings(environment, question, response, others)
    return found


def _far_readings(
    environment: Environment,
    question: Question,
    response: Response,
    others: dict[int, Place],
) -> dict[int, Reading]:
    """For each pair, ``rho_i rho_j + sum A * covariance`` over a basis."""
    physical, first, sites = (
        question.physical,
        response.rho,
        [*others.values()],
    )
    product = np.kron if physical else np.outer
    seconds = densities(environment, physical, [[j] for j in sites])
    joints = {k: product(first, rho) for k, rho in zip(others, seconds)}
    operators = {
        k: bk.to_double(G).reshape(joints[k].shape)
        for k, G in enumerate(question.operators)
        if k in others
    }
    odd = np.frombuffer(
        environment.source.parities(response.site[0]), np.uint8
    )
    for A in _basis(len(first), physical):
        needs = [
            k
            for k in joints
            if k not in operators or of_pair(operators[k], A, False).any()
        ]
        if _changes_parity(A, odd):
            # messages are even, and so do not respond to it
            joints = {k: joints[k] for k in joints if k not in needs}
            continue
        matrices, miss = (
            response.to(A, [others[k] for k in needs]) if needs else ([], 0)
        )
        for k, M in zip(needs, matrices):
            joints[k] = joints[k] + product(A, M)
            if miss > c.RESPONSE_MISS:
                del joints[k]
    found = {}
    for k, joint in joints.items():
        G = operators.get(k)
        value = joint if G is None else paired(joint, G if physical else G.T)
        dtype = bk.promoted(first, [] if G is None else [G])
        found[k] = Reading(
            bk.convert(np.ravel(value), first, dtype), response.order
        )
    return found


def _changes_parity(A: np.ndarray, odd: np.ndarray) -> bool:
    return A.ndim == 2 and bool(A[odd[:, None] != odd].any())


def _basis(size: int, matrices: bool) -> Iterator[np.ndarray]:
    """Orthonormal Hermitian matrices, or vectors, without the identity."""
    for k in range(1, size):
        diagonal = np.append(np.ones(k), [-k] + [0] * (size - k - 1))
        diagonal /= np.linalg.norm(diagonal)
        yield np.diag(diagonal) if matrices else diagonal
    for i, j in itertools.combinations(range(size if matrices else 0), 2):
        for entry in (0.5**0.5, 0.5**0.5 * 1j):
            A = np.zeros((size, size), type(entry))
            A[i, j] = entry
            yield A + A.conj().T
