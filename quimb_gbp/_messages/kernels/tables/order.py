"""The order of a sweep's tasks, for the cache and for threads.

A task is a visit to a bundle, or the update of a pack. A pack waits for the
visits of its colour to its parents' bundles, and each bundle's next visit
waits for those packs. Every order that keeps to this gives the same result.

Colour by colour, a large lattice would pass through the cache once for each.
So each task runs as soon as the last bundle that it depends on is reached.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...._base.ragged import Ints, Ragged
from ... import constants as c
from ..wiring import Wiring
from .lanes import Bundles, Packs, Visits

#: Lists of tasks that can run at the same time.
Round = list[Ints]


class Order(NamedTuple):
    """Each array has one entry a task, in the order of one thread."""

    #: a visit's number, or ``~number`` for a pack
    tasks: Ints
    #: twice its colour, plus 1 for a pack
    half: Ints
    #: where the first and the last bundle that it depends on start
    first: Ints
    last: Ints

    def rounds(self, threads: int) -> list[Round]:
        """A strip of bundles for each thread, and then the seams by halves."""
        end = self.last[-1] + 1
        strip = self.last * threads // end
        inside = strip == self.first * threads // end
        loads = np.bincount(strip[inside], minlength=threads)
        inside &= loads.min() > c.EVEN_STRIPS * loads.max()
        strips = [self.tasks[inside & (strip == k)] for k in range(threads)]
        seams = Ragged.from_pairs(self.half[~inside], self.tasks[~inside], 0)
        return [strips, *(_dealt(row, threads) for row in seams.rows())]


def _dealt(tasks: Ints, threads: int) -> Round:
    """Deal the tasks out to the threads, in runs of a few."""
    run = 1 + len(tasks) // c.DEALT_RUNS
    thread = np.arange(len(tasks)) // run % threads
    return [tasks[thread == k] for k in range(threads)]


def order_of(
    wiring: Wiring, bundles: Bundles, visits: Visits, packs: Packs
) -> Order:
    pack, bundle = _meetings(wiring, bundles, packs)
    start = bundles.parents[bundles.lane_ptr[:-1]]
    cuts = np.searchsorted(pack, packs.colour_ptr)

    def reach(latest: Ints) -> Ints:
        """The largest of the bundles' numbers that each task depends on."""
        of_visit = np.empty_like(visits.bundle)
        of_pack = np.full(len(packs.links), latest.min(initial=0))
        for colour in range(len(cuts) - 1):
            at = slice(*visits.colour_ptr[colour : colour + 2])
            of_visit[at] = latest[visits.bundle[at]]
            met = slice(*cuts[colour : colour + 2])
            np.maximum.at(of_pack, pack[met], latest[bundle[met]])
            np.maximum.at(latest, bundle[met], of_pack[pack[met]])
        return np.append(of_visit, of_pack)

    a, b = (Ragged(t.colour_ptr, start).owner for t in (visits, packs))
    tasks = np.append(np.arange(len(a)), ~np.arange(len(b)))
    half = np.append(2 * a, 2 * b + 1)
    first, last = -reach(-start), reach(start.copy())
    order = np.lexsort((half, last))
    return Order(tasks[order], half[order], first[order], last[order])


def _meetings(
    wiring: Wiring, bundles: Bundles, packs: Packs
) -> tuple[Ints, Ints]:
    """Each pair of a pack and a bundle that a link joins, by pack."""
    bundle = np.empty_like(bundles.parents)
    pack = np.empty_like(packs.children)
    bundle[bundles.parents] = Ragged(bundles.lane_ptr, bundles.parents).owner
    pack[packs.children] = Ragged(packs.lane_ptr, packs.children).owner
    pairs = pack[wiring.link_child] * len(bundle) + bundle[wiring.link_parent]
    return np.divmod(np.unique(pairs), max(len(bundle), 1))
