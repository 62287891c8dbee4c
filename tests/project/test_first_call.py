"""Before anything is compiled, the same calls give the same results."""

import math
import os
import subprocess
import sys
import time

import numpy as np
import pytest
import quimb.tensor as qtn
from helpers import grid, mapped

import quimb_gbp as qg
from quimb_gbp._base import jit
from quimb_gbp._base.clock import time_limit
from quimb_gbp._base.ragged import Ragged
from quimb_gbp._contract.elimination import greedy_order
from quimb_gbp._contract.search import Goal, _eliminated, find_tree
from quimb_gbp._regions import ring_search
from quimb_gbp._samplers.annealing import Annealer

RULE = 1.0 * (np.indices([2] * 4).sum(axis=0) == 2)
ICE = mapped(grid(4, 4, cyclic=True), lambda _: RULE)
NETWORKS = {
    "glass": (qg.models.spin_glass((5, 5), 0.8, cyclic=True), "sites:r1"),
    "cube": (qtn.TN3D_rand(3, 3, 3, 2, seed=0, dist="uniform"), "r1-voxels"),
    "ice": (ICE, "r1"),
    "three states": (grid(4, 4, 3), "r1"),
    "single": (grid(4, 4).astype("float32"), "r1"),
    "signed": (mapped(grid(4, 4), lambda x: x - 0.25), "r1"),
    "complex": (mapped(grid(4, 4), lambda x: x + 0.2j * x**2), "r1"),
}


def both_ways(monkeypatch, call):
    results = []
    for mode in "always", "never":
        monkeypatch.setattr(jit, "MODE", mode)
        results.append(call())
    return results


@pytest.mark.parametrize("name", NETWORKS)
def test_values_do_not_depend_on_compiling(monkeypatch, name):
    tn, regions = NETWORKS[name]

    def call():
        run = qg.GBP(tn, regions).run()
        clusters = tn.contract_gbp("bp", gloops=6)
        return run.contract(), clusters, tn.contract_gbp("exact")

    warm, cold = both_ways(monkeypatch, call)
    assert cold == pytest.approx(warm, rel=1e-5 if name == "single" else 1e-9)


@pytest.mark.parametrize("name", ["cube", "three states"])
def test_samplers_draw_the_same(monkeypatch, name):
    run = qg.GBP(NETWORKS[name][0], "r1").run()
    warm, cold = both_ways(monkeypatch, lambda: run.sample(200))
    np.testing.assert_array_equal(warm.values, cold.values)
    assert cold.log_z == pytest.approx(warm.log_z, abs=1e-9)
    annealer = Annealer.of(run._environment.network)
    warm, cold = both_ways(monkeypatch, lambda: annealer.run(500, 0).log_z)
    assert cold == pytest.approx(warm, abs=1e-9)


def test_an_uncompiled_sampler_keeps_hard_constraints(monkeypatch):
    monkeypatch.setattr(jit, "MODE", "never")
    drawn = qg.GBP(ICE, "r1").run().sample(4000)
    assert drawn.log_z == pytest.approx(np.log(2970), abs=0.1)


def test_a_slow_loop_starts_again_compiled(monkeypatch):
    tn, loop = grid(6, 6), ring_search.search
    right = qg.RegionGraph(tn, "r1").parents
    answers = iter([False] * 9)
    monkeypatch.setattr(loop, "spent", np.inf)
    monkeypatch.setattr(loop, "pays", lambda *_: next(answers, True))
    assert qg.RegionGraph(tn, "r1").parents == right
    assert next(answers, None) is None


def test_a_deadline_sends_the_compiling_to_another_process(
    tmp_path, monkeypatch
):
    source = """
from quimb_gbp._base.jit import compiled

@compiled(1.0)
def total(x):
    return x.sum()
"""
    (tmp_path / "a_loop.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(jit, "MODE", "auto")
    from a_loop import total

    total.spent, x = 2.0, np.ones(3)
    for _ in range(600):
        with time_limit(1):
            assert total(x) == 3
        if total.dispatcher.signatures:
            break
        time.sleep(0.1)
    assert total.dispatcher.stats.cache_hits
    assert not total.dispatcher.stats.cache_misses


def test_a_small_first_call_compiles_nothing(tmp_path):
    code = (
        "import quimb_gbp as qg;"
        "qg.models.spin_glass((6, 6), 0.5).contract_gbp('r1')"
    )
    settings = {"NUMBA_CACHE_DIR": str(tmp_path), "QUIMB_GBP_COMPILE": "auto"}
    subprocess.run(
        [sys.executable, "-c", code], env=os.environ | settings, check=True
    )
    ours = "tables", "_regions", "_messages", "_contract", "kernels"
    assert not [
        p for p in tmp_path.rglob("*.nbi") if p.parent.name.startswith(ours)
    ]


def test_an_interpreted_search_for_a_tree_keeps_to_its_effort(monkeypatch):
    monkeypatch.setattr(jit, "MODE", "never")
    # only an order of elimination contracts a binary tree this cheaply
    scopes = Ragged.from_rows(
        [k, *(j for j in (2 * k + 1, 2 * k + 2) if j < 255)]
        for k in range(255)
    )
    sizes = np.full(255, 2)
    assert find_tree(scopes, sizes, Goal(operations=1e4))
    bits = np.log2(sizes)
    assert _eliminated(scopes, bits, 1e4, None, 0.0)[0] == math.inf


@pytest.mark.parametrize("seed", [None, 1])
def test_the_order_of_elimination_does_not_depend_on_compiling(
    monkeypatch, seed
):
    tn = qtn.TN_rand_reg(40, 3, 2, seed=0)
    number = {ix: k for k, ix in enumerate(tn.ind_map)}
    scopes = Ragged.from_rows([number[ix] for ix in t.inds] for t in tn)
    warm, cold = both_ways(
        monkeypatch, lambda: greedy_order(scopes, np.ones(60), 1e9, seed)
    )
    assert warm[0] == cold[0] and (warm[1] == cold[1]).all()
