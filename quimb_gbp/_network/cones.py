"""Light cones: cancel the gates of a circuit that a term cannot see.

Going back from the end, a wire is *traced* while ket and bra are merely joined
on it, and *diagonal* while they must agree on it. A unitary gate cancels with
its conjugate if each of its outputs is traced, or is diagonal and passes
through the gate unchanged. So a layer of commuting gates does not widen a
cone.
"""

from __future__ import annotations

import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Hashable, Mapping
from enum import Enum, auto
from typing import Any, NamedTuple

import numpy as np
import quimb.tensor as qtn

from .._base import backend as bk
from .._contract.scaled import contract_terms
from . import constants as c


class Wire(Enum):
    TRACED = auto()
    DIAGONAL = auto()
    GENERAL = auto()


class _Gate(NamedTuple):
    tensors: list[qtn.Tensor]
    outputs: list[Hashable]
    inputs: list[Hashable]
    is_isometry: bool
    #: the input that each output equals, where the gate is diagonal
    through: dict[Hashable, Hashable]


class Cones:
    """The gates of a circuit's state, from the last to the first."""

    def __init__(self, psi: qtn.TensorNetwork, gate_tags: list[str]) -> None:
        number = {tag: k for k, tag in enumerate(gate_tags)}
        steps = defaultdict(list)
        for tid, t in psi.tensor_map.items():
            latest = max(
                (number[k] for k in t.tags if k in number), default=-1 - tid
            )
            steps[latest].append(t)
        self._psi, self._gates = psi, []
        self._ends = list(psi.site_inds)
        wires = set(self._ends)
        for step in sorted(steps, reverse=True):
            self._gates.append(_gate(steps[step], wires, psi.ind_map))
            wires.update(self._gates[-1].inputs)

    def of(
        self, measured: Mapping[Hashable, Wire]
    ) -> tuple[Any, list[Hashable]]:
        """What is left of the ket, and its physical indices."""
        state = dict.fromkeys(self._ends, Wire.TRACED) | dict(measured)
        names: dict[Hashable, Hashable] = {}
        kept: list[qtn.Tensor] = []
        for gate in self._gates:
            cancels = gate.is_isometry and all(
                state[k] is Wire.TRACED
                or (state[k] is Wire.DIAGONAL and k in gate.through)
                for k in gate.outputs
            )
            if cancels:
                state |= dict.fromkeys(gate.inputs, Wire.TRACED)
                for out, into in gate.through.items():
                    state[into], names[into] = state[out], names.get(out, out)
                continue
            kept += gate.tensors
            state |= dict.fromkeys(gate.inputs, Wire.GENERAL)
            for out, into in gate.through.items():
                if state[out] is not Wire.GENERAL:
                    state[into] = Wire.DIAGONAL
        psi = qtn.TensorNetwork(t.reindex(names) for t in reversed(kept))
        psi.exponent = self._psi.exponent
        psi.view_like_(self._psi)
        return psi, list(psi.outer_inds())


def _gate(
    tensors: list[qtn.Tensor], wires: set[Hashable], holders: Mapping[Any, Any]
) -> _Gate:
    """Some tensors as a map onto those of their indices that are `wires`."""
    uses = Counter(ix for t in tensors for ix in t.inds)
    outputs = [ix for ix in uses if ix in wires]
    inputs = [k for k in uses if k not in wires and len(holders[k]) > uses[k]]
    sizes = {k: n for t in tensors for k, n in zip(t.inds, t.shape)}
    axes = {k: sizes[k] for k in outputs + inputs}
    plain = all(len(holders[k]) <= 2 for k in axes)
    is_known = not any(bk.is_traced(t.data) for t in tensors)
    if not (plain and is_known and math.prod(axes.values()) <= c.LARGEST_GATE):
        return _Gate(tensors, outputs, inputs, False, {})
    terms = [(bk.to_double(t.data), t.inds) for t in tensors]
    array, log = contract_terms(terms, axes)
    noise = c.NOISE * max(bk.precision(t.data) for t in tensors)
    matrix = math.exp(log) * array.reshape(
        math.prod(axes[k] for k in outputs), -1
    )
    gram = matrix.conj().T @ matrix
    is_isometry = bool(abs(gram - np.eye(len(gram))).max() < noise)
    through: dict[Hashable, Hashable] = {}
    # a gate that is diagonal for these parameters need not stay so
    if not any(bk.is_live(t.data) for t in tensors):
        values = dict(zip(axes, np.nonzero(abs(array) > noise)))
        for out, into in itertools.product(outputs, inputs):
            is_free = out not in through and into not in through.values()
            if (
                is_free
                and axes[out] == axes[into]
                and (values[out] == values[into]).all()
            ):
                through[out] = into
    return _Gate(tensors, outputs, inputs, is_isometry, through)
