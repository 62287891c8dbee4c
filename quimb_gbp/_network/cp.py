"""Find the site variables that a classical model's tensors hide.

quimb builds a spin model by summing each spin into a tensor:
``T[x, y, ...] = sum_s w[s] A[s, x] B[s, y] ...``. Undoing that sum leaves the
value unchanged, but a region then needs one variable a site, not one a bond.
Such regions are far smaller and more accurate.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._base import backend as bk
from .._base.backend import Array
from .._base.clock import check_time
from .._base.ragged import Floats, Ints, Ragged, equal_rows
from . import constants as c
from .coordinates import site_label
from .layout import Layout
from .network import Network
from .reduce import assemble
from .source import Source


def cp_decomposed(source: Source, layout: Layout) -> Network | None:
    """The same network with a hyper-index a site, if it has that form."""
    if layout.dim or layout.layered or layout.degrees.max() > 2:
        return None
    # most networks fail at once, on the first of their largest tensors
    legs = source.indices.legs
    largest = legs.lengths.argmax(axis=0, keepdims=True)
    if legs.lengths.max() < 3 or not _parts(source.arrays, largest):
        return None
    if len(legs.as_sets().data) < len(legs.data):
        return None
    names = [f"site{site_label(tags)}" for tags in layout.tags]
    if len(set(names) - layout.index_number.keys()) < len(names):
        names = [f"site_of_tensor_{tid}" for tid in layout.tids]
    pieces = []
    shapes = legs.holding(source.indices.size[legs.data])
    for members in equal_rows(shapes.sequence_hash()):
        check_time()
        if not (parts := _parts(source.arrays, members)):
            return None
        for k, i in enumerate(members.tolist()):
            labels = [source.inds[i]]
            if len(parts) > 1:
                labels = [(names[i],), *((names[i], ix) for ix in labels[0])]
            pieces += [(i, ix, x[k]) for ix, x in zip(labels, parts)]
    check_time()
    origin, inds, arrays = map(list, zip(*sorted(pieces, key=lambda p: p[0])))
    # a factor is a run of pieces that the user's bonds join
    bonds = layout.index_number
    ends = Ragged.from_rows(
        [bonds[k] for k in row if k in bonds] for row in inds
    )
    remade = replace(source.remade(origin, arrays, inds), factor=ends.parts())
    network = assemble(remade)
    return network.holding([bk.convert(network.like, source.like)])


def _parts(arrays: list[Array], members: Ints) -> list[Floats] | None:
    """The stacked pieces of tensors of one shape. A matrix stays whole."""
    shape = arrays[members[0]].shape
    stack = bk.to_numpy(bk.stack_rows([arrays[i] for i in members]))
    if np.iscomplexobj(stack) or not (np.isfinite(stack) & (stack >= 0)).all():
        return None
    stack = stack.reshape(-1, *shape)
    return _decompose(stack) if len(shape) > 2 else [stack]


def _decompose(stack: Floats) -> list[Floats] | None:
    """The weights and each leg's matrix, if they give back every entry.

    For T of shape (n, s, s, ...), w is (n, s) and each matrix (n, s, s).
    Two random slices of such a tensor are diagonal in the same basis, which
    is that of the site variable (Jennrich's algorithm).
    """
    count, states, *rest = stack.shape
    if not 1 < states <= c.MOST_STATES or set(rest) != {states}:
        return None
    slack = bk.precision(stack) ** c.CP_ERROR_POWER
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
        matrices = [first.swapaxes(1, 2)]
        for k in range(len(rest)):
            around = terms.reshape(count, states, states**k, states, -1)
            matrices.append(around.sum(axis=(2, 4)))
        matrices = [m / m.sum(axis=2, keepdims=True) for m in matrices]
        matrices = [np.where(m > slack / c.CP_MARGIN, m, 0) for m in matrices]
        # order the states by their first matrix, alike on every site
        order = np.argsort(matrices[0] @ np.arange(states), axis=1)
        by_state = np.arange(count)[:, None], order
        weight, matrices = weight[by_state], [m[by_state] for m in matrices]
        rebuilt = weight[..., None]
        for m in matrices:
            rebuilt = rebuilt.reshape(count, states, -1, 1) * m[:, :, None]
        misfit = abs(rebuilt.sum(axis=1).reshape(count, -1) - target)
        close = misfit <= c.CP_MARGIN * slack * target
    if not (close.all() and (weight > 0).all()):
        return None
    return [weight * scale, *matrices]
