"""What to tell the user about a run."""

from __future__ import annotations

from typing import Any

from .._messages.attempt import Status
from .._regions.graph import Regions
from . import constants as c
from .run import Run
from .settings import Limits

CLUSTERS_ARE_LATE = (
    "The time limit came before the clusters were done, so the value has only "
    "the corrections that were finished. Try more time (max_time), or a "
    "smaller gloops."
)


def summary(run: Run, status: Status) -> dict[str, Any]:
    """What ``info`` receives."""
    attempt = run.attempt
    return {
        "converged": status is Status.CONVERGED,
        "status": str(status),
        "iterations": run.sweeps,
        "max_mdiff": run.result.residual,
        "regions": attempt.name,
        "max_bond": run.bond,
        "gauge": run.gauge,
        "method": attempt.method,
        "attempts": [
            {
                "regions": record.attempt.name,
                "method": record.attempt.description,
                "status": str(record.status),
                "iterations": len(record.residuals),
            }
            for record in run.history
        ],
    }


def _planar_advice(run: Run, tol: float) -> str:
    outcome = run.result
    what = (
        f"the corners' residual is {outcome.residual:.1e}, above tol={tol:.1e}"
    )
    tries = "another max_bond, a supercell, or regions such as 'r1'"
    if outcome.status is Status.TIME_LIMIT:
        what = f"the best state so far has a bond of {run.bond}"
        tries = "more time (max_time, or .run() again)"
    elif outcome.status is Status.ITERATION_LIMIT:
        tries = "a named max_bond, more iterations or a looser tol"
    elif outcome.attempt.method == "boundaries":
        what = (
            f"at a bond of {run.bond}, a boundary dropped a part that counts"
        )
        tries = "a larger max_bond, or estimate"
    return (
        f"The planar environment did not converge ({outcome.status}): {what}. "
        f"Do not trust the value. Try {tries}."
    )


def advice(run: Run, limits: Limits) -> str:
    """Why a run did not converge, and what to try."""
    outcome, tol = run.result, limits.tolerance(run.cache.source.like)
    attempt, status = outcome.attempt, outcome.status
    if status is Status.DEGENERATE and attempt.stage:
        return (
            "The network is a sum of several, as psi + phi is, and messages "
            "cannot weigh those against each other. Do not trust the value. "
            "Try each term on its own."
        )
    if status is Status.DEGENERATE:
        return (
            "The leading eigenvalue of the chain's transfer matrix is not "
            "unique. Its modulus is right, but its phase and the observables "
            "depend on how the chain ends. Try a supercell, or a finite "
            "stretch from cell.tile(shape)."
        )
    if run.bond:
        return _planar_advice(run, tol)
    if not isinstance(attempt.plan, Regions):
        return (
            "The contraction is exact, but the time ran out before its "
            "rounding error was checked. Try a larger max_time."
        )
    what = f"the residual is {outcome.residual:.1e}, above tol={tol:.1e}"
    tries = []
    if outcome.residual <= tol:
        what = "it settled where terms cancel, or where a norm is not positive"
    if status is Status.COLLAPSED:
        what = "its beliefs collapsed to a frozen state"
        if attempt.method == "double-loop":
            what += ", which regions that overlap this heavily reward"
    if status is Status.ITERATION_LIMIT:
        tries.append("more iterations (max_iterations, or .run() again)")
    elif status is Status.TIME_LIMIT:
        what = f"the best state so far is on the regions {attempt.name!r}"
        tries.append("more time (max_time, or .run() again)")
    if run.settings.method == "damped":
        tries.append("method='auto' or more damping")
    signed = not run.cache.network(attempt.grouping).nonnegative
    if signed and run.settings.gauge == "keep":
        tries.append("gauge='uniform'")
    if signed and attempt.bp and attempt.bp.residual > c.ROUGH_TOL:
        what += ", and plain BP does not converge on this network either"
    elif not attempt.plan.bethe:
        tries.append("other regions (voxels in 3D, or 'bp')")
    tries.append("a method that needs no fixed point, such as quimb's")
    return (
        f"GBP did not converge ({status}) in {run.sweeps} sweeps: {what}. "
        f"Do not trust the value. Try {'; '.join(tries)} boundary or "
        "compressed contraction."
    )
