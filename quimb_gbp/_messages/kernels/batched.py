"""The kernel for any backend, which never forms a parent's belief."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cache, cached_property
from itertools import chain
from typing import Any

import autoray as ar
import numpy as np

from ..._base import backend as bk
from ..._base.backend import Array
from ..._base.budget import WORKSPACE, Budget, bytes_for
from ..._base.ragged import Ints, Ragged, equal_rows, scramble
from ..._contract.stacked import Stacked
from ..._network.network import Network
from .. import constants as c
from .base import Kernel
from .batches import Batch, evaluate, make_batches
from .jobs import JobMaker
from .update import Children, Relaxation, update
from .wiring import Wiring

#: By colour: each batch's contraction and sources, which jax can hash.
Structure = tuple[tuple[tuple[Stacked, tuple[int, ...]], ...], ...]
#: By colour: each batch's operands, and the groups of children.
Operands = list[tuple[list[list[Array]], list[Children]]]


class Schedule:
    """Children in colours, and each colour's batches, without arrays."""

    def __init__(
        self, wiring: Wiring, network: Network, parallel: bool
    ) -> None:
        self.jobs = JobMaker(wiring, network)
        colour = np.zeros_like(wiring.counts) if parallel else wiring.colours
        self.colours = Ragged.groups(colour).rows()
        self.batches = [
            make_batches(self.jobs.cavities(links))
            for links in Ragged.groups(colour[wiring.link_child]).rows()
        ]
        self.partitions = make_batches(self.jobs.partitions())

    def flops(self) -> float:
        """The multiplications in the contractions of one sweep."""
        return sum(batch.operations for batch in chain(*self.batches))

    def cost(self) -> float:
        """The work of one sweep and one ln Z, in visits to a table's entry."""
        calls = sum(2 * len(batch.sources) for batch in chain(*self.batches))
        log_z = sum(batch.operations for batch in self.partitions)
        written = sum(
            batch.contraction.tree.entries.sum() * len(batch.ids)
            for batch in chain(*self.batches)
        )
        return self.flops() + log_z + written + c.ENTRIES_A_CALL * calls

    def entries(self) -> float:
        """The stored operands and the largest workspace, in entries."""
        swept = [(len(b.ids), b.contraction) for b in chain(*self.batches)]
        once = [(len(b.ids), b.contraction) for b in self.partitions]
        stored = sum(n * sum(map(s.tree.size, s.inputs)) for n, s in swept)
        peak = max((n * s.largest for n, s in swept + once), default=0.0)
        return stored + WORKSPACE * peak


class BatchedKernel(Kernel):
    """Stacked contractions through autoray, one colour of children a time."""

    def __init__(
        self, wiring: Wiring, network: Network, schedule: Schedule
    ) -> None:
        sizes = wiring.children.entries.astype(np.int64)
        super().__init__(wiring, network, sizes)
        self.like, self.schedule = network.like[:0], schedule
        dtype = ar.get_dtype_name(self.like)
        self.child_weight = np.ones(self.child_ptr[-1], dtype=dtype)
        self.child_scale = np.zeros(len(wiring.counts))
        batches = make_batches(schedule.jobs.child_weights())
        for ids, rows, scale in self._results(batches, None):
            rows = bk.to_numpy(rows)
            peak = bk.nonzero(abs(rows).max(axis=1, keepdims=True))
            where = self.child_ptr[ids, None] + np.arange(rows.shape[1])
            self.child_weight[where] = rows / peak
            self.child_scale[ids] = scale + np.log(peak[:, 0].astype(float))

    def __getstate__(self) -> dict[str, Any]:
        return {k: v for k, v in vars(self).items() if k != "_program"}

    def sweep(
        self, x: Array, count: int, damping: float, convex: float
    ) -> tuple[Array, list[float]]:
        anchor, residuals, step = x, [], Relaxation(damping, float(convex))
        for _ in range(count):
            x, residual = self._sweep(x, anchor if convex else x, step)
            residuals.append(residual)
        return x, residuals

    def fill(self, x: Array, tol: float) -> tuple[Array, bool]:
        """Settle the messages where beliefs are zero, and say if they did."""
        if (self.beliefs(x).data != 0).all():
            return x, True
        step = Relaxation(damping=c.FILL_DAMPING, convex=0.0)
        for _ in range(c.FILL_SWEEPS):
            x, residual = self._sweep(x, x, step, filling=True)
            if not residual > tol:
                break
        return x, residual <= tol

    def parent_logs(self, x: Array) -> np.ndarray:
        logs = np.zeros(len(self.wiring.parents), dtype=complex)
        for ids, rows, scale in self._results(self.schedule.partitions, x):
            with np.errstate(divide="ignore", invalid="ignore"):
                logs[ids] = np.log(bk.to_numpy(rows)[:, 0].astype(complex))
            logs[ids] += scale
        return logs

    def environments(self, x: Array) -> list[Array]:
        """The derivative of ln Z by each entry of each layer."""
        gradients = []
        for k, stacks in enumerate(self.network.layers):
            out = stacks.data * 0
            batches = make_batches(self.schedule.jobs.environments(k))
            for ids, rows, _ in self._results(batches, x):
                where = stacks.start[ids, None] + np.arange(rows.shape[1])
                where = bk.indices(where, out)
                norm = bk.total(rows * bk.gather(stacks.data, where), 1)
                out = bk.assign(out, where, rows / norm)
            gradients.append(out)
        return gradients

    def is_empty(self) -> bool:
        return self._pruned[0]

    def ruled_out(self) -> np.ndarray:
        return self._pruned[1]

    @cached_property
    def _pruned(self) -> tuple[bool, np.ndarray]:
        """Sweep the pattern of zeros until it spreads no further."""
        network = self.network
        if network.density.min() == 1:
            return False, self.child_weight == 0
        pattern = network.holding([bk.convert(network.like != 0, self.like)])
        kernel = BatchedKernel(self.wiring, pattern, self.schedule)
        x, before = kernel.uniform(), -1
        while (allowed := int((x != 0).sum())) != before:
            before = allowed
            x = x * bk.convert(kernel.sweep(x, 1, 0.0, 0.0)[0] != 0, x)
        empty = np.isneginf(kernel.parent_logs(x).real).any()
        return bool(empty), kernel.beliefs(x).data == 0

    def _sweep(
        self, x: Array, anchor: Array, step: Relaxation, filling: bool = False
    ) -> tuple[Array, float]:
        if not self.split:
            return x, 0.0
        structure, arrays = self._program
        run = _for_backend(_sweep, ar.infer_backend(x), static=1)
        static = structure, self.nonnegative, self.strict, filling
        with np.errstate(all="ignore"):
            x, residual = run(static, arrays, x, anchor, step)
        return x, float(residual)

    def _results(
        self, batches: list[Batch], x: Array
    ) -> Iterator[tuple[Ints, Array, np.ndarray]]:
        """Each batch's ids, its results as rows, and their log scales."""
        run = _for_backend(evaluate, ar.infer_backend(self.like), static=2)
        for batch in batches:
            operands = batch.operands(self.network)
            rows, scale = run(batch.contraction, batch.sources, operands, x)
            yield batch.ids, rows, bk.to_numpy(scale)

    @cached_property
    def _program(self) -> tuple[Structure, Operands]:
        """A sweep's hashable structure, and its arrays."""
        arrays, schedule = [], self.schedule
        sizes, links = np.diff(self.link_ptr), np.diff(self.wiring.child_links)
        kinds = scramble(np.diff(self.child_ptr), links)
        for children, batches in zip(schedule.colours, schedule.batches):
            # where each cavity's entries lie in the joined results
            start, stride, offset = *np.zeros((2, len(sizes)), np.int64), 0
            for batch in batches:
                ids = batch.ids
                last, n = batch.contraction.stacks_last, sizes[ids[0]]
                start[ids] = offset + np.arange(len(ids)) * (1 if last else n)
                stride[ids] = len(ids) if last else 1
                offset += n * len(ids)
            alike = equal_rows(kinds[children])
            groups = [self._group(children[g], start, stride) for g in alike]
            operands = [batch.operands(self.network) for batch in batches]
            arrays.append((operands, groups))
        structure = tuple(
            tuple((batch.contraction, batch.sources) for batch in batches)
            for batches in schedule.batches
        )
        return structure, arrays

    def _group(self, children: Ints, start: Ints, stride: Ints) -> Children:
        wiring, b = self.wiring, children[0]
        k = wiring.child_links[b + 1] - wiring.child_links[b]
        links = wiring.child_links[children] + np.arange(k)[:, None, None]
        entry = np.arange(self.child_ptr[b + 1] - self.child_ptr[b])[:, None]
        entries = (self.child_ptr[children] + entry)[None]
        real = "float32" if bk.is_single(self.like) else "float64"
        return Children(
            bk.indices(start[links] + stride[links] * entry, self.like),
            bk.indices(self.link_ptr[links] + entry, self.like),
            bk.indices(self.split + entries, self.like),
            bk.convert(self.child_weight[entries], self.like),
            bk.convert(k + wiring.counts[children], self.like, real),
            bk.convert(wiring.stiffness(0)[children], self.like, real),
            bk.convert(wiring.stiffness(1)[children], self.like, real),
        )


def _sweep(
    static: tuple[Structure, bool, bool, bool],
    arrays: Operands,
    x: Array,
    anchor: Array,
    step: Relaxation,
) -> tuple[Array, Array]:
    structure, *flags = static
    xp, x, residuals = bk.namespace(x), bk.copy(x), []
    for batches, (operands, groups) in zip(structure, arrays):
        parts = []
        for (contraction, sources), fixed in zip(batches, operands):
            rows = evaluate(contraction, sources, fixed, x)[0]
            # in the order in which they lie in memory
            parts.append(rows.T if contraction.stacks_last else rows)
        results = xp.concatenate([part.reshape(-1) for part in parts])
        for group in groups:
            cavity = bk.gather(results, group.cavities)
            m, r, residual = update(group, cavity, x, anchor, step, *flags)
            x = bk.assign(bk.assign(x, group.messages, m), group.r, r)
            residuals.append(residual)
    return x, xp.stack(residuals).max()


@cache
def _for_backend(function: Callable, backend: str, static: int) -> Callable:
    """For jax, `function` compiled with its first `static` arguments fixed."""
    if backend != "jax":
        return function
    import jax

    return jax.jit(function, static_argnums=tuple(range(static)))


def dense_state(wiring: Wiring) -> float:
    """The entries of all messages and beliefs, with their zeros."""
    entries = wiring.children.entries
    return float(entries[wiring.link_child].sum() + entries.sum())


def schedule_within(
    wiring: Wiring, network: Network, parallel: bool, budget: Budget
) -> tuple[Schedule | None, float]:
    """The batched schedule if it fits, and the bytes that it needs."""
    need = bytes_for(c.BATCHED_COPIES * dense_state(wiring), network.like)
    if need > budget.memory:
        return None, need
    schedule = Schedule(wiring, network, parallel)
    need += bytes_for(schedule.entries(), network.like)
    return (schedule if need <= budget.memory else None), need
