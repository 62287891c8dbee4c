"""Each way in which GBP goes wrong, and what the solver does about it."""

import math
import pickle
import warnings

import numpy as np
import pytest
import quimb.tensor as qtn
import torch
from helpers import (
    exact_log,
    grid,
    hyper_ising,
    ising,
    kernel_of,
    log_z,
    mapped,
)
from scipy.optimize import brentq

import quimb_gbp as qg
from quimb_gbp._messages.setup import Setup
from quimb_gbp._regions.graph import Regions


def test_a_collapse_is_reported_although_its_residual_is_tiny():
    info = {}
    gbp = qg.GBP(qg.models.ice("diamond"), "r1", method="damped", damping=0.5)
    with pytest.warns(qg.ConvergenceWarning, match="collapsed"):
        gbp.run(info=info)
    assert info["max_mdiff"] < 1e-8 and abs(gbp.log_z) < 1e-6
    assert (gbp.status, gbp.converged) == ("collapsed", False)


@pytest.mark.parametrize("convert", [np.array, torch.tensor])
@pytest.mark.parametrize("tol", [1e-3, 1e-8])
def test_auto_recovers_from_a_collapse(convert, tol):
    cell = qg.models.ice("diamond")
    cell = qg.UnitCell(mapped(cell.tn, convert), cell.links)
    found = math.exp(log_z(cell, "r1", tol=tol) / 2)
    assert found == pytest.approx(1.5039893, abs=max(tol, 1e-7))


def test_a_finite_network_does_not_collapse_either():
    found = log_z(qg.models.ice("diamond", (4, 4, 4)), "r1")
    assert math.exp(found / 128) == pytest.approx(1.5039893, abs=1e-7)


def test_regions_that_reward_freezing_are_reported_and_avoided(approximate):
    # on so small a torus, R2 regions overlap on both sides
    tn = qg.models.ice("square", (4, 4))
    with pytest.warns(qg.ConvergenceWarning, match="overlap"):
        assert qg.GBP(tn, "r2").run().status == "collapsed"
    assert log_z(tn) == pytest.approx(16 * math.log(1.51860977))


def test_an_undamped_loop_on_a_glass_never_claims_a_wrong_value():
    tn = qg.models.spin_glass((10, 10), 1.0)
    with pytest.warns(qg.ConvergenceWarning):
        gbp = qg.GBP(tn, "r1", method="damped", damping=0.0).run(500)
    assert not gbp.converged


def test_strong_couplings_converge_in_the_double_loop():
    rng = np.random.default_rng(0)
    couplings = {}
    tn = hyper_ising(
        8,
        8,
        1.0,
        h=0.3,
        j=lambda a, b: couplings.setdefault((a, b), rng.uniform(-5, 5)),
    )
    values = [
        log_z(tn, "r1", output_inds=(), method=method)
        for method in ("auto", "double-loop")
    ]
    assert values == pytest.approx([exact_log(tn)] * 2, abs=1.0)


def test_acceleration_saves_sweeps_and_keeps_the_fixed_point():
    tn = ising(8, 8, 0.35, h=0.05)
    slow, fast = (
        qg.GBP(tn, "r1", method="double-loop", diis=d).run()
        for d in (False, True)
    )
    assert fast.log_z == pytest.approx(slow.log_z, abs=1e-10)
    assert 3 * len(fast.mdiffs) < len(slow.mdiffs)


def test_the_default_start_leaves_the_symmetric_point():
    tn = ising(8, 8, 0.6)
    truth = exact_log(tn)
    assert (
        abs(log_z(tn, "r1") - truth)
        < 0.8
        < abs(log_z(tn, "r1", init="uniform") - truth)
    )


def test_a_large_ferromagnet_orders_without_domain_walls():
    gbp = qg.GBP(hyper_ising(30, 30, 0.7), "r1", output_inds=(), seed=3).run()
    up = [
        gbp.marginal(f"s{i},{j}").data[0]
        for i in (2, 15, 27)
        for j in (2, 15, 27)
    ]
    assert min(up) > 0.9 or max(up) < 0.1


def test_beliefs_that_tend_to_zero_do_not_overflow():
    aklt = qg.NormGBP(qg.models.aklt(2.0), "r1", gauge="keep").run()
    value = aklt.log_z
    state, _ = kernel_of(aklt).sweep(aklt._run.outcome.state, 5000, 0.5, 0.0)
    assert np.isfinite(state).all()
    later = aklt._environment.solution.setup.log_z(state).real
    assert later == pytest.approx(value, abs=1e-9)


def test_the_iteration_limit_warns_and_the_run_goes_on():
    tn, info = ising(6, 6, 0.4, h=0.1), {}
    gbp = qg.GBP(tn, "r1")
    with pytest.warns(qg.ConvergenceWarning, match="max_iterations"):
        assert gbp.run(max_iterations=5, info=info) is gbp
    assert (info["status"], info["iterations"], info["converged"]) == (
        "iteration limit",
        5,
        False,
    )
    gbp = pickle.loads(pickle.dumps(gbp)).run(info=info)
    assert gbp.mdiffs == qg.GBP(tn, "r1").run().mdiffs
    (attempt,) = info.pop("attempts")
    assert (info.pop("max_bond"), info.pop("doubts")) == (None, ())
    assert (attempt["regions"], attempt["status"]) == ("r1", "converged")
    assert info == {
        "converged": True,
        "status": "converged",
        "iterations": len(gbp.mdiffs),
        "max_mdiff": gbp.mdiffs[-1],
        "regions": "r1",
        "gauge": "keep",
        "method": "double-loop",
        "gloops": 0,
    }
    assert gbp.run(tol=1e-12).mdiffs[-1] <= 1e-12


def test_a_steady_oscillation_is_not_convergence():
    # quimb's BP reports convergence on this network, at a residual of 1.4
    tn = hyper_ising(4, 4, 1.0, h=0.1, j=-1.0, cyclic=True)
    options = {
        "method": "damped",
        "damping": 0.0,
        "update": "parallel",
        "init": "uniform",
    }
    with pytest.warns(qg.ConvergenceWarning):
        tn.contract_gbp("bp", output_inds=(), max_iterations=200, **options)
    assert log_z(tn, "bp", output_inds=()) == pytest.approx(
        exact_log(tn), abs=0.8
    )


def test_divergence_has_its_own_status():
    gbp = qg.GBP(qtn.TN2D_rand(6, 6, 2, seed=0), "r1")
    with pytest.warns(qg.ConvergenceWarning, match="Try"):
        gbp.run()
    assert gbp.status == "diverged"


@pytest.mark.parametrize("damping", [0.5, 0.99])
def test_tol_bounds_the_disagreement_whatever_the_damping(damping):
    tn = grid(3, 3)
    truth = qg.GBP(tn, "r1").run(tol=1e-13).marginal(tn["I1,1"].inds)
    gbp = qg.GBP(
        tn, "r1", method="damped", damping=damping, init="random"
    ).run(tol=1e-5)
    assert abs(gbp.marginal(truth.inds).data - truth.data).max() < 3e-5


@pytest.mark.parametrize(
    "tn",
    [
        ising(6, 6, 0.4, h=0.1),
        qg.models.spin_glass((5, 5), 0.7),
        mapped(grid(4, 4, 3), lambda x: x - 0.3),
    ],
)
@pytest.mark.parametrize("regions", ["bp", "r1"])
def test_a_warm_start_is_already_converged(tn, regions):
    cold = qg.GBP(tn, regions).run(tol=1e-11)
    for other in (tn, mapped(tn, torch.tensor)):
        warm = qg.GBP(
            other, regions, init=pickle.loads(pickle.dumps(cold.messages))
        ).run()
        assert 4 * len(warm.mdiffs) < len(cold.mdiffs)
        assert warm.log_z == pytest.approx(cold.log_z, abs=1e-9)


def test_a_warm_start_may_have_other_zeros_links_or_be_bp():
    first, second = (qg.models.spin_glass((5, 5), 0.5, seed=s) for s in (0, 1))
    for regions, method in (("r2", "auto"), ("r2", "damped"), ("bp", "auto")):
        messages = qg.GBP(first, regions, method=method).run().messages
        assert log_z(second, "r2", init=messages) == pytest.approx(
            log_z(second, "r2"), abs=1e-9
        )
    with pytest.raises(ValueError, match="other regions"):
        qg.GBP(first, "r2", init=qg.GBP(first, "r1").run().messages)


def test_results_need_a_run_and_progress_is_shown(capsys):
    gbp = qg.GBP(grid(3, 3), "r1")
    with pytest.raises(ValueError, match=r"\.run\(\)"):
        gbp.contract()
    gbp.run(progbar=True)
    assert "max|dM|" in capsys.readouterr().err


def test_auto_steps_down_from_regions_that_fail(monkeypatch, approximate):
    tn = qg.models.ice("square", (4, 4))
    # let auto choose the wide regions that it normally avoids here
    monkeypatch.setattr(Regions, "has_split_child", False)
    gbp = qg.GBP(tn)
    assert gbp.region_graph.name == "r2"
    assert gbp.run().log_z == pytest.approx(log_z(tn, "r1"), abs=1e-10)
    assert gbp.region_graph.name == "r1"


@pytest.mark.parametrize("beta", [0.348, 0.352])
def test_bp_finds_weak_order_just_below_its_transition(beta):
    t = math.tanh(beta)
    field = brentq(lambda h: h - 3 * math.atanh(t * math.tanh(h)), 1e-3, 2)
    up, down = qg.GBP(qg.models.ising(beta), "bp").run().marginal("A0").data
    assert abs(up - down) == pytest.approx(math.tanh(4 * field / 3), abs=1e-4)


@pytest.mark.parametrize("regions", ["auto", "bp"])
def test_auto_takes_its_own_messages_and_those_of_bp(regions, approximate):
    edges = qtn.edges_tree_rand(60, seed=0)
    tn = qtn.TN_classical_partition_function_from_edges(edges, 0.4, h=0.1)
    messages = qg.GBP(tn, regions).run().messages
    assert log_z(tn, init=messages) == pytest.approx(exact_log(tn), abs=1e-9)


def test_bp_waits_for_its_messages_and_not_only_its_beliefs():
    # the beliefs freeze at once, while the messages still creep
    matrix = np.array([[1, 0], [1, 0.9]])
    ring = qtn.TensorNetwork(
        [qtn.Tensor(matrix, [f"b{i}", f"b{(i + 1) % 5}"]) for i in range(5)]
    )
    found = qg.GBP(ring, "bp").run().environment(0).transpose("b0", "b1").data
    left, right = [1, 0], [1, 10]  # the leading eigenvectors
    assert found == pytest.approx(np.outer(left, right), abs=1e-5)


def test_a_negative_norm_is_no_fixed_point(monkeypatch):
    psi, true = qg.models.random_peps(3, 3, 2, 0.0), Setup.log_z
    assert qg.NormGBP(psi, "bp").run().converged
    monkeypatch.setattr(Setup, "log_z", lambda *a: true(*a) + math.pi * 1j)
    with pytest.warns(qg.ConvergenceWarning):
        assert qg.NormGBP(psi, "bp").run().status == "diverged"


def test_a_branch_on_a_site_amid_plaquettes_is_linked_to_them():
    # the site's counting number is 0, and still it joins two families
    tn = hyper_ising(3, 3, 0.3, h=0.2)
    branch = np.array([[3.0, 1.0], [0.5, 0.2]])
    site = next(ix for ix in tn.ind_map if ix.endswith("1,1"))
    summed = tn & qtn.Tensor(branch.sum(axis=1), [site])
    whole = tn & qtn.Tensor(branch, [site, "tip"])
    whole &= qtn.Tensor(np.ones(2), ["tip"])
    expected = log_z(summed, "r1")
    assert log_z(whole, "r1") == pytest.approx(expected, abs=1e-9)


def test_a_frozen_warm_start_is_given_up():
    cold, hot = (hyper_ising(6, 6, b, h=0.1, cyclic=True) for b in (8, 0.3))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", qg.ConvergenceWarning)
        frozen = qg.GBP(cold, "r1").run().messages
    found = log_z(hot, "r1", init=frozen)
    assert found == pytest.approx(log_z(hot, "r1"), abs=1e-9)


def test_a_near_cancellation_is_not_taken_for_zero():
    tn = grid(2, 3, seed=1)
    (bond,) = tn[0, 1].bonds(tn[1, 1])
    halves = tn.contract(output_inds=[bond]).data
    tn[0, 1].multiply_index_diagonal_(bond, [1, 1e-9 - 1] / halves)
    with pytest.warns(qg.ConvergenceWarning):
        found = tn.contract_gbp("r2", gauge="keep")
    assert found / 1e-9 == pytest.approx(1, rel=1e-3)
