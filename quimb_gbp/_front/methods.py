"""The one-call functions, which also become methods of quimb's networks."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, fields, replace
from time import perf_counter
from typing import Any, TypeVar

import quimb.tensor as qtn

from .._network import Source, read_source
from .._observables import Value
from .._solver import Grouping
from .._strategy import (
    DEFAULT_MAX_ITERATIONS,
    DEFAULT_MAX_MEMORY,
    Limits,
    Settings,
    Survey,
    planned,
)
from .gbp import GBP
from .norm import NormGBP
from .region_graph import as_request
from .running import run
from .traced import solve_traced

Problem = TypeVar("Problem", bound=GBP)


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
    settings = Settings(
        as_request(regions),
        gauge, method, init, damping, diis, seed, update, max_memory,
    )  # fmt: skip
    limits = Limits(max_iterations, tol, max_time)
    call = _Call(settings, limits, info, progbar, perf_counter())
    source = read_source(tn, output_inds, False, max_memory)
    return call.value(source).scalar(source, 1, strip_exponent)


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
    call = _Call.of("norm_gbp", regions, options)
    source = read_source(psi, output_inds, True, call.settings.max_memory)
    return call.value(source).scalar(source, 0.5, strip_exponent)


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
    call, gbp = _on_state("partial_trace_gbp", psi, regions, options)
    gbp._sites.physical(where)
    return call.solved(gbp).partial_trace(where)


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
    call, gbp = _on_state(
        "compute_local_expectation_gbp", psi, regions, options
    )
    gbp._sites.terms(terms)
    return call.solved(gbp).compute_local_expectation(terms, return_all)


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


@dataclass(frozen=True)
class _Call:
    """The options of a one-call function, and when it began."""

    settings: Settings
    limits: Limits
    info: dict[str, Any] | None
    progbar: bool
    began: float

    @classmethod
    def of(cls, function: str, regions: Any, options: dict[str, Any]) -> _Call:
        def take(kind: Any) -> dict[str, Any]:
            names = {field.name for field in fields(kind)} - {"request"}
            return {k: options.pop(k) for k in names & options.keys()}

        call = cls(
            Settings(as_request(regions), **take(Settings)),
            Limits(**take(Limits)),
            options.pop("info", None),
            options.pop("progbar", False),
            perf_counter(),
        )
        if options:
            raise TypeError(f"{function} has no option {min(options)!r}.")
        return call

    def problem(
        self, kind: type[Problem], source: Source, gradient: bool
    ) -> Problem:
        seconds = self.limits.max_time
        seconds = math.inf if seconds is None else seconds
        return kind._of(source, self.settings, gradient, seconds)

    def solved(self, gbp: Problem) -> Problem:
        limits = self.limits
        if limits.max_time is not None:
            left = limits.max_time - (perf_counter() - self.began)
            limits = replace(limits, max_time=max(left, 0.0))
        run(gbp._driver, limits, self.info, self.progbar)
        return gbp

    def value(self, source: Source) -> Value:
        if not source.detached().is_live:
            return self.solved(
                self.problem(GBP, source, source.is_live)
            )._value()
        request = self.settings.request
        if request.groupings == (Grouping.TENSORS,):
            # raise any error now, and not inside the callback
            shape = replace(source, arrays=[])
            planned(Survey(shape, self.settings.max_memory), request)

        def solve(plain: Source, gradient: bool) -> tuple[Value, list[Any]]:
            call = replace(self, began=perf_counter())
            gbp = call.solved(call.problem(GBP, plain, gradient))
            return gbp._value(), gbp._slopes() if gradient else []

        return solve_traced(source, solve)


def _on_state(
    function: str, psi: Any, regions: Any, options: dict[str, Any]
) -> tuple[_Call, NormGBP]:
    output_inds = options.pop("output_inds", None)
    call = _Call.of(function, regions, options)
    source = read_source(psi, output_inds, True, call.settings.max_memory)
    return call, call.problem(NormGBP, source, source.is_live)
