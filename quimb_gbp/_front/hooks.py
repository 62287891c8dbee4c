"""Tie a function of numbers, and its pullback, into each backend's
differentiation.

Stopping, falling back and warning all branch on values, which traced code
cannot do. So a compiled program holds only a call to the host for the result
and one for its gradient, however many sweeps they take.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import autoray as ar
import numpy as np

from .._base import backend as bk
from .._base.backend import Array
from .._environments.adjoint import with_gradient

#: From plain inputs, and whether a gradient is wanted, to a vector and its
#: pullback. That is in jax's convention, which conjugates nothing.
Compute = Callable[[list[Array], bool], tuple[Array, Any]]


_NO_GRADIENT = (
    "The result cannot be differentiated by {} arrays. Use torch, jax or "
    "autograd for gradients."
)


def without_gradient(y: Array, inputs: list[Array]) -> Array:
    """A constant `y`, such that asking mlx for its gradient is an error.

    Its arrays do not show whether a gradient is wanted, and would get zeros.
    """
    own = [x for x in inputs if ar.infer_backend(x) == "mlx"]
    if not own:
        return y
    import mlx.core as mx

    def refuse(*_: Any) -> None:
        raise TypeError(_NO_GRADIENT.format("mlx"))

    zero = mx.custom_function(lambda *_: mx.zeros(()))
    zero.vjp(refuse)
    zero.jvp(refuse)
    return zero(*own) + (y.item() if isinstance(y, np.generic) else y)


def attached(
    inputs: list[Array], compute: Compute, blank: np.ndarray, is_scalar: bool
) -> Array:
    """The vector that `compute` gives, differentiable by the live `inputs`.

    It has the length and dtype of `blank`. If `is_scalar`, only its first
    entry varies, which allows jax's forward mode.
    """
    backends = {ar.infer_backend(x) for x in inputs if bk.is_live(x)}
    if len(backends) > 1:
        raise TypeError(
            f"The tensors and operators mix {' and '.join(sorted(backends))} "
            "arrays that ask for gradients. Convert them to one backend."
        )
    if unknown := backends - {"torch", "jax", "autograd"}:
        raise TypeError(_NO_GRADIENT.format(*unknown))
    if backends == {"jax"} and not all(
        map(bk.stays, filter(bk.is_live, inputs))
    ):
        return _jax(inputs, compute, blank, is_scalar)
    return _at_once(inputs, compute, blank.dtype.name)


def _at_once(inputs: list[Array], compute: Compute, dtype: str) -> Array:
    """For arrays that hold their numbers now."""
    like = bk.detach(next(filter(bk.is_live, inputs)))
    is_off = ar.infer_backend(like) == "torch" and not ar.do(
        "is_grad_enabled", like="torch"
    )
    y, pull = compute(list(map(bk.detach, inputs)), not is_off)
    return with_gradient(bk.convert(y, like, dtype), inputs, pull)


def _jax(
    inputs: list[Array], compute: Compute, blank: np.ndarray, is_scalar: bool
) -> Array:
    """Inputs go to the host as one matrix a shape, which compiles faster."""
    import jax

    arrays, alike = [jax.numpy.asarray(x) for x in inputs], defaultdict(list)
    for i, x in enumerate(arrays):
        alike[x.shape, x.dtype].append(i)
    blank = blank.astype(jax.dtypes.canonicalize_dtype(blank.dtype))

    def stacked(xs: list[Array]) -> list[Array]:
        return [bk.stack_rows([xs[i] for i in ids]) for ids in alike.values()]

    # the backward pass finds what the forward pass has just computed
    @lru_cache(maxsize=1)
    def solved(gradient: bool, *buffers: bytes) -> tuple[np.ndarray, Any]:
        plain: dict[int, np.ndarray] = {}
        for ((shape, dtype), ids), data in zip(alike.items(), buffers):
            rows = np.frombuffer(data, dtype).reshape(len(ids), -1).copy()
            plain |= {i: row.reshape(shape) for i, row in zip(ids, rows)}
        return compute([plain[i] for i in sorted(plain)], gradient)

    def host_values(gradient: bool, *blocks: np.ndarray) -> np.ndarray:
        y, _ = solved(gradient, *(x.tobytes() for x in blocks))
        return bk.convert(y, blank)

    def host_gradients(g: np.ndarray, *blocks: np.ndarray) -> Any:
        _, pull = solved(True, *(x.tobytes() for x in blocks))
        return tuple(map(bk.convert, stacked(pull(g.copy())), blocks))

    def values(*blocks: Array) -> Array:
        return _on_host(partial(host_values, False), blank, blocks)

    def forward(*blocks: Array) -> tuple[Array, Any]:
        return _on_host(partial(host_values, True), blank, blocks), blocks

    def backward(blocks: Any, g: Array) -> tuple[Array, ...]:
        return _on_host(host_gradients, tuple(blocks), (g, *blocks))

    def tangent(blocks: Any, changes: Any) -> tuple[Array, Array]:
        first = np.eye(len(blank), dtype=blank.dtype)[0]
        y, gradients = forward(*blocks)[0], backward(blocks, first)
        change = sum((g * dx).sum() for g, dx in zip(gradients, changes))
        return y, change * first

    measured = (jax.custom_jvp if is_scalar else jax.custom_vjp)(values)
    if is_scalar:
        measured.defjvp(tangent)
    else:
        measured.defvjp(forward, backward)
    return measured(*stacked(arrays))


def _on_host(function: Callable[..., Any], like: Any, arrays: Any) -> Any:
    """Call a NumPy function on jax's arrays, traced or not."""
    import jax

    def call(*arrays: Array) -> Any:
        return function(*map(np.asarray, arrays))

    if not any(map(bk.is_traced, arrays)):
        return jax.tree.map(jax.numpy.asarray, call(*arrays))
    return jax.pure_callback(call, like, *arrays, vmap_method="sequential")
