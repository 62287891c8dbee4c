"""What the default chooses, and the limits on its time and memory."""

import contextlib
import itertools
import sys
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
import pytest
import quimb as qu
import quimb.tensor as qtn
from helpers import exact_log, grid, ising, log_z, mapped, problem_of

import quimb_gbp as qg
from quimb_gbp._auto.cache import NetworkCache
from quimb_gbp._auto.policy import next_attempt
from quimb_gbp._auto.run import Run
from quimb_gbp._auto.settings import Limits, Request, Settings, ruling_out
from quimb_gbp._base import clock as _clock
from quimb_gbp._base.budget import Budget
from quimb_gbp._environments.clusters.environment import Clusters
from quimb_gbp._messages.attempt import Attempt, Outcome, Status
from quimb_gbp._network.read import read_source


def course(tn, status):
    """All attempts, if each ended with `status`. Nothing is run."""
    cache = NetworkCache(
        read_source(tn, None, False, Budget(1e9)), Budget(1e9)
    )
    outcomes = []
    while isinstance(
        step := next_attempt(cache, Settings(), outcomes), Attempt
    ):
        state = np.ones(1)
        outcomes.append(Outcome(step, status, 0, state, 1.0, (state, 1.0)))
    return [o.attempt for o in outcomes if not o.attempt.preliminary]


@ruling_out("planar")
def test_the_strategy_can_be_read_without_running_it():
    (only,) = course(ising(8, 8, 0.3), Status.DEGENERATE)
    assert (only.name, only.method) == ("exact", "two passes")
    attempts = course(grid(30, 30, dist="normal"), Status.DIVERGED)
    assert [
        name for name, _ in itertools.groupby(a.name for a in attempts)
    ] == [
        "r1",
        "bp",
    ]
    assert {a.basis for a in attempts} == {None, *range(6)}
    assert "damping=0.5" in repr(attempts[0])


@ruling_out("exact", "planar")
def test_regions_that_came_close_are_preferred_to_bp_that_fails():
    cache, outcomes = problem_of(grid(6, 6, dist="normal")).cache, []
    while isinstance(
        step := next_attempt(cache, Settings(), outcomes), Attempt
    ):
        end = np.ones(1), 1.0 if step.name == "bp" else 0.01
        outcomes.append(Outcome(step, Status.DIVERGED, 0, *end, end))
    assert (outcomes[-1].attempt.name, step.attempt.name) == ("bp", "r1")


def test_a_signed_network_steps_down_to_bp(approximate):
    tn, info = mapped(grid(6, 6, 2, seed=3), lambda x: x - 0.38), {}
    value = tn.contract_gbp(info=info, gloops=0)
    assert value / tn.contract_gbp("bp") == pytest.approx(1, rel=1e-7)
    tried = [(a["regions"], a["status"]) for a in info["attempts"]]
    assert (tried[0], tried[-1]) == (("r1", "diverged"), ("bp", "converged"))


def test_a_glass_that_freezes_says_so_and_keeps_an_earlier_state():
    tn = qg.models.spin_glass((8, 8, 8), 0.8)
    with pytest.warns(qg.ConvergenceWarning, match="frozen"):
        gbp = qg.GBP(tn).run()
    # from annealing, within 0.04
    assert gbp.log_z == pytest.approx(716.88, abs=1.5)


def test_a_sum_of_states_is_added_up_or_says_that_it_is_not(request):
    psi = qtn.PEPS.rand(3, 3, 2, seed=1, dist="uniform")
    truth = 2 * psi.norm_gbp()
    assert (psi + psi).norm_gbp() == pytest.approx(truth)
    request.getfixturevalue("approximate")
    assert (psi + psi).norm_gbp(info=(info := {})) == pytest.approx(
        truth, rel=1e-4
    )
    assert not info["doubts"]
    with pytest.warns(qg.ConvergenceWarning, match="sum of several"):
        (psi + psi).norm_gbp(init={})


@pytest.mark.parametrize("gauge", ["keep", "uniform"])
@pytest.mark.parametrize("init", ["auto", "uniform"])
def test_a_ghz_state_keeps_its_symmetry(init, gauge):
    def copy(shape):
        data = np.zeros(shape)
        data[(0,) * len(shape)] = data[(1,) * len(shape)] = 1
        return data

    psi = qtn.PEPS.from_fill_fn(copy, 4, 4, 2)
    gbp = qg.NormGBP(psi, "r1", init=init, gauge=gauge).run()
    assert abs(gbp.local_expectation(qu.pauli("Z"), (1, 1))) < 1e-6


def test_a_uniform_start_keeps_a_ferromagnet_symmetric_in_the_uniform_gauge():
    tn = qg.models.ising(0.36, shape=(5, 5))
    gbp = qg.GBP(tn, "r1", init="uniform", gauge="uniform").run()
    assert gbp.marginal("A0@2,2").data == pytest.approx([0.5, 0.5], abs=1e-7)


@pytest.mark.parametrize("wide", [False, True])
def test_messages_stay_usable_whatever_auto_chose(wide, request):
    if wide:
        request.getfixturevalue("approximate")
    tn = ising(8, 8, 0.3, h=0.1)
    messages = qg.GBP(tn).run().messages
    noise = 1 + 1e-3 * np.random.default_rng(0).random(tn[3, 3].shape)
    tn[3, 3].modify(data=tn[3, 3].data * noise)
    for regions in ("auto", "r2"):
        found = log_z(tn, regions, init=messages)
        assert found == pytest.approx(log_z(tn, regions), abs=1e-9)
        assert found == pytest.approx(exact_log(tn), abs=1e-2)
    with pytest.raises(ValueError, match="another shape"):
        qg.GBP(ising(5, 5, 0.3), "r1", init=messages)


@pytest.mark.parametrize(
    "tn, limit",
    [
        (ising(40, 40, 0.3), 1.2e7),
        (ising(18, 18, 0.3), 1e7),
        (ising(20, 20, 0.3), 1e7),
        (qg.models.random_peps(8, 8, 4, 0.2), 1e8),
    ],
)
def test_auto_keeps_within_the_memory_limit(tn, limit):
    solve = tn.norm_gbp if tn.outer_inds() else tn.contract_gbp
    for traced in (False, True):
        tracemalloc.start() if traced else None
        solve(max_memory=limit, strip_exponent=True, info=(info := {}))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert info["converged"] and peak < limit


@pytest.fixture
def ticking(monkeypatch):
    """A clock on which each look takes a second."""
    ticks = itertools.count()
    clock = type("Clock", (), {"perf_counter": lambda: float(next(ticks))})
    monkeypatch.setattr(_clock, "time", clock)


@pytest.mark.parametrize("regions", ["exact", "sites:r1", "bp"])
def test_a_time_limit_keeps_a_state_and_the_run_goes_on(regions, ticking):
    tn = qg.models.spin_glass((8, 8), 0.6)
    expected, gbp = log_z(tn, regions), qg.GBP(tn, regions)
    for _ in range(2):
        with pytest.warns(qg.ConvergenceWarning, match="max_time"):
            assert gbp.run(max_time=8).status == "time limit"
        assert gbp.log_z == pytest.approx(expected, rel=0.15)
        assert gbp.environment("I3,3").ndim == 4
    assert gbp.run().log_z == pytest.approx(expected, abs=1e-11)


def test_the_messages_of_a_run_cut_short_can_start_the_next():
    tn = ising(6, 6, 0.3)
    with pytest.warns(qg.ConvergenceWarning, match="max_time"):
        messages = qg.GBP(tn, "sites:r1").run(max_time=0).messages
    found = log_z(tn, "sites:r1", init=messages)
    assert found == pytest.approx(log_z(tn, "sites:r1"), abs=1e-10)


def test_a_time_limit_covers_planning(ticking):
    tn, info = ising(30, 30, 0.3), {}
    with pytest.warns(qg.ConvergenceWarning, match="time limit"):
        value = tn.contract_gbp(
            "r2", max_time=3, info=info, strip_exponent=True
        )
    assert (info["iterations"], info["regions"]) == (0, "bp")
    assert value[1] * np.log(10) == pytest.approx(log_z(tn, "bp"), rel=0.01)


@contextlib.contextmanager
def interrupted_at(line):
    """Raise KeyboardInterrupt at the package's `line`-th executed line."""
    home, count = str(Path(qg.__file__).parent), itertools.count()

    def trace(frame, event, _):
        name = frame.f_code.co_filename
        if not name.startswith(home) or name.endswith("clock.py"):
            return None
        if event == "line" and next(count) == line:
            raise KeyboardInterrupt
        return trace

    sys.settrace(trace)
    try:
        with contextlib.suppress(KeyboardInterrupt):
            yield count
    finally:
        sys.settrace(None)


@pytest.mark.parametrize(
    "make",
    [
        lambda: qg.GBP(qg.models.spin_glass((5, 5), 0.6), "r1"),
        lambda: qg.GBP(
            qg.models.spin_glass((4, 4), 0.6), "r1", method="damped"
        ),
        lambda: qg.GBP(qg.models.ice("diamond"), "r1"),
        lambda: qg.GBP(grid(5, 5), "exact"),
    ],
)
def test_ctrl_c_at_any_line_changes_nothing(make):
    whole = make()
    with interrupted_at(-1) as lines:
        whole.run()
    for line in np.linspace(0, next(lines) - 1, 25).astype(int):
        gbp = make()
        with interrupted_at(line):
            gbp.run()
        assert gbp.run().log_z == pytest.approx(whole.log_z, abs=1e-11)
        assert (
            abs(len(gbp.mdiffs) - len(whole.mdiffs)) <= len(whole.mdiffs) / 10
        )


def test_a_time_limit_covers_the_norm_of_an_unnormalised_value(monkeypatch):
    left, real = [], Clusters.log_corrections

    def watched(*arguments):
        left.append(_clock.seconds_left())
        return real(*arguments)

    monkeypatch.setattr(Clusters, "log_corrections", watched)
    qg.models.random_peps(3, 3, 2, 0.2).compute_local_expectation_gbp(
        {(1, 1): np.eye(2)}, "bp", gloops=4, normalized=False, max_time=900
    )
    assert left and max(left) < 900


@pytest.mark.parametrize("beta, regions", [(0.55, "r1"), (0.9, "bp")])
def test_faces_stand_in_for_large_voxels_unless_they_freeze(
    approximate, beta, regions
):
    tn = qtn.TN3D_rand(3, 3, 4, 3, seed=0, dist="uniform")
    weights = {ix: np.exp(beta * np.eye(3)) for ix in tn.ind_map}
    for t in tn:
        # a Potts model, whose noise hides the site variables
        matrices = [weights.pop(ix, np.eye(3)) for ix in t.inds]
        legs = [x for k, w in enumerate(matrices) for x in (w, [9, k])]
        t.modify(data=np.einsum(*legs, range(t.ndim)) + 1e-9 * t.data)
    with warnings.catch_warnings(action="ignore", category=qg.AccuracyWarning):
        found = np.log(tn.contract_gbp(info=(info := {})))
    assert info["regions"] == regions
    truth = log_z(tn, "exact")
    gain = abs(log_z(tn, "bp") - truth) / abs(found - truth)
    assert gain > (10 if regions == "r1" else 0.999)


def test_a_late_stand_in_stops_after_its_grace(monkeypatch):
    monkeypatch.setattr("quimb_gbp._auto.constants.STAND_IN_SECONDS", 0.0)
    source = read_source(grid(6, 6), None, False, Budget())
    run = Run(
        NetworkCache(source, Budget()), Settings(request=Request.of("r1"))
    )
    outcome = run.advance(Limits(max_time=0))
    assert outcome.sweeps == 0 and np.isfinite(outcome.log_z)
