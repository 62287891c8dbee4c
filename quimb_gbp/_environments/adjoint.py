"""The derivative of a fixed point, by one linear solve.

An expectation value is not stationary in the messages, so its gradient needs
their response. At a fixed point ``x = step(x, tensors)``, that response solves
one linear equation, whatever the sweeps that found it. All of this runs on
the host, under autograd, and serves every backend.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

from .._base.backend import Array
from .._base.errors import ConvergenceWarning, warn
from . import constants as c


def with_pullback(
    function: Callable[[list[Array]], Array], arrays: Sequence[np.ndarray]
) -> tuple[Array, Callable[[np.ndarray], list[np.ndarray]]]:
    """``function(arrays)``, and its pullback to each of the arrays.

    autograd's own lists take a time that is quadratic in their length.
    """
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


def fixed_point(
    step: Callable[[Array, Array], Array], data: Array, x: np.ndarray
) -> Array:
    """`x`, which solves ``x = step(x, data)``, as a function of `data`.

    `data` is an array, or a list of arrays.
    """
    from autograd import builtins, make_vjp
    from autograd.extend import defvjp, primitive

    def pull(known: Array, g: np.ndarray) -> Array:
        by_state = make_vjp(step, 0)(x, known)[0]
        return make_vjp(step, 1)(x, known)[0](_summed_series(by_state, g))

    solved = primitive(lambda _: x)
    defvjp(solved, lambda _, known: partial(pull, known))
    return solved(builtins.list(data) if isinstance(data, list) else data)


def _summed_series(apply: Callable[[Array], Array], g: Array) -> np.ndarray:
    """Solve ``v = g + apply(v)``, where `apply` is linear over the reals."""
    g = np.ascontiguousarray(g)
    right = g.view(float)

    def left(v: np.ndarray) -> np.ndarray:
        v = np.ascontiguousarray(v).view(g.dtype)
        return (v - apply(v)).view(float)

    size, norm = len(right), np.linalg.norm
    vectors = int(np.clip(c.KRYLOV_ENTRIES // size, *c.KRYLOV_VECTORS))
    operator = LinearOperator((size, size), left, dtype=float)
    v, _ = gmres(operator, right, restart=vectors, **c.GMRES_GOAL)
    if norm(left(v) - right) > c.RESPONSE_RTOL * norm(right) + c.RESPONSE_ATOL:
        warn(
            "The response of the messages did not converge, so the gradient "
            "is unreliable. The solution may be near a transition, or break "
            "a continuous symmetry. Try a tighter tol, or regions='bp'.",
            ConvergenceWarning,
        )
    return v.view(g.dtype)
