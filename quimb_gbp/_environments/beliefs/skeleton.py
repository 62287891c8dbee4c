"""A group with the paths that join it, to which loops can be added."""

from __future__ import annotations

import math
from collections.abc import Hashable
from functools import partial
from typing import Any

import numpy as np

from ..._base import backend as bk
from ..._base.backend import Array
from ..._base.errors import TooWide
from ..._base.ragged import Ragged
from ..._contract.graded import mapped, plain
from ..._contract.passes import Passes
from ..._contract.product import Term
from ..._contract.scaled import contract_terms
from ..._contract.search import Goal, find_tree
from .. import constants as c
from ..groups import Group, Place
from .patches import Patches
from .stitch import Patch


class Skeleton:
    """The patch around a group's factors, contracted once in both directions.

    A loop changes only the messages where it is attached, so adding one takes
    a time that does not grow with the skeleton::

        A - o - o - B        A - o - o - B
                                 |   |
                                 o - o
    """

    def __init__(self, patches: Patches, group: Group, like: Array) -> None:
        self._patches, self._group, self._like = patches, group, like
        wanted = patches.factors_of(group)
        patch = patches.stitcher.around(wanted)
        self.factors = patch.factors
        self._number: dict[Hashable, int] = {}
        self._opened = self._numbered(patches.terms(patch, wanted, group))
        self._leaves = self._opened
        if group.output:
            self._leaves = self._numbered(patches.terms(patch, wanted))
        self._position = {key: k for k, key in enumerate(_keys(patch))}
        self._holder = {
            label: k
            for k, term in enumerate(self._opened)
            for label in term[1]
        }
        self._passes = self._planned()

    def closed(self, extra: set[Place]) -> tuple[Array, float]:
        """The group's contraction and its log scale, with `extra` factors.

        Those can be added only on plain BP.
        """
        removed, added = self._difference(extra)
        output: Any = {
            self._number[k]: n for k, n in self._group.output.items()
        }
        bonds = {k: n for x, labels in added for k, n in zip(labels, x.shape)}
        axes = {k: n for k, n in bonds.items() if k in self._holder} | output
        changed = {self._holder[k] for k in axes} or {0}
        one = bk.convert(np.ones(()), self._like), ()
        changes = {k: self._opened[k] for k in changed}
        rest, log = self._passes.varied(
            changes | dict.fromkeys(removed, one), axes
        )
        terms = [(self._converted(rest), [*axes]), *added]
        array, scale = contract_terms(terms, output)
        return plain(array), log + scale

    def _converted(self, x: Array) -> Array:
        return mapped(partial(bk.convert, like=self._like), x)

    def _difference(self, extra: set[Place]) -> tuple[list[int], list[Term]]:
        """The leaves that `extra` factors remove, and the terms they add."""
        if not extra:
            return [], []
        stitcher = self._patches.stitcher
        near = self.factors & {
            f for e in extra for f in stitcher.neighbours(e)
        }
        near |= self.factors & {
            f for e in near for f in stitcher.neighbours(e)
        }
        before = set(_keys(stitcher.of_parents(sorted(near))))
        after = stitcher.of_parents(sorted(near | extra))
        new = Patch(
            extra,
            [m for m in after.messages if (m[0], *m[1]) not in before],
            [child for child in after.children if child[:2] not in before],
        )
        removed = [self._position[k] for k in before - set(_keys(after))]
        return removed, self._numbered(self._patches.terms(new))

    def _numbered(self, terms: list[Term]) -> list[Term]:
        number = self._number
        return [
            (
                self._converted(x),
                [number.setdefault(k, len(number)) for k in labels],
            )
            for x, labels in terms
        ]

    def _planned(self) -> Passes:
        sizes = np.ones(len(self._number), np.int64)
        for x, labels in self._leaves:
            sizes[np.array(labels, int)] = x.shape
        room = self._patches.budget.entries(self._like)
        rows: Any = (labels for _, labels in self._leaves)
        scopes = Ragged.from_rows(rows)
        tree = find_tree(scopes, sizes, Goal(1, c.SKELETON_OPERATIONS, room))
        if tree is None or tree.peak > room:
            raise TooWide
        return Passes(tree, self._leaves, room)


def _keys(patch: Patch) -> list[Hashable]:
    """A name for each message and each child, in the order of their terms."""
    messages = [(link, *codes) for link, codes in patch.messages]
    return [*messages, *(child[:2] for child in patch.children)]


def ratios(patches: Patches, group: Group, extras: list[set[Place]]) -> Array:
    """A product's value with each set of extra factors, as a column."""
    arrays = [x for x, _ in group.inside.values()]
    like = bk.convert(
        np.zeros(0), patches.like, bk.promoted(patches.like, arrays)
    )
    changed, same = (
        Skeleton(patches, g, like)
        for g in (group, patches.groups.plain(group))
    )
    values = []
    for extra in extras:
        (a, log_a), (b, log_b) = changed.closed(extra), same.closed(extra)
        values.append(a / b * math.exp(min(log_a - log_b, c.LARGEST_LOG)))
    return bk.stack_rows(values)
