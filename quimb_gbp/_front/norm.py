"""GBP on the norm of a quantum state."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import autoray as ar

from .. import _backend as bk
from .._solver import Grouping
from .gbp import GBP
from .terms import Sites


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
        indices = self._sites.physical(where)
        number = self._queries.layout.index_number
        return self._queries.density_matrix(
            [(number[k], s) for k, s in indices]
        )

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
        G = self._sites.operator(G, where)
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
            for where, G in self._sites.terms(terms).items()
        }
        return values if return_all else sum(values.values())

    @cached_property
    def _sites(self) -> Sites:
        return Sites(
            self._source, self._driver.survey.layout(Grouping.TENSORS)
        )
