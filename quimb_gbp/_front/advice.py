"""What to tell a user whose run did not converge."""

from __future__ import annotations

from .._regions import Hierarchy
from .._solver import Outcome, Status
from .._strategy import Driver


def advice(driver: Driver, outcome: Outcome, tol: float) -> str:
    """What happened, and what to try."""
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
    what = f"the residual is {outcome.residual:.1e}, above tol={tol:.1e}"
    tries = []
    if status is Status.COLLAPSED:
        what = "its beliefs collapsed to a frozen state"
        if attempt.method == "double-loop":
            what += ", which regions that overlap this heavily reward"
    if status is Status.ITERATION_LIMIT:
        tries.append("more iterations (max_iterations, or .run() again)")
    elif status is Status.TIME_LIMIT:
        what = f"the best state so far is on the regions {attempt.name!r}"
        tries.append("more time (max_time, or .run() again)")
    if driver.settings.method == "damped":
        tries.append("method='auto' or more damping")
    signed = not driver.survey.network(attempt.grouping).nonnegative
    if signed and driver.settings.gauge == "keep":
        tries.append("gauge='uniform'")
    assert isinstance(attempt.plan, Hierarchy)
    if signed and attempt.bp and attempt.bp.residual > 1e-5:
        what += ", and plain BP does not converge on this network either"
    elif not attempt.plan.bethe:
        tries.append("other regions (voxels in 3D, or 'bp')")
    tries.append("a method that needs no fixed point, such as quimb's")
    return (
        f"GBP did not converge ({status}) in {driver.sweeps} sweeps: {what}. "
        f"Do not trust the value. Try {'; '.join(tries)} boundary or "
        "compressed contraction."
    )
