"""GBP on the norm of a quantum state."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

from .. import _backend as bk
from .._network import Source, read_source
from .._solver import Grouping
from .gbp import GBP
from .measure import Correction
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
    gauges : dict, optional
        Simple update's weights, keyed by bond. They are part of the state,
        and start the messages.
    **settings
        As for `GBP`, except that ``output_inds`` names the physical indices.
    """

    def __init__(
        self,
        psi: Any,
        regions: Any = "auto",
        *,
        gauges: Any = None,
        **settings: Any,
    ) -> None:
        super().__init__((psi, gauges), regions, **settings)

    def _read(self, tn: Any, output_inds: Any, max_memory: float) -> Source:
        return read_source(tn[0], output_inds, True, max_memory, tn[1])

    def partial_trace(
        self,
        where: Any,
        *,
        gloops: Any = "auto",
        combine: str | None = None,
        executor: Any = None,
    ) -> Any:
        """The reduced density matrix of some sites.

        Parameters
        ----------
        where : site or sequence of sites
            On a unit cell a site is ``(offset, tag)``. Physical index names
            and tags also serve as sites.
        gloops, combine, executor
            As in `GBP.contract`, but the default is to add.

        Returns
        -------
        array
            A Hermitian matrix of trace 1, with the ket's indices as rows, in
            the order of `where`.
        """
        return self._matrix(where, Correction(gloops, combine, executor))[0]

    def local_expectation(
        self,
        G: Any,
        where: Any,
        *,
        gloops: Any = "auto",
        combine: str | None = None,
    ) -> Any:
        """The normalised expectation value of an operator.

        Parameters
        ----------
        G : array
            A matrix, or an array of shape ``(d,) * 2 * len(where)``.
        where : site or sequence of sites
            The sites, in the order of the factors of `G`.
        gloops, combine
            As in `compute_local_expectation`.

        Returns
        -------
        scalar
        """
        return self._expected([(where, G)], Correction(gloops, combine))[0][0]

    def compute_local_expectation(
        self,
        terms: Any,
        return_all: bool = False,
        *,
        gloops: Any = "auto",
        combine: str | None = None,
        executor: Any = None,
    ) -> Any:
        """Many expectation values from the one solution.

        Parameters
        ----------
        terms : dict or LocalHam
            Operators, keyed by their sites.
        return_all : bool, optional
            Return a dict of the values, not their sum.
        gloops, combine, executor
            As in `GBP.contract`. Clusters that ``"auto"`` chose are added.

        Returns
        -------
        scalar or dict
        """
        options = Correction(gloops, combine, executor)
        return self._total(terms, return_all, options)[0]

    def _matrix(self, where: Any, options: Correction) -> tuple[Any, Any]:
        (rho,), gloops = self._local(options, [self._places(where)], True)
        rho = rho.reshape(math.isqrt(rho.shape[0]), -1)
        rho = (rho + bk.conj(rho).T) / 2
        return rho / bk.namespace(rho).trace(rho), gloops

    def _total(
        self, terms: Any, return_all: bool, options: Correction
    ) -> tuple[Any, Any]:
        terms = self._sites.terms(terms)
        values, gloops = self._expected(list(terms.items()), options)
        return dict(zip(terms, values)) if return_all else sum(values), gloops

    def _expected(
        self, terms: list[tuple[Any, Any]], options: Correction
    ) -> tuple[list[Any], Any]:
        operators = [self._sites.operator(G, where) for where, G in terms]
        wanted = [self._places(where) for where, _ in terms]
        values, gloops = self._local(options, wanted, True, operators)
        return [value[0] for value in values], gloops

    def _places(self, where: Any) -> list[tuple[int, int]]:
        indices = self._sites.physical(where)
        return [(self._queries.layout.index_number[k], s) for k, s in indices]

    @cached_property
    def _sites(self) -> Sites:
        layout = self._driver.survey.layout(Grouping.TENSORS)
        return Sites(self._source, layout)
