"""Turn the user's sites and operators into questions."""

from __future__ import annotations

import contextlib
import math
import numbers
from collections.abc import Hashable, Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from .._auto.constants import FERMIONIC_ROWS, MATRIX_ROWS
from .._base.backend import Array
from .._environments.groups import Groups
from .._network.layout import Layout
from .._network.reduce import lay_out
from .._network.source import Source
from .._tasks.question import Question
from .charges import is_odd, legs_of, plain_matrix, stored, with_strings
from .operators import checked, checked_factors, is_product, joined

#: The name of a physical index, and its cell.
Physical = tuple[Hashable, int]

READ_AS_FLAT = (
    " To read a network with open indices as a flat one, pass output_inds=()."
)


class Sites:
    """The sites of a state."""

    def __init__(self, source: Source) -> None:
        self.source = source

    @cached_property
    def layout(self) -> Layout:
        return lay_out(self.source)[0]

    def about_sites(self, where: Any) -> Question:
        return Question([self._physical(where)], physical=True)

    def about_terms(self, terms: Iterable[tuple[Any, Any]]) -> Question:
        indices, operators, products = [], [], set()
        for k, (where, G) in enumerate(terms):
            places = self._physical(where)
            if is_product(G):
                places, factors = self._factors(G, places, where)
                if self._is_kept_apart(factors, places, where):
                    products.add(k)
                G = joined(factors, as_matrix=k not in products)
            else:
                G = self.matrix(G, places, where)
            if k not in products:
                G = stored(G, legs_of(self.source, places), self.source)
            indices.append(places)
            operators.append(G)
        return Question(indices, True, operators, frozenset(products))

    def matrix(self, G: Any, places: list[Physical], where: Any) -> Array:
        """An operator as a plain matrix, checked."""
        source = self.source
        G = plain_matrix(G, legs_of(source, places), source, where)
        return checked(G, [math.prod(sizes_of(source, places))] * 2, where)

    def _factors(
        self, G: Any, places: list[Physical], where: Any
    ) -> tuple[list[Physical], list[Array]]:
        """The indices that a product acts on, and its matrices there."""
        source = self.source
        if not isinstance(G, str) and len(G) == len(places):
            G = [
                plain_matrix(x, legs_of(source, [p]), source, where)
                for x, p in zip(G, places)
            ]
        factors = checked_factors(G, sizes_of(source, places), where)
        if source.modes:
            factors = with_strings(factors, legs_of(source, places))
        return [places[i] for i in factors], list(factors.values())

    def _is_kept_apart(
        self, factors: list[Array], places: list[Physical], where: Any
    ) -> bool:
        """Whether a product's matrix is too large to build."""
        rows = math.prod(x.shape[0] for x in factors)
        legs = legs_of(self.source, places) if self.source.modes else []
        if not any(map(is_odd, factors, legs)):
            return rows > MATRIX_ROWS and len(factors) > 1
        if rows > FERMIONIC_ROWS:
            raise ValueError(
                f"The product on {where!r} has odd factors, so its matrix is "
                f"needed, which would have {rows} rows. Use fewer sites."
            )
        return False

    def one(self, site: Any) -> Physical:
        """The physical index of one site."""
        if len(places := self._physical(site)) != 1:
            raise ValueError(
                f"{site!r} must be one site, with one physical index."
            )
        return places[0]

    def every(self) -> list[Any]:
        """The sites of a finite state, or else the names of their indices."""
        physical = self.source.physical or ()
        site: dict[Hashable, Any] = {
            ix: site for site, ix in self.source.sites.inds.items()
        }
        names = [*site, *self.source.indices.names]
        return [
            site.get(ix, ix) for ix in dict.fromkeys(names) if ix in physical
        ]

    def _physical(self, where: Any) -> list[Physical]:
        """The physical indices of one site or of several."""
        several = isinstance(where, Iterable) and not isinstance(where, str)
        where = tuple(where) if several else where
        if not (places := self._at(where)):
            for site in where if several and where else [where]:
                if not (indices := self._at(site)):
                    raise ValueError(self._no_site(site, where))
                places += indices
        if len(set(places)) < len(places):
            raise ValueError(f"A site occurs twice in {where!r}.")
        return places

    def _no_site(self, site: Any, where: Any) -> str:
        known = ", ".join(map(repr, self.every()[:3]))
        subject = f"{site!r} in {where!r}" if site != where else repr(site)
        whole = f" Nor is {where!r} one." if site != where else ""
        flat = isinstance(site, str) and site in self.source.indices.number
        return (
            f"{subject} is not a site of the state, or has no physical index."
            f"{whole} The sites begin with {known}."
        ) + (READ_AS_FLAT if flat else "")

    def _at(self, site: Any) -> list[Physical]:
        """The physical indices of a coordinate, a tag or an index name."""
        source, cell = self.source, 0
        if isinstance(site, list | np.ndarray):
            site = tuple(site)
        with contextlib.suppress(TypeError):
            site = source.sites.index(site)
        if source.dim:
            cell, site = self.layout.split(site)
        names: Iterable[Hashable] = ()
        if isinstance(site, str) and site in source.indices.number:
            names = [site]
        elif isinstance(site, str) or source.dim:
            tensors = self.layout.tagged.get(str(site), [])
            names = dict.fromkeys(k for i in tensors for k in source.inds[i])
        return [(k, cell) for k in names if k in (source.physical or ())]


class Bonds:
    """The indices of a flat network."""

    def __init__(self, source: Source, layout: Layout | None = None) -> None:
        self.source, self.layout = source, layout or lay_out(source)[0]
        require_no_fermions(source)

    def about_terms(self, terms: Iterable[tuple[Any, Any]]) -> Question:
        indices, tables = [], []
        for where, table in terms:
            indices.append(self.named(where))
            sizes = sizes_of(self.source, indices[-1])
            tables.append(checked(table, sizes, where, "table").reshape(-1))
        return Question(indices, False, tables)

    def named(self, inds: Any) -> list[Physical]:
        """The names and the cells of one index or of several."""
        layout, labels = self.layout, several(inds, self.layout)
        named = list(map(self.one, labels))
        numbers = ((layout.index_number[name], cell) for name, cell in named)
        if not named or len(Groups(self.source, layout).sized(numbers)) < len(
            named
        ):
            raise ValueError(
                f"inds must name one or more distinct bonds, not {inds!r}."
            )
        return named

    def one(self, label: Any) -> Physical:
        cell, name = self.layout.split(label)
        if (
            not isinstance(name, Hashable)
            or name not in self.source.indices.number
        ):
            raise ValueError(f"The network has no index {name!r}.")
        return name, cell

    def every(self) -> list[Any]:
        return self.source.indices.names


def require_no_fermions(source: Source) -> None:
    """Refuse a question about single bonds or tensors."""
    if source.modes:
        raise TypeError(
            "A fermionic network has no marginals or environments of its own "
            "bonds. Measure a state with partial_trace or "
            "compute_local_expectation, or differentiate the value."
        )


def several(labels: Any, layout: Layout) -> list[Any]:
    """A list of labels, from one or from several."""
    single = isinstance(labels, str | numbers.Integral)
    return [labels] if single or layout.has_offset(labels) else list(labels)


def sizes_of(source: Source, indices: list[Physical]) -> list[int]:
    known = source.indices
    return [int(known.size[known.number[name]]) for name, _ in indices]


def as_terms(terms: Any) -> Mapping[Any, Any]:
    terms = getattr(terms, "terms", terms)
    if not isinstance(terms, Mapping):
        raise TypeError(
            "terms must be a dict from sites to operators, not "
            f"{type(terms).__name__}."
        )
    return terms


def site_key(site: Any) -> Any:
    """A site, or several, in a form that can key a dict."""
    return (
        tuple(map(site_key, site))
        if isinstance(site, list | tuple | np.ndarray)
        else site
    )
