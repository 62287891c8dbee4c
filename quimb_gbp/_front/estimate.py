"""An answer with an error bar, as good as the time allows."""

from __future__ import annotations

import contextlib
import html
import math
from collections.abc import Hashable, Iterable, Iterator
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
from .._estimate.constants import NOT_REAL, WIDE_PRODUCT
from .._estimate.ladder import Problem, Rung, host_cache
from .._estimate.rule import verdict
from .._estimate.scheduler import Scheduler
from .._network.cell import as_network
from .._network.layers import is_mixed, physical_inds
from .._network.read import read_source
from .._network.symmetric import is_symmetric
from .._tasks.question import Question, factors_of
from .circuits import Share, is_circuit, shares_of, state_of
from .notebook import html_table
from .pictures.plots import plot_history
from .terms import Bonds, Sites, as_terms, sizes_of

IMAGINARY = (
    "This is the real part. The terms have the imaginary part {:.3g}, so the "
    "density operator is not Hermitian."
)


@dataclass(frozen=True, repr=False)
class Estimate:
    """What `estimate` returns. Print it, or show it in a notebook.

    Attributes
    ----------
    value, error : float
        A finite bar has held the truth over 9 times in 10, on networks that
        the rule was not fixed on. The error is 0 for an exact result, and
        infinite if nothing supports one.
    phase : float or complex
        That of Z. It is 1 for a positive network, and for terms.
    method : str
        What gave the value.
    seconds : float
        The time taken.
    history : list
        Each step, with its ``method``, ``value``, ``error`` and ``seconds``
        since the start.
    doubts : tuple of str
        Why the bar is wide or infinite, and what would help.
    """

    value: float
    error: float
    phase: complex
    method: str
    seconds: float
    history: list[Rung]
    doubts: tuple[str, ...] = ()
    #: what the value is, where an operator leaves that in doubt
    _meaning: str = ""

    def __repr__(self) -> str:
        seconds = f"{self.seconds:.{2 if self.seconds < 10 else 0}f} s"
        figures = _figures(self.value, self.error)
        return f"{figures} ({self.method}, {seconds}){self._meaning}"

    def _repr_html_(self) -> str:
        rows = [("method", "value ± error", "seconds")] + [
            (r.method, _figures(r.value, r.error), f"{r.seconds:.2f}")
            for r in self.history
        ]
        summary = f"<summary>{html.escape(repr(self))}</summary>"
        doubts = "".join(f"<p>{html.escape(d)}</p>" for d in self.doubts)
        return f"<details>{summary}{doubts}{html_table(rows)}</details>"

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
    return_all: bool = False,
    gauges: Any = None,
) -> Any:
    """Estimate ``ln|Z|`` or an energy, with an error bar.

    It works up from cheap methods to costly ones. Ctrl-C returns the best so
    far.

    Parameters
    ----------
    tn : TensorNetwork, UnitCell or Circuit
        A closed network; or a ket, for ``ln <psi|psi>``. A unit cell gives the
        value for one cell. An operator gives ``ln Tr(rho^H rho)``, but with
        terms ``Tr(rho O) / Tr(rho)``.
    terms : dict or LocalHam, optional
        Hermitian operators on a ket, keyed by their sites. The sum of their
        expectation values is then estimated. Each may be a matrix, a Pauli
        string or one matrix a site. On a closed network a term is a real table
        of values, keyed by its indices.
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
    return_all : bool, optional
        Return a dict with an estimate for each term.
    gauges : dict, optional
        Simple update's weights, as for `NormGBP`.

    Returns
    -------
    Estimate or dict
    """
    began = perf_counter()
    require_amounts(max_time=max_time, target_error=target_error)
    settings = Settings(seed=seed, max_memory=max_memory)
    if max_time is None or max_time == math.inf and not target_error:
        raise ValueError(
            "Give a finite max_time, or math.inf with a target_error."
        )
    if return_all and terms is None:
        raise ValueError("return_all needs terms.")
    problems = _problems(tn, terms, output_inds, settings, max_time, gauges)
    for problem in problems:
        _require_hermitian(problem)
    executor, target = as_executor(executor), target_error or 0.0
    target /= 1 if return_all else len(problems)
    layout = "{desc} |{bar}| {elapsed}"
    bar = progress_bar(progbar, total=max_time, bar_format=layout)

    def show(best: Rung) -> None:
        bar.n = min(perf_counter() - began, max_time)
        bar.set_description_str(_figures(best.value, best.error))

    options: Any = {"executor": executor, "target": target, "each": return_all}
    problems = [replace(problem, **options) for problem in problems]
    schedulers = [Scheduler(ladders_for(p), began) for p in problems]
    with contextlib.suppress(KeyboardInterrupt), bar:
        # with several, the exact ones are soon done and leave their time
        for turn in (False, True)[: len(schedulers)]:
            for k, scheduler in enumerate(schedulers):
                left = max_time - (perf_counter() - began)
                waiting = [
                    s
                    for s in schedulers[k:]
                    if not (turn and s.is_done(target))
                ]
                scheduler.run(left / max(len(waiting), 1), target, show)
    found = [
        x
        for p, s in zip(problems, schedulers)
        for x in _estimates(p, s, began)
    ]
    if not return_all:
        return _summed([x for _, x in found])
    by_term = dict(found)
    return {where: by_term[where] for where in as_terms(terms)}


def _estimates(
    problem: Problem, scheduler: Scheduler, began: float
) -> Iterator[tuple[Any, Estimate]]:
    """The estimate of a problem, or of each of its terms, with its key."""
    results, history = scheduler.parts or [scheduler.best], scheduler.history
    if any(math.isnan(rung.value) for rung in results):
        with overtime():
            limits = Limits(max_iterations=0, max_time=0.0)
            rough = replace(
                problem, question=replace(problem.question, responds=False)
            )
            history = [rough.of_run(problem.solved("auto", limits))]
        results = [verdict([rung]) for rung in history[0].parts or history]
    seconds = perf_counter() - began
    for k, (where, best) in enumerate(zip(problem.terms or [None], results)):
        steps = [rung.parts[k] if rung.parts else rung for rung in history]
        value, error = float(best.value), float(best.error)
        doubts, whole = best.doubts, scheduler.best
        if abs(whole.imaginary) > whole.error + NOT_REAL * problem.spans[0]:
            doubts += (IMAGINARY.format(whole.imaginary),)
        facts = (
            best.phase,
            best.method,
            seconds,
            steps,
            doubts,
            _meaning(problem),
        )
        yield where, Estimate(value, error, *facts)


def _meaning(problem: Problem) -> str:
    source = problem.cache.source
    if not (source.physical and is_mixed(problem.tn, None)):
        return ""
    if not source.is_norm:
        return " for Tr(ρO) / Tr ρ"
    return " with ρ read as a ket" if problem.terms else " for ln Tr(ρ†ρ)"


def _summed(estimates: list[Estimate]) -> Estimate:
    """The estimate of a sum. Its method and history are its worst term's."""
    return replace(
        max(estimates, key=lambda x: x.error),
        value=sum(x.value for x in estimates),
        error=sum(x.error for x in estimates),
        doubts=tuple(dict.fromkeys(d for x in estimates for d in x.doubts)),
    )


def _problems(
    tn: Any,
    terms: Any,
    output_inds: Any,
    settings: Settings,
    seconds: float,
    gauges: Any,
) -> list[Problem]:
    """One for each light cone of a circuit, and for each wide product."""
    if terms is None:
        return [
            read_problem(
                state_of(tn), None, output_inds, settings, seconds, gauges
            )
        ]
    if not (terms := as_terms(terms)):
        raise ValueError("terms is empty. Leave it out to estimate the norm.")
    if is_circuit(tn) and output_inds is None and gauges is None:
        shares = shares_of(tn, terms, settings, seconds)
    else:
        shares = [Share(state_of(tn), output_inds, list(terms))]
    problems = []
    for psi, physical, keys in shares:
        chosen = {where: terms[where] for where in keys}
        whole = read_problem(psi, chosen, physical, settings, seconds, gauges)
        question = whole.question
        wide = [
            k
            for k in question.products
            if len(question.indices[k]) >= WIDE_PRODUCT
        ]
        groups = [[k] for k in wide] + [
            [k for k in range(len(keys)) if k not in wide]
        ]
        for group in filter(None, groups):
            own = {keys[k]: question.operators[k] for k in group}
            problems.append(
                replace(whole, terms=own, question=question.only(group))
            )
    return problems


def read_problem(
    tn: Any,
    terms: Any,
    output_inds: Any,
    settings: Settings,
    seconds: float = math.inf,
    gauges: Any = None,
) -> Problem:
    """The network and its terms, checked and on the host."""
    given, tn, question = tn, as_network(tn), Question()
    budget = Budget(settings.max_memory, seconds)
    physical = physical_inds(tn, output_inds)
    mixed = terms is not None and is_mixed(tn, output_inds)
    source = read_source(
        given, physical, bool(physical), budget, gauges, mixed
    )
    if terms is not None:
        if not (terms := as_terms(terms)):
            raise ValueError(
                "terms is empty. Leave it out to estimate the norm."
            )
        names = Sites(source) if physical else Bonds(source)
        question = names.about_terms(terms.items())
        operators = [bk.to_double(G) for G in question.operators]
        question = replace(question, operators=operators, responds=True)
        # quimb's own methods need a symmetric operator as it is
        terms = {
            where: G if is_symmetric(G) else dense
            for (where, G), dense in zip(terms.items(), operators)
        }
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
    question, source = problem.question, problem.cache.source
    for k, (where, G) in enumerate(
        zip(problem.terms or (), question.operators)
    ):
        sizes = sizes_of(source, question.indices[k])
        matrices = factors_of(G, sizes) if k in question.products else [G]
        if not abs(math.prod(map(_adjoint_phase, matrices)) - 1) < 1e-5:
            raise ValueError(
                f"The operator on {where!r} is not Hermitian, so its value "
                "is not real. Estimate its two Hermitian parts."
            )


def _adjoint_phase(x: np.ndarray) -> complex:
    """The z for which the adjoint is ``z * x``, or NaN if there is none."""
    adjoint = x.conj().T
    z = np.vdot(x, adjoint) / np.vdot(x, x) if x.any() else 1.0
    fits = np.allclose(z * x, adjoint, atol=1e-6 * abs(x).max())
    return complex(z) if fits else math.nan


def _figures(value: float, error: float) -> str:
    """The value to the second figure of its error."""
    if not (0 < error < math.inf and math.isfinite(value)):
        return f"{value:.10g} ± {error:g}"
    places = max(1 - math.floor(math.log10(error)), 0)
    return f"{value:.{places}f} ± {error:#.2g}".rstrip(".")
