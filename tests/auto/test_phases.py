"""Several phases are found and added, whatever the gauge and the labels."""

import math

import autograd
import networkx as nx
import numpy as np
import pytest
import quimb.tensor as qtn
from helpers import (
    SPIN,
    Z,
    at,
    exact_log,
    ising,
    ising_site,
    ising_state,
    mapped,
    problem_of,
    square_cell,
)

import quimb_gbp as qg
from quimb_gbp._estimate.choose import ladders_for
from quimb_gbp._estimate.rule import verdict

pytestmark = [
    pytest.mark.usefixtures("approximate"),
    pytest.mark.filterwarnings("error::quimb_gbp.AccuracyWarning"),
]
X = np.eye(2)[::-1]
cube = qtn.TN3D_classical_ising_partition_function


def turned(tn, matrix):
    """The same network, with ``matrix(size)`` and its inverse on each bond."""
    tn = tn.copy()
    for ix in tn.inner_inds():
        a, b = (tn.tensor_map[tid] for tid in tn.ind_map[ix])
        G = matrix(tn.ind_size(ix))
        a.gate_(G, ix), b.gate_(np.linalg.inv(G).T, ix)
    return tn


def scrambled(tn, seed):
    rng = np.random.default_rng(seed)
    return turned(
        tn,
        lambda n: (
            np.linalg.qr(rng.normal(size=(n, n)))[0] * rng.uniform(0.5, 2, n)
        ),
    )


def on_some_bonds(tn, G, seed):
    rng = np.random.default_rng(seed)
    return turned(tn, lambda _: G if rng.random() < 0.5 else np.eye(2))


def solved(tn, regions="auto", **options):
    solver = qg.NormGBP if hasattr(tn, "site_ind_id") else qg.GBP
    return solver(tn, regions, **options).run()


@pytest.mark.parametrize("seed", range(3))
def test_relabelled_bonds_leave_no_domain_walls(seed):
    psi = on_some_bonds(ising_state((20, 20), 1.2, cyclic=True), X, seed)
    # Kaufman's formula
    assert solved(psi).log_z == pytest.approx(960.72, abs=0.01)


def regular_magnet(beta, h):
    edges = nx.random_regular_graph(4, 40, 0).edges
    return qtn.TN_classical_partition_function_from_edges(edges, beta, h=h)


MAGNETS = {
    "torus": ising(8, 8, 0.7, h=0.005, cyclic=True),
    "cube": cube(3, 3, 3, 0.5, h=0.01, cyclic=True),
    "random graph": regular_magnet(0.9, 0.01),
    "antiferromagnet": ising(6, 6, 0.8, j=-1.0, cyclic=True),
}


@pytest.mark.parametrize("gauge", ["as given", "signs", "scrambled"])
@pytest.mark.parametrize("name", MAGNETS)
def test_both_phases_of_a_magnet_are_added(name, gauge):
    tn = MAGNETS[name]
    truth = solved(tn, "exact").log_z
    tn = {"signs": on_some_bonds(tn, Z, 0), "scrambled": scrambled(tn, 0)}.get(
        gauge, tn
    )
    assert solved(tn).log_z == pytest.approx(truth, abs=0.02)
    # named regions, and a given start, keep to one
    assert solved(tn, init={}).log_z < truth - 0.3


def test_observables_and_their_gradients_are_of_the_sum():
    psi = ising_state((4, 4), 0.9, 0.02, cyclic=True)
    ours, exact = solved(scrambled(psi, 1)), solved(psi, "exact")
    for read in (
        lambda g: g.local_expectation(Z, (0, 0)),
        lambda g: g.correlation(Z, (0, 0), (2, 2)),
        lambda g: g.local_expectation("ZZZZZ", psi.sites[:5]),
    ):
        assert read(ours) == pytest.approx(read(exact), abs=3e-3)

    def moment(h, regions):
        ket = mapped(psi, lambda x: x * (1 + h * SPIN))
        value = ket.compute_local_expectation_gbp({(0, 0): Z}, regions)
        return value + ket.norm_gbp(regions, strip_exponent=True)[1]

    slopes = [autograd.grad(moment)(0.0, r) for r in ("auto", "exact")]
    assert slopes[0] == pytest.approx(slopes[1], rel=3e-3)


def test_marginals_environments_and_samples_are_of_the_sum():
    tn = qtn.HTN3D_classical_ising_partition_function(3, 3, 3, 0.6, h=0.01)
    ours, exact = (solved(tn, r, output_inds=()) for r in ("auto", "exact"))
    truth = exact.marginals()["s1,1,1"]
    assert 0.3 < truth[0] < 0.7
    assert np.allclose(ours.marginals()["s1,1,1"], truth, atol=5e-3)
    assert np.allclose(
        ours.environment(0).data, exact.environment(0).data, rtol=0.03
    )
    samples = ours.sample(4000)
    drawn = samples.values[:, samples.inds.index("s1,1,1")]
    assert samples.weights @ drawn == pytest.approx(truth[1], abs=0.03)
    assert 1000 < samples.effective_size <= 4000


def test_a_phase_that_only_bp_has_is_not_counted_twice():
    tn = ising(10, 10, 0.38, cyclic=True)
    assert solved(tn).log_z == pytest.approx(
        solved(tn, "exact").log_z, abs=0.15
    )


def test_each_connected_part_has_its_own_phases():
    parts = [ising(5, 5, beta, cyclic=True) for beta in (0.8, 0.9, 0.1)]
    truth = sum(map(exact_log, parts))
    tn = qtn.TensorNetwork([t for p in parts for t in p.mangle_inner_()])
    tn.drop_tags()
    assert solved(tn).log_z == pytest.approx(truth, abs=0.01)


@pytest.mark.parametrize("angle", [0.15, 1.2])
def test_a_cat_has_its_cross_terms_in_any_gauge(angle):
    edges = list(nx.random_regular_graph(3, 30, 0).edges)

    def product(sign):
        spin = np.array([math.cos(angle), sign * math.sin(angle)])
        return qtn.TN_from_edges_and_fill_fn(
            lambda s: spin.reshape(s), edges, 1, phys_dim=2
        )

    cat = product(1) + 0.5 * product(-1)
    ours, exact = solved(scrambled(cat, 0)), solved(cat, "exact")
    assert ours.converged and ours.log_z == pytest.approx(
        exact.log_z, abs=1e-6
    )
    assert ours.local_expectation(X, 0) == pytest.approx(
        exact.local_expectation(X, 0), abs=1e-6
    )


def potts_with_a_shift(dim):
    """Shifting one bond's matrix only relabels the spins."""
    bond, site = np.exp(2.0 * np.eye(3)), np.ones(3)
    for k in range(dim):
        for matrix in np.eye(3), np.roll(bond, int(k == 0), 1):
            site = site[..., None] * matrix.reshape(
                3, *[1] * (site.ndim - 1), 3
            )
    links = [
        (f"a{k}", f"b{k}", to) for k, to in enumerate(np.eye(dim, dtype=int))
    ]
    inds = [ix for link in links for ix in link[:2]]
    return qg.UnitCell(qtn.Tensor(site.sum(0), inds, "A"), links)


@pytest.mark.parametrize("dim, truth", [(2, 4.0007), (3, 6.0000123)])
def test_a_cell_finds_a_period_of_three(dim, truth):
    gbp = solved(potts_with_a_shift(dim))
    assert gbp.log_z == pytest.approx(truth, abs=2e-6)
    assert np.allclose(gbp.marginal("a0").data, 1 / 3)
    again = solved(potts_with_a_shift(dim), init=gbp.messages)
    assert again.log_z == pytest.approx(gbp.log_z, abs=1e-9)


def test_an_antiferromagnetic_state_is_averaged_over_its_translates():
    up = ising_site(0.4, 0, 4)
    cell = square_cell(up[:, ::-1, ::-1])
    gbp, magnet = (qg.NormGBP(x).run() for x in (cell, square_cell(up)))
    assert gbp.log_z == pytest.approx(magnet.log_z, abs=1e-8)
    assert gbp.local_expectation(Z, at(0, 0)) == pytest.approx(0, abs=1e-7)
    pair = [at(0, 0), at(1, 0)]
    assert gbp.local_expectation("ZZ", pair) == pytest.approx(
        -magnet.local_expectation("ZZ", pair), abs=1e-6
    )
    # the bar covers tied phases, whether they are translates or not
    for state in cell, square_cell(up):
        found = qg.estimate(state, {(at(0, 0),): Z}, max_time=1)
        assert found.error > 0.9


def test_the_moment_of_a_signed_supercell_has_a_gradient():
    def energy(beta):
        root = np.array([[1.0, 0], [0, 1]]) + beta * X
        site = np.einsum("su,sl,sd,sr->suldr", *[np.eye(2)] * 4)
        for axis, G in enumerate([root, root, root @ X, root @ X]):
            site = autograd.numpy.moveaxis(
                autograd.numpy.tensordot(site, G, (axis + 1, 0)), -1, axis + 1
            )
        terms = {(at(0, 0), at(1, 0)): "ZZ"}
        return qg.compute_local_expectation_gbp(
            square_cell(site), terms, gloops=4, combine="sum", tol=1e-12
        )

    slope = (energy(0.25 + 1e-5) - energy(0.25 - 1e-5)) / 2e-5
    assert autograd.grad(energy)(0.25) == pytest.approx(slope, rel=1e-5)


def changed(tn, seed):
    """In a random gauge, with new names, in a new order, and with a split
    tensor.
    """
    rng = np.random.default_rng(seed)
    tn = scrambled(tn, seed).reindex(
        {k: f"x{rng.random()}" for k in tn.inner_inds()}
    )
    tensors = [t.transpose(*rng.permutation(t.inds).tolist()) for t in tn]
    tensors = [tensors[k] for k in rng.permutation(len(tensors))]
    last = tensors.pop()
    tensors += last.split(last.inds[:2], cutoff=0.0, method="svd").tensors
    return qtn.TensorNetwork(qtn.Tensor(t.data, t.inds) for t in tensors)


@pytest.mark.filterwarnings("ignore::quimb_gbp.AccuracyWarning")
@pytest.mark.parametrize("seed", range(6))
def test_no_change_of_form_moves_a_value_beyond_its_error(seed):
    beta = np.random.default_rng(seed).uniform(0.6, 1.0) if seed % 2 else 0.12
    tn = [
        cube(3, 3, 4, beta, h=0.01),
        regular_magnet(beta, 0.01),
        ising(7, 7, beta, cyclic=True),
    ][seed % 3]
    truth, forms = solved(tn, "exact").log_z, [tn, changed(tn, seed)]
    values = [solved(x).log_z for x in forms]
    # the method's own error is at most that of BP, on all its phases
    plain = qg.GBP(tn, "bp").run().log_z + math.log(2) * (seed % 2)
    assert abs(values[0] - values[1]) < max(abs(plain - truth), 0.01)
    a, b = (after_steps(x, 4) for x in forms)
    assert abs(a.value - b.value) < 2 * (a.error + b.error) < math.inf


def after_steps(tn, steps):
    """The verdict after a fixed amount of work on each ladder."""
    rungs = []
    for ladder in ladders_for(problem_of(tn)):
        found = [
            ladder.step(math.inf)
            for _ in range(steps)
            if ladder.cost() < math.inf
        ]
        rungs += [r for r in found if r][-1:]
    return verdict(rungs)


@pytest.mark.parametrize("dtype", [float, complex])
def test_two_product_states_interfere(dtype):
    edges = list(nx.random_regular_graph(3, 200, seed=1).edges)
    psi = qtn.TN_from_edges_rand(edges, D=2, phys_dim=2)
    for site in psi.sites:
        t, x = psi[site], np.zeros([2] * 4, dtype)
        t.moveindex_(psi.site_ind(site), 0)
        x[0, 0, 0, 0], x[:, 1, 1, 1] = 1, [np.cos(0.1), np.sin(0.1)]
        t.modify(data=x)
    right = 2 + 2 * np.cos(0.1) ** 200
    assert psi.norm_gbp(squared=True) == pytest.approx(right, rel=1e-9)


def cubic_cell(beta, factor=1.0):
    roots = np.linalg.cholesky(np.exp(abs(beta) * np.outer([1, -1], [1, -1])))
    other = roots[::-1] if beta < 0 else roots
    x = np.einsum("sa,sb,sc,sd,se,sf->abcdef", *[roots, other] * 3)
    links = [
        (a, b, offset)
        for a, b, offset in zip("ace", "bdf", np.eye(3, dtype=int))
    ]
    return qg.UnitCell(qtn.Tensor(factor * x, "abcdef"), links)


@pytest.mark.filterwarnings("ignore::quimb_gbp.AccuracyWarning")
@pytest.mark.parametrize("factor", [1, -1, np.exp(2j)])
def test_a_cold_antiferromagnet_has_the_ferromagnets_value(factor):
    found = qg.contract_gbp(cubic_cell(-0.5, factor))
    assert found == pytest.approx(
        factor * qg.contract_gbp(cubic_cell(0.5)), rel=1e-4
    )
