"""Read the user's sites and operators."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import autoray as ar
import numpy as np

from .._network import Layout, Source

#: The name of a physical index, and the step to its cell.
Physical = tuple[Hashable, int]


@dataclass(frozen=True, eq=False)
class Sites:
    """The sites of a state."""

    source: Source
    layout: Layout

    def terms(self, terms: Any) -> Mapping[Any, Any]:
        terms = getattr(terms, "terms", terms)
        if not isinstance(terms, Mapping):
            raise TypeError(
                "terms must be a dict from sites to operators, not "
                f"{type(terms).__name__}."
            )
        for where, G in terms.items():
            self.operator(G, where)
        return terms

    def operator(self, G: Any, where: Any) -> Any:
        """`G` as a square matrix."""
        sizes, number = self.layout.index_size, self.layout.index_number
        size = math.prod(
            int(sizes[number[k]]) for k, _ in self.physical(where)
        )
        if hasattr(G, "toarray"):
            G = G.toarray()
        if ar.infer_backend(G) not in ("torch", "jax"):
            G = np.asarray(G)
        if math.prod(G.shape) != size**2:
            raise ValueError(
                f"The operator on {where!r} has shape {tuple(G.shape)}, but "
                f"those sites need a {size}x{size} matrix."
            )
        return G.reshape(size, size)

    def physical(self, where: Any) -> list[Physical]:
        """The physical indices of one site or of several."""
        several = isinstance(where, Iterable) and not isinstance(where, str)
        if several and not isinstance(where, tuple):
            where = tuple(where)
        if not (places := self._at(where)):
            for site in where if several and where else [where]:
                if not (found := self._at(site)):
                    raise ValueError(
                        f"{site!r} in {where!r} is not a site of the state, "
                        "or has no physical index."
                    )
                places += found
        if len(set(places)) < len(places):
            raise ValueError(f"A site occurs twice in {where!r}.")
        return places

    def _at(self, site: Any) -> list[Physical]:
        source, layout = self.source, self.layout
        if isinstance(site, list | np.ndarray):
            site = tuple(site)
        with contextlib.suppress(TypeError):
            site = source.sites.inds.get(site, site)
        step, name = layout.split(site)
        names: Iterable[Hashable] = ()
        if isinstance(name, str) and name in layout.index_number:
            names = [name]
        elif isinstance(name, str) or layout.dim:
            tensors = layout.tagged.get(str(name), [])
            names = dict.fromkeys(k for i in tensors for k in source.inds[i])
        return [(k, step) for k in names if k in (source.physical or ())]
