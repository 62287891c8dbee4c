"""The residual entropy of ice with ever larger regions."""

import math

from common import header, in_fresh_process, memory, row, timed

import quimb_gbp as qg


def solve(lattice, regions):
    qg.contract_gbp(qg.models.ice("diamond"), "r1-voxels")
    cell = qg.models.ice(lattice)
    # ln Z is stationary, so its error is the square of this tolerance
    gbp, seconds = timed(
        lambda: qg.GBP(cell, regions, max_memory=16e9).run(tol=1e-6)
    )
    value = math.exp(gbp.log_z / cell.tn.num_tensors)
    return (
        max(map(len, gbp.region_graph.parents)),
        f"{gbp._environment.solution.setup.kernel._parents.sizes.max():,}",
        f"{value:.7f}" if gbp.converged else gbp.status,
        f"{1 - value / qg.models.ice_reference(lattice):.3%}",
        f"{seconds:.1f}",
        f"{memory():.1f}",
    )


if __name__ == "__main__":
    cases = [
        ("diamond", "R1 plaquettes", "r1"),
        ("diamond", "R2 voxels", "r2-voxels"),
        ("hexagonal", "R2 voxels", "r2-voxels"),
        ("diamond", "pairs of R2 voxels", qg.Joined("r2-voxels")),
    ]
    header(
        "Lattice",
        "Regions",
        "Indices",
        "Entries",
        "exp(s0)",
        "Below Monte Carlo",
        "Seconds",
        "GB",
    )
    for lattice, name, regions in cases:
        row(lattice, name, *in_fresh_process(solve, lattice, regions))
