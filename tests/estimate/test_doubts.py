"""What is far off says so, and terms of every kind get their bars."""

import math
import tracemalloc
import warnings

import networkx as nx
import numpy as np
import pytest
import quimb as qu
import quimb.tensor as qtn
from helpers import (
    SPIN,
    Z,
    at,
    ising_site,
    ising_state,
    kicked_ising,
    square_cell,
)

import quimb_gbp as qg
from quimb_gbp._auto.search import search
from quimb_gbp._base import clock
from quimb_gbp._environments.clusters.environment import Clusters


def test_a_cold_glass_warns_and_lists_its_doubts(approximate):
    tn, info = qg.models.spin_glass((10, 10), 1.6, cyclic=True, seed=1), {}
    with pytest.warns(qg.AccuracyWarning) as seen:
        tn.contract_gbp(info=info)
    assert info["converged"]
    assert info["doubts"] == tuple(str(w.message) for w in seen)
    assert seen[0].filename == __file__


def test_an_impossible_energy_warns():
    def site(x, y):
        return (x // 3, y // 3), (x % 3, y % 3)

    steps = (1, 0), (0, 1), (1, 1)
    edges = [
        (site(x, y), site(x + a, y + b))
        for x, y in np.ndindex(3, 3)
        for a, b in steps
    ]
    geometry = qtn.GeometryInfinite2D(edges)
    ham = qtn.LocalHamInfinite2D(geometry, np.array(qu.ham_heis(2).real))
    start = qtn.PEPSInfinite2D.rand(geometry, 2, seed=1)
    update = qtn.SimpleUpdateInfinite2D(
        start, ham, D=3, progbar=False, compute_energy_final=False
    )
    for tau in (0.3, 0.1, 0.03):
        update.evolve(60, tau=tau)
    info = {}
    with warnings.catch_warnings(action="ignore"):
        energy = update.get_state().compute_local_expectation_gbp(
            ham.terms, info=info
        )
    assert -0.75 < energy / 27 < 0.25 or info["doubts"]


def test_rounding_spoils_no_exact_result_in_silence():
    tn, rng = qg.models.spin_glass((14, 14), 4.0), np.random.default_rng(0)
    truth = qg.GBP(tn).run().log_z
    for ix in tn.inner_inds():
        a, b = (tn.tensor_map[tid] for tid in tn.ind_map[ix])
        G = rng.normal(size=(2, 2))
        a.gate_(G, ix), b.gate_(np.linalg.inv(G).T, ix)
    assert qg.GBP(tn).run().log_z == pytest.approx(truth, abs=1e-4)
    found = qg.estimate(tn, max_time=60, target_error=1e-3)
    assert abs(found.value - truth) < found.error <= 1e-3


def test_a_jordan_block_is_not_called_exact():
    site = qtn.Tensor(np.triu(np.ones((6, 6))), "ab", "A")
    found = qg.estimate(qg.UnitCell(site, [("b", "a", (3,))]), max_time=0.5)
    assert abs(found.value) <= found.error and found.doubts


def test_a_very_cold_odd_torus_gets_no_small_bar(inexact):
    size, beta = 7, 30.0
    edges = nx.grid_2d_graph(size, size, periodic=True).edges
    tn = qtn.TensorNetwork(
        qtn.Tensor(np.exp(-2 * beta * np.eye(2)), map(str, e)) for e in edges
    )
    truth = (
        math.log(2 * size * (math.comb(2 * size, size) - size))
        - 4 * beta * size
    )
    found = qg.estimate(tn, max_time=1.5)
    assert abs(found.value - truth) <= found.error + 1e-9


@pytest.mark.parametrize("regions, gloops", [("bp", 8), ("r1", 12)])
def test_a_gradient_by_a_zero_entry_warns_under_clusters(regions, gloops):
    import torch

    bond = torch.tensor(np.exp(0.3 * np.outer(SPIN, SPIN)))
    tn = qtn.TensorNetwork(
        qtn.Tensor(bond, map(str, e)) for e in nx.grid_2d_graph(3, 4).edges
    )
    tn |= qtn.Tensor(
        torch.tensor([1.0, 0], dtype=bond.dtype, requires_grad=True),
        ["(1, 1)"],
    )
    with pytest.warns(qg.AccuracyWarning, match="exactly zero"):
        tn.contract_gbp(regions, gloops=gloops)


def test_samples_of_one_ancestor_warn():
    gbp = qg.GBP(qg.models.spin_glass((8, 8, 8), 1.0), "bp")
    with warnings.catch_warnings(action="ignore"):
        gbp.run(5)
    with pytest.warns(qg.AccuracyWarning, match="worth only"):
        assert gbp.sample(300).effective_size < 30


def test_a_time_limit_keeps_the_last_finished_size(approximate, monkeypatch):
    psi, info, around = qtn.PEPS.rand(5, 5, 2, seed=1), {}, Clusters.around

    def slow(self, groups):
        if len(self.orders) > 3:
            raise clock.OutOfTime
        return around(self, groups)

    monkeypatch.setattr(Clusters, "around", slow)
    with pytest.warns(qg.ConvergenceWarning, match="time limit"):
        found = psi.compute_local_expectation_gbp(
            {(2, 2): Z}, max_time=99, info=info
        )
    six = psi.compute_local_expectation_gbp(
        {(2, 2): Z}, "bp", gloops=6, combine="sum"
    )
    assert (info["gloops"], found) == (6, pytest.approx(six, abs=1e-7))


def test_estimate_holds_its_memory():
    psi = qtn.PEPS.rand(10, 10, 3, seed=1, dist="uniform")
    terms = qtn.LocalHam2D(10, 10, qu.ham_heis(2).real).terms
    qg.estimate(psi, terms, max_time=0.5, max_memory=2e7)
    tracemalloc.start()
    try:
        qg.estimate(psi, terms, max_time=2, max_memory=2e7)
        assert tracemalloc.get_traced_memory()[1] < 2e7
        with pytest.raises(qg.TooLargeError):
            qg.estimate(
                qtn.TN2D_rand(6, 6, 12, dist="uniform"), max_memory=5e6
            )
    finally:
        tracemalloc.stop()


def covered(found, truth, target):
    return abs(found.value - truth) <= found.error <= target


def test_terms_of_a_flat_network_have_bars(approximate):
    tn = qtn.HTN3D_classical_ising_partition_function(3, 3, 3, 0.3, h=0.05)
    terms = {("s0,0,0", "s2,2,2"): np.outer(SPIN, SPIN), ("s1,1,1",): SPIN}
    exact = qg.GBP(tn, "exact", output_inds=()).run()
    options = {"output_inds": (), "max_time": 60, "target_error": 0.03}
    found = qg.estimate(tn, terms, return_all=True, **options)
    truths = {k: (exact.marginal(k).data * x).sum() for k, x in terms.items()}
    assert list(found) == list(terms)
    assert all(covered(found[k], truths[k], 0.03) for k in terms)
    assert covered(
        qg.estimate(tn, terms, **options), sum(truths.values()), 0.03
    )


def test_each_term_of_a_state_with_gauges_has_its_bar(inexact):
    psi, gauges = qtn.PEPS.rand(4, 4, 2, seed=1, dist="uniform", loc=-0.3), {}
    terms = {((0, 0),): "Z", ((1, 1), (3, 3)): "XX", psi.sites[:6]: "XXXXXX"}
    truths = psi.compute_local_expectation_gbp(terms, "exact", return_all=True)
    psi.gauge_all_simple_(200, 1e-12, gauges=gauges)
    found = qg.estimate(
        psi,
        terms,
        gauges=gauges,
        return_all=True,
        max_time=60,
        target_error=1e-5,
    )
    assert all(covered(found[k], truths[k], 1e-5) for k in terms)


def test_a_distant_correlator_is_not_zero_with_a_small_bar():
    cell = square_cell(ising_site(0.33 / 2, 0, 4))
    found = qg.estimate(
        cell, {(at(0, 0), at(8, 0)): "ZZ"}, max_time=60, target_error=1e-4
    )
    assert abs(found.value - 0.005306) < found.error + 1e-6


def test_a_wide_product_is_a_ratio_of_two_estimates(approximate):
    psi = ising_state((4, 4, 4), 0.05, 0.2)
    terms = {psi.sites: [np.diag(np.exp(0.1 * SPIN))] * 64}
    spins = (
        qtn.HTN3D_classical_ising_partition_function(4, 4, 4, 0.05, h=h / 0.05)
        for h in (0.3, 0.2)
    )
    a, b = (x.contract_gbp("exact", output_inds=()) for x in spins)
    found = qg.estimate(psi, terms, max_time=60, target_error=0.01)
    assert covered(found, a / b, 0.01)


def test_a_circuit_is_estimated_cone_by_cone():
    circuit = kicked_ising(3, 3, 2)
    terms = {(0,): "Z", (4, 5): "XY"}
    found = qg.estimate(circuit, terms)
    assert (found.method, found.error) == ("exact", 0)
    truth = circuit.psi.compute_local_expectation_gbp(terms, "exact").real
    assert found.value == pytest.approx(truth, abs=1e-12)


def test_no_correction_fades_where_some_starts_do_not_settle(
    approximate, monkeypatch
):
    def restless(*args):
        return (yield from search(*args))._replace(is_restless=True)

    monkeypatch.setattr("quimb_gbp._auto.phases.search", restless)
    tn = qtn.TN3D_rand(3, 3, 3, 2, seed=0, dist="uniform", loc=-0.1)
    found = qg.estimate(tn, max_time=30, target_error=0.1)
    assert abs(found.value - found.history[0].value) < found.error < 0.1
    assert "from some starts" in found.doubts[0]
