"""The derivative of ln Z by each of the user's tensors.

The free energy is stationary in the messages, so its gradient is the
environment, and nothing need be differentiated through the iteration.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from .. import _backend as bk
from .._backend import Array
from .._errors import warn
from .._kernels import Passes
from .._network import Network, Source
from .._ragged import Ragged
from .._regions import junction_tree
from .._scaled import Term
from .._solver import ExactSolver, Solution
from .charges import NEUTRAL, find_charges
from .dense import batched_state
from .exact import over_z
from .value import Value


def slopes(
    solution: Solution | ExactSolver, source: Source, is_zero: bool
) -> list[np.ndarray]:
    """One array for each tensor of `source`, on the host."""
    if is_zero:
        warn(
            "The network contracts to zero. GBP has no gradient there, and "
            "the one returned is not the true one."
        )
        return [0 * bk.to_double(x) for x in source.arrays]
    if isinstance(solution, ExactSolver):
        found = _of_leaves(solution.window(range(1))[0])
    else:
        network = solution.frame.network
        found = _of_tensors(network, factor_slopes(solution))
    # what follows the user's tensors is constant
    return found[: len(source.arrays)]


def with_gradient(
    value: Value, live: Sequence[Array], own: Sequence[Any]
) -> Value:
    """The same value, with `own` as the gradient of its logarithm."""
    zero = sum(
        (bk.convert(slope, x) * (x - bk.detach(x))).sum()
        for slope, x in zip(stacked(own), stacked(live))
    )
    xp = bk.namespace(zero)
    # this term has no value and no slope, and turns a second derivative,
    # which would be wrong, into NaN or infinity
    zero = zero + xp.real(zero) ** 1.5
    if not bk.is_complex(zero):
        return Value(value.phase, value.log + zero)
    return Value(
        value.phase * xp.exp(1j * xp.imag(zero)), value.log + xp.real(zero)
    )


def by_shape(arrays: Sequence[Array]) -> list[list[int]]:
    groups: dict[Any, list[int]] = {}
    for i, x in enumerate(arrays):
        groups.setdefault(tuple(x.shape), []).append(i)
    return list(groups.values())


def stacked(arrays: Sequence[Array]) -> list[Array]:
    """One matrix for each shape, since operations on it are far fewer."""
    return [
        bk.stack_rows([arrays[i] for i in own], mixed=True)
        for own in by_shape(arrays)
    ]


def factor_slopes(solution: Solution) -> list[np.ndarray]:
    """The slopes of each layer of the normalised factors."""
    network, gauge = solution.frame.network, solution.frame.gauge
    kernel, x = batched_state(solution)
    found = kernel.environments(x)
    if gauge is not None:
        found = gauge.pull_back(kernel.network.layers[0].holding(found[0]))
    found = [bk.to_double(layer) for layer in found]
    if not network.layout.layered and (charges := find_charges(network)):
        blocks = network.layers[0].blocks.rows()
        excess = [charges.excess(members).ravel() for members in blocks]
        found = [found[0] * (abs(np.concatenate(excess)) < NEUTRAL)]
    return found


def _of_tensors(network: Network, found: list[np.ndarray]) -> list[np.ndarray]:
    """Take the slopes of the factors back to the tensors that made them."""
    source, recipe = network.source, network.recipe
    result: list[Any] = [None] * len(source.arrays)
    for layer, tables in enumerate(network.layers):
        tables, scales = tables.holding(found[layer]), network.logs[layer]
        for f, members in enumerate(recipe.members(source, layer).rows()):
            if recipe.plain[f]:
                shape = source.arrays[members[0]].shape
                result[members[0]] = tables[f].reshape(shape) / np.exp(
                    scales[f]
                )
                continue
            terms = recipe.terms(source, members)
            axes = recipe.axes(network.layout, f, terms)
            outside = tables[f].reshape(list(axes.values())), list(axes)
            for i, slope in zip(members, _of_terms([*terms, outside])):
                result[i] = slope
    if network.tilts is not None:
        return [slope * network.gain(i) for i, slope in enumerate(result)]
    return result


def _of_terms(terms: list[Term]) -> list[np.ndarray]:
    """The slopes of the logarithm of a small closed network."""
    sizes = {k: n for x, labels in terms for k, n in zip(labels, x.shape)}
    number = dict(zip(sizes, range(len(sizes))))
    rows = [[number[k] for k in labels] for _, labels in terms]
    sized = np.array(list(sizes.values()), dtype=np.int64)
    tree = junction_tree(Ragged.from_rows(rows), sized)
    assert tree is not None
    leaves = [(bk.to_double(x), row) for (x, _), row in zip(terms, rows)]
    return _of_leaves(Passes(tree, leaves, np.inf))


def _of_leaves(passes: Passes) -> list[np.ndarray]:
    like = np.zeros((), complex)
    return [
        _on_diagonal(
            over_z(bk.to_double(array) + like, log, passes, like), labels
        )
        for (array, log), (_, labels) in zip(
            passes.environments(), passes.leaves
        )
    ]


def _on_diagonal(x: np.ndarray, labels: Sequence[Hashable]) -> np.ndarray:
    """Give a repeated label all its axes again."""
    once = list(dict.fromkeys(labels))
    if len(once) == len(labels):
        return x
    axes = [once.index(label) for label in labels]
    full = np.zeros([x.shape[k] for k in axes], x.dtype)
    np.einsum(full, axes, list(range(len(once))))[...] = x
    return full
