"""An answer with an error bar, as good as the time allows."""

from __future__ import annotations

import contextlib
import html
import math
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace
from time import perf_counter
from typing import Any

import autoray as ar
import numpy as np
import quimb.tensor as qtn

from .._auto.settings import Limits, Settings, require_amounts
from .._base import backend as bk
from .._base.budget import DEFAULT_MAX_MEMORY, Budget
from .._base.clock import overtime
from .._base.progress import progress_bar
from .._base.workers import as_executor
from .._estimate.choose import ladders_for
from .._estimate.ladder import Problem, Rung, host_cache
from .._estimate.scheduler import Scheduler
from .._network.cell import as_network
from .._network.layers import is_mixed, physical_inds
from .._network.source import read_source
from .._tasks.question import Question
from .notebook import html_table
from .pictures.plots import plot_history
from .terms import Sites, as_terms


@dataclass(frozen=True, repr=False)
class Estimate:
    """What `estimate` returns. Print it, or show it in a notebook.

    Attributes
    ----------
    value, error : float
        The truth lies within ``value ± error`` at least 9 times in 10. The
        error is 0 for an exact result, and infinite if nothing supports one.
    phase : float or complex
        That of Z. It is 1 for a positive network, and for terms.
    method : str
        What gave the value.
    seconds : float
        The time taken.
    history : list
        Each step, with its ``method``, ``value``, ``error`` and ``seconds``
        since the start.
    """

    value: float
    error: float
    phase: complex
    method: str
    seconds: float
    history: list[Rung]

    def __repr__(self) -> str:
        seconds = f"{self.seconds:.{2 if self.seconds < 10 else 0}f} s"
        return f"{_figures(self.value, self.error)} ({self.method}, {seconds})"

    def _repr_html_(self) -> str:
        rows = [("method", "value ± error", "seconds")] + [
            (r.method, _figures(r.value, r.error), f"{r.seconds:.2f}")
            for r in self.history
        ]
        summary = f"<summary>{html.escape(repr(self))}</summary>"
        return f"<details>{summary}{html_table(rows)}</details>"

    def plot(self, ax: Any = None) -> tuple[Any, Any]:
        """Plot each step's value and error against time.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw.

        Returns
        -------
        (Figure, Axes)
        """
        return plot_history(self, ax)


def estimate(
    tn: Any,
    terms: Any = None,
    *,
    max_time: float = 10.0,
    target_error: float | None = None,
    seed: int | None = 0,
    max_memory: float = DEFAULT_MAX_MEMORY,
    output_inds: Iterable[Hashable] | None = None,
    executor: Any = None,
    progbar: bool = False,
) -> Estimate:
    """Estimate ``ln|Z|`` or an energy, with an error bar.

    It works up from cheap methods to costly ones. Ctrl-C returns the best so
    far.

    Parameters
    ----------
    tn : TensorNetwork or UnitCell
        A closed network; or a ket, for ``ln <psi|psi>``. A unit cell gives the
        value for one cell.
    terms : dict or LocalHam, optional
        Hermitian operators on a ket, keyed by their sites. The sum of their
        expectation values is then estimated.
    max_time : float, optional
        About the most seconds to take.
    target_error : float, optional
        Stop once the error is this small.
    seed : int, optional
        The seed of all sampling. Which steps fit the time can still vary.
    max_memory : float, optional
        A limit in bytes.
    output_inds : sequence of str, optional
        The physical indices of a ket. With ``()``, open indices are summed.
    executor : Executor, optional
        Where to run independent samplers and clusters.
    progbar : bool, optional
        Whether to show the value and the error so far.

    Returns
    -------
    Estimate
    """
    began = perf_counter()
    require_amounts(max_time=max_time, target_error=target_error)
    settings = Settings(seed=seed, max_memory=max_memory)
    if max_time is None or max_time == math.inf and not target_error:
        raise ValueError(
            "Give a finite max_time, or math.inf with a target_error."
        )
    problem = read_problem(tn, terms, output_inds, settings, max_time)
    _require_hermitian(problem)
    executor, target = as_executor(executor), target_error or 0.0
    problem = replace(problem, executor=executor, target=target)
    scheduler = Scheduler(ladders_for(problem), began)
    layout = "{desc} |{bar}| {elapsed}"
    bar = progress_bar(progbar, total=max_time, bar_format=layout)

    def show(best: Rung) -> None:
        bar.n = min(perf_counter() - began, max_time)
        bar.set_description_str(_figures(best.value, best.error))

    with contextlib.suppress(KeyboardInterrupt), bar:
        scheduler.run(max_time - (perf_counter() - began), target, show)
    if math.isnan((best := scheduler.best).value):
        with overtime():
            limits = Limits(max_iterations=0, max_time=0.0)
            best = problem.of_run(problem.solved("auto", limits))
    history, seconds = scheduler.history or [best], perf_counter() - began
    value, error = float(best.value), float(best.error)
    return Estimate(value, error, best.phase, best.method, seconds, history)


def read_problem(
    tn: Any,
    terms: Any,
    output_inds: Any,
    settings: Settings,
    seconds: float = math.inf,
) -> Problem:
    """The network and its terms, checked and on the host."""
    tn, question = as_network(tn), Question()
    budget = Budget(settings.max_memory, seconds)
    physical = physical_inds(tn, output_inds)
    mixed = terms is not None and is_mixed(tn, output_inds)
    source = read_source(tn, physical, bool(physical), budget, None, mixed)
    if terms is not None:
        if not physical:
            raise ValueError("terms needs a ket, but this network is closed.")
        terms = as_terms(terms)
        question = Sites(source).about_terms(terms.items())
        operators = [bk.to_double(G) for G in question.operators]
        if not operators:
            raise ValueError(
                "terms is empty. Leave it out to estimate the norm."
            )
        question = replace(question, operators=operators)
        terms = dict(zip(terms, operators))
    cache = host_cache(source, budget)
    return Problem(_in_double(tn), cache, terms, question, settings)


def _in_double(tn: Any) -> Any:
    """A copy for quimb's own methods, which work in the arrays' precision."""
    if not isinstance(tn, qtn.TensorNetwork):
        return tn
    tn = tn.copy()
    for tid, t in list(tn.tensor_map.items()):
        if ar.infer_backend(t.data) in ("numpy", "torch", "jax"):
            # a new tensor, since a parametrized one cannot take an array
            double = qtn.Tensor(bk.to_double(t.data), t.inds, t.tags)
            tn.pop_tensor(tid)
            tn.add_tensor(double, tid)
    return tn


def _require_hermitian(problem: Problem) -> None:
    for where, G in (problem.terms or {}).items():
        if not np.allclose(G, G.conj().T, atol=1e-6 * abs(G).max()):
            raise ValueError(
                f"The operator on {where!r} is not Hermitian, so its value "
                "is not real. Estimate its two Hermitian parts."
            )


def _figures(value: float, error: float) -> str:
    """The value to the second figure of its error."""
    if not (0 < error < math.inf and math.isfinite(value)):
        return f"{value:.10g} ± {error:g}"
    places = max(1 - math.floor(math.log10(error)), 0)
    return f"{value:.{places}f} ± {error:#.2g}".rstrip(".")
