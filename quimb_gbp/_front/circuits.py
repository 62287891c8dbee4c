"""Terms of a circuit, each on the smallest network that gives its value."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import quimb.tensor as qtn
from cotengra.pathfinders.path_basic import ssa_to_linear

from .._auto import constants as c
from .._auto.cache import NetworkCache
from .._auto.settings import Settings
from .._base import backend as bk
from .._base.budget import OPERATION, Budget, seconds_for
from .._base.ragged import Ragged
from .._contract.search import Goal, find_tree
from .._contract.tree import Tree
from .._network.cones import Cones, Wire
from .._network.layers import physical_inds
from .._network.read import read_shape, read_source
from .._tasks.question import Question, factors_of
from .terms import Sites, sizes_of


class Share(NamedTuple):
    """A ket, its physical indices, and the terms that are measured on it."""

    psi: Any
    physical: list[Hashable] | None
    keys: list[Any]


def is_circuit(state: Any) -> bool:
    return isinstance(state, qtn.CircuitBase)


def state_of(circuit: Any) -> Any:
    """The ket that a circuit holds. Anything else is returned as it is."""
    if not is_circuit(circuit):
        return circuit
    try:
        return circuit.psi
    except NotImplementedError:
        raise TypeError(
            f"A {type(circuit).__name__} holds no state. Use its own "
            "local_expectation, or a circuit that evolves the state."
        ) from None


def shares_of(
    circuit: Any, terms: Mapping[Any, Any], settings: Settings, seconds: float
) -> list[Share]:
    """A share for each term whose cone pays, and one for all the others.

    Those share the state vector if it is cheap, and else the whole network.
    An operator of None asks for the density matrix.
    """
    psi = state_of(circuit)
    if not isinstance(circuit, qtn.Circuit) or psi.num_tensors == 1:
        return [Share(psi, None, list(terms))]
    sites = Sites(read_shape(psi, None))
    questions = {
        where: sites.about_sites(where)
        if G is None
        else sites.about_terms([(where, G)])
        for where, G in terms.items()
    }
    # a site with the letter I must stay in the cone too
    named = {
        k: [ix for ix, _ in sites.about_sites(k).indices[0]] for k in terms
    }
    cones = Cones(psi, [circuit.gate_tag(k) for k in range(circuit.num_gates)])
    budget = Budget(settings.max_memory, seconds)
    is_free = settings.request.automatic and "exact" not in settings.ruled_out
    vector = (is_free or settings.request.exact) and _to_vector(psi, budget)
    limit = c.EXACT_OPERATIONS
    if vector:
        # a cone must beat one term's share of the vector, and its measurement
        own = seconds_for(0, c.VECTOR_COPIES * vector.entries[-1])
        limit = min(limit, (vector.seconds / len(terms) + own) / OPERATION)
    shares, rest = [], []
    for where, question in questions.items():
        wires = dict.fromkeys(named[where], Wire.DIAGONAL) | _wires(
            sites, question
        )
        cone, physical = cones.of(wires)
        is_small = cone.num_tensors < c.SMALL_CONE * psi.num_tensors
        if (is_small and not vector) or _is_exact(
            cone, physical, budget, limit
        ):
            shares.append(Share(cone, physical, [where]))
        else:
            rest.append(where)
    if rest and vector:
        psi = _contracted(psi, vector)
    return shares + ([Share(psi, None, rest)] if rest else [])


def _to_vector(psi: Any, budget: Budget) -> Tree | None:
    """A tree that contracts a ket to one vector, if that is affordable."""
    sizes, physical = psi.ind_sizes(), physical_inds(psi, None)
    room = budget.entries() / c.VECTOR_COPIES
    if math.prod(sizes[ix] for ix in physical) > room:
        return None
    number = {ix: k for k, ix in enumerate(sizes)}
    tree = find_tree(
        Ragged.from_rows([number[ix] for ix in t.inds] for t in psi),
        np.array([*sizes.values()]),
        Goal(1, c.EXACT_OPERATIONS, room, c.SEARCH_SHARE * budget.seconds),
        tuple(number[ix] for ix in physical),
    )
    fits = tree and tree.peak <= room and tree.seconds < budget.seconds
    return tree if fits else None


def _contracted(psi: Any, tree: Tree) -> Any:
    """The ket as one tensor, on the backend of any of its arrays."""
    like = bk.leading(psi.arrays)
    dtype = bk.promoted(like, psi.arrays)
    vector = qtn.tensor_contract(
        *(
            qtn.Tensor(bk.convert(t.data, like, dtype), t.inds, t.tags)
            for t in psi
        ),
        output_inds=physical_inds(psi, None),
        optimize=tuple(map(tuple, ssa_to_linear(tree.pairs))),
    )
    whole = qtn.TensorNetwork([vector]).view_like_(psi)
    whole.exponent = psi.exponent
    return whole


def _wires(sites: Sites, question: Question) -> dict[Hashable, Wire]:
    """Whether the operator is diagonal on each site that it was given."""
    (names,) = question.indices
    wires = {name: Wire.GENERAL for name, _ in names}
    if not question.operators or bk.is_live(G := question.operators[0]):
        return wires
    G, sizes = bk.to_numpy(G), sizes_of(sites.source, names)
    if question.products:
        entries = [np.nonzero(factor) for factor in factors_of(G, sizes)]
    else:
        rows, columns = (np.unravel_index(x, sizes) for x in np.nonzero(G))
        entries = list(zip(rows, columns))
    for name, (row, column) in zip(list(wires), entries):
        if (row == column).all():
            wires[name] = Wire.DIAGONAL
    return wires


def _is_exact(
    cone: Any, physical: list[Hashable], budget: Budget, operations: float
) -> bool:
    if c.PRODUCT_OPERATIONS * 2 * cone.num_tensors > operations:
        return False
    source = read_source(cone, physical, True, budget)
    return NetworkCache(source, budget).tree(operations) is not None
