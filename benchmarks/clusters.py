"""Cluster corrections: their speed beside quimb's, and the default's errors.

Name some parts to run only those: speed, default, circuit, tori.
"""

import warnings

import numpy as np
import quimb.tensor as qtn
from common import header, row, run_parts, timed
from glass_exact import exact_log_z
from states import (
    HEISENBERG,
    Z,
    dense_energy,
    kicked_ising,
    physical_states,
    simple_update,
)

import quimb_gbp as qg
from quimb_gbp._auto.settings import ruling_out


def heisenberg(edges, bond):
    return simple_update(dict.fromkeys(edges, HEISENBERG), bond, steps=8)


def speed():
    def ours(psi, gauges, terms, size):
        return psi.compute_local_expectation_gbp(
            terms, "bp", gloops=size, gauges=gauges
        )

    def quimbs(psi, gauges, terms, size):
        """With its fastest setting: the default is 4 to 6 times slower."""
        return psi.compute_local_expectation_gloop_expand(
            terms, gloops=size, gauges=gauges, optimize="greedy"
        )

    small = heisenberg(qtn.edges_2d_square(3, 3), 2)
    ours(*small, 4), quimbs(*small, 4)
    header("State", "Size", "Ours", "quimb", "Faster by")
    for name, edges, bond, sizes in (
        ("8x8", qtn.edges_2d_square(8, 8), 4, (6, 8)),
        ("6x6", qtn.edges_2d_square(6, 6), 8, (6,)),
        ("4x4x4", qtn.edges_3d_cubic(4, 4, 4), 3, (6,)),
    ):
        state = heisenberg(edges, bond)
        for size in sizes:
            value, seconds = timed(ours, *state, size)
            expected, theirs = timed(quimbs, *state, size)
            assert abs(value - expected) < 1e-6
            times = f"{seconds:.2f} s", f"{theirs:.1f} s"
            row(f"{name}, D = {bond}", size, *times, f"{theirs / seconds:.1f}")


def default():
    header(
        "State", "D", "BP", "R1", "Default", "Size", "R1's time", "Default's"
    )
    found = []
    for name, bond, psi, terms in physical_states():
        truth, info, errors, seconds = dense_energy(psi, terms), {}, [], []
        plain = "sites:" * (psi.num_tensors > psi.nsites)
        for regions in (plain + "bp", plain + "r1", "auto"):
            with ruling_out("exact", "planar"), warnings.catch_warnings():
                warnings.simplefilter("ignore")
                value, time = timed(
                    psi.compute_local_expectation_gbp,
                    terms,
                    regions,
                    info=info,
                    max_iterations=600,
                )
            errors.append(abs(value - truth))
            seconds.append(time)
        assert info["converged"]
        found.append([bond, *errors, *seconds[1:]])
        times = (f"{time:.2f} s" for time in seconds[1:])
        row(name, bond, *(f"{e:.1e}" for e in errors), info["gloops"], *times)
    bond, _, r1, ours, slow, quick = (found := np.array(found)).T
    row("median", "", *(f"{e:.1e}" for e in np.median(found[:, 1:4], axis=0)))
    print(f"\nMedian ratio of errors: {np.median(ours / r1):.2f}")
    for size in (2, 3, 4):
        ratio = np.median((slow / quick)[bond == size])
        print(f"D = {size}: R1 takes {ratio:.1f} times as long")


def circuit():
    kicked = kicked_ising(6, 6, 3)
    terms = {(q,): Z for q in range(36)}
    truth = [
        kicked.local_expectation(Z, q, optimize="greedy") for q in range(36)
    ]
    header("Kicked Ising 6x6, 3 steps", "Largest error in ⟨Z⟩", "Time")
    for regions in ("sites:bp", "auto"):
        values, seconds = timed(
            kicked.psi.compute_local_expectation_gbp,
            terms,
            regions,
            return_all=True,
            info=(info := {}),
        )
        error = abs(np.subtract(list(values.values()), truth)).max()
        name = f"{info['regions']}, gloops={info['gloops']}"
        row(name, f"{error:.1e}", f"{seconds:.1f} s")


def tori():
    choices = [0, qg.Windows(3), qg.Windows(4), qg.Windows(5)]
    header("±J 12x12 torus, β = 1", *(f"gloops={c}" for c in choices))
    truths = [exact_log_z((12, 12), 1.0, True, seed) for seed in range(10)]
    for regions in ("sites:r1", "sites:r1-stars", "r1"):
        errors = []
        for seed, truth in enumerate(truths):
            tn = qg.models.spin_glass((12, 12), 1.0, True, seed)
            gbp = qg.GBP(tn, regions).run()
            errors.append(
                [abs(np.log(gbp.contract(gloops=c)) - truth) for c in choices]
            )
        errors = np.array(errors)
        wins = (errors < errors[:, :1] - 1e-9).sum(axis=0)
        cells = zip(np.median(errors, axis=0), wins)
        row(regions, *(f"{error:.3f} ({won})" for error, won in cells))


if __name__ == "__main__":
    run_parts(speed, default, circuit, tori)
