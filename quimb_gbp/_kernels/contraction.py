"""Contract many small networks of one shape at once."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import cotengra as ctg

from .. import _backend as bk
from .._backend import Array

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
    inputs: tuple[Labels, ...], output: Labels, sizes: tuple[int, ...]
) -> Contraction:
    """Order a contraction. Labels must ascend within each array."""
    path: Any = [(0, 1)] * (len(inputs) - 1)
    if len(inputs) > 2:
        path = ctg.array_contract_path(
            inputs,
            output,
            dict(enumerate(sizes)),
            optimize="optimal" if len(inputs) <= 7 else "greedy",
        )

    def entries(labels: Any) -> float:
        return math.prod(float(sizes[label]) for label in labels)

    labels, live = list(inputs), list(range(len(inputs)))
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
