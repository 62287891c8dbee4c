"""Density matrices and expectation values, in the forms that quimb has."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import quimb.tensor as qtn

from .._base import backend as bk
from .route import Route
from .terms import Sites, as_terms, sizes_of


def partial_trace(route: Route, where: Any, normalized: Any, get: str) -> Any:
    """The density matrix of some sites."""
    if get not in ("matrix", "array", "tensor"):
        raise ValueError(
            f"get must be 'matrix', 'array' or 'tensor', not {get!r}."
        )
    scaled, sites = _scaling(route, normalized), Sites(route.source)
    question = sites.about_sites(where)
    sizes = sizes_of(route.source, question.indices[0])
    rho = route.local(question).reshape(math.prod(sizes), -1)
    if route.source.is_norm:
        rho = (rho + bk.conj(rho).T) / 2
    rho = rho / bk.namespace(rho).trace(rho)
    if get != "matrix":
        rho = rho.reshape(sizes * 2)
    if get == "tensor":
        kets = [sites.layout.name_at(*index) for index in question.indices[0]]
        rho = qtn.Tensor(rho, [*kets, *(_bra(str(k)) for k in kets)])
    return scaled(rho)


def _bra(ket: str) -> str:
    """quimb's name for the bra's index."""
    return f"b{ket[1:]}" if ket.startswith("k") else f"{ket}*"


def expectations(route: Route, terms: list[Any], normalized: Any) -> list[Any]:
    """``tr(rho G)`` for each ``(where, G)``; real if G and the state are."""
    scaled = _scaling(route, normalized)
    if not terms:
        return []
    question = Sites(route.source).about_terms(terms)
    y = route.local(question)
    promoted = bk.is_complex(y) and not bk.is_complex(route.source.like)
    real = bk.namespace(y).real(y) if promoted else y
    return [
        scaled(y[i] if bk.is_complex(G) else real[i])
        for i, G in enumerate(question.operators)
    ]


def all_terms(
    route: Route, terms: Any, return_all: bool, normalized: Any
) -> Any:
    """The sum of the terms' values, or a dict of them."""
    items = list((terms := as_terms(terms)).items())
    if return_all:
        return dict(zip(terms, expectations(route, items, normalized)))
    # as in quimb, a sum comes without the norm
    scaled = _scaling(route, normalized == "return" or normalized)
    return scaled(sum(expectations(route, items, True)))


def _scaling(route: Route, normalized: Any) -> Callable[[Any], Any]:
    """What turns a normalised result into the one that was asked for."""
    if normalized not in (True, False, "return"):
        raise ValueError(
            f"normalized must be True, False or 'return', not {normalized!r}."
        )
    norm = cache(route.value)
    if normalized == "return":
        return lambda x: (x * norm(), norm())
    return lambda x: x if normalized else x * norm()
