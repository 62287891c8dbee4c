"""Every kind of environment answers the same questions, a new one too."""

import math
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import quimb as qu
import quimb.tensor as qtn
from helpers import exact_log, grid, problem_of

import quimb_gbp as qg
from quimb_gbp._base.budget import Budget
from quimb_gbp._base.clock import time_limit
from quimb_gbp._contract.scaled import contract_terms
from quimb_gbp._environments.environment import Environment, Local
from quimb_gbp._estimate.scheduler import Scheduler
from quimb_gbp._estimate.series import Series, Size
from quimb_gbp._front.terms import Sites
from quimb_gbp._tasks.differentiate import differentiate
from quimb_gbp._tasks.measure import measure

pytestmark = pytest.mark.quick
HEISENBERG = np.array(qu.ham_heis(2).real)


class Neighbourhood(Environment):
    """The tensors within some distance, with their outer bonds summed."""

    def __init__(self, source, radius):
        super().__init__(source, Budget())
        self.radius = radius

    def log_z(self):
        everything = range(len(self.source.arrays))
        terms = [self.groups.tensor((i, 0)) for i in everything]
        value, log = contract_terms(terms, {})
        return np.log(complex(value)) + log

    def around(self, groups):
        return [Local.of(self.closed(group)) for group in groups]

    def closed(self, group):
        near, legs = {i for i, _ in group.inside}, self.source.indices.legs
        for _ in range(self.radius):
            bonds = {k for i in near for k in legs[i]}
            near = {i for k in bonds for i in self.groups.holders[k]}
        terms = [
            group.inside.get((i, 0)) or self.groups.tensor((i, 0))
            for i in sorted(near)
        ]
        return contract_terms(terms, group.output)[0]

    def varied(self, tensors):
        return Neighbourhood(replace(self.source, arrays=tensors), self.radius)


def test_a_new_kind_gets_density_matrices_gradients_and_a_ladder():
    psi = qtn.MPS_rand_state(24, 2, dist="uniform", seed=0)
    problem = problem_of(psi, {(11, 12): HEISENBERG}, None)
    source = problem.cache.source
    whole = Neighbourhood(source, 24)
    rho = measure(whole, Sites(source).about_sites((11, 12))).values
    assert np.allclose(rho.reshape(4, 4), psi.partial_trace_exact((11, 12)))

    pull = differentiate(whole, problem.question, source.arrays).pullback
    assert np.allclose(pull(np.ones(1))[-1], rho.reshape(4, 4).T)

    sizes = [
        Size(f"radius {r}", 0.01, partial(Neighbourhood, source, r))
        for r in range(1, 7)
    ]
    scheduler = Scheduler([Series(problem, "neighbourhoods", sizes)])
    scheduler.run(math.inf)
    best, truth = scheduler.best, rho @ HEISENBERG.ravel()
    assert best.method == "radius 6"
    assert 0 < abs(best.value - truth) < best.error < 1e-3


def test_a_new_kind_gets_the_gradient_of_z_and_marginals():
    tn = grid(3, 3)
    toy = Neighbourhood(problem_of(tn).cache.source, 4)
    exact = qg.GBP(tn, "exact").run()
    assert np.allclose(toy.gradient()[4], exact.environment(4).data)
    for ix, expected in exact.marginals().items():
        assert np.allclose(toy.marginals()[ix], expected)


# The regions and the clusters of each kind, and its tolerance.
KINDS = {
    "exact": ("exact", 0, 1e-11),
    "planar": (qg.Planar(6), 0, 1e-6),
    "bp": ("bp", 0, 3e-2),
    "gbp": ("r1", 0, 1e-3),
    "clusters on bp": ("bp", 8, 1e-4),
    "clusters on gbp": ("r1", 8, 2e-4),
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("dtype", ["float64", "complex128"])
def test_every_kind_on_a_flat_network(kind, dtype):
    regions, gloops, tolerance = KINDS[kind]
    tn = grid(4, 4, dtype=dtype)
    gbp, inds = qg.GBP(tn, regions).run(), tn[1, 1].inds[:2]
    joint = tn.contract(all, output_inds=inds, optimize="greedy").data
    assert abs(gbp.contract(gloops=gloops) / joint.sum() - 1) < tolerance
    found = gbp.marginal(inds, gloops=gloops).data
    assert abs(found - joint / joint.sum()).max() < tolerance
    assert gbp.environment("I1,1") @ tn[1, 1] == pytest.approx(1, abs=1e-12)


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_on_a_state(kind):
    regions, gloops, tolerance = KINDS[kind]
    psi, where = qg.models.random_peps(3, 4, 2, 0.1), ((1, 1), (1, 2))
    gbp = qg.NormGBP(psi, regions).run()
    log_z = np.log(gbp.contract(gloops=gloops))
    assert abs(log_z - exact_log(psi.make_norm())) < tolerance
    expected = psi.partial_trace_exact(where, optimize="greedy")
    found = gbp.partial_trace(where, gloops=gloops)
    assert abs(found - expected).max() < tolerance


def test_reading_an_answer_leaves_the_run_as_it_was(approximate):
    gbp = qg.NormGBP(qg.models.random_peps(4, 4, 2, 0.1)).run()
    outcome, state = gbp._run.outcome, gbp.messages.values
    with time_limit(0), pytest.warns(qg.ConvergenceWarning, match="clusters"):
        gbp.contract(gloops=6)
    assert gbp._run.outcome is outcome and gbp.converged
    assert (gbp.messages.values == state).all()
