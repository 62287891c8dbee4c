"""Correlations, correlation lengths, and terms on distant sites."""

import math
from functools import reduce

import networkx as nx
import numpy as np
import pytest
import quimb.tensor as qtn
from helpers import SPIN, Z, at, ising_site, ising_state, positive, square_cell

import quimb_gbp as qg

RAISE = np.array([[0.0, 1], [0, 0]])
Y = np.array([[0, -1j], [1j, 0]])


def with_field(tn, ix, matrix):
    tn = tn.copy()
    next(iter(tn._inds_get(ix))).gate_(matrix, ix)
    return tn


def exact_correlation(psi, A, i, j, B):
    def value(G, *where):
        return psi.local_expectation_exact(G, where, optimize="greedy")

    both = value(A @ B, i) if i == j else value(np.kron(A, B), i, j)
    return both - value(A, i) * value(B, j)


@pytest.mark.parametrize(
    "regions, gloops", [("bp", 0), ("r1", 0), ("r2", 0), ("bp", 6)]
)
def test_a_flat_response_equals_finite_differences(regions, gloops):
    tn = qtn.HTN2D_classical_ising_partition_function(4, 5, 0.25, h=0.3)
    A, B, h = np.array([0.3, 2.0]), SPIN, 1e-4

    def solved(tn):
        return qg.GBP(tn, regions, output_inds=()).run(tol=1e-13)

    found = solved(tn).correlations(A, "s1,1", B=B, gloops=gloops)
    assert set(found) == set(tn.ind_map)
    for j in ("s1,2", "s3,4"):
        fields = (with_field(tn, j, np.diag(1 + x * B)) for x in (h, -h))
        up, down = (solved(x).marginal("s1,1", gloops=gloops) for x in fields)
        slope = (up.data - down.data) @ A / (2 * h)
        assert found[j] == pytest.approx(slope, abs=1e-7)


@pytest.mark.parametrize("dtype", ["float64", "complex128"])
@pytest.mark.parametrize("regions, gloops", [("bp", 0), ("bp", 4), ("r1", 0)])
def test_a_states_response_equals_finite_differences(regions, gloops, dtype):
    psi = qtn.PEPS.rand(3, 4, 2, seed=1, dist="uniform", loc=-0.3, dtype=dtype)
    X, h = np.eye(2)[::-1], 1e-4

    def value(x):
        # GBP puts the field on the first site, and BP on the second
        first, second = ((Z, (0, 1)), (X, (2, 3)))[
            :: 1 if regions == "r1" else -1
        ]
        ket = with_field(
            psi, psi.site_ind(first[1]), np.eye(2) + x * first[0] / 2
        )
        gbp = qg.NormGBP(ket, regions).run(tol=1e-13)
        return gbp.local_expectation(*second, gloops=gloops, combine="sum")

    gbp = qg.NormGBP(psi, regions).run(tol=1e-13)
    found = gbp.correlation(Z, (0, 1), (2, 3), X, gloops=gloops)
    assert found == pytest.approx((value(h) - value(-h)) / (2 * h), abs=1e-6)


@pytest.mark.parametrize("dtype", ["float64", "complex128"])
@pytest.mark.parametrize("regions", ["exact", qg.Planar(64), "r1"])
def test_all_kinds_give_any_two_operators(regions, dtype):
    psi = qtn.PEPS.rand(3, 4, 2, seed=2, dist="uniform", loc=-0.2, dtype=dtype)
    gbp, slack = (
        qg.NormGBP(psi, regions).run(),
        5e-4 if regions == "r1" else 1e-11,
    )
    for A, B in (RAISE, RAISE.T), (Y, Y), (Z + Y, RAISE):
        every = gbp.correlations(A, (1, 1), B=B)
        assert list(every) == list(psi.sites)
        for j in (1, 1), (1, 2), (2, 3):
            truth = exact_correlation(psi, A, (1, 1), j, B)
            assert every[j] == pytest.approx(truth, abs=slack)
            assert gbp.correlation(A, (1, 1), j, B) == pytest.approx(
                every[j], abs=1e-11
            )


def test_a_response_is_exact_on_a_tree(approximate):
    tn = positive(list(nx.random_labeled_tree(12, seed=1).edges), 3)
    first, *others = tn.ind_map
    A = np.array([1.0, -2, 0.5])
    found = qg.GBP(tn, "bp").run(tol=1e-13).correlations(A, first)
    for ix in others:
        joint = tn.contract(output_inds=(first, ix)).data
        joint = joint / joint.sum()
        truth = A @ joint @ A - (joint.sum(1) @ A) * (joint.sum(0) @ A)
        assert found[ix] == pytest.approx(truth, abs=1e-9)


def test_the_response_of_r1_is_within_about_two_percent_at_every_distance():
    tn = qtn.HTN3D_classical_ising_partition_function(3, 3, 8, 0.2)
    psi = ising_state((5, 8), 0.3)
    for solver, A, line in (
        (
            lambda r: qg.GBP(tn, r, output_inds=()),
            SPIN,
            [f"s1,1,{k}" for k in range(8)],
        ),
        (lambda r: qg.NormGBP(psi, r), Z, [(2, k) for k in range(8)]),
    ):
        found, truth = (
            solver(r).run().correlations(A, line[0], line)
            for r in ("r1", "exact")
        )
        assert found == pytest.approx(truth, rel=0.021)


def onsager_length(beta):
    return 1 / (math.log(1 / math.tanh(beta)) - 2 * beta)


@pytest.mark.parametrize("beta", [0.3, 0.4])
def test_the_planar_correlation_length_is_onsagers(beta):
    gbp = qg.GBP(qg.models.ising(beta), "planar").run()
    assert gbp.correlation_length() == pytest.approx(
        onsager_length(beta), rel=0.02
    )


def test_each_axis_has_its_own_length():
    cell = qg.models.ising(0.25).supercell((2, 1))
    for regions, slack in ("planar", 0.02), ("r1", 0.02):
        gbp = qg.GBP(cell, regions).run()
        lengths = [2 * gbp.correlation_length(0), gbp.correlation_length(1)]
        assert lengths == pytest.approx([onsager_length(0.25)] * 2, rel=slack)


def test_a_chain_has_the_length_of_its_transfer_matrix():
    site = qtn.Tensor(ising_site(0.7, 0, 2).sum(0), "ab", "A")
    gbp = qg.GBP(qg.UnitCell(site, [("b", "a", (1,))])).run()
    assert gbp.correlation_length() == pytest.approx(
        -1 / math.log(math.tanh(0.7))
    )


def test_the_cubic_length_is_that_of_its_own_correlations():
    links = [
        (f"a{k}", f"b{k}", to) for k, to in enumerate(np.eye(3, dtype=int))
    ]
    inds = [ix for link in links for ix in link[:2]]
    cell = qg.UnitCell(qtn.Tensor(ising_site(0.12, 0, 6).sum(0), inds), links)
    gbp, far = qg.GBP(cell).run(), [((r, 0, 0), "a1") for r in (4, 5)]
    near, further = gbp.correlations(SPIN, "a1", far).values()
    # in three dimensions they fall as exp(-r / length) / r
    decay = -1 / math.log(5 * further / (4 * near))
    assert gbp.correlation_length(0) == pytest.approx(decay, rel=0.05)


@pytest.mark.parametrize("regions", ["planar", "r1", "auto"])
def test_an_infinite_state_has_the_ising_models_correlations(
    regions, approximate
):
    gbp = qg.NormGBP(square_cell(ising_site(0.25 / 2, 0, 4)), regions).run()
    torus = qtn.HTN2D_classical_ising_partition_function(21, 21, 0.25)
    truth = qg.GBP(torus, qg.Planar(12), output_inds=()).run()
    found = gbp.correlations(Z, at(0, 0), [at(4, 0), at(2, -2)])
    expected = truth.correlations(SPIN, "s8,10", ["s12,10", "s10,8"])
    slack = {"planar": 1e-3, "r1": 0.02, "auto": 0.15}[regions]
    assert [*found.values()] == pytest.approx([*expected.values()], rel=slack)


def test_the_default_takes_a_distant_term_by_response(approximate):
    psi, where = ising_state((3, 3, 7), 0.18), ((1, 1, 1), (1, 1, 5))
    spins = qtn.HTN3D_classical_ising_partition_function(3, 3, 7, 0.18)
    exact = qg.GBP(spins, "exact", output_inds=()).run()
    truth = exact.correlation(SPIN, "s1,1,1", "s1,1,5")
    found = psi.compute_local_expectation_gbp({where: "ZZ"})
    assert found == pytest.approx(truth, rel=0.12)
    rho = psi.partial_trace_gbp(where)
    assert np.trace(rho @ np.kron(Z, Z)) == pytest.approx(found, abs=1e-9)


def test_a_term_does_not_depend_on_the_others(approximate):
    psi = qtn.PEPS.rand(5, 5, 2, seed=3)
    terms = {(2, 2): Z, ((0, 0), (0, 1)): "XX", ((1, 1), (4, 3)): "ZX"}
    together = psi.compute_local_expectation_gbp(terms, return_all=True)
    for where, G in terms.items():
        alone = psi.compute_local_expectation_gbp({where: G})
        assert together[where] == pytest.approx(alone, abs=1e-12)


def test_named_clusters_that_do_not_join_the_sites_say_so():
    psi, term = ising_state((5, 8), 0.2), {((2, 0), (2, 6)): "ZZ"}
    with pytest.warns(qg.AccuracyWarning, match="joins"):
        found = psi.compute_local_expectation_gbp(term, "bp", gloops=4)
    truth = psi.compute_local_expectation_gbp(term, "exact")
    assert 1.3 * math.tanh(0.2) ** 6 < found < truth


def test_a_value_that_is_zero_in_some_clusters_is_added():
    even = 1.0 * (np.indices([2] * 4).sum(0) % 2 == 0)
    copy = 1.0 * (np.indices([2] * 3).sum(0) % 3 == 0)
    tn = qtn.Tensor(even, "ladb", "V") & qtn.Tensor(copy, "har", "H")
    tn &= qtn.Tensor(copy, "wbu", "W")
    cell = qg.UnitCell(tn, [("r", "l", (1, 0)), ("u", "d", (0, 1))])
    star = ((0, 0), "H"), ((0, 0), "W"), ((-1, 0), "H"), ((0, -1), "W")
    terms = {star: reduce(np.kron, [Z] * 4)}
    value = qg.compute_local_expectation_gbp(cell, terms, "bp", gloops=12)
    assert value == pytest.approx(1, abs=1e-9)
    with pytest.warns(qg.AccuracyWarning, match="zero in some"):
        qg.compute_local_expectation_gbp(
            cell, terms, "bp", gloops=12, combine="prod"
        )


def test_a_response_that_overshoots_warns():
    gbp = qg.NormGBP(ising_state((10, 10), 0.36), "bp").run()
    with pytest.warns(qg.AccuracyWarning, match="own field"):
        gbp.correlation(Z, (4, 4), (4, 8))


@pytest.mark.parametrize(
    "call, text",
    [
        (lambda g: g.correlation(np.eye(3), (0, 0), (1, 1)), "2 states"),
        (lambda g: g.correlation(Z, (0, 0), (9, 9)), "not a site"),
        (lambda g: g.correlation(Z, (0, 0), (1, 1), np.eye(3)), "2 states"),
        (lambda g: g.correlation_length(), "UnitCell"),
        (
            lambda _: (
                qg.NormGBP(qg.models.aklt(), "bp")
                .run()
                .correlations(np.eye(4), "A")
            ),
            "too many",
        ),
        (
            lambda _: (
                qg.NormGBP(qg.models.aklt(), "bp").run().correlation_length(2)
            ),
            "axes",
        ),
    ],
)
def test_bad_input_is_named(call, text):
    with pytest.raises(ValueError, match=text):
        call(qg.NormGBP(qtn.PEPS.rand(2, 2, 2, seed=0)).run())


def test_an_antiferromagnet_has_the_ferromagnets_length():
    ferro = qg.GBP(qg.models.ising(0.6)).run().correlation_length()
    cell = qg.models.ising(-0.6)
    length = qg.GBP(cell.supercell((2, 2))).run().correlation_length()
    assert 2 * length == pytest.approx(ferro, rel=1e-4)
    with pytest.warns(qg.AccuracyWarning, match="supercell"):
        assert qg.GBP(cell).run().correlation_length() == math.inf


def test_a_live_operator_warns_that_it_gets_no_gradient():
    import torch

    run = qg.NormGBP(qtn.PEPS.rand(2, 2, 2, seed=0)).run()
    with pytest.warns(UserWarning, match="no gradient"):
        run.correlation(torch.tensor(Z, requires_grad=True), (0, 0), (1, 1))
