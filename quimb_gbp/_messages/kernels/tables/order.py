"""The order of a sweep's tasks, for the cache and for threads.

A task is a visit to a block, or the update of a pack. A pack waits for the
visits of its colour to its parents' blocks, and each block's next visit waits
for those packs. Every order that keeps to this gives the same result.

Colour by colour, a large lattice would pass through the cache once for each.
So each task runs as soon as the last block that it depends on is reached.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...._base.ragged import Ints, Ragged
from ..wiring import Wiring
from .lanes import Blocks, Packs, Visits

#: Lists of tasks that can run at the same time.
Round = list[Ints]


class Order(NamedTuple):
    """Each array has one entry a task, in the order of one thread."""

    #: a visit's number, or ``~number`` for a pack
    tasks: Ints
    #: twice its colour, plus 1 for a pack
    half: Ints
    #: where the first and the last block that it depends on start
    first: Ints
    last: Ints

    def rounds(self, threads: int) -> list[Round]:
        """A strip of blocks for each thread, and then the seams by halves."""
        end = self.last[-1] + 1
        strip = self.last * threads // end
        inside = strip == self.first * threads // end
        # uneven strips would leave threads idle
        loads = np.bincount(strip[inside], minlength=threads)
        inside &= loads.min() > 0.7 * loads.max()
        strips = [self.tasks[inside & (strip == k)] for k in range(threads)]
        seams = Ragged.from_pairs(self.half[~inside], self.tasks[~inside], 0)
        return [strips, *(_dealt(row, threads) for row in seams.rows())]


def _dealt(tasks: Ints, threads: int) -> Round:
    """Runs of a few, which shares out large and small ones alike."""
    thread = np.arange(len(tasks)) // (1 + len(tasks) // 64) % threads
    return [tasks[thread == k] for k in range(threads)]


def order_of(
    wiring: Wiring, blocks: Blocks, visits: Visits, packs: Packs
) -> Order:
    pack, block = _meetings(wiring, blocks, packs)
    start = blocks.parents[blocks.lane_ptr[:-1]]
    cuts = np.searchsorted(pack, packs.colour_ptr)

    def reach(latest: Ints) -> Ints:
        """The largest of the blocks' numbers that each task depends on."""
        of_visit = np.empty_like(visits.block)
        of_pack = np.full(len(packs.links), latest.min(initial=0))
        for colour in range(len(cuts) - 1):
            own = slice(*visits.colour_ptr[colour : colour + 2])
            of_visit[own] = latest[visits.block[own]]
            met = slice(*cuts[colour : colour + 2])
            np.maximum.at(of_pack, pack[met], latest[block[met]])
            np.maximum.at(latest, block[met], of_pack[pack[met]])
        return np.append(of_visit, of_pack)

    a, b = (Ragged(own.colour_ptr, start).owner for own in (visits, packs))
    tasks = np.append(np.arange(len(a)), ~np.arange(len(b)))
    half = np.append(2 * a, 2 * b + 1)
    first, last = -reach(-start), reach(start.copy())
    order = np.lexsort((half, last))
    return Order(tasks[order], half[order], first[order], last[order])


def _meetings(
    wiring: Wiring, blocks: Blocks, packs: Packs
) -> tuple[Ints, Ints]:
    """Each pair of a pack and a block that a link joins, by pack."""
    block, pack = np.empty_like(blocks.parents), np.empty_like(packs.children)
    block[blocks.parents] = Ragged(blocks.lane_ptr, blocks.parents).owner
    pack[packs.children] = Ragged(packs.lane_ptr, packs.children).owner
    pairs = pack[wiring.link_child] * len(block) + block[wiring.link_parent]
    return np.divmod(np.unique(pairs), max(len(block), 1))
