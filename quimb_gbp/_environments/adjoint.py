"""The derivative of a fixed point, by one linear solve.

An expectation value is not stationary in the messages, so its gradient needs
their response. At a fixed point ``x = step(x, tensors)``, that response solves
one linear equation, whatever the sweeps that found it. The arrays' own
backend records the steps, and for NumPy that is autograd.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import autoray as ar
import numpy as np

from .._base import backend as bk
from .._base.backend import Array
from .._base.errors import ConvergenceWarning, warn
from . import constants as c

#: From the gradient by a result to that by each input. As in jax and autograd,
#: nothing is conjugated.
Pull = Callable[[Array], list[Array]]


def with_pullback(
    function: Callable[[list[Array]], Array], arrays: Sequence[Array]
) -> tuple[Array, Pull]:
    """``function(arrays)`` and its pullback, by the arrays' own backend."""
    record = {"torch": _by_torch, "jax": _by_jax}.get(
        ar.infer_backend(arrays[0]), _by_autograd
    )
    y, pull = record(function, arrays)
    return y, lambda g: pull(bk.convert(g, y))


def _by_torch(
    function: Callable[[list[Array]], Array], arrays: Sequence[Array]
) -> tuple[Array, Pull]:
    import torch

    with torch.inference_mode(False), torch.enable_grad():
        inputs = [x.detach().clone().requires_grad_() for x in arrays]
        y = function(inputs)

    def pull(g: Array) -> list[Array]:
        if not y.requires_grad:
            return [0 * x for x in arrays]
        found = torch.autograd.grad(
            y, inputs, g.conj(), retain_graph=True, materialize_grads=True
        )
        return [x.conj() for x in found]

    return y.detach(), pull


def _by_jax(
    function: Callable[[list[Array]], Array], arrays: Sequence[Array]
) -> tuple[Array, Pull]:
    import jax

    y, pull = jax.vjp(function, list(arrays))
    return y, lambda g: pull(g)[0]


def _by_autograd(
    function: Callable[[list[Array]], Array], arrays: Sequence[Array]
) -> tuple[Array, Pull]:
    """autograd's own lists take a time that is quadratic in their length."""
    from autograd import make_vjp
    from autograd.extend import defvjp, primitive

    found: dict[int, np.ndarray] = {}

    def recorded(i: int, g: np.ndarray) -> float:
        found[i] = g
        return 0.0

    entry = primitive(lambda _, i: arrays[i])
    defvjp(entry, lambda _, __, i: partial(recorded, i))
    count = range(len(arrays))
    pull, y = make_vjp(lambda t: function([entry(t, i) for i in count]))(0.0)

    def pullback(g: np.ndarray) -> list[np.ndarray]:
        pull(g)
        return [found.pop(i) if i in found else 0 * arrays[i] for i in count]

    return y, pullback


def with_gradient(y: Array, inputs: Sequence[Array], pull: Pull) -> Array:
    """A constant `y` as a function of some inputs, with this pullback."""
    backends = {ar.infer_backend(x) for x in inputs if bk.is_live(x)}
    if backends == {"torch"}:
        return _for_torch(y, inputs, pull)
    if backends == {"jax"}:
        import jax

        tied = jax.custom_vjp(lambda *_: y)
        tied.defvjp(
            lambda *xs: (y, xs), lambda xs, g: tuple(map(_once, pull(g), xs))
        )
        return tied(*inputs)
    from autograd.extend import defvjp_argnums, primitive

    def backwards(wanted: Any, _: Any, arrays: Any, __: Any) -> Pull:
        def chosen(g: Array) -> list[Array]:
            gradients = pull(bk.to_numpy(g))
            return [_once(gradients[i], arrays[i]) for i in wanted]

        return chosen

    defvjp_argnums(constant := primitive(lambda *_: y), backwards)
    return constant(*inputs)


def _for_torch(y: Array, inputs: Sequence[Array], pull: Pull) -> Array:
    import torch

    class Tied(torch.autograd.Function):
        @staticmethod
        def forward(context: Any, *_: Array) -> Array:
            return y.clone()

        @staticmethod
        def backward(context: Any, g: Array) -> tuple[Array | None, ...]:
            pairs = zip(pull(g.detach().conj()), inputs)
            return tuple(
                _once(dx.conj(), x) if bk.is_live(x) else None
                for dx, x in pairs
            )

    return Tied.apply(*inputs)


def _once(gradient: Array, x: Array) -> Array:
    """A gradient by `x`, whose own derivative is not finite.

    The true second derivative is unknown, and must not pass for zero.
    """
    return bk.convert(gradient, bk.detach(x)) + (x - bk.detach(x)) ** 0.5


def fixed_point(
    step: Callable[[Array, list[Array]], Array], data: list[Array], x: Array
) -> Array:
    """`x`, which solves ``x = step(x, data)``, as a function of `data`."""
    known = list(map(bk.detach, data))

    def pull(g: Array) -> list[Array]:
        by_state = with_pullback(lambda xs: step(xs[0], known), [x])[1]
        v = _summed_series(lambda u: by_state(u)[0], bk.convert(g, x))
        return with_pullback(partial(step, x), known)[1](v)

    return with_gradient(x, data, pull)


def _summed_series(apply: Callable[[Array], Array], g: Array) -> Array:
    """Solve ``v = g + apply(v)``, where `apply` is linear over the reals."""

    def left(v: Array) -> Array:
        return v - apply(v)

    size = bk.size(g) * (2 if bk.is_complex(g) else 1)
    vectors = int(np.clip(c.KRYLOV_ENTRIES // size, *c.KRYLOV_VECTORS))
    goal = max(c.GMRES_RTOL * bk.norm(g), c.GMRES_ATOL)
    v, rest = 0 * g, g
    for _ in range(c.GMRES_RESTARTS):
        if bk.norm(rest) <= goal:
            break
        v = v + _gmres(left, rest, min(vectors, size), goal)
        rest = g - left(v)
    if not bk.norm(rest) <= c.RESPONSE_RTOL * bk.norm(g) + c.RESPONSE_ATOL:
        warn(
            "The response of the messages did not converge, so the gradient "
            "is unreliable. The solution may be near a transition, or break "
            "a continuous symmetry. Try a tighter tol, or regions='bp'.",
            ConvergenceWarning,
        )
    return v


def _gmres(
    left: Callable[[Array], Array], b: Array, vectors: int, goal: float
) -> Array:
    """The least residual of ``left(v) = b`` in a real Krylov space.

    SciPy's GMRES would copy each vector to the host. Here only their overlaps
    go there.
    """
    basis, overlaps = [b / bk.norm(b)], np.zeros((vectors + 1, vectors))
    # the vector that the overlaps so far send to 0, from the left
    normal = np.ones(vectors + 1)
    for k in range(vectors):
        w = left(basis[k])
        before = bk.norm(w)
        for i, u in enumerate(basis):
            overlaps[i, k] = h = bk.overlap(u, w).real
            w = w - h * u
        overlaps[k + 1, k] = h = bk.norm(w)
        if not h > bk.precision(w) * before:
            break
        normal[k + 1] = -normal[: k + 1] @ overlaps[: k + 1, k] / h
        if bk.norm(b) <= goal * np.linalg.norm(normal[: k + 2]):
            break
        basis.append(w / h)
    target = bk.norm(b) * np.eye(k + 2)[0]
    weights = np.linalg.lstsq(
        np.nan_to_num(overlaps[: k + 2, : k + 1]), target
    )[0]
    return sum(x * u for x, u in zip(weights.tolist(), basis))
