"""Density matrices and expectation values, in the forms that quimb has."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

from .._backend import Array
from .._observables.measure import Question
from .terms import Sites, as_terms


class Oracle(NamedTuple):
    """A state's sites, its answer to any question, and its squared norm."""

    sites: Sites
    ask: Callable[[Question], Array]
    norm: Callable[[], Array]


def partial_trace(
    oracle: Oracle, where: Any, normalized: Any, get: str
) -> Any:
    if get not in ("matrix", "array", "tensor"):
        raise ValueError(
            f"get must be 'matrix', 'array' or 'tensor', not {get!r}."
        )
    scaled = _scaling(oracle, normalized)
    question = oracle.sites.about_sites(where)
    return scaled(oracle.sites.matrix(oracle.ask(question), question, get))


def expectations(
    oracle: Oracle, terms: list[tuple[Any, Any]], normalized: Any
) -> list[Any]:
    scaled = _scaling(oracle, normalized)
    question = oracle.sites.about_terms(terms)
    values = (
        oracle.sites.values(oracle.ask(question), question) if terms else []
    )
    return [scaled(value) for value in values]


def all_terms(
    oracle: Oracle, terms: Any, return_all: bool, normalized: Any
) -> Any:
    terms = as_terms(terms)
    if return_all:
        return dict(
            zip(terms, expectations(oracle, [*terms.items()], normalized))
        )
    # as in quimb, a sum comes without the norm
    scaled = _scaling(oracle, normalized == "return" or normalized)
    return scaled(sum(expectations(oracle, [*terms.items()], True)))


def _scaling(oracle: Oracle, normalized: Any) -> Callable[[Any], Any]:
    """What turns a normalised result into the one that was asked for."""
    if normalized not in (True, False, "return"):
        raise ValueError(
            f"normalized must be True, False or 'return', not {normalized!r}."
        )
    norm = cache(oracle.norm)
    if normalized == "return":
        return lambda x: (x * norm(), norm())
    return lambda x: x if normalized else x * norm()
