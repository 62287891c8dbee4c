"""Spread the tables' zeros, until parents and children agree on them."""

from __future__ import annotations

import numpy as np

from ...._base.jit import compiled, tick
from ...._base.ragged import Floats, Ints


@compiled(0.6)
def prune(
    ends: Ints, maps: Ints, weight: Floats, child_weight: Floats
) -> None:
    """Zero both weights, in place, wherever the other end allows nothing.

    A link's row of `ends` has its parent's ``start, stop, step`` in `weight`,
    its child's ``lo, hi`` in `child_weight`, and its start in `maps`.
    """
    changed, links = True, len(ends)
    seen = np.zeros(len(child_weight), np.bool_)
    while changed:
        changed = False
        # there and back, so that news travels fast both ways
        for turn in range(2 * links):
            tick()
            link = min(turn, 2 * links - 1 - turn)
            start, stop, step, lo, hi, at = ends[link]
            for i in range(start, stop, step):
                j, at = lo + maps[at], at + 1
                if weight[i] != 0 and child_weight[j] == 0:
                    weight[i], changed = 0, True
                seen[j] |= weight[i] != 0
            for j in range(lo, hi):
                if child_weight[j] != 0 and not seen[j]:
                    child_weight[j], changed = 0, True
                seen[j] = False
