"""Products of labelled arrays that never leave the floating-point range.

`Scaled` keeps one logarithm an array, and runs at the speed of matrix
products. It also bounds what underflow may have cost, and raises `Underflow`
if that could show. `Wide` keeps one logarithm an entry: slow, but safe.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Collection, Hashable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._base import backend as bk
from .._base.backend import Array
from .._base.budget import WORKSPACE, Budget, bytes_for
from . import constants as c
from .graded import Fermionic, Graded, labelled_modes, mapped, plain
from .product import Term, aligned, onto, product, remembered_product
from .search import Goal, remembered_tree
from .tree import Tree, execute

#: What to tell a user who asks for more than the memory can hold.
FEWER_SITES = "Ask for fewer or closer ones, use smaller regions"


class Underflow(Exception):
    """Entries were lost that may matter."""


class Scaled(NamedTuple):
    """``array * exp(log)``."""

    array: Array
    labels: Sequence[Hashable]
    log: float
    #: the 2-norm, a bound below the non-zero moduli, and one on the error
    norm: float
    floor: float
    lost: float

    @classmethod
    def of(cls, array: Array, labels: Sequence[Hashable]) -> Scaled:
        array, labels = distinct_axes(array, labels)
        peak = peak_of(array)
        if peak == 0:
            return cls(array, labels, 0.0, 0.0, 1.0, 0.0)
        floor, tiny = _floor(array) / peak, _tiny(array)
        # two roots, because the reciprocal of a tiny peak overflows
        array = array / math.sqrt(peak) / math.sqrt(peak)
        lost = tiny if floor < tiny else 0.0
        return cls(array, labels, math.log(peak), _norm(array), floor, lost)

    def times(self, other: Scaled, keep: Collection[Hashable]) -> Scaled:
        """The product, summed over every label that is not in `keep`."""
        floor = self.floor * other.floor
        lost = self.lost * other.norm + other.lost * self.norm
        if floor < (tiny := _tiny(self.array)):
            floor = _floor(self.array) * _floor(other.array)
            lost += tiny if floor < tiny else 0.0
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
        return onto(self[:2], output), self.log


class Wide(NamedTuple):
    """``phase * exp(logs)``, entry by entry, in NumPy."""

    phase: np.ndarray
    labels: Sequence[Hashable]
    logs: np.ndarray

    @classmethod
    def of(cls, array: Array, labels: Sequence[Hashable]) -> Wide:
        return cls._from(*distinct_axes(bk.to_double(array), labels), 0.0)

    @classmethod
    def _from(
        cls, array: np.ndarray, labels: Sequence[Hashable], log: Any
    ) -> Wide:
        with np.errstate(divide="ignore"):
            return cls(np.sign(array), labels, np.log(abs(array)) + log)

    def times(self, other: Wide, keep: Collection[Hashable]) -> Wide:
        sizes = dict(zip(self.labels, self.logs.shape))
        sizes |= zip(other.labels, other.logs.shape)
        kept = tuple(k for k in sizes if k in keep)
        order = [*(k for k in sizes if k not in keep), *kept]
        parts = [
            aligned(x, term.labels, order)
            for term in (self, other)
            for x in (term.phase, term.logs)
        ]
        # loop over as many summed labels as it takes to keep a piece small
        shape = [sizes[k] for k in order]
        summed, outer = len(order) - len(kept), 0
        while outer < summed and math.prod(shape[outer:]) > c.WIDE_PIECE:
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
        return onto((phase * np.exp(logs - log), labels), output), log


Number = Any
Lift = Callable[[Array, Sequence[Hashable]], Number]


def arithmetics(like: Array) -> list[Lift]:
    """Ways to hold a term, from the fastest to the safest."""
    lifts: list[Lift] = [_in_double, Wide.of]
    if bk.stays(plain(like)):
        lifts.insert(0, Scaled.of)
    return [partial(_lifted, lift) for lift in lifts]


def _lifted(lift: Lift, x: Array, labels: Sequence[Hashable]) -> Number:
    if type(x) is not Graded:
        return lift(x, labels)
    return Fermionic.holding(
        lift(x.array, labels), labelled_modes([(x, labels)])
    )


def contract_terms(
    terms: Sequence[Term],
    output: dict[Hashable, int],
    budget: Budget | None = None,
) -> tuple[Array, float]:
    """Contract a few terms onto the labels and sizes in `output`.

    The result is ``array * exp(log)``, where the array peaks at 1.
    """
    arrays = [plain(x) for x, _ in terms]
    like = bk.leading(arrays)
    dtype = bk.promoted(like, arrays)
    tree, leaves, axes = planned_terms(terms, output, budget)
    for lift in arithmetics(like):
        with contextlib.suppress(Underflow):
            numbers = [lift(*leaf) for leaf in leaves]
            array, log = execute(tree, numbers.__getitem__, times).onto(axes)
            break
    peak = peak_of(plain(array)) or 1.0
    array = mapped(lambda x: bk.convert(x / peak, like, dtype), array)
    return array, log + math.log(peak)


def contract_plainly(
    terms: Sequence[Term], output: dict[Hashable, int], budget: Budget
) -> Array:
    """`contract_terms` on any scale, and faster for a few terms."""
    tree, leaves, axes = planned_terms(terms, output, budget)
    leaves = [distinct_axes(x / (peak_of(x) or 1.0), k) for x, k in leaves]
    sizes = tuple(tree.sizes)

    def times(a: Term, b: Term, keep: frozenset[int]) -> Term:
        multiply, labels = remembered_product(a[1], b[1], keep, sizes)
        return multiply(a[0], b[0]), labels

    array = onto(execute(tree, leaves.__getitem__, times), axes)
    # every leaf peaks at 1, so underflow shows only in a tiny result
    if peak_of(array) > _tiny(array) ** 0.5:
        return array
    return contract_terms(terms, output, budget)[0]


def planned_terms(
    terms: Sequence[Term],
    output: dict[Hashable, int],
    budget: Budget | None = None,
) -> tuple[Tree, list[Term], dict[Hashable, int]]:
    """A tree for a few terms, and the terms and `output` in its numbering."""
    sizes = {k: n for x, labels in terms for k, n in zip(labels, x.shape)}
    sizes |= output
    number = {k: i for i, k in enumerate(sizes)}
    inputs = tuple(tuple(number[k] for k in labels) for _, labels in terms)
    axes: Any = {number[k]: size for k, size in output.items()}
    tree = remembered_tree(inputs, tuple(sizes.values()), Goal(), tuple(axes))
    if budget is not None:
        need = bytes_for(WORKSPACE * tree.entries.max())
        budget.require("These sites or indices", need, FEWER_SITES)
    return tree, [(x, row) for (x, _), row in zip(terms, inputs)], axes


def times(a: Number, b: Number, keep: Collection[Hashable]) -> Number:
    """The product in any arithmetic, as `execute` takes it."""
    if type(a) is not type(b):
        a, b = Fermionic.of(a), Fermionic.of(b)
    return a.times(b, keep)


def _in_double(array: Array, labels: Sequence[Hashable]) -> Scaled:
    return Scaled.of(bk.in_double(array), labels)


def distinct_axes(
    x: Array, labels: Sequence[Hashable]
) -> tuple[Array, Sequence[Hashable]]:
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


def _tiny(x: Array) -> float:
    """Below this, a sum of many products may have lost some."""
    return 1e-30 if bk.is_single(x) else 1e-290


def peak_of(x: Array) -> float:
    """The largest modulus, as a constant."""
    return float(abs(bk.detach(x)).max())


def _floor(x: Array) -> float:
    size = abs(bk.detach(x))
    return float((size + (size == 0) * size.max()).min())


def _norm(x: Array) -> float:
    flat = bk.detach(x).reshape(-1)
    norm = math.sqrt(abs(complex(bk.namespace(flat).vdot(flat, flat))))
    return norm if norm > _tiny(x) ** 0.5 else float(abs(flat).sum())
