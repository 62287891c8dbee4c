"""What runs where. These tests tie the manual's table to the code."""

import os
import subprocess
import sys
from pathlib import Path

import autoray as ar
import numpy as np
import pytest
import quimb as qu
import quimb.tensor as qtn
import torch
from helpers import mapped, square_cell
from torch.overrides import TorchFunctionMode

import quimb_gbp as qg

H = np.array(qu.ham_heis(2).real)
TERMS = {((1, 1), (1, 2)): H, ((0, 0), (1, 0)): H}
CELL_TERMS = {(((0, 0), "A"), ((1, 0), "A")): H}


class Copies(TorchFunctionMode):
    """Counts the entries that go to the host, and refuses what a GPU would."""

    def __init__(self):
        super().__init__()
        self.entries = self.products = 0

    def __torch_function__(self, function, types, arguments=(), options=None):
        name = function.__name__
        if name in ("numpy", "__array__"):
            self.entries += arguments[0].numel()
        elif name not in ("as_tensor", "__getitem__", "__setitem__"):
            assert not any(
                isinstance(x, np.ndarray) and x.ndim for x in arguments
            ), name
        self.products += name in ("matmul", "tensordot", "mul")
        return function(*arguments, **options or {})


def state(dtype="float64"):
    psi = qtn.PEPS.rand(3, 4, 3, seed=1, dist="uniform", dtype=dtype)
    return psi.equalize_norms(1.0)


def energy(psi, infinite, **options):
    if not infinite:
        return ar.do(
            "real", psi.compute_local_expectation_gbp(TERMS, **options)
        )
    cell = square_cell(ar.do("transpose", psi[1, 1].data, (4, 0, 1, 2, 3)))
    return ar.do(
        "real", qg.compute_local_expectation_gbp(cell, CELL_TERMS, **options)
    )


METHODS = {
    "exact": (False, {"regions": "exact"}),
    "bp": (False, {"regions": "bp"}),
    "clusters": (False, {"regions": "bp", "gloops": 6}),
    "regions": (False, {"regions": "r1", "gauge": "keep"}),
    "boundaries": (False, {"regions": qg.Planar(6)}),
    "corners": (True, {"regions": qg.Planar(6)}),
    "cell": (True, {"regions": "bp", "gloops": 4}),
}


@pytest.mark.parametrize("dtype", ["float64", "complex128"])
@pytest.mark.parametrize("method", METHODS)
def test_torch_does_the_work_and_its_gradient(method, dtype):
    from autograd import grad

    (infinite, options), psi = METHODS[method], state(dtype)
    x = psi[1, 1].data

    def loss(y, convert=lambda z: z):
        moved = mapped(psi, convert)
        moved[1, 1].modify(data=y)
        return energy(moved, infinite, tol=1e-11, **options)

    live = torch.tensor(x, requires_grad=True)
    with Copies() as seen:
        value = loss(live, torch.as_tensor)
        value.backward()
    assert float(value.detach()) == pytest.approx(loss(x), rel=1e-8)
    np.testing.assert_allclose(
        live.grad.conj().resolve_conj(), grad(loss)(x), atol=1e-7
    )
    assert seen.products > 20


@pytest.mark.parametrize("method", METHODS)
def test_more_work_copies_no_more_to_the_host(method):
    (infinite, options), counts = METHODS[method], []
    psi = mapped(state(), torch.as_tensor)
    for tol in 1e-4, 1e-12:
        with Copies() as seen:
            energy(psi, infinite, tol=tol, **options)
        counts.append(seen)
    # each further sweep copies a few scalars, for many products
    copied = counts[1].entries - counts[0].entries
    assert copied <= 2 * (counts[1].products - counts[0].products)
    if method == "exact":
        assert seen.entries < 50


JAX = """
import jax, numpy as np, sys
sys.path[:0] = {paths}
from test_devices import METHODS, energy, mapped, state
from autograd import grad

psi, devices = state(), jax.devices()
mesh = jax.sharding.Mesh(np.array(devices[1:]), "x")
split = jax.NamedSharding(mesh, jax.P("x"))
x = psi[1, 1].data
for method, place in {cases}:
    infinite, options = METHODS[method]

    def loss(y, convert=lambda z: z):
        moved = mapped(psi, convert)
        moved[1, 1].modify(data=y)
        return energy(moved, infinite, **options)

    where = devices[2] if place == "one" else jax.NamedSharding(mesh, jax.P())
    y = jax.device_put(x, where if place == "one" else split)
    put = lambda z: jax.device_put(z, where)
    value, gradient = jax.value_and_grad(loss)(y, put)
    assert value.devices() == gradient.devices() == y.devices(), method
    assert abs(value - loss(x)) < 1e-7, method
    assert abs(gradient - grad(loss)(x)).max() < 1e-6, method
    plain = loss(y, put)
    assert plain.devices() == y.devices() and abs(plain - value) < 1e-7
"""


@pytest.mark.parametrize(
    "cases",
    [[("exact", "split")], [("cell", "one")], [("corners", "one")]],
    ids=str,
)
def test_jax_keeps_its_devices(cases):
    here = Path(__file__).parent
    script = JAX.format(paths=[str(here), str(here.parent)], cases=cases)
    flags = {
        "XLA_FLAGS": "--xla_force_host_platform_device_count=4",
        "JAX_ENABLE_X64": "1",
    }
    subprocess.run(
        [sys.executable, "-c", script], env=os.environ | flags, check=True
    )


@pytest.mark.parametrize("regions", ["auto", "bp", "r1", "planar"])
def test_another_backend_gives_values_and_refuses_gradients(regions):
    mx = pytest.importorskip("mlx.core")
    psi = qtn.PEPS.rand(3, 3, 2, seed=1, dist="uniform", dtype="float32")
    terms = {where: mx.array(G) for where, G in TERMS.items()}

    def loss(x, norm):
        moved = mapped(psi, mx.array)
        moved[0, 0].modify(data=x)
        if norm:
            return moved.norm_gbp(regions)
        return moved.compute_local_expectation_gbp(terms, regions)

    x = mx.array(psi[0, 0].data)
    rights = (
        psi.compute_local_expectation_gbp(TERMS, regions),
        psi.norm_gbp(regions),
    )
    for norm, right in enumerate(rights):
        assert isinstance(value := loss(x, norm), mx.array)
        assert value.item() == pytest.approx(right, rel=1e-5)
        with pytest.raises(TypeError, match="Use torch, jax"):
            mx.grad(loss)(x, norm)
