"""Planar environments beside quimb's boundary contraction and known values.

Name some parts to run only those: values, energies, lattices, published,
minimise, neel. For "published", also give the path of a file of infinite PEPS:
an .npz with A{D} on (spin, up, left, down, right) and energy{D}, such as
Juraj Hasik's states (github.com/jurajHasik/j1j2_ipeps_states, CC BY 4.0).
"""

import math
import sys
import time
import warnings

import numpy as np
import quimb.tensor as qtn
from common import best_time, header, row, run_parts, stripped_log, timed
from scipy.optimize import minimize
from states import HEISENBERG

import quimb_gbp as qg

SQUARE = [("r", "l", (1, 0)), ("u", "d", (0, 1))]
HERE, RIGHT, ABOVE = (((x, y), "A") for x, y in ((0, 0), (1, 0), (0, 1)))
# The Heisenberg bond, once one sublattice is turned so that one site serves.
TURN = np.kron(np.eye(2), [[0, -1], [1, 0]])
TURNED = TURN.T @ HEISENBERG @ TURN


def square_cell(array):
    inds = "kuldr"[5 - array.ndim :]
    return qg.UnitCell(qtn.Tensor(array, inds, "A"), SQUARE)


def smallest(bonds, call, truth, error):
    """The first bond that is as close as `error`, and what it misses by."""
    misses = ((bond, abs(call(bond) - truth)) for bond in bonds)
    return next(pair for pair in misses if pair[1] <= error)


def values():
    def ours(bond):
        solver = qg.NormGBP if tn.outer_inds() else qg.GBP
        return solver(tn, qg.Planar(bond)).run().log_z

    def quimbs(options):
        flat = tn.make_norm() if tn.outer_inds() else tn
        return stripped_log(
            flat.contract_boundary(
                max_bond=32,
                strip_exponent=True,
                final_contract_opts={"optimize": "greedy"},
                **options,
            )
        )

    warnings.simplefilter("ignore", qg.ConvergenceWarning)
    header("ln Z of", "quimb, bond 32", "Ours", "Sooner by")
    layers = {"layer_tags": ("KET", "BRA")}
    for name, tn, settings in (  # noqa: B007
        ("±J 36x36, β = 1.5", qg.models.spin_glass((36, 36), 1.5), [{}]),
        (
            "Signed PEPS 10x10, D = 3",
            qg.models.random_peps(10, 10, 3, 0.5),
            [{}, layers],
        ),
    ):
        truth, rows = ours(96), []
        quimbs(settings[0])
        for options in settings:
            for cutoff in (1e-10, 0.0):
                value, theirs = timed(quimbs, options | {"cutoff": cutoff})
                error = abs(value - truth)
                bond, miss = smallest(range(2, 64), ours, truth, error)
                rows.append(
                    (theirs / best_time(ours, bond), error, theirs, bond, miss)
                )
        # the peer's setting that leaves us the least lead
        ratio, error, theirs, bond, miss = min(rows)
        row(
            name,
            f"{error:.0e} in {theirs:.2f} s",
            f"{miss:.0e} in {theirs / ratio:.2f} s, bond {bond}",
            f"{ratio:.1f}",
        )


def energies():
    warnings.simplefilter("ignore", qg.ConvergenceWarning)
    ham, psi = qtn.LocalHam2D(10, 10, HEISENBERG), qtn.PEPS.rand(10, 10, 1)
    for x, y in psi.sites:
        neel = np.eye(2)[(x + y) % 2]
        psi[x, y].modify(data=neel.reshape(psi[x, y].shape))
    update = qtn.SimpleUpdate(
        psi,
        ham,
        D=4,
        ordering="sort",
        compute_energy_final=False,
        progbar=False,
    )
    for tau in (0.3, 0.1):
        update.evolve(20, tau=tau)
    psi, terms = update.state, ham.terms

    def ours(bond):
        return psi.compute_local_expectation_gbp(terms, qg.Planar(bond))

    def quimbs(bond, method):
        return psi.compute_local_expectation(terms, bond, method=method)

    truth, bonds = ours(32), range(12, 48, 2)
    bond, miss = smallest(bonds, ours, truth, 1e-3)
    seconds, peers = best_time(ours, bond), []
    for method in (None, "zipup"):
        size, error = smallest(
            bonds, lambda b, m=method: quimbs(b, m), truth, 1e-3
        )
        peers.append((best_time(quimbs, size, method, repeats=2), size, error))
    theirs, size, error = min(peers)
    header("All bonds, to 1e-5 a site", "quimb", "Ours", "Sooner by")
    row(
        "Heisenberg 10x10, D = 4",
        f"{error / 100:.0e} in {theirs:.2f} s, bond {size}",
        f"{miss / 100:.0e} in {seconds:.2f} s, bond {bond}",
        f"{theirs / seconds:.1f}",
    )


def critical_ising(beta, offsets):
    """One spin a cell, joined to those at `offsets`."""
    spin = np.array([1.0, -1.0])
    bond, site = np.exp(beta * np.outer(spin, spin)), np.ones(2)
    for matrix in [np.eye(2), bond] * len(offsets):
        site = np.einsum("s...,sx->s...x", site, matrix)
    links = [(f"a{k}", f"b{k}", to) for k, to in enumerate(offsets)]
    inds = [ix for link in links for ix in link[:2]]
    return qg.UnitCell(qtn.Tensor(site.sum(0), inds, "A"), links)


def critical_honeycomb():
    beta, spin = math.log(2 + 3**0.5) / 2, np.array([1.0, -1.0])
    bond = np.exp(beta * np.outer(spin, spin))
    a = qtn.Tensor(np.einsum("sa,sb,sc->abc", *[np.eye(2)] * 3), "xru", "A")
    b = qtn.Tensor(np.einsum("sa,sb,sc->abc", *[bond] * 3), "xld", "B")
    return qg.UnitCell(a & b, SQUARE)


def lattices():
    # Houtappel's integral at the two critical points, on a midpoint grid
    k = (np.arange(4000) + 0.5) * 2 * np.pi / 4000
    waves = 3 - np.cos(k) - np.cos(k)[:, None] - np.cos(k + k[:, None])
    mean = np.log(waves).mean() / 2
    apart = np.array([[1.0, 1], [1, 0]])
    hard = np.einsum("su,sl,sd,sr->uldr", apart, apart, np.eye(2), np.eye(2))
    square, triangular = math.asinh(1) / 2, math.log(3) / 4
    axes = [(1, 0), (0, 1)]
    header("ln Z a site, in 5 s", "Error", "Bar", "Method")
    for name, cell, truth in (
        *(
            (
                f"Villain, β = {b}",
                qg.models.villain(b),
                qg.models.villain_exact(b).log_z,
            )
            for b in (0.5, 1.0)
        ),
        ("Square ice", qg.models.ice("square"), 1.5 * math.log(4 / 3)),
        ("Hard squares", square_cell(hard), math.log(1.503048082475332)),
        (
            "Critical square Ising",
            critical_ising(square, axes),
            0.9296953983416103,
        ),
        (
            "Critical honeycomb Ising",
            critical_honeycomb(),
            (math.log(24) / 2 + mean) / 2,
        ),
        (
            "Critical triangular Ising",
            critical_ising(triangular, [*axes, (1, 1)]),
            math.log(2) - math.log(3) / 4 + mean,
        ),
    ):
        found, sites = qg.estimate(cell, max_time=5), cell.tn.num_tensors
        error = abs(found.value / sites - truth)
        row(name, f"{error:.1e}", f"{found.error / sites:.1e}", found.method)


def published():
    paths = [word for word in sys.argv if word.endswith(".npz")]
    header("Heisenberg iPEPS, in 30 s", "Error", "Bar", "Method")
    for states in map(np.load, paths):
        for bond in range(2, 8):
            cell, terms = (
                square_cell(states[f"A{bond}"]),
                {(HERE, RIGHT): 2 * TURNED},
            )
            found = qg.estimate(cell, terms, max_time=30)
            error = abs(found.value - states[f"energy{bond}"])
            row(
                f"D = {bond}",
                f"{error:.1e}",
                f"{found.error:.1e}",
                found.method,
            )


def minimise(bond=3, seconds=600):
    from autograd import value_and_grad

    terms, warm = dict.fromkeys([(HERE, RIGHT), (HERE, ABOVE)], TURNED), {}

    def energy(x, regions="auto", init=warm):
        a = x.reshape(2, *[bond] * 4)
        # the lattice's reflections, and so its rotations
        for axes in ((0, 3, 2, 1, 4), (0, 1, 4, 3, 2), (0, 2, 1, 4, 3)):
            a = a + a.transpose(axes)
        cell = square_cell(a)
        return qg.compute_local_expectation_gbp(
            cell, terms, regions, init=init
        )

    def check(intermediate_result):
        for target in (-0.667, -0.668):
            if intermediate_result.fun < target:
                reached.setdefault(target, time.perf_counter() - start)
        if time.perf_counter() - start > seconds or -0.668 in reached:
            raise StopIteration

    x = np.random.default_rng(0).random(2 * bond**4) / 10
    x[0], reached, start = 1, {}, time.perf_counter()
    best = minimize(
        value_and_grad(energy),
        x,
        jac=True,
        method="L-BFGS-B",
        callback=check,
        options={"ftol": 0, "gtol": 1e-7},
    )
    used = warm["messages"].corners.bond
    header("Minimising at D = 3", "Energy", "At twice the bond", "Reached")
    times = (f"{target} in {t:.0f} s" for target, t in reached.items())
    doubled = energy(best.x, qg.Planar(2 * used), "auto")
    row(f"Bond {used}", f"{best.fun:.6f}", f"{doubled:.6f}", "; ".join(times))


def neel():
    def moment(a):
        gbp = qg.NormGBP(qg.models.aklt(a), qg.Planar(16))
        with warnings.catch_warnings():
            # close to the transition, the corners creep
            warnings.simplefilter("ignore")
            gbp.run(2000, tol=1e-7)
        return abs(gbp.local_expectation(qg.models.spin_operators()[2], HERE))

    low, high = 2.3, 2.8
    for _ in range(7):
        middle = (low + high) / 2
        low, high = (low, middle) if moment(middle) > 0.3 else (middle, high)
    header("Deformed AKLT state", "Néel transition", "Literature")
    row("Bond 16", f"a = {low:.3f} to {high:.3f}", "2.54")


if __name__ == "__main__":
    run_parts(values, energies, lattices, published, minimise, neel)
