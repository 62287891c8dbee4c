"""Terms of a circuit, each on the smallest network that gives its value."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import quimb.tensor as qtn

from .._auto import constants as c
from .._auto.cache import NetworkCache
from .._base import backend as bk
from .._base.budget import Budget
from .._network.cones import Cones, Wire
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
    circuit: Any, terms: Mapping[Any, Any], budget: Budget
) -> list[Share]:
    """A share for each term whose cone pays, and one for all the others.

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
    shares, rest = [], []
    for where, question in questions.items():
        wires = dict.fromkeys(named[where], Wire.DIAGONAL) | _wires(
            sites, question
        )
        cone, physical = cones.of(wires)
        is_small = cone.num_tensors < c.SMALL_CONE * psi.num_tensors
        if is_small or _is_exact(cone, physical, budget):
            shares.append(Share(cone, physical, [where]))
        else:
            rest.append(where)
    return shares + ([Share(psi, None, rest)] if rest else [])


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


def _is_exact(cone: Any, physical: list[Hashable], budget: Budget) -> bool:
    source = read_source(cone, physical, True, budget)
    return NetworkCache(source, budget).tree(c.EXACT_OPERATIONS) is not None
