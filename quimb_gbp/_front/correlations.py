"""Correlations and correlation lengths, in the user's terms."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable
from typing import Any

import numpy as np

from .._base import backend as bk
from .._base.errors import AccuracyWarning, warn
from .._environments.environment import Environment
from .._network.source import Source
from .._network.symmetric import is_symmetric
from .._tasks import lengths
from .._tasks.correlate import covariances
from .._tasks.densities import paired
from .._tasks.measure import local_values
from .charges import is_odd, legs_of, plain_matrix
from .operators import PAULI, checked
from .terms import Bonds, Physical, Sites, site_key, sizes_of

NO_DECAY = (
    "The correlations do not decay: the solution is critical, or mixes "
    "ordered phases. If their period is longer than the cell's, as in an "
    "antiferromagnet, use cell.supercell for the length within one phase."
)


def correlations(
    environment: Callable[[], Environment],
    names: Sites | Bonds,
    A: Any,
    i: Any,
    sites: Any,
    B: Any,
) -> dict[Any, Any]:
    """``<A_i B_j> - <A_i><B_j>`` for each j of `sites`."""
    source, first, B = names.source, names.one(i), A if B is None else B
    if sites is None and source.dim:
        raise ValueError(
            "An infinite lattice has too many sites. List some as `sites`."
        )
    is_live = source.is_live or bk.is_live(A) or bk.is_live(B)
    A = _one_site(names, A, first, i)
    if A.shape[0] != sizes_of(source, [first])[0]:
        raise ValueError(_misfit(i, sizes_of(source, [first])[0], "A", A))
    others = _others(names, sites, B)
    if is_live:
        warn(
            "Correlations have no gradient. Measure the two-site term, which "
            "has."
        )
    solved, seconds = environment(), [x for _, x in others.values()]
    if source.modes and is_odd(A, legs_of(source, [first])[0]):
        values, doubts = _of_fermions(solved, Sites(source), (i, A), others)
    else:
        number = solved.layout.index_number
        site, *places = (
            (number[k], cell)
            for k, cell in (first, *(p for p, _ in others.values()))
        )
        matrices, doubts = covariances(
            solved, isinstance(names, Sites), site, A, places
        )
        values = np.array(list(map(paired, matrices, seconds)))
    for doubt in doubts:
        warn(doubt, AccuracyWarning)
    like = bk.detach(source.like)
    return dict(
        zip(
            others,
            bk.convert(values, like, bk.promoted(like, [A, *seconds[:1]])),
        )
    )


def _others(
    names: Sites | Bonds, sites: Any, B: Any
) -> dict[Any, tuple[Physical, np.ndarray]]:
    """Each site's index, and B there. With no `sites`, all that B fits."""
    keys = names.every() if sites is None else list(map(site_key, sites))
    places, others, matrix = list(map(names.one, keys)), {}, None
    for key, place, size in zip(keys, places, sizes_of(names.source, places)):
        if matrix is None or is_symmetric(B):
            matrix = _one_site(names, B, place, "the other sites")
        if len(matrix) == size:
            others[key] = place, matrix
        elif sites is not None:
            raise ValueError(_misfit(key, size, "B", matrix))
    return others


def _misfit(site: Any, size: int, name: str, G: np.ndarray) -> str:
    return f"{site!r} has {size} states, but {name} is for {len(G)}."


def _of_fermions(
    environment: Environment,
    names: Sites,
    first: tuple[Any, np.ndarray],
    others: dict[Any, tuple[Physical, np.ndarray]],
) -> tuple[np.ndarray, tuple[str, ...]]:
    """Each pair as a term of its own, since odd operators have no mean."""
    i, A = first
    terms = [
        ((i,), A @ B) if place == names.one(i) else ((i, j), [A, B])
        for j, (place, B) in others.items()
    ]
    if not terms:
        return np.zeros(0), ()
    answer = local_values(environment, names.about_terms(terms))
    return bk.to_double(answer.values), answer.doubts


def correlation_length(
    environment: Environment, source: Source, direction: Any
) -> float:
    """That along one axis of a unit cell, or the longest."""
    if not source.dim:
        raise ValueError(
            "Only a UnitCell has a correlation length. On a finite network, "
            "fit the decay of correlations()."
        )
    axes = range(source.dim)
    is_axis = isinstance(direction, numbers.Integral) and direction in axes
    if not (is_axis or direction is None):
        raise ValueError(
            f"direction must be None or one of the cell's axes, {list(axes)}, "
            f"not {direction!r}."
        )
    chosen = [int(direction)] if is_axis else axes
    length = max(lengths.correlation_length(environment, k) for k in chosen)
    if length == math.inf:
        warn(NO_DECAY, AccuracyWarning)
    return length


def _one_site(
    names: Sites | Bonds, G: Any, place: Physical, where: Any
) -> np.ndarray:
    """A matrix, a Pauli letter or on a flat network a vector, on the host."""
    source, physical = names.source, isinstance(names, Sites)
    if physical and isinstance(G, str):
        G = PAULI.get(G.upper(), G)
    G = plain_matrix(G, legs_of(source, [place]), source, where)
    size = (getattr(G, "shape", None) or np.shape(G) or (1,))[0]
    shape, kind = ((size, size), "matrix") if physical else ((size,), "vector")
    return bk.to_double(checked(G, shape, where, kind))
