"""Read ln Z, marginals, density matrices and terms off an environment."""

from __future__ import annotations

import numpy as np

from .._auto.corrections import trusted_log_order
from .._base import backend as bk
from .._environments.environment import Environment
from .correlate import read_far_pairs
from .local import read_groups, read_products
from .question import Answer, Question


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
    """Each answer by its own route, and in its own order."""
    products, count = sorted(question.products), len(question.indices)
    found = dict(
        zip(products, read_products(environment, question.only(products)))
    )
    found |= read_far_pairs(environment, question)
    if rest := [k for k in range(count) if k not in found]:
        found |= zip(rest, read_groups(environment, question.only(rest)))
    vectors, orders, doubts = zip(*(found[k] for k in range(count)))
    like = max(
        vectors, key=lambda x: (bk.is_boxed(x), not isinstance(x, np.ndarray))
    )
    dtype = bk.promoted(like, vectors)
    values = bk.concatenate([bk.convert(x, like, dtype) for x in vectors])
    gloops = environment.orders[max(orders)]
    return Answer(values, gloops, doubts=tuple(dict.fromkeys(sum(doubts, ()))))
