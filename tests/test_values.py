"""Values on finite flat networks, against independent truth."""

import math
import warnings

import networkx as nx
import numpy as np
import pytest
import quimb.tensor as qtn
import quimb.tensor.belief_propagation as qbp
from helpers import (
    exact,
    exact_log,
    grid,
    hyper_ising,
    ising,
    log_z,
    mapped,
    positive,
    sweep_log,
)

import quimb_gbp as qg

TIGHT = {"tol": 1e-12, "tol_rolling_diff": 0.0}


@pytest.mark.parametrize(
    "tn",
    [
        ising(5, 5, 0.3, h=0.1),
        ising(6, 6, 0.6, h=0.001),
        grid(4, 4, 3, cyclic=True),
        grid(4, 4, dtype="complex128"),
        qtn.TN_rand_reg(20, 3, 3, seed=1, dist="uniform"),
        hyper_ising(4, 4, 0.3, h=0.1),
        qtn.HTN_random_ksat(3, 12, alpha=2.0, seed=2, mode="dense"),
    ],
)
def test_bp_equals_quimbs(tn):
    expected = qbp.contract_hd1bp(
        tn, damping=0.2, max_iterations=5000, **TIGHT
    )
    assert tn.contract_gbp("bp", output_inds=()) == pytest.approx(
        expected, rel=1e-9
    )


@pytest.mark.parametrize("regions", ["auto", "bp", "r1", "r2"])
@pytest.mark.parametrize("dtype", ["float64", "complex128"])
@pytest.mark.parametrize("seed", range(3))
def test_trees_are_exact_with_their_sign(regions, dtype, seed):
    tn = qtn.TN_rand_tree(20, 3, seed=seed, dtype=dtype)
    assert tn.contract_gbp(regions) == pytest.approx(exact(tn), rel=1e-10)


@pytest.mark.parametrize("length", [3, 4, 9, 40])
@pytest.mark.parametrize("dist", ["uniform", "normal"])
def test_rings_are_exact(length, dist):
    edges = list(nx.cycle_graph(length).edges)
    tn = qtn.TN_from_edges_rand(edges, 3, seed=1, dist=dist)
    assert tn.contract_gbp("r2") == pytest.approx(exact(tn), rel=1e-10)


@pytest.mark.parametrize("dtype", ["float64", "complex128"])
@pytest.mark.parametrize("dist", ["uniform", "normal"])
def test_ladders_are_exact(dtype, dist):
    tn = grid(2, 7, dist=dist, dtype=dtype)
    assert tn.contract_gbp("r2") == pytest.approx(exact(tn), rel=1e-9)


def test_r2_equals_quimbs_experimental_gbp():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        from quimb.experimental.belief_propagation.hd1gbp import HD1GBP
    tn = ising(4, 4, 0.3, h=0.1)
    peer = HD1GBP(tn, regions=list(tn.gen_gloops(4)), damping=0.5)
    peer.run(tol=1e-10, tol_rolling_diff=0.0)
    assert tn.contract_gbp("r2") == pytest.approx(peer.contract(), rel=1e-8)


def test_the_ordered_ising_model_needs_no_tuning():
    tn = ising(12, 12, 0.6)
    assert abs(log_z(tn, "r1") - sweep_log(tn)) < 0.8


@pytest.mark.parametrize("seed", range(2))
def test_a_spin_glass_needs_no_tuning(seed):
    tn = qg.models.spin_glass((16, 16), 1.0, seed=seed)
    assert abs(log_z(tn) - sweep_log(tn)) < 1e-3 * 256


def test_a_3d_glass_is_thirty_times_closer_than_bp():
    tn = qg.models.spin_glass((5, 5, 5), 0.8)
    # by summing over one layer of 25 spins at a time: see benchmarks/glass.py
    truth = TRUTH
    assert 30 * abs(log_z(tn) - truth) < abs(log_z(tn, "bp") - truth)


@pytest.mark.parametrize("regions", ["bp", "r1", "r2"])
def test_hard_constraints_keep_their_zeros(regions):
    dimers = qtn.TN_dimer_covering_from_edges(qtn.edges_2d_square(4, 4))
    ice = qtn.TN_dimer_covering_from_edges(
        qtn.edges_2d_square(4, 4, cyclic=True), cover_count=2
    )
    for tn, count in ((dimers, 36), (ice, 2970)):
        gbp = qg.GBP(tn, regions).run()
        slack = {"bp": 1.6, "r1": 1.4, "r2": 1.3}[regions]
        assert abs(gbp.log_z - math.log(count)) < slack
        t = tn.tensors[5]
        assert (gbp.marginal(t.inds).data[t.data == 0] == 0).all()


def test_satisfying_assignments_are_counted():
    tn = qtn.HTN_random_ksat(3, 16, alpha=1.5, seed=3, mode="dense")
    assert log_z(tn, output_inds=()) == pytest.approx(exact_log(tn), abs=0.2)


@pytest.mark.parametrize("dtype", ["float64", "complex128"])
def test_signed_networks_beat_bp_in_the_uniform_gauge(dtype):
    ours, plain = [], []
    for seed in range(5):
        tn = mapped(grid(4, 4, 3, seed, dtype=dtype), lambda x: x - 0.3)
        info = {}
        ours.append(abs(tn.contract_gbp(info=info) / exact(tn) - 1))
        plain.append(abs(tn.contract_gbp("bp") / exact(tn) - 1))
        assert (info["gauge"], info["regions"]) == ("uniform", "r1")
    assert np.median(ours) < np.median(plain) / 2


def examples(seed):
    yield grid(3, 4, seed=seed), "r1"
    yield grid(3, 4, seed=seed), "auto"
    yield positive(qtn.edges_2d_triangular(3, 3), seed=seed), "r1"
    yield qtn.TN_rand_reg(14, 3, 2, seed=seed, dist="uniform"), "r1"
    yield hyper_ising(3, 4, 0.2 + 0.05 * seed, h=0.1), "auto"
    yield mapped(grid(3, 3, 3, seed), lambda x: x - 0.25), "auto"
    yield (
        mapped(grid(3, 3, 2, seed, dtype="complex128"), lambda x: x - 0.2),
        "r1",
    )


@pytest.mark.parametrize("seed", range(4))
def test_relabelling_transposing_rescaling_and_reordering_change_nothing(seed):
    rng = np.random.default_rng(seed)
    for tn, regions in examples(seed):
        names = dict(
            zip(
                tn.ind_map, (f"b_{k}" for k in rng.permutation(tn.num_indices))
            )
        )
        scales = 10.0 ** rng.uniform(-8, 8, tn.num_tensors)
        if any((x.real < 0).any() for x in tn.arrays):
            scales *= rng.choice([-1, 1], len(scales))
        tensors = [
            (t.transpose(*rng.permutation(t.inds).tolist()) * scale).reindex(
                names
            )
            for t, scale in zip(tn, scales)
        ]
        other = qtn.TensorNetwork(
            [tensors[i] for i in rng.permutation(len(tensors))]
        )
        expected = tn.contract_gbp(regions, output_inds=()) * scales.prod()
        assert other.contract_gbp(regions, output_inds=()) == pytest.approx(
            expected, rel=1e-8, abs=0
        )
