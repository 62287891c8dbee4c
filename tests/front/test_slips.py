"""Inputs and surroundings that must neither crash nor pass in silence."""

import io
import itertools
import subprocess
import sys
import time
import tracemalloc

import jax
import numpy as np
import pytest
import quimb as qu
import quimb.tensor as qtn
import torch
from helpers import grid, regauged

import quimb_gbp as qg
from quimb_gbp._base.clock import time_limit
from quimb_gbp._environments.planar.environment import OpenPlane
from quimb_gbp._front import route

HEISENBERG = np.array(qu.ham_heis(2).real)
SQUARE = [("r", "l", (1, 0)), ("u", "d", (0, 1))]


def test_exact_density_matrices_are_sliced_to_fit_the_memory():
    psi, where = qtn.PEPS.rand(4, 4, 3, seed=0), ((0, 0), (3, 3))
    expected = psi.partial_trace_gbp(where, "exact")
    tracemalloc.start()
    found = psi.partial_trace_gbp(where, "exact", max_memory=4e6)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert np.allclose(found, expected, 0, 1e-12) and peak < 4e6


def test_clusters_on_gbp_give_marginals_in_a_steep_gauge():
    tn = regauged(grid(3, 4), lambda: [1, 1e30])
    inds = tn[2, 3].inds
    found = qg.GBP(tn, "r1").run().marginal(inds, gloops=8).data
    expected = qg.GBP(tn, "exact").run().marginal(inds).data
    assert np.allclose(found, expected, 0, 1e-3)


def test_no_call_touches_multiprocessing():
    code = """
import multiprocessing, numba, quimb as qu, quimb.tensor as qtn, quimb_gbp
from quimb_gbp._messages.kernels.tables import sweep
sweep.c.ENTRIES_A_THREAD = 1
psi = qtn.PEPS.rand(3, 3, 2, seed=1)
for k in range(14):
    psi.gate_(qu.Rx(0.1 * k), (1, 1), contract=False)
tn = qtn.TN2D_classical_ising_partition_function(8, 8, 0.3)
multiprocessing.set_start_method(None, force=True)
psi.norm_gbp("bp"), tn.contract_gbp("r1", progbar=True)
assert multiprocessing.get_start_method(allow_none=True) is None
assert not multiprocessing.active_children()
"""
    subprocess.run([sys.executable, "-c", code], check=True)


def test_ctrl_c_in_compiled_code_is_still_ctrl_c():
    with pytest.raises(KeyboardInterrupt), time_limit(None):
        raise SystemError from KeyboardInterrupt()
    with pytest.raises(SystemError), time_limit(None):
        raise SystemError


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_operators_and_exponents_must_be_finite(bad):
    psi = qtn.PEPS.rand(2, 2, 2, seed=0)
    for call in (qg.compute_local_expectation_gbp, qg.estimate):
        with pytest.raises(ValueError, match=r"operator on \(0, 0\)"):
            call(psi, {(0, 0): np.full((2, 2), bad)})
    psi.exponent = bad
    with pytest.raises(ValueError, match="exponent"):
        psi.norm_gbp()


@pytest.mark.parametrize(
    "operator", [qu.ham_heis(2, sparse=True), torch.tensor(HEISENBERG)]
)
def test_any_kind_of_operator_reaches_every_ladder(operator, inexact):
    psi, where = qtn.PEPS.rand(4, 4, 2, seed=1), ((1, 1), (1, 2))
    found = qg.estimate(psi, {where: operator}, target_error=1e-6, max_time=99)
    expected = psi.local_expectation_exact(HEISENBERG, where, "greedy")
    assert abs(found.value - expected) < found.error <= 1e-6


def test_a_ladder_does_not_hide_a_bug(inexact, monkeypatch):
    def broken(*_):
        raise KeyError("a bug")

    monkeypatch.setattr(OpenPlane, "log_z", broken)
    with pytest.raises(KeyError, match="a bug"):
        qg.estimate(grid(5, 5), max_time=99)


def test_a_comparison_prints_in_a_windows_code_page():
    table = qg.compare(grid(3, 3), methods=["boundary"], max_bonds=[2])
    stream = io.TextIOWrapper(io.BytesIO(), encoding="cp1252")
    print(table, file=stream, flush=True)
    assert b"boundary, chi=2" in stream.buffer.getvalue()


def test_slow_clusters_show_no_bar_unless_asked(capsys, monkeypatch):
    ticks = itertools.count(step=10)
    monkeypatch.setattr("tqdm.std.time", lambda: next(ticks))
    for progbar in (False, True):
        grid(4, 4).contract_gbp("bp", gloops=6, progbar=progbar)
        assert ("clusters" in capsys.readouterr().err) == progbar


def test_integer_site_types_are_not_taken_for_tids():
    def site(x, y):
        return (x // 2, y // 2), 1 + 2 * (x % 2) + y % 2

    edges = [
        (site(x, y), site(x + a, y + 1 - a)) for x, y, a in np.ndindex(2, 2, 2)
    ]
    psi, gauges = qtn.PEPSInfinite2D.rand(edges, 2, seed=1, dist="uniform"), {}
    psi.gauge_all_simple_(300, 1e-12, gauges=gauges)
    loop = site(0, 0), site(0, 1), site(1, 0), site(1, 1)
    terms, options = (
        {loop[:2]: HEISENBERG},
        {"gauges": gauges, "gloops": [loop]},
    )
    expected = psi.compute_local_expectation_gloop_expand(terms, **options)
    found = psi.compute_local_expectation_gbp(terms, "bp", **options)
    assert found == pytest.approx(expected, abs=1e-8)


def test_each_compiled_call_has_max_time_if_only_terms_are_traced(monkeypatch):
    psi, info = qg.models.random_peps(3, 3, 2, 0.2), {}

    @jax.jit
    def energy(G):
        return psi.compute_local_expectation_gbp(
            {((0, 0), (0, 1)): G}, "r1", max_time=500, info=info
        )

    first = float(energy(HEISENBERG))
    monkeypatch.setattr(
        route, "perf_counter", lambda: time.perf_counter() + 999
    )
    assert float(energy(2 * HEISENBERG)) == pytest.approx(2 * first)
    assert info["converged"]
