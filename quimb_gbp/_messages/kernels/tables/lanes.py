"""Put regions that are swept alike side by side, each in a *lane*.

The lane is the last axis of every array in a sweep, so the innermost loops are
contiguous and take vector instructions. Parents with the same shape and links
form a *block*, and children with the same shape and colour a *pack*. A region
like no other has a block or a pack to itself. Neither reaches beyond one
*tile*, a run of neighbouring parents that fits the last cache.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...._base.compiled import helper
from ...._base.ragged import Ints, Ragged, classify, pointers, scramble
from ..wiring import Wiring

# The lanes' messages should stay in the first cache: about this many entries.
_CACHED = 2048
# The compiler's loops take this many lanes a turn.
_TURN, _MOST_LANES = 16, 128
# The parents in a tile.
_TILE = 2**13


class Blocks(NamedTuple):
    """The parents. A *slot* is the same link of every lane of a block."""

    #: by block: where its table, its lanes and its slots start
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
    #: by lane of each block: the parent
    parents: Ints

    def places(self) -> tuple[Ints, Ints]:
        """Where each parent's entries start, and how far apart they lie."""
        lanes = Ragged(self.lane_ptr, self.parents)
        start, stride = np.empty((2, len(self.parents)), np.int64)
        start[self.parents] = lanes.spread(self.table_ptr[:-1]) + lanes.column
        stride[self.parents] = lanes.spread(lanes.lengths)
        return start, stride


class Visits(NamedTuple):
    """For each colour, the blocks that it reads."""

    colour_ptr: Ints
    block: Ints
    #: the range of slots of that colour, and that of the block's visit before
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


def blocks_of(
    wiring: Wiring,
    sizes: Ints,
    link_ptr: Ints,
    link_map: Ints,
    maps: Ints,
    colour: Ints,
) -> tuple[Blocks, Visits]:
    """`sizes` has each parent's entries, and `link_map` each map's start."""
    tint, length = colour[wiring.link_child], np.diff(link_ptr)
    order = np.lexsort((link_map, tint, wiring.link_parent))
    counts = np.bincount(wiring.link_parent, minlength=len(sizes))
    links = Ragged(pointers(counts), order)
    alike = links.holding(scramble(tint, link_map)[order]).sequence_hash()
    longest = links.reduce(np.maximum, length[order], 1)
    tile = np.arange(len(sizes)) // _TILE
    lanes = _in_lanes(scramble(alike, sizes, tile), longest)

    first = lanes.data[lanes.ptr[:-1]]
    slots = links.take(first)
    parents = lanes.take(slots.owner)
    link = order[links.ptr[parents.data] + parents.spread(slots.column)]
    blocks = Blocks(
        pointers(sizes[first] * lanes.lengths), lanes.ptr, slots.ptr,
        length[slots.data], link_map[slots.data], parents.ptr,
        link_ptr[link].astype(np.uint64), maps, lanes.data,
    )  # fmt: skip
    return blocks, _visits(slots.holding(tint[slots.data]), colour)


def packs_of(
    wiring: Wiring, link_ptr: Ints, child_ptr: Ints, colour: Ints
) -> Packs:
    links, entries = np.diff(wiring.child_links), np.diff(child_ptr)
    # a child goes in the tile of its last parent
    parents = Ragged(wiring.child_links, wiring.link_parent)
    tile = parents.reduce(np.maximum, parents.data) // _TILE
    alike = scramble(colour, links, entries, wiring.counts, tile)
    lanes = _in_lanes(alike, links * entries)
    tint = colour[lanes.data[lanes.ptr[:-1]]]
    lanes = lanes.take(np.argsort(tint, kind="stable"))
    first, children = lanes.data[lanes.ptr[:-1]], lanes.data
    return Packs(
        pointers(np.bincount(tint)), lanes.ptr,
        links[first], entries[first], wiring.counts[first], children,
        link_ptr[wiring.child_links[children]].astype(np.uint64),
        child_ptr[children].astype(np.uint64),
    )  # fmt: skip


def _in_lanes(keys: Ints, load: Ints) -> Ragged:
    """Rows of regions with one key, as many as suit each one's `load`."""
    kinds = Ragged.groups(classify(keys)[1])
    turns = _CACHED // _TURN // load[kinds.data]
    width = np.clip(_TURN * turns, _TURN, _MOST_LANES)
    starts = np.flatnonzero(kinds.column % width == 0)
    return Ragged(np.append(starts, len(keys)), kinds.data)


def _visits(tints: Ragged, colour: Ints) -> Visits:
    """`tints` has the sorted colours of each block's slots."""
    block = tints.owner
    fresh = (tints.column == 0) | (tints.data != np.roll(tints.data, 1))
    first = np.flatnonzero(fresh)
    slots = np.column_stack([first, np.append(first, len(block))[1:]])
    # a block's first visit follows its last one of the sweep before
    own = Ragged.groups(block[first])
    before = own.spread(own.ptr[:-1]) + (own.column - 1) % own.spread(
        own.lengths
    )
    order = np.argsort(tints.data[first], kind="stable")
    count = np.bincount(
        tints.data[first], minlength=colour.max(initial=-1) + 1
    )
    return Visits(
        pointers(count),
        block[first][order],
        slots[order],
        slots[before[order]],
    )


@helper
def fetched(x: Ints, starts: Ints, length: int) -> Ints:
    """Runs of `x`, one in each lane."""
    out = np.empty((length, len(starts)), x.dtype)
    for lane in range(len(starts)):
        start = starts[lane]
        for i in range(length):
            out[i, lane] = x[start + np.uint64(i)]
    return out


@helper
def store(x: Ints, starts: Ints, values: Ints) -> None:
    """The reverse of `fetched`."""
    for lane in range(len(starts)):
        start = starts[lane]
        for i in range(len(values)):
            x[start + np.uint64(i)] = values[i, lane]
