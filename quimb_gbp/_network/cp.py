"""Find the site variables that a classical model's tensors hide.

quimb builds a spin model by summing each spin into a tensor:
``T[x, y, ...] = sum_s w[s] A[s, x] B[s, y] ...``. Undoing that sum leaves the
value unchanged, but a region then needs one variable a site, not one a bond.
Such regions are far smaller and more accurate.
"""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._base import backend as bk
from .._base.clock import check_time
from .._base.ragged import Ints, Ragged, classify, components
from .coordinates import site_label
from .layout import Layout
from .network import Network
from .reduce import assemble
from .source import Source

# A site has at most this many states.
_MOST_STATES = 8


class _Piece(NamedTuple):
    origin: int
    inds: tuple[Hashable, ...]
    data: np.ndarray


def cp_decomposed(source: Source, layout: Layout) -> Network | None:
    """The same network with a hyper-index a site, if it has that form."""
    if layout.dim or layout.layered or layout.degrees.max() > 2:
        return None
    # most networks fail at once, on the first of their largest tensors
    legs = source.indices.legs
    largest = [int(legs.lengths.argmax())]
    if legs.lengths.max() < 3 or not _parts(source.arrays, largest):
        return None
    if len(legs.as_sets().data) < len(legs.data):
        return None
    shapes: dict[Any, list[int]] = {}
    for i, array in enumerate(source.arrays):
        shapes.setdefault(tuple(array.shape), []).append(i)

    names = [f"site{site_label(tags)}" for tags in layout.tags]
    if len(set(names) - layout.index_number.keys()) < len(names):
        names = [f"site_of_tensor_{tid}" for tid in layout.tids]
    found: dict[int, list[_Piece]] = {}
    for shape, members in shapes.items():
        check_time()
        if not (parts := _parts(source.arrays, members)):
            return None
        for k, i in enumerate(members):
            own = [source.inds[i]]
            if len(shape) > 2:
                own = [(names[i],), *((names[i], ix) for ix in own[0])]
            found[i] = [_Piece(i, ix, x[k]) for ix, x in zip(own, parts)]
    pieces = [piece for i in sorted(found) for piece in found[i]]
    check_time()
    origin, inds, arrays = map(list, zip(*pieces))
    factor = _bond_factors(pieces, layout.index_number)
    spins = assemble(
        replace(source.remade(origin, arrays, inds), factor=factor)
    )
    return spins.holding([bk.convert(spins.like, source.like)])


def _parts(arrays: list[Any], members: list[int]) -> list[np.ndarray] | None:
    """The stacked pieces of tensors of one shape. A matrix stays whole."""
    shape = arrays[members[0]].shape
    stack = bk.to_numpy(bk.stack_rows([arrays[i] for i in members]))
    if np.iscomplexobj(stack) or not (np.isfinite(stack) & (stack >= 0)).all():
        return None
    stack = stack.reshape(-1, *shape)
    return _decompose(stack) if len(shape) > 2 else [stack]


def _bond_factors(pieces: list[_Piece], bonds: dict[Hashable, int]) -> Ints:
    """One factor for each run of pieces that the user's bonds join."""
    legs = Ragged.from_rows(
        [bonds[k] for k in p.inds if k in bonds] for p in pieces
    )
    size = len(pieces) + len(bonds)
    edges = legs.owner, len(pieces) + legs.data
    return classify(components(*edges, size)[: len(pieces)])[1]


def _decompose(stack: np.ndarray) -> list[np.ndarray] | None:
    """The weights and each leg's matrix, if they give back every entry.

    Two random slices of such a tensor are diagonal in the same basis, which
    is that of the site variable (Jennrich's algorithm).
    """
    count, states, *rest = stack.shape
    if not 1 < states <= _MOST_STATES or set(rest) != {states}:
        return None
    slack = bk.precision(stack) ** 0.7
    scale = stack.reshape(count, -1).max(axis=1, keepdims=True).astype(float)
    target = stack.reshape(count, -1) / bk.nonzero(scale)
    mix = np.random.default_rng(0).random((2, states ** (len(rest) - 1)))
    one, two = (target.reshape(count, states, states, -1) @ v for v in mix)
    try:
        first = np.linalg.eig(one @ np.linalg.inv(two))[1].real
        terms = np.linalg.solve(first, target.reshape(count, states, -1))
    except np.linalg.LinAlgError:
        return None

    with np.errstate(all="ignore"):
        weight = terms.sum(axis=2) * first.sum(axis=1)
        matrices = [first.swapaxes(1, 2)] + [
            terms.reshape(count, states, states**k, states, -1).sum(
                axis=(2, 4)
            )
            for k in range(len(rest))
        ]
        matrices = [m / m.sum(axis=2, keepdims=True) for m in matrices]
        matrices = [np.where(m > slack / 10, m, 0) for m in matrices]
        # order the states by their first matrix, alike on every site
        order = np.argsort(matrices[0] @ np.arange(states), axis=1)
        weight = np.take_along_axis(weight, order, 1)
        matrices = [
            np.take_along_axis(m, order[..., None], 1) for m in matrices
        ]
        rebuilt = weight[..., None]
        for m in matrices:
            rebuilt = (rebuilt[..., None] * m[:, :, None]).reshape(
                count, states, -1
            )
        close = abs(rebuilt.sum(axis=1) - target) <= 10 * slack * target
    if not (close.all() and (weight > 0).all()):
        return None
    return [weight * scale, *matrices]
