"""Sort local contractions into batches of one shape.

A *job* contracts some of a region's factors and messages onto some of its
variables. Operands are gathered through index arrays, which transpose them
for free, so jobs that differ by a rotation land in the same batch.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .. import _backend as bk
from .._backend import Array
from .._clock import check_time
from .._network import Network
from .._ragged import Ints
from .contraction import Contraction, plan_contraction

#: The source of an operand: a layer of the factors, or one of these.
STATE, ONES = 2, 3
# A batch is cut so that its largest array stays below this many entries.
_MOST_ENTRIES = 2**22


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

    contraction: Contraction
    sources: tuple[int, ...]
    #: each part's ids, and for each operand its starts, shape and axis order
    parts: list[tuple[Ints, list[tuple[Ints, list[int], list[int]]]]]

    @property
    def ids(self) -> Ints:
        return np.concatenate([ids for ids, _ in self.parts])

    def operands(self, network: Network) -> list[Array]:
        """Each factor's entries, and each message's positions in the state."""
        last, found = self.contraction.batch_last, []
        for i, source in enumerate(self.sources):
            check_time()
            pieces = []
            for _, operands in self.parts:
                starts, shape, order = operands[i]
                grid = np.arange(np.prod(shape, dtype=int)).reshape(shape)
                grid = grid.transpose(order)
                pieces.append(
                    np.add.outer(*((grid, starts) if last else (starts, grid)))
                )
            where = np.ascontiguousarray(np.concatenate(pieces, -last))
            if source == ONES:
                found.append(bk.convert(np.ones(where.shape), network.like))
                continue
            where = bk.indices(where, network.like)
            if source != STATE:
                where = bk.gather(network.layers[source].data, where)
            found.append(where)
        return found


def evaluate(
    contraction: Contraction,
    sources: tuple[int, ...],
    operands: list[Array],
    x: Array,
) -> tuple[Array, Array]:
    """One batch's results as a matrix, and their log scales."""
    check_time()
    result, scale = contraction(
        [
            bk.gather(x, operand) if source == STATE else operand
            for source, operand in zip(sources, operands)
        ]
    )
    return contraction.flatten(result), scale


def make_batches(jobs: Iterable[Jobs]) -> list[Batch]:
    batches: dict[tuple[Contraction, tuple[int, ...]], Batch] = {}
    for job in jobs:
        check_time()
        contraction, sources, operands = _canonical(job)
        empty = Batch(contraction, sources, [])
        batch = batches.setdefault((contraction, sources), empty)
        batch.parts.append((job.ids, operands))
    return [piece for batch in batches.values() for piece in _cut(batch)]


def _canonical(
    job: Jobs,
) -> tuple[
    Contraction, tuple[int, ...], list[tuple[Ints, list[int], list[int]]]
]:
    """Number labels by a walk from the output, and order the operands."""
    todo = list(job.operands)
    used = {label for operand in todo for label in operand.labels}
    unused = tuple(label for label in job.output if label not in used)
    if unused or not todo:
        todo.append(Operand(ONES, unused, np.zeros_like(job.ids)))
    number = {label: i for i, label in enumerate(job.output)}

    def rank(operand: Operand) -> tuple[object, ...]:
        known = sorted(number[k] for k in operand.labels if k in number)
        return (
            not known,
            len(operand.labels) - len(known),
            known,
            operand.source,
        )

    inputs, sources, operands = [], [], []
    while todo:
        pick = min(range(len(todo)), key=lambda i: rank(todo[i]))
        source, labels, starts = todo.pop(pick)
        new = [number.setdefault(label, len(number)) for label in labels]
        inputs.append(tuple(sorted(new)))
        sources.append(source)
        shape = [job.sizes[label] for label in labels]
        operands.append((starts, shape, np.argsort(new).tolist()))
    contraction = plan_contraction(
        tuple(inputs),
        tuple(range(len(job.output))),
        tuple(job.sizes[label] for label in number),
    )
    return contraction, tuple(sources), operands


def _cut(batch: Batch) -> Iterator[Batch]:
    most = max(1, int(_MOST_ENTRIES // batch.contraction.largest))
    piece, room = Batch(batch.contraction, batch.sources, []), most
    for ids, operands in batch.parts:
        done = 0
        while done < len(ids):
            if not room:
                yield piece
                piece, room = Batch(batch.contraction, batch.sources, []), most
            span = slice(done, done + room)
            cut = [(s[span], shape, order) for s, shape, order in operands]
            piece.parts.append((ids[span], cut))
            done, room = span.stop, room - len(ids[span])
    yield piece
