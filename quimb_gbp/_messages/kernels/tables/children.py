"""The children's half of a sweep: from marginals to beliefs and messages.

Arrays have the axes (entry, lane). An entry of weight zero is *dead*: it is 0
in all that is worked out here, and keeps its value in the state. Loops stand
in for array expressions, each of which would take half a second to compile.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...._base.compiled import (
    exp,
    helper,
    larger,
    log,
    over,
    root_of_sign,
    sign,
)
from ...._base.ragged import Floats
from .lanes import Packs, fetched, store
from .parents import Arrays


class Rule(NamedTuple):
    #: by pack: the weight of the held belief, as in `Wiring.stiffness`
    stiffness: Floats
    damping: float
    #: no live entry falls below this, since messages are divided out again
    floor: float
    nonnegative: bool
    #: whether the residual also counts how far the messages move
    strict: bool


@helper
def update(packs: Packs, p: int, arrays: Arrays, rule: Rule) -> float:
    """Update pack `p`, and return its largest residual.

    With stiffness s and counting number c, and up to scales and damping,
    ``r ** (links + c + s) = held ** s * prod(cavity)`` and ``m = r / cavity``.
    """
    lanes = slice(packs.lane_ptr[p], packs.lane_ptr[p + 1])
    starts, r_starts = packs.link_starts[lanes], packs.child_starts[lanes]
    links, n, split = packs.links[p], packs.entries[p], len(arrays.flow)
    weight = fetched(arrays.child_weight, r_starts, n)
    old = fetched(arrays.x[split:], r_starts, n)
    held = fetched(arrays.anchor[split:], r_starts, n)
    messages = fetched(arrays.x, starts, links * n)
    flow = fetched(arrays.flow, starts, links * n)

    cavities, new = np.empty_like(flow), np.ones_like(old)
    for j in range(links):
        at = slice(j * n, (j + 1) * n)
        _cavity(flow[at], messages[at], weight, rule.floor, cavities[at])
        _multiply(new, cavities[at])
    stiff = rule.stiffness[p]
    if stiff or links + packs.counts[p] > 1:
        root = links + packs.counts[p] + stiff
        new = _root(new, held, old, weight, stiff, root, rule.nonnegative)
    moved = _normalise(new, old, held, weight, rule.floor)
    worst = _worst(0.0, moved) if stiff else 0.0
    for j in range(links):
        at = slice(j * n, (j + 1) * n)
        gaps = _reply(flow[at], messages[at], cavities[at], new, weight, rule)
        worst = _worst(worst, gaps)

    store(arrays.x[split:], r_starts, old)
    store(arrays.x, starts, messages)
    store(arrays.flow, starts, flow)
    return worst


@helper
def worse(a: float, b: float) -> float:
    """The larger, where NaN is larger than all."""
    return a if b <= a or a != a else b


@helper
def _worst(worst: float, residuals: Floats) -> float:
    for residual in residuals:
        worst = worse(worst, residual)
    return worst


@helper
def _inverse_peaks(values: Floats) -> Floats:
    peak = np.zeros(values.shape[1])
    for i in range(len(values)):
        for lane in range(len(peak)):
            peak[lane] = larger(peak[lane], abs(values[i, lane]))
    return _inverted(peak)


@helper
def _inverted(values: Floats) -> Floats:
    """In place."""
    for lane in range(len(values)):
        values[lane] = 1 / values[lane]
    return values


@helper
def _overlap(a: Floats, b: Floats, weight: Floats) -> tuple[Floats, Floats]:
    """By lane: ``sum |b|``, and the phase of ``<weight * a, b>``."""
    size, turn = np.zeros(b.shape[1]), np.zeros(b.shape[1], b.dtype)
    for i in range(len(b)):
        for lane in range(len(size)):
            size[lane] += abs(b[i, lane])
            turn[lane] += np.conj(weight[i, lane] * a[i, lane]) * b[i, lane]
    for lane in range(len(size)):
        turn[lane] = sign(turn[lane])
    return size, turn


@helper
def _cavity(
    marginal: Floats,
    message: Floats,
    weight: Floats,
    floor: float,
    out: Floats,
) -> None:
    """``out = marginal / (message * weight)``, scaled to peak at 1."""
    for i in range(len(out)):
        for lane in range(out.shape[1]):
            w = weight[i, lane]
            value = over(over(marginal[i, lane], message[i, lane]), w)
            out[i, lane] = value if w != 0 else w
    scale = _inverse_peaks(out)
    for i in range(len(out)):
        for lane in range(len(scale)):
            value = out[i, lane] * scale[lane]
            lost = (abs(value) < floor) & (weight[i, lane] != 0)
            out[i, lane] = floor if lost else value


@helper
def _multiply(product: Floats, factor: Floats) -> None:
    """Multiply, and keep the largest entry at 1."""
    for i in range(len(product)):
        for lane in range(product.shape[1]):
            product[i, lane] *= factor[i, lane]
    scale = _inverse_peaks(product)
    for i in range(len(product)):
        for lane in range(len(scale)):
            product[i, lane] *= scale[lane]


@helper
def _root(
    product: Floats,
    held: Floats,
    old: Floats,
    weight: Floats,
    stiff: float,
    root: float,
    nonnegative: bool,
) -> Floats:
    """``(product * held**stiff) ** (1 / root)``."""
    out = np.empty_like(product)
    a, b, w, flat = product.ravel(), held.ravel(), weight.ravel(), out.ravel()
    # three short loops overlap better in the processor than one long one
    logs = np.empty(len(flat))
    for i in range(len(flat)):
        logs[i] = log(larger(abs(a[i]), 1e-300))
    if stiff:
        for i in range(len(flat)):
            logs[i] += stiff * log(abs(b[i]))
    for i in range(len(flat)):
        size = exp(larger(logs[i] * (1 / root), -700.0))
        flat[i] = size if w[i] != 0 else 0.0
    if not nonnegative:
        _add_phases(out, product, held, old, weight, int(stiff), int(root))
    return out


@helper
def _add_phases(
    out: Floats,
    product: Floats,
    held: Floats,
    old: Floats,
    weight: Floats,
    stiff: int,
    root: int,
) -> None:
    """Multiply `out` by the root's phase, on the branch nearest to `old`."""
    ratio = np.empty(len(out), out.dtype)
    for lane in range(out.shape[1]):
        turn = 0 * old[0, lane]
        for i in range(len(out)):
            ratio[i] = sign(product[i, lane])
            back = np.conj(sign(old[i, lane]))
            for _ in range(stiff):
                ratio[i] *= sign(held[i, lane])
            for _ in range(root):
                ratio[i] *= back
            turn += ratio[i] * abs(weight[i, lane] * old[i, lane])
        turn = np.conj(sign(turn))
        for i in range(len(out)):
            phase = root_of_sign(ratio[i] * turn, root)
            out[i, lane] *= phase * sign(old[i, lane])


@helper
def _normalise(
    new: Floats, old: Floats, held: Floats, weight: Floats, floor: float
) -> Floats:
    """Give `new` a belief of size 1 in phase with `old`, which it replaces.

    Returns how far each belief is from the held one.
    """
    belief = np.empty_like(new)
    for i in range(len(new)):
        for lane in range(new.shape[1]):
            belief[i, lane] = weight[i, lane] * new[i, lane]
    size, turn = _overlap(old, belief, weight)
    moved = np.zeros(len(size))
    for lane in range(len(size)):
        turn[lane] = np.conj(turn[lane]) * (1 / size[lane])
    for i in range(len(new)):
        for lane in range(len(size)):
            new[i, lane] = value = new[i, lane] * turn[lane]
            moved[lane] += abs(weight[i, lane] * (value - held[i, lane]))
            value = floor if abs(value) < floor else value
            old[i, lane] = value if weight[i, lane] != 0 else old[i, lane]
    return moved


@helper
def _reply(
    flow: Floats,
    message: Floats,
    cavity: Floats,
    new: Floats,
    weight: Floats,
    rule: Rule,
) -> Floats:
    """Replace one link's message, and its marginal by the message's change.

    Returns the distance between the marginal and the child's new belief.
    """
    size, turn = _overlap(new, flow, weight)
    gap, kept = np.zeros(len(size)), np.zeros(len(size))
    shrink = _inverted(size)
    for i in range(len(flow)):
        for lane in range(len(size)):
            w, aim = weight[i, lane], new[i, lane] * turn[lane]
            gap[lane] += abs(flow[i, lane] * shrink[lane] - w * aim)
            kept[lane] += abs(cavity[i, lane] * message[i, lane] * w)
            cavity[i, lane] = over(aim, cavity[i, lane]) if w != 0 else w
    if rule.strict:
        _add_movement(gap, cavity, message, weight)
    if rule.damping:
        _damp(cavity, message, weight, rule.damping, kept)
    scale = _inverse_peaks(cavity)
    # with this factor, the parent's table comes to a size of about 1
    gain, floor = kept, rule.floor
    for lane in range(len(gain)):
        gain[lane] = kept[lane] * shrink[lane] / scale[lane]
    for i in range(len(flow)):
        for lane in range(len(size)):
            w, was = weight[i, lane], message[i, lane]
            value = cavity[i, lane] * scale[lane]
            value = floor if abs(value) < floor else value
            flow[i, lane] = over(value, was) * gain[lane] if w != 0 else w
            message[i, lane] = value if w != 0 else was
    return gap


@helper
def _damp(
    new: Floats, old: Floats, weight: Floats, damping: float, size: Floats
) -> None:
    """``new += damping * (old / size - new)``, where the weight is not 0."""
    for i in range(len(new)):
        for lane in range(len(size)):
            step = damping * (old[i, lane] * (1 / size[lane]) - new[i, lane])
            new[i, lane] += step if weight[i, lane] != 0 else 0


@helper
def _add_movement(
    gap: Floats, new: Floats, message: Floats, weight: Floats
) -> None:
    """Raise `gap` to ``max |new - message|``, each scaled to peak at 1."""
    old = np.empty_like(message)
    for i in range(len(old)):
        for lane in range(len(gap)):
            old[i, lane] = message[i, lane] * (weight[i, lane] != 0)
    a, b = _inverse_peaks(new), _inverse_peaks(old)
    for i in range(len(new)):
        for lane in range(len(gap)):
            moved = abs(new[i, lane] * a[lane] - old[i, lane] * b[lane])
            gap[lane] = larger(gap[lane], moved)
