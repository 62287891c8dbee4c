"""The kernel for any backend, which never forms a parent's belief."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import cache, cached_property
from typing import Any

import autoray as ar
import numpy as np

from ..._base import backend as bk
from ..._base.backend import Array
from ..._base.budget import WORKSPACE
from ..._base.ragged import Ints, Ragged, equal_rows, scramble
from ..._network.network import Network
from .base import Kernel
from .batches import Batch, Jobs, evaluate, make_batches
from .jobs import JobMaker
from .update import Children, Relaxation, update
from .wiring import Wiring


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
        return sum(
            batch.contraction.tree.operations * len(batch.ids)
            for batches in self.batches
            for batch in batches
        )

    def calls(self) -> int:
        """The array operations in the contractions of one sweep."""
        return sum(
            2 * len(batch.sources)
            for batches in self.batches
            for batch in batches
        )

    def entries(self) -> float:
        """The most array entries held at once, roughly."""
        stored, peak = 0.0, 0.0
        for batches in (*self.batches, self.partitions):
            for batch in batches:
                plan, jobs = batch.contraction, len(batch.ids)
                peak = max(peak, WORKSPACE * plan.largest * jobs)
                if batches is not self.partitions:
                    stored += jobs * sum(map(plan.tree.size, plan.inputs))
        return stored + peak


class BatchedKernel(Kernel):
    """Stacked contractions through autoray, one colour of children a time."""

    def __init__(
        self, wiring: Wiring, network: Network, schedule: Schedule
    ) -> None:
        super().__init__(
            wiring, network, wiring.children.entries.astype(np.int64)
        )
        self.like, self.schedule = network.like[:0], schedule
        dtype = ar.get_dtype_name(self.like)
        self.child_weight = np.ones(self.child_ptr[-1], dtype=dtype)
        self.child_scale = np.zeros(len(wiring.counts))
        for ids, rows, scale in self._run(schedule.jobs.child_weights(), None):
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
        anchor, residuals = x, []
        for _ in range(count):
            held = anchor if convex else x
            x, residual = self._sweep(
                x, held, Relaxation(damping, float(convex))
            )
            residuals.append(residual)
        return x, residuals

    def fill(self, x: Array, tol: float) -> tuple[Array, bool]:
        """Settle the messages where beliefs are zero, and say if they did."""
        if (self.beliefs(x).data != 0).all():
            return x, True
        for _ in range(1000):
            x, residual = self._sweep(x, x, Relaxation(0.6, 0.0), filling=True)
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
        found = []
        for k, stacks in enumerate(self.network.layers):
            out = stacks.data * 0
            for ids, rows, _ in self._run(
                self.schedule.jobs.environments(k), x
            ):
                where = stacks.start[ids, None] + np.arange(rows.shape[1])
                where = bk.indices(where, out)
                norm = bk.total(rows * bk.gather(stacks.data, where), 1)
                out = bk.assign(out, where, rows / norm)
            found.append(out)
        return found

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
        run = _jitted() if ar.infer_backend(x) == "jax" else _sweep
        with np.errstate(all="ignore"):
            x, residual = run(
                (structure, self.nonnegative, self.strict, filling),
                arrays,
                x,
                anchor,
                step,
            )
        return x, float(residual)

    def _run(self, jobs: Iterable[Jobs], x: Array) -> Iterable[Any]:
        return self._results(make_batches(jobs), x)

    def _results(
        self, batches: list[Batch], x: Array
    ) -> Iterable[tuple[Ints, Array, Any]]:
        """Each batch's ids, its results as rows, and their log scales."""
        run = evaluate
        if ar.infer_backend(self.like) == "jax":
            run = _jitted_batch()
        for batch in batches:
            operands = batch.operands(self.network)
            rows, scale = run(batch.contraction, batch.sources, operands, x)
            yield batch.ids, rows, bk.to_numpy(scale)

    @cached_property
    def _program(self) -> tuple[Any, Any]:
        """A sweep's hashable structure, and its arrays."""
        structure, arrays = [], []
        sizes = np.diff(self.link_ptr)
        for children, batches in zip(
            self.schedule.colours, self.schedule.batches
        ):
            # where each cavity's entries lie in the joined results
            start, stride, offset = *np.zeros((2, len(sizes)), np.int64), 0
            for batch in batches:
                ids = batch.ids
                last, n = batch.contraction.stacks_last, sizes[ids[0]]
                start[ids] = offset + np.arange(len(ids)) * (1 if last else n)
                stride[ids] = len(ids) if last else 1
                offset += n * len(ids)
            kinds = scramble(
                np.diff(self.child_ptr), np.diff(self.wiring.child_links)
            )
            groups = equal_rows(kinds[children])
            structure.append(
                tuple((b.contraction, b.sources) for b in batches)
            )
            arrays.append(
                (
                    [batch.operands(self.network) for batch in batches],
                    [self._group(children[g], start, stride) for g in groups],
                )
            )
        return tuple(structure), arrays

    def _group(self, children: Ints, start: Ints, stride: Ints) -> Children:
        wiring, b = self.wiring, children[0]
        k = wiring.child_links[b + 1] - wiring.child_links[b]
        links = wiring.child_links[children] + np.arange(k)[:, None, None]
        entry = np.arange(self.child_ptr[b + 1] - self.child_ptr[b])[:, None]
        own = (self.child_ptr[children] + entry)[None]
        real = "float32" if bk.is_single(self.like) else "float64"
        return Children(
            bk.indices(start[links] + stride[links] * entry, self.like),
            bk.indices(self.link_ptr[links] + entry, self.like),
            bk.indices(self.split + own, self.like),
            bk.convert(self.child_weight[own], self.like),
            bk.convert(k + wiring.counts[children], self.like, real),
            bk.convert(wiring.stiffness(0)[children], self.like, real),
            bk.convert(wiring.stiffness(1)[children], self.like, real),
        )


def _sweep(
    static: Any, arrays: Any, x: Array, anchor: Array, step: Relaxation
) -> tuple[Array, Array]:
    structure, *flags = static
    xp, x, residuals = bk.namespace(x), bk.copy(x), []
    for batches, (operands, groups) in zip(structure, arrays):
        parts = []
        for (contraction, sources), own in zip(batches, operands):
            rows = evaluate(contraction, sources, own, x)[0]
            # in the order in which they lie in memory
            parts.append(rows.T if contraction.stacks_last else rows)
        results = xp.concatenate([part.reshape(-1) for part in parts])
        for group in groups:
            cavity = bk.gather(results, group.cavities)
            m, r, residual = update(group, cavity, x, anchor, step, *flags)
            x = bk.assign(bk.assign(x, group.messages, m), group.own, r)
            residuals.append(residual)
    return x, xp.stack(residuals).max()


@cache
def _jitted() -> Callable[..., Any]:
    import jax

    return jax.jit(_sweep, static_argnums=0)


@cache
def _jitted_batch() -> Callable[..., Any]:
    import jax

    return jax.jit(evaluate, static_argnums=(0, 1))
