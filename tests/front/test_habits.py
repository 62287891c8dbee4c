"""quimb's options, with quimb's meanings."""

import os
import subprocess
import sys

import numpy as np
import pytest
import quimb as qu
import quimb.tensor as qtn
from helpers import grid

import quimb_gbp as qg

PSI = qtn.MPS_rand_state(4, 2, seed=0, dtype="complex128") * 3
TERMS = {(1,): qu.pauli("Y"), (2, 0): qu.rand_herm(4, seed=0)}


@pytest.mark.parametrize("normalized", [True, False])
@pytest.mark.parametrize("get", ["matrix", "array", "tensor"])
@pytest.mark.parametrize("where", [1, range(2), [3, 1], np.array([0, 2])])
def test_density_matrices_take_quimbs_forms(where, get, normalized):
    options = {"get": get, "normalized": normalized}
    sites = where if isinstance(where, int) else tuple(map(int, where))
    expected = PSI.partial_trace_exact(sites, optimize="greedy", **options)
    found = PSI.partial_trace_gbp(where, **options)
    if get == "tensor":
        assert found.inds == expected.inds
        found, expected = found.data, expected.data
    assert found.shape == expected.shape and np.allclose(found, expected)


def test_values_and_norms_take_quimbs_forms():
    options = {"normalized": False, "return_all": True}
    expected = PSI.compute_local_expectation_exact(
        TERMS, optimize="greedy", **options
    )
    found = PSI.compute_local_expectation_gbp(TERMS, **options)
    assert found == pytest.approx({k: complex(v) for k, v in expected.items()})
    rho, trace = qg.NormGBP(PSI).run().partial_trace(1, normalized="return")
    assert [np.trace(rho), trace, PSI.norm_gbp(squared=True)] == pytest.approx(
        [9] * 3
    )
    assert PSI.compute_local_expectation_gbp({}) == 0


@pytest.mark.parametrize(
    "options",
    [{}, {"regions": "bp", "gloops": 6, "tol": 1e-12}, {"regions": "r2"}],
)
def test_an_operator_network_is_a_density_matrix(options):
    rho = qtn.PEPO.rand(2, 3, 3, seed=0, dist="uniform", dtype="complex128")
    dense = np.array(rho.to_dense(optimize="greedy")).reshape((2, 4, 8) * 2)
    expected = np.einsum("aibajb->ij", dense) / np.einsum("aibaib", dense)
    where, G = ((0, 1), (0, 2)), qu.rand_herm(4, seed=1)
    assert np.allclose(
        rho.partial_trace_gbp(where, **options), expected, atol=1e-7
    )
    found = rho.compute_local_expectation_gbp({where: G}, **options)
    assert found == pytest.approx(np.trace(expected @ G), abs=1e-7)


@pytest.mark.parametrize(
    "name, arguments",
    [
        ("contract_gbp", ()),
        ("norm_gbp", ()),
        ("partial_trace_gbp", (0,)),
        ("compute_local_expectation_gbp", (TERMS,)),
        ("NormGBP", ()),
    ],
)
def test_an_unknown_option_names_the_function_called(name, arguments):
    with pytest.raises(TypeError, match=f"{name}.*max_bond"):
        getattr(qg, name)(PSI, *arguments, max_bond=2)


def test_warnings_point_at_the_callers_line():
    with pytest.warns(qg.ConvergenceWarning) as caught:
        qg.models.random_peps(3, 3, 2, 0.2).partial_trace_gbp(
            (1, 1), "r1", max_iterations=1
        )
    assert caught[0].filename == __file__


@pytest.mark.parametrize("regions", ["bp", "r1"])
def test_a_tolerance_of_zero_runs_so_many_sweeps(regions):
    grid(3, 3).contract_gbp(
        regions, tol=0, max_iterations=300, info=(info := {})
    )
    assert info["iterations"] == 300


def test_it_runs_when_numba_cannot_keep_its_cache():
    code = (
        "import quimb.tensor as qtn, numba.core.caching as caching;"
        "caching.CacheImpl._locator_classes = [];"
        "import quimb_gbp; print(qtn.MPS_w_state(3).norm_gbp())"
    )
    env = {k: v for k, v in os.environ.items() if not k.startswith("NUMBA")}
    printed = subprocess.check_output([sys.executable, "-c", code], env=env)
    assert float(printed) == pytest.approx(1)


def test_a_sum_comes_without_its_norm():
    options = {"normalized": "return"}
    expected = PSI.compute_local_expectation_exact(TERMS, **options)
    found = PSI.compute_local_expectation_gbp(TERMS, **options)
    assert found == pytest.approx(expected, rel=1e-10)


def test_sites_count_from_the_end_and_go_round_a_torus():
    torus = qtn.PEPS.rand(3, 3, 2, seed=0, cyclic=True)
    for psi, where in (PSI, (-1, 0)), (torus, [(2, 3), (-1, 1)]):
        expected = psi.partial_trace_exact(where)
        assert psi.partial_trace_gbp(where) == pytest.approx(expected)
    with pytest.raises(ValueError, match="not a site"):
        PSI.partial_trace_gbp(4)


@pytest.mark.parametrize("weight", [-0.5, 0.5j, np.nan])
def test_gauges_must_be_weights(weight):
    gauges = {PSI.bond(0, 1): np.array([1, weight])}
    with pytest.raises(ValueError, match="real and non-negative"):
        PSI.norm_gbp(gauges=gauges)


def test_a_seed_may_be_a_whole_float():
    tn = grid(3, 3)
    assert tn.contract_gbp("bp", seed=1.0) == tn.contract_gbp("bp", seed=1)
