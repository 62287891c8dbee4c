"""Orders in which to sum the indices of a network.

Summing an index ties all its neighbours together. Each search also predicts
its cost, and gives up as soon as that passes a limit.
"""

from __future__ import annotations

import heapq
import math
from typing import Any

import numpy as np
from scipy.sparse import coo_array, diags_array
from scipy.sparse.csgraph import reverse_cuthill_mckee

from .._base.compiled import helper
from .._base.jit import compiled, tick
from .._base.ragged import Floats, Ints, Ragged

#: A predicted number of operations, and an order of the indices.
Order = tuple[float, Ints]
#: An index that ties more bits than this is out of reach, whatever its fill.
_WIDEST_FILL = 60


def sweep_order(scopes: Ragged, bits: Floats, position: Ints) -> Order:
    """Take the tensors one by one, and sum each index after its last."""
    at = position[scopes.owner]
    first, last = np.full(len(bits), len(scopes)), np.full(len(bits), -1)
    np.minimum.at(first, scopes.data, at)
    np.maximum.at(last, scopes.data, at)
    used, steps = last >= 0, len(scopes) + 1
    change = np.bincount(first[used], bits[used], steps)
    change -= np.bincount(last[used] + 1, bits[used], steps)
    cost = float((2.0 ** np.cumsum(change).clip(max=500)).sum())
    return cost, np.lexsort((first, last))


def along_the_length(scopes: Ragged, count: int, smoothing: int) -> Ints:
    """Positions of the tensors from one end of the network to the other.

    Levels of equal distance from a corner run aslant across a strip.
    Averaging over neighbours turns them square to it.
    """
    nodes = len(scopes) + count
    ends = scopes.owner, len(scopes) + scopes.data
    graph = coo_array((np.ones(len(scopes.data)), ends), (nodes, nodes))
    graph = (graph + graph.T).tocsr()
    x = np.argsort(reverse_cuthill_mckee(graph, True)).astype(float)
    if smoothing:
        mean = diags_array(0.75 / np.maximum(graph.sum(axis=1), 1)) @ graph
        for _ in range(smoothing):
            x = 0.25 * x + mean @ x
    return np.argsort(np.argsort(x[: len(scopes)], kind="stable"))


def greedy_order(
    scopes: Ragged, bits: Floats, limit: float, seed: int | None
) -> Order:
    """Always sum the cheapest index; with a `seed`, the one that ties least.

    These are the minimum-degree and the minimum-fill rules.
    """
    count = len(bits)
    room = int(scopes.lengths @ (scopes.lengths - 1)) // 2
    room += min(32 * count, max(6 * count, 200_000))
    graph = (
        np.full(count, -1),
        np.empty((2 * room, 2), dtype=np.int32),
        np.zeros(1 << (2 * room).bit_length(), dtype=np.int64),
        np.zeros(1, dtype=np.int64),
        bits.astype(float),
        bits.astype(float),
    )
    noise = np.random.default_rng(seed or 0).random(count) * (seed is not None)
    order = np.empty(count, dtype=np.int64)
    cost = _eliminate(
        scopes.ptr, scopes.data, graph, noise, seed is not None, limit, order
    )
    return cost, order


# A graph is: each index's newest link; the links, as (neighbour, next link);
# a hash table of the edges; the number of links; each index's bits; and the
# bits of each index with its neighbours, or -1 once it is summed.
Graph = tuple[Any, ...]


@helper
def _slot(table: Ints, key: int) -> int:
    slot = (key * 0x2545F4914F6CDD1D >> 24) & (len(table) - 1)
    while table[slot] and table[slot] != key:
        slot = (slot + 1) & (len(table) - 1)
    return slot


@helper
def _tie(graph: Graph, members: Ints) -> bool:
    """Join all pairs of `members`. False if there is no room."""
    head, links, table, used, bits, weight = graph
    for a in members:
        for b in members:
            key = a * len(head) + b
            slot = _slot(table, key)
            if a < b and not table[slot]:
                if used[0] + 2 > len(links):
                    return False
                table[slot] = key
                for side in range(2):
                    here = b if side else a
                    there = a + b - here
                    links[used[0], 0], links[used[0], 1] = there, head[here]
                    head[here] = used[0]
                    weight[here] += bits[there]
                    used[0] += 1
    return True


@helper
def _neighbours(graph: Graph, v: int, out: Ints) -> Ints:
    head, links, weight = graph[0], graph[1], graph[5]
    link, count = head[v], 0
    while link >= 0:
        if weight[links[link, 0]] >= 0:
            out[count] = links[link, 0]
            count += 1
        link = links[link, 1]
    return out[:count]


@helper
def _score(graph: Graph, v: int, by_fill: bool, scratch: Ints) -> float:
    table, bits, weight = graph[2], graph[4], graph[5]
    if not by_fill or weight[v] > _WIDEST_FILL:
        return weight[v] * (1e4 if by_fill else 1.0)
    around, fill = _neighbours(graph, v, scratch), 0.0
    for a in around:
        for b in around:
            if a < b and not table[_slot(table, a * len(bits) + b)]:
                fill += bits[a] * bits[b]
    return fill


def _eliminate_in_sets(
    ptr: Ints,
    data: Ints,
    graph: Graph,
    noise: Floats,
    by_fill: bool,
    limit: float,
    order: Ints,
) -> float:
    """`_eliminate` in plain Python, where sets are its fastest graph."""
    bits, count = graph[4].tolist(), len(order)
    around: list[set[int]] = [{v} for v in range(count)]
    for row in Ragged(ptr, data).rows():
        for v in (members := row.tolist()):
            around[v].update(members)

    def weight(indices: set[int]) -> float:
        return sum(map(bits.__getitem__, indices))

    def score(v: int) -> float:
        own = weight(near := around[v])
        if not by_fill or own > _WIDEST_FILL:
            return own * (1e4 if by_fill else 1.0) + noise[v]
        fill = sum(bits[a] * weight(near - around[a]) for a in near)
        return fill / 2 + noise[v]

    heap, cost, done = sorted((score(v), v) for v in range(count)), 0.0, 0
    while done < count:
        tick()
        old, v = heapq.heappop(heap)
        if around[v] and (now := score(v)) > old:
            heapq.heappush(heap, (now, v))
        elif near := around[v]:
            cost += (entries := 2.0 ** min(weight(near), 1000))
            if cost + _cheapest_rest(count - done, by_fill) * entries > limit:
                return math.inf
            order[done], around[v], done = v, set(), done + 1
            near.remove(v)
            for u in near:
                around[u] |= near
                around[u].remove(v)
            for u in near:
                heapq.heappush(heap, (score(u), u))
    return cost


@helper
def _cheapest_rest(left: int, by_fill: bool) -> float:
    """By size, no later index is much cheaper: the rest cost so many more."""
    return 0.0 if by_fill else max(left - 64, 0) / 4


@compiled(2.0, instead=_eliminate_in_sets)
def _eliminate(
    ptr: Ints,
    data: Ints,
    graph: Graph,
    noise: Ints,
    by_fill: bool,
    limit: float,
    order: Ints,
) -> float:
    bits, weight, count = graph[4], graph[5], len(order)
    for tensor in range(len(ptr) - 1):
        _tie(graph, data[ptr[tensor] : ptr[tensor + 1]])
    scratch, members = np.empty_like(order), np.empty_like(order)
    heap = [
        (_score(graph, v, by_fill, scratch) + noise[v], v)
        for v in range(count)
    ]
    heapq.heapify(heap)
    cost, done = 0.0, 0
    while done < count:
        score, v = heapq.heappop(heap)
        if weight[v] < 0:
            continue
        now = _score(graph, v, by_fill, scratch) + noise[v]
        if now > score:
            heapq.heappush(heap, (now, v))
            continue
        cost += 2.0 ** weight[v]
        rest = _cheapest_rest(count - done, by_fill)
        if cost + rest * 2.0 ** weight[v] > limit:
            return math.inf
        order[done], weight[v], done = v, -1, done + 1
        around = _neighbours(graph, v, members)
        for u in around:
            weight[u] = max(weight[u] - bits[v], 0.0)
        if not _tie(graph, around):
            return math.inf
        for u in around:
            score = _score(graph, u, by_fill, scratch) + noise[u]
            heapq.heappush(heap, (score, u))
    return cost
