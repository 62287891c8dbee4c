"""Answers with their gradients."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._base import backend as bk
from .._base.backend import Array
from .._base.clock import overtime
from .._base.errors import warn
from .._contract.scaled import peak_of
from .._environments.adjoint import with_pullback
from .._environments.environment import Environment
from .measure import local_values, log_correction
from .question import Answer, Question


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
        gradients = [0 * x for x in tensors]
    else:
        with overtime():
            gradients = environment.gradient()[: len(tensors)]
    if environment.is_series:
        log, gloops, pull, doubts = _followed(environment, question, tensors)
        assert pull is not None
        with overtime():
            gradients = [
                a + bk.widened(b, a)
                for a, b in zip(gradients, pull(np.ones(1)))
            ]
        answer = Answer(log_z + bk.to_numpy(log), gloops, doubts=doubts)
    return answer._replace(
        pullback=lambda g: [bk.multiply(x, g[0]) for x in gradients]
    )


def _followed(
    environment: Environment, question: Question, tensors: Sequence[Array]
) -> Answer:
    """Local values, or the correction to ln Z, with their pullback."""
    parameters, answers = environment.parameters(), []
    count = len(parameters)

    def values(inputs: list[Array]) -> Array:
        varied = environment.varied(inputs[:count])
        if question.indices:
            # a response has no gradient, which would be a second derivative
            asked = replace(question, operators=inputs[count:], responds=False)
            answers.append(local_values(varied, asked))
        else:
            answers.append(log_correction(varied, question.checks))
        return answers[0].values

    like = bk.convert(np.zeros(0), parameters[0], "float64")
    operators = [bk.copy(bk.widened(G, like)) for G in question.operators]
    y, pull = with_pullback(values, parameters + operators)
    units = np.array([peak_of(G) for G in operators] or [1.0])

    def pullback(g: np.ndarray) -> list[np.ndarray]:
        # the linear solver tells rounding error by its size, so fix the scale
        g = bk.convert(g, y)
        scale = peak_of(bk.multiply(g, units)) or 1.0
        pulled = pull(g / scale)
        gradients = environment.onto_tensors(pulled[:count])
        gradients = environment.in_users_gauge(gradients)[: len(tensors)]
        return [scale * x for x in (*gradients, *pulled[count:])]

    doubts = answers[0].doubts + environment.gradient_doubts()
    return Answer(y, answers[0].gloops, pullback, doubts)
