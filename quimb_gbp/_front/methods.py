"""The one-call functions, which also become methods of quimb's networks."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from typing import Any

import quimb.tensor as qtn

from .. import _backend as bk
from .._network import read_network
from .._solver import DEFAULT_MAX_MEMORY, Settings, check_limits
from .gbp import DEFAULT_MAX_ITERATIONS, GBP
from .norm import NormGBP
from .traced import solve_traced

_RUN = ("max_iterations", "tol", "info", "progbar")


def contract_gbp(
    tn: Any,
    regions: Any = "auto",
    *,
    output_inds: Iterable[Hashable] | None = None,
    gauge: str = "auto",
    method: str = "auto",
    init: Any = "auto",
    damping: float | None = None,
    diis: bool | None = None,
    seed: int | None = 0,
    tol: float | None = None,
    max_iterations: int = DEFAULT_MAX_ITERATIONS,
    strip_exponent: bool = False,
    info: dict[str, Any] | None = None,
    progbar: bool = False,
    update: str = "auto",
    max_memory: float = DEFAULT_MAX_MEMORY,
) -> Any:
    """Estimate the value of a network by generalized belief propagation.

    Parameters
    ----------
    tn : TensorNetwork or UnitCell
        The network, which is never changed.
    regions, output_inds, gauge, method, init, damping, diis, seed
        See `GBP`.
    tol, max_iterations, info, progbar
        See `GBP.run`.
    strip_exponent : bool, optional
        Return the sign or phase, and the base-10 logarithm of the modulus.
    update, max_memory
        See `GBP`.

    Returns
    -------
    scalar or (scalar, scalar)
        In the network's backend and dtype; per cell on an infinite lattice.

    Warns
    -----
    ConvergenceWarning
        If the run does not converge.
    """
    settings = Settings(
        gauge, method, init, damping, diis, seed, update, max_memory
    )
    run = dict(zip(_RUN, (max_iterations, tol, info, progbar)))
    return _scalar(
        tn, regions, output_inds, False, settings, run, strip_exponent
    )


def norm_gbp(
    psi: Any,
    regions: Any = "auto",
    *,
    output_inds: Iterable[Hashable] | None = None,
    strip_exponent: bool = False,
    **options: Any,
) -> Any:
    """Estimate the norm of a state: the square root of ``<psi|psi>``.

    Parameters
    ----------
    psi : TensorNetwork or UnitCell
        The ket.
    regions, output_inds
        See `NormGBP`.
    strip_exponent, **options
        See `contract_gbp`.

    Returns
    -------
    scalar or (scalar, scalar)
        A real number of the state's backend.
    """
    run = _pop_run(options)
    if unknown := options.keys() - Settings.__dataclass_fields__.keys():
        raise TypeError(f"norm_gbp has no option {min(unknown)!r}.")
    settings = Settings(**options)
    return _scalar(
        psi, regions, output_inds, True, settings, run, strip_exponent
    )


def partial_trace_gbp(
    psi: Any, where: Any, regions: Any = "auto", **options: Any
) -> Any:
    """Estimate the reduced density matrix of some sites of a state.

    Parameters
    ----------
    psi : TensorNetwork or UnitCell
        The ket.
    where : site or sequence of sites
        See `NormGBP.partial_trace`.
    regions, **options
        See `NormGBP` and `GBP.run`.

    Returns
    -------
    array
        A Hermitian matrix of trace 1.
    """
    run = _pop_run(options)
    gbp = NormGBP(psi, regions, **options)
    gbp._physical(where)
    return gbp.run(**run).partial_trace(where)


def compute_local_expectation_gbp(
    psi: Any,
    terms: Any,
    regions: Any = "auto",
    *,
    return_all: bool = False,
    **options: Any,
) -> Any:
    """Estimate normalised expectation values in a state, from one solve.

    Parameters
    ----------
    psi : TensorNetwork or UnitCell
        The ket.
    terms, return_all
        See `NormGBP.compute_local_expectation`.
    regions, **options
        See `NormGBP` and `GBP.run`.

    Returns
    -------
    scalar or dict
    """
    run = _pop_run(options)
    gbp = NormGBP(psi, regions, **options)
    gbp._checked(terms)
    return gbp.run(**run).compute_local_expectation(terms, return_all)


def attach_methods() -> None:
    for owner in (
        qtn.TensorNetwork,
        qtn.TensorNetworkInfinite2DFlat,
        qtn.PEPSInfinite2D,
    ):
        for function in (
            contract_gbp,
            norm_gbp,
            partial_trace_gbp,
            compute_local_expectation_gbp,
        ):
            setattr(owner, function.__name__, function)


def _pop_run(options: dict[str, Any]) -> dict[str, Any]:
    run = {name: options.pop(name) for name in _RUN if name in options}
    check_limits(run.get("max_iterations", 0), run.get("tol"))
    return run


def _scalar(
    tn: Any,
    regions: Any,
    output_inds: Any,
    norm: bool,
    settings: Settings,
    run: dict[str, Any],
    strip_exponent: bool,
) -> Any:
    check_limits(run.get("max_iterations", 0), run.get("tol"))
    network = read_network(tn, output_inds, norm, settings.max_memory)
    if bk.is_traced(network.detached().like):
        value = solve_traced(network, regions, settings, run)
    else:
        value = (
            GBP._of(network, regions, settings, network.is_live)
            .run(**run)
            ._value()
        )
    return value.scalar(network, 0.5 if norm else 1, strip_exponent)
