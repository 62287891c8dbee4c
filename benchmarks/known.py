"""Networks whose ln|Z| or energy is known, for judging error bars."""

import math
from functools import partial

import networkx as nx
import numpy as np
import quimb.tensor as qtn
from common import ising, stripped_log
from glass_exact import exact_log_z
from scipy import integrate, special
from states import (
    HEISENBERG,
    XXZ,
    Z,
    dense_energy,
    kicked_ising,
    simple_update,
    transverse_ising,
)

import quimb_gbp as qg

CRITICAL = math.asinh(1) / 2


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


def contracted(build, *args, **options):
    tn = build(*args, **options)
    closed = tn.make_norm() if hasattr(tn, "site_ind_id") else tn
    tree = closed.contraction_tree("random-greedy", output_inds=())
    value = tree.contract(closed.arrays, strip_exponent=True)
    return tn, None, stripped_log(value) + math.log(10) * closed.exponent


def glass(shape, beta, cyclic, seed):
    tn = qg.models.spin_glass(shape, beta, cyclic, seed)
    if cyclic and len(shape) == 3:
        return contracted(lambda: tn)
    return tn, None, exact_log_z(shape, beta, cyclic, seed)


def on_graph(n, degree, beta, seed):
    edges = nx.random_regular_graph(degree, n, seed).edges
    rng = np.random.default_rng(seed)
    couplings = {frozenset(edge): rng.normal() for edge in edges}
    return qtn.TN_classical_partition_function_from_edges(
        edges, beta, j=lambda *edge: couplings[frozenset(edge)], h=0.1
    )


def on_sites(side, bond, site):
    """A torus with one hyper-index a site."""
    graph = nx.grid_2d_graph(side, side, periodic=True)
    bonds = [qtn.Tensor(bond, [*map(str, edge)]) for edge in graph.edges]
    return qtn.TensorNetwork(
        bonds + [qtn.Tensor(site, [str(v)]) for v in graph]
    )


def hard_squares(side, fugacity):
    return on_sites(
        side, np.array([[1.0, 1], [1, 0]]), np.array([1, fugacity])
    )


def potts(side, q, beta):
    return on_sites(side, np.exp(beta * np.eye(q)), np.ones(q))


def shifted(shape, shift, dtype, cyclic, seed):
    build = qtn.TN2D_rand if len(shape) == 2 else qtn.TN3D_rand
    options = {"dist": "uniform", "dtype": dtype, "seed": seed}
    tn = build(*shape, 2, cyclic=cyclic, **options)
    tn.apply_to_arrays(lambda x: x - shift)
    return tn


def energy(model, edges, bond, seed):
    terms = dict.fromkeys(edges, {"XXZ": XXZ, "XXX": HEISENBERG}.get(model))
    if not isinstance(model, str):
        terms = transverse_ising(edges, model)
    psi, gauges, terms = simple_update(terms, bond, seed)
    psi.gauge_simple_insert(gauges)
    return psi, terms, dense_energy(psi, terms)


def circuit(angle):
    psi = kicked_ising(4, 4, 3, angle).psi
    terms = {(q,): Z for q in range(16)}
    return psi, terms, dense_energy(psi, terms)


def cases(half):
    """Each network's name, and what builds it, its terms and its truth.

    The rule was fixed on half 0. Half 1 has other seeds and parameters.
    """
    square, cubic = qtn.edges_2d_square, qtn.edges_3d_cubic
    covering, models = qtn.TN_dimer_covering_from_edges, qg.models
    cube = qtn.TN3D_classical_ising_partition_function
    a, n = 1 + 0.07 * half, 12 + 2 * half
    for shape, beta, cyclic in (
        ((16, 16), 0.7 * a, False),
        ((n, n), 1.5 * a, False),
        ((n, n), 0.6 * a, True),
        ((n, n), 1.0 * a, True),
        ((4, 4, 8), 0.5 * a, False),
        ((4, 4, 6), 0.9 * a, False),
        ((3, 3, 4), 0.7 * a, True),
    ):
        name = f"glass {shape}, β = {beta:.2f}" + ", torus" * cyclic
        yield name, partial(glass, shape, beta, cyclic, half)
    for beta in (0.3 * a, CRITICAL, 0.6 * a):
        name, build = f"Ising, β = {beta:.2f}", partial(contracted, ising)
        yield name, partial(build, n, n, beta)
        yield name + ", torus", partial(build, 8, 8 + half, beta, cyclic=True)
        beta *= 1 + 0.01 * half
        known = models.ising(beta), None, onsager(beta)
        yield name + ", infinite", lambda known=known: known
    villain = (
        models.villain(0.6 * a),
        None,
        2 * models.villain_exact(0.6 * a)[0],
    )
    yield "Villain, infinite", lambda: villain
    for name, *arguments in (
        ("cubic Ising, critical", cube, 4, 4, 4 + half, 0.2217),
        ("cubic Ising, ordered", cube, 4, 4, 4, 0.4 * a),
        ("dimers", covering, square(n - 2, n)),
        ("dimers, cubic", covering, cubic(3, 4, 3 + half)),
        ("ice, torus", models.ice, "square", (8, 6 + 2 * half)),
        ("hard squares, ordered", hard_squares, 8 + 2 * half, 7.0),
        ("Potts, ordered", potts, 6 + half, 3 + half, 1.4),
        ("3-regular glass", on_graph, 100, 3, 1.0, half),
        ("4-regular glass", on_graph, 50, 4, 1.5, half),
        ("signed", shifted, (n, n), 0.2, "float64", False, half),
        ("signed, torus", shifted, (8, 8), 0.3, "float64", True, half),
        ("signed, cubic", shifted, (4, 4, 4), 0.25, "float64", False, half),
        ("complex", shifted, (n, n), 0.3 + 0.3j, "complex128", False, half),
        ("complex, torus", shifted, (7, 7), 0.3, "complex128", True, half),
        ("norm", models.random_peps, 7, 7, 2, 0.3 * a),
    ):
        yield name, partial(contracted, *arguments)
    if half:
        yield "dimers, infinite", lambda: (dimers(2), None, 0.291560904030819)
    else:
        ice = models.ice("square"), None, 1.5 * math.log(4 / 3)
        yield "ice, infinite", lambda: ice
    for name, model, edges, bond in (
        ("Heisenberg 4x5", "XXX", square(4, 5), 3 + half),
        ("XXZ torus", "XXZ", square(4, 4, cyclic=True), 2 + half),
        ("transverse Ising 4x5", 2.7 * a, square(4, 5), 2),
        ("Heisenberg 2x3x3", "XXX", cubic(2, 3, 3), 2),
        ("triangular Ising", 3.5 * a, qtn.edges_2d_triangular(4, 4), 2),
    ):
        yield name, partial(energy, model, edges, bond, half)
    yield "kicked Ising", partial(circuit, 0.6 + 0.3 * half)
    for beta in (0.25 * a, 0.38 * a, 0.52 * a):
        yield f"Ising state, β = {beta:.2f}", partial(ising_state, beta)
