"""Exact environments, of a finite network or of an infinite chain."""

from __future__ import annotations

import cmath
import math
from collections.abc import Hashable, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from functools import cached_property
from typing import Any

import autoray as ar
import numpy as np

from ..._base import backend as bk
from ..._base.backend import Array
from ..._base.budget import Budget
from ..._contract.graded import plain
from ..._contract.passes import Passes
from ..._contract.product import Term
from ..._contract.scaled import peak_of
from ..._contract.search import Goal, find_tree
from ..._contract.tree import Tree
from ..._messages.attempt import Status
from ..._network.source import Source
from ..._samplers.indices import exact_samples
from .. import constants as c
from ..environment import Draws, Environment, Local, leaf_gradients
from ..groups import Group
from .chain import (
    Spectrum,
    as_end,
    bond_label,
    spectrum,
    stretch_scopes,
    varied_end,
)


class Exact(Environment):
    """The two passes over a contraction tree.

    A chain first finds the leading eigenvectors of its transfer matrix. With
    those at its `ends`, any stretch of it is a finite network::

        left - cell - cell - cell - right
    """

    def __init__(
        self,
        source: Source,
        budget: Budget,
        tree: Tree,
        ends: Sequence[Array] = (),
    ) -> None:
        super().__init__(source, budget)
        self._tree, self._ends = tree, ends
        self._stretches: dict[int, tuple[Passes, dict[Hashable, int]]] = {}

    @property
    def status(self) -> Status:
        """Degenerate if a chain's leading eigenvalue is not unique."""
        tied = self.source.dim and self._spectrum.tied
        return Status.DEGENERATE if tied else Status.CONVERGED

    def log_z(self) -> complex:
        if self.source.dim:
            value, log = self._spectrum.value, self._spectrum.log
        else:
            value, log = self._stretch(1)[0].total()
        return cmath.log(value) + log if value else complex(-math.inf)

    def around(self, groups: Sequence[Group]) -> list[Local]:
        return [Local.of(self._closed(group)) for group in groups]

    def ratios(self, groups: Sequence[Group]) -> list[Local]:
        arrays = [x for group in groups for x, _ in group.inside.values()]
        source, dtype = self.source, bk.promoted(self.source.like, arrays)
        if dtype != ar.get_dtype_name(source.like):
            source = replace(
                source, arrays=[bk.as_complex(x) for x in source.arrays]
            )
            return Exact(source, self.budget, self._tree, self._ends).ratios(
                groups
            )
        values = []
        for group in groups:
            a, log_a = self._contracted(group)
            b, log_b = self._contracted(self.groups.plain(group))
            values.append(a / b * math.exp(min(log_a - log_b, c.LARGEST_LOG)))
        return list(map(Local.of, values))

    def doubt(self) -> float:
        """What rounding may do to ln Z, where terms cancel."""
        return self._spectrum.error if self.source.dim else self._rounding

    @cached_property
    def _rounding(self) -> float:
        """From a second contraction, whose entries are rounded otherwise."""
        arrays = self.source.arrays
        is_signed = bool(self.source.modes) or any(
            bk.is_complex(x) or bool(x.min() < 0) for x in arrays
        )
        if self.is_zero or not is_signed or bk.is_single(arrays[0]):
            return 0.0
        scales = (
            np.random.default_rng(0).uniform(0.7, 1.4, len(arrays)).tolist()
        )
        other = self.varied([x * scale for x, scale in zip(arrays, scales)])
        gap = other.log_z() - math.fsum(map(math.log, scales)) - self.log_z()
        size = abs(gap.real) + abs(cmath.phase(cmath.exp(1j * gap.imag)))
        return c.ROUNDINGS * size if size < c.NO_DIGITS else math.inf

    def correlation_length(self, axis: int) -> float:
        return self._spectrum.length

    def gradient(self) -> list[np.ndarray]:
        passes = self._stretch(1)[0]
        value, log = passes.total()
        return leaf_gradients(passes, cmath.log(value) + log)

    def varied(self, parameters: list[Array]) -> Exact:
        source, ends = replace(self.source, arrays=parameters), []
        for side in (0, 1) if source.dim else ():
            ends.append(varied_end(source, self._spectrum.ends[side], side))
        return Exact(source, self.budget, self._tree, ends)

    def sample(
        self,
        count: int,
        rng: np.random.Generator,
        executor: Executor | None,
        guided: Environment | None = None,
    ) -> Draws:
        names = self.source.indices.names
        drawn: Any = exact_samples(self._stretch(1)[0], count, rng)
        values = {names[i]: x for i, x in drawn.items()}
        return Draws(
            values, np.full(count, 1 / count), self.log_z().real, count
        )

    def _closed(self, group: Group) -> Array:
        array = self._contracted(group)[0]
        return bk.convert(array / (peak_of(array) or 1.0), self.source.like)

    def _contracted(self, group: Group) -> tuple[Array, float]:
        """The network with the group in place, and its log scale."""
        layout, tensors = self.layout, len(self.source.tids)
        cells = [cell for _, cell in group.inside]
        first = min(cells)
        passes, number = self._stretch(max(cells) - first + 1)

        def renamed(label: Any) -> Hashable:
            index, cell = label
            if index == "bra":
                return label
            cell -= first + int(layout.index_cell[index])
            return number[bond_label(self.source, index, cell)]

        changes: dict[int, Term] = {
            i + (cell - first) * tensors: (
                self.source.operand(i, x),
                list(map(renamed, labels)),
            )
            for (i, cell), (x, labels) in group.inside.items()
        }
        output = {renamed(k): size for k, size in group.output.items()}
        array, log = passes.varied(changes, output)
        array = plain(array)
        if bk.is_complex(array):
            # a real chain can have complex ends, whose phase this takes out
            array = array / bk.phase(passes.total()[0])
        return array, log

    def _stretch(self, cells: int) -> tuple[Passes, dict[Hashable, int]]:
        """The passes over so many cells, and their number for each bond."""
        source = self.source
        if cells in self._stretches:
            return self._stretches[cells]
        if cells > max(1, c.FARTHEST // len(source.tids)):
            raise ValueError(
                "These sites are too far apart. At such a distance, use the "
                "product of their separate values."
            )
        scopes, sizes, labels = stretch_scopes(source, cells)
        arrays = source.operands(source.arrays) * cells
        room = self.budget.entries(source.like)
        for side, end in enumerate(
            self._ends or self._spectrum.ends if source.dim else ()
        ):
            arrays.append(as_end(source, bk.widened(end, source.like), side))
        tree: Any = self._tree
        if cells > 1:
            tree = find_tree(scopes, sizes, Goal(entries=room))
        terms = [(x, row.tolist()) for x, row in zip(arrays, scopes.rows())]
        number = dict(zip(labels.tolist(), range(len(labels))))
        # only the latest is kept, so that one limit on memory holds
        self._stretches = {cells: (Passes(tree, terms, room), number)}
        return self._stretches[cells]

    @cached_property
    def _spectrum(self) -> Spectrum:
        return spectrum(self.source)
