"""The derivative of a fixed point, by one linear solve.

An expectation value is not stationary in the messages, so its gradient needs
their response. At a fixed point ``x = step(x, tensors)``, that response solves
one linear equation, whatever the sweeps that found it. All of this runs on
the host, under autograd, and serves every backend.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

from .._base.backend import Array
from .._base.errors import ConvergenceWarning, warn

# The linear solver keeps at most this many entries, and vectors.
_KRYLOV_ENTRIES, _KRYLOV_VECTORS = 2**25, 300


def fixed_point(
    step: Callable[[Array, Array], Array], data: Array, x: np.ndarray
) -> Array:
    """`x`, which solves ``x = step(x, data)``, as a function of `data`."""
    from autograd import make_vjp
    from autograd.extend import defvjp, primitive

    def backwards(_: Any, known: np.ndarray) -> Callable[[Any], Any]:
        def pull(g: np.ndarray) -> np.ndarray:
            by_state = make_vjp(lambda state: step(state, known))(x)[0]
            by_data = make_vjp(lambda own: step(x, own))(known)[0]
            return by_data(_summed_series(by_state, g))

        return pull

    solved = primitive(lambda _: x)
    defvjp(solved, backwards)
    return solved(data)


def _summed_series(apply: Callable[[Any], Any], g: np.ndarray) -> np.ndarray:
    """Solve ``v = g + apply(v)``, where `apply` is linear over the reals."""
    g = np.ascontiguousarray(g)
    right = g.view(float)

    def residual(v: np.ndarray) -> np.ndarray:
        own = np.ascontiguousarray(v).view(g.dtype)
        return (own - apply(own)).view(float)

    size = len(right)
    vectors = int(np.clip(_KRYLOV_ENTRIES // size, 20, _KRYLOV_VECTORS))
    operator = LinearOperator((size, size), residual, dtype=float)
    # a gradient that is all rounding error need not be solved for
    v, _ = gmres(
        operator, right, rtol=1e-9, atol=1e-13, restart=vectors, maxiter=5
    )
    if (
        np.linalg.norm(residual(v) - right)
        > 1e-5 * np.linalg.norm(right) + 1e-11
    ):
        warn(
            "The response of the messages did not converge, so the gradient "
            "is unreliable. The solution may be near a transition, or break "
            "a continuous symmetry. Try a tighter tol, or regions='bp'.",
            ConvergenceWarning,
        )
    return v.view(g.dtype)
