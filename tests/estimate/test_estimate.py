"""Error bars hold, and the rule distrusts what it should."""

import math
import time
from dataclasses import replace
from types import SimpleNamespace

import matplotlib.pyplot as plt
import numba
import numpy as np
import pytest
import quimb as qu
import quimb.tensor as qtn
from helpers import (
    exact_log,
    grid,
    hyper_ising,
    ising,
    mapped,
    problem_of,
    regauged,
)

import quimb_gbp as qg
from quimb_gbp._base.clock import stopwatch
from quimb_gbp._estimate import rule, tori
from quimb_gbp._estimate.choose import ladders_for
from quimb_gbp._estimate.clusters import ClusterSeries
from quimb_gbp._estimate.ladder import Evidence, Rung
from quimb_gbp._estimate.sampled import Annealed
from quimb_gbp._estimate.series import ExactLadder


def within(tn, error, *terms, **options):
    """Time is plentiful, so that a slow machine gives the same answer."""
    return qg.estimate(tn, *terms, target_error=error, max_time=120, **options)


def test_what_is_cheap_is_exact():
    tn = mapped(grid(4, 4, dtype="complex128"), lambda x: x - 0.4)
    tn.exponent = 2.0
    found, z = within(tn, None), tn.contract(all)
    assert (found.method, found.error) == ("exact", 0)
    assert found.phase * math.exp(found.value) == pytest.approx(z, rel=1e-10)
    psi = qtn.PEPS.rand(3, 3, 2, seed=0)
    terms = {((0, 0), (1, 1)): qu.ham_heis(2)}
    truth = psi.compute_local_expectation_exact(terms, optimize="greedy")
    assert within(psi, None, terms).value == pytest.approx(truth, abs=1e-10)
    assert within(psi, None).value == pytest.approx(exact_log(psi.make_norm()))


CASES = {
    "glass": (qg.models.spin_glass((6, 6), 1.0, True), 0.03),
    "ordered magnet": (ising(7, 7, 0.7, cyclic=True), 0.01),
    "in a weak field": (hyper_ising(6, 6, 0.7, h=0.02, cyclic=True), 0.02),
    "ice": (qg.models.ice("square", (4, 6)), 0.05),
    "clusters": (grid(5, 5, cyclic=True, dtype="complex128"), 1e-4),
}


@pytest.mark.parametrize("case", CASES)
def test_the_truth_is_within_the_bar(case, approximate):
    tn, target = CASES[case]
    found = within(tn, target)
    assert 0 < found.error <= target
    assert abs(found.value - exact_log(tn)) < found.error


def test_infinite_lattices():
    found = within(qg.models.villain(0.4), 1e-4)
    truth = 2 * qg.models.villain_exact(0.4).log_z
    assert abs(found.value - truth) < found.error <= 1e-4
    found = within(qg.models.ice("square"), 3e-3)
    assert abs(found.value - 1.5 * math.log(4 / 3)) < found.error <= 3e-3


def test_short_slow_and_growing_series_are_distrusted():
    assert rule.of_series([1.0, 1.0001])[1] == math.inf
    assert rule.of_series([0, 0.1, 0.12, 0.3, 0.9])[1] == math.inf
    creeping = [1 / n**2 for n in range(2, 12)]
    assert creeping[-1] < rule.of_series(creeping)[1] < 4 * creeping[-1]
    fast = [(-0.1) ** n for n in range(6)]
    assert 1e-5 < rule.of_series(fast)[1] < 1e-3


def test_few_or_wild_runs_are_distrusted():
    assert rule.of_runs([9] * 3, [1, 1, 1])[1] == math.inf
    assert rule.of_runs([9] * 6, [0, -4, -4, -3, -6, -5])[1] == math.inf
    rng = np.random.default_rng(0)
    runs = np.log(rng.gamma(50, 1 / 50, (400, 8)))
    value, error = np.transpose([rule.of_runs([999] * 8, x) for x in runs])
    assert 0.92 < np.mean(abs(value) < error) < 0.99


def sampled(name, value, error, evidence, **more):
    return Rung(
        name, value, error, evidence=evidence, log_z=(value, error), **more
    )


def test_methods_check_each_other():
    low = sampled("low", 0.0, 0.001, Evidence.GUIDED)
    high = sampled("high", 0.7, 0.05, Evidence.UNGUIDED)
    assert rule.verdict([low]).error == math.inf and rule.verdict([low]).doubts
    assert rule.verdict([low, high]) == high
    a, b = Rung("a", 0.0, 0.001), Rung("b", 0.7, 0.05)
    assert rule.verdict([a, b]).error == pytest.approx(0.75)
    vague = sampled("vague", 0.1, 0.2, Evidence.UNGUIDED)
    assert rule.verdict([low, vague]).error == pytest.approx(0.06)
    assert rule.verdict([replace(low, doubts=("phases",)), vague]).error >= 0.2


def test_only_unrelated_methods_give_a_spread():
    a, b = (
        Rung("a", 1.0, guess=0.1, family="bp"),
        Rung("b", 1.3, guess=0.2, family="bp"),
    )
    assert rule.verdict([b, a]).value == 1.0
    assert rule.verdict([b, a]).error == math.inf
    found = rule.verdict([replace(b, family="regions"), a])
    assert 0.3 < found.error < 1 and "spread" in found.doubts[0]


def test_messages_that_are_slow_to_settle_take_turns():
    tn = CASES["clusters"][0]
    slow, whole = (ClusterSeries(problem_of(tn)) for _ in range(2))
    assert slow.step(0.0).error == math.inf
    assert not slow.rungs and not slow.is_short
    assert slow.step(99.0).value == pytest.approx(whole.step(99.0).value)
    assert slow.converged and len(slow.rungs) == 1


def test_compiling_is_not_taken_for_the_pace_of_a_method():
    fresh = numba.njit(lambda x: np.sort(x).sum())
    start, took = time.perf_counter(), stopwatch()
    assert fresh(np.ones(3)) == 3
    assert 0 < took() < (time.perf_counter() - start) / 2


def test_ctrl_c_returns_the_best_so_far(approximate, monkeypatch):
    interrupts = []

    def interrupt(*_):
        interrupts.append(True)
        raise KeyboardInterrupt

    monkeypatch.setattr(Annealed, "step", interrupt)
    tn = CASES["glass"][0]
    found = within(tn, None)
    assert len(interrupts) == 1 and found.seconds < 100
    assert found.value in [rung.value for rung in found.history]


def test_no_time_gives_a_value_without_a_bar():
    found = qg.estimate(tn := ising(12, 12, 0.2), max_time=0)
    assert found.error == math.inf
    assert found.value == pytest.approx(exact_log(tn), abs=1)


def test_it_prints_shows_and_plots(approximate, capsys):
    found = within(CASES["glass"][0], 0.1, progbar=True)
    assert "±" in capsys.readouterr().err
    shown = replace(found, value=1.23456, error=0.012, method="<m>", seconds=2)
    assert str(shown) == "1.235 ± 0.012 (<m>, 2.00 s)"
    page = shown._repr_html_()
    assert "&lt;m&gt;" in page and page.count("<tr>") == len(found.history) + 1
    figure, ax = found.plot()
    assert len(ax.get_legend().texts) == len({r.ladder for r in found.history})
    plt.close(figure)


@pytest.mark.parametrize(
    "tn, terms, options, text",
    [
        (grid(2, 2), None, {"max_time": -1}, "max_time"),
        (grid(2, 2), None, {"max_time": math.inf}, "target_error"),
        (grid(2, 2), None, {"target_error": -1}, "target_error"),
        (grid(2, 2), {0: np.eye(2)}, {}, "no index"),
        (qtn.MPS_w_state(3), {0: np.tri(2)}, {}, "Hermitian"),
    ],
)
def test_bad_input_is_refused(tn, terms, options, text):
    with pytest.raises(ValueError, match=text):
        qg.estimate(tn, terms, **options)


@pytest.mark.parametrize("growth, slack", [(0.0, 1e-12), (0.5, 2.5e-4)])
def test_three_tori_cover_a_term_in_the_log_of_the_side(growth, slack):
    def torus(side):
        best = Rung("", 0.4 * side**3 + growth * math.log(side) + 1, 0.01)
        return tori._Torus(side, side**3, SimpleNamespace(best=best), 1.0)

    found = tori._fitted([torus(side) for side in (4, 6, 8)])
    assert abs(found.value - 0.4) < slack < found.error < 1e-3


def test_exact_contraction_goes_first():
    for tn in (grid(2, 2), grid(4, 4), qtn.TensorNetwork([qtn.Tensor(2.0)])):
        assert [step.method for step in qg.estimate(tn).history] == ["exact"]


def test_a_signed_lattice_meets_its_target_by_the_planar_series(inexact):
    tn = mapped(grid(6, 6), lambda x: x - 0.2)
    found = within(tn, 1e-7)
    assert abs(found.value - exact_log(tn)) < found.error <= 1e-7


def test_single_precision_is_not_taken_for_a_converged_series(inexact):
    tn = mapped(grid(6, 6), lambda x: x.astype("float32"))
    found = within(tn, 1e-8)
    truth = exact_log(mapped(tn, lambda x: x.astype("float64")))
    assert abs(found.value - truth) < found.error < 1e-8


def test_a_slight_step_back_does_not_hide_a_creeping_series():
    steps = [1.0, 0.01, 0.7, -0.01, 0.5, 0.01]
    assert rule.of_series(np.cumsum([0, *steps]))[1] > 1.25


def stepped(ladder, steps):
    rungs = []
    while len(rungs) < steps:
        rungs += filter(None, [ladder.step(math.inf)])
    return rungs


def planar_ladder(problem):
    return next(x for x in ladders_for(problem) if x.name == "planar")


def test_clusters_that_change_nothing_give_no_bar():
    # the toric code: only loops around the torus count, and they add ln 2
    loops, L = np.zeros((2,) * 4 + (4,)), 8
    for a, b, c in np.ndindex(2, 2, 2):
        loops[a, b, c, (a + b + c) % 2, 2 * a + b] = 1
    psi = qtn.TensorNetwork(
        qtn.Tensor(
            loops,
            [
                f"h{i},{j}",
                f"v{i},{j}",
                f"h{(i - 1) % L},{j}",
                f"v{i},{(j - 1) % L}",
                f"k{i},{j}",
            ],
        )
        for i, j in np.ndindex(L, L)
    )
    last = stepped(ClusterSeries(problem_of(psi, None, None)), 3)[-1]
    assert abs(last.value - (L * L + 1) * math.log(2)) > 0.6
    assert last.error == math.inf


@pytest.mark.parametrize(
    "tn",
    [
        regauged(ising(10, 10, 0.44), lambda: [1, 100]),
        regauged(qtn.TN2D_rand(10, 10, 2, seed=0), lambda: [1, 1e4]),
        qg.models.spin_glass((12, 12), 6),
    ],
)
def test_the_boundarys_bar_holds_in_an_ill_conditioned_gauge(tn):
    last = stepped(planar_ladder(problem_of(tn)), 6)[-1]
    assert abs(last.value - exact_log(tn)) < last.error < 1e-3


def test_the_boundary_sums_the_open_indices_that_are_not_physical():
    psi = qtn.PEPS.rand(4, 4, 2, seed=0)
    physical = psi.site_inds[:8]
    last = stepped(planar_ladder(problem_of(psi, None, physical)), 7)[-1]
    truth = qg.NormGBP(psi, "exact", output_inds=physical).run().log_z
    assert abs(last.value - truth) < last.error < 1e-6


def test_samplers_are_not_guided_by_split_gates(approximate):
    rng = np.random.default_rng(0)
    tn = qtn.PEPS.rand(4, 4, 2, seed=0, dist="uniform", cyclic=True)
    for j in range(3):
        tn.gate_(rng.random((4, 4)) ** 3, [(0, j), (0, j + 1)], contract=False)
    for ladder in ladders_for(problem_of(tn)):
        last = stepped(ladder, 5)[-1]
        assert abs(last.value - exact_log(tn)) < last.error < 0.05
    with pytest.raises(ValueError, match="probabilities"):
        qg.GBP(tn, "sites:bp", output_inds=(), gauge="keep").run().sample(9)


def test_a_slow_exact_step_waits_if_a_target_may_be_met_sooner():
    problem = problem_of(ising(4, 4, 0.3))
    for target, cost in (0.0, 0.0), (0.5, 1000.0):
        ladder = ExactLadder(replace(problem, target=target))
        ladder._cost = 1000.0
        assert ladder.cost() == cost


@pytest.mark.parametrize("beta", [0.8, -0.8])
def test_clusters_find_a_doubled_period(beta):
    problem = problem_of(qg.models.ising(beta))
    last = stepped(ClusterSeries(problem), 4)[-1]
    # Onsager's value, for either sign
    assert abs(last.value - 1.60181118) < last.error + 1e-6
    assert last.error < 1e-3


def test_the_boundary_takes_terms_at_any_scale():
    psi = qtn.PEPS.rand(3, 3, 2, seed=0)
    terms = qtn.LocalHam2D(3, 3, qu.ham_heis(2).real).terms
    expected = psi.compute_local_expectation_exact(terms)
    psi.exponent = 200
    ladder = planar_ladder(problem_of(psi, terms, None))
    assert stepped(ladder, 3)[-1].value == pytest.approx(expected, abs=1e-6)


def test_slopes_that_agree_by_chance_give_no_small_bar():
    problem = problem_of(qg.models.ising(0.45))
    ladder = tori.Tori(problem, lambda own: [ExactLadder(own)])
    for side in (4, 6, 8):
        torus = ladder._added(math.inf)
        torus.scheduler.run(math.inf)
        assert torus.side == side
    found = tori._fitted(ladder._tori)
    # Onsager's value
    assert abs(found.value - 0.94338377) < found.error < 1e-3
