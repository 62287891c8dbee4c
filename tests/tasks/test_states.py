"""Norms, density matrices and gradients of quantum states."""

import math
import tracemalloc

import numpy as np
import pytest
import quimb as qu
import quimb.tensor as qtn
import quimb.tensor.belief_propagation as qbp
import torch
from helpers import jax_gradients, kernel_of, mapped, trace_distance

import quimb_gbp as qg
from quimb_gbp import models

SX, SY, SZ = models.spin_operators()
PAIR = [((0, 0), "A"), ((-1, 0), "B")]


def layered_circuit(n, depth):
    circuit, rng = qtn.Circuit(n), np.random.default_rng(0)
    for layer in range(depth):
        for i in range(n):
            circuit.apply_gate("U3", *rng.random(3), i)
        for i in range(layer % 2, n - 1, 2):
            circuit.apply_gate("CZ", i, i + 1)
    return circuit.psi


TREES = {
    "chain": qtn.MPS_rand_state(7, 3, dtype="complex128", seed=0),
    "tree": qtn.TN_rand_tree(8, 3, phys_dim=2, dtype="complex128", seed=1),
    "product": qtn.MPS_computational_state("0110100"),
    "circuit": layered_circuit(7, 4),
}


@pytest.mark.parametrize("regions", ["auto", "bp", "r1", "r2"])
@pytest.mark.parametrize("kind", TREES)
def test_trees_equal_quimbs_exact_values(kind, regions, approximate):
    psi, rng = TREES[kind].copy(), np.random.default_rng(0)
    psi.exponent = 0.7
    terms = {
        where: rng.normal(size=(2 ** len(where),) * 2)
        + 1j * rng.normal(size=(2 ** len(where),) * 2)
        for where in [(2,), (3, 4), (4, 3), (6, 0), (5, 1, 2)]
    }
    expected = psi.compute_local_expectation_exact(
        terms, optimize="greedy", return_all=True
    )
    expected = {where: complex(x) for where, x in expected.items()}
    gbp = qg.NormGBP(psi, regions).run(tol=1e-12)
    for _ in range(2):
        assert gbp.compute_local_expectation(
            terms, return_all=True
        ) == pytest.approx(expected, abs=1e-9)
    assert psi.compute_local_expectation_gbp(terms, regions) == pytest.approx(
        sum(expected.values()), abs=1e-7
    )
    assert psi.norm_gbp(regions) == pytest.approx(
        np.linalg.norm(psi.to_dense()), rel=1e-10
    )


@pytest.mark.parametrize("gauge", ["keep", "uniform"])
def test_a_ladder_is_exact_in_both_gauges(gauge):
    psi = qtn.PEPS.rand(2, 4, 2, dtype="complex128", seed=0)
    gbp = qg.NormGBP(psi, "r2", gauge=gauge).run(tol=1e-11)
    assert gbp.contract() == pytest.approx(
        np.linalg.norm(psi.to_dense()) ** 2, rel=1e-9
    )
    for where in [((0, 1),), ((1, 2), (0, 1)), ((0, 0), (1, 3))]:
        expected = psi.partial_trace_exact(where, optimize="greedy")
        assert np.allclose(gbp.partial_trace(where), expected, atol=1e-8)
    norm = psi.make_norm()
    for tags in (["I0,1"], ["I0,1", "KET"]):
        found = gbp.environment(tags)
        rest = norm.select(tags, "!all").contract(all, output_inds=found.inds)
        assert np.allclose(found.data, rest.data / gbp.contract(), atol=1e-8)


@pytest.mark.parametrize(
    "psi",
    [
        qtn.PEPS.rand(4, 4, 3, dtype="complex128", seed=1),
        qtn.PEPS3D.rand(2, 2, 3, 2, seed=1),
        qtn.TN_rand_reg(10, 3, 2, phys_dim=2, seed=1),
    ],
)
def test_bp_regions_equal_d2bp(psi):
    peer = qbp.D2BP(psi)
    peer.run(tol=1e-12, tol_rolling_diff=0.0)
    gbp = qg.NormGBP(psi, "bp").run(tol=1e-11)
    assert gbp.contract() == pytest.approx(peer.contract(), rel=1e-9)
    where = (psi.sites[1],)
    assert np.allclose(
        gbp.partial_trace(where), peer.partial_trace(where), atol=1e-9
    )


@pytest.mark.parametrize(
    "psi",
    [
        models.random_peps(4, 4, 2, 0.4, dtype="complex128"),
        qtn.PEPS3D.rand(2, 2, 3, 2, seed=0, dist="uniform"),
        layered_circuit(5, 3),
    ],
)
def test_the_norm_network_gives_the_same_value(psi):
    assert psi.make_norm().contract_gbp("r1") == pytest.approx(
        psi.norm_gbp("r1") ** 2, rel=1e-9
    )


def test_an_overlap_of_two_states():
    a = models.random_peps(2, 4, 2, 0.2, seed=0)
    b = models.random_peps(2, 4, 3, 0.2, seed=1)
    expected = (a.to_dense().T @ b.to_dense()).item()
    assert (a.H & b).contract_gbp("r2", gauge="keep") == pytest.approx(
        expected, rel=1e-9
    )


@pytest.mark.parametrize("alpha", [0.1, 0.35, 0.5])
@pytest.mark.parametrize("dtype", ["float64", "complex128"])
def test_random_peps_converge_and_beat_bp(alpha, dtype):
    ours, plain = [], []
    for seed in range(5):
        psi = models.random_peps(4, 4, 2, alpha, dtype=dtype, seed=seed)
        truth = np.linalg.norm(psi.to_dense())
        ours.append(abs(psi.norm_gbp("r1") / truth - 1))
        plain.append(abs(psi.norm_gbp("bp") / truth - 1))
    assert np.median(ours) < np.median(plain)


def test_keeping_the_gauge_never_joins_ket_and_bra():
    psi = models.random_peps(3, 3, 7, 0.0)
    tracemalloc.start()
    with pytest.warns(qg.ConvergenceWarning):
        gbp = qg.NormGBP(psi, "r1", gauge="keep").run(2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    batches = [b for colour in kernel_of(gbp).schedule.batches for b in colour]
    assert max(b.contraction.tree.operations for b in batches) < 8 * 7**7
    assert peak < 8 * 7**8


def test_layers_kept_apart_equal_the_flattened_norm():
    psi = models.random_peps(3, 4, 3, 0.0)
    flat = psi.make_norm().flatten()
    assert psi.norm_gbp("r1", gauge="keep") ** 2 == pytest.approx(
        flat.contract_gbp("r1"), rel=1e-9
    )


def correlators(gbp):
    return [
        gbp.local_expectation(np.kron(S, S), PAIR).real for S in (SX, SY, SZ)
    ]


def aklt(a, regions="auto", **settings):
    return qg.NormGBP(models.aklt(a), regions, **settings).run()


@pytest.mark.parametrize(
    "a", [0.2, 0.5, 0.8, 0.98, 1.3, 3**0.5, 2.2, 2.25, 2.3, 3.5]
)
def test_aklt_bp_equals_the_closed_forms(a):
    gbp, s = aklt(a, "bp"), a * a
    norm = (
        16 / (3 - s)
        if a < 1
        else (s + 3) ** 2 / 2
        if s < 5
        else (s - 1) ** 3 / (s - 3)
    )
    assert gbp.log_z == pytest.approx(math.log(norm), abs=1e-10)
    xx, yy, _ = correlators(gbp)
    gap = (
        -(1 - s) * (2 * s + 5 * 3**0.5 * a + 7) / (4 * (3 - s)) if a < 1 else 0
    )
    assert xx - yy == pytest.approx(gap, abs=1e-6)
    order = 1.5 * math.sqrt((s - 5) * (s - 1)) / (s - 3) if s > 5 else 0
    assert abs(gbp.local_expectation(SZ, "A")) == pytest.approx(
        order, abs=1e-6
    )
    if a == 0.5:
        assert xx == pytest.approx(-1.2840653, abs=1e-6)


@pytest.mark.parametrize(
    "a, expected",
    [
        (0.2, 0.850744629),
        (0.5, 0.887526363),
        (0.8, 0.964402427),
        (1.3, 1.201809452),
        (3**0.5, 1.446558867),
        (2.0, 1.602852085),
        (2.3, 1.779328099),
        (2.8, 2.096115594),
        (3.5, 2.518257282),
    ],
)
def test_aklt_r1_in_the_papers_basis(a, expected):
    gbp = aklt(a, "r1", gauge="keep")
    assert gbp.log_z / 2 == pytest.approx(expected, abs=1e-8)
    xx, yy, _ = correlators(gbp)
    assert xx == pytest.approx(yy, abs=1e-5) and xx < 0
    assert (abs(gbp.local_expectation(SZ, "A")) > 1e-3) == (a > 2.4)


def test_aklt_r1_orders_between_bp_and_the_truth():
    assert abs(aklt(2.5, "r1", gauge="keep").local_expectation(SZ, "A")) > 0.3


def test_aklt_with_the_defaults_is_close_to_the_truth():
    gbp = aklt(3**0.5)
    xx, _, zz = correlators(gbp)
    assert gbp.log_z / 2 == pytest.approx(1.4472974548, abs=2e-4)
    assert [xx, zz] == pytest.approx([-0.7063636604] * 2, abs=4e-3)


def test_aklt_has_no_spin_three_on_a_bond():
    # the norm alone cannot tell the right B tensor from the misprinted one
    rho = aklt(3**0.5, "bp").partial_trace(PAIR)
    values, vectors = np.linalg.eigh(sum(np.kron(S, S) for S in (SX, SY, SZ)))
    top = vectors[:, values > 2]
    assert top.shape[1] == 7 and abs(top.conj().T @ rho @ top).max() < 1e-12


def test_heisenberg_density_matrices_are_five_times_closer_than_bps():
    neel = {
        (i, j): [(i + j) % 2, (i + j + 1) % 2]
        for i in range(6)
        for j in range(6)
    }
    start = qtn.PEPS.product_state(
        {k: np.array(v, float) for k, v in neel.items()}
    )
    update = qtn.SimpleUpdate(
        start,
        qtn.LocalHam2D(6, 6, qu.ham_heis(2).real),
        D=2,
        compute_energy_final=False,
        progbar=False,
    )
    for tau in (0.3, 0.1):
        update.evolve(30, tau=tau)
    psi = update.state
    runs = [qg.NormGBP(psi, regions).run() for regions in ("r1", "bp")]
    for where in [((2, 2),), ((2, 2), (2, 3)), ((3, 1), (2, 1))]:
        truth = psi.partial_trace_exact(where, optimize="greedy")
        ours, plain = (gbp.partial_trace(where) for gbp in runs)
        assert np.allclose(ours, ours.conj().T) and np.trace(
            ours
        ) == pytest.approx(1)
        assert 5 * trace_distance(ours, truth) < trace_distance(plain, truth)


def test_quimbs_infinite_peps_equals_the_centre_of_a_large_piece():
    geometry = qtn.GeometryInfinite2D.square()
    psi = qtn.PEPSInfinite2D.rand(geometry, 2, seed=0, dist="uniform")
    bond, G = geometry.bond_types[0], np.random.default_rng(0).random((4, 4))
    gauges = {}
    simple = psi.gauge_all_simple(500, 1e-13, gauges=gauges)
    expected = simple.compute_local_expectation_cluster(
        {bond: G}, gauges=gauges
    )
    assert psi.compute_local_expectation_gbp({bond: G}, "bp") == pytest.approx(
        expected, abs=1e-7
    )
    fragment = psi.build_fragment(
        [
            ((x, y), s)
            for x in range(-2, 3)
            for y in range(-2, 3)
            for s in geometry.site_types
        ]
    )
    # far from the centre, the fragment's open bonds no longer matter
    for t in fragment:
        t.isel_(
            {
                k: 0
                for k in t.inds
                if len(fragment.ind_map[k]) == 1
                and t.ind_size(k) == 2
                and k not in fragment.site_inds
            }
        )
    truth = fragment.compute_local_expectation_gbp({bond: G}, "r1")
    found = psi.compute_local_expectation_gbp({bond: G}, "r1")
    assert abs(found - truth) < abs(expected - truth) / 20


def test_an_infinite_state_equals_its_torus():
    cell, torus = (
        aklt(1.5, "r1"),
        qg.NormGBP(models.aklt(1.5, (7, 7)), "r1").run(),
    )
    assert cell.log_z == pytest.approx(torus.log_z / 49, abs=1e-8)
    for offset in (0, 1):
        expected = torus.partial_trace(["A@0,0", f"B@{offset},0"])
        assert np.allclose(
            cell.partial_trace([((0, 0), "A"), ((offset, 0), "B")]),
            expected,
            atol=1e-7,
        )


def test_bad_sites_and_operators_are_refused():
    gbp = qg.NormGBP(models.random_peps(3, 3, 2, 0.1), "r1").run()
    for where, text in [((5, 5), "not a site"), ([(0, 0), (0, 0)], "twice")]:
        with pytest.raises(ValueError, match=text):
            gbp.partial_trace(where)
    with pytest.raises(ValueError, match="2x2"):
        gbp.local_expectation(np.eye(3), (0, 0))
    with pytest.raises(ValueError, match="far"):
        aklt(1.5, "r1").partial_trace([((0, 0), "A"), ((900, 900), "B")])


def test_a_state_that_cannot_converge_says_what_to_try():
    psi = models.random_peps(4, 4, 2, 0.4)
    with pytest.warns(qg.ConvergenceWarning, match="gauge='uniform'"):
        psi.norm_gbp("r1", gauge="keep", max_iterations=500)


@pytest.mark.parametrize(
    "gauge, regions, size",
    [("uniform", "r2", 2), ("keep", "r2", 2), ("keep", "bp", 1)],
)
def test_norm_gradients_are_exact_where_gbp_is(
    gauge, regions, size, approximate
):
    psi = qtn.PEPS.rand(size, 4, 2, dtype="complex128", seed=0)

    def dense_norm(psi):
        return (
            abs(psi.contract(all, optimize="greedy").data) ** 2
        ).sum() ** 0.5

    def ours(psi):
        return psi.norm_gbp(regions, gauge=gauge, tol=1e-11)

    gradients = []
    for norm in (ours, dense_norm):
        live = mapped(psi, lambda x: torch.tensor(x, requires_grad=True))
        norm(live).backward()
        gradients.append(
            np.concatenate(
                [x.grad.resolve_conj().ravel() for x in live.arrays]
            )
        )
    assert np.allclose(*gradients, atol=1e-7)
    jitted = jax_gradients(ours, psi)
    assert np.allclose(
        np.concatenate([x.ravel() for x in jitted.arrays]).conj(),
        gradients[1],
        atol=1e-7,
    )


@pytest.mark.parametrize("backend", ["torch", "jax"])
def test_the_norm_is_a_loss_for_quimbs_optimiser(backend):
    psi = models.random_peps(3, 3, 2, 0.1)
    target = 2 * psi.norm_gbp("r1")
    optimiser = qtn.TNOptimizer(
        psi,
        lambda psi: (psi.norm_gbp("r1") / target - 1) ** 2,
        autodiff_backend=backend,
        progbar=False,
    )
    assert optimiser.optimize(15).norm_gbp("r1") == pytest.approx(
        target, rel=1e-3
    )
