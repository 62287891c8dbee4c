"""Spread the tables' zeros, until parents and children agree on them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...._base.compiled import compiled
from ...._base.ragged import Ints


class Ends(NamedTuple):
    """By link: the entries of its parent and of its child, and its map."""

    #: rows of (start, stop, step)
    parent: Ints
    #: rows of (start, stop)
    child: Ints
    map_start: Ints
    maps: Ints


@compiled
def prune(ends: Ends, weight: np.ndarray, child_weight: np.ndarray) -> None:
    changed, links = True, len(ends.map_start)
    seen = np.zeros(len(child_weight), np.bool_)
    while changed:
        changed = False
        # there and back, so that news travels fast both ways
        for turn in range(2 * links):
            link = min(turn, 2 * links - 1 - turn)
            (start, stop, step), (lo, hi) = ends.parent[link], ends.child[link]
            at = ends.map_start[link]
            for i in range(start, stop, step):
                j, at = lo + ends.maps[at], at + 1
                if weight[i] != 0 and child_weight[j] == 0:
                    weight[i], changed = 0, True
                seen[j] |= weight[i] != 0
            for j in range(lo, hi):
                if child_weight[j] != 0 and not seen[j]:
                    child_weight[j], changed = 0, True
                seen[j] = False
