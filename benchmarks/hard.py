"""More families of known networks, which are hard for BP."""

import itertools
import math

import networkx as nx
import numpy as np
import quimb as qu
import quimb.tensor as qtn
from known import cubic, known, on_sites, pick, regular

SINGLET = np.array([[0.0, 1], [-1, 0]])


def spins(size):
    """Sz and S.S for a spin with `size` levels."""
    x, y, z = (np.array(qu.spin_operator(a, (size - 1) / 2)) for a in "xyz")
    return z.real, sum(np.kron(s, s) for s in (x, y, z)).real


def projected_pairs(graph, site, pair):
    """A state with `site(degree)` on each node and `pair(edge)` between."""
    psi = qtn.TN_from_edges_and_fill_fn(
        lambda shape: site(len(shape) - 1),
        list(graph.edges),
        len(pair(next(iter(graph.edges)))),
        phys_dim=site(graph.degree[0]).shape[-1],
    )
    for u, v in graph.edges:
        (ix,) = psi[u].bonds(psi[v])
        psi[u].gate_(pair((u, v)), ix)
    return psi


def toric_syndromes(rng):
    """ln P(syndrome) of a toric code under depolarising noise."""
    rows, cols = pick(rng, (3, 4), (4, 4), (3, 7))
    rate = rng.uniform(0.02, 0.22)
    prior = np.array([1 - rate, rate / 3, rate / 3, rate / 3])
    qubit = np.zeros((2,) * 4)
    for (x, z), weight in np.ndenumerate(prior.reshape(2, 2)):
        qubit[x, x, z, z] = weight
    tensors, checks = [], {}
    for i, j, d in itertools.product(range(rows), range(cols), range(2)):
        x, z = divmod(rng.choice(4, p=prior), 2)
        touched = [
            ("face", i, j, x),
            ("face", (i - d) % rows, (j - 1 + d) % cols, x),
            ("star", i, j, z),
            ("star", (i + 1 - d) % rows, (j + d) % cols, z),
        ]
        inds = [f"q{i},{j},{d},{leg}" for leg in range(4)]
        tensors.append(qtn.Tensor(qubit.copy(), inds))
        for ix, (*check, flip) in zip(inds, touched):
            checks.setdefault(tuple(check), {})[ix] = flip
    parity = np.indices((2,) * 4).sum(axis=0) % 2
    for flips in checks.values():
        seen = sum(flips.values()) % 2
        tensors.append(qtn.Tensor(1.0 * (parity == seen), list(flips)))
    return known(qtn.TensorNetwork(tensors), None, pick(rng, None, rng))


def planted_formulas(rng):
    """3-SAT with a planted solution: ln of the count, or one marginal."""
    size = int(rng.integers(20, 27))
    solution = rng.integers(2, size=size)
    count, clauses = round(size * rng.uniform(1, 4.5)), []
    while len(clauses) < count:
        bits = rng.choice(size, 3, replace=False)
        banned = rng.integers(2, size=3)
        if (banned != solution[bits]).any():
            allowed = np.ones((2, 2, 2))
            allowed[tuple(banned)] = 0
            clauses.append(qtn.Tensor(allowed, [f"s{v}" for v in bits]))
    bits = [qtn.Tensor(np.ones(2), [f"s{v}"]) for v in range(size)]
    terms = pick(rng, None, {clauses[0].inds[:1]: np.array([0.0, 1])})
    return known(qtn.TensorNetwork(clauses + bits), terms)


def blume_capel(rng):
    """Spin-1 magnets near where vacancies give way to order."""
    graph = pick(rng, cubic(3, 3, 5), cubic(3, 4, 4), regular(rng, 5, 26))
    s, beta = np.array([1.0, 0, -1]), rng.uniform(0.3, 1.8)
    cost = len(graph.edges) / len(graph) * rng.uniform(0.85, 1.08)
    field = pick(rng, 0.0, 0.02)
    tn = on_sites(
        graph,
        lambda: np.exp(beta * np.outer(s, s)),
        lambda: np.exp(beta * (field * s - cost * s**2)),
    )
    return known(tn, pick(rng, None, {("s13",): s**2}))


def resonating_bonds(rng):
    """Singlet coverings of frustrated graphs, from a crystal to a liquid."""
    graph = nx.convert_node_labels_to_integers(
        pick(
            rng,
            nx.Graph(qtn.edges_2d_kagome(2, 2, cyclic=True)),
            nx.Graph(qtn.edges_2d_triangular(3, 6)),
            nx.line_graph(regular(rng, 3, 12)),
            regular(rng, 3, 20),
        )
    )
    crystal = nx.max_weight_matching(graph, maxcardinality=True)
    crystal, weak = set(map(frozenset, crystal)), rng.uniform(0.2, 1)

    def site(degree):
        array = np.zeros((3,) * degree + (2,))
        for leg, spin in itertools.product(range(degree), range(2)):
            array[(*(spin + 1) * np.eye(degree, dtype=int)[leg], spin)] = 1
        return array

    def pair(edge):
        array = np.eye(3)
        array[1:, 1:] = SINGLET * (1 if frozenset(edge) in crystal else weak)
        return array

    psi = projected_pairs(graph, site, pair)
    terms = {pick(rng, *graph.edges): spins(2)[1]}
    return known(psi, terms, pick(rng, None, rng))


def deformed_aklt(rng):
    """AKLT states, deformed from easy-plane to easy-axis (Neel) order."""
    graph = pick(
        rng,
        regular(rng, 3, 36),
        regular(rng, 4, 20),
        cubic(3, 4, periodic=True),
        nx.LCF_graph(30, [-13, -9, 7, -7, 9, 13], 5),
    )
    stretch = math.exp(rng.uniform(-0.7, 1.2))

    def site(degree):
        weights = [math.comb(degree, k) ** -0.5 for k in range(degree + 1)]
        weights[0] = weights[-1] = stretch
        return np.diag(weights)[np.indices((2,) * degree).sum(axis=0)]

    psi = projected_pairs(graph, site, lambda edge: SINGLET)
    z, exchange = spins(graph.degree[0] + 1)
    edge = pick(rng, *graph.edges)
    terms = pick(
        rng, {edge: exchange}, {edge: np.kron(z, z)}, {edge[:1]: z @ z}
    )
    return known(psi, terms, pick(rng, None, rng))


FAMILIES = [
    toric_syndromes,
    planted_formulas,
    blume_capel,
    resonating_bonds,
    deformed_aklt,
]
