"""Tie a host function and its pullback into each backend's differentiation."""

from __future__ import annotations

import hashlib
from collections.abc import Callable
from typing import Any

import autoray as ar
import numpy as np

from .. import _backend as bk
from .._backend import Array

#: From NumPy inputs, and whether a gradient is wanted, to a vector and its
#: pullback. That is in jax's convention, which conjugates nothing.
Compute = Callable[[list[np.ndarray], bool], tuple[np.ndarray, Any]]


def attached(
    inputs: list[Array], compute: Compute, size: int, dtype: str
) -> Array:
    """The vector that `compute` gives, differentiable by the live `inputs`."""
    backends = {ar.infer_backend(x) for x in inputs if bk.is_live(x)}
    if len(backends) > 1:
        raise TypeError(
            f"The tensors and operators mix {' and '.join(sorted(backends))} "
            "arrays that ask for gradients. Convert them to one backend."
        )
    hook = {"torch": _torch, "jax": _jax, "autograd": _autograd}[
        backends.pop()
    ]
    return hook(inputs, compute, size, dtype)


def _torch(
    inputs: list[Array], compute: Compute, size: int, dtype: str
) -> Array:
    import torch

    like = next(filter(bk.is_live, inputs))
    y, pull = compute(
        [bk.to_numpy(x) for x in inputs], torch.is_grad_enabled()
    )

    class Measured(torch.autograd.Function):
        @staticmethod
        def forward(context: Any, *_: Any) -> Array:
            return bk.convert(y, like, dtype)

        @staticmethod
        @torch.autograd.function.once_differentiable
        def backward(context: Any, g: Array) -> Any:
            slopes = pull(bk.to_numpy(g).conj())
            return tuple(
                bk.convert(slope.conj(), x) if bk.is_live(x) else None
                for slope, x in zip(slopes, inputs)
            )

    return Measured.apply(*inputs)


def _autograd(
    inputs: list[Array], compute: Compute, size: int, dtype: str
) -> Array:
    from autograd.extend import defvjp_argnums, primitive

    known = [bk.to_numpy(x) for x in inputs]
    y, pull = compute(known, True)

    def backwards(wanted: Any, *_: Any) -> Callable[[Any], Any]:
        def chosen(g: np.ndarray) -> Any:
            slopes = pull(g)
            return tuple(bk.convert(slopes[i], known[i]) for i in wanted)

        return chosen

    measured = primitive(lambda *_: y.astype(dtype))
    defvjp_argnums(measured, backwards)
    return measured(*inputs)


def _jax(
    inputs: list[Array], compute: Compute, size: int, dtype: str
) -> Array:
    import jax

    inputs = [jax.numpy.asarray(x) for x in inputs]
    shapes = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in inputs]
    result = jax.ShapeDtypeStruct(
        (size,), jax.dtypes.canonicalize_dtype(dtype)
    )
    latest: dict[bytes, Any] = {}

    def solved(*arrays: Any) -> Any:
        """The backward pass finds what the forward pass has just computed."""
        own = [np.array(x) for x in arrays]
        key = hashlib.blake2b(b"".join(x.tobytes() for x in own)).digest()
        if (found := latest.get(key)) is None:
            latest.clear()
            found = latest[key] = compute(own, True)
        return found

    def on_host(function: Any, like: Any, *arrays: Any) -> Any:
        if not any(bk.is_traced(x) for x in arrays):
            return jax.tree.map(jax.numpy.asarray, function(*arrays))
        return jax.pure_callback(
            function, like, *arrays, vmap_method="sequential"
        )

    def plain(*arrays: Any) -> np.ndarray:
        return compute([np.array(x) for x in arrays], False)[0].astype(
            result.dtype
        )

    def forward(*arrays: Any) -> np.ndarray:
        return solved(*arrays)[0].astype(result.dtype)

    def backward(g: Any, *arrays: Any) -> list[np.ndarray]:
        slopes = solved(*arrays)[1](np.array(g))
        return [
            bk.convert(s, np.zeros(0, x.dtype)) for s, x in zip(slopes, shapes)
        ]

    measured = jax.custom_vjp(lambda *arrays: on_host(plain, result, *arrays))
    measured.defvjp(
        lambda *arrays: (on_host(forward, result, *arrays), arrays),
        lambda arrays, g: tuple(on_host(backward, shapes, g, *arrays)),
    )
    return measured(*inputs)
