"""The one-call functions, which also become methods of quimb's networks."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from dataclasses import replace
from typing import Any

import quimb.tensor as qtn

from .._network import read_source
from .._network.layers import is_mixed
from .._observables import Value
from .._strategy import DEFAULT_MAX_ITERATIONS, DEFAULT_MAX_MEMORY
from .call import Call
from .states import Oracle, all_terms, partial_trace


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
    max_time: float | None = None,
    gloops: Any = "auto",
    combine: str | None = None,
    executor: Any = None,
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
    max_time : float, optional
        The most seconds for the whole call, planning included.
    gloops, combine, executor
        See `GBP.contract`.

    Returns
    -------
    scalar or (scalar, scalar)
        In the network's backend and dtype; per cell on an infinite lattice.

    Warns
    -----
    ConvergenceWarning
        If the run does not converge.
    RuntimeWarning
        If the value overflows or underflows.
    """
    options = dict(locals())
    for name in ("tn", "regions", "output_inds", "strip_exponent"):
        del options[name]
    call = Call.of("contract_gbp", regions, options)
    source = read_source(tn, output_inds, False, max_memory)
    return call.value(source).scalar(source, 1, strip_exponent)


def norm_gbp(
    psi: Any,
    regions: Any = "auto",
    *,
    output_inds: Iterable[Hashable] | None = None,
    strip_exponent: bool = False,
    squared: bool = False,
    **options: Any,
) -> Any:
    """Estimate the norm of a state: the square root of ``<psi|psi>``.

    Parameters
    ----------
    psi : TensorNetwork or UnitCell
        The ket.
    regions, output_inds, gauges
        See `NormGBP`.
    squared : bool, optional
        Return ``<psi|psi>`` itself.
    strip_exponent, **options
        See `contract_gbp`.

    Returns
    -------
    scalar or (scalar, scalar)
        A real number of the state's backend.
    """
    call = Call.of("norm_gbp", regions, options)
    source = call.state(psi, output_inds)
    value = call.value(source)
    if squared:
        value = Value(value.phase, 2 * value.log)
        source = replace(source, exponent=2 * source.exponent)
    return value.scalar(source, 0.5, strip_exponent)


def partial_trace_gbp(
    psi: Any,
    where: Any,
    regions: Any = "auto",
    *,
    normalized: bool | str = True,
    get: str = "matrix",
    **options: Any,
) -> Any:
    """Estimate the reduced density matrix of some sites of a state.

    Parameters
    ----------
    psi : TensorNetwork or UnitCell
        The ket; or an operator network, such as a PEPO, as a density matrix.
    where, normalized, get
        See `NormGBP.partial_trace`.
    regions, **options
        See `NormGBP` and `contract_gbp`.

    Returns
    -------
    array
        By default a Hermitian matrix of trace 1.
    """
    oracle = _oracle("partial_trace_gbp", psi, regions, options)
    return partial_trace(oracle, where, normalized, get)


def compute_local_expectation_gbp(
    psi: Any,
    terms: Any,
    regions: Any = "auto",
    *,
    return_all: bool = False,
    normalized: bool | str = True,
    **options: Any,
) -> Any:
    """Estimate expectation values in a state, from one solve.

    Parameters
    ----------
    psi : TensorNetwork or UnitCell
        The ket; or an operator network, such as a PEPO, as a density matrix.
    terms, return_all, normalized
        See `NormGBP.compute_local_expectation`.
    regions, **options
        See `NormGBP` and `contract_gbp`.

    Returns
    -------
    scalar or dict
    """
    oracle = _oracle("compute_local_expectation_gbp", psi, regions, options)
    return all_terms(oracle, terms, return_all, normalized)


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


def _oracle(
    function: str, psi: Any, regions: Any, options: dict[str, Any]
) -> Oracle:
    output_inds = options.pop("output_inds", None)
    call = Call.of(function, regions, options)
    mixed = is_mixed(psi, output_inds)
    return call.oracle(call.state(psi, output_inds, mixed))
