"""Density matrices and expectation values, in the forms that quimb has."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Any

from .route import Route
from .terms import Sites, as_terms


def partial_trace(route: Route, where: Any, normalized: Any, get: str) -> Any:
    """The density matrix of some sites."""
    if get not in ("matrix", "array", "tensor"):
        raise ValueError(
            f"get must be 'matrix', 'array' or 'tensor', not {get!r}."
        )
    scaled, sites = _scaling(route, normalized), Sites(route.source)
    question = sites.about_sites(where)
    return scaled(sites.matrix(route.local(question), question, get))


def expectations(
    route: Route, terms: list[tuple[Any, Any]], normalized: Any
) -> list[Any]:
    """The value of each pair of sites and operator."""
    scaled, sites = _scaling(route, normalized), Sites(route.source)
    question = sites.about_terms(terms)
    values = sites.values(route.local(question), question) if terms else []
    return [scaled(value) for value in values]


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
