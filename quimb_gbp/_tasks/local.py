"""From the clusters around some sites to one value for them."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._auto import constants as c
from .._auto.corrections import trusted_order
from .._base import backend as bk
from .._base.backend import Array
from .._base.ragged import Ints
from .._contract.scaled import peak_of
from .._environments.environment import Environment, Local
from .question import Question, factors_of

ZERO_IN_A_PRODUCT = (
    "A value is zero in some clusters, so their product means nothing. Use "
    "combine='sum', or leave combine out."
)
NOT_JOINED = (
    "No cluster of this size joins the sites of a term, so its value follows "
    "one path between them and can miss the others. Use a larger gloops, "
    "regions='auto' or correlation()."
)


class Reading(NamedTuple):
    """One answer, as a vector, and the number of the order that gave it."""

    values: Array
    order: int
    doubts: tuple[str, ...] = ()


def read_groups(environment: Environment, question: Question) -> list[Reading]:
    """Each marginal or density matrix, or its trace with an operator."""
    groups, readings = environment.groups, []
    make = groups.cut if question.physical else groups.shown
    locals_ = environment.around(list(map(make, question.places(environment))))
    cast = any(map(bk.is_complex, question.operators))
    for k, local in enumerate(locals_):
        rows = _normalised(local.rows, question.physical)
        order, unit = _order(rows, local.counts), 1.0
        combine = environment.combine or "sum"
        if question.operators:
            G = question.operators[k]
            rows = bk.as_complex(rows) if cast else rows
            column = bk.convert(G.T if question.physical else G, rows)
            rows, unit = rows @ column.reshape(-1, 1), peak_of(G)
            # only quimb's own numbers call for a product of powers
            quimbs = local.joined and len(environment.orders) == 1
            if quimbs and not environment.combine:
                combine = "prod or sum"
        reading = _combined(rows, local.counts[order], combine, c.NOISE * unit)
        unjoined = () if local.joined or question.responds else (NOT_JOINED,)
        readings.append(Reading(reading[0], order, reading[1] + unjoined))
    return readings


def read_products(
    environment: Environment, question: Question
) -> list[Reading]:
    """The value of each product operator."""
    groups, sizes = environment.groups, environment.layout.index_size
    products = [
        groups.product(row, factors_of(G, [sizes[i] for i, _ in row]))
        for row, G in zip(question.places(environment), question.operators)
    ]
    locals_ = environment.ratios(products) if products else []
    return [_of_ratios(local, environment.combine) for local in locals_]


def _of_ratios(local: Local, combine: str | None) -> Reading:
    """Small corrections along a string multiply, and large ones are added."""
    rows, counts = local[:2]
    host = bk.to_numpy(rows)
    mild = abs(host - host[0]).max() < c.MILD_CHANGE * abs(host[0]).max()
    combine = combine or ("prod" if mild else "sum")
    noise = c.NOISE * abs(host).max()
    series = [_combined(rows, step, combine, noise) for step in counts]
    values = np.array([bk.to_numpy(x) for x, _ in series])
    order = trusted_order(values, c.NOISE * abs(values[0]).sum())
    return Reading(series[order][0], order, series[order][1])


def _normalised(rows: Array, matrices: bool) -> Array:
    """Each row over its sum, or over its trace if the rows are `matrices`."""
    stride = math.isqrt(rows.shape[1]) + 1 if matrices else 1
    return rows / bk.total(rows[:, ::stride], 1)


def _order(rows: Array, counts: Ints) -> int:
    """The last order that a density matrix can be trusted in."""
    if len(counts) == 1:
        return 0
    return trusted_order(counts @ bk.to_numpy(rows), c.NOISE)


def _combined(
    rows: Array, counts: Ints, combine: str, noise: float
) -> tuple[Array, tuple[str, ...]]:
    """``sum c * row`` or ``prod row ** c``, entry by entry, and any doubt.

    A column that is within `noise` of zero in all clusters is added, since its
    ratios mean nothing. With "prod or sum", so is one that is zero in any.
    """
    total = bk.convert(counts, rows) @ rows
    if combine == "sum" or len(counts) == 1:
        return total, ()
    sizes = abs(bk.to_numpy(rows))[counts != 0]
    added, partly = sizes.max(0) < noise, sizes.min(0) < noise
    doubts = (ZERO_IN_A_PRODUCT,) if (partly & ~added).any() else ()
    if combine == "prod or sum":
        added, doubts = partly, ()
    alive = ~added & (sizes != 0).all(0)
    rows = bk.nonzero(rows * bk.convert(~added, rows))
    # as ratios to the first cluster, whose logarithms are small
    xp, ratios = bk.namespace(rows), bk.as_complex(rows / rows[:1])
    powers = xp.exp(bk.convert(counts, ratios) @ xp.log(ratios))
    product = bk.convert(powers, rows) * rows[0] * bk.convert(alive, rows)
    return total * bk.convert(added, rows) + product, doubts
