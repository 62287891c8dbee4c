"""The product of two labelled arrays, as one matrix product.

``cotengra.contract.einsum`` needs the order of the result's axes as an input.
Here the order is left free, which spares the larger array most transposes.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Hashable, Sequence
from functools import lru_cache
from typing import Any

import autoray as ar
import numpy as np

from .._base import backend as bk
from .._base.backend import Array
from . import constants as c

#: An array, and a label for each of its axes.
Term = tuple[Array, Sequence[Hashable]]
Multiply = Callable[[Array, Array], Array]
#: The axes of an array, each named by a small integer.
Axes = tuple[int, ...]


def product(a: Term, b: Term, keep: Collection[Hashable]) -> Term:
    """The product of two terms, summed over every label not in `keep`."""
    sizes = dict(zip((*a[1], *b[1]), (*a[0].shape, *b[0].shape)))
    multiply, labels = plan_product(a[1], b[1], keep, sizes)
    return multiply(a[0], b[0]), list(labels)


def plan_product(
    a: Sequence[Hashable],
    b: Sequence[Hashable],
    keep: Collection[Hashable],
    sizes: Any,
) -> tuple[Multiply, tuple[Any, ...]]:
    """`product` as a function of two arrays, and the labels of its result.

    ``sizes[label]`` is a label's size. Products that differ only in the names
    of their labels get one and the same function.
    """
    labels = list(dict.fromkeys((*a, *b)))
    multiply, order = _planned(
        tuple(range(len(a))),
        tuple(map(labels.index, b)),
        tuple(k in keep for k in labels),
        tuple(sizes[k] for k in labels),
    )
    return multiply, tuple(labels[k] for k in order)


#: `plan_product` for a tree that runs many times; all arguments are hashed.
remembered_product = lru_cache(maxsize=16384)(plan_product)


@lru_cache(maxsize=16384)
def _planned(
    a: Axes, b: Axes, kept: tuple[bool, ...], sizes: Axes
) -> tuple[Multiply, list[int]]:
    """Sum what only one operand has, and put the larger operand first."""
    shapes = [tuple(sizes[k] for k in axes) for axes in (a, b)]
    needed = {k for k in a + b if kept[k] or (k in a and k in b)}
    x_sum, y_sum = (
        tuple(i for i, k in enumerate(axes) if k not in needed)
        for axes in (a, b)
    )
    a, b = (tuple(k for k in axes if k in needed) for axes in (a, b))
    swap = _size(a, sizes) < _size(b, sizes)
    plan = (b, a, kept, sizes) if swap else (a, b, kept, sizes)
    ordered, order = _in_place(*plan) or _transposing(*plan)

    def multiply(x: Array, y: Array) -> Array:
        x, y = bk.matched(_shaped(x, shapes[0]), _shaped(y, shapes[1]))
        x = x.sum(x_sum) if x_sum else x
        y = y.sum(y_sum) if y_sum else y
        return ordered(y, x) if swap else ordered(x, y)

    return multiply, order


def _transposing(
    large: Axes, small: Axes, kept: tuple[bool, ...], sizes: Axes
) -> tuple[Multiply, list[int]]:
    """``z[batch, new, old] = y[batch, new, inner] @ x[batch, inner, old]``.

    The free axes of the large array x stay last, where copies run fastest.
    """
    inner = [k for k in large if k in small and not kept[k]]
    batch = [k for k in large if k in small and kept[k]]
    old = [k for k in large if k not in small]
    new = [k for k in small if k not in large]
    if not inner:
        order = [*new, *large]

        def broadcast(x: Array, y: Array) -> Array:
            return aligned(x, large, order) * aligned(y, small, order)

        return broadcast, order

    def grouped(axes: Axes, *groups: list[int]) -> tuple[list[int], Axes]:
        groups = (batch, *groups) if batch else groups
        turn = [axes.index(k) for group in groups for k in group]
        return turn, tuple(_size(group, sizes) for group in groups)

    # BLAS takes a transposed matrix without a copy
    inner_last = large[-1] in inner
    x_groups = (old, inner) if inner_last else (inner, old)
    x_turn, x_shape = grouped(large, *x_groups)
    y_turn, y_shape = grouped(small, new, inner)
    shape = tuple(sizes[k] for k in batch + new + old)

    paired = [small.index(k) for k in inner], [large.index(k) for k in inner]

    def multiply(x: Array, y: Array) -> Array:
        if type(x) is type(y) is np.ndarray:
            x, y = x.transpose(x_turn), y.transpose(y_turn)
        elif not batch and ar.infer_backend(x) == "torch":
            # the same steps in one call, since torch's calls are slow
            return ar.do("tensordot", y, x, paired, like="torch")
        else:
            x, y = transposed(x, x_turn), transposed(y, y_turn)
        x, y = x.reshape(x_shape), y.reshape(y_shape)
        return (y @ (x.swapaxes(-1, -2) if inner_last else x)).reshape(shape)

    return multiply, batch + new + old


def _in_place(
    large: Axes, small: Axes, kept: tuple[bool, ...], sizes: Axes
) -> tuple[Multiply, list[int]] | None:
    """Apply a small array to a few neighbouring axes, without a transpose.

    ``z[before, new, after] = matrix[new, span] @ x[before, span, after]``,
    where the matrix is y times an identity on the axes that pass `through`.
    This is the usual step of a sweep, and copying would be most of its cost.
    """
    met = [i for i, k in enumerate(large) if k in small]
    if all(kept[k] for k in small) or _size(large, sizes) < c.LARGE_ARRAY:
        return None
    before, after = large[: met[0]], large[met[-1] + 1 :]
    after = after if _size(after, sizes) >= c.SHORT_ROW else ()
    span = large[len(before) : len(large) - len(after)]
    through = [k for k in span if kept[k]]
    new = [k for k in small if k not in large]
    columns = _size(span, sizes)
    if max(columns, _size(new + through, sizes)) > c.SMALL_MATRIX:
        return None
    axes = [*new, "through", *span]
    eye = np.eye(_size(through, sizes))
    eye = eye.reshape(-1, *(sizes[k] for k in through))
    eye = aligned(eye, ["through", *through], axes)
    order = [*before, *new, *through, *after]

    def multiply(x: Array, y: Array) -> Array:
        matrix = aligned(y, small, axes)
        matrix = matrix * bk.convert(eye, y) if through else matrix
        matrix = matrix.reshape(-1, columns)
        if after:
            z = matrix @ x.reshape(_size(before, sizes), columns, -1)
        else:
            z = x.reshape(-1, columns) @ matrix.T
        return z.reshape([sizes[k] for k in order])

    return multiply, order


def _size(axes: Sequence[int], sizes: Axes) -> int:
    return math.prod(sizes[k] for k in axes)


def _shaped(x: Array, shape: Axes) -> Array:
    """In torch and autograd, even a reshape that changes nothing is slow."""
    return x if x.shape == shape else x.reshape(shape)


def transposed(x: Array, axes: list[int]) -> Array:
    """`x` with its axes in this order."""
    if type(x) is np.ndarray:
        return x.transpose(axes)
    return x if axes == sorted(axes) else ar.do("transpose", x, axes)


def aligned(
    x: Array, labels: Sequence[Hashable], order: Sequence[Hashable]
) -> Array:
    """`x` with one axis for each of `order`, of size 1 where it has none."""
    sizes = dict(zip(labels, x.shape))
    x = transposed(x, [labels.index(k) for k in order if k in sizes])
    return _shaped(x, tuple(sizes.get(k, 1) for k in order))


def onto(term: Term, output: dict[Hashable, int]) -> Array:
    """A term summed or broadcast to the labels and sizes in `output`."""
    x, labels = term
    if axes := tuple(i for i, k in enumerate(labels) if k not in output):
        x, labels = x.sum(axes), [k for k in labels if k in output]
    x, shape = aligned(x, labels, list(output)), tuple(output.values())
    return x if tuple(x.shape) == shape else x * bk.convert(np.ones(shape), x)
