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
def test_sweeps_on_trees_are_exact_with_their_sign(
    regions, dtype, seed, approximate
):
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
    # a broken symmetry leaves out the mirror image, which is half of Z
    half = sweep_log(tn) - math.log(2)
    ours, plain = (abs(log_z(tn, regions) - half) for regions in ("r1", "bp"))
    assert ours < 0.08 and 2 * ours < plain


@pytest.mark.parametrize("seed", range(2))
def test_a_spin_glass_needs_no_tuning(seed, approximate):
    tn = qg.models.spin_glass((16, 16), 1.0, seed=seed)
    truth = sweep_log(tn)
    assert abs(log_z(tn) - truth) < min(0.25, abs(log_z(tn, "bp") - truth) / 5)


def test_a_3d_glass_is_thirty_times_closer_than_bp(approximate):
    # from a transfer matrix on the 25 spins of one layer
    truth = [170.1931174967, 169.7418743077, 165.8731107528]
    glasses = [qg.models.spin_glass((5, 5, 5), 0.8, seed=s) for s in range(3)]
    ours, plain = (
        abs(np.subtract([log_z(tn, regions) for tn in glasses], truth))
        for regions in ("auto", "bp")
    )
    assert 30 * ours.mean() < plain.mean()
    assert (15 * ours < plain).all()


def test_hard_constraints_keep_their_zeros():
    dimers = qtn.TN_dimer_covering_from_edges(qtn.edges_2d_square(4, 4))
    runs = [qg.GBP(dimers, regions).run() for regions in ("bp", "r1", "r2")]
    errors = [abs(gbp.log_z - math.log(36)) for gbp in runs]
    assert errors[0] > errors[1] > 3 * errors[2]
    t = dimers.tensors[5]
    for gbp in runs:
        assert ((gbp.marginal(t.inds).data == 0) == (t.data == 0)).all()


def test_satisfying_assignments_are_counted(approximate):
    errors = []
    for seed in range(6):
        tn = qtn.HTN_random_ksat(3, 16, alpha=1.5, seed=seed, mode="dense")
        found = [
            log_z(tn, regions, output_inds=()) for regions in ("auto", "bp")
        ]
        errors.append(abs(np.subtract(found, exact_log(tn))))
    ours, plain = np.mean(errors, axis=0)
    assert ours < 0.7 * plain


@pytest.mark.parametrize("dtype", ["float64", "complex128"])
def test_signed_networks_beat_bp_in_the_uniform_gauge(dtype):
    ours, plain = [], []
    for seed in range(5):
        tn = mapped(grid(4, 4, 3, seed, dtype=dtype), lambda x: x - 0.25)
        info = {}
        ours.append(abs(tn.contract_gbp("r1", info=info) / exact(tn) - 1))
        plain.append(abs(tn.contract_gbp("bp") / exact(tn) - 1))
        assert (info["gauge"], info["regions"]) == ("uniform", "r1")
    assert np.median(ours) < np.median(plain) / 2


@pytest.mark.parametrize("cyclic", [False, True])
@pytest.mark.parametrize("j", [1.0, -0.7])
def test_site_variables_give_the_hyper_index_model(cyclic, j):
    options = {"beta": 0.3, "h": 0.1, "j": j, "cyclic": cyclic}
    gbp = qg.GBP(ising(5, 5, **options), "sites:r1").run()
    expected = log_z(hyper_ising(5, 5, **options), "r1", output_inds=())
    # the corners of an open lattice have two bonds, and stay summed
    assert gbp.log_z == pytest.approx(expected, abs=1e-10 if cyclic else 1e-3)
    again = qg.GBP(ising(5, 5, **options), gbp.region_graph, init=gbp.messages)
    assert again.run().log_z == pytest.approx(gbp.log_z, abs=1e-12)


def test_auto_finds_site_variables_and_answers_on_the_users_bonds(approximate):
    tn = qg.models.spin_glass((2, 30), 0.6)
    gbp = qg.GBP(tn).run(tol=1e-11)
    assert gbp.region_graph.name.startswith("sites:")
    assert gbp.log_z == pytest.approx(exact_log(tn), abs=1e-9)
    for tag in ("I0,0", "I1,7"):
        found = gbp.environment(tag)
        rest = tn.select(tag, "!any").contract(
            output_inds=tn[tag].inds, optimize="greedy"
        )
        assert found.inds == rest.inds
        assert np.allclose(found.data, rest.data / exact(tn), atol=1e-8)
        joint = (rest * tn[tag]).data / exact(tn)
        assert np.allclose(gbp.marginal(rest.inds).data, joint, atol=1e-8)


def test_general_tensors_have_no_site_variables(approximate):
    assert qg.GBP(grid(8, 8)).region_graph.name == "r2"
    with pytest.raises(ValueError, match="site variable"):
        qg.GBP(grid(3, 3), "sites:r1")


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
def test_relabelling_transposing_rescaling_and_reordering_change_nothing(
    seed, approximate
):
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
