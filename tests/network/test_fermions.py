"""Fermionic arrays, against quimb's own contraction and a state vector."""

import itertools
import math
from functools import reduce
from unittest import mock

import autoray as ar
import networkx as nx
import numpy as np
import pytest
import quimb.tensor as qtn
import scipy.sparse as sp
import symmray as sr

import quimb_gbp as qg
from quimb_gbp._auto.settings import ruling_out
from quimb_gbp._contract import passes

SYMMETRIES = "Z2", "U1", "Z2Z2", "U1U1"
GRAPHS = {
    "ring": list(nx.cycle_graph(5).edges),
    "tree": list(nx.balanced_tree(2, 2).edges),
    "square": qtn.edges_2d_square(2, 3),
    "triangular": qtn.edges_2d_triangular(2, 3),
    "complete": list(nx.complete_graph(4).edges),
    "bipartite": list(nx.complete_bipartite_graph(3, 3).edges),
}


def state(symmetry, edges, seed, bond=None, **options):
    """A random state with odd sites, whose axes are shuffled."""
    rng = np.random.default_rng(seed)
    choices = [(0, 0), (0, 1), (1, 0)] if len(symmetry) > 2 else [0, 1]
    sites = sorted({site for edge in edges for site in edge})
    charges = {site: choices[rng.integers(len(choices))] for site in sites}
    psi = sr.TN_fermionic_from_edges_rand(
        symmetry,
        edges,
        bond_dim=bond or (2 if symmetry == "Z2" else 4),
        phys_dim=4,
        site_charge=charges.get,
        seed=seed,
        **options,
    )
    for t in psi:
        t.transpose_(*rng.permutation(t.inds).tolist())
    return psi


def operator(psi, where, seed=0):
    """A random operator that conserves the charge."""
    legs = [
        psi[s].data.indices[psi[s].inds.index(psi.site_ind(s))] for s in where
    ]
    like = psi[where[0]].data
    indices = legs + [leg.conj() for leg in legs]
    return type(like).random(indices, symmetry=like.symmetry, seed=seed)


def random_terms(psi, rng):
    sites = list(psi.sites)
    places = [
        tuple(sites[i] for i in rng.permutation(len(sites))[:n])
        for n in (1, 2, 2, 3)
    ]
    return {where: operator(psi, where, k) for k, where in enumerate(places)}


def exactly(psi, terms):
    return {
        where: complex(
            psi.local_expectation_exact(G, where, optimize="greedy")
        )
        for where, G in terms.items()
    }


def hubbard(symmetry, edges, steps=3, bond=4, spinless=False):
    """A state from simple update, its gauges and its terms."""
    if spinless:
        terms = sr.ham_fermi_hubbard_spinless_from_edges(
            symmetry, edges, t=1, V=1, mu=1
        )
    else:
        terms = sr.ham_fermi_hubbard_from_edges(
            symmetry, edges, t=1, U=8, mu=4
        )
    psi = sr.TN_fermionic_from_edges_rand(
        symmetry, edges, bond_dim=bond, phys_dim=2 if spinless else 4, seed=1
    )
    update = qtn.SimpleUpdateGen(
        psi,
        qtn.LocalHamGen(terms),
        D=bond,
        ordering="sort",
        compute_energy_final=False,
        progbar=False,
    )
    update.evolve(steps, tau=0.2)
    psi, gauges = update.get_state(), {}
    psi.gauge_all_simple_(2000, 1e-13, gauges=gauges)
    return psi, gauges, terms


PAIRS = itertools.product(SYMMETRIES, GRAPHS)
CASES = list(
    enumerate(p for p in PAIRS if p[0] == "Z2" or p[1] != "bipartite")
)


@pytest.mark.parametrize("regions", ["exact", "cluster"])
@pytest.mark.parametrize(("seed", "case"), CASES, ids=str)
def test_states_equal_quimbs_exact_contraction(seed, case, regions):
    dtype = "complex128" if seed % 2 else "float64"
    psi = state(case[0], GRAPHS[case[1]], seed, dtype=dtype)
    terms = random_terms(psi, np.random.default_rng(seed))
    options = {"regions": regions}
    if regions == "cluster":
        options = {"regions": "bp", "gloops": psi.nsites, "tol": 1e-13}
    norm = psi.make_norm().contract(optimize="greedy")
    assert psi.norm_gbp(squared=True, **options) == pytest.approx(
        norm, rel=1e-10
    )
    found = psi.compute_local_expectation_gbp(
        terms, return_all=True, **options
    )
    assert found == pytest.approx(exactly(psi, terms), abs=1e-10)


@pytest.mark.parametrize("graph", ["square", "triangular", "ring", "complete"])
@pytest.mark.parametrize("seed", range(3))
def test_planar_environments_are_exact_at_a_large_bond(graph, seed):
    edges = (
        GRAPHS[graph]
        if seed
        else {
            "square": qtn.edges_2d_square(3, 4),
            "triangular": qtn.edges_2d_triangular(3, 3),
        }.get(graph, GRAPHS[graph])
    )
    psi = state(
        "Z2", edges, seed, dtype="complex128" if seed == 1 else "float64"
    )
    terms = random_terms(psi, np.random.default_rng(seed))
    run = qg.NormGBP(psi, qg.Planar(64 if graph == "complete" else 256)).run()
    norm = psi.make_norm().contract(optimize="greedy")
    assert run.contract() == pytest.approx(norm, rel=1e-10)
    found = run.compute_local_expectation(terms, return_all=True)
    assert found == pytest.approx(exactly(psi, terms), abs=1e-10)


@pytest.mark.parametrize("regions", ["exact", "cluster", "planar"])
@pytest.mark.parametrize("kind", ["overlap", "amplitude", "gated", "untagged"])
@pytest.mark.parametrize("seed", range(4))
def test_closed_networks_have_their_sign(kind, regions, seed):
    psi = state("Z2", GRAPHS["square"], seed, dtype="complex128")
    other, rng = psi.copy(), np.random.default_rng(seed)
    for t in other:
        t.modify(data=t.data.copy())
        t.data.apply_to_arrays(lambda x: x + 0.3 * rng.normal(size=x.shape))
    if kind == "gated":
        where = (0, 0), (0, 1)
        other = other.gate(operator(psi, where), where, contract=False)
    tn = psi.H & other
    if kind == "amplitude":
        configs = itertools.product((0, 3), repeat=6)
        tries = (psi.isel(dict(zip(psi.site_inds, x))) for x in configs)
        tn = next(x for x in tries if sum(t.data.parity for t in x) % 2 == 0)
    if kind == "untagged":
        tn = qtn.TensorNetwork(qtn.Tensor(t.data, t.inds) for t in tn)
    options = {"regions": qg.Planar(256) if regions == "planar" else regions}
    if regions == "cluster":
        options = {"regions": "bp", "gloops": tn.num_tensors, "tol": 1e-13}
    if kind in ("gated", "untagged") and regions != "exact":
        options = {}
    right = tn.contract(optimize="greedy")
    assert tn.contract_gbp(**options) == pytest.approx(right, rel=1e-9)


@pytest.mark.parametrize("flat", [False, True])
@pytest.mark.parametrize("get", ["matrix", "array", "tensor"])
def test_density_matrices_are_quimbs(get, flat):
    psi = state("Z2", GRAPHS["square"], 1, flat=flat, dtype="complex128")
    where = (1, 2), (0, 0), (1, 1)
    ours = psi.partial_trace_gbp(where, get=get)
    theirs = psi.partial_trace_exact(where, get=get, optimize="greedy")
    if get == "tensor":
        assert ours.inds == theirs.inds
        ours, theirs = ours.data, theirs.data
    assert type(ours) is type(theirs) and ours.duals == theirs.duals
    np.testing.assert_allclose(ours.to_dense(), theirs.to_dense(), atol=1e-12)


@pytest.mark.parametrize("spinless", [False, True])
@pytest.mark.parametrize(
    ("edges", "size", "bond"),
    [
        (qtn.edges_2d_square(3, 3), 6, 4),
        (qtn.edges_2d_triangular(3, 3), 4, 3),
        (qtn.edges_3d_cubic(2, 2, 3), 6, 2),
    ],
)
def test_clusters_equal_quimbs(edges, size, bond, spinless):
    psi, gauges, terms = hubbard("Z2", edges, bond=bond, spinless=spinless)
    right = psi.compute_local_expectation_gloop_expand(
        terms, gloops=size, gauges=gauges, optimize="greedy", combine="sum"
    )
    found = psi.compute_local_expectation_gbp(
        terms, "bp", gloops=size, gauges=gauges, combine="sum", tol=1e-12
    )
    assert found == pytest.approx(right, rel=1e-8)


def state_vector_truth(tensors, order):
    """A fermionic ring as a state vector, from Jordan-Wigner matrices alone.

    Each bond is a pair of modes in the state ``(1 + a+ b+)|0>``, and each site
    maps its two bond modes to its own.
    """
    n = len(tensors)
    lower = [
        reduce(
            sp.kron,
            [np.diag([1, -1])] * k
            + [np.eye(2, k=1)]
            + [sp.eye(2 ** (3 * n - k - 1))],
        ).tocsr()
        for k in range(3 * n)
    ]
    site, left, right = lower[:n], lower[n : 2 * n], lower[2 * n :]
    vector = np.eye(1, 2 ** (3 * n))[0]
    for i in range(n):
        vector = vector + right[i].T @ (left[(i + 1) % n].T @ vector)
    for i, x in enumerate(tensors):
        image = 0
        for s, a, b in zip(*np.nonzero(x)):
            y = right[i] @ vector if b else vector
            y = left[i] @ y if a else y
            image = image + x[s, a, b] * (site[i].T @ y if s else y)
        vector = image
    # only the part with no bond mode left counts
    vector = vector * (np.arange(len(vector)) % 4**n == 0)
    i, j = order
    return vector @ (site[i].T @ (site[j] @ vector)) / (vector @ vector)


@pytest.mark.parametrize("where", [(0, 1), (2, 0), (3, 0), (1, 3)])
def test_a_hop_equals_that_of_a_jordan_wigner_vector(where):
    rng, parity = np.random.default_rng(0), np.indices((2, 2, 2)).sum(0) % 2
    arrays = [
        rng.normal(size=(2, 2, 2)) * (parity == odd) for odd in (0, 1, 1, 1)
    ]
    psi = qtn.TensorNetwork()
    for i, x in enumerate(arrays):
        duals = False, True, False
        data = sr.Z2FermionicArray.from_dense(
            x, [[0, 1]] * 3, duals, charge=int(i > 0), label=i
        )
        psi &= qtn.Tensor(data, (f"k{i}", f"b{i}", f"b{(i + 1) % 4}"))
    names, up = tuple(f"k{i}" for i in where), np.eye(2, k=-1)
    right = state_vector_truth(arrays, where)
    found = psi.compute_local_expectation_gbp({names: [up, up.T]})
    assert abs(right) > 1e-3 and found == pytest.approx(right, abs=1e-12)
    run = qg.NormGBP(psi).run()
    assert run.correlation(up, *names, up.T) == pytest.approx(right, abs=1e-12)


def test_a_far_hop_follows_a_path_and_says_so():
    psi = state("Z2", list(nx.path_graph(7).edges) + [(0, 2)], 3)
    terms = {(6, 1): operator(psi, (6, 1))}
    with pytest.warns(qg.AccuracyWarning, match="one path"):
        found = psi.compute_local_expectation_gbp(
            terms, "bp", gloops=3, combine="sum", tol=1e-13
        )
    assert found == pytest.approx(exactly(psi, terms)[6, 1], abs=1e-10)


@pytest.mark.parametrize(
    "options",
    [{}, {"regions": "bp", "gloops": 4}, {"regions": "planar"}],
    ids=str,
)
@pytest.mark.parametrize("norm", [False, True])
def test_gradients_equal_finite_differences(options, norm):
    import torch

    psi = state("Z2", qtn.edges_2d_square(2, 3), 2)
    terms = {w: operator(psi, w) for w in [((1, 1), (0, 1)), ((0, 0), (1, 1))]}
    rng = np.random.default_rng(0)
    moves = ar.tree_map(lambda x: rng.normal(size=x.shape), psi.get_params())

    def loss(step):
        moved = psi.copy()
        convert = torch.as_tensor if torch.is_tensor(step) else np.asarray
        moved.set_params(
            {
                tid: {
                    k: convert(x) + step * convert(moves[tid][k])
                    for k, x in blocks.items()
                }
                for tid, blocks in psi.get_params().items()
            }
        )
        if norm:
            return moved.norm_gbp(tol=1e-13, **options)
        return moved.compute_local_expectation_gbp(terms, tol=1e-13, **options)

    step = torch.zeros((), dtype=torch.float64, requires_grad=True)
    loss(step).backward()
    right = (loss(1e-5) - loss(-1e-5)) / 2e-5
    assert float(step.grad) == pytest.approx(right, rel=1e-6)


def weak_cell(dim, odd):
    """One site with small weights on its odd bonds, and its neighbours."""
    legs = [
        sr.BlockIndex({0: 1, 1: 1}, dual=k % 2 == 1) for k in range(2 * dim)
    ]
    x = sr.Z2FermionicArray.random(
        [*legs, sr.BlockIndex({0: 2, 1: 2})], charge=odd, seed=4, label=0
    )
    for sector, block in x.blocks.items():
        block *= 0.12 ** sum(sector[:-1])
    inds = [f"b{k}" for k in range(2 * dim)]
    links = [
        (a, b, np.eye(dim, dtype=int)[k])
        for k, (a, b) in enumerate(zip(inds[::2], inds[1::2]))
    ]
    return qg.UnitCell(qtn.Tensor(x, [*inds, "k"], "A"), links)


@pytest.mark.parametrize("odd", [0, 1])
@pytest.mark.parametrize(
    ("dim", "options", "tol"),
    [
        (1, {}, 1e-9),
        (2, {"regions": qg.Planar(16)}, 2e-5),
        (2, {"regions": "bp", "gloops": 8}, 2e-5),
    ],
)
def test_a_cell_is_like_a_large_torus(dim, options, tol, odd):
    cell = weak_cell(dim, odd)
    x = cell.tn.tensors[0].data
    G = type(x).random(
        [x.indices[-1]] * 2 + [x.indices[-1].conj()] * 2, seed=1
    )
    torus = cell.tile((24,) if dim == 1 else (10, 10))
    for step in [(1,), (2,)] if dim == 1 else [(1, 0), (0, 1), (1, 1)]:
        pair = (step, "A"), ((0,) * dim, "A")
        names = tuple("k@" + ",".join(map(str, offset)) for offset, _ in pair)
        settings = {"regions": "bp", "gloops": 8} if dim == 2 else {}
        right = torus.compute_local_expectation_gbp({names: G}, **settings)
        found = qg.compute_local_expectation_gbp(cell, {pair: G}, **options)
        assert found == pytest.approx(right, abs=tol)


def test_estimate_and_compare_take_fermions():
    psi, gauges, terms = hubbard("Z2", qtn.edges_2d_square(3, 3), 15)
    whole = psi.copy()
    whole.gauge_simple_insert(gauges)
    right = sum(exactly(whole, terms).values()).real
    with ruling_out("exact", "planar"):
        found = qg.estimate(psi, terms, gauges=gauges, max_time=3)
    assert abs(found.value - right) < found.error < math.inf
    table = qg.compare(
        whole, terms=terms, methods=["gbp", "bp"], regions=["auto", "bp"]
    )
    _, ours, theirs = table.rows
    assert ours.expectation == pytest.approx(theirs.expectation, rel=1e-5)


def test_what_cannot_keep_signs_is_refused():
    psi = state("Z2", GRAPHS["square"], 0)
    with pytest.raises(TypeError, match="'bp' with gloops"):
        psi.norm_gbp("r1")
    with pytest.raises(TypeError, match="no marginals"):
        qg.NormGBP(psi).run().marginals()
    with pytest.raises(TypeError, match="the state is not"):
        dense = qtn.PEPS.rand(2, 3, 2, phys_dim=4)
        dense.compute_local_expectation_gbp({(0, 0): operator(psi, [(0, 0)])})


def test_open_indices_are_sliced_to_fit_the_memory():
    psi = state("Z2", qtn.edges_2d_square(3, 4, cyclic=True), 1)
    where = (2, 1), (0, 0)
    terms = {where: operator(psi, where)}
    with mock.patch.object(passes, "fixed", wraps=passes.fixed) as spy:
        found = psi.compute_local_expectation_gbp(
            terms, "exact", max_memory=1e7
        )
    assert spy.called
    assert found == pytest.approx(exactly(psi, terms)[where], abs=1e-12)


def test_a_skewed_gauge_does_not_spoil_the_plane():
    psi = sr.PEPS_fermionic_rand("Z2", 3, 3, 4, phys_dim=2, seed=1)
    terms = sr.ham_fermi_hubbard_spinless_from_edges(
        "Z2", qtn.edges_2d_square(3, 3)
    )
    right, skew = (
        sum(exactly(psi, terms).values()),
        np.array([[1, 0.993], [0.993, 1]]),
    )
    for ix in psi.inner_inds():
        for t, g in zip(psi._inds_get(ix), (skew, np.linalg.inv(skew))):
            k = t.inds.index(ix)
            t.data.apply_to_arrays(
                lambda x, g=g, k=k: np.moveaxis(
                    np.tensordot(x, g, (k, 0)), -1, k
                )
            )
    found = psi.compute_local_expectation_gbp(terms, qg.Planar(64))
    assert found == pytest.approx(right, abs=1e-6)


def test_a_far_hop_on_plain_bp_warns():
    psi, up = (
        sr.PEPS_fermionic_rand("Z2", 3, 3, 2, phys_dim=2, seed=1),
        np.eye(2, k=-1),
    )
    with pytest.warns(qg.AccuracyWarning, match="one path"):
        qg.NormGBP(psi, "bp").run().correlation(up, (0, 0), (2, 2), up.T)


def test_a_traced_product_keeps_its_string():
    import jax

    psi, up = (
        sr.PEPS_fermionic_rand("Z2", 2, 2, 2, phys_dim=2, seed=1),
        np.eye(2, k=-1),
    )

    def hop(t):
        return psi.compute_local_expectation_gbp(
            {((0, 0), (0, 1)): [t * up, t * up.T]}
        )

    assert jax.value_and_grad(hop)(1.0) == pytest.approx(
        (hop(1.0), 2 * hop(1.0))
    )
    with pytest.raises(TypeError, match="one matrix"):
        jax.jit(hop)(1.0)
