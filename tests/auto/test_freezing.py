"""For each test of frozen beliefs, a network that goes wrong without it."""

import itertools
import math
import warnings

import networkx as nx
import numpy as np
import pytest
import quimb.tensor as qtn
from helpers import exact_log, log_z, mapped, positive

import quimb_gbp as qg

pytestmark = pytest.mark.usefixtures("approximate")


def dense_glass(spins, beta, seed):
    """Gaussian couplings between all pairs of spins."""
    rng, s = np.random.default_rng(seed), np.array([1.0, -1.0])
    names = [f"s{i}" for i in range(spins)]
    bonds = [
        qtn.Tensor(np.exp(beta * rng.normal() * np.outer(s, s)), pair)
        for pair in itertools.combinations(names, 2)
    ]
    sites = [qtn.Tensor(np.ones(2), [name]) for name in names]
    return qtn.TensorNetwork(bonds + sites)


def failed(tn, regions="auto", **options):
    with pytest.warns(qg.ConvergenceWarning):
        return qg.GBP(tn, regions, output_inds=(), **options).run()


def test_a_value_that_underflow_has_raised_does_not_win():
    # the first stage stops at ln Z = 283
    value = math.exp(log_z(qg.models.ice("diamond"), "r2") / 2)
    assert value == pytest.approx(qg.models.ice_reference(), abs=3e-3)


def test_frozen_regions_that_overcount_do_not_claim_convergence():
    # their fixed point is 3.3 too high, within Shearer's bound on the entropy
    tn = qg.models.spin_glass((3, 3, 3), 2.0, seed=40)
    assert failed(tn, "r1").status == "collapsed"


def test_regions_are_stopped_before_their_beliefs_freeze():
    # left to run, they end near ln Z = 800
    tn = dense_glass(7, 1.0, seed=40)
    assert failed(tn).log_z == pytest.approx(exact_log(tn), abs=1.5)


def test_bp_does_not_overrule_regions_that_froze_far_from_it():
    # BP converges, 12 too high
    tn = qg.models.spin_glass((3, 3, 3), 2.0, seed=49)
    assert failed(tn).log_z == pytest.approx(exact_log(tn), abs=1.0)


def test_bp_does_not_overrule_the_state_from_before_a_freeze():
    # BP converges, 6 too high
    tn = dense_glass(5, 4, 57)
    assert failed(tn).log_z == pytest.approx(exact_log(tn), abs=0.2)


def test_a_signed_belief_that_sums_to_nothing_is_no_fixed_point():
    # Such a state is over 30 too high in ln|Z|. Rounding decides which of
    # these chaotic runs end in one.
    for seed in (57, 189):
        tn = positive(list(nx.complete_graph(4).edges), seed=seed)
        tn = mapped(tn, lambda x: x**30 - 0.02 * x.max() ** 30)
        with warnings.catch_warnings(action="ignore"):
            gbp = qg.GBP(tn, "bp", gauge="keep").run()
        assert not gbp.converged or abs(gbp.log_z - exact_log(tn)) < 5


def test_beliefs_that_truly_vanish_are_upheld():
    gbp = qg.GBP(qg.models.ising(3.0, h=0.1), "r1", method="damped").run()
    assert gbp.converged and gbp.log_z == pytest.approx(6.3, abs=1e-6)
