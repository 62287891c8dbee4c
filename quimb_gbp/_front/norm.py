"""GBP on the norm of a quantum state."""

from __future__ import annotations

from typing import Any

from .._base.budget import Budget
from .._network.layers import is_mixed
from .._network.read import read_source
from .._network.source import Source
from .circuits import state_of
from .gbp import GBP, SETTINGS
from .states import all_terms, expectations, partial_trace
from .terms import Sites, as_terms


class NormGBP(GBP):
    """Generalized belief propagation on ``<psi|psi>``.

    ``log_z`` and ``contract`` give the squared norm. Tags select a ket tensor
    with its bra, whose bonds have the ket's names followed by ``*``.

    Parameters
    ----------
    psi : TensorNetwork or UnitCell
        The ket. Its open indices are physical. An operator is read as a ket
        too, so its norm is ``Tr(rho^H rho)``.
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
        if unknown := settings.keys() - {"output_inds", *SETTINGS}:
            raise TypeError(f"NormGBP has no option {min(unknown)!r}.")
        self._gauges = gauges
        self._is_operator = is_mixed(psi, settings.get("output_inds"))
        super().__init__(psi, regions, **settings)

    def __repr__(self) -> str:
        note = (
            " for Tr(ρ†ρ), with ρ read as a ket" if self._is_operator else ""
        )
        return super().__repr__() + note

    def _read(self, tn: Any, output_inds: Any, budget: Budget) -> Source:
        return read_source(
            state_of(tn), output_inds, True, budget, self._gauges
        )

    def _names(self) -> Sites:
        return Sites(self._source)

    def partial_trace(
        self,
        where: Any,
        *,
        normalized: bool | str = True,
        get: str = "matrix",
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
        normalized : bool or "return", optional
            Whether its trace is 1, or ``<psi|psi>``. With ``"return"`` it is
            the latter, and comes with that trace.
        get : {"matrix", "array", "tensor"}, optional
            A matrix, an array with two axes a site, or a quimb ``Tensor``.
        gloops, combine, executor
            As in `GBP.contract`, but the default is to add.

        Returns
        -------
        array or Tensor
            Hermitian, with the ket's indices as rows, in the order of `where`.
        """
        route = self._route(gloops, combine, executor)
        return partial_trace(route, where, normalized, get)

    def local_expectation(
        self,
        G: Any,
        where: Any,
        *,
        normalized: bool | str = True,
        gloops: Any = "auto",
        combine: str | None = None,
    ) -> Any:
        """The expectation value of an operator.

        Parameters
        ----------
        G : array
            A matrix, or an array of shape ``(d,) * 2 * len(where)``. Or a
            product: a Pauli string such as ``"XZY"``, or one matrix a site.
        where : site or sequence of sites
            The sites, in the order of the factors of `G`.
        normalized, gloops, combine
            As in `compute_local_expectation`.

        Returns
        -------
        scalar
        """
        route = self._route(gloops, combine)
        return expectations(route, [(where, G)], normalized)[0]

    def compute_local_expectation(
        self,
        terms: Any,
        return_all: bool = False,
        *,
        normalized: bool | str = True,
        gloops: Any = "auto",
        combine: str | None = None,
        executor: Any = None,
    ) -> Any:
        """Many expectation values from the one solution.

        Parameters
        ----------
        terms : dict or LocalHam
            Operators as in `local_expectation`, keyed by their sites.
        return_all : bool, optional
            Return a dict of the values, not their sum.
        normalized : bool or str, optional
            Whether each is divided by ``<psi|psi>``. With ``"return"`` and
            `return_all` it is not, and comes with that number. As in quimb,
            clusters are divided by their own norms (``"local"``, the same as
            True), by the sum of those (``"separate"``), or by the norm of the
            whole state (``"global"``).
        gloops, combine, executor
            As in `GBP.contract`. Clusters that ``"auto"`` chose are added.

        Returns
        -------
        scalar or dict
        """
        route = self._route(gloops, combine, executor)
        terms = as_terms(terms)
        return all_terms([(route, list(terms))], terms, return_all, normalized)
