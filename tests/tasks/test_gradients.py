"""Gradients of expectation values, on every backend that has them."""

import autograd
import autoray
import dask.array
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import quimb as qu
import quimb.tensor as qtn
import sparse
import torch
from helpers import grid, hyper_ising, ising, mapped, regauged

import quimb_gbp as qg

H = np.array(qu.ham_heis(2).real) + np.diag([0.3, 0, 0.1, -0.2])
TERMS = {
    ((1, 1), (1, 2)): H,
    ((0, 0), (1, 1)): H,
    ((2, 1),): np.diag([1.0, 3]),
}
LINKS = [("r", "l", (1, 0)), ("u", "d", (0, 1))]
BOND = {(((0, 0), "A"), ((1, 0), "A")): H}


def state(dtype="float64"):
    return qg.models.random_peps(3, 3, 2, 0.25, dtype=dtype, seed=2)


def holding(tn, arrays):
    tn = tn.copy()
    for tensor, x in zip(tn, arrays):
        tensor.modify(data=x)
    return tn


def gradients(loss, arrays, backend):
    """The gradient, as ``d loss / d real + i d loss / d imag``."""
    if backend == "torch":
        live = [torch.tensor(x, requires_grad=True) for x in arrays]
        loss(live).backward()
        return [x.grad.resolve_conj().numpy() for x in live]
    gradient = (autograd if backend == "autograd" else jax).grad(loss)
    gradient = jax.jit(gradient) if backend == "jit" else gradient
    arrays = (
        arrays if backend == "autograd" else [jnp.array(x) for x in arrays]
    )
    return [np.conj(x) for x in gradient(list(arrays))]


def assert_is_the_derivative(loss, arrays, backend="torch"):
    rng, step = np.random.default_rng(0), 1e-5
    found = gradients(loss, arrays, backend)
    moves = [rng.normal(size=x.shape) for x in arrays]
    moves = [
        d + 1j * rng.normal(size=d.shape) if np.iscomplexobj(x) else d
        for d, x in zip(moves, arrays)
    ]
    up, down = (
        loss([x + sign * step * d for x, d in zip(arrays, moves)])
        for sign in (1, -1)
    )
    along = sum(np.vdot(g, d).real for g, d in zip(found, moves))
    assert along == pytest.approx((up - down) / (2 * step), rel=1e-6)


def real(x):
    return autoray.do("real", x) if "complex" in str(x.dtype) else x


@pytest.mark.parametrize("dtype", ["float64", "complex128"])
@pytest.mark.parametrize(
    "options",
    [
        {"regions": "bp"},
        {"regions": "bp", "gloops": 6},
        {"regions": "bp", "gloops": 4, "combine": "sum", "normalized": False},
        {"regions": "exact"},
        {"regions": "r1", "gauge": "keep"},
        {"regions": "auto"},
    ],
    ids=str,
)
def test_an_energy_has_the_derivative_of_its_value(options, dtype, request):
    if options["regions"] == "auto":
        request.getfixturevalue("approximate")
    psi = qg.models.random_peps(3, 3, 2, 0.1, dtype=dtype)

    def loss(arrays):
        own = holding(psi, arrays)
        return real(
            own.compute_local_expectation_gbp(TERMS, tol=1e-12, **options)
        )

    assert_is_the_derivative(loss, psi.arrays)


@pytest.mark.parametrize("dtype", ["float64", "complex128"])
@pytest.mark.parametrize("backend", ["torch", "jax", "jit", "autograd"])
def test_every_backend_differentiates_cells_operators_and_norms(
    backend, dtype
):
    a = state(dtype)[1, 1].data

    def loss(arrays):
        cell = qg.UnitCell(qtn.Tensor(arrays[0], "lrudk", "A"), LINKS)
        options = {"regions": "bp", "gloops": 4, "tol": 1e-12}
        terms = dict.fromkeys(BOND, arrays[1])
        energy = qg.compute_local_expectation_gbp(cell, terms, **options)
        rho = qg.partial_trace_gbp(cell, "A", **options)
        return real(energy + (1 + 2j) * rho[0, 1]) + qg.norm_gbp(
            cell, **options
        )

    assert_is_the_derivative(loss, [a, H.astype(dtype)], backend)


def test_a_chain_and_a_site_of_several_tensors_have_gradients():
    a = np.random.default_rng(0).normal(size=(3, 3, 2)) + 0.4
    lazy = state().gate(qu.expm(0.2 * H), [(1, 1), (1, 2)])

    def chain(arrays):
        cell = qg.UnitCell(
            qtn.Tensor(arrays[0], "lrk", "A"), [("r", "l", (1,))]
        )
        terms = {(((0,), "A"), ((2,), "A")): H}
        return qg.compute_local_expectation_gbp(cell, terms, "exact")

    def gated(arrays):
        own = holding(lazy, arrays)
        return own.compute_local_expectation_gbp(TERMS, "sites:bp", tol=1e-12)

    assert_is_the_derivative(chain, [a])
    assert_is_the_derivative(gated, [np.array(x) for x in lazy.arrays])


@pytest.mark.parametrize(
    "tn, regions, gloops",
    [
        (grid(3, 4), "r1", 0),
        (grid(3, 4), "r1", 6),
        (grid(3, 4), "exact", 0),
        (hyper_ising(3, 3, 0.3, h=0.2), "bp", 4),
    ],
)
def test_marginals_and_corrected_values_have_gradients(tn, regions, gloops):
    inds = list(tn.ind_map)[2:4]

    def loss(arrays):
        gbp = qg.GBP(holding(tn, arrays), regions, output_inds=()).run(
            tol=1e-12
        )
        exponent = gbp.contract(True, gloops=gloops)[1]
        return gbp.marginal(inds, gloops=gloops).data[0, 1] + exponent

    assert_is_the_derivative(loss, tn.arrays)


@pytest.mark.parametrize("backend", ["torch", "jax", "autograd"])
def test_quimbs_optimiser_lowers_an_energy(backend):
    psi, store = qg.models.random_peps(2, 3, 2, 0.3), {}
    terms = qtn.LocalHam2D(2, 3, qu.ham_heis(2).real).terms
    optimiser = qtn.TNOptimizer(
        psi,
        lambda psi: psi.compute_local_expectation_gbp(
            terms, "bp", gloops=4, init=store
        ),
        autodiff_backend=backend,
        progbar=False,
    )
    found = optimiser.optimize(12)
    energy = found.compute_local_expectation_exact(terms, optimize="greedy")
    assert energy < -2.3 and isinstance(store["messages"], qg.Messages)


@pytest.mark.parametrize(
    "convert",
    [torch.tensor, jnp.array, dask.array.from_array, sparse.COO.from_numpy],
)
@pytest.mark.parametrize(
    "options", [{"regions": "exact"}, {"regions": "bp", "gloops": 4}], ids=str
)
def test_every_backend_gives_numpys_numbers(options, convert):
    psi, tn = qg.models.random_peps(2, 3, 2, 0.3), grid(2, 3)
    terms = {((0, 0), (0, 1)): H}
    for network, ask in (
        (tn, lambda tn: tn.contract_gbp(**options)),
        (psi, lambda psi: psi.norm_gbp(**options)),
        (psi, lambda psi: psi.compute_local_expectation_gbp(terms, **options)),
    ):
        found = ask(mapped(network, convert))
        assert float(found) == pytest.approx(ask(network), rel=1e-7)
        if convert in (torch.tensor, jnp.array):
            assert isinstance(found, type(convert(1.0)))


def test_arrays_without_numbers_are_refused_by_name():
    lazy = mapped(
        grid(2, 2), lambda x: autoray.lazy.Variable(x.shape, "numpy")
    )
    with pytest.raises(TypeError, match="autoray.lazy"):
        lazy.contract_gbp()


@pytest.mark.filterwarnings("ignore:.*torch.jit")
def test_no_transform_is_silently_wrong():
    tn, one = ising(3, 3, 0.3), torch.ones((), dtype=torch.float64)

    def value(shift, convert=torch.tensor):
        return mapped(tn, lambda x: convert(x) + shift).contract_gbp("r1")

    def dual():
        with torch.autograd.forward_ad.dual_level():
            value(torch.autograd.forward_ad.make_dual(one, one))

    for transform, name in (
        (lambda: torch.jit.trace(value, one), "torch.jit.trace"),
        (lambda: torch.func.grad(value)(one), "torch.func"),
        (lambda: torch.vmap(value)(torch.stack([one, one])), "vmap"),
        (dual, "forward-mode"),
    ):
        with pytest.raises(TypeError, match=name):
            transform()
    shifts = jnp.array([0.0, 1.0])
    found = jax.vmap(lambda shift: value(shift, jnp.array))(shifts)
    assert found == pytest.approx(
        np.array([value(s, np.array) for s in (0, 1)])
    )
    gradient = jax.jit(jax.jacfwd(lambda shift: value(shift, jnp.array)))(1.0)
    change = value(1 + 1e-6, np.array) - value(1 - 1e-6, np.array)
    assert gradient == pytest.approx(change / 2e-6, rel=1e-6)


@pytest.mark.parametrize("outside, inside", [(1e-14, 1), (1, 1e-14)])
def test_a_tiny_loss_has_the_same_gradient_to_scale(outside, inside):
    psi = state()

    def gradient(a, b):
        terms = {((1, 1), (1, 2)): b * H}
        return gradients(
            lambda xs: (
                a * holding(psi, xs).compute_local_expectation_gbp(terms, "bp")
            ),
            psi.arrays,
            "torch",
        )

    for tiny, plain in zip(gradient(outside, inside), gradient(1, 1)):
        assert tiny * 1e14 == pytest.approx(plain, abs=1e-8)


def test_clusters_of_an_operator_have_a_gradient():
    rho = qtn.PEPO.rand(3, 3, 2, seed=0, dist="uniform")
    assert_is_the_derivative(
        lambda xs: holding(rho, xs).compute_local_expectation_gbp(
            {(1, 1): np.diag([1.0, -1])}, "bp", gloops=4, tol=1e-13
        ),
        rho.arrays,
    )


def test_a_term_that_a_symmetry_cancels_has_a_gradient():
    def even(x):
        ones = np.indices(x.shape).sum(axis=0)
        return x * (ones % 2 == 0) * 0.5**ones

    psi = mapped(qtn.PEPS.rand(3, 3, 2, seed=1, dist="uniform"), even)

    def gradient(regions, **options):
        found = gradients(
            lambda xs: holding(psi, xs).compute_local_expectation_gbp(
                {(1, 1): 1 - np.eye(2)}, regions, **options
            ),
            psi.arrays,
            "torch",
        )
        return np.concatenate([x.ravel() for x in found])

    found = gradient("bp", gloops=4, init="uniform", tol=1e-13)
    expected = gradient("exact")
    assert np.linalg.norm(found - expected) < 0.02 * np.linalg.norm(expected)


@pytest.mark.parametrize("tilt", [1e-2, 1e-3, 1e-6, 1e-20])
@pytest.mark.parametrize(
    "psi", [state(), qtn.PEPO.rand(3, 3, 2, seed=0, dist="uniform")]
)
def test_a_steep_gauge_keeps_the_gradient_of_an_energy(psi, tilt):
    tilts = iter([[1, tilt]])
    gains = regauged(mapped(psi, np.ones_like), lambda: next(tilts, [1, 1]))

    def energy(arrays):
        steep = [
            x * autoray.do("array", gain, like=x)
            for x, gain in zip(arrays, gains.arrays)
        ]
        return holding(psi, steep).compute_local_expectation_gbp(
            TERMS, "bp", gloops=4, tol=1e-13
        )

    assert_is_the_derivative(energy, psi.arrays)


def test_a_large_term_does_not_spoil_the_gradient_of_another():
    psi, terms = state(), {(0, 0): 1e15 * np.eye(2), (1, 1): 1 - np.eye(2)}
    assert_is_the_derivative(
        lambda xs: holding(psi, xs).compute_local_expectation_gbp(
            terms, "bp", return_all=True, tol=1e-13
        )[1, 1],
        psi.arrays,
    )
