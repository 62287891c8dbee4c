"""What `estimate` reaches in a given time, on large problems.

Name some parts to run only those: glasses, infinite, samplers.
"""

import math

from common import header, row, run_parts
from glass_exact import exact_log_z
from known import dimers

import quimb_gbp as qg
from quimb_gbp._auto.settings import Settings, ruling_out

CUBIC_GLASS = 716.88  # ± 0.04, from long annealing runs


def targets(*problems):
    header("Network", "max_time", "Estimate", "True error")
    for name, tn, seconds, truth in problems:
        with ruling_out("exact"):
            found = qg.estimate(tn, max_time=seconds)
        row(name, f"{seconds} s", found, f"{found.value - truth:+.1e}")


def glasses():
    glass = qg.models.spin_glass
    torus = glass((16, 16), 1.0, True), 5, exact_log_z((16, 16), 1.0, True)
    qg.estimate(torus[0], max_time=2)
    targets(
        ("±J 16x16 torus, β = 1", *torus),
        ("±J 8x8x8, β = 0.8", glass((8, 8, 8), 0.8), 60, CUBIC_GLASS),
    )


def infinite():
    ice = qg.models.ice("diamond")
    entropy = ice.tn.num_tensors * math.log(qg.models.ice_reference("diamond"))
    targets(
        ("Diamond ice, a cell", ice, 600, entropy),
        ("Cubic dimers, a site", dimers(3), 600, 0.44988452),
    )


def samplers():
    """Each ladder alone, for the same time. The best guide stands for all."""
    from quimb_gbp._estimate.choose import ladders_for
    from quimb_gbp._estimate.scheduler import Scheduler
    from quimb_gbp._front.estimate import read_problem

    header("±J glass", "Sampler", "Error", "Bar", "Bar² × seconds")
    for shape, beta, cyclic in (
        ((16, 16), 1.0, True),
        ((4, 4, 12), 0.8, False),
        ((8, 8, 8), 0.8, False),
    ):
        tn = qg.models.spin_glass(shape, beta, cyclic)
        truth = (
            CUBIC_GLASS if shape[0] == 8 else exact_log_z(shape, beta, cyclic)
        )
        *_, guided, _, _, annealed = ladders_for(
            read_problem(tn, None, (), Settings(), 9)
        )
        for ladder in (guided, annealed):
            (scheduler := Scheduler([ladder])).run(8.0)
            last = scheduler.history[-1]
            row(
                f"{shape}, β = {beta}",
                last.method,
                f"{last.value - truth:+.3f}",
                f"{last.error:.3f}",
                f"{last.error**2 * last.seconds:.1e}",
            )


if __name__ == "__main__":
    run_parts(glasses, infinite, samplers)
