"""Read ln Z, marginals, density matrices and terms off an environment."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._auto.constants import NOISE
from .._auto.corrections import trusted_log_order, trusted_order
from .._base import backend as bk
from .._base.backend import Array
from .._base.ragged import Ints
from .._environments.environment import Environment

#: From the gradient of a loss by the outputs, to that by each input.
Pullback = Callable[[np.ndarray], list[np.ndarray]]


@dataclass(frozen=True)
class Question:
    """Marginals, density matrices or the values of operators; or else ln Z."""

    #: for each answer, the names of its indices and their cells
    indices: Sequence[list[tuple[Hashable, int]]] = ()
    #: whether those are physical indices of a state
    physical: bool = False
    #: a matrix for each answer, or none
    operators: Sequence[Array] = ()


class Answer(NamedTuple):
    """All that was asked for, flattened into one vector."""

    values: Array
    #: the order of the environment that gave them, as `info` names it
    gloops: Any
    pullback: Pullback | None = None


def measure(environment: Environment, question: Question) -> Answer:
    """The answer, in the last order of the environment that can be trusted."""
    if question.indices:
        environment.require_nonzero()
        return local_values(environment, question)
    correction = log_correction(environment)
    log_z = environment.log_z() + bk.to_double(correction.values)
    return correction._replace(values=log_z)


def log_correction(environment: Environment) -> Answer:
    """What the environment's corrections add to ln Z."""
    series = environment.log_corrections()
    order = trusted_log_order(bk.to_numpy(series), environment.source)
    return Answer(series[order : order + 1], environment.orders[order])


def local_values(environment: Environment, question: Question) -> Answer:
    """Each marginal or density matrix, or its trace with an operator."""
    groups, number = environment.groups, environment.layout.index_number
    make = groups.cut if question.physical else groups.shown
    places = ([(number[k], c) for k, c in names] for names in question.indices)
    operators, combine = question.operators, environment.combine
    if combine is None:
        # a product of powers fails where a value passes through zero, so it is
        # the default only where quimb's numbers are asked for
        named = operators and len(environment.orders) == 1
        combine = "prod" if named else "sum"
    cast, parts = any(map(bk.is_complex, operators)), []
    for k, local in enumerate(environment.around(list(map(make, places)))):
        rows, unit = _normalised(local.rows, question.physical), 1.0
        if operators:
            rows = bk.as_complex(rows) if cast else rows
            rows = rows @ bk.convert(operators[k], rows).T.reshape(-1, 1)
            unit = float(abs(bk.to_numpy(operators[k])).max())
        parts.append(_combined(rows, local.counts, combine, NOISE * unit))
    series = bk.namespace(parts[0]).concatenate(parts, axis=1)
    values = bk.to_numpy(series)
    order = trusted_order(values, NOISE * abs(values[0]).sum())
    return Answer(series[order], environment.orders[order])


def _normalised(rows: Array, matrices: bool) -> Array:
    """Each row over its sum, or over its trace if the rows are `matrices`."""
    stride = math.isqrt(rows.shape[1]) + 1 if matrices else 1
    return rows / bk.total(rows[:, ::stride], 1)


def _combined(rows: Array, counts: Ints, combine: str, noise: float) -> Array:
    """For each order, ``sum c * row`` or ``prod row ** c``, entry by entry.

    A column within `noise` of zero is added, since its ratios mean nothing.
    """
    total = bk.convert(counts, rows) @ rows
    if combine == "sum":
        return total
    host = bk.to_numpy(rows)
    small = abs(host).max(0) < noise
    alive = ~small & ((counts != 0) @ (host == 0) == 0)
    rows = bk.nonzero(rows * bk.convert(~small, rows))
    # as ratios to the first cluster, whose logarithms are small
    xp, ratios = bk.namespace(rows), bk.as_complex(rows / rows[:1])
    powers = xp.exp(bk.convert(counts, ratios) @ xp.log(ratios))
    product = bk.convert(powers, rows) * rows[:1] * bk.convert(alive, rows)
    return total * bk.convert(small, rows) + product
