"""Look for modes that a guide would miss, by starting BP in unlike places."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .._base.clock import check_time
from .._base.ragged import Ragged
from .._environments.beliefs.environment import Beliefs
from .._messages.attempt import Grouping
from .._messages.kernels.base import Messages
from .._network.network import Network
from .._samplers.guided import factor_logs
from . import constants as c
from .cache import NetworkCache
from .run import Run
from .settings import Correction, Limits, Request, Settings, display_name


def has_other_modes(cache: NetworkCache, grouping: Grouping) -> bool:
    """Whether BP finds unlike states, other than images of one another.

    An image has every value shifted by one amount, and the sampler counts
    those itself.
    """
    symmetric = _is_symmetric(cache.network(grouping))
    states = list(_states(cache, display_name(grouping, "bp"), symmetric))
    if symmetric:
        best = max((log_z for log_z, _ in states), default=0.0)
        states = [(log_z, b) for log_z, b in states if log_z > best - c.DEFECT]
    return any(
        _distance(states[0][1], beliefs, symmetric) > c.UNLIKE
        for _, beliefs in states[1:]
    )


def _is_symmetric(network: Network) -> bool:
    """Whether shifting all values by 1 leaves each factor as it is."""
    for _, logs in factor_logs(network):
        check_time()
        shifted = np.roll(logs, 1, range(logs.ndim))
        if not np.allclose(logs, shifted, rtol=0, atol=c.NEGLIGIBLE):
            return False
    return True


def _states(
    cache: NetworkCache, regions: str, symmetric: bool
) -> Iterator[tuple[float, Ragged]]:
    """ln|Z| and the beliefs at which BP ends, from each of a few starts.

    Random starts can all fall into one mode. So every other start inverts the
    last messages, which then favour what that mode avoids. With a symmetry
    that would only lead to an image.
    """
    init: str | Messages = "random"
    settings = Settings(request=Request.of(regions), ruled_out=("exact",))
    for seed in range(c.MODE_STARTS):
        run = Run(cache, replace(settings, init=init, seed=seed))
        outcome = run.advance(Limits(c.MODE_SWEEPS, tol=c.MODE_TOL))
        check_time()
        # On a glass it does not settle, and other samplers must judge.
        if symmetric and not outcome.converged:
            return
        beliefs = run.environment(Correction(0))
        assert isinstance(beliefs, Beliefs)
        kernel = beliefs.solution.setup.kernel
        yield outcome.log_z.real, kernel.beliefs(outcome.state)
        init = "random"
        if not (symmetric or seed % 2):
            x = (messages := run.messages()).values
            inverse = np.where(x > 0, 1 / np.maximum(x, c.NEGLIGIBLE), 0)
            init = replace(messages, values=inverse)


def _distance(a: Ragged, b: Ragged, symmetric: bool) -> float:
    """The largest difference in a belief, to the nearest image of `b`."""
    start, size = b.spread(b.ptr[:-1]), b.spread(b.lengths)
    return min(
        abs(a.data - b.data[start + (b.column + shift) % size]).max(initial=0)
        for shift in range(b.lengths.max(initial=1) if symmetric else 1)
    )
