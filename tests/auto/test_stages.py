"""Each way out of `through_stages`, with scripted outcomes. Nothing is run."""

import numpy as np
import pytest
from helpers import grid

from quimb_gbp._auto.cache import NetworkCache
from quimb_gbp._auto.stages import through_stages
from quimb_gbp._base.budget import Budget
from quimb_gbp._messages.attempt import (
    Attempt,
    Grouping,
    Outcome,
    Stage,
    Status,
)
from quimb_gbp._network.read import read_source

SINGLE, DOUBLE = Stage(damping=0.5, diis=True), Stage(convex=1)


def ends(status="converged", log_z=1.0, residual=1e-9, **flags):
    state = np.ones(1)
    values = {"log_z": log_z, "state": state, "residual": residual}
    return {"status": Status(status), "last": (state, 1.0), **values, **flags}


def suspect(log_z=1.0, **flags):
    return ends(log_z=log_z, suspect=True, **flags)


def diverges(residual=0.5, log_z=1.0):
    return ends("diverged", log_z, residual)


def play(stages, *script, nonnegative=True, basis=None):
    """The number of the outcome that is reported, and its status.

    The policy must ask for exactly as many attempts as the script has.
    """
    source = read_source(grid(2, 2), None, False, Budget())
    graph = NetworkCache(source, Budget()).named(Grouping.TENSORS, "r1")
    first = Attempt("r1", Grouping.TENSORS, graph, basis=basis)
    policy = through_stages(first, stages, nonnegative)
    attempts = [next(policy)]
    for fields in script[:-1]:
        attempts.append(policy.send(Outcome(attempts[-1], **fields)))
    with pytest.raises(StopIteration) as end:
        policy.send(Outcome(attempts[-1], **script[-1]))
    outcome = end.value.value
    return attempts.index(outcome.attempt), outcome.status


@pytest.mark.parametrize(
    "status", ["converged", "iteration limit", "too large"]
)
def test_an_outcome_that_no_stage_would_better_is_final(status):
    assert play([SINGLE] * 3, diverges(), ends(status)) == (1, status)


def test_an_impossible_entropy_is_final_even_if_two_stages_agree():
    script = suspect(), suspect(impossible=True)
    assert play([SINGLE, DOUBLE, DOUBLE], *script) == (1, "collapsed")


def test_freezing_is_final_only_in_the_double_loop():
    script = ends("collapsed"), ends("collapsed")
    assert play([SINGLE, DOUBLE, DOUBLE], *script) == (1, "collapsed")


@pytest.mark.parametrize(
    "first, second, winner",
    [
        pytest.param(suspect(), suspect(), 1, id="confirmed"),
        pytest.param(suspect(), diverges(1e-4), 0, id="nearly confirmed"),
        pytest.param(suspect(2.0), ends(), 0, id="higher"),
        pytest.param(suspect(0.0), ends(), 1, id="lower"),
        pytest.param(
            suspect(2.0, underflowed=True), ends(), 1, id="underflow"
        ),
    ],
)
def test_the_next_stage_judges_a_suspect(first, second, winner):
    stages = [SINGLE, DOUBLE, DOUBLE]
    assert play(stages, first, second) == (winner, "converged")


def test_a_stage_far_from_converging_confirms_nothing():
    assert play([SINGLE, DOUBLE], suspect(), diverges()) == (1, "diverged")


def test_a_suspect_of_the_last_double_loop_needs_no_check():
    assert play([DOUBLE], suspect()) == (0, "converged")


@pytest.mark.parametrize("log_z, status", [(1, "converged"), (2, "collapsed")])
def test_a_suspect_of_the_last_single_loop_is_checked(log_z, status):
    assert play([SINGLE], suspect(), ends(log_z=log_z)) == (0, status)


def test_a_signed_suspect_is_checked_at_once():
    result = play([SINGLE] * 2, suspect(), ends(), nonnegative=False)
    assert result == (0, "converged")


def test_no_suspect_stands_in_the_uniform_gauge():
    script = suspect(), diverges(), suspect()
    result = play([SINGLE, SINGLE, DOUBLE], *script, basis=0)
    assert result == (2, "collapsed")


def test_the_closest_of_the_stages_that_diverged_is_reported():
    script = diverges(0.3), diverges(0.1), diverges(0.2)
    assert play([SINGLE] * 3, *script) == (1, "diverged")
