"""Gradients of any quantity that is read off a solution.

An expectation value is not stationary in the messages, so its gradient needs
their response. At a fixed point ``x = step(x, tensors)``, that response solves
one linear equation, whatever the sweeps that found it. All of this runs on
the host, under autograd, and serves every backend.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

from .. import _backend as bk
from .._backend import Array
from .._errors import ConvergenceWarning, warn
from .._network import Network
from .._network.reduce import rebuilt
from .._solver import ExactSolver, Solution
from .dense import batched_state
from .exact import ExactQueries
from .local import LocalQueries
from .queries import Queries
from .response import linearised_sweep

#: From the gradient of a loss by the outputs, to that by each input.
Pullback = Callable[[np.ndarray], list[np.ndarray]]

# The linear solver keeps at most this many entries, and vectors.
_KRYLOV_ENTRIES, _KRYLOV_VECTORS = 2**25, 300


def differentiate(
    queries: Queries,
    tensors: Sequence[Array],
    extra: Sequence[Array],
    ask: Callable[[Queries, list[Array]], Array],
) -> tuple[np.ndarray, Pullback]:
    """A vector that `ask` reads off a solution, and its pullback.

    The inputs are the user's `tensors`, and then the `extra` ones of `ask`:
    none, or one operator for each entry of the vector.
    """
    from autograd import make_vjp

    def answer(inputs: Any) -> Array:
        inputs = list(inputs)
        return ask(
            _varied(queries, inputs[: len(tensors)]), inputs[len(tensors) :]
        )

    inputs = [np.array(bk.to_double(x)) for x in (*tensors, *extra)]
    pull, y = make_vjp(answer)(inputs)
    units = [abs(x).max() for x in inputs[len(tensors) :]] or 1.0

    def pullback(g: np.ndarray) -> list[np.ndarray]:
        # the linear solver tells rounding error by its size, so fix the scale
        g = bk.convert(np.asarray(g), y)
        scale = float(abs(g * units).max()) or 1.0
        return [scale * slope for slope in pull(g / scale)]

    return y, pullback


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


def _varied(queries: Queries, tensors: list[Array]) -> Queries:
    """The same solution, as a function of the user's tensors."""
    if isinstance(queries, ExactQueries):
        return ExactQueries(_varied_passes(queries.solver, tensors), False)
    assert isinstance(queries, LocalQueries)
    solution = queries.solution
    frame, (kernel, x) = solution.frame, _settled(solution)
    network = swept = rebuilt(frame.network, tensors)
    if frame.gauge is not None:
        scale = np.exp(kernel.network.logs[0] - network.logs.sum(axis=0))
        swept = replace(frame.gauge, network=network).apply()
        swept = swept.holding([swept.layers[0].scaled(scale).data])
    x = bk.to_double(x).astype(bk.to_numpy(swept.like).dtype)
    sweep = linearised_sweep(kernel.plan, _plain(swept), x)
    data, ends = _joined(swept)

    def step(state: Array, own: Array) -> Array:
        return sweep(swept.holding([own[a:b] for a, b in ends]), state)

    kernel = copy.copy(kernel)
    kernel.network = swept
    return queries.at(network, kernel, fixed_point(step, data, x))


def _settled(solution: Solution) -> tuple[Any, Array]:
    """A dense state. BP's needs no settling where the tensors are zero."""
    kernel, x = solution.frame.kernel, solution.outcome.state
    if kernel.plan.hierarchy.bethe:
        return kernel, kernel.export(x).values
    return batched_state(solution)


def _plain(network: Network) -> Network:
    return network.holding([bk.detach(t.data) for t in network.layers])


def _joined(network: Network) -> tuple[Array, list[tuple[int, int]]]:
    """All layers in one vector, and where each begins and ends."""
    layers = [tables.data for tables in network.layers]
    ends = np.cumsum([0] + [x.shape[0] for x in layers]).tolist()
    return bk.namespace(layers[0]).concatenate(layers), list(
        zip(ends, ends[1:])
    )


def _varied_passes(solver: ExactSolver, tensors: list[Array]) -> ExactSolver:
    """The same passes. A chain's ends are fixed points of one cell."""
    source = solver.source
    if not source.dim:
        return solver.holding(tensors, ())
    xp, shapes = bk.namespace(tensors[0]), [x.shape for x in tensors]
    data = xp.concatenate([x.reshape(-1) for x in tensors])
    starts = np.cumsum([0] + [bk.size(x) for x in tensors])

    def end(side: int) -> Array:
        known = solver.ends[side]

        def step(vector: Array, own: Array) -> Array:
            arrays = [
                own[a:b].reshape(shape)
                for a, b, shape in zip(starts, starts[1:], shapes)
            ]
            image = solver.transferred(arrays, vector, side)[0].reshape(-1)
            return image / (image * known.conj().ravel()).sum()

        own = known.ravel().astype(np.result_type(known, data.dtype))
        return fixed_point(step, data, own).reshape(known.shape)

    return solver.holding(tensors, (end(0), end(1)))
