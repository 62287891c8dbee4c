"""The compiled loops of the table kernel.

Each takes the tables and then their wiring: where each parent's table starts,
each link's parent, where each link's message and map start, and the maps.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from .._compiled import compiled
from .._ragged import Ints

Floats = np.ndarray

_compile = partial(
    compiled,
    # nothing here allocates, and counting references to slices is slow
    _nrt=False,
    error_model="numpy",
    fastmath={"contract", "arcp"},
)


@_compile
def rebuild(
    belief: Floats,
    parent_ptr: Ints,
    link_parent: Ints,
    link_ptr: Ints,
    map_ptr: Ints,
    maps: Ints,
    links_ptr: Ints,
    links: Ints,
    weight: Floats,
    x: Floats,
    scale: Floats,
) -> None:
    """Multiply each parent's weights by its messages, and note the scale."""
    for a in range(len(scale)):
        table = belief[parent_ptr[a] : parent_ptr[a + 1]]
        source = weight[parent_ptr[a] : parent_ptr[a + 1]]
        scale[a], size, end = 0.0, 1.0, links_ptr[a + 1]
        if links_ptr[a] == end:
            for i in range(len(table)):
                table[i] = source[i]
        # two messages a pass, with the first pass's size taken out in the next
        for e in range(links_ptr[a], end, 2):
            one, two = links[e], links[min(e + 1, end - 1)]
            m1, to1 = x[link_ptr[one] :], maps[map_ptr[one] :]
            m2, to2 = x[link_ptr[two] :], maps[map_ptr[two] :]
            shrink = 1.0
            if 0 < size < 1e-20 or size > 1e20:
                scale[a] += np.log(size)
                shrink /= size
            size = 0.0
            for i in range(len(table)):
                value = source[i] * shrink * m1[to1[i]]
                if one != two:
                    value *= m2[to2[i]]
                table[i] = value
                size += abs(value.real) + abs(value.imag)
            source = table


@_compile
def prune(
    weight: Floats,
    parent_ptr: Ints,
    link_parent: Ints,
    link_ptr: Ints,
    map_ptr: Ints,
    maps: Ints,
    link_child: Ints,
    child_ptr: Ints,
    child_weight: Floats,
    seen: Ints,
) -> None:
    """Zero entries until parents and children allow the same ones."""
    changed, stamp, links = True, 0, len(link_parent)
    while changed:
        changed = False
        # there and back, so that news travels fast both ways
        for turn in range(2 * links):
            link = turn if turn < links else 2 * links - 1 - turn
            a, b = link_parent[link], link_child[link]
            table = weight[parent_ptr[a] : parent_ptr[a + 1]]
            child = child_weight[child_ptr[b] : child_ptr[b + 1]]
            to = maps[map_ptr[link] :]
            stamp += 1
            for i in range(len(table)):
                if table[i] != 0:
                    if child[to[i]] == 0:
                        table[i], changed = 0, True
                    else:
                        seen[to[i]] = stamp
            for j in range(len(child)):
                if child[j] != 0 and seen[j] != stamp:
                    child[j], changed = 0, True


@_compile
def sweep(
    belief: Floats,
    parent_ptr: Ints,
    link_parent: Ints,
    link_ptr: Ints,
    map_ptr: Ints,
    maps: Ints,
    child_links: Ints,
    child_ptr: Ints,
    child_weight: Floats,
    counts: Ints,
    stiffness: Ints,
    x: Floats,
    anchor: Floats,
    ratio: Floats,
    pending: Ints,
    scratch: Floats,
    damping: float,
    floor: float,
    positive: bool,
    parallel: bool,
    last: bool,
    strict: bool,
    is_complex: bool,
) -> float:
    """Update each child in turn, and return the largest residual.

    A changed message reaches its parent's table lazily: `pending` names the
    link whose `ratio` is still to be multiplied in, which happens in the same
    pass as the next marginal.
    """
    split, worst = link_ptr[-1], 0.0
    marginals, cavities = scratch[0], scratch[1]
    for b in range(len(counts)):
        first, k = child_links[b], child_links[b + 1] - child_links[b]
        at, n = child_ptr[b], child_ptr[b + 1] - child_ptr[b]
        new = k * n
        for i in range(n):
            cavities[new + i] = 1

        for j in range(k):
            link, own = first + j, j * n
            a = link_parent[link]
            table = belief[parent_ptr[a] : parent_ptr[a + 1]]
            to, out = maps[map_ptr[link] :], marginals[own:]
            for i in range(n):
                out[i] = 0
            if pending[a] < 0:
                for i in range(len(table)):
                    out[to[i]] += table[i]
            else:
                change = ratio[link_ptr[pending[a]] :]
                fro = maps[map_ptr[pending[a]] :]
                for i in range(len(table)):
                    value = table[i] * change[fro[i]]
                    table[i] = value
                    out[to[i]] += value
                pending[a] = -1
            # the cavity is the marginal without this message and the child's
            # own factors
            peak = 0.0
            for i in range(n):
                if child_weight[at + i] != 0:
                    value = (
                        out[i] / x[link_ptr[link] + i] / child_weight[at + i]
                    )
                    cavities[own + i] = value
                    peak = max(peak, abs(value))
            top = 0.0
            for i in range(n):
                if child_weight[at + i] != 0:
                    value = cavities[own + i] / peak
                    if abs(value) < floor:
                        value = floor
                    cavities[own + i] = value
                    cavities[new + i] *= value
                    top = max(top, abs(cavities[new + i]))
            if top < 1e-3:
                for i in range(n):
                    cavities[new + i] /= top

        stiff = stiffness[b]
        root = k + counts[b] + stiff
        if stiff or root > 1:
            # the phase's root is taken of its ratio to the old one, near 1
            turn = x[0] * 0
            for i in range(n):
                if child_weight[at + i] != 0:
                    product, held = cavities[new + i], anchor[split + at + i]
                    if abs(product) < 1e-300:
                        product = 1e-300
                    size = abs(product)
                    if stiff == 0.5:
                        size *= np.sqrt(abs(held))
                    elif stiff == 1:
                        size *= abs(held)
                    size = np.sqrt(size) if root == 2 else size ** (1 / root)
                    if stiff > 1 or (stiff and stiff % 0.5):
                        size *= abs(held) ** (stiff / root)
                    cavities[new + i] = size
                    if not positive:
                        old = x[split + at + i]
                        phase = product / abs(product)
                        for _ in range(int(stiff)):
                            phase *= held / abs(held)
                        for _ in range(int(root)):
                            phase *= abs(old) / old
                        marginals[new + i] = phase
                        turn += phase * abs(child_weight[at + i] * old)
            if not positive:
                turn = turn / abs(turn) if turn != 0 else turn + 1
                for i in range(n):
                    if child_weight[at + i] != 0:
                        old, phase = (
                            x[split + at + i],
                            marginals[new + i] / turn,
                        )
                        if is_complex:
                            phase = phase ** (1.0 / root)
                        cavities[new + i] *= phase * old / abs(old)

        size, turn = 0.0, x[0] * 0
        for i in range(n):
            q = child_weight[at + i] * cavities[new + i]
            size += abs(q)
            turn += np.conj(q) * child_weight[at + i] * x[split + at + i]
        turn = turn / abs(turn) if abs(turn) > 0 else x[0] * 0 + 1
        residual = 0.0
        for i in range(n):
            if child_weight[at + i] != 0:
                value = cavities[new + i] * turn / size
                if stiff:
                    moved = value - anchor[split + at + i]
                    residual += abs(child_weight[at + i] * moved)
                cavities[new + i] = value
                x[split + at + i] = floor if abs(value) < floor else value

        for j in range(k):
            link, own = first + j, j * n
            size, turn = 0.0, x[0] * 0
            for i in range(n):
                q = child_weight[at + i] * cavities[new + i]
                size += abs(marginals[own + i])
                turn += np.conj(q) * marginals[own + i]
            turn = turn / abs(turn) if abs(turn) > 0 else x[0] * 0 + 1
            # scale the old and the new message to give marginals of size 1
            gap, kept, start = 0.0, 0.0, link_ptr[link]
            for i in range(n):
                if child_weight[at + i] != 0:
                    q = child_weight[at + i] * cavities[new + i] * turn
                    gap += abs(marginals[own + i] / size - q)
                    kept += abs(
                        cavities[own + i] * x[start + i] * child_weight[at + i]
                    )
            if strict:
                top, peak = 0.0, 0.0
                for i in range(n):
                    if child_weight[at + i] != 0:
                        top = max(
                            top, abs(cavities[new + i] / cavities[own + i])
                        )
                        peak = max(peak, abs(x[start + i]))
                for i in range(n):
                    if child_weight[at + i] != 0:
                        value = cavities[new + i] * turn / cavities[own + i]
                        gap = max(gap, abs(value / top - x[start + i] / peak))
            residual = gap if not gap <= residual else residual
            peak = 0.0
            for i in range(n):
                if child_weight[at + i] != 0:
                    value = cavities[new + i] * turn / cavities[own + i]
                    value += damping * (x[start + i] / kept - value)
                    cavities[own + i] = value
                    peak = max(peak, abs(value))
            a, scale = link_parent[link], peak * kept
            if pending[a] < 0:
                scale /= size
            else:
                # a parent that meets this child twice, on an infinite lattice
                table = belief[parent_ptr[a] : parent_ptr[a + 1]]
                change = ratio[link_ptr[pending[a]] :]
                fro = maps[map_ptr[pending[a]] :]
                for i in range(len(table)):
                    table[i] *= change[fro[i]]
            for i in range(n):
                ratio[start + i] = 0
                if child_weight[at + i] != 0:
                    value = cavities[own + i] / peak
                    if abs(value) < floor:
                        value = floor
                    ratio[start + i] = value / x[start + i] * scale
                    x[start + i] = value
            if not parallel:
                pending[a] = link
        if not residual <= worst and worst == worst:
            worst = residual

    for a in range(len(pending) if last else 0):
        if pending[a] >= 0:
            table = belief[parent_ptr[a] : parent_ptr[a + 1]]
            change = ratio[link_ptr[pending[a]] :]
            fro = maps[map_ptr[pending[a]] :]
            for i in range(len(table)):
                table[i] *= change[fro[i]]
            pending[a] = -1
    return worst
