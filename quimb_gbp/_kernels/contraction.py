"""Contract many small networks of one shape at once."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from itertools import chain
from typing import Any

import cotengra as ctg
import numpy as np

from .. import _backend as bk
from .._backend import Array
from .._clock import check_time

Labels = tuple[int, ...]

# Up to this many entries, a broadcast product beats a matrix product.
_SMALL = 512
# With more operands than this, partial results are rescaled.
_MANY = 12


@dataclass(frozen=True)
class Contraction:
    """An order of pairwise steps for arrays with one extra batch axis.

    Small networks have the batch axis last, where it fills vector registers.
    Large ones have it first, as batched matrix products want it.
    """

    sizes: tuple[int, ...]
    inputs: tuple[Labels, ...]
    output: Labels
    #: the two operands of each step, and the labels that it keeps
    steps: tuple[tuple[int, int, Labels], ...]
    batch_last: bool
    #: the multiplications, and the largest array, for one network
    flops: float
    largest: float

    def __call__(self, arrays: list[Array]) -> tuple[Array, Array]:
        """The results, and the logarithm of the scale taken out of each."""
        stack, labels, scale = list(arrays), list(self.inputs), 0.0
        xp = bk.namespace(arrays[0])
        for i, j, keep in self.steps:
            pair = (labels[i], labels[j]), [stack[i], stack[j]]
            stack[i] = stack[j] = None
            result = self._step(*pair, keep)
            if len(arrays) > _MANY:
                flat = self.flatten(result)
                peak = bk.nonzero(bk.largest(abs(flat), 1 - self.batch_last))
                result = (flat / peak).reshape(result.shape)
                scale = scale + xp.log(peak).reshape(-1)
            stack.append(result)
            labels.append(keep)
        result = stack[-1]
        if labels[-1] != self.output:
            result = self._step((labels[-1],), [result], self.output)
        return result, scale

    def pairs(self) -> list[tuple[int, int, Callable[[Array, Array], Array]]]:
        """The steps for arrays without a batch axis, as functions.

        Equal steps of any two contractions are one and the same function.
        """
        labels, found = list(self.inputs), []
        for number, (i, j, keep) in enumerate(self.steps, 1):
            a, b = labels[i], labels[j]
            order = self.output
            if number < len(self.steps):
                # as a matrix product leaves them
                both = [k for k in a if k in b]
                order = tuple(
                    k for k in dict.fromkeys([*both, *a, *b]) if k in keep
                )
            name = {k: n for n, k in enumerate(dict.fromkeys(a + b))}
            named = (tuple(name[k] for k in own) for own in (a, b, order))
            step = _pair(*named, tuple(self.sizes[k] for k in name))
            found.append((i, j, step))
            labels.append(order)
        return found

    def flatten(self, x: Array) -> Array:
        """`x` as a matrix, with the batch as one of its axes."""
        if self.batch_last:
            return x.reshape(-1, x.shape[-1])
        return x.reshape(x.shape[0], -1)

    def _step(
        self, inputs: tuple[Labels, ...], arrays: list[Array], keep: Labels
    ) -> Array:
        if not self.batch_last:
            shapes = tuple(tuple(x.shape) for x in arrays)
            return _matrix_product(inputs, keep, shapes)(*arrays)
        shapes, summed = _broadcast(inputs, keep, self.sizes)
        product = arrays[0].reshape(shapes[0])
        if len(arrays) == 2:
            product = product * arrays[1].reshape(shapes[1])
        return product.sum(summed) if summed else product


@lru_cache(maxsize=4096)
def plan_contraction(
    inputs: tuple[Labels, ...],
    output: Labels,
    sizes: tuple[int, ...],
    repeats: int | None = None,
) -> Contraction:
    """Order a contraction. Labels must ascend within each array.

    If it will be done only so many `repeats`, the search is in proportion.
    """
    few = repeats and len(inputs) <= 16
    order = _walk(inputs, output, sizes) if few else range(len(inputs))
    walked = [inputs[i] for i in order]
    name = {k: n for n, k in enumerate(dict.fromkeys(chain(*walked, output)))}
    path = _path(
        tuple(tuple(sorted(name[k] for k in own)) for own in walked),
        tuple(sorted(name[k] for k in output)),
        tuple(sizes[k] for k in name),
        repeats,
    )

    def entries(labels: Any) -> float:
        return math.prod(float(sizes[label]) for label in labels)

    labels, live = list(inputs), list(order)
    steps, work = [], [entries(inputs[0])]
    for group in path:
        picked = [live.pop(i) for i in sorted(group, reverse=True)]
        while len(picked) > 1:
            i, j = picked.pop(), picked.pop()
            needed = set(output).union(*(labels[k] for k in live + picked))
            both = {*labels[i], *labels[j]}
            picked.append(len(labels))
            labels.append(tuple(sorted(both & needed)))
            steps.append((i, j, labels[-1]))
            work.append(entries(both))
        live += picked
    return Contraction(
        sizes,
        inputs,
        output,
        tuple(steps),
        batch_last=max(work) <= _SMALL and max(map(len, labels)) <= 12,
        flops=sum(work[1:]) or work[0],
        largest=max(map(entries, labels)),
    )


def _walk(
    inputs: tuple[Labels, ...], output: Labels, sizes: tuple[int, ...]
) -> list[int]:
    """An order of the operands that turned copies of a network share."""
    holders: dict[int, set[int]] = {}
    for i, own in enumerate(inputs):
        for k in own:
            holders.setdefault(k, set()).add(i)
    near = [
        set().union(*(holders[k] for k in own)) - {i}
        for i, own in enumerate(inputs)
    ]
    colour = [
        hash(tuple(sorted((sizes[k], k in output) for k in own)))
        for own in inputs
    ]
    for _ in range(3):
        colour = [
            hash((colour[i], *sorted(colour[j] for j in own)))
            for i, own in enumerate(near)
        ]
    place: dict[int, int] = {}
    while len(place) < len(inputs):
        ranks = (
            (sorted(place.get(j, len(inputs)) for j in own), colour[i], i)
            for i, own in enumerate(near)
            if i not in place
        )
        place[min(ranks)[2]] = len(place)
    return list(place)


@lru_cache(maxsize=4096)
def _path(
    inputs: tuple[Labels, ...],
    output: Labels,
    sizes: tuple[int, ...],
    repeats: int | None,
) -> Any:
    """cotengra's order: greedy, or better where the search pays for itself."""
    if len(inputs) < 3:
        return [(0, 1)] * (len(inputs) - 1)
    problem = inputs, output, dict(enumerate(sizes))
    if repeats is None:
        optimize = "optimal" if len(inputs) <= 7 else "greedy"
        return ctg.array_contract_path(*problem, optimize=optimize)
    path = ctg.array_contract_path(*problem, optimize="greedy")
    if repeats * math.prod(map(float, sizes)) < 3e7:
        return path
    tree = ctg.array_contract_tree(*problem, optimize=path)
    work = repeats * tree.contraction_cost()
    if work > 3e7 and len(inputs) <= 7:
        return ctg.array_contract_path(*problem, optimize="optimal")
    subtree = 8 if work > 1e10 else 5
    # in short turns, between which the clock is read
    for seed in range(min(len(inputs) // 6 + 1, 30) if work > 3e8 else 0):
        check_time()
        tree.subtree_reconfigure_(
            subtree_size=subtree, minimize="combo-16", maxiter=16, seed=seed
        )
    return tree.get_path()


@lru_cache(maxsize=16384)
def _pair(
    a: Labels, b: Labels, order: Labels, sizes: tuple[int, ...]
) -> Callable[[Array, Array], Array]:
    """One matrix product, with its transposes worked out once."""
    batch = [k for k in a if k in b and k in order]
    # the larger array's order is kept, which may spare it a copy
    larger = max(a, b, key=lambda own: math.prod(sizes[k] for k in own))
    inner = [k for k in larger if k in a and k in b and k not in order]
    rows, columns = [k for k in a if k not in b], [k for k in b if k not in a]

    def layout(own: Labels, *groups: list[int]) -> Any:
        blocks = [math.prod(sizes[k] for k in group) for group in groups]
        axes = [own.index(k) for group in groups for k in group]
        return [sizes[k] for k in own], axes, blocks[not batch :]

    left = layout(a, batch, rows, inner)
    right = layout(b, batch, inner, columns)
    made = batch + rows + columns
    shape, axes = [sizes[k] for k in made], [made.index(k) for k in order]
    lone = tuple(i for i, k in enumerate(made) if k not in order)
    axes = [i - sum(j < i for j in lone) for i in axes]

    def product(x: Array, y: Array) -> Array:
        plain = type(x) is type(y) is np.ndarray
        transpose = (
            np.ndarray.transpose if plain else bk.namespace(x).transpose
        )
        x = transpose(x.reshape(left[0]), left[1]).reshape(left[2])
        y = transpose(y.reshape(right[0]), right[1]).reshape(right[2])
        z = (x @ y).reshape(shape)
        return transpose(z.sum(lone) if lone else z, axes)

    return product


@lru_cache(maxsize=4096)
def _broadcast(
    inputs: tuple[Labels, ...], keep: Labels, sizes: tuple[int, ...]
) -> tuple[Any, Labels]:
    """Shapes that line the inputs up, and the axes to sum."""
    both = sorted(set().union(*inputs))
    shapes = tuple(
        (*(sizes[label] if label in labels else 1 for label in both), -1)
        for labels in inputs
    )
    return shapes, tuple(i for i, k in enumerate(both) if k not in keep)


@lru_cache(maxsize=4096)
def _matrix_product(
    inputs: tuple[Labels, ...], keep: Labels, shapes: Any
) -> Any:
    return ctg.array_contract_expression(
        [(-1, *labels) for labels in inputs],
        (-1, *keep),
        shapes=shapes,
        optimize="greedy",
    )
