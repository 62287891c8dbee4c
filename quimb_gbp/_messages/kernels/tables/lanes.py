"""Put regions that are swept alike side by side, each in a *lane*.

The lane is the last axis of every array in a sweep, so the innermost loops are
contiguous and take vector instructions. Parents with the same shape and links
form a *bundle*, and children with the same shape and colour a *pack*. A region
like no other has a bundle or a pack to itself. Neither reaches beyond one
*tile*, a run of neighbouring parents that fits the last cache.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...._base.compiled import helper
from ...._base.ragged import Floats, Ints, Ragged, classify, pointers, scramble
from ... import constants as c
from ..wiring import Wiring


class Bundles(NamedTuple):
    """The parents. A *slot* is the same link of every lane of a bundle."""

    #: by bundle: where its table, its lanes and its slots start
    table_ptr: Ints
    lane_ptr: Ints
    slot_ptr: Ints
    #: by slot: its message's length, and where its map and its starts begin
    length: Ints
    map_start: Ints
    starts_ptr: Ints
    #: by lane of each slot: where its message starts in the state
    starts: Ints
    #: for each entry of a table, the entry of the message that multiplies it
    maps: Ints
    #: by lane of each bundle: the parent
    parents: Ints

    def places(self) -> tuple[Ints, Ints]:
        """Where each parent's entries start, and how far apart they lie."""
        lanes = Ragged(self.lane_ptr, self.parents)
        start, stride = np.empty((2, len(self.parents)), np.int64)
        start[self.parents] = lanes.spread(self.table_ptr[:-1]) + lanes.column
        stride[self.parents] = lanes.spread(lanes.lengths)
        return start, stride


class Visits(NamedTuple):
    """For each colour, the bundles that it reads."""

    colour_ptr: Ints
    bundle: Ints
    #: the range of slots of that colour, and that of the bundle's visit before
    slots: Ints
    before: Ints


class Packs(NamedTuple):
    """The children, by colour."""

    colour_ptr: Ints
    #: by pack: where its lanes start; each child's links, entries and count
    lane_ptr: Ints
    links: Ints
    entries: Ints
    counts: Ints
    #: by lane: the child, where its messages start, and where its entries do
    children: Ints
    link_starts: Ints
    child_starts: Ints


def bundles_of(
    wiring: Wiring,
    sizes: Ints,
    link_ptr: Ints,
    link_map: Ints,
    maps: Ints,
    colour: Ints,
) -> tuple[Bundles, Visits]:
    """`sizes` has each parent's entries, and `link_map` each map's start."""
    link_colour, length = colour[wiring.link_child], np.diff(link_ptr)
    order = np.lexsort((link_map, link_colour, wiring.link_parent))
    counts = np.bincount(wiring.link_parent, minlength=len(sizes))
    links = Ragged(pointers(counts), order)
    slot_keys = scramble(link_colour, link_map)[order]
    alike = links.holding(slot_keys).sequence_hash()
    longest = links.reduce(np.maximum, length[order], 1)
    tile = np.arange(len(sizes)) // c.TILE
    lanes = _in_lanes(scramble(alike, sizes, tile), longest)

    first = lanes.data[lanes.ptr[:-1]]
    slots = links.take(first)
    parents = lanes.take(slots.owner)
    link = order[links.ptr[parents.data] + parents.spread(slots.column)]
    bundles = Bundles(
        table_ptr=pointers(sizes[first] * lanes.lengths),
        lane_ptr=lanes.ptr,
        slot_ptr=slots.ptr,
        length=length[slots.data],
        map_start=link_map[slots.data],
        starts_ptr=parents.ptr,
        starts=link_ptr[link].astype(np.uint64),
        maps=maps,
        parents=lanes.data,
    )
    return bundles, _visits(slots.holding(link_colour[slots.data]), colour)


def packs_of(
    wiring: Wiring, link_ptr: Ints, child_ptr: Ints, colour: Ints
) -> Packs:
    links, entries = np.diff(wiring.child_links), np.diff(child_ptr)
    # a child goes in the tile of its last parent
    parents = Ragged(wiring.child_links, wiring.link_parent)
    tile = parents.reduce(np.maximum, parents.data) // c.TILE
    alike = scramble(colour, links, entries, wiring.counts, tile)
    lanes = _in_lanes(alike, links * entries)
    pack_colour = colour[lanes.data[lanes.ptr[:-1]]]
    lanes = lanes.take(np.argsort(pack_colour, kind="stable"))
    first, children = lanes.data[lanes.ptr[:-1]], lanes.data
    return Packs(
        colour_ptr=pointers(np.bincount(pack_colour)),
        lane_ptr=lanes.ptr,
        links=links[first],
        entries=entries[first],
        counts=wiring.counts[first],
        link_starts=link_ptr[wiring.child_links[children]].astype(np.uint64),
        child_starts=child_ptr[children].astype(np.uint64),
        children=children,
    )


def _in_lanes(keys: Ints, load: Ints) -> Ragged:
    """Rows of regions with one key, as many as suit each one's `load`."""
    kinds = Ragged.groups(classify(keys)[1])
    turns = c.CACHED_ENTRIES // c.LANES_A_TURN // load[kinds.data]
    width = np.clip(c.LANES_A_TURN * turns, c.LANES_A_TURN, c.MOST_LANES)
    starts = np.flatnonzero(kinds.column % width == 0)
    return Ragged(np.append(starts, len(keys)), kinds.data)


def _visits(colours: Ragged, colour: Ints) -> Visits:
    """`colours` has the sorted colours of each bundle's slots."""
    bundle = colours.owner
    fresh = (colours.column == 0) | (colours.data != np.roll(colours.data, 1))
    first = np.flatnonzero(fresh)
    slots = np.column_stack([first, np.append(first, len(bundle))[1:]])
    # a bundle's first visit follows its last one of the sweep before
    visits, visit_colour = Ragged.groups(bundle[first]), colours.data[first]
    previous = (visits.column - 1) % visits.spread(visits.lengths)
    before = slots[visits.spread(visits.ptr[:-1]) + previous]
    by_colour = Ragged.groups(visit_colour, colour.max(initial=-1) + 1)
    ptr, order = by_colour.ptr, by_colour.data
    return Visits(ptr, bundle[first][order], slots[order], before[order])


@helper
def fetched(x: Floats, starts: Ints, length: int) -> Floats:
    """``out[i, lane] = x[starts[lane] + i]``, for i below `length`."""
    out = np.empty((length, len(starts)), x.dtype)
    for lane in range(len(starts)):
        start = starts[lane]
        for i in range(length):
            out[i, lane] = x[start + np.uint64(i)]
    return out


@helper
def store(x: Floats, starts: Ints, values: Floats) -> None:
    """``x[starts[lane] + i] = values[i, lane]``."""
    for lane in range(len(starts)):
        start = starts[lane]
        for i in range(len(values)):
            x[start + np.uint64(i)] = values[i, lane]
