"""Physical states from simple update and circuits, with exact energies."""

import random

import networkx as nx
import numpy as np
import quimb as qu
import quimb.tensor as qtn

X, Z, ONE = (np.array(qu.pauli(k).real) for k in "XZI")
HEISENBERG = np.array(qu.ham_heis(2).real)
XXZ = np.array(qu.ham_heis(2, j=(1, 1, 0.5)).real)


def transverse_ising(edges, field):
    degree = nx.Graph(edges).degree
    return {
        (a, b): -np.kron(Z, Z)
        - field * (np.kron(X, ONE) / degree[a] + np.kron(ONE, X) / degree[b])
        for a, b in edges
    }


def simple_update(terms, bond, seed=0, steps=15):
    """A state from a random start, its gauges, and its terms."""
    random.seed(seed)  # quimb shuffles the gates
    psi = qtn.TN_from_edges_rand(list(terms), bond, phys_dim=2, seed=seed)
    update = qtn.SimpleUpdateGen(
        psi,
        qtn.LocalHamGen(terms),
        D=bond,
        cutoff=0.0,
        compute_energy_final=False,
        progbar=False,
    )
    for tau in (0.3, 0.1):
        update.evolve(steps, tau=tau)
    psi, gauges = update.get_state(absorb_gauges="return")
    psi.gauge_all_simple_(500, 1e-12, gauges=gauges)
    return psi, gauges, terms


def kicked_ising(m, n, steps, angle=0.6):
    circuit = qtn.Circuit(m * n)
    for _ in range(steps):
        for q in range(m * n):
            circuit.rx(angle, q)
        for (a, b), (c, d) in nx.grid_2d_graph(m, n).edges:
            circuit.rzz(0.5, a * n + b, c * n + d)
    return circuit


def dense_energy(psi, terms):
    """From the whole state vector."""
    sites = list(psi.sites)
    inds = [psi.site_ind(site) for site in sites]
    ket = np.asarray(
        psi.contract(all, output_inds=inds, optimize="greedy").data
    )
    total = 0
    for where, G in terms.items():
        axes = [sites.index(site) for site in where]
        rows = np.moveaxis(ket, axes, range(len(axes))).reshape(len(G), -1)
        total += np.trace(rows @ rows.conj().T @ G) / np.vdot(ket, ket)
    return total.real


def physical_states():
    """Each state's name, bond, the state and its terms."""
    lattices = {
        "4x5": qtn.edges_2d_square(4, 5),
        "4x4 torus": qtn.edges_2d_square(4, 4, cyclic=True),
        "triangular 4x4": qtn.edges_2d_triangular(4, 4),
        "2x3x3": qtn.edges_3d_cubic(2, 3, 3),
    }
    cases = [
        *(
            ("Heisenberg", "4x5", bond, seed)
            for bond in (2, 3, 4)
            for seed in (0, 1)
        ),
        *(("Ising", "4x5", bond, 0) for bond in (2, 3, 4)),
        *(("XXZ", "4x5", bond, 0) for bond in (3, 4)),
        *(
            (model, "4x4 torus", bond, 0)
            for model in ("Heisenberg", "Ising")
            for bond in (2, 3)
        ),
        ("Heisenberg", "triangular 4x4", 2, 0),
        ("Ising", "triangular 4x4", 2, 0),
        ("Heisenberg", "2x3x3", 2, 0),
        ("Ising", "2x3x3", 2, 0),
    ]
    for model, lattice, bond, seed in cases:
        edges = lattices[lattice]
        terms = dict.fromkeys(edges, XXZ if model == "XXZ" else HEISENBERG)
        if model == "Ising":
            # near the critical field of each lattice
            field = (
                2.8
                if "4x5" in lattice
                else 3.04
                if "torus" in lattice
                else 3.8
            )
            terms = transverse_ising(edges, field)
        psi, gauges, terms = simple_update(terms, bond, seed)
        psi.gauge_simple_insert(gauges)
        yield f"{model} {lattice}, seed {seed}", bond, psi, terms
    for steps, angle in ((2, 0.6), (2, 1.0)):
        terms = {
            (q, q + 1): np.kron(X, X) + np.kron(Z, ONE) for q in (1, 5, 6, 9)
        }
        psi = kicked_ising(4, 4, steps, angle).psi
        yield f"kicked Ising 4x4, angle {angle}", 4, psi, terms
