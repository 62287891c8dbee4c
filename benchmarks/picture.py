"""Error against time for every method, as `compare` measures it.

It prints the tables, and draws the README's picture.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import quimb.tensor as qtn
from glass_exact import exact_log_z

import quimb_gbp as qg


def problems():
    """Each with its exact ln Z, or None if `compare` has to estimate it."""
    ising = qtn.TN3D_classical_ising_partition_function
    cube = ising(8, 8, 8, 0.2, cyclic=True)
    yield "Ising 8x8x8, periodic, β = 0.2", cube, None
    glass = (16, 16), 1.0, True
    torus = qg.models.spin_glass(*glass)
    yield "±J 16x16 torus, β = 1", torus, exact_log_z(*glass)


if __name__ == "__main__":
    fig, axes = plt.subplots(1, 2, figsize=(10.5, 4.2), layout="constrained")
    qg.compare(qg.models.spin_glass((8, 8), 0.3, True), max_seconds=0.5)
    for ax, (name, tn, truth) in zip(axes, problems()):
        table = qg.compare(tn, reference=truth, max_seconds=90)
        print(f"\n{name}\n{table}", flush=True)
        table.plot(ax)
        ax.set_title(name, size="medium")
    axes[0].get_legend().remove()
    fig.savefig(Path(__file__).parents[1] / "docs" / "errors.png", dpi=100)
