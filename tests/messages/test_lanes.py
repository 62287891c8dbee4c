"""Lanes and threads change the speed of a sweep, and nothing else."""

import importlib
import multiprocessing
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import numpy as np
import pytest
import quimb.tensor as qtn
import reference
from helpers import grid, kernel_of, log_z, mapped

import quimb_gbp as qg
from quimb_gbp._base import compiled as _compiled
from quimb_gbp._messages import constants
from quimb_gbp._messages.kernels.tables import kernel
from quimb_gbp._messages.kernels.tables.order import order_of

sweep = importlib.import_module("quimb_gbp._messages.kernels.tables.sweep")
CASES = {
    "positive": (grid(9, 9), "r1"),
    "complex": (
        mapped(grid(7, 7, dtype="complex128"), lambda x: x - 0.1),
        "r1",
    ),
    "sparse": (
        qtn.TN_dimer_covering_from_edges(qtn.edges_2d_square(6, 6)),
        "r2",
    ),
}


def test_wide_lanes_equal_the_slow_reference():
    tn = grid(6, 6, cyclic=True)
    gbp = qg.GBP(tn, "r1").run(tol=1e-11)
    assert np.diff(kernel_of(gbp)._lanes.bundles.lane_ptr).max() >= 8
    expected = reference.solve(tn, set(gbp.region_graph.parents), tol=1e-9)[0]
    assert gbp.log_z == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("case", CASES)
def test_one_lane_at_a_time_gives_the_same_sweeps(case, monkeypatch):
    wide = qg.GBP(*CASES[case], diis=False).run(10, tol=0)
    monkeypatch.setattr(constants, "MOST_LANES", 1)
    narrow = qg.GBP(*CASES[case], diis=False).run(10, tol=0)
    assert np.diff(kernel_of(narrow)._lanes.bundles.lane_ptr).max() == 1
    assert narrow.mdiffs == pytest.approx(wide.mdiffs, rel=1e-6)


@pytest.mark.parametrize("case", CASES)
def test_any_number_of_threads_gives_the_same_bits(case, monkeypatch):
    expected = qg.GBP(*CASES[case]).run()
    monkeypatch.setattr(constants, "ENTRIES_A_THREAD", 1)
    monkeypatch.setattr(sweep, "thread_count", lambda: 3)
    found = qg.GBP(*CASES[case]).run()
    assert (found.mdiffs, found.log_z) == (expected.mdiffs, expected.log_z)


@pytest.mark.parametrize("threads", [1, 2, 3])
@pytest.mark.parametrize("cyclic", [False, True])
def test_tiles_and_strips_give_the_bits_of_colour_by_colour(
    threads, cyclic, monkeypatch
):
    def by_colour(*arguments):
        order = order_of(*arguments)
        tasks = order.tasks[np.argsort(order.half, kind="stable")]
        return order._replace(tasks=tasks)

    monkeypatch.setattr(constants, "TILE", 8)
    tn = qg.models.spin_glass((100, 4), 0.4, cyclic)
    with mock.patch.object(kernel, "order_of", by_colour):
        plain = qg.GBP(tn, "r1").run()
    monkeypatch.setattr(constants, "ENTRIES_A_THREAD", 1)
    monkeypatch.setattr(sweep, "thread_count", lambda: threads)
    found = qg.GBP(tn, "r1").run()
    order = kernel_of(found)._order
    assert all(len(strip) for strip in order.rounds(threads)[0])
    assert (np.diff(order.half) < 0).sum() > 10
    assert (found.mdiffs, found.log_z) == (plain.mdiffs, plain.log_z)


@pytest.mark.filterwarnings("ignore:.*fork")
def test_threaded_sweeps_are_safe_in_threads_and_forks(monkeypatch):
    monkeypatch.setattr(constants, "ENTRIES_A_THREAD", 1)
    monkeypatch.setattr(sweep, "thread_count", lambda: 2)
    jobs = [(grid(6, 6, seed=seed), "r1") for seed in range(4)]
    expected = [log_z(*job) for job in jobs]
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(log_z, *zip(*jobs))) == expected
    with multiprocessing.get_context("fork").Pool(2) as pool:
        assert pool.starmap_async(log_z, jobs).get(60) == expected


def test_the_vectorised_log_and_exp_equal_numpys():
    x = np.random.default_rng(0).uniform(-700, 700, 500)
    assert [_compiled.exp(v) for v in x] == pytest.approx(np.exp(x), rel=1e-12)
    y = np.exp(np.append(x, x * 1e-9))
    assert [_compiled.log(v) for v in y] == pytest.approx(
        np.log(y), rel=1e-14, abs=0
    )
