"""Error against time for every method, as `compare` measures it.

It prints the tables, and draws the README's picture.
"""

from pathlib import Path

import matplotlib.pyplot as plt
from glass_exact import exact_log_z

import quimb_gbp as qg

GLASSES = {
    "±J 16x16 torus, β = 1": ((16, 16), 1.0, True),
    "±J 5x5x5, β = 0.8": ((5, 5, 5), 0.8, False),
}

if __name__ == "__main__":
    fig, axes = plt.subplots(1, 2, figsize=(10.5, 4.2), layout="constrained")
    qg.compare(qg.models.spin_glass((8, 8), 0.3, True), max_seconds=0.5)
    for ax, (name, glass) in zip(axes, GLASSES.items()):
        tn, truth = qg.models.spin_glass(*glass), exact_log_z(*glass)
        table = qg.compare(tn, reference=truth, max_seconds=30)
        print(f"\n{name}\n{table}", flush=True)
        table.plot(ax)
        ax.set_title(name, size="medium")
    axes[0].get_legend().remove()
    fig.savefig(Path(__file__).parents[1] / "docs" / "errors.png", dpi=100)
