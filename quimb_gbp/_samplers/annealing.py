"""Population annealing, for networks whose entries are all positive.

The tensors are raised to a power that grows from 0 to 1, while Gibbs sweeps
move the particles. It uses no messages, and so shares none of their faults.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from .._base.clock import check_time
from .._base.jit import compiled
from .._base.ragged import Floats, Ints
from .._network.network import Network
from . import constants as c
from .guided import Population, factor_logs, target_tables, value_type
from .log_tables import (
    PackedTables,
    Seed,
    Table,
    add_logs,
    choose,
    effective_fraction,
    log_mean,
    log_weight,
    resampled,
)


@dataclass(frozen=True, eq=False)
class Annealer:
    #: under each variable, all the factors that have it
    conditionals: PackedTables
    #: each factor once
    target: PackedTables
    log_scale: float

    @classmethod
    def of(cls, network: Network) -> Annealer:
        sizes = network.layout.sizes
        tables: list[list[Table]] = [[] for _ in sizes]
        for variables, logs in factor_logs(network):
            check_time()
            order = np.argsort(variables).tolist()
            for axis in order:
                rest = [k for k in order if k != axis]
                context = tuple(variables[rest])
                table = Table(context, logs.transpose(*rest, axis))
                tables[variables[axis]].append(table)
        target = target_tables(network, np.arange(len(sizes)))
        scale = network.log_scale.real + float(np.log(sizes).sum())
        return cls(PackedTables.of(tables, sizes), target, scale)

    def is_ready(self) -> bool:
        """Whether its loop is compiled, or there is time for that."""
        values: Ints = np.zeros((1, 1), value_type(self.target.sizes))
        rng = np.random.default_rng(0)
        return _gibbs.pays(
            (self.conditionals, 1.0, values, np.zeros(1), rng), math.inf
        )

    def run(self, work: int, seed: Seed) -> Population:
        """Anneal with about `work` sweeps of one particle in all."""
        rng, sizes = np.random.default_rng(seed), self.target.sizes
        count = population(work)
        values = rng.integers(sizes[:, None], size=(len(sizes), count))
        values = values.astype(value_type(sizes))
        logs, log_w = np.zeros(count), log_weight(self.target, values, False)
        log_z, steps = self.log_scale, max(work // count, 2)
        for step in range(1, steps + 1):
            check_time()
            logs += log_w / steps
            if effective_fraction(logs) < c.ANNEALING_RESAMPLE_BELOW:
                log_z += log_mean(logs)
                parents = resampled(logs, rng)
                values, log_w = values.take(parents, axis=1), log_w[parents]
                logs[:] = 0
            _gibbs.dispatcher(
                self.conditionals, step / steps, values, log_w, rng
            )
        return Population(log_z + log_mean(logs), values, logs)


def population(work: int) -> int:
    """The number of particles in a run of `work` sweeps."""
    return int(np.clip(math.sqrt(work / c.STEPS_A_PARTICLE), *c.POPULATION))


@compiled(2.0)
def _gibbs(
    conditionals: PackedTables,
    power: float,
    values: Ints,
    log_w: Floats,
    rng: np.random.Generator,
) -> None:
    """Redraw each variable from ``target ** power``, and update `log_w`."""
    count = values.shape[1]
    rows = np.empty(count, np.uint32)
    logs = np.empty((conditionals.sizes.max(), count))
    for v in range(len(values)):
        add_logs(conditionals, v, values, rows, logs)
        size, drawn = conditionals.sizes[v], values[v]
        for p in range(count):
            if size == 2:
                odds = math.exp(power * (logs[0, p] - logs[1, p]))
                k = int(rng.random() * (1 + odds) < 1)
            else:
                k = choose(logs, size, p, power, rng.random())[0]
            log_w[p] += logs[k, p] - logs[drawn[p], p]
            drawn[p] = k
