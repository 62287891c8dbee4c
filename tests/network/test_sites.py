"""Tensors that share a site are one factor."""

import numpy as np
import pytest
import quimb as qu
import quimb.tensor as qtn
import torch
from helpers import exact, grid, kicked_ising, log_z, mapped

import quimb_gbp as qg
from quimb_gbp._auto.cache import NetworkCache
from quimb_gbp._auto.settings import ruling_out
from quimb_gbp._base.budget import Budget
from quimb_gbp._messages.attempt import Grouping
from quimb_gbp._network.read import read_source

pytestmark = pytest.mark.usefixtures("approximate")
PSI = qg.models.random_peps(4, 4, 2, 0.3, seed=1)


def sandwich(ket, operator):
    ket, bra = ket.copy(), ket.H
    ket.align_(operator, bra)
    return ket | operator | bra


def test_a_matrix_product_sandwich_is_a_chain():
    tn = sandwich(qtn.MPS_rand_state(8, 3, seed=4), qtn.MPO_ham_heis(8))
    gbp = qg.GBP(tn).run(tol=1e-12)
    assert gbp.region_graph.name == "sites:bp"
    assert gbp.contract() == pytest.approx(exact(tn), rel=1e-10)
    found = gbp.environment(9)
    rest = qtn.TensorNetwork(t for k, t in tn.tensor_map.items() if k != 9)
    expected = rest.contract(
        all, output_inds=found.inds, optimize="greedy"
    ).data / exact(tn)
    assert np.allclose(found.data, expected, atol=1e-9)
    inds = [tn.tensors[3].inds[-1], tn.tensors[12].inds[0]]
    expected = tn.contract(
        all, output_inds=inds, optimize="greedy"
    ).data / exact(tn)
    assert np.allclose(gbp.marginal(inds).data, expected, atol=1e-9)


def test_a_gate_between_bra_and_ket_changes_nothing():
    tn = PSI.H & PSI.gate(np.eye(2), (1, 1))
    for regions in ("bp", "r1"):
        expected = PSI.norm_gbp(regions) ** 2
        assert tn.contract_gbp(f"sites:{regions}") == pytest.approx(expected)
    assert tn.contract_gbp() == pytest.approx(PSI.make_norm().contract_gbp())


@pytest.mark.parametrize("gates", [1, 3])
def test_lazy_gates_on_two_sites_equal_split_ones(gates):
    lazy, split = PSI, PSI
    for seed, where in enumerate([((1, 1), (1, 2)), ((1, 2), (2, 2))] * 2):
        G = qu.expm(0.3 * qu.rand_herm(4, seed=seed, dtype=float))
        lazy = lazy.gate(G, where) if seed < gates else lazy
        if seed < gates:
            split = split.gate(G, where, contract="split", cutoff=0.0)
    expected = split.norm_gbp("bp")
    assert lazy.norm_gbp("sites:bp") == pytest.approx(expected, rel=1e-8)
    rho = lazy.partial_trace_gbp([(1, 2)], "sites:bp")
    assert np.allclose(rho, split.partial_trace_gbp([(1, 2)], "bp"), atol=1e-7)
    expected = (PSI.H & split).contract_gbp("bp")
    assert (PSI.H & lazy).contract_gbp("sites:bp") == pytest.approx(
        expected, rel=1e-8
    )


def test_a_circuit_is_the_same_with_its_gates_unsplit():
    terms = {(5,): qu.pauli("Z"), (5, 6): qu.ham_heis(2)}
    split, whole = (
        kicked_ising(3, 4, 2, gate_contract=option).psi
        for option in ("split-gate", False)
    )
    expected = split.compute_local_expectation_gbp(terms, "bp")
    found = whole.compute_local_expectation_gbp(terms, "sites:bp")
    assert found == pytest.approx(expected, abs=1e-7)


def test_gradients_reach_every_tensor_of_a_site():
    ket = qtn.MPS_rand_state(5, 2, seed=0, dtype="complex128")
    tn, gradients = ket.H & ket.gate(qu.rand_matrix(4, seed=0), (1, 2)), []
    for contract in (lambda tn: tn.contract_gbp(tol=1e-12), exact):
        live = mapped(
            tn, lambda x: torch.tensor(np.array(x), requires_grad=True)
        )
        contract(live).real.backward()
        gradients.append(torch.cat([x.grad.ravel() for x in live.arrays]))
    assert torch.allclose(*gradients, atol=1e-9)


@pytest.mark.parametrize("tag", ["I0", "A"])
def test_a_cell_with_two_layers_equals_the_norm(tag):
    a = np.random.default_rng(0).random((2,) * 5) - 0.3
    links = [("r", "l", (1, 0)), ("u", "d", (0, 1))]
    ket = qg.UnitCell(qtn.Tensor(a, "lrudk", tag), links)
    links += [("R", "L", (1, 0)), ("U", "D", (0, 1))]
    both = qg.UnitCell(ket.tn & qtn.Tensor(a, "LRUDk", tag), links)
    expected = qg.NormGBP(ket, "r1").run().log_z
    assert log_z(both, "sites:r1") == pytest.approx(expected, abs=1e-9)
    expected = qg.NormGBP(ket.tile((5, 5)), "r1").run().log_z
    assert log_z(both.tile((5, 5)), "sites:r1") == pytest.approx(expected)


def test_untagged_tensors_are_absorbed_if_nothing_grows():
    plain = grid(4, 4, cyclic=True)
    tn = plain.copy()
    for ix in list(tn.ind_map):
        tn.insert_operator_(np.eye(2), *(t.tags for t in tn._inds_get(ix)))
    tn = qtn.TensorNetwork(qtn.Tensor(t.data, t.inds) for t in tn)
    bare = qtn.TensorNetwork(qtn.Tensor(t.data, t.inds) for t in plain)
    assert tn.num_tensors == 48
    assert log_z(tn, "sites:r1") == pytest.approx(log_z(bare, "r1"), abs=1e-10)


def test_named_regions_keep_a_factor_for_each_tensor():
    tn = mapped(sandwich(qtn.MPS_rand_state(6, 2), qtn.MPO_rand(6, 2)), abs)
    bare = qtn.TensorNetwork(qtn.Tensor(t.data, t.inds) for t in tn)
    assert log_z(tn, "bp") == pytest.approx(log_z(bare, "bp"), abs=1e-10)
    assert len(qg.GBP(tn, "bp").region_graph.parents) == 18


def test_sites_that_are_joined_in_a_stack_keep_their_own_scales():
    norm = qtn.PEPS.rand(5, 5, 2, seed=0, dist="uniform").make_norm()
    expected = qg.GBP(norm, "sites:bp").run().log_z
    for t in norm.select("I2,2"):
        t.modify(data=t.data * 1e-160)
    found = qg.GBP(norm, "sites:bp").run().log_z
    assert found == pytest.approx(expected - 320 * np.log(10), abs=1e-9)


@pytest.mark.parametrize("dtype, tau", [("float64", 40), ("float32", 15)])
def test_a_strong_gate_keeps_its_weak_part(dtype, tau):
    psi, where = (
        qtn.PEPS.rand(3, 3, 2, seed=1, dist="uniform"),
        [(1, 1), (1, 2)],
    )
    for site in where:
        psi[site].multiply_index_diagonal_(psi.site_ind(site), np.eye(2)[0])
    # on these two spins it is the identity
    gated = psi.gate(np.diag(np.exp([0, 0, 0, tau])), where).astype(dtype)
    assert gated.norm_gbp() == pytest.approx(psi.norm(), rel=1e-3)


def test_a_lazy_product_of_wide_operators_is_a_density_matrix():
    a, b = (qtn.MPO_rand(6, 5, dist="uniform", seed=k) for k in (1, 2))
    Z, rho = qu.pauli("Z").real, a.to_dense() @ b.to_dense()
    expected = np.trace(rho @ qu.ikron(Z, [2] * 6, 2)) / np.trace(rho)
    lazy = a.apply(b, contract=False)
    found = lazy.compute_local_expectation_gbp({(2,): Z}, "bp")
    assert found == pytest.approx(expected, rel=1e-8)


def test_a_free_index_does_not_hide_a_sum_of_networks():
    two = np.zeros((2,) * 4)
    two[0, 0, 0, 0] = two[1, 1, 1, 1] = 1
    tn = mapped(grid(6, 6, cyclic=True), lambda _: two)
    tn[0, 0].new_ind("free", size=2, axis=2, mode="repeat")
    assert tn.contract_gbp(output_inds=()) == pytest.approx(4, rel=1e-9)


def test_a_large_network_may_be_padded_with_zeros():
    n = 50_000
    weights = np.diag([1.0, 1, 0])
    ring = qtn.TensorNetwork(
        qtn.Tensor(weights, (f"x{i}", f"x{(i + 1) % n}")) for i in range(n)
    )
    cache = NetworkCache(read_source(ring, (), False, Budget()), Budget())
    assert cache.sectors(Grouping.TENSORS) == 2


@pytest.mark.parametrize("everywhere", [False, True])
def test_split_gates_do_not_hide_a_sum_of_states(everywhere):
    a, b = (qtn.PEPS.rand(5, 5, 2, seed=k, dist="uniform") for k in (1, 2))
    psi = a + b
    for where in list(psi.gen_bond_coos())[:: 1 if everywhere else 99]:
        psi.gate_(np.eye(4), where, contract="split", cutoff=1e-12)
    right = np.log(a.H @ a + b.H @ b + 2 * (a.H @ b))
    with ruling_out("exact", "planar"):
        assert qg.NormGBP(psi).run().log_z == pytest.approx(right, abs=1e-3)
