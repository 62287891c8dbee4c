"""Tie a host function and its pullback into each backend's differentiation.

Stopping, falling back and warning all branch on values, which traced code
cannot do. So a compiled program holds only a call to the host for the result
and one for its gradient, however many sweeps they take.
"""

from __future__ import annotations

import hashlib
import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import autoray as ar
import numpy as np

from .._base import backend as bk
from .._base.backend import Array

#: From plain inputs, and whether a gradient is wanted, to a NumPy vector and
#: its pullback. That is in jax's convention, which conjugates nothing.
Compute = Callable[[list[Array], bool], tuple[np.ndarray, Any]]


class Output(NamedTuple):
    """The vector that a `Compute` gives."""

    length: int
    dtype: str
    #: whether only its first entry varies, which allows jax's forward mode
    is_scalar: bool


def attached(inputs: list[Array], compute: Compute, output: Output) -> Array:
    """The vector that `compute` gives, differentiable by the live `inputs`."""
    backends = {ar.infer_backend(x) for x in inputs if bk.is_live(x)}
    if len(backends) > 1:
        raise TypeError(
            f"The tensors and operators mix {' and '.join(sorted(backends))} "
            "arrays that ask for gradients. Convert them to one backend."
        )
    hooks = {"torch": _torch, "jax": _jax, "autograd": _autograd}
    return hooks[backends.pop()](inputs, compute, output)


def _once(gradient: np.ndarray, x: Array) -> Array:
    """A gradient by `x`, whose own derivative is not finite.

    The true second derivative is unknown, and must not pass for zero.
    """
    return bk.convert(gradient, bk.detach(x)) + (x - bk.detach(x)) ** 0.5


def _torch(inputs: list[Array], compute: Compute, output: Output) -> Array:
    import torch

    like = next(filter(bk.is_live, inputs))
    y, pull = compute(list(map(bk.detach, inputs)), torch.is_grad_enabled())

    class Measured(torch.autograd.Function):
        @staticmethod
        def forward(context: Any, *_: Array) -> Array:
            return bk.convert(y, like, output.dtype)

        @staticmethod
        def backward(context: Any, g: Array) -> tuple[Array | None, ...]:
            return tuple(
                _once(gradient.conj(), x) if bk.is_live(x) else None
                for gradient, x in zip(pull(bk.to_numpy(g).conj()), inputs)
            )

    return Measured.apply(*inputs)


def _autograd(inputs: list[Array], compute: Compute, output: Output) -> Array:
    from autograd.extend import defvjp_argnums, primitive

    y, pull = compute([bk.to_numpy(x) for x in inputs], True)

    def backwards(wanted: Any, _: Any, arrays: Any, __: Any) -> Any:
        def chosen(g: Array) -> list[Array]:
            gradients = pull(bk.to_numpy(g))
            return [_once(gradients[i], arrays[i]) for i in wanted]

        return chosen

    measured = primitive(lambda *_: bk.convert(y, y, output.dtype))
    defvjp_argnums(measured, backwards)
    return measured(*inputs)


def _jax(inputs: list[Array], compute: Compute, output: Output) -> Array:
    import jax

    arrays = [jax.numpy.asarray(x) for x in inputs]
    host = _Host(compute, arrays, output)

    def plain(*blocks: Array) -> Array:
        return _on_host(partial(host.values, False), host.result, blocks)

    def forward(*blocks: Array) -> tuple[Array, Any]:
        return _on_host(
            partial(host.values, True), host.result, blocks
        ), blocks

    def backward(blocks: Any, g: Array) -> tuple[Array, ...]:
        return tuple(_on_host(host.gradients, host.blocks, (g, *blocks)))

    def tangent(blocks: Any, changes: Any) -> tuple[Array, Array]:
        first = np.eye(output.length, dtype=host.result.dtype)[0]
        y, gradients = forward(*blocks)[0], backward(blocks, first)
        change = sum((g * dx).sum() for g, dx in zip(gradients, changes))
        return y, change * first

    measured = (jax.custom_jvp if output.is_scalar else jax.custom_vjp)(plain)
    if output.is_scalar:
        measured.defjvp(tangent)
    else:
        measured.defvjp(forward, backward)
    return measured(*host.stacked(arrays))


def _on_host(function: Callable[..., Any], like: Any, arrays: Any) -> Any:
    """Call a NumPy function on jax's arrays, whether or not they are traced."""
    import jax

    if not any(map(bk.is_traced, arrays)):
        return jax.tree.map(jax.numpy.asarray, function(*arrays))
    return jax.pure_callback(function, like, *arrays, vmap_method="sequential")


class _Host:
    """`compute` on inputs that are stacked by shape, which compiles faster."""

    def __init__(
        self, compute: Compute, arrays: list[Array], output: Output
    ) -> None:
        from jax import ShapeDtypeStruct, dtypes

        self._compute, self._alike = compute, defaultdict(list)
        for i, x in enumerate(arrays):
            self._alike[x.shape, x.dtype].append(i)
        self.blocks = [
            ShapeDtypeStruct((len(members), math.prod(shape)), dtype)
            for (shape, dtype), members in self._alike.items()
        ]
        dtype = dtypes.canonicalize_dtype(output.dtype)
        self.result = ShapeDtypeStruct((output.length,), dtype)
        self._latest: tuple[Any, Any] = None, None

    def stacked(self, arrays: list[Array]) -> list[Array]:
        """One matrix for each shape, with a row for each array."""
        groups = self._alike.values()
        return [bk.stack_rows([arrays[i] for i in alike]) for alike in groups]

    def values(self, gradient: bool, *blocks: Array) -> np.ndarray:
        y = self._solved(blocks, gradient)[0]
        return bk.convert(y, np.zeros(0, self.result.dtype))

    def gradients(self, g: Array, *blocks: Array) -> list[np.ndarray]:
        stacks = self.stacked(self._solved(blocks, True)[1](np.array(g)))
        likes = (np.zeros(0, block.dtype) for block in self.blocks)
        return list(map(bk.convert, stacks, likes))

    def _solved(self, blocks: Sequence[Array], gradient: bool) -> Any:
        """The backward pass finds what the forward pass has just computed."""
        plain = list(map(np.array, blocks))
        arrays: dict[int, np.ndarray] = {}
        data = b"".join(x.tobytes() for x in plain)
        key, latest = (hashlib.blake2b(data).digest(), gradient), self._latest
        if latest[0] != key:
            for ((shape, _), members), x in zip(self._alike.items(), plain):
                arrays |= {i: row.reshape(shape) for i, row in zip(members, x)}
            inputs = [arrays[i] for i in range(len(arrays))]
            latest = self._latest = key, self._compute(inputs, gradient)
        return latest[1]
