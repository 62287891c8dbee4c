"""Sort local contractions into batches of one shape.

A *job* contracts some of a region's factors and messages onto some of its
variables. Operands are gathered through index arrays, which transpose them
for free, so jobs that differ by a rotation land in the same batch.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._base import backend as bk
from ..._base.backend import Array
from ..._base.clock import check_time
from ..._base.ragged import Ints
from ..._contract.search import Labels
from ..._contract.stacked import Stacked, plan_stacked
from ..._network.network import Network
from .. import constants as c

#: The source of an operand: a layer of the factors, or one of these.
STATE, ONES = 2, 3

#: The inputs, the output and the sizes of a contraction.
Shape = tuple[tuple[Labels, ...], Labels, Labels]
#: Where an operand starts for each job, its shape, and its order of axes.
Placement = tuple[Ints, list[int], list[int]]
#: The ids of some jobs, and where each of their operands lies.
Part = tuple[Ints, list[Placement]]


class Operand(NamedTuple):
    source: int
    labels: tuple[int, ...]
    #: where its entries start in the source, for each job
    starts: Ints


class Jobs(NamedTuple):
    """Jobs with the same operands in the same places."""

    ids: Ints
    sizes: dict[int, int]
    operands: list[Operand]
    output: tuple[int, ...]


@dataclass(frozen=True)
class Batch:
    """Jobs that one contraction serves."""

    contraction: Stacked
    sources: tuple[int, ...]
    parts: list[Part]

    @property
    def ids(self) -> Ints:
        return np.concatenate([ids for ids, _ in self.parts])

    @property
    def operations(self) -> float:
        return self.contraction.tree.operations * len(self.ids)

    def operands(self, network: Network) -> list[Array]:
        """Each factor's entries, and each message's positions in the state."""
        last, arrays = self.contraction.stacks_last, []
        stack_axis = -1 if last else 0
        for i, source in enumerate(self.sources):
            check_time()
            pieces = []
            for _, operands in self.parts:
                starts, shape, order = operands[i]
                grid = np.arange(np.prod(shape, dtype=int)).reshape(shape)
                grid = grid.transpose(order)
                pair = (grid, starts) if last else (starts, grid)
                pieces.append(np.add.outer(*pair))
            where = np.ascontiguousarray(np.concatenate(pieces, stack_axis))
            if source == ONES:
                arrays.append(bk.convert(np.ones(where.shape), network.like))
                continue
            where = bk.indices(where, network.like)
            if source != STATE:
                where = bk.gather(network.layers[source].data, where)
            arrays.append(where)
        return arrays


def evaluate(
    contraction: Stacked,
    sources: tuple[int, ...],
    operands: list[Array],
    x: Array,
) -> tuple[Array, Array]:
    """One batch's results, a row for each job, and their log scales."""
    check_time()
    pairs = zip(sources, operands)
    return contraction(
        [bk.gather(x, a) if s == STATE else a for s, a in pairs]
    )


def make_batches(jobs: Iterable[Jobs]) -> list[Batch]:
    """Join the jobs of each shape, and plan one contraction for them."""
    shapes: dict[tuple[Shape, Labels], list[Part]] = {}
    for job in jobs:
        check_time()
        shape, sources, operands = _canonical(job)
        shapes.setdefault((shape, sources), []).append((job.ids, operands))
    batches: list[Batch] = []
    for (shape, sources), parts in shapes.items():
        repeats = c.EXPECTED_SWEEPS * sum(len(ids) for ids, _ in parts)
        contraction = plan_stacked(*shape, repeats)
        most = max(1, int(c.BATCH_PIECE // contraction.largest))
        batches += [Batch(contraction, sources, p) for p in _cut(parts, most)]
    return batches


def _canonical(job: Jobs) -> tuple[Shape, Labels, list[Placement]]:
    """Number labels by a walk from the output, and order the operands."""
    todo = list(job.operands)
    used = {label for operand in todo for label in operand.labels}
    unused = tuple(label for label in job.output if label not in used)
    if unused or not todo:
        todo.append(Operand(ONES, unused, np.zeros_like(job.ids)))
    number = {label: i for i, label in enumerate(job.output)}

    def rank(operand: Operand) -> tuple[object, ...]:
        known = sorted(number[k] for k in operand.labels if k in number)
        unknown = len(operand.labels) - len(known)
        return not known, unknown, known, operand.source

    inputs, sources, operands = [], [], []
    while todo:
        pick = min(range(len(todo)), key=lambda i: rank(todo[i]))
        source, labels, starts = todo.pop(pick)
        new = [number.setdefault(label, len(number)) for label in labels]
        inputs.append(tuple(sorted(new)))
        sources.append(source)
        shape = [job.sizes[label] for label in labels]
        operands.append((starts, shape, np.argsort(new).tolist()))
    output = tuple(range(len(job.output)))
    sizes = tuple(job.sizes[label] for label in number)
    return (tuple(inputs), output, sizes), tuple(sources), operands


def _cut(parts: list[Part], most: int) -> Iterable[list[Part]]:
    """The same jobs in the same order, in runs of `most`."""
    runs: dict[int, list[Part]] = {}
    done = 0
    for ids, operands in parts:
        for first in range(-(done % most), len(ids), most):
            span = slice(max(first, 0), first + most)
            cut = [(s[span], shape, order) for s, shape, order in operands]
            runs.setdefault(done + first, []).append((ids[span], cut))
        done += len(ids)
    return runs.values()
