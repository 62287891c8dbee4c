"""The derivative of ln Z by each of the user's tensors.

The free energy is stationary in the messages, so its gradient is the
environment, and nothing need be differentiated through the iteration.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._base import backend as bk
from ..._base.ragged import Ints
from ..._contract.passes import Passes
from ..._contract.product import Term
from ..._contract.scaled import planned_terms
from ..._messages.solver import Solution
from ..._network.network import Network
from .. import constants as c
from ..environment import leaf_gradients
from .charges import find_charges
from .dense import batched_state


def factor_gradients(solution: Solution) -> list[np.ndarray]:
    """``d ln Z / d entry``, for each layer of the normalised factors."""
    network, gauge = solution.setup.network, solution.setup.gauge
    kernel, x = batched_state(solution)
    layers = kernel.environments(x)
    if gauge is not None:
        layers = gauge.pull_back(kernel.network.layers[0].holding(layers[0]))
    layers = [bk.in_double(layer) for layer in layers]
    if not network.layout.layered and (charges := find_charges(network)):
        blocks = network.layers[0].blocks.rows()
        excess = [charges.excess(members).ravel() for members in blocks]
        layers = [
            bk.multiply(layers[0], abs(np.concatenate(excess)) < c.NEUTRAL)
        ]
    return layers


def tensor_gradients(
    network: Network, by_factor: list[np.ndarray]
) -> list[np.ndarray]:
    """Take the gradients of the factors back to the tensors that made them."""
    source, recipe = network.source, network.recipe
    gradients: list[Any] = [None] * len(source.arrays)
    logs = network.logs.copy()
    if (gauge := network.diagonal_gauge) is not None:
        # the scales of the balanced tensors, and not of the user's
        np.add.at(logs, (source.layer, source.factor), gauge[1])
    for layer, stacks in enumerate(network.layers):
        outside, scales = stacks.holding(by_factor[layer]), logs[layer]
        with np.errstate(over="ignore"):
            inverses = np.exp(-scales).tolist()
        for f, members in enumerate(recipe.members(source, layer).rows()):
            if recipe.plain[f]:
                shape = source.arrays[members[0]].shape
                gradients[members[0]] = outside[f].reshape(shape) * inverses[f]
                continue
            terms = closed_factor(network, f, members, outside[f])
            tree, leaves, _ = planned_terms(terms, {})
            passes = Passes(tree, leaves, np.inf)
            for i, x in zip(members, leaf_gradients(passes, scales[f])):
                gradients[i] = x
    if bk.is_complex(source.like):
        return gradients
    return [x.real if bk.is_complex(x) else x for x in gradients]


def closed_factor(
    network: Network, factor: int, tensors: Ints, outside: np.ndarray
) -> list[Term]:
    """One layer of a factor's tensors, and then the vector `outside` them."""
    terms = network.recipe.terms(network.source, tensors)
    axes = network.recipe.axes(network.layout, factor, terms)
    terms = [(bk.in_double(x), labels) for x, labels in terms]
    return [*terms, (outside.reshape([*axes.values()]), [*axes])]
