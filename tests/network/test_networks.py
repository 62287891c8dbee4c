"""Every kind of network gives the right value, or a clear refusal."""

import math
import warnings

import numpy as np
import pytest
import quimb.tensor as qtn
import scipy.sparse
import sparse
import symmray as sr
import torch
from helpers import (
    exact,
    exact_log,
    grid,
    hyper_ising,
    ising,
    log_z,
    mapped,
    regauged,
)

import quimb_gbp as qg

pytestmark = pytest.mark.quick

RNG = np.random.default_rng(0)
CONVERT = pytest.mark.parametrize("convert", [np.array, torch.tensor])


def network(*specs):
    return qtn.TensorNetwork(
        [
            qtn.Tensor(RNG.random(shape) + 0.1, tuple(inds))
            for inds, shape in specs
        ]
    )


TREES = {
    "scalars": network(("", ()), ("a", (2,)), ("a", (2,)), ("", ())),
    "one scalar": network(("", ())),
    "one tensor": network(("ab", (2, 3))),
    "disconnected": network(
        ("a", (2,)), ("a", (2,)), ("b", (3,)), ("b", (3,))
    ),
    "multibond": network(("abc", (2, 3, 2)), ("ba", (3, 2)), ("c", (2,))),
    "repeated": network(("aab", (3, 3, 2)), ("b", (2,))),
    "repeated bond": network(("aab", (3, 3, 2)), ("a", (3,)), ("b", (2,))),
    "trace": network(("aa", (3, 3))),
    "size 1": network(("ab", (1, 2)), ("bc", (2, 1)), ("ca", (1, 1))),
    "hyper": network(("a", (3,)), ("a", (3,)), ("ab", (3, 2)), ("b", (2,))),
    "same shape, other sizes": network(
        ("ab", (2, 3)), ("bc", (3, 2)), ("a", (2,))
    ),
    "length 2 cycle": ising(1, 2, 0.3, cyclic=(False, True)),
}


@CONVERT
@pytest.mark.parametrize("regions", ["auto", "bp", "r1", "r2"])
@pytest.mark.parametrize("kind", TREES)
@pytest.mark.parametrize("sweeps", [False, True])
def test_odd_shapes_are_exact(kind, regions, convert, sweeps, request):
    if sweeps:
        request.getfixturevalue("approximate")
    tn = TREES[kind]
    number = {ix: i for i, ix in enumerate(tn.ind_map)}
    operands = [x for t in tn for x in (t.data, [number[k] for k in t.inds])]
    value = mapped(tn, convert).contract_gbp(regions, output_inds=())
    assert float(value) == pytest.approx(np.einsum(*operands, []), rel=1e-10)


def test_the_empty_network_is_one():
    assert qtn.TensorNetwork([]).contract_gbp() == 1


def test_exponent_and_negative_scalars_are_included():
    tn = grid(3, 3)
    plain = tn.contract_gbp("r1")
    assert tn.equalize_norms(1.7).contract_gbp("r1") == pytest.approx(
        plain, rel=1e-10
    )
    for scalar in (-3.0, 2j):
        assert (tn | qtn.Tensor(scalar)).contract_gbp("r1") == pytest.approx(
            scalar * plain, rel=1e-10
        )


@pytest.mark.parametrize("scale", [1e200, 1e-200])
def test_values_beyond_the_float_range(scale):
    tn = grid(2, 4)
    mantissa, exponent = mapped(tn, lambda x: x * scale).contract_gbp(
        "r2", strip_exponent=True
    )
    assert mantissa == 1
    assert exponent == pytest.approx(
        math.log10(exact(tn)) + 8 * math.log10(scale), abs=1e-9
    )
    with pytest.warns(RuntimeWarning, match="strip_exponent"):
        value = mapped(tn, lambda x: x * scale).contract_gbp()
    assert value == (math.inf if scale > 1 else 0)


@pytest.mark.parametrize("regions", ["bp", "r1", "r2"])
def test_very_low_temperatures(regions):
    tn = hyper_ising(5, 5, 30.0, h=0.01)
    assert log_z(tn, regions, output_inds=()) == pytest.approx(
        exact_log(tn), abs=1e-5
    )


@CONVERT
@pytest.mark.parametrize("regions", ["bp", "r1", "r2"])
def test_zero_is_exactly_zero(regions, convert, approximate):
    silent = grid(3, 3)
    silent["I1,1"].modify(data=np.zeros((2,) * 4))
    odd_path = qtn.TN_dimer_covering_from_edges([(0, 1), (1, 2)])
    cancelling = qtn.Tensor([1.0, 1.0], "a") & qtn.Tensor([1.0, -1.0], "a")
    for tn in (silent, odd_path, cancelling):
        tn, info = mapped(tn, convert), {}
        assert tn.contract_gbp(regions, info=info) == 0
        assert info["converged"]
        assert tn.contract_gbp(regions, strip_exponent=True) == (0, 0)
    with pytest.raises(ValueError, match="zero"):
        qg.GBP(silent).run().environment("I0,0")


@pytest.mark.parametrize(
    "convert",
    [
        lambda x: x.astype(int),
        lambda x: x.astype(bool),
        sparse.COO,
        scipy.sparse.coo_array,
    ],
)
def test_integer_and_sparse_arrays(convert):
    tn = qtn.TN_dimer_covering_from_edges(qtn.edges_2d_square(2, 5))
    assert mapped(tn, convert).contract_gbp("r2") == pytest.approx(8, rel=1e-9)


def test_parametrised_tensors_and_circuit_amplitudes():
    circuit = qtn.Circuit(3)
    circuit.apply_gate("RY", 0.7, 0, parametrize=True)
    circuit.apply_gate("CNOT", 0, 1)
    circuit.apply_gate("CNOT", 1, 2)
    tn = circuit.psi.isel({f"k{i}": 1 for i in range(3)})
    assert tn.contract_gbp() == pytest.approx(math.sin(0.35), rel=1e-9)


@pytest.mark.parametrize("regions, error", [("exact", 1e-10), ("r2", 1e-6)])
def test_abelian_states_and_operators_give_exact_values(regions, error):
    edges = qtn.edges_2d_square(2, 2)
    psi = sr.TN_abelian_from_edges_rand("U1", edges, 4, phys_dim=2, seed=1)
    terms = sr.ham_heisenberg_from_edges("U1", edges)
    expected = psi.compute_local_expectation_exact(terms, optimize="greedy")
    found = psi.compute_local_expectation_gbp(terms, regions)
    assert found == pytest.approx(expected, abs=error)


def test_the_network_is_never_changed():
    tn = mapped(grid(3, 3), lambda x: x - 0.2)
    before = [(t.inds, tuple(t.tags), t.data) for t in tn]
    for x in tn.arrays:
        x.flags.writeable = False
    for regions in ("exact", "r1"):
        qg.GBP(tn, regions).run().environment("I1,1")
    assert all(
        t.inds == i and tuple(t.tags) == g and t.data is x
        for t, (i, g, x) in zip(tn, before)
    )
    assert tn.exponent == 0


@pytest.mark.parametrize("bad", [math.nan, math.inf])
def test_entries_that_are_not_finite_are_refused_by_name(bad):
    tn = grid(3, 3)
    tn["I1,2"].modify(data=tn["I1,2"].data * bad)
    with pytest.raises(ValueError, match="I1,2.*NaN"):
        tn.contract_gbp()


def test_open_indices_point_to_norm_gbp():
    with pytest.raises(ValueError, match="norm_gbp"):
        qtn.PEPS.rand(2, 2, 2).contract_gbp()


@pytest.mark.parametrize(
    "options, text",
    [
        ({"regions": "r3"}, "r3"),
        ({"regions": 4}, "regions"),
        ({"regions": [["I9,9"]]}, "I9,9"),
        ({"regions": [[999]]}, "999"),
        ({"regions": ["I0,0"]}, "collection"),
        ({"regions": "r1-voxels"}, "no cage"),
        ({"regions": qg.Windows((2, 2, 2))}, "shape"),
        ({"gauge": "flat"}, "gauge"),
        ({"method": "fast"}, "method"),
        ({"init": "zero"}, "init"),
        ({"init": np.ones(3)}, "init"),
        ({"damping": 1.0}, "damping"),
        ({"damping": -0.1}, "damping"),
        ({"diis": "yes"}, "diis"),
        ({"seed": 1.5}, "seed"),
        ({"tol": -1}, "tol"),
        ({"tol": math.nan}, "tol"),
        ({"max_iterations": -1}, "max_iterations"),
        ({"max_memory": 0}, "max_memory"),
        ({"output_inds": ["a"]}, "output_inds"),
        ({"info": []}, "info"),
    ],
)
def test_bad_options_are_refused_by_name(options, text):
    with pytest.raises((ValueError, TypeError), match=text):
        grid(3, 3).contract_gbp(**options)


@pytest.mark.parametrize(
    "tn, regions",
    [
        (grid(6, 6, 12), "r2"),
        (ising(16, 16, 0.3), qg.Windows(10)),
        (mapped(grid(6, 6, 12), torch.tensor), "r2"),
        (qg.models.ice("diamond"), qg.Windows(3)),
    ],
)
def test_regions_that_do_not_fit_are_refused(tn, regions):
    with pytest.raises(ValueError, match="memory"):
        qg.GBP(tn, regions)


def test_the_memory_limit_can_be_moved():
    with pytest.raises(ValueError, match="max_memory"):
        qg.GBP(ising(8, 8, 0.3), "r2", max_memory=1e6)
    assert qg.GBP(ising(8, 8, 0.3), "r2", max_memory=1e8).run().converged


def test_signed_chains_that_cancel_never_converge_to_a_wrong_value(
    approximate,
):
    rng = np.random.default_rng(0)
    for _ in range(300):
        tn = qtn.TensorNetwork(
            qtn.Tensor(rng.integers(-1, 2, (3,) * len(inds)), inds)
            for inds in ("a", "ab", "bc", "c")
        )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", qg.ConvergenceWarning)
            gbp = qg.GBP(tn).run(200)
        if gbp.converged or exact(tn):
            assert gbp.contract() == pytest.approx(exact(tn), abs=1e-6)


def test_separate_lattices_with_the_same_tags_are_not_a_norm():
    a, b = ising(3, 3, 0.5), ising(3, 3, 0.3, h=0.2)
    expected = log_z(a, "r1") + log_z(b, "r1")
    assert log_z(a & b, "r1") == pytest.approx(expected, abs=1e-9)


def test_a_bra_takes_no_name_that_is_in_use():
    ket = network(*((["a", "a*", k], (2, 2, 2)) for k in "xy"))
    expected = np.linalg.norm(ket.contract().data)
    assert ket.norm_gbp() == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("dtype, tilt", [("float32", 1e-8), (float, 1e-60)])
@pytest.mark.parametrize("regions", ["bp", "r1"])
def test_a_steep_gauge_does_not_lose_a_norm(dtype, tilt, regions):
    psi = qtn.PEPS.rand(3, 3, 2, seed=1, dist="uniform")
    rng, where = np.random.default_rng(0), [(1, 1), (1, 2)]
    steep = regauged(
        mapped(psi, lambda x: x.astype(dtype)),
        lambda: rng.permutation([1, tilt]),
    )
    found = qg.NormGBP(steep, regions).run()
    assert found.contract() == pytest.approx(psi.norm() ** 2, rel=3e-4)
    rho = psi.partial_trace_exact(where)
    assert found.partial_trace(where) == pytest.approx(rho, abs=1e-3)


def test_a_small_imaginary_entry_is_not_rounding_error():
    tn = grid(4, 4, seed=1).astype("complex128")
    expected = tn.contract_gbp("bp")
    (bond,) = tn[1, 1].bonds(tn[1, 2])
    tn[1, 1].multiply_index_diagonal_(bond, np.array([1, 1e-16j]))
    tn[1, 2].multiply_index_diagonal_(bond, np.array([1, -1e16j]))
    assert tn.contract_gbp("bp") == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("power", [-60, 60])
def test_a_prefactor_beyond_single_precision_is_kept(power):
    tn = grid(3, 3).astype("float32")
    found = log_z(tn & qtn.Tensor(np.float64(10.0**power)))
    assert found == pytest.approx(exact_log(tn) + power * math.log(10))
