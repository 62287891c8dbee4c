"""Junction trees, against quimb's exact contraction and closed forms."""

import math

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest
import quimb as qu
import quimb.tensor as qtn
import torch
from helpers import (
    exact,
    exact_log,
    grid,
    hyper_ising,
    ising,
    jax_gradients,
    kicked_ising,
    log_z,
    mapped,
)

import quimb_gbp as qg

pytestmark = pytest.mark.quick

DTYPES = ["float64", "complex128", "float32", "complex64"]


def random_network(seed, physical=0):
    """Any graph, with hyper-indices, zeros, signs and phases by chance."""
    rng = np.random.default_rng(seed)
    count, dtype = rng.integers(3, 11), DTYPES[seed % 4]
    inds, size = [[] for _ in range(count)], {}
    for k in range(rng.integers(count, 2 * count)):
        size[f"b{k}"] = rng.choice([1, 2, 2, 3])
        ends = (
            rng.choice([1, 2, 2, 2, 3]) if not physical else rng.choice([2, 3])
        )
        for t in rng.choice(count, ends, replace=False):
            inds[t].append(f"b{k}")
    for t in range(physical):
        size[f"k{t}"] = 2
        inds[t].append(f"k{t}")
    tensors = []
    for t, own in enumerate(inds):
        shape = [size[k] for k in own]
        x = np.array(rng.random(shape) - 0.3 * (seed % 3))
        if "complex" in dtype:
            x = x * np.exp(1j * rng.random(shape))
        x = x * (rng.random(shape) > 0.2 * (seed % 5 == 0) * (x.size > 8))
        tensors.append(qtn.Tensor(np.array(x, dtype), own, f"T{t}"))
    return qtn.TensorNetwork(tensors), 1e-10 if seed % 4 < 2 else 1e-5


def double(tn):
    return mapped(tn, lambda x: x.astype(np.result_type(x, float)))


def open_on(tn, inds):
    """quimb's contraction, constant along the indices that `tn` lacks."""
    ones = [qtn.Tensor(np.ones(size), [ix]) for ix, size in inds.items()]
    found = qtn.TensorNetwork([*tn, *ones]).contract(
        all, output_inds=list(inds), optimize="greedy", preserve_tensor=True
    )
    return np.asarray(found.data)


def assert_close(found, expected, tol):
    assert abs(np.asarray(found) - expected).max() <= tol * abs(expected).max()


@pytest.mark.parametrize("seed", range(60))
def test_everything_equals_quimbs_exact_contraction(seed):
    tn, tol = random_network(seed)
    convert = torch.tensor if seed % 8 < 2 else np.array
    gbp = qg.GBP(mapped(tn, convert), "exact", output_inds=()).run()
    tn, rng = double(tn), np.random.default_rng(seed)
    z = exact(tn)
    assert_close(gbp.contract(), z, tol)
    inds = rng.choice(list(tn.ind_map), 3, replace=False).tolist()
    expected = open_on(tn, {ix: tn.ind_size(ix) for ix in inds}) / z
    assert_close(gbp.marginal(inds).data, expected, tol)
    for tags in (["T0"], ["T1", "T2"]):
        found = gbp.environment(tags)
        rest = tn.select(tags, "!any")
        expected = open_on(rest, dict(zip(found.inds, found.shape))) / z
        assert_close(found.data, expected, tol)


@pytest.mark.parametrize("seed", range(24))
def test_density_matrices_equal_those_of_the_dense_state(seed):
    psi, tol = random_network(seed, physical=3)
    gbp = qg.NormGBP(psi, "exact", output_inds=["k0", "k1", "k2"]).run()
    dense = open_on(double(psi), {"k2": 2, "k0": 2, "k1": 2}).reshape(4, 2)
    rho = dense @ dense.conj().T
    assert_close(gbp.contract(), np.trace(rho), tol)
    assert_close(gbp.partial_trace(["k2", "k0"]), rho / np.trace(rho), tol)


def test_the_regions_are_a_junction_tree():
    tn = ising(4, 5, 0.3, h=0.2)
    gbp = qg.GBP(tn).run(info=(info := {}))
    graph = gbp.region_graph
    assert graph.name == info["regions"] == "exact"
    assert sum(graph.counting_numbers.values()) == 1
    regions = [list(parent) for parent in graph.parents]
    for same in (regions, graph, qg.RegionGraph(tn, "exact")):
        assert log_z(tn, same) == pytest.approx(exact_log(tn), abs=1e-10)
    graph.draw(), gbp.plot()


def test_what_does_not_fit_is_refused_with_its_cost():
    with pytest.raises(ValueError, match=r"operations.*GB.*'auto'"):
        ising(64, 64, 0.3).contract_gbp("exact")
    with pytest.raises(ValueError, match="max_memory"):
        ising(16, 16, 0.3).contract_gbp("exact", max_memory=1e6)
    with pytest.raises(
        ValueError, match="finite network or an infinite chain"
    ):
        qg.contract_gbp(qg.models.ising(0.3), "exact")


def test_little_memory_changes_no_answer():
    tn = ising(12, 12, 0.4, h=0.1)
    ample, tight = (
        qg.GBP(tn, "exact", max_memory=size).run() for size in (1e9, 6e6)
    )
    for tags in (["I0,0"], ["I5,5", "I5,6"], ["I11,3"]):
        assert_close(
            tight.environment(tags).data, ample.environment(tags).data, 1e-12
        )


@pytest.mark.parametrize("seed", [1, 4, 5, 8])
def test_gradients_equal_those_of_exact_contraction(seed):
    tn, gradients = random_network(seed)[0], []
    tn |= qtn.Tensor(np.arange(1.0, 5).reshape(2, 2).astype(tn.dtype), "zz")

    def loss(contract):
        return lambda tn: (contract(tn) * (1 + 2j)).real

    def ours(tn):
        return tn.contract_gbp("exact", output_inds=())

    for contract in (ours, exact):
        live = mapped(tn, lambda x: torch.tensor(x, requires_grad=True))
        loss(contract)(live).backward()
        gradients.append(np.concatenate([x.grad.ravel() for x in live.arrays]))
    assert_close(*gradients, 1e-10)
    jitted = jax_gradients(loss(ours), tn).arrays
    assert_close(
        np.concatenate([x.ravel() for x in jitted]).conj(), gradients[1], 1e-10
    )


@pytest.mark.parametrize("regions", ["auto", "sites:r1"])
def test_jitted_and_plain_calls_choose_alike(regions, approximate):
    tn = ising(8, 8, 0.3, h=0.1)
    arrays, skeleton = qtn.pack(mapped(tn, jnp.array))
    plain, traced = {}, {}
    value = jax.jit(
        lambda x: qtn.unpack(x, skeleton).contract_gbp(regions, info=traced)
    )(arrays)
    assert value == pytest.approx(
        tn.contract_gbp(regions, info=plain), rel=1e-12
    )
    assert traced["regions"] == plain["regions"] != "r1"


@pytest.mark.parametrize("regions", ["auto", "bp", "r1"])
def test_a_chain_with_a_long_memory_takes_two_passes(regions):
    step = np.array([[1 - 1e-4, 1e-4], [1e-4, 1 - 1e-4]])
    links = [qtn.Tensor(step, [f"x{i}", f"x{i + 1}"]) for i in range(3000)]
    start = np.array([0.95, 0.05])
    tn = qtn.TensorNetwork([qtn.Tensor(start, ["x0"]), *links])
    gbp = qg.GBP(tn, regions, output_inds=()).run()
    expected = start @ np.linalg.matrix_power(step, 3000)
    assert_close(gbp.marginal("x3000").data, expected, 1e-11)
    assert len(gbp.mdiffs) <= 2


def test_a_long_w_state_is_normalised():
    assert qtn.MPS_w_state(3000).norm_gbp("bp") == pytest.approx(1, abs=1e-10)


def chain(matrix):
    return qg.UnitCell(qtn.Tensor(matrix, "lr", "A"), [("r", "l", (1,))])


@pytest.mark.parametrize("regions", ["auto", "bp"])
def test_an_infinite_chain_gives_its_leading_eigenvalue(regions):
    for seed in range(50, 80):
        matrix = np.random.default_rng(seed).normal(size=(4, 4))
        leading = max(np.linalg.eigvals(matrix), key=abs)
        if leading.imag:
            with pytest.warns(qg.ConvergenceWarning, match="not unique"):
                gbp = qg.GBP(chain(matrix), regions).run()
            assert gbp.status == "degenerate"
            assert gbp.log_z == pytest.approx(math.log(abs(leading)))
        else:
            found = qg.contract_gbp(chain(matrix), regions)
            assert found == pytest.approx(leading.real, rel=1e-12)


@pytest.mark.parametrize("size", [3, 20])
def test_an_infinite_state_equals_the_middle_of_a_long_one(size):
    a = np.random.default_rng(0).normal(size=(size, size, 2)) + 0.3
    cell = qg.UnitCell(qtn.Tensor(a, "lrk", "A"), [("r", "l", (1,))])
    long = qtn.MatrixProductState([a[0], *[a] * 600, a[:, 0]])
    found = qg.NormGBP(cell).run().partial_trace([((2,), "A"), ((-1,), "A")])
    assert_close(found, long.partial_trace_gbp([303, 300]), 1e-9)


def test_a_chain_with_longer_links_equals_its_long_ring():
    x = np.random.default_rng(1).random((2, 2, 2, 2))
    links = [("a", "b", (1,)), ("c", "d", (-2,))]
    cell = qg.UnitCell(qtn.Tensor(x, "abcd", "A"), links)
    gbp, ring = qg.GBP(cell).run(), qg.GBP(cell.tile([60])).run()
    assert gbp.log_z == pytest.approx(ring.log_z / 60, abs=1e-12)
    assert_close(
        gbp.environment("A").data, ring.environment("A@5").data, 1e-10
    )
    pair = ring.marginal(["c@5", "a@8"]).data
    assert_close(gbp.marginal(["c", ((3,), "a")]).data, pair, 1e-10)
    assert len(gbp.region_graph.parents) >= 1


def test_a_circuit_gives_exact_amplitudes_and_observables():
    circuit = kicked_ising(3, 4, 3)
    dense = circuit.psi.contract(all, optimize="greedy")
    dense = dense.to_dense([f"k{q}" for q in range(12)]).ravel()
    tn = circuit.amplitude_tn("0" * 12, simplify_sequence="R")
    assert tn.contract_gbp(output_inds=()) == pytest.approx(
        dense[0], rel=1e-10
    )
    expected = (abs(dense) ** 2).reshape(32, 2, -1).sum((0, 2)) @ [1, -1]
    found = circuit.psi.compute_local_expectation_gbp({(5,): qu.pauli("Z")})
    assert found == pytest.approx(expected, abs=1e-10)


def test_small_counting_problems_are_exact():
    clauses = [(1, 2, -3), (-1, 3, 4), (2, -4, 5), (-2, -5, 1), (3, 5, -1)]
    tn = qtn.HTN_from_clauses(clauses, mode="dense")
    models = sum(
        all(any((k > 0) == x[abs(k) - 1] for k in c) for c in clauses)
        for x in np.ndindex((2,) * 5)
    )
    assert tn.contract_gbp(output_inds=()) == pytest.approx(models, rel=1e-12)
    free = np.array([[1.0, 1.0], [1.0, 0.0]])
    pairs = [
        qtn.Tensor(free, [f"v{a}", f"v{b}"])
        for a, b in nx.petersen_graph().edges
    ]
    assert qtn.TensorNetwork(pairs).contract_gbp() == pytest.approx(
        76, rel=1e-12
    )


MANY = [[0.9, 0.1]] * 400 + [[0.1, 0.9]] * 400


@pytest.mark.parametrize("convert", [np.array, torch.tensor])
@pytest.mark.parametrize("regions", ["exact", "bp", "r1"])
@pytest.mark.parametrize("loops", [False, True])
def test_no_product_loses_its_value(loops, regions, convert):
    base = hyper_ising(3, 3 if loops else 1, 0.3)
    plain = log_z(base, regions, output_inds=())
    many = [qtn.Tensor(np.array(v), ["s1,0"]) for v in MANY]
    tiny = [
        qtn.Tensor(np.array([1, 1e-200]), ["s1,0"]),
        qtn.Tensor(np.eye(2), ["s1,0", "x"]),
        qtn.Tensor(np.array([1e-200, 1]), ["x"], "END"),
    ]
    for extra, log in ((many, 400 * math.log(0.09)), (tiny, math.log(1e-200))):
        tn = mapped(qtn.TensorNetwork([*base, *extra]), convert)
        gbp = qg.GBP(tn, regions, output_inds=()).run()
        assert gbp.log_z == pytest.approx(plain + log, abs=1e-8)
        assert_close(gbp.marginal("s1,0").data, np.full(2, 0.5), 1e-6)
    found = np.asarray(gbp.environment("END").data)
    assert found == pytest.approx([0.5e200, 0.5], rel=1e-6)


def test_single_precision_keeps_its_range_too():
    tn = mapped(
        grid(3, 40), lambda x: torch.tensor(x**20, dtype=torch.float32)
    )
    expected = exact_log(mapped(tn, lambda x: x.double().numpy()))
    assert log_z(tn, "exact") == pytest.approx(expected, rel=1e-5)
