"""Cluster corrections, against quimb's own and against exact contraction."""

import itertools
from concurrent.futures import ThreadPoolExecutor

import networkx as nx
import numpy as np
import pytest
import quimb as qu
import quimb.tensor as qtn
import quimb.tensor.belief_propagation as qbp
import torch
from helpers import (
    Counted,
    exact,
    exact_log,
    grid,
    hyper_ising,
    kicked_ising,
    mapped,
    positive,
    regauged,
)

import quimb_gbp as qg
from quimb_gbp._auto.corrections import trusted_order
from quimb_gbp._auto.settings import ruling_out
from quimb_gbp._base.workers import as_executor
from quimb_gbp._environments import constants

H = np.array(qu.ham_heis(2).real)
GRAPHS = {
    "square": (qtn.edges_2d_square(4, 4), 8),
    "triangular": (qtn.edges_2d_triangular(3, 3), 6),
    "honeycomb": (qtn.edges_2d_hexagonal(2, 3), 8),
    "cubic": (qtn.edges_3d_cubic(2, 2, 3), 7),
    "random": (list(nx.random_regular_graph(3, 12, seed=0).edges), 7),
    "torus": (qtn.edges_2d_square(3, 4, cyclic=True), 5),
}


def gauged(edges, bond=2, dtype="complex128"):
    psi = qtn.TN_from_edges_rand(edges, bond, phys_dim=2, seed=1, dtype=dtype)
    psi.gauge_all_simple_(2000, 1e-14, gauges=(gauges := {}))
    return psi, gauges


@pytest.mark.parametrize("graph", GRAPHS)
def test_clusters_on_bp_equal_quimbs(graph):
    edges, largest = GRAPHS[graph]
    psi, gauges = gauged(edges)
    # two steps apart, so that all these clusters join them
    steps = nx.shortest_path_length(nx.Graph(edges), edges[4][0])
    far = edges[4][0], next(site for site, n in steps.items() if n == 2)
    terms = {tuple(edges[3]): H, far: H, (edges[4][0],): qu.pauli("X")}
    gbp = qg.NormGBP(psi, "bp", gauges=gauges).run(tol=1e-12)
    assert len(gbp.mdiffs) <= 2
    tn = positive(edges)
    peer = qbp.D1BP(tn)
    peer.run(tol=1e-13, tol_rolling_diff=0)
    for size, combine in (
        (4, "prod"),
        (None, "prod"),
        (4, "sum"),
        (largest, "prod"),
    ):
        options = {"gloops": size, "combine": combine, "return_all": True}
        expected = psi.compute_local_expectation_gloop_expand(
            terms, gauges=gauges, optimize="greedy", **options
        )
        found = gbp.compute_local_expectation(terms, **options)
        assert found == pytest.approx(expected, abs=1e-8)
        expected = peer.contract_gloop_expand(size, optimize="greedy")
        found = tn.contract_gbp("bp", gloops=size, tol=1e-12)
        assert found == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("stacked, joined", [(0, 2**15), (0, 8), (1e9, 2**15)])
def test_stacked_shared_and_layered_contraction_agree(
    stacked, joined, monkeypatch
):
    monkeypatch.setattr(constants, "STACKED_OPERATIONS", stacked)
    monkeypatch.setattr(constants, "JOINED_ENTRIES", joined)
    psi, gauges = gauged(qtn.edges_2d_square(3, 3))
    terms = {((1, 1), (0, 1)): np.kron(qu.pauli("Y"), qu.pauli("X")) + H}
    options = {"gloops": 7, "gauges": gauges}
    expected = psi.compute_local_expectation_gloop_expand(
        terms, optimize="greedy", **options
    )
    found = psi.compute_local_expectation_gbp(terms, "bp", **options)
    assert found == pytest.approx(expected, abs=1e-8)
    expected = psi.norm_gloop_expand(
        optimize="greedy", autocomplete=True, **options
    )
    assert psi.norm_gbp("bp", **options) == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("regions", ["bp", "r1"])
@pytest.mark.parametrize("tn", [grid(3, 3), hyper_ising(3, 3, 0.4, h=0.2)])
def test_a_cluster_of_the_whole_network_is_exact(tn, regions):
    gbp = qg.GBP(tn, regions, output_inds=()).run(tol=1e-12)
    inds = list(tn.ind_map)[4:1:-2]
    joint = tn.contract(all, output_inds=inds, optimize="greedy").data
    for gloops in (tn.num_tensors, [list(tn.tensor_map)], qg.Windows(3)):
        assert gbp.contract(gloops=gloops) == pytest.approx(
            exact(tn), rel=1e-9
        )
        found = gbp.marginal(inds, gloops=gloops).data
        assert np.allclose(found, joint / joint.sum(), atol=1e-9)


@pytest.mark.parametrize("regions", ["bp", "r1"])
def test_so_it_is_for_a_state(regions):
    psi = qg.models.random_peps(3, 3, 2, 0.3, dtype="complex128")
    gbp, where = qg.NormGBP(psi, regions).run(tol=1e-12), [(2, 1), (0, 0)]
    expected = psi.partial_trace_exact(where, optimize="greedy")
    for gloops in (9, [list(psi.sites)]):
        assert np.allclose(
            gbp.partial_trace(where, gloops=gloops), expected, atol=1e-9
        )
        norm = np.linalg.norm(psi.to_dense(optimize="greedy"))
        assert gbp.contract(gloops=gloops) == pytest.approx(norm**2, rel=1e-9)


@pytest.mark.parametrize("dim, side, size", [(2, 9, 7), (3, 6, 5)])
def test_a_cell_equals_its_large_torus(dim, side, size):
    a = np.random.default_rng(0).random((2,) * (2 * dim + 1)) - 0.25
    inds = [f"{end}{k}" for k in range(dim) for end in "ab"]
    links = [
        (f"a{k}", f"b{k}", tuple(np.eye(dim, dtype=int)[k]))
        for k in range(dim)
    ]
    cell = qg.UnitCell(qtn.Tensor(a, [*inds, "k"], "A"), links)
    one, many = (
        qg.NormGBP(x, "bp").run(tol=1e-12)
        for x in (cell, cell.tile([side] * dim))
    )
    for offset in ((1, 0, 0)[:dim], (1, 1, 0)[:dim]):
        where = [((0,) * dim, "A"), (offset, "A")]
        named = ["A@" + ",".join(map(str, at)) for at, _ in where]
        expected = many.local_expectation(H, named, gloops=size)
        assert one.local_expectation(H, where, gloops=size) == pytest.approx(
            expected
        )
    expected = many.contract(True, gloops=size)[1] / side**dim
    assert one.contract(True, gloops=size)[1] == pytest.approx(
        expected, abs=1e-11
    )


def test_windows_on_a_cell_approach_onsagers_value():
    gbp = qg.GBP(qg.models.ising(0.3), "r1").run(tol=1e-11)
    k = np.linspace(0, 2 * np.pi, 200, endpoint=False)
    sums = np.add.outer(np.cos(k), np.cos(k))
    truth = (
        np.log(2) + np.log(np.cosh(0.6) ** 2 - np.sinh(0.6) * sums).mean() / 2
    )
    errors = [
        abs(np.log(gbp.contract(gloops=g)) - truth) for g in (0, qg.Windows(4))
    ]
    assert errors[1] < errors[0] / 10


def test_windows_improve_on_plaquettes_in_a_glass():
    errors = []
    for seed in range(4):
        tn = qg.models.spin_glass((9, 9), 1.0, seed=seed)
        gbp = qg.GBP(tn, "sites:r1").run()
        values = [gbp.contract(gloops=g) for g in (0, qg.Windows(5))]
        errors.append(abs(np.log(values) - exact_log(tn)))
    plain, corrected = np.mean(errors, axis=0)
    assert corrected < plain / 3


def test_the_default_on_a_state_is_bp_with_clusters(approximate):
    psi, info = qg.models.random_peps(4, 4, 2, 0.4), {}
    terms = qtn.LocalHam2D(4, 4, H).terms
    truth = psi.compute_local_expectation_gbp(terms, "exact")
    found = psi.compute_local_expectation_gbp(terms, info=info)
    assert info["regions"] == "bp" and info["gloops"] >= 6
    term = dict(itertools.islice(terms.items(), 1))
    one = psi.compute_local_expectation_gbp(term, info=info)
    same = {"gloops": info["gloops"], "combine": "sum"}
    assert one == pytest.approx(
        psi.compute_local_expectation_gbp(term, "bp", **same)
    )
    plain = psi.compute_local_expectation_gbp(terms, gloops=0, info=info)
    assert (info["regions"], info["gloops"]) == ("r1", 0)
    bp = psi.compute_local_expectation_gbp(terms, "bp")
    assert max(abs(found - truth), abs(plain - truth)) < abs(bp - truth) / 5


def test_the_default_on_a_circuit_beats_bp(approximate):
    psi, terms = kicked_ising(4, 4, 3).psi, {(5,): qu.pauli("Z")}
    truth, plain, found = (
        psi.compute_local_expectation_gbp(terms, regions)
        for regions in ("exact", "sites:bp", "auto")
    )
    assert abs(found - truth) < abs(plain - truth) / 10


def test_a_series_that_diverges_is_cut_where_it_turns():
    near_critical = np.array([[3.0], [0.4], [-0.3], [-0.35], [-1.5], [-2.7]])
    assert trusted_order(near_critical, 0) == 3
    assert (
        trusted_order(np.array([[1], [-0.4], [-0.16], [0.095], [-0.047]]), 0)
        == 4
    )


@pytest.mark.parametrize("kind", ["threads", "dask"])
def test_an_executor_changes_nothing(kind, monkeypatch):
    from dask.distributed import Client

    monkeypatch.setattr(constants, "CHUNK_OPERATIONS", 1e4)
    psi = qg.models.random_peps(4, 5, 3, 0.3)
    terms, gbp = qtn.LocalHam2D(4, 5, H).terms, qg.NormGBP(psi, "bp").run()
    flat = qg.GBP(grid(4, 4), "r1").run()

    def numbers(executor):
        options = {"gloops": 6, "executor": executor}
        values = gbp.compute_local_expectation(terms, True, **options)
        return [
            *values.values(),
            gbp.contract(**options),
            flat.contract(**options),
        ]

    if kind == "dask":
        pool = Client(
            n_workers=2, threads_per_worker=1, dashboard_address=None
        )
    else:
        pool = ThreadPoolExecutor(3)
    with pool:
        counted = Counted(as_executor(pool))
        for executor in (pool, counted):
            assert numbers(executor) == pytest.approx(numbers(None), rel=1e-12)
    assert counted.calls >= 3


@pytest.mark.parametrize(
    "options, text",
    [
        ({"gloops": -1}, "gloops"),
        ({"gloops": "r1"}, "gloops"),
        ({"gloops": [["nowhere"]]}, "nowhere"),
        ({"gloops": 4, "combine": "mean"}, "combine"),
        ({"gloops": 4, "executor": 2}, "executor"),
        ({"gloops": 30}, "too many clusters"),
        ({"gloops": qg.Windows(8)}, "operations.*GB"),
        ({"gauges": {"nowhere": np.ones(2)}}, "gauges"),
    ],
)
def test_bad_or_unreachable_clusters_are_refused(options, text):
    with pytest.raises((ValueError, TypeError), match=text):
        qg.models.random_peps(9, 9, 4, 0.1).norm_gbp("bp", **options)


def test_the_gauges_of_an_infinite_state_go_in_as_they_are():
    geometry = qtn.GeometryInfinite2D.square()
    psi = qtn.PEPSInfinite2D.rand(geometry, 2, seed=0, dist="uniform")
    simple = psi.gauge_all_simple(500, 1e-13, gauges=(gauges := {}))
    terms = {geometry.bond_types[0]: H}
    options = {"gloops": 6, "gauges": gauges}
    expected = simple.compute_local_expectation_gloop_expand(terms, **options)
    found = simple.compute_local_expectation_gbp(terms, "bp", **options)
    assert found == pytest.approx(expected, abs=1e-8)


def test_the_default_size_does_not_depend_on_the_signs_of_bonds():
    tn, rng = grid(6, 6, loc=-0.2), np.random.default_rng(0)
    found = []
    for own in tn, regauged(tn, lambda: rng.choice([-1, 1], 2)):
        # a gradient makes the default BP with clusters
        live = mapped(own, lambda x: torch.tensor(x, requires_grad=True))
        with ruling_out("exact", "planar"):
            found.append(live.contract_gbp(info=(info := {})).item())
        assert info["gloops"] > 4
    assert found[0] / found[1] == pytest.approx(1, rel=1e-6)
