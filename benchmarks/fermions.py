"""Clusters on symmetric and fermionic states, beside quimb's own.

The states come from simple update. Each side runs in a fresh process, which
also gives its peak memory. Arguments choose rows by a word of their name.
"""

import multiprocessing
import pickle
import resource
import sys
import warnings
from time import perf_counter

import quimb.tensor as qtn
import symmray as sr
from common import header, row

import quimb_gbp  # noqa: F401

SIZE = 6


def evolved(psi, terms, bond):
    ham = qtn.LocalHamGen(terms)
    update = qtn.SimpleUpdateGen(
        psi,
        ham,
        D=bond,
        ordering="sort",
        compute_energy_final=False,
        progbar=False,
        cutoff=0.0,
    )
    update.evolve(8, tau=0.2)
    psi, gauges = update.get_state(), {}
    psi.gauge_all_simple_(1000, 1e-9, gauges=gauges)
    return psi, terms, gauges


def hubbard(edges):
    terms = sr.ham_fermi_hubbard_from_edges("Z2", edges, t=1, U=8, mu=4)
    psi = sr.TN_fermionic_from_edges_rand("Z2", edges, 4, phys_dim=4, seed=1)
    return evolved(psi, terms, 4)


def heisenberg():
    terms = sr.ham_heisenberg_from_edges("U1", qtn.edges_2d_square(6, 6))
    psi = sr.PEPS_abelian_rand("U1", 6, 6, 4, phys_dim=2, seed=1)
    return evolved(psi, terms, 10)


def ours(psi, terms, gauges):
    return psi.compute_local_expectation_gbp(
        terms, "bp", gloops=SIZE, gauges=gauges
    )


def quimbs(psi, terms, gauges):
    # its default search for an order is several times slower
    return psi.compute_local_expectation_gloop_expand(
        terms, gloops=SIZE, gauges=gauges, optimize="greedy"
    )


def measured(function, state):
    """The value, the seconds, and the process's peak memory in GB."""
    warnings.simplefilter("ignore")
    function(*hubbard(qtn.edges_2d_square(2, 3)))
    state, start = pickle.loads(state), perf_counter()
    value = function(*state)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    return float(value.real), perf_counter() - start, peak


def afresh(*arguments):
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(measured, arguments)


STATES = {
    "Hubbard, Z2, 8x8, D = 4": lambda: hubbard(qtn.edges_2d_square(8, 8)),
    "Hubbard, Z2, 4x4x4, D = 4": lambda: hubbard(qtn.edges_3d_cubic(4, 4, 4)),
    "Heisenberg, U1, 6x6, D = 10": heisenberg,
}

if __name__ == "__main__":
    header("State", "Ours", "quimb", "Faster by", "Memory", "Difference")
    for name, build in STATES.items():
        if not any(word in name for word in sys.argv[1:] or [""]):
            continue
        state = pickle.dumps(build())
        value, seconds, memory = afresh(ours, state)
        theirs, their_seconds, their_memory = afresh(quimbs, state)
        row(
            name,
            f"{seconds:.1f} s",
            f"{their_seconds:.1f} s",
            f"{their_seconds / seconds:.1f}",
            f"{memory / their_memory:.1f} times quimb's",
            f"{abs(value / theirs - 1):.0e}",
        )
