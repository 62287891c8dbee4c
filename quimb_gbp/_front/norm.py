"""GBP on the norm of a quantum state."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import autoray as ar
import numpy as np

from .. import _backend as bk
from .gbp import GBP


class NormGBP(GBP):
    """Generalized belief propagation on ``<psi|psi>``.

    ``log_z`` and ``contract`` give the squared norm. Tags select a ket tensor
    with its bra, whose bonds have the ket's names followed by ``*``.

    Parameters
    ----------
    psi : TensorNetwork or UnitCell
        The ket. Its open indices are physical.
    regions : str, list, builder or RegionGraph, optional
        As for `GBP`. A ket bond and its bra bond count as one.
    **settings
        As for `GBP`, except that ``output_inds`` names the physical indices.
    """

    _is_norm = True

    def __init__(
        self, psi: Any, regions: Any = "auto", **settings: Any
    ) -> None:
        super().__init__(psi, regions, **settings)
        self._site_inds = dict(
            zip(getattr(psi, "sites", ()), getattr(psi, "site_inds", ()))
        ) if not self._network.layout.dim else {}  # fmt: skip

    def partial_trace(self, where: Any) -> Any:
        """The reduced density matrix of some sites.

        Parameters
        ----------
        where : site or sequence of sites
            On a unit cell a site is ``(offset, tag)``. Physical index names
            and tags also serve as sites.

        Returns
        -------
        array
            A Hermitian matrix of trace 1, with the ket's indices as rows, in
            the order of `where`.
        """
        places = self._physical(where)
        return self._local.density_matrix(places)

    def local_expectation(self, G: Any, where: Any) -> Any:
        """The normalised expectation value of an operator.

        Parameters
        ----------
        G : array
            A matrix, or an array of shape ``(d,) * 2 * len(where)``.
        where : site or sequence of sites
            The sites, in the order of the factors of `G`.

        Returns
        -------
        scalar
        """
        G = self._operator(G, where)
        rho = self.partial_trace(where)
        dtype = ar.get_dtype_name(rho)
        if bk.is_complex(G):
            dtype = "complex64" if bk.is_single(rho) else "complex128"
        G = bk.convert(G, rho, dtype).reshape(rho.shape)
        return (bk.convert(rho, rho, dtype) * G.T).sum()

    def compute_local_expectation(
        self, terms: Any, return_all: bool = False
    ) -> Any:
        """Many expectation values from the one solution.

        Parameters
        ----------
        terms : dict or LocalHam
            Operators, keyed by their sites.
        return_all : bool, optional
            Return a dict of the values, not their sum.

        Returns
        -------
        scalar or dict
        """
        values = {
            where: self.local_expectation(G, where)
            for where, G in self._checked(terms).items()
        }
        return values if return_all else sum(values.values())

    def _checked(self, terms: Any) -> Mapping[Any, Any]:
        terms = getattr(terms, "terms", terms)
        if not isinstance(terms, Mapping):
            raise TypeError(
                "terms must be a dict from sites to operators, not "
                f"{type(terms).__name__}."
            )
        for where, G in terms.items():
            self._operator(G, where)
        return terms

    def _operator(self, G: Any, where: Any) -> Any:
        sizes = self._network.layout.index_size
        size = math.prod(int(sizes[i]) for i, _ in self._physical(where))
        if hasattr(G, "toarray"):
            G = G.toarray()
        if ar.infer_backend(G) not in ("torch", "jax"):
            G = np.asarray(G)
        if math.prod(G.shape) != size**2:
            raise ValueError(
                f"The operator on {where!r} has shape {tuple(G.shape)}, but "
                f"those sites need a {size}x{size} matrix."
            )
        return G

    def _physical(self, where: Any) -> list[tuple[int, int]]:
        """The physical indices of one site or of several."""
        if not (places := self._at_site(where)):
            several = isinstance(where, tuple | list) and where
            for site in where if several else [where]:
                if not (found := self._at_site(site)):
                    raise ValueError(
                        f"{site!r} in {where!r} is not a site of the state, "
                        "or has no physical index."
                    )
                places += found
        if len(set(places)) < len(places):
            raise ValueError(f"A site occurs twice in {where!r}.")
        return places

    def _at_site(self, site: Any) -> list[tuple[int, int]]:
        network, layout = self._network, self._network.layout
        try:
            site = self._site_inds.get(site, site)
        except TypeError:
            site = tuple(site)
        step, name = layout.split(site)
        if isinstance(name, str) and name in layout.index_number:
            names: list[Any] = [name]
        elif isinstance(name, str) or layout.dim:
            tensors = layout.tagged.get(str(name), [])
            names = list(
                dict.fromkeys(k for i in tensors for k in network.inds[i])
            )
        else:
            names = []
        return [
            (layout.index_number[k], step)
            for k in names
            if k in network.physical
        ]
