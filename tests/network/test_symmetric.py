"""Abelian arrays, and the options of quimb's clusters."""

from functools import cache

import numpy as np
import pytest
import quimb as qu
import quimb.tensor as qtn
import symmray as sr

import quimb_gbp as qg
from quimb_gbp._auto.settings import ruling_out

SX = np.array([[0, 0.5], [0.5, 0]])


@cache
def heisenberg(shape, symmetry="U1"):
    edges = qtn.edges_2d_square(*shape)
    terms = sr.ham_heisenberg_from_edges(symmetry, edges)
    psi = sr.PEPS_abelian_rand(symmetry, *shape, 4, phys_dim=2, seed=1)
    update = qtn.SimpleUpdateGen(
        psi,
        qtn.LocalHamGen(terms),
        D=4,
        ordering="sort",
        compute_energy_final=False,
        progbar=False,
    )
    update.evolve(5, tau=0.3)
    return update.get_state(), terms


def test_the_ends_of_a_bond_may_list_other_charges():
    def diagonal(weights):
        legs = [
            sr.BlockIndex(dict.fromkeys(weights, 1), d) for d in (False, True)
        ]
        return sr.U1Array(
            legs, 0, {(k, k): np.full((1, 1), w) for k, w in weights.items()}
        )

    a, b = diagonal({0: 2.0, 1: 3.0}), diagonal({1: 5.0, 2: 7.0})
    assert (
        qtn.Tensor(a, "ij") & qtn.Tensor(b, "ji")
    ).contract_gbp() == pytest.approx(15)


@pytest.mark.parametrize("regions", ["auto", "bp", qg.Planar(24)], ids=str)
def test_a_symmetry_is_kept(regions):
    psi, terms = heisenberg((3, 4))
    with ruling_out("exact", "planar"):
        run = qg.NormGBP(psi, regions).run()
    assert run.local_expectation(SX, (2, 2)) == 0
    assert run.partial_trace((2, 2))[0, 1] == 0
    right = psi.compute_local_expectation_gbp(terms, "exact")
    assert run.compute_local_expectation(terms) == pytest.approx(
        right, rel=0.12
    )


def test_larger_regions_take_abelian_arrays():
    psi = sr.PEPS_abelian_rand(
        "Z2", 3, 4, 2, phys_dim=2, seed=1, dist="uniform"
    )
    run, where = qg.NormGBP(psi, "r1").run(), [(1, 1), (1, 2)]
    exact = qg.NormGBP(psi, "exact").run()
    plain = qg.NormGBP(psi, "bp").run()
    assert abs(run.log_z - exact.log_z) < abs(plain.log_z - exact.log_z) / 2
    assert run.partial_trace(where)[0, 1] == 0


def test_messages_join_only_equal_charges():
    psi, _ = heisenberg((3, 4))
    for init in "auto", "random":
        values = qg.NormGBP(psi, "bp", init=init).run().messages.values
        assert (values == 0).mean() > 0.5


def test_a_charged_operator_has_correlations():
    psi = sr.MPS_abelian_rand("U1", 6, 4, phys_dim=2, seed=1)
    vector = psi.contract().transpose(*psi.site_inds).data.to_dense().ravel()
    right = (
        vector
        @ qu.ikron([SX, SX], [2] * 6, (1, 4))
        @ vector
        / (vector @ vector)
    )
    with ruling_out("exact"):
        found = qg.NormGBP(psi, "bp").run().correlation(SX, 1, 4)
    assert abs(right) > 1e-4 and found == pytest.approx(right, rel=1e-6)


@pytest.mark.parametrize("symmetry", ["U1", "Z2"])
def test_terms_and_gauges_may_be_symmetric(symmetry):
    psi, terms = heisenberg((3, 4), symmetry)
    psi = psi.gauge_all_simple(1000, 1e-13, gauges=(gauges := {}))
    right = psi.compute_local_expectation_gloop_expand(
        terms, gloops=6, gauges=gauges, optimize="greedy"
    )
    found = psi.compute_local_expectation_gbp(
        terms, "bp", gloops=6, gauges=gauges, tol=1e-12
    )
    assert found == pytest.approx(right, rel=1e-8)


@pytest.mark.filterwarnings("ignore::quimb_gbp.AccuracyWarning")
@pytest.mark.parametrize("gloops", ["min", 4, 6])
@pytest.mark.parametrize("combine", ["sum", "prod"])
@pytest.mark.parametrize("normalized", ["local", "separate", "global"])
def test_the_options_of_quimbs_clusters(gloops, combine, normalized):
    terms = {
        ((1, 1), (1, 2)): qu.ham_heis(2).real,
        ((0, 0), (1, 0)): np.diag([1.0, 2, 3, 5]),
    }
    psi = qtn.PEPS.rand(3, 4, 2, seed=1).gauge_all_simple(
        500, 1e-13, gauges=(gauges := {})
    )
    options = {
        "gloops": gloops,
        "combine": combine,
        "normalized": normalized,
        "gauges": gauges,
    }
    right = psi.compute_local_expectation_gloop_expand(terms, **options)
    found = psi.compute_local_expectation_gbp(
        terms, "bp", tol=1e-12, **options
    )
    assert found == pytest.approx(right, rel=1e-8)


def test_the_shortest_loops_need_not_reach_every_site():
    edges = [(0, 1), (1, 2), (2, 0), (2, 3), (3, 4), (4, 5), (5, 2)]
    tn = qtn.TN_from_edges_rand(edges, 2, seed=0, dist="uniform")
    values = [tn.contract_gbp("bp", gloops=k) for k in ("min", 3, None, 4)]
    assert values[0] == values[1] != values[2] == values[3]


def test_norms_that_depend_on_the_tensors_scales_warn():
    psi = qtn.PEPS.rand(3, 4, 2, seed=1).gauge_all_simple(
        500, 1e-13, gauges=(gauges := {})
    )
    with pytest.warns(qg.AccuracyWarning, match="normalize_simple"):
        psi.compute_local_expectation_gbp(
            {(1, 1): SX}, "bp", gloops=4, gauges=gauges, normalized="global"
        )
