"""Density matrices and expectation values, in the forms that quimb has."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import cache
from typing import Any

import quimb.tensor as qtn

from .._base import backend as bk
from .._base.errors import TooLargeError
from .._tasks.question import Question, with_product
from .._tasks.value import Value
from .charges import fermionic_array, legs_of, stored
from .route import Route
from .terms import Sites, sizes_of

#: quimb's rules for the norms of clusters
RULES = "local", "separate", "global"


def _with_rule(question: Question, normalized: Any) -> Question:
    return (
        replace(question, normalized=normalized)
        if normalized in RULES
        else question
    )


def partial_trace(route: Route, where: Any, normalized: Any, get: str) -> Any:
    """The density matrix of some sites."""
    if get not in ("matrix", "array", "tensor"):
        raise ValueError(
            f"get must be 'matrix', 'array' or 'tensor', not {get!r}."
        )
    scaled, sites = _scaling(route, normalized), Sites(route.source)
    question = _with_rule(sites.about_sites(where), normalized)
    sizes = sizes_of(route.source, question.indices[0])
    rho = route.local(question).reshape(math.prod(sizes), -1)
    if route.source.is_norm:
        rho = (rho + bk.conj(rho).T) / 2
    rho = rho / bk.namespace(rho).trace(rho)
    source, axes = route.source, range(2 * len(sizes))
    legs = legs_of(source, question.indices[0])
    rho = stored(rho, legs, source)
    if source.modes:
        rho = fermionic_array(rho, legs)
        if get == "matrix":
            rho = rho.fuse(axes[: len(sizes)], axes[len(sizes) :])
    elif get != "matrix":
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
    question = _with_rule(Sites(route.source).about_terms(terms), normalized)
    heavy, operators = question.products, question.operators
    values = {k: _product(route, question.only([k])) for k in heavy}
    if light := [k for k in range(len(terms)) if k not in heavy]:
        y = route.local(question.only(light))
        values |= {k: y[i] for i, k in enumerate(light)}
    for k, value in values.items():
        if bk.is_complex(value) and not any(
            map(bk.is_complex, (operators[k], route.source.like))
        ):
            values[k] = bk.namespace(value).real(value)
    return [scaled(values[k]) for k in range(len(terms))]


def _product(route: Route, question: Question) -> Any:
    """A product's value; if it is too wide, as a ratio of two runs."""
    source = route.source
    try:
        return route.local(question)[0]
    except TooLargeError:
        if source.dim:
            raise
    settings = replace(route.options.settings, init="auto")
    overlap = with_product(source, question)
    top, bottom = (
        Route(overlap, replace(route.options, settings=settings)).log_z(),
        route.log_z(),
    )
    ratio = Value(top.phase / bottom.phase, top.log - bottom.log)
    return ratio.scalar(replace(overlap, exponent=0.0), 1, False)


def all_terms(
    routes: Iterable[tuple[Route, list[Any]]],
    terms: Mapping[Any, Any],
    return_all: bool,
    normalized: Any,
) -> Any:
    """The sum of the terms' values, or a dict of them."""
    # as in quimb, a sum comes without the norm
    scaling = True if normalized == "return" and not return_all else normalized
    values: dict[Any, Any] = {}
    for route, keys in routes:
        items = [(where, terms[where]) for where in keys]
        values |= zip(keys, expectations(route, items, scaling))
    return (
        {k: values[k] for k in terms} if return_all else sum(values.values())
    )


def _scaling(route: Route, normalized: Any) -> Callable[[Any], Any]:
    """What turns a normalised result into the one that was asked for."""
    if normalized not in (choices := (True, False, "return", *RULES)):
        raise ValueError(
            f"normalized must be one of {list(choices)}, not {normalized!r}."
        )
    norm = cache(route.value)
    if normalized == "return":
        return lambda x: (x * norm(), norm())
    return lambda x: x if normalized else x * norm()
