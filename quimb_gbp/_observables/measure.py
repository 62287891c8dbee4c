"""A solution's values and local quantities, with cluster corrections."""

from __future__ import annotations

import numbers
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from itertools import repeat
from typing import Any

import numpy as np

from .. import _backend as bk
from .._backend import Array
from .._clock import seconds_left
from .._regions import Builder
from .._strategy import Driver
from .._strategy.corrections import WILD, automatic_sizes, trusted_step
from .._workers import as_executor
from .clusters import (
    ClusterChoice,
    Workers,
    combined,
    local_tensors,
    log_ratios,
)
from .local import LocalQueries
from .queries import Queries


@dataclass(frozen=True)
class Correction:
    """The user's options for clusters."""

    gloops: Any = "auto"
    combine: str | None = None
    executor: Any = None
    progbar: bool | None = None

    @classmethod
    def of(
        cls,
        gloops: Any = "auto",
        combine: str | None = None,
        executor: Any = None,
        progbar: bool = False,
    ) -> Correction:
        """The options, checked."""
        if combine not in (None, "prod", "sum"):
            raise ValueError(
                f"combine must be 'prod' or 'sum', not {combine!r}."
            )
        return cls(
            _checked(gloops), combine, as_executor(executor), progbar or None
        )

    @property
    def automatic(self) -> bool:
        return isinstance(self.gloops, str)

    @property
    def is_off(self) -> bool:
        return self.gloops is not None and not self.gloops

    def planned(self, driver: Driver) -> Measurement:
        """What to do for the solution that `driver` has."""
        outcome, survey, clusters = driver.outcome, driver.survey, None
        assert outcome is not None
        if self.is_off or outcome.attempt.stage is None or outcome.is_zero:
            pass
        elif self.automatic:
            seconds = min(survey.seconds, max(seconds_left(), 0))
            sizes = automatic_sizes(survey, driver.settings, outcome, seconds)
            clusters = ClusterChoice((0, *sizes)) if sizes else None
        elif isinstance(self.gloops, numbers.Integral):
            clusters = ClusterChoice((int(self.gloops),))
        else:
            clusters = ClusterChoice(given=self.gloops)
        workers = Workers(survey.max_memory, self.executor, self.progbar)
        return Measurement(self, clusters, workers)


@dataclass(frozen=True)
class Question:
    """Marginals, density matrices, or the values of operators."""

    #: for each answer, the names of its indices and the steps to their cells
    indices: list[list[tuple[Hashable, int]]]
    physical: bool
    operators: Sequence[Array] = ()


@dataclass(frozen=True)
class Measurement:
    """Reads numbers off a solution. Each comes with the clusters it took."""

    options: Correction
    clusters: ClusterChoice | None
    workers: Workers

    def log_correction(self, queries: Queries) -> tuple[Array, Any]:
        """What the clusters add to ln Z, in a vector of one entry."""
        assert self.clusters is not None and isinstance(queries, LocalQueries)
        expansion = self.clusters.covering(queries, self.workers.max_memory)
        combine = self.options.combine or "prod"
        series = log_ratios(queries, expansion, combine, self.workers)
        logs = bk.to_numpy(series)
        # each logarithm may be on any branch
        values = (logs.real + 1j * np.unwrap(logs.imag))[:, None]
        tame = abs(values) < WILD * len(queries.layout.scopes)
        step, name = self._chosen(np.where(tame, values, np.nan), 1e-9)
        return series[step : step + 1], name

    def local(self, queries: Queries, question: Question) -> tuple[Array, Any]:
        """All the answers, flattened into one vector."""
        number, operators = queries.layout.index_number, question.operators
        wanted = [[(number[k], s) for k, s in own] for own in question.indices]
        if self.clusters is None:
            ask = (
                queries.density_matrix
                if question.physical
                else queries.marginal
            )
            found = [
                (ask(own).reshape(1, -1), np.ones((1, 1))) for own in wanted
            ]
        else:
            assert isinstance(queries, LocalQueries)
            found = local_tensors(
                queries, wanted, question.physical, self.clusters, self.workers
            )
        if operators:
            cast = any(map(bk.is_complex, operators))
            found = [
                (_traced(x, G, cast), c) for (x, c), G in zip(found, operators)
            ]
        # a product of powers fails where a value passes through zero
        product = operators and not self.options.automatic
        combine = self.options.combine or ("prod" if product else "sum")
        combine = combine if self.clusters else "sum"
        units = [float(abs(bk.to_numpy(G)).max()) for G in operators]
        parts = [
            combined(x, counts, combine, 1e-9 * unit)
            for (x, counts), unit in zip(found, units or repeat(1.0))
        ]
        series = bk.namespace(parts[0]).concatenate(parts, axis=1)
        values = bk.to_numpy(series)
        step, name = self._chosen(values, 1e-9 * abs(values[0]).sum())
        return series[step], name

    def _chosen(self, series: np.ndarray, noise: float) -> tuple[int, Any]:
        """The step of a series to report, and what `info` calls it."""
        if self.clusters is None:
            return 0, 0
        if not self.options.automatic:
            return 0, self.options.gloops
        step = trusted_step(series, noise)
        return step, self.clusters.sizes[step]


def _checked(gloops: Any) -> Any:
    def is_list(x: Any) -> bool:
        return isinstance(x, Iterable) and not isinstance(x, str)

    if is_list(gloops):
        gloops = list(gloops)
        if all(map(is_list, gloops)):
            return [list(row) for row in gloops]
    elif isinstance(gloops, numbers.Integral):
        if int(gloops) >= 0 and not isinstance(gloops, bool):
            return gloops
    elif isinstance(gloops, Builder | None) or gloops == "auto":
        return gloops
    raise ValueError(
        "gloops must be 'auto', a size of at least 0, None, a builder or a "
        f"list of clusters, not {gloops!r}."
    )


def _traced(rows: Array, G: Array, cast: bool) -> Array:
    """The trace of `G` with each flattened density matrix, as a column."""
    rows = bk.as_complex(rows) if cast else rows
    return rows @ bk.convert(G, rows).T.reshape(-1, 1)
