"""Look for modes that a guide would miss, by starting BP in unlike places."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from .._base.clock import check_time
from .._base.ragged import Ragged
from .._environments.beliefs.environment import Beliefs
from .._messages.attempt import Grouping, Outcome
from .._network.network import Network
from .._samplers.guided import factor_logs
from .cache import NetworkCache
from .run import Run
from .settings import Correction, Limits, Request, Settings, display_name

# Two states are unlike if a belief differs by this much.
_UNLIKE = 0.3
# A state this far below the best in ln Z has a defect, and is no rival.
_DEFECT = 5.0
_STARTS = 6


def has_other_modes(cache: NetworkCache, grouping: Grouping) -> bool:
    """Whether BP finds unlike states, other than images of one another.

    An image has every value shifted by one amount, and the sampler counts
    those itself.
    """
    symmetric = _is_symmetric(cache.network(grouping))
    found = list(_states(cache, display_name(grouping, "bp"), symmetric))
    if symmetric:
        best = max((o.log_z.real for o, _ in found), default=0.0)
        found = [(o, b) for o, b in found if o.log_z.real > best - _DEFECT]
    beliefs = [own for _, own in found]
    return any(
        _distance(beliefs[0], other, symmetric) > _UNLIKE
        for other in beliefs[1:]
    )


def _is_symmetric(network: Network) -> bool:
    for _, logs in factor_logs(network):
        check_time()
        if not np.allclose(logs, np.roll(logs, 1, range(logs.ndim)), 0, 1e-6):
            return False
    return True


def _states(
    cache: NetworkCache, regions: str, symmetric: bool
) -> Iterator[tuple[Outcome, Ragged]]:
    """Where BP ends, and its beliefs there.

    Random starts can all fall into one mode. So every other start inverts the
    last messages, which then favour what that mode avoids. With a symmetry
    that would only lead to an image.
    """
    init: Any = "random"
    for seed in range(_STARTS):
        request = Request.of(regions)
        settings = Settings(
            init=init, seed=seed, request=request, tries_exact=False
        )
        outcome = (run := Run(cache, settings)).advance(Limits(100, 1e-3))
        check_time()
        # On a glass it does not settle, and other samplers must judge.
        if symmetric and not outcome.converged:
            return
        beliefs = run.environment(Correction(0))
        assert isinstance(beliefs, Beliefs)
        yield outcome, beliefs.solution.setup.kernel.beliefs(outcome.state)
        init = "random"
        if not (symmetric or seed % 2):
            x = (messages := run.messages()).values
            init = replace(messages, values=(x > 0) / np.maximum(x, 1e-6))


def _distance(a: Ragged, b: Ragged, symmetric: bool) -> float:
    """The largest difference in a belief, to the nearest image of `b`."""
    start, size = b.spread(b.ptr[:-1]), b.spread(b.lengths)
    return min(
        abs(a.data - b.data[start + (b.column + shift) % size]).max(initial=0)
        for shift in range(b.lengths.max(initial=1) if symmetric else 1)
    )
