"""The one-call functions, which also become methods of quimb's networks."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import quimb.tensor as qtn

from .._auto.settings import DEFAULT_MAX_ITERATIONS
from .._base.budget import DEFAULT_MAX_MEMORY, Budget
from .._network.layers import is_mixed
from .._network.read import read_source
from .._regions.placement import Planar
from .._tasks.value import Value
from .circuits import Share, is_circuit, shares_of, state_of
from .route import Options, Route
from .states import all_terms, partial_trace
from .terms import as_terms, site_key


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
    given = dict(locals())
    del given["tn"], given["output_inds"], given["strip_exponent"]
    options = Options.of("contract_gbp", **given)
    source = read_source(tn, output_inds, False, Budget(max_memory))
    return Route(source, options).value(strip_exponent)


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
    gauges = options.pop("gauges", None)
    checked = Options.of("norm_gbp", regions, **options)
    budget = Budget(checked.settings.max_memory)
    route = Route(
        read_source(state_of(psi), output_inds, True, budget, gauges), checked
    )
    value, source = route.log_z(), route.source
    if squared:
        value = Value(value.phase, 2 * value.log)
        source = replace(source, exponent=2 * source.exponent)
    return route.tied(value.scalar(source, 0.5, strip_exponent))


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
    psi : TensorNetwork, UnitCell or Circuit
        The ket; or an operator network, such as a PEPO, as a density matrix.
        A circuit's gates cancel outside the sites' light cone.
    where, normalized, get
        See `NormGBP.partial_trace`.
    regions, **options
        See `NormGBP` and `contract_gbp`.

    Returns
    -------
    array
        By default a Hermitian matrix of trace 1.
    """
    terms = {site_key(where): None} if is_circuit(psi) else {}
    ((route, _),) = _routes("partial_trace_gbp", psi, terms, regions, options)
    return partial_trace(route, where, normalized, get)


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
    psi : TensorNetwork, UnitCell or Circuit
        The ket; or an operator network, such as a PEPO, as a density matrix.
        A circuit's gates cancel outside the sites' light cone.
    terms, return_all, normalized
        See `NormGBP.compute_local_expectation`.
    regions, **options
        See `NormGBP` and `contract_gbp`.

    Returns
    -------
    scalar or dict
    """
    terms = as_terms(terms)
    name = "compute_local_expectation_gbp"
    return all_terms(
        _routes(name, psi, terms, regions, options),
        terms,
        return_all,
        normalized,
    )


def attach_methods() -> None:
    infinite = qtn.TensorNetworkInfinite2DFlat, qtn.PEPSInfinite2D
    local = partial_trace_gbp, compute_local_expectation_gbp
    for owner in (qtn.TensorNetwork, *infinite):
        for function in (contract_gbp, norm_gbp, *local):
            setattr(owner, function.__name__, function)


def _routes(
    function: str,
    state: Any,
    terms: Mapping[Any, Any],
    regions: Any,
    given: dict[str, Any],
) -> Iterator[tuple[Route, list[Any]]]:
    """Each route that a state's terms need, with the terms that it serves."""
    output_inds, gauges = (
        given.pop("output_inds", None),
        given.pop("gauges", None),
    )
    options = Options.of(function, regions, **given)
    budget, settings = Budget(options.settings.max_memory), options.settings
    # messages, regions and clusters that the user gives are of the whole state
    own = not isinstance(regions, str | Planar) or settings.init != "auto"
    own |= isinstance(options.correction.gloops, list)
    if is_circuit(state) and terms and not (own or output_inds or gauges):
        shares = shares_of(state, terms, settings, options.limits.seconds)
    else:
        shares = [Share(state_of(state), output_inds, list(terms))]
    for psi, physical, keys in shares:
        mixed = is_mixed(psi, physical)
        source = read_source(psi, physical, True, budget, gauges, mixed)
        yield Route(source, options), keys
