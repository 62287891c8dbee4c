"""Families of networks whose ln|Z| or observable is known.

A family takes a random generator. It gives a network, its terms or None, and
the truth: from a closed form, or from exact contraction before any scrambling.
"""

import math

import networkx as nx
import numpy as np
import quimb.tensor as qtn
from scipy import integrate, special
from states import HEISENBERG, XXZ, X, Z, simple_update, transverse_ising

import quimb_gbp as qg

SPIN = np.array([1.0, -1])
ALIKE = np.outer(SPIN, SPIN)


def cell(array, physical=()):
    """A square or cubic lattice of one tensor. Opposite axes are adjacent."""
    dim = (array.ndim - len(physical)) // 2
    inds = [f"{side}{axis}" for axis in range(dim) for side in "ab"]
    steps = np.eye(dim, dtype=int).tolist()
    links = [(f"a{k}", f"b{k}", step) for k, step in enumerate(steps)]
    return qg.UnitCell(qtn.Tensor(array, [*inds, *physical], "A"), links)


def dimers(dim):
    return cell(1.0 * (np.indices((2,) * 2 * dim).sum(axis=0) == 1))


def onsager(beta):
    k = 2 * math.tanh(2 * beta) / math.cosh(2 * beta)

    def term(t):
        return math.log((1 + math.sqrt(1 - (k * math.sin(t)) ** 2)) / 2)

    rest = integrate.quad(term, 0, math.pi / 2, epsabs=1e-13)[0] / math.pi
    return math.log(2 * math.cosh(2 * beta)) + rest


def ising_state(beta):
    """Amplitudes whose squares are Boltzmann weights, with Onsager's ZZ."""
    w, v = np.linalg.eigh(np.exp(beta / 2 * np.array([[1, -1], [-1, 1]])))
    root = (v * np.sqrt(w)) @ v.T
    state = cell(np.einsum("sa,sb,sc,sd->abcds", *[root] * 4), ["k"])
    t, k = math.tanh(2 * beta), 2 * math.tanh(2 * beta) / math.cosh(2 * beta)
    zz = (1 + 2 / math.pi * (2 * t * t - 1) * special.ellipk(k * k)) / (2 * t)
    return state, {("A", ((1, 0), "A")): np.kron(Z, Z)}, zz


def known(tn, terms=None, rng=None):
    """With its exact value; and in a scrambled gauge if `rng` is given."""
    is_state = hasattr(tn, "site_ind_id")
    solver = (
        qg.NormGBP(tn, "exact")
        if is_state
        else qg.GBP(tn, "exact", output_inds=())
    )
    truth = solver.run().log_z
    if terms and is_state:
        truth = solver.compute_local_expectation(terms).real
    elif terms:
        truth = sum(
            (solver.marginal(k).data * x).sum() for k, x in terms.items()
        )
    tn = tn.copy()
    for ix in tn.inner_inds() if rng else ():
        size = tn.ind_size(ix)
        turn = np.linalg.qr(rng.normal(size=(size, size)))[0] * rng.uniform(
            0.5, 2, size
        )
        a, b = (tn.tensor_map[tid] for tid in tn.ind_map[ix])
        a.gate_(turn, ix), b.gate_(np.linalg.inv(turn).T, ix)
    return tn, terms, float(truth)


def pick(rng, *options):
    return options[rng.integers(len(options))]


def cubic(*shape, periodic=False):
    return nx.convert_node_labels_to_integers(nx.grid_graph(shape, periodic))


def regular(rng, degree, nodes):
    return nx.random_regular_graph(degree, nodes, int(rng.integers(10**6)))


def on_sites(graph, bond, site):
    """One hyper-index a node. `bond` and `site` give each factor."""
    bonds = [qtn.Tensor(bond(), [f"s{v}" for v in e]) for e in graph.edges]
    return qtn.TensorNetwork(
        bonds + [qtn.Tensor(site(), [f"s{v}"]) for v in graph]
    )


def boltzmann_state(graph, beta, field):
    """Amplitudes whose squares are the weights of the Ising model."""
    values, vectors = np.linalg.eigh(np.exp(beta / 2 * ALIKE))
    root = vectors * values**0.5 @ vectors.T

    def fill(shape):
        sites = (
            weight * math.prod(np.ix_(*[row] * (len(shape) - 1)))
            for weight, row in zip(np.exp(field / 2 * SPIN), root)
        )
        return np.stack(list(sites), axis=-1)

    return qtn.TN_from_edges_and_fill_fn(
        fill, list(graph.edges), 2, phys_dim=2
    )


def random_state(rng, graph, shift):
    def fill(shape):
        return rng.random(shape) - shift

    return qtn.TN_from_edges_and_fill_fn(
        fill, list(graph.edges), 2, phys_dim=2
    )


def updated(rng, terms, bond):
    psi, gauges, terms = simple_update(terms, bond, int(rng.integers(999)), 8)
    psi.gauge_simple_insert(gauges)
    return known(psi, terms)


def magnets(rng):
    graph = pick(
        rng, cubic(4, 4, 4), cubic(3, 3, 4, periodic=True), regular(rng, 4, 60)
    )
    beta, h = rng.uniform(0.1, 0.6), pick(rng, 0.0, 0.003, 0.05)
    tn = qtn.TN_classical_partition_function_from_edges(graph.edges, beta, h=h)
    return known(tn, None, pick(rng, None, rng))


def cubic_glasses(rng):
    shape = pick(rng, (4, 4, 4), (3, 4, 8), (3, 5, 6))
    return known(
        qg.models.spin_glass(
            shape, rng.uniform(0.2, 1.6), seed=rng.integers(999)
        )
    )


def planar_glasses(rng):
    shape, cyclic = pick(rng, ((16, 16), False), ((8, 9), True))
    tn = qg.models.spin_glass(
        shape, rng.uniform(0.4, 3), cyclic, rng.integers(999)
    )
    return known(tn)


def hard_constraints(rng):
    graph = pick(rng, cubic(4, 4, 4), cubic(3, 4, 6), regular(rng, 4, 60))
    if rng.random() < 0.5:
        covers = int(rng.integers(1, 3))
        return known(
            qtn.TN_dimer_covering_from_edges(list(graph.edges), covers)
        )
    apart, site = (
        np.array([[1.0, 1], [1, 0]]),
        np.array([1, rng.uniform(0.5, 8)]),
    )
    return known(on_sites(graph, lambda: apart, lambda: site))


def potts_models(rng):
    q, graph = pick(
        rng, (3, cubic(3, 4, 4)), (4, cubic(3, 3, 5)), (5, regular(rng, 4, 30))
    )
    bond = np.exp(pick(rng, 1, 1, -2) * rng.uniform(0.5, 1.5) * np.eye(q))
    return known(on_sites(graph, lambda: bond, lambda: np.ones(q)))


def sparse_glasses(rng):
    graph, beta = (
        regular(rng, *pick(rng, (3, 100), (4, 60), (6, 36))),
        rng.uniform(0.3, 2),
    )
    return known(
        on_sites(
            graph,
            lambda: np.exp(beta * rng.normal() * ALIKE),
            lambda: np.exp(0.1 * SPIN),
        )
    )


def dense_glasses(rng):
    nodes = int(rng.integers(14, 22))
    beta = rng.uniform(0.5, 2.5) / nodes**0.5

    def bond():
        return np.exp(beta * rng.normal() * ALIKE)

    return known(on_sites(nx.complete_graph(nodes), bond, lambda: np.ones(2)))


def codes(rng):
    """A low-density parity-check code after noise: ln Z, or a posterior."""
    bits, noise = 48, rng.uniform(0.6, 1.1)
    order = np.concatenate([rng.permutation(bits) for _ in range(3)])
    even = 1.0 * (np.indices([2] * 6).sum(0) % 2 == 0)
    tn = qtn.TensorNetwork(
        qtn.Tensor(even, [f"s{v}" for v in row])
        for row in order.reshape(-1, 6)
    )
    for v, y in enumerate(rng.normal(1, noise, bits)):
        tn |= qtn.Tensor(np.exp(y * SPIN / noise**2), [f"s{v}"])
    return known(tn, pick(rng, None, {("s0",): SPIN}))


def signed_networks(rng):
    graph = pick(
        rng, cubic(4, 4, 4), cubic(7, 7, periodic=True), regular(rng, 4, 50)
    )
    shift, turn = rng.uniform(0.1, 0.42), pick(rng, 0, 1j)

    def fill(shape):
        return rng.random(shape) - shift + turn * (rng.random(shape) - 0.5)

    return known(qtn.TN_from_edges_and_fill_fn(fill, list(graph.edges), 2))


def infinite_lattices(rng):
    beta = rng.uniform(0.2, 0.9)
    return pick(
        rng,
        (qg.models.ising(beta), None, onsager(beta)),
        (qg.models.ising(-beta), None, onsager(beta)),
        (
            qg.models.villain(beta),
            None,
            2 * qg.models.villain_exact(beta).log_z,
        ),
    )


def magnetisations(rng):
    beta, disorder = rng.uniform(0.15, 0.6), pick(rng, 0.02, 0.5)
    tn = on_sites(
        pick(rng, cubic(4, 4, 4), regular(rng, 4, 60)),
        lambda: np.exp(beta * ALIKE),
        lambda: np.exp(disorder * rng.normal() * SPIN),
    )
    return known(tn, pick(rng, {("s21",): SPIN}, {("s21", "s42"): ALIKE}))


def cubic_ground_states(rng):
    edges = list(
        pick(rng, cubic(2, 3, 3), cubic(2, 2, 5), regular(rng, 3, 24)).edges
    )
    terms = pick(
        rng,
        dict.fromkeys(edges, HEISENBERG),
        dict.fromkeys(edges, XXZ),
        transverse_ising(edges, rng.uniform(2, 6)),
    )
    return updated(rng, terms, 2)


def planar_ground_states(rng):
    edges = pick(
        rng,
        qtn.edges_2d_square(5, 5),
        qtn.edges_2d_square(4, 4, cyclic=True),
        qtn.edges_2d_triangular(4, 4),
    )
    terms = pick(
        rng,
        dict.fromkeys(edges, HEISENBERG),
        transverse_ising(edges, rng.uniform(2, 4)),
    )
    return updated(rng, terms, 3 if len(edges) == 40 else 2)


def quenches(rng):
    graph, bond = pick(
        rng, (cubic(3, 3, 3), 2), (regular(rng, 3, 20), 3), (cubic(5, 5), 3)
    )
    circuit = qtn.CircuitPEPSSimpleUpdate(
        edges=list(graph.edges), max_bond=bond
    )
    angle = rng.uniform(0.4, 0.9)
    for _ in range(rng.integers(4, 13)):
        circuit.apply_gates(qtn.Gate("RX", [-angle], [q]) for q in graph)
        circuit.apply_gates(qtn.Gate("RZZ", [-0.2], e) for e in graph.edges)
        circuit.equilibrate()
    return known(circuit.psi, {(12,): pick(rng, Z, X)})


def ordered_states(rng):
    graph = pick(
        rng, cubic(3, 3, 3), regular(rng, 4, 28), cubic(5, 5, periodic=True)
    )
    psi = boltzmann_state(
        graph, rng.uniform(0.15, 0.9), pick(rng, 0.005, 0.03)
    )
    terms = pick(rng, {(13,): Z}, {(13,): X}, {(1, 13): np.kron(Z, Z)})
    return known(psi, terms, pick(rng, None, rng))


def sums_of_states(rng):
    graph = pick(rng, cubic(2, 2, 4), regular(rng, 3, 20))
    a, b = (random_state(rng, graph, rng.uniform(0.1, 0.4)) for _ in range(2))
    a, b = (psi / psi.norm_gbp("exact") for psi in (a, b))
    psi = a + rng.uniform(0.4, 2) * b
    return known(
        psi, pick(rng, None, {(5,): Z}, {(5,): X}), pick(rng, None, rng)
    )


def random_states(rng):
    graph = pick(rng, cubic(3, 3, 3), regular(rng, 4, 26), cubic(8, 8))
    psi, edge = (
        random_state(rng, graph, rng.uniform(0.2, 0.5)),
        list(graph.edges)[20],
    )
    return known(
        psi, pick(rng, {(13,): Z}, {edge: HEISENBERG}), pick(rng, None, rng)
    )


def infinite_states(rng):
    return ising_state(rng.uniform(0.2, 0.6))


FAMILIES = [
    magnets,
    cubic_glasses,
    planar_glasses,
    hard_constraints,
    potts_models,
    sparse_glasses,
    dense_glasses,
    codes,
    signed_networks,
    infinite_lattices,
    magnetisations,
    cubic_ground_states,
    planar_ground_states,
    quenches,
    ordered_states,
    sums_of_states,
    random_states,
    infinite_states,
]
