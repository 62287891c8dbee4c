"""Products of labelled arrays that never leave the floating-point range.

`Scaled` keeps one logarithm an array, and runs at the speed of matrix
products. It also bounds what underflow may have cost, and raises `Underflow`
if that could show. `Wide` keeps one logarithm an entry: slow, but safe.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Hashable, Sequence
from typing import Any, NamedTuple, TypeVar

import autoray as ar
import cotengra as ctg
import numpy as np

from . import _backend as bk
from ._backend import Array

Labels = tuple[Hashable, ...]
#: An array, and a label for each of its axes.
Term = tuple[Array, Sequence[Hashable]]
T = TypeVar("T")

# `Wide` sums in pieces of about this many products.
_PIECE = 2**20
# A matrix with up to this many rows and columns is as quick as a copy.
_SPAN = 64


class Underflow(Exception):
    """Entries were lost that may matter."""


class Scaled(NamedTuple):
    """``array * exp(log)``."""

    array: Array
    labels: Labels
    log: float
    #: the 2-norm, a bound below the non-zero moduli, and one on the error
    norm: float
    floor: float
    lost: float

    @classmethod
    def of(cls, array: Array, labels: Sequence[Hashable]) -> Scaled:
        array, labels = _distinct(array, labels)
        peak = _peak(array)
        if peak == 0:
            return cls(array, labels, 0.0, 0.0, 1.0, 0.0)
        floor, tiny = _floor(array) / peak, _tiny(array)
        # two roots, because the reciprocal of a tiny peak overflows
        array = array / math.sqrt(peak) / math.sqrt(peak)
        lost = tiny * (floor < tiny)
        return cls(array, labels, math.log(peak), _norm(array), floor, lost)

    def times(self, other: Scaled, keep: Collection[Hashable]) -> Scaled:
        """The product, summed over every label that is not in `keep`."""
        floor = self.floor * other.floor
        lost = self.lost * other.norm + other.lost * self.norm
        if floor < (tiny := _tiny(self.array)):
            floor = _floor(self.array) * _floor(other.array)
            lost += tiny * (floor < tiny)
        array, labels = product(self[:2], other[:2], keep)
        norm, log = _norm(array), self.log + other.log
        if lost > 100 * bk.precision(array) * norm:
            raise Underflow
        if norm and not tiny**0.1 < norm < tiny**-0.1:
            array, log = array / norm, log + math.log(norm)
            norm, floor, lost = 1.0, floor / norm, lost / norm
        return Scaled(array, labels, log, norm, min(floor, norm), lost)

    def onto(self, output: dict[Hashable, int]) -> tuple[Array, float]:
        """The array with these labels and sizes as axes, and its log scale."""
        return _arranged(*_summed(self[:2], output), output), self.log


class Wide(NamedTuple):
    """``phase * exp(logs)``, entry by entry, in NumPy."""

    phase: np.ndarray
    labels: Labels
    logs: np.ndarray

    @classmethod
    def of(cls, array: Array, labels: Sequence[Hashable]) -> Wide:
        return cls._from(*_distinct(bk.to_double(array), labels), 0.0)

    @classmethod
    def _from(cls, array: np.ndarray, labels: Labels, log: Any) -> Wide:
        with np.errstate(divide="ignore"):
            return cls(np.sign(array), labels, np.log(abs(array)) + log)

    def times(self, other: Wide, keep: Collection[Hashable]) -> Wide:
        sizes = dict(zip(self.labels, self.logs.shape))
        sizes |= zip(other.labels, other.logs.shape)
        kept = tuple(k for k in sizes if k in keep)
        order = [*(k for k in sizes if k not in keep), *kept]
        parts = [
            _aligned(x, term.labels, order)
            for term in (self, other)
            for x in (term.phase, term.logs)
        ]
        # loop over as many summed labels as it takes to keep a piece small
        shape = [sizes[k] for k in order]
        summed, outer = len(order) - len(kept), 0
        while outer < summed and math.prod(shape[outer:]) > _PIECE:
            outer += 1
        axes = tuple(range(summed - outer))
        total, peak = np.zeros(()), np.full((), -1e300)
        for at in np.ndindex(*shape[:outer]):
            p, a, q, b = (
                x[tuple(i % n for i, n in zip(at, x.shape))] for x in parts
            )
            logs = a + b
            top = np.maximum(peak, np.max(logs, axes))
            terms = np.sum(p * q * np.exp(logs - top), axes)
            total, peak = total * np.exp(peak - top) + terms, top
        return Wide._from(np.asarray(total), kept, peak)

    def onto(self, output: dict[Hashable, int]) -> tuple[Array, float]:
        phase, labels, logs = self.times(Wide.of(np.ones(()), ()), output)
        log = float(np.max(logs)) if np.any(phase) else 0.0
        return _arranged(phase * np.exp(logs - log), labels, output), log


Number = Any
Lift = Callable[[Array, Sequence[Hashable]], Number]


def arithmetics(like: Array) -> list[Lift]:
    """Ways to hold a term, from the fastest to the safest.

    jax would compile every step on its own, so it works on the host too.
    """
    own: list[Lift] = [Scaled.of] * (ar.infer_backend(like) == "torch")
    return [*own, _on_host, Wide.of]


def safely(work: Callable[[Lift], T], like: Array) -> T:
    """Do `work` in the first arithmetic that loses nothing."""
    *quick, safe = arithmetics(like)
    for lift in quick:
        try:
            return work(lift)
        except Underflow:
            continue
    return work(safe)


def contract_terms(
    terms: Sequence[Term], output: dict[Hashable, int]
) -> tuple[Array, float]:
    """Contract a few terms in a greedy order. Returns a log scale too."""
    inputs = [tuple(dict.fromkeys(labels)) for _, labels in terms]
    sizes = {k: n for x, labels in terms for k, n in zip(labels, x.shape)}
    path: Any = [(0, 1)] * (len(terms) - 1)
    if len(terms) > 2:
        wanted = [k for k in output if k in sizes]
        path = ctg.array_contract_path(inputs, wanted, sizes, "greedy")

    def work(lift: Lift) -> tuple[Array, float]:
        live = [lift(*term) for term in terms]
        for group in path:
            picked = [live.pop(i) for i in sorted(group, reverse=True)]
            while len(picked) > 1:
                a, b = picked.pop(), picked.pop()
                keep = set(output).union(*(t.labels for t in live + picked))
                picked.append(a.times(b, keep))
            live += picked
        return live[0].onto(output)

    array, log = safely(work, terms[0][0])
    peak = _peak(array) or 1.0
    return bk.convert(array / peak, terms[0][0]), log + math.log(peak)


def product(
    a: Term, b: Term, keep: Collection[Hashable]
) -> tuple[Array, Labels]:
    """Multiply two terms, in whichever order of axes is quickest."""
    x, left = _summed(a, {*keep, *b[1]})
    y, right = _summed(b, {*keep, *left})
    sizes = dict(zip(left, x.shape))
    shared = [k for k in right if k in sizes]
    sizes |= zip(right, y.shape)
    if math.prod(x.shape) < math.prod(y.shape):
        x, left, y, right = y, right, x, left
    inner = [k for k in left if k in shared and k not in keep]
    batch = [k for k in left if k in shared and k in keep]
    rows = [k for k in left if k not in shared]
    columns = [k for k in right if k not in shared]
    if not inner:
        order = (*columns, *left)
        return _aligned(x, left, order) * _aligned(y, right, order), order

    if found := _in_place((x, left), (y, right), inner, sizes):
        return found

    def blocks(z: Array, labels: Labels, *groups: list[Hashable]) -> Array:
        z = _transposed(z, [labels.index(k) for g in groups for k in g])
        return z.reshape([math.prod(sizes[k] for k in g) for g in groups])

    # the large array's free axes stay last, where copies run fastest
    y = blocks(y, right, batch, columns, inner)
    if left[-1] in inner:
        x = blocks(x, left, batch, rows, inner).swapaxes(1, 2)
    else:
        x = blocks(x, left, batch, inner, rows)
    order = (*batch, *columns, *rows)
    return (y @ x).reshape([sizes[k] for k in order]), order


def _in_place(
    large: Term, small: Term, inner: list[Hashable], sizes: dict[Hashable, int]
) -> tuple[Array, Labels] | None:
    """Apply a small array to a few neighbouring axes, without a transpose.

    This is the usual step of a sweep, and copying would be most of its cost.
    """

    def size(labels: Sequence[Hashable]) -> int:
        return math.prod(sizes[k] for k in labels)

    (x, left), (y, right) = large, small
    met = [i for i, k in enumerate(left) if k in right]
    start, stop = met[0], met[-1] + 1
    stop = stop if size(left[stop:]) >= 8 else len(left)
    span, fresh = left[start:stop], [k for k in right if k not in left]
    through = [k for k in span if k not in inner]
    if size(left) < 2**13 or max(size(span), size(fresh + through)) > _SPAN:
        return None
    eye = np.eye(size(through)).reshape(-1, *(sizes[k] for k in through))
    order = [*fresh, "through", *span]
    eye = bk.convert(_aligned(eye, ("through", *through), order), y)
    matrix = (_aligned(y, tuple(right), order) * eye).reshape(-1, size(span))
    if stop == len(left):
        z = x.reshape(-1, size(span)) @ matrix.T
    else:
        z = matrix @ x.reshape(size(left[:start]), size(span), -1)
    labels = (*left[:start], *fresh, *through, *left[stop:])
    return z.reshape([sizes[k] for k in labels]), labels


def _on_host(array: Array, labels: Sequence[Hashable]) -> Scaled:
    return Scaled.of(
        array if bk.is_boxed(array) else bk.to_double(array), labels
    )


def _distinct(x: Array, labels: Sequence[Hashable]) -> tuple[Array, Labels]:
    """Drop axes of size 1, and take the diagonal of a repeated label."""
    labels = tuple(labels)
    if 1 in x.shape:
        labels = tuple(k for k, n in zip(labels, x.shape) if n > 1)
        x = x.reshape([n for n in x.shape if n > 1])
    once = tuple(dict.fromkeys(labels))
    if len(once) < len(labels):
        grid = np.ix_(*(range(x.shape[labels.index(k)]) for k in once))
        x = x[tuple(bk.indices(grid[once.index(k)], x) for k in labels)]
    return x, once


def _summed(term: Term, keep: Collection[Hashable]) -> tuple[Array, Labels]:
    x, labels = term
    if axes := tuple(i for i, k in enumerate(labels) if k not in keep):
        return x.sum(axes), tuple(k for k in labels if k in keep)
    return x, tuple(labels)


def _transposed(x: Array, axes: list[int]) -> Array:
    return x if axes == sorted(axes) else bk.namespace(x).transpose(x, axes)


def _aligned(x: Array, labels: Labels, order: Sequence[Hashable]) -> Array:
    """`x` with one axis for each of `order`, of size 1 where it has none."""
    sizes = dict(zip(labels, x.shape))
    x = _transposed(x, [labels.index(k) for k in order if k in sizes])
    return x.reshape([sizes.get(k, 1) for k in order])


def _arranged(x: Array, labels: Labels, output: dict[Hashable, int]) -> Array:
    x, shape = _aligned(x, labels, list(output)), tuple(output.values())
    if tuple(x.shape) == shape:
        return x
    return x * bk.convert(np.ones(shape), x)


def _tiny(x: Array) -> float:
    """Below this, a sum of many products may have lost some."""
    return 1e-30 if bk.is_single(x) else 1e-290


def _peak(x: Array) -> float:
    return float(abs(bk.detach(x)).max())


def _floor(x: Array) -> float:
    size = abs(bk.detach(x))
    return float((size + (size == 0) * size.max()).min())


def _norm(x: Array) -> float:
    flat = bk.detach(x).reshape(-1)
    norm = math.sqrt(abs(complex(bk.namespace(flat).vdot(flat, flat))))
    return norm if norm > _tiny(x) ** 0.5 else float(abs(flat).sum())
