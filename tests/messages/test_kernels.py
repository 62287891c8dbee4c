import math

import autoray as ar
import jax.numpy as jnp
import numpy as np
import pytest
import quimb.tensor as qtn
import reference
import torch
from helpers import (
    exact_log,
    grid,
    hyper_ising,
    kernel_of,
    log_z,
    mapped,
    positive,
)

import quimb_gbp as qg
from quimb_gbp._messages import constants
from quimb_gbp._messages.kernels.batched import BatchedKernel
from quimb_gbp._messages.kernels.tables.kernel import TableKernel

CASES = {
    "square r1": (grid(3, 4), "r1"),
    "square r2": (grid(3, 4), "r2"),
    "torus": (grid(4, 4, cyclic=True), "r1"),
    "bonds of 3": (grid(3, 3, 3), "r1"),
    "bonds of 6": (grid(3, 3, 6), "r1"),
    "hyper": (hyper_ising(4, 4, 0.3, h=0.2), "r1"),
    "kagome": (positive(qtn.edges_2d_kagome(2, 2)), "r1"),
    "cubes": (positive(qtn.edges_3d_cubic(2, 2, 3)), "r1-voxels"),
}


@pytest.mark.parametrize("case", CASES)
def test_both_kernels_equal_the_slow_reference(case):
    tn, regions = CASES[case]
    graph = qg.RegionGraph(tn, regions, output_inds=())
    expected, beliefs = reference.solve(tn, set(graph.parents))
    region = sorted(max(graph.parents, key=len))
    for kernel, convert in (
        (TableKernel, np.array),
        (BatchedKernel, torch.tensor),
    ):
        for method in ("auto", "damped", "double-loop"):
            gbp = qg.GBP(
                mapped(tn, convert), graph, output_inds=(), method=method
            )
            gbp.run(tol=1e-11)
            assert isinstance(kernel_of(gbp), kernel)
            assert gbp.log_z == pytest.approx(expected, abs=1e-9)
            found = np.asarray(gbp.marginal(region).data)
            assert abs(found - beliefs[frozenset(region)]).max() < 1e-9


@pytest.mark.parametrize("dtype", ["float64", "complex128"])
@pytest.mark.parametrize("gauge", ["keep", "uniform"])
def test_kernels_agree_on_signed_networks(dtype, gauge):
    tn = mapped(grid(4, 4, 3, dtype=dtype), lambda x: x - 0.1)
    expected = tn.contract_gbp("r1", gauge=gauge, tol=1e-11)
    found = mapped(tn, torch.tensor).contract_gbp("r1", gauge=gauge, tol=1e-11)
    assert complex(found) == pytest.approx(expected, rel=1e-9)


def test_kernels_agree_with_exact_zeros():
    tn = qg.models.spin_glass((4, 4), 0.6)
    for regions in ("bp", "r1", "r2"):
        found = log_z(mapped(tn, torch.tensor), regions)
        assert found == pytest.approx(log_z(tn, regions), abs=1e-9)


def test_large_bonds_are_contracted_and_not_tabulated():
    tn = grid(2, 5, 9)
    gbp = qg.GBP(tn, "r2").run()
    assert isinstance(kernel_of(gbp), BatchedKernel)
    assert gbp.log_z == pytest.approx(exact_log(tn), abs=1e-10)


@pytest.mark.parametrize("dtype", ["float32", "float64", "complex64"])
@pytest.mark.parametrize("convert", [np.array, torch.tensor, jnp.array])
def test_backend_and_dtype_are_kept(convert, dtype):
    plain = grid(3, 3, dtype=dtype)
    tn, info = mapped(plain, convert), {}
    value = tn.contract_gbp("r1", info=info)
    assert info["converged"]
    assert str(value.dtype).endswith(dtype) and value.ndim == 0
    assert isinstance(
        value, np.generic if convert is np.array else type(tn.arrays[0])
    )
    expected = plain.astype(np.result_type(dtype, float).name).contract_gbp(
        "r1"
    )
    assert complex(value) == pytest.approx(
        expected, rel=1e-9 if dtype == "float64" else 1e-4
    )


@pytest.mark.parametrize("convert", [torch.tensor, jnp.array])
def test_sweeps_copy_no_message_to_the_host(convert, monkeypatch):
    sizes, to_numpy = [], ar.to_numpy
    monkeypatch.setattr(
        ar,
        "to_numpy",
        lambda x: sizes.append(math.prod(np.shape(x))) or to_numpy(x),
    )

    def copies(sweeps):
        gbp = qg.GBP(mapped(grid(3, 3), convert), "r1", diis=False)
        sizes.clear()
        gbp.run(sweeps, tol=0)
        return sum(size for size in sizes if size > 1)

    assert 0 < copies(30) == copies(10)


@pytest.mark.parametrize("convert", [torch.tensor, jnp.array])
def test_results_are_on_the_backend(convert):
    tn = mapped(grid(3, 3), convert)
    gbp = qg.GBP(tn, "r1").run()
    kind = type(tn.arrays[0])
    assert isinstance(gbp._run.outcome.state, kind)
    assert isinstance(gbp.environment("I1,1").data, kind)


def test_single_precision_converges_on_a_larger_lattice():
    tn = qtn.TN2D_classical_ising_partition_function(12, 12, 0.4, h=0.05)
    single = mapped(tn, lambda x: torch.tensor(x, dtype=torch.float32))
    assert log_z(single, "r1") == pytest.approx(log_z(tn, "r1"), rel=1e-6)


@pytest.mark.parametrize("dtype", ["float64", "complex128"])
@pytest.mark.parametrize("damping", [None, 0.3])
def test_sweeps_by_site_find_the_batched_fixed_point(
    monkeypatch, dtype, damping
):
    ket = qtn.PEPS.rand(3, 4, 3, seed=1, dist="uniform", dtype=dtype)
    bra = qtn.PEPS.rand(3, 4, 2, seed=2, dist="uniform", dtype=dtype)
    links = [("r", "l", (1, 0)), ("u", "d", (0, 1))]
    cell = qg.UnitCell(qtn.Tensor(ket[1, 1].data, "urdlk"), links)
    for solver, tn in (
        (qg.NormGBP, ket),
        (qg.NormGBP, cell),
        (qg.GBP, ket & bra.H),
    ):
        runs = []
        for least in 0, np.inf:
            monkeypatch.setattr(constants, "LARGE_SITE", least)
            regions = "sites:bp" if solver is qg.GBP else "bp"
            runs.append(solver(tn, regions, damping=damping).run(tol=1e-12))
        assert [type(kernel_of(run)).__name__ for run in runs] == [
            "SiteKernel",
            "BatchedKernel",
        ]
        assert runs[0].contract(gloops=4) == pytest.approx(
            runs[1].contract(gloops=4), rel=1e-10
        )


def test_a_huge_state_is_accelerated_only_once_it_is_slow(monkeypatch):
    tn = qtn.TN2D_classical_ising_partition_function(12, 12, 0.42)
    right = qg.GBP(tn, "r1").run()
    plain = qg.GBP(tn, "r1", diis=False).run()
    monkeypatch.setattr(constants, "HUGE_STATE", 1)
    monkeypatch.setattr(constants, "CHILDREN_PIECE", 7)
    late = qg.GBP(tn, "r1").run()
    assert late.log_z == pytest.approx(right.log_z, abs=1e-10)
    assert late.mdiffs[:10] == plain.mdiffs[:10]
    assert len(late.mdiffs) < len(plain.mdiffs)
