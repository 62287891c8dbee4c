"""Turn the user's sites and operators into questions."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Hashable, Iterable, Mapping
from functools import cached_property
from typing import Any

import autoray as ar
import numpy as np

from .._base import backend as bk
from .._base.backend import Array
from .._network.arrays import densifier
from .._network.layout import Layout
from .._network.reduce import lay_out
from .._network.source import Source
from .._tasks.measure import Question

#: The name of a physical index, and its cell.
Physical = tuple[Hashable, int]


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
        indices, operators = [], []
        for where, G in terms:
            indices.append(self._physical(where))
            size = math.prod(sizes_of(self.source, indices[-1]))
            operators.append(_operator(G, size, where))
        return Question(indices, physical=True, operators=operators)

    def _physical(self, where: Any) -> list[Physical]:
        """The physical indices of one site or of several."""
        several = isinstance(where, Iterable) and not isinstance(where, str)
        where = tuple(where) if several else where
        if not (places := self._at(where)):
            for site in where if several and where else [where]:
                if not (indices := self._at(site)):
                    raise ValueError(
                        f"{site!r} in {where!r} is not a site of the state, "
                        "or has no physical index."
                    )
                places += indices
        if len(set(places)) < len(places):
            raise ValueError(f"A site occurs twice in {where!r}.")
        return places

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


def _operator(G: Any, size: int, where: Any) -> Array:
    """A term's operator as a dense matrix, checked."""
    G = densify() if (densify := densifier(G)) else G
    if ar.infer_backend(G) not in ("torch", "jax", "autograd"):
        G = np.asarray(G)
        G = G if G.dtype.kind in "fc" else G.astype(float)
    if bk.size(G) != size**2:
        raise ValueError(
            f"The operator on {where!r} has shape {tuple(G.shape)}, but "
            f"those sites need a {size}x{size} matrix."
        )
    bk.refuse_transforms([G])
    if not bk.is_traced(G) and not np.isfinite(bk.to_numpy(G)).all():
        raise ValueError(
            f"The operator on {where!r} has NaN or infinite entries. Mend it "
            "first."
        )
    return G.reshape(size, size)
