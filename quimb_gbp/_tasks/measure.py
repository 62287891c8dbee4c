"""Read ln Z, marginals, density matrices and terms off an environment."""

from __future__ import annotations

import math

import numpy as np

from .._auto import constants as c
from .._auto.corrections import is_far_off, trusted_log_order
from .._base import backend as bk
from .._environments.environment import Environment
from . import doubts
from .correlate import read_far_pairs
from .local import read_groups, read_products
from .question import Answer, Question


def measure(environment: Environment, question: Question) -> Answer:
    """The answer, in the last order of the environment that can be trusted."""
    if question.indices:
        environment.require_nonzero()
        return local_values(environment, question)
    correction = log_correction(environment, question.checks)
    log_z = environment.log_z() + bk.to_double(correction.values)
    return correction._replace(values=log_z)


def log_correction(environment: Environment, checks: bool = False) -> Answer:
    """What the environment's corrections add to ln Z."""
    series, source = environment.log_corrections(), environment.source
    logs, found = bk.to_numpy(series), []
    order = trusted_log_order(logs, source)
    while source.is_norm and order and math.cos(logs[order].imag) < 0:
        order, found = order - 1, [doubts.NEGATIVE_NORM]
    change = doubts.uncertainty(logs.real[:, None], order)
    if is_far_off(c.CHANGE_SHARE * change, source):
        found.append(doubts.UNSHRINKING)
    found = found[:1] if checks else []
    return Answer(
        series[order : order + 1],
        environment.orders[order],
        doubts=tuple(found),
    )


def local_values(environment: Environment, question: Question) -> Answer:
    """Each answer by its own route, and in its own order."""
    products, count = sorted(question.products), len(question.indices)
    found = dict(
        zip(products, read_products(environment, question.only(products)))
    )
    found |= read_far_pairs(environment, question)
    if rest := [k for k in range(count) if k not in found]:
        found |= zip(rest, read_groups(environment, question.only(rest)))
    vectors, orders, reasons = zip(*(found[k] for k in range(count)))
    like = max(
        vectors, key=lambda x: (bk.is_live(x), not isinstance(x, np.ndarray))
    )
    dtype = bk.promoted(like, vectors)
    values = bk.concatenate([bk.convert(x, like, dtype) for x in vectors])
    gloops = environment.orders[max(orders)]
    return Answer(
        values, gloops, doubts=tuple(dict.fromkeys(sum(reasons, ())))
    )
