"""Samples and all marginals, against exact values."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import quimb.tensor as qtn
import torch
from helpers import Counted, exact_log, grid, hyper_ising, ising, mapped

import quimb_gbp as qg
from quimb_gbp._messages.attempt import Grouping
from quimb_gbp._samplers.annealing import Annealer
from quimb_gbp._samplers.guided import Guide
from quimb_gbp._samplers.pooled import pooled_run

DIMERS = qtn.TN_dimer_covering_from_edges(qtn.edges_2d_square(4, 4))
CASES = {
    "bonds of 3": (grid(3, 4, 3), "r1"),
    "hyper": (hyper_ising(4, 4, 0.4, h=0.1), "r1"),
    "site variables": (qg.models.spin_glass((4, 4), 0.7, True), "sites:r1"),
    "zeros": (qg.models.spin_glass((4, 4), 0.7), "bp"),
    "dimers": (DIMERS, "bp"),
    "frozen guide": (DIMERS, "r1"),
    "ordered magnet": (ising(5, 5, 0.9), "bp"),
    "sparse": (qg.models.ice("square", (6, 6)), "r2"),
    "exact": (grid(3, 4, 3), "exact"),
    "exact dimers": (DIMERS, "exact"),
    "torch": (mapped(grid(3, 3), torch.tensor), "r1"),
}


def solved(tn, regions):
    return qg.GBP(tn, regions, output_inds=()).run()


def assert_unbiased(logs, truth):
    ratios = np.exp(np.array(logs) - truth)
    assert (
        abs(ratios.mean() - 1) < 4 * ratios.std() / len(ratios) ** 0.5 + 1e-9
    )
    assert ratios.std() < 1.5


@pytest.mark.parametrize("case", CASES)
def test_samples_give_the_exact_z_and_marginals(case):
    tn, regions = CASES[case]
    truth, samples = solved(tn, "exact"), solved(tn, regions).sample(60_000)
    assert samples.log_z == pytest.approx(truth.log_z, abs=0.03)
    assert samples.weights.sum() == pytest.approx(1)
    columns = dict(zip(samples.inds, samples.values.T))
    for t in tn:
        own, data = tuple(columns[ix] for ix in t.inds), np.asarray(t.data)
        assert (data[own] > 0).all()
        found = np.zeros(t.shape)
        np.add.at(found, own, samples.weights)
        assert (
            abs(found - np.asarray(truth.marginal(t.inds).data)).max() < 0.025
        )


@pytest.mark.parametrize("pooled", [False, True])
@pytest.mark.parametrize("bad", [False, True])
@pytest.mark.parametrize("case", ["hyper", "dimers", "site variables"])
def test_few_particles_are_unbiased_whatever_the_guide(case, bad, pooled):
    tn, regions = CASES[case]
    gbp = qg.GBP(tn, regions, output_inds=(), init="random" if bad else "auto")
    gbp.run(*((0, 0) if bad else ()))
    guides = [(Guide.of(gbp._environment.solution), 0.6)]
    guides += gbp._environment.guides(False) if pooled else []
    assert_unbiased(
        [pooled_run(guides, False, 24, s).log_z for s in range(1000)],
        exact_log(tn),
    )


def test_annealing_is_unbiased():
    tn = grid(3, 3, 3)
    network = solved(tn, "bp")._run.cache.network(Grouping.TENSORS)
    annealer = Annealer.of(network)
    assert_unbiased(
        [annealer.run(100, s).log_z for s in range(600)], exact_log(tn)
    )


def test_samples_follow_from_the_seed_alone():
    gbp = solved(grid(3, 3), "r1")
    with ThreadPoolExecutor(2) as pool:
        counted = Counted(pool)
        a, b, c = (
            gbp.sample(40_000, *args) for args in ((1,), (1, counted), (2,))
        )
    assert counted.calls == 2
    assert (a.values == b.values).all() and a.log_z == b.log_z != c.log_z


def test_what_cannot_be_sampled_is_refused():
    differ = 1 - np.eye(2)
    odd = qtn.TensorNetwork(
        qtn.Tensor(differ, ix) for ix in ("ab", "bc", "ca")
    )
    for gbp, text in (
        (solved(grid(3, 3, dist="normal"), "exact"), "signs"),
        (qg.GBP(qg.models.ising(0.3)).run(), "finite"),
        (solved(odd, "exact"), "constraints"),
        (solved(odd, "bp"), "constraints"),
    ):
        with pytest.raises(ValueError, match=text):
            gbp.sample(10)
    with pytest.raises(ValueError, match="positive integer"):
        solved(grid(2, 2), "bp").sample(0)


@pytest.mark.parametrize(
    "gbp",
    [
        *(lambda case=case: solved(*CASES[case]) for case in CASES),
        lambda: solved(mapped(grid(3, 3, 3), lambda x: x - 0.2), "bp"),
        lambda: solved(ising(2, 3, 0.3, h=0.2, cyclic=True), "bp"),
        lambda: qg.GBP(qg.models.ising(0.3, h=0.1)).run(),
        lambda: qg.NormGBP(qg.models.random_peps(3, 3, 2, 0.2), "bp").run(),
    ],
)
def test_all_marginals_equal_those_asked_for_singly(gbp):
    gbp = gbp()
    found = gbp.marginals()
    assert len(found) >= 4
    for ix, row in found.items():
        assert np.allclose(row, gbp.marginal(ix).data, atol=1e-6)


def test_one_region_without_children_is_sampled_exactly():
    tn = grid(2, 2)
    samples = qg.GBP(tn, "r1").run().sample(2000)
    assert samples.log_z == pytest.approx(exact_log(tn), abs=0.02)
