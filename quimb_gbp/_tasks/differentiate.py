"""Answers with their gradients. All of this runs on the host."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._base import backend as bk
from .._base.backend import Array
from .._base.clock import overtime
from .._base.errors import warn
from .._environments.environment import Environment
from .measure import Answer, Question, local_values, log_correction


def differentiate(
    environment: Environment, question: Question, tensors: Sequence[Array]
) -> Answer:
    """`measure`, with the pullback to the `tensors` and then the operators."""
    if question.indices:
        environment.require_nonzero()
        return _followed(environment, question, tensors)
    log_z = np.array([environment.log_z()])
    answer = Answer(log_z, 0)
    if environment.is_zero:
        warn(
            "The network contracts to zero. GBP has no gradient there, and "
            "the one returned is not the true one."
        )
        gradients = [0 * bk.to_double(x) for x in tensors]
    else:
        with overtime():
            gradients = environment.gradient()[: len(tensors)]
    if environment.is_series:
        log, gloops, pull = _followed(environment, question, tensors)
        assert pull is not None
        with overtime():
            gradients = [a + b for a, b in zip(gradients, pull(np.ones(1)))]
        answer = Answer(log_z + log, gloops)
    return answer._replace(pullback=lambda g: [g[0] * x for x in gradients])


def _followed(
    environment: Environment, question: Question, tensors: Sequence[Array]
) -> Answer:
    """Local values, or the correction to ln Z, as autograd follows them."""
    from autograd import make_vjp

    count, orders = len(tensors), []

    def values(inputs: Sequence[Array]) -> Array:
        inputs = list(inputs)
        varied = environment.varied(inputs[:count])
        if question.indices:
            asked = replace(question, operators=inputs[count:])
            answer = local_values(varied, asked)
        else:
            answer = log_correction(varied)
        orders.append(answer.gloops)
        return answer.values

    arrays = *tensors, *question.operators
    inputs = [np.array(bk.to_double(x)) for x in arrays]
    pull, y = make_vjp(values)(inputs)
    units = [abs(x).max() for x in inputs[count:]] or 1.0

    def pullback(g: np.ndarray) -> list[np.ndarray]:
        # the linear solver tells rounding error by its size, so fix the scale
        g = bk.convert(np.asarray(g), y)
        scale = float(abs(g * units).max()) or 1.0
        return [scale * gradient for gradient in pull(g / scale)]

    return Answer(y, orders[0], pullback)
