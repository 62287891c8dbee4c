"""Population annealing, for networks whose entries are all positive.

The tensors are raised to a power that grows from 0 to 1, while Gibbs sweeps
move the particles. It needs no guide, and so shares none of a guide's faults.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._base.clock import check_time
from .._base.compiled import compiled
from .._base.ragged import Ints
from .._network.network import Network
from .guided import factor_logs, value_type
from .log_tables import (
    Filed,
    Table,
    add_logs,
    choose,
    energy,
    evenness,
    log_mean,
    resampled,
)


@dataclass(frozen=True, eq=False)
class Annealer:
    #: under each variable, all the factors that have it
    around: Filed
    #: each factor once
    truth: Filed
    log_scale: float

    @classmethod
    def of(cls, network: Network) -> Annealer:
        sizes = network.layout.sizes
        around: list[list[Table]] = [[] for _ in sizes]
        truth: list[list[Table]] = [[] for _ in sizes]
        for variables, logs in factor_logs(network):
            check_time()
            order = np.argsort(variables).tolist()
            for axis in order:
                rest = [k for k in order if k != axis]
                table = Table(
                    tuple(variables[rest]), logs.transpose(*rest, axis)
                )
                around[variables[axis]].append(table)
            truth[variables[axis]].append(table)
        scale = network.log_scale.real + float(np.log(sizes).sum())
        return cls(Filed.of(around, sizes), Filed.of(truth, sizes), scale)

    def log_z(self, work: int, seed: Any) -> float:
        """Anneal with about `work` sweeps of one particle in all."""
        rng, sizes = np.random.default_rng(seed), self.truth.sizes
        count = int(np.clip(math.sqrt(work / 8), 16, 1024))
        values = rng.integers(sizes[:, None], size=(len(sizes), count))
        values = values.astype(value_type(sizes))
        weight, full = np.zeros(count), energy(self.truth, values)
        log_z, steps = self.log_scale, max(work // count, 2)
        for step in range(1, steps + 1):
            check_time()
            weight += full / steps
            if evenness(weight) < 0.7:
                log_z += log_mean(weight)
                parents = resampled(weight, rng)
                values, full = values.take(parents, axis=1), full[parents]
                weight[:] = 0
            _gibbs(self.around, step / steps, values, full, rng)
        return log_z + log_mean(weight)


@compiled
def _gibbs(
    around: Filed,
    power: float,
    values: Ints,
    full: Ints,
    rng: np.random.Generator,
) -> None:
    """Redraw every variable, keeping each particle's `full` log weight."""
    count = values.shape[1]
    rows = np.empty(count, np.uint32)
    logs = np.empty((around.sizes.max(), count))
    for v in range(len(values)):
        add_logs(around, v, values, rows, logs)
        size, own = around.sizes[v], values[v]
        for p in range(count):
            if size == 2:
                odds = math.exp(power * (logs[0, p] - logs[1, p]))
                k = int(rng.random() * (1 + odds) < 1)
            else:
                k = choose(logs, size, p, power, rng.random())[0]
            full[p] += logs[k, p] - logs[own[p], p]
            own[p] = k
