"""From the clusters around some sites to one value for them."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from .._auto import constants as c
from .._auto.corrections import trusted_order
from .._base import backend as bk
from .._base.backend import Array
from .._base.ragged import Ints
from .._contract.scaled import peak_of
from .._environments.environment import Environment, Local, normalised_rows
from . import doubts
from .question import Question, factors_of

ZERO_IN_A_PRODUCT = (
    "A value is zero in some clusters, so their product means nothing. Use "
    "combine='sum', or leave combine out."
)
WILD_PRODUCT = (
    "The product of the clusters' values lies far from their sum, as when a "
    "value is near zero in some of them. Use combine='sum'."
)
UNEVEN_NORMS = (
    "With this rule for the norms, the value depends on the scale of each "
    "tensor, and those scales are far from 1. Use normalized='local', or call "
    "psi.normalize_simple(gauges) first."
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
    places = question.places(environment)
    most = max(
        1, int(min(environment.budget.memory / c.TERM_BYTES, len(places)))
    )
    pieces = (places[k : k + most] for k in range(0, len(places), most))
    locals_ = (
        x
        for piece in pieces
        for x in environment.around(list(map(make, piece)))
    )
    cast = any(map(bk.is_complex, question.operators))
    for k, local in enumerate(locals_):
        rows = normalised_rows(local.rows, question.physical)
        G = question.operators[k] if question.operators else None
        order, found = _order(environment, question, rows, local.counts, G)
        unit = 1.0
        combine = environment.combine or "sum"
        if G is not None:
            rows = bk.as_complex(rows) if cast else rows
            column = bk.convert(G.T if question.physical else G, rows)
            rows, unit = rows @ column.reshape(-1, 1), peak_of(G)
            # only quimb's own numbers call for a product of powers
            quimbs = local.joined and len(environment.orders) == 1
            if quimbs and not environment.combine:
                combine = "prod or sum"
        counts, scale, uneven = _weighed(
            local, order, question.normalized, combine
        )
        reading = _combined(rows, counts, combine, unit)
        # no response follows a fermion from one site to another
        excused = question.responds and not environment.source.modes
        unjoined = () if local.joined or excused else (NOT_JOINED,)
        readings.append(
            Reading(
                reading[0] * scale,
                order,
                reading[1] + uneven + unjoined + found,
            )
        )
    return readings


def _weighed(
    local: Local, order: int, normalized: str, combine: str
) -> tuple[Array, Any, tuple[str, ...]]:
    """The weights of the normalised clusters, a factor, and any doubt.

    With counting numbers c, a cluster's value e and its norm n, a sum is
    ``sum c e / n`` ("local"), ``sum c e / sum c n`` ("separate") or
    ``sum c e`` in the normalised state ("global").
    """
    counts, is_global = local.counts[order], normalized == "global"
    if local.norms is None or not (
        is_global or (normalized, combine) == ("separate", "sum")
    ):
        return counts, 1, ()
    norms = bk.convert(local.norms(normalized), local.rows)
    sizes = abs(bk.to_numpy(norms))[counts != 0]
    miss = abs(np.log(sizes / (1 if is_global else sizes[0]))).max()
    found = (UNEVEN_NORMS,) if miss > c.UNEVEN_NORMS else ()
    weights = bk.convert(counts, norms)
    if combine != "sum":
        return counts, (norms**weights).prod(), found
    weights = weights * norms
    return weights if is_global else weights / weights.sum(), 1, found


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
    readings = [_of_ratios(local, environment.combine) for local in locals_]
    for k, group in enumerate(products if question.checks else ()):
        norms = (np.linalg.norm(bk.to_numpy(x), 2) for x in group.factors)
        if peak_of(readings[k].values) > (1 + c.NEGATIVE_WEIGHT) * math.prod(
            norms
        ):
            found = *readings[k].doubts, doubts.OUTSIDE
            readings[k] = readings[k]._replace(doubts=found)
    return readings


def _of_ratios(local: Local, combine: str | None) -> Reading:
    """Small corrections along a string multiply, and large ones are added."""
    rows, counts = local[:2]
    host = bk.to_numpy(rows)
    mild = abs(host - host[0]).max() < c.MILD_CHANGE * abs(host[0]).max()
    combine = combine or ("prod" if mild else "sum")
    unit = abs(host).max()
    series = [_combined(rows, step, combine, unit) for step in counts]
    values = np.array([bk.to_numpy(x) for x, _ in series])
    order = trusted_order(values, c.NOISE * abs(values[0]).sum())
    return Reading(series[order][0], order, series[order][1])


def _order(
    environment: Environment,
    question: Question,
    rows: Array,
    counts: Ints,
    G: Array,
) -> tuple[int, tuple[str, ...]]:
    """The last order in which a density matrix is trusted, and doubts."""
    if len(counts) == 1 and not question.checks:
        return 0, ()
    series, found = counts @ bk.to_numpy(rows), []
    order = trusted_order(series, c.CALM_CHANGE)
    if question.physical and environment.source.is_norm:
        lowest = doubts.lowest_eigenvalues(series)
        if lowest[order] < -c.NEGATIVE_WEIGHT:
            found.append(doubts.NOT_POSITIVE.format(lowest[order]))
        while order and lowest[order] < min(-c.NEGATIVE_WEIGHT, lowest[0]):
            order -= 1
    if G is not None and len(counts) > 1:
        G = bk.to_numpy(G)
        series = series @ G.T.reshape(-1, 1) / (doubts.span(G) or math.inf)
    if doubts.uncertainty(series, order) > c.LARGE_CHANGE * (
        1 if G is not None else c.ENTRYWISE
    ):
        found.append(doubts.UNSHRINKING)
    return order, tuple(found[:1]) if question.checks else ()


def _combined(
    rows: Array, counts: Ints, combine: str, unit: float
) -> tuple[Array, tuple[str, ...]]:
    """``sum c * row`` or ``prod row ** c``, entry by entry, and any doubt.

    A column that is zero in all clusters, on the scale of `unit`, is added,
    since its ratios mean nothing. With "prod or sum", so is one that is zero
    in any.
    """
    total = bk.convert(counts, rows) @ rows
    if combine == "sum" or len(counts) == 1:
        return total, ()
    sizes, noise = abs(bk.to_numpy(rows))[counts != 0], c.NOISE * unit
    added, partly = sizes.max(0) < noise, sizes.min(0) < noise
    zeros = (ZERO_IN_A_PRODUCT,) if (partly & ~added).any() else ()
    if combine == "prod or sum":
        added, zeros = partly, ()
    alive = ~added & (sizes != 0).all(0)
    rows = bk.nonzero(rows * bk.convert(~added, rows))
    # as ratios to the first cluster, whose logarithms are small
    xp, ratios = bk.namespace(rows), bk.as_complex(rows / rows[:1])
    powers = xp.exp(bk.convert(counts, ratios) @ xp.log(ratios))
    product = bk.convert(powers, rows) * rows[0] * bk.convert(alive, rows)
    result = total * bk.convert(added, rows) + product
    if not (zeros or peak_of(result - total) <= c.PRODUCT_GAP * unit):
        zeros = (WILD_PRODUCT,)
    return result, zeros
