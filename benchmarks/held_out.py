"""Families that were written after the rule was fixed."""

import itertools
import math

import cotengra as ctg
import networkx as nx
import numpy as np
import quimb.tensor as qtn
from known import ALIKE, SPIN, cubic, known, pick, regular
from scipy import linalg, special
from states import HEISENBERG, ONE, XXZ, X, Z, transverse_ising


def gauge_higgs(rng):
    """3D Z2 gauge theory with matter, in unitary gauge: ln Z or a link."""
    shape = pick(rng, (3, 3, 4), (3, 3, 5), (3, 3, 6))
    beta, hopping = rng.uniform(0.3, 1.1), rng.uniform(0.05, 0.5)
    flux = np.exp(beta * np.multiply.outer(ALIKE, ALIKE))
    steps, tensors = np.eye(3, dtype=int), []

    def link(site, axis):
        return "u{},{},{},{}".format(*site, axis)

    for site in np.ndindex(shape):
        axes = [a for a in range(3) if site[a] + 1 < shape[a]]
        for a in axes:
            tensors.append(qtn.Tensor(np.exp(hopping * SPIN), [link(site, a)]))
        for a, b in itertools.combinations(axes, 2):
            near = link(site, a), link(site, b)
            far = link(site + steps[a], b), link(site + steps[b], a)
            tensors.append(qtn.Tensor(flux.copy(), near + far))
    terms = pick(rng, None, {(link((1, 1, 1), 2),): SPIN})
    return known(qtn.TensorNetwork(tensors), terms)


def charged_rotors(rng):
    """ln Z of the 2+1D O(2) model at finite density, currents cut at one."""
    shape = pick(rng, (3, 3, 3), (2, 3, 6), (2, 4, 4))
    beta, mu = rng.uniform(0.2, 1.0), pick(rng, 0.0, rng.uniform(0, 1.5))
    current, tensors = np.arange(-1, 2), []
    for site in np.ndindex(shape):
        inds, charges, weights = [], [], []
        for axis, sign in itertools.product(range(3), (1, -1)):
            start, is_time = list(site), axis == 2
            start[axis] -= sign < 0
            if is_time or 0 <= start[axis] < shape[axis] - 1:
                inds.append("n{},{},{},{}".format(*np.mod(start, shape), axis))
                charges.append(sign * current)
                bias = np.exp(is_time * mu * current)
                weights.append(np.sqrt(special.iv(current, beta) * bias))
        conserved = sum(np.ix_(*charges)) == 0
        array = conserved * math.prod(np.ix_(*weights))
        tensors.append(qtn.Tensor(array, inds))
    return known(qtn.TensorNetwork(tensors), None, pick(rng, None, rng))


def evolved(graph, start, gates, bond):
    """The product state `start` after gates, by simple update."""
    psi = qtn.TN_from_edges_and_fill_fn(
        lambda shape: start.reshape(shape).copy(),
        list(graph.edges),
        1,
        phys_dim=len(start),
    )
    gauges = {}
    for where, gate in gates:
        psi.gate_simple_(gate, where, gauges, max_bond=bond, cutoff=1e-12)
    psi.gauge_simple_insert(gauges)
    return psi


def measured(rng, psi, edge, op):
    """With quimb's exact value of `op`; half the time in a scrambled gauge."""
    search = ctg.RandomGreedyOptimizer(64, seed=0, parallel=False)
    truth = psi.local_expectation_exact(op, edge, optimize=search)
    for ix in pick(rng, (), psi.inner_inds()):
        size = psi.ind_size(ix)
        turn = np.linalg.qr(rng.normal(size=(size, size)))[0]
        turn = turn * rng.uniform(0.5, 2, size)
        a, b = (psi.tensor_map[tid] for tid in psi.ind_map[ix])
        a.gate_(turn, ix), b.gate_(np.linalg.inv(turn).T, ix)
    return psi, {edge: op}, float(truth.real)


def return_amplitudes(rng):
    """ln|<+|U|+>| of a kicked Ising circuit, as a complex space-time graph."""
    graph, depth = pick(
        rng,
        (cubic(3, 4), int(rng.integers(3, 7))),
        (cubic(4, 4), 3),
        (regular(rng, 3, 14), int(rng.integers(3, 6))),
    )
    step, field = rng.uniform(0.05, 0.4), rng.uniform(0.5, 3)
    tilt = pick(rng, 0.0, rng.uniform(0, 1))
    kick = linalg.expm(1j * step * field * X)
    bond = linalg.sqrtm(np.exp(1j * step * ALIKE))
    plus, tensors = np.full(2, 0.5**0.5), []
    for t, v in itertools.product(range(depth), graph):
        inds = [f"b{t},{min(u, v)},{max(u, v)}" for u in graph[v]]
        legs, weights = [bond] * len(inds), np.exp(1j * step * tilt * SPIN)
        for cut, leg in ((t, np.eye(2)), (t + 1, kick.T)):
            if 0 < cut < depth:
                inds.append(f"t{cut},{v}")
                legs.append(leg)
            else:
                weights = weights * (leg @ plus)
        array = sum(
            weights[s] * math.prod(np.ix_(*(leg[s] for leg in legs)))
            for s in range(2)
        )
        tensors.append(qtn.Tensor(array, inds))
    return known(qtn.TensorNetwork(tensors), None, pick(rng, None, rng))


def thermal_states(rng):
    """A bond's energy in a purified Gibbs state of a quantum magnet."""
    graph, bond = pick(
        rng,
        (cubic(2, 2, 3), 3),
        (regular(rng, 3, 14), 4),
        (nx.line_graph(regular(rng, 3, 6)), 3),
    )
    graph = nx.convert_node_labels_to_integers(graph)
    edges = list(graph.edges)
    terms, beta = pick(
        rng,
        (dict.fromkeys(edges, HEISENBERG), rng.uniform(0.3, 4)),
        (dict.fromkeys(edges, -XXZ), rng.uniform(0.3, 4)),
        (transverse_ising(edges, rng.uniform(1, 4)), rng.uniform(0.1, 1.2)),
    )

    def with_ancillas(op):
        wide = np.einsum("abcd,ef,gh->aebgcfdh", op.reshape([2] * 4), ONE, ONE)
        return wide.reshape(16, 16)

    sweep = [
        (edge, with_ancillas(linalg.expm(-beta / 16 * term)))
        for edge, term in terms.items()
    ]
    psi = evolved(graph, ONE.ravel(), (sweep + sweep[::-1]) * 4, bond)
    edge = pick(rng, *edges)
    return measured(rng, psi, edge, with_ancillas(terms[edge]))


def qaoa_states(rng):
    """An edge's ZZ after a linear ramp of QAOA on MaxCut or a spin glass."""
    graph, bond = pick(
        rng,
        (regular(rng, 3, 16), 4),
        (regular(rng, 3, 24), 3),
        (regular(rng, 4, 16), 2),
    )
    edges, depth = list(graph.edges), int(rng.integers(2, 9))
    couplings = pick(rng, np.ones(len(edges)), rng.normal(size=len(edges)))
    gamma, beta, gates = rng.uniform(0.15, 0.6), rng.uniform(0.3, 0.7), []
    for s in (np.arange(depth) + 0.5) / depth:
        for edge, j in zip(edges, couplings):
            phases = np.exp(-1j * gamma * s * j * ALIKE.ravel())
            gates.append((edge, np.diag(phases)))
        mixer = linalg.expm(1j * beta * (1 - s) * X)
        gates += [((v,), mixer) for v in graph]
    psi = evolved(graph, np.full(2, 0.5**0.5 + 0j), gates, bond)
    return measured(rng, psi, pick(rng, *edges), np.kron(Z, Z))


FAMILIES = [
    gauge_higgs,
    charged_rotors,
    return_amplitudes,
    thermal_states,
    qaoa_states,
]
