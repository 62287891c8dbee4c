"""What to tell a user whose run did not converge."""

from __future__ import annotations

from .._solver import Solver
from .._solver.solver import COLLAPSED, ITERATION_LIMIT


def advice(solver: Solver, tol: float) -> str:
    """What happened, and what to try."""
    tries = []
    if solver.status == COLLAPSED:
        what = "its beliefs collapsed to a frozen state"
        if solver.method == "double-loop":
            what += ", which regions that overlap this heavily reward"
    else:
        what = f"the residual is {solver.residual:.1e}, above tol={tol:.1e}"
    if solver.status == ITERATION_LIMIT:
        tries.append("more iterations (max_iterations, or .run() again)")
    if solver.settings.method == "damped":
        tries.append("method='auto' or more damping")
    signed = not solver.network.nonnegative
    if signed and solver.gauge_name == "keep":
        tries.append("gauge='uniform'")
    if signed and not solver.bp_converged:
        what += ", and plain BP does not converge on this network either"
    elif not solver.hierarchy.bethe:
        tries.append("other regions (voxels in 3D, or 'bp')")
    tries.append("a method that needs no fixed point, such as quimb's")
    return (
        f"GBP did not converge ({solver.status}) in {len(solver.mdiffs)} "
        f"sweeps: {what}. Do not trust the value. Try {'; '.join(tries)} "
        "boundary or compressed contraction."
    )
