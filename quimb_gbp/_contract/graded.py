"""Fermionic signs, as a grading of dense arrays.

Each value of a fermionic index is even or odd, and an array stands for::

    sum x[a, b, c] |a> |b> <c|

Swapping two odd states gives -1, and so does a contraction in the order
``|a><a|``; ``<a|a>`` gives 1. So a product is the dense one, once each operand
has the signs that bring its contracted indices next to the other's.

Every array is even in all, so that the operands' order does not matter.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Collection, Hashable, Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple, cast

import numpy as np

from .._base import backend as bk
from .._base.backend import Array
from . import constants as c
from .product import Axes, Multiply, Term, plan_product


class Mode(NamedTuple):
    """One index. An axis may hold several. Those of size 1 are left out.

    The exception is an open index that is `fixed` at one of its values.
    """

    #: 1 for each odd value, and 0 for each even one
    odd: bytes
    #: whether it is a bra; None if it is not fermionic
    dual: bool | None = None
    #: its place in the product of states, whatever its place in memory
    rank: int = 0

    @property
    def partner(self) -> Mode:
        """What it is contracted with. Partners come in the reverse order."""
        return Mode(self.odd, not self.dual, -self.rank)


Modes = tuple[Mode, ...]


@dataclass(frozen=True, slots=True)
class Graded:
    """A dense array, and its modes in the order in which they are stored."""

    array: Array
    modes: Modes

    @property
    def shape(self) -> tuple[int, ...]:
        return self.array.shape


class Signs(NamedTuple):
    """``(-1) ** (sum_i p_i (flips_i + sum_j swaps_ij p_j))``, for parities p.

    Row i of `swaps` is an integer, with bit j set for some later modes j.
    """

    odd: tuple[bytes, ...]
    swaps: tuple[int, ...]
    flips: tuple[bool, ...]

    @classmethod
    def of(
        cls, modes: Modes, order: Sequence[int], flipped: Collection[int] = ()
    ) -> Signs:
        """Those for bringing some of the modes, by number, into an order."""
        swaps = [0] * len(modes)
        for i, j in itertools.combinations(order, 2):
            if modes[i].rank > modes[j].rank:
                swaps[min(i, j)] |= 1 << max(i, j)
        flips = tuple(i in flipped for i in range(len(modes)))
        return cls(tuple(m.odd for m in modes), tuple(swaps), flips)

    def on(self, x: Array) -> Array:
        """`x` times these signs. It may have any shape."""
        if not (any(self.swaps) or any(self.flips)):
            return x
        is_small = bk.size(x) <= c.KEPT_SIGNS
        signs = (_kept_entries if is_small else _entries)(self).reshape(
            x.shape
        )
        return x * (signs if type(x) is np.ndarray else bk.convert(signs, x))


def _entries(signs: Signs) -> np.ndarray:
    """The sign of each entry, built up from the last mode to the first."""
    dtype = np.min_scalar_type(1 << len(signs.odd))
    # for each entry: which modes are odd, and the power of -1
    bits, power = np.zeros(1, dtype), np.zeros(1, np.uint8)
    for i in reversed(range(len(signs.odd))):
        odd = np.frombuffer(signs.odd[i], np.uint8)[:, None]
        passed = np.bitwise_count(bits & signs.swaps[i]) + signs.flips[i]
        power = (power ^ (odd & passed)).ravel()
        if i:
            bits = (bits | odd.astype(dtype) << i).ravel()
    return 1 - 2 * power.view(np.int8)


_kept_entries = lru_cache(maxsize=c.KEPT_SIGN_TABLES)(_entries)


def plain(x: Array | Graded) -> Array:
    """The dense array of one that may be graded."""
    return x.array if type(x) is Graded else x


def mapped(
    function: Callable[[Array], Array], x: Array | Graded
) -> Array | Graded:
    """Apply a function that keeps each entry in its place."""
    if type(x) is Graded:
        return Graded(function(x.array), x.modes)
    return function(x)


def bosonic(shape: Sequence[int]) -> Modes:
    """The modes of axes without signs."""
    return tuple(Mode(bytes(size)) for size in shape if size > 1)


def by_axis(modes: Modes, shape: Sequence[int]) -> list[Modes]:
    """The modes that each axis holds."""
    rest, axes = list(modes), []
    for size in shape:
        held: list[Mode] = []
        if size == 1 and rest and len(rest[0].odd) == 1:
            held.append(rest.pop(0))
        while size > 1:
            held.append(rest.pop(0))
            size //= len(held[-1].odd)
        axes.append(tuple(held))
    return axes


def fused_parity(odd: Iterable[bytes]) -> bytes:
    """The parities of several indices that are stored as one."""
    total = np.zeros(1, np.uint8)
    for row in odd:
        total = (total[:, None] ^ np.frombuffer(row, np.uint8)).ravel()
    return total.tobytes()


def standard(modes: Modes) -> Modes:
    """The order of a density matrix: the bras reversed, and then the kets."""
    return tuple(
        m._replace(rank=-k if m.dual else k) for k, m in enumerate(modes, 1)
    )


def reordered(
    x: Graded, modes: Modes, flipped: Collection[int] = ()
) -> Graded:
    """The same tensor, with the ranks of other `modes`."""
    order = sorted(_fermionic(modes), key=lambda i: modes[i].rank)
    return Graded(Signs.of(x.modes, order, flipped).on(x.array), modes)


def _fermionic(modes: Modes) -> list[int]:
    return [i for i, m in enumerate(modes) if m.dual is not None]


#: The modes of each label.
Labelled = dict[Hashable, Modes]


def product_signs(a: Labelled, b: Labelled) -> tuple[Signs, Signs, Labelled]:
    """The signs of both operands, and the modes of their product.

    The operands become ``(free, joined)`` and ``(joined reversed, free)``.
    """
    both = {k for k in a if k in b and _fermionic(a[k]) and _fermionic(b[k])}
    left, right = (
        {(k, i): m for k in side for i, m in enumerate(side[k])}
        for side in (a, b)
    )

    def ranked(side: dict[Any, Mode], joined: bool) -> list[Any]:
        keys = (k for k, m in side.items() if m.dual is not None)
        return sorted(
            (k for k in keys if (k[0] in both) == joined),
            key=lambda k: side[k].rank,
        )

    def signs(
        side: dict[Any, Mode], order: list[Any], flipped: list[Any]
    ) -> Signs:
        number = {key: i for i, key in enumerate(side)}
        return Signs.of(
            (*side.values(),),
            [number[k] for k in order],
            [number[k] for k in flipped],
        )

    joined, first, last = (
        ranked(left, True),
        ranked(left, False),
        ranked(right, False),
    )
    kets_first = [key for key in joined if not left[key].dual]
    rank = {key: n for n, key in enumerate(first + last)}
    result: Labelled = {}
    for k in a | b:
        modes = a[k] if k in a and (k not in b or _fermionic(a[k])) else b[k]
        result[k] = tuple(
            m._replace(rank=rank[k, i]) if (k, i) in rank else Mode(m.odd)
            for i, m in enumerate(modes)
        )
    return (
        signs(left, first + joined, []),
        signs(right, joined[::-1] + last, kets_first),
        result,
    )


def plan_graded(
    a: Sequence[Hashable],
    b: Sequence[Hashable],
    keep: Collection[Hashable],
    sizes: Any,
) -> tuple[Multiply, tuple[Any, ...]]:
    """`plan_product` for graded arrays."""
    multiply, labels = plan_product(a, b, keep, sizes)
    names = list(dict.fromkeys((*a, *b)))
    x, y, z = (tuple(map(names.index, row)) for row in (a, b, labels))
    plan = _SignedProduct(multiply, x, y, z, tuple(sizes[k] for k in names))
    return cast(Multiply, plan), labels


class _SignedProduct(NamedTuple):
    """A dense product, and the labels of its operands and of its result."""

    multiply: Multiply
    a: Axes
    b: Axes
    result: Axes
    sizes: Axes

    def __call__(self, x: Graded, y: Graded) -> Graded:
        left, right, modes = _planned_signs(self, x.modes, y.modes)
        return Graded(
            self.multiply(left.on(x.array), right.on(y.array)), modes
        )


@lru_cache(maxsize=16384)
def _planned_signs(
    plan: _SignedProduct, x: Modes, y: Modes
) -> tuple[Signs, Signs, Modes]:
    a, b = (
        dict(zip(labels, by_axis(modes, [plan.sizes[k] for k in labels])))
        for labels, modes in ((plan.a, x), (plan.b, y))
    )
    left, right, result = product_signs(a, b)  # type: ignore[arg-type]
    return left, right, tuple(m for k in plan.result for m in result[k])


def derivative(rest: Array | Graded, x: Array | Graded) -> Array:
    """``dZ/dx``, where Z is `x` contracted with a `rest` on the same axes."""
    if type(rest) is not Graded or type(x) is not Graded:
        return plain(rest)
    left, right, _ = product_signs({0: x.modes}, {0: rest.modes})
    return left.on(right.on(rest.array))


def fixed(term: Term, label: Hashable, value: int) -> Term:
    """A graded term at one value of an index, whose mode stays."""
    x, held = term[0], labelled_modes([term])
    (mode,) = held[label]
    held[label] = (mode._replace(odd=mode.odd[value : value + 1]),)
    where = [
        slice(value, value + 1)
        if k == label
        else slice(None)
        if held[k]
        else 0
        for k in term[1]
    ]
    labels = [k for k in term[1] if held[k]]
    return Graded(
        x.array[tuple(where)], tuple(m for k in labels for m in held[k])
    ), labels


def labelled_modes(terms: Iterable[Term]) -> Labelled:
    """The modes of each label, on the last graded term that has it."""
    return {
        k: modes
        for x, labels in terms
        if type(x) is Graded
        for k, modes in zip(labels, by_axis(x.modes, x.shape))
    }


class Fermionic(NamedTuple):
    """A number in any arithmetic of `scaled`, with the modes of its labels."""

    number: Any
    modes: Labelled

    @classmethod
    def of(cls, number: Any) -> Fermionic:
        """`number`, or a plain one as having no signs."""
        if isinstance(number, cls):
            return number
        axes = zip(number.labels, number[0].shape)
        return cls(number, {k: bosonic([size]) for k, size in axes})

    @classmethod
    def holding(cls, number: Any, modes: Labelled) -> Fermionic:
        """With those of the `modes` that it has an axis for, or are fixed."""
        kept = {
            *number.labels,
            *(k for k in modes if [len(m.odd) for m in modes[k]] == [1]),
        }
        return cls(number, {k: modes[k] for k in (*number.labels, *kept)})

    def times(self, other: Fermionic, keep: Collection[Hashable]) -> Fermionic:
        *signs, modes = product_signs(self.modes, other.modes)
        a, b = (
            type(x)(sign.on(x[0]), *x[1:])
            for x, sign in zip((self.number, other.number), signs)
        )
        number = a.times(b, keep)
        return Fermionic.holding(number, modes)

    def onto(self, output: dict[Hashable, int]) -> tuple[Graded, float]:
        """The array on these axes, in the `standard` order, and its log."""
        array, log = self.number.onto(output)
        axes = (self.modes.get(k) or bosonic([n]) for k, n in output.items())
        modes = tuple(itertools.chain(*axes))
        return reordered(Graded(array, modes), standard(modes)), log
