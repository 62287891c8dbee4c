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
from .._tasks import lengths
from .._tasks.correlate import covariances
from .._tasks.densities import paired
from .operators import PAULI, checked
from .terms import Bonds, Sites, site_key, sizes_of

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
    """``<A_i B_j> - <A_i><B_j>`` for each j of `sites`, in the source's
    backend.
    """
    source, physical = names.source, isinstance(names, Sites)
    first = names.one(i)
    A = _one_site(A, sizes_of(source, [first])[0], i, physical)
    B = A if B is None else _one_site(B, None, "the other sites", physical)
    if sites is None and source.dim:
        raise ValueError(
            "An infinite lattice has too many sites. List some as `sites`."
        )
    keys = names.every() if sites is None else list(map(site_key, sites))
    others = dict(zip(keys, map(names.one, keys)))
    for key, size in zip(
        list(others), sizes_of(source, list(others.values()))
    ):
        if size != len(B) and sites is not None:
            raise ValueError(
                f"{key!r} has {size} states, but B is for {len(B)}."
            )
        if size != len(B):
            del others[key]
    if source.is_live:
        warn(
            "Correlations have no gradient. Measure the two-site term, which "
            "has."
        )
    solved = environment()
    number = solved.layout.index_number
    site, *places = (
        (number[k], cell) for k, cell in (first, *others.values())
    )
    matrices, doubts = covariances(solved, physical, site, A, places)
    for doubt in doubts:
        warn(doubt, AccuracyWarning)
    values = np.array([paired(M, B) for M in matrices])
    like = bk.detach(source.like)
    return dict(
        zip(others, bk.convert(values, like, bk.promoted(like, [A, B])))
    )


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
    G: Any, size: int | None, where: Any, physical: bool
) -> np.ndarray:
    """A matrix, a Pauli letter or on a flat network a vector, on the host."""
    if physical and isinstance(G, str):
        G = PAULI.get(G.upper(), G)
    size = size or (np.shape(G) or (1,))[0]
    shape, kind = ((size, size), "matrix") if physical else ((size,), "vector")
    return bk.to_double(checked(G, shape, where, kind))
