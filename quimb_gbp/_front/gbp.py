"""A GBP problem and its solution."""

from __future__ import annotations

import math
import numbers
from collections.abc import Hashable, Iterable
from functools import cached_property, partial
from typing import Any, Self

import quimb.tensor as qtn

from .. import _backend as bk
from .._clock import overtime, time_limit
from .._errors import warn
from .._kernels import Messages
from .._network import Layout, Source, read_source
from .._network.layout import unpack
from .._observables import (
    LocalQueries,
    Queries,
    Value,
    queries,
    slopes,
    with_gradient,
)
from .._observables.queries import Place
from .._solver import Outcome, Status
from .._strategy import (
    DEFAULT_MAX_ITERATIONS,
    DEFAULT_MAX_MEMORY,
    Driver,
    Limits,
    Settings,
    Survey,
)
from .measure import Correction, local_values, log_correction
from .pictures.convergence import plot_convergence
from .region_graph import RegionGraph, as_request
from .running import in_time, run

# What is worked out from a solution, and is forgotten with it.
_DERIVED = ("_queries", "_default")


class GBP:
    """Generalized belief propagation on a closed network or a unit cell.

    Parameters
    ----------
    tn : TensorNetwork or UnitCell
        The network, which is never changed. quimb's infinite 2D classes count
        as unit cells.
    regions : str, list, builder or RegionGraph, optional
        ``"auto"``, ``"exact"``, ``"bp"``, ``"r1"``, ``"r2"``, ``"r1-stars"``,
        ``"r1-voxels"`` or ``"r2-voxels"``, each with or without the prefix
        ``"sites:"``; a list of collections of index names, tags or tids; a
        builder such as `Loops`; or a finished `RegionGraph`. ``"auto"`` is
        exact where that is cheap.
    output_inds : (), optional
        Pass ``()`` to sum over open indices, which are otherwise an error.
    gauge : {"auto", "keep", "uniform"}, optional
        The basis of the bonds: as given, or that in which BP's messages are
        uniform. ``"auto"`` keeps it for a non-negative flat network.
    method : {"auto", "damped", "double-loop"}, optional
        The paper's update, the convergent one, or the fastest that works.
    init : {"auto", "bp", "uniform", "random"} or messages, optional
        The start. ``"auto"`` starts from BP, after a push that lets it break
        a symmetry.
    damping : float, optional
        The weight of the old message, in [0, 1).
    diis : bool, optional
        Anderson acceleration on or off. By default the method decides.
    seed : int, optional
        The seed of the random part of the start.
    update : {"auto", "sequential", "parallel"}, optional
        Whether a sweep updates children one after another or all at once.
        ``"auto"`` is parallel only for ``"bp"`` regions with
        ``method="damped"``, which is the paper's BP.
    max_memory : float, optional
        A limit in bytes. Named regions that need more are refused, and
        ``"auto"`` takes smaller ones.
    """

    def __init__(
        self,
        tn: Any,
        regions: Any = "auto",
        *,
        output_inds: Iterable[Hashable] | None = None,
        gauge: str = "auto",
        method: str = "auto",
        init: Any = "auto",
        damping: float | None = None,
        diis: bool | None = None,
        seed: int | None = 0,
        update: str = "auto",
        max_memory: float = DEFAULT_MAX_MEMORY,
    ) -> None:
        settings = Settings(
            as_request(regions),
            gauge, method, init, damping, diis, seed, update, max_memory,
        )  # fmt: skip
        source = self._read(tn, output_inds, max_memory)
        self._set_up(source, settings, source.is_live, math.inf)
        self._driver.prepare()

    def _read(self, tn: Any, output_inds: Any, max_memory: float) -> Source:
        return read_source(tn, output_inds, False, max_memory)

    @classmethod
    def _of(
        cls, source: Source, settings: Settings, gradient: bool, seconds: float
    ) -> Self:
        """A problem that is not yet planned, so that its run can be timed."""
        gbp = cls.__new__(cls)
        gbp._set_up(source, settings, gradient, seconds)
        return gbp

    def _set_up(
        self,
        source: Source,
        settings: Settings,
        gradient: bool,
        seconds: float,
    ) -> None:
        self._source, plain = source, source.detached()
        if plain.is_live:
            raise TypeError(
                "Under jax.jit only contract_gbp and norm_gbp work. Call "
                "the rest outside the compiled function."
            )
        survey = Survey(plain, settings.max_memory, gradient, seconds)
        self._driver = Driver(survey, settings)

    def __repr__(self) -> str:
        return (
            f"{type(self).__name__}(regions={self._driver.attempt.name!r}, "
            f"status={self.status!r}, iterations={self._driver.sweeps})"
        )

    def __getstate__(self) -> dict[str, Any]:
        return {k: v for k, v in vars(self).items() if k not in _DERIVED}

    def run(
        self,
        max_iterations: int = DEFAULT_MAX_ITERATIONS,
        tol: float | None = None,
        info: dict[str, Any] | None = None,
        progbar: bool = False,
        max_time: float | None = None,
    ) -> Self:
        """Iterate to a fixed point. Call it again to go on, as after Ctrl-C.

        Parameters
        ----------
        max_iterations : int, optional
            The most sweeps in this call, fall-backs included.
        tol : float, optional
            The bound on the largest disagreement between a child's belief and
            its parents' marginals, summed over the child's entries. The
            default is 1e-8, or 2e-5 in single precision.
        info : dict, optional
            Receives ``converged``, ``status``, ``iterations``, ``max_mdiff``,
            ``regions``, ``gauge``, ``method``, ``gloops`` and ``attempts``,
            which lists all that was tried.
        progbar : bool, optional
            Whether to show progress.
        max_time : float, optional
            The most seconds in this call. The best state so far is kept.

        Returns
        -------
        self

        Warns
        -----
        ConvergenceWarning
            If the run ends with any status but ``"converged"``.
        """
        limits = Limits(max_iterations, tol, max_time)
        for name in _DERIVED:
            vars(self).pop(name, None)
        with time_limit(max_time):
            run(self._driver, limits, info, progbar)
            if info is not None or max_time is not None:
                gloops = self._default[1]
        if info is not None:
            info["gloops"] = gloops
        return self

    @property
    def status(self) -> str:
        """How the last run ended.

        One of ``"not run"``, ``"converged"``, ``"iteration limit"``,
        ``"time limit"``, ``"diverged"``, ``"collapsed"`` and ``"degenerate"``.
        """
        outcome = self._driver.outcome
        return str(outcome.status if outcome else Status.NOT_RUN)

    @property
    def converged(self) -> bool:
        """Whether the last run reached a fixed point that can be trusted."""
        return self.status == Status.CONVERGED

    @property
    def region_graph(self) -> RegionGraph:
        """The regions in use."""
        return RegionGraph._of(self._driver)

    @property
    def mdiffs(self) -> list[float]:
        """The residual of every sweep so far."""
        return [r for step in self._driver.history for r in step.residuals]

    @property
    def messages(self) -> Messages:
        """A copy of the state, to pass as ``init`` to another run."""
        return self._driver.messages()

    @property
    def log_z(self) -> float:
        """The natural logarithm of ``|Z|``, per cell if it is infinite."""
        exponent = float(bk.detach(self._source.exponent))
        return self._default[0].real + math.log(10) * exponent

    def contract(
        self,
        strip_exponent: bool = False,
        *,
        gloops: Any = "auto",
        combine: str | None = None,
        executor: Any = None,
    ) -> Any:
        """The estimate of Z, with its sign or phase.

        Parameters
        ----------
        strip_exponent : bool, optional
            Return the sign or phase, and the base-10 logarithm of ``|Z|``.
        gloops : int, None, list, builder or "auto", optional
            The clusters that correct the value: all generalized loops of up
            to that many sites, the smallest ones, or those given. 0 is no
            correction, and so is ``"auto"`` if the regions were named.
        combine : {"prod", "sum"}, optional
            Whether the clusters' values are multiplied, as by default, or
            added.
        executor : Executor, optional
            Where to contract the clusters. It does not change the result.

        Returns
        -------
        scalar or (scalar, scalar)
            In the network's backend and dtype. Under torch and jax it can be
            differentiated once.
        """
        value, _ = self._value(Correction(gloops, combine, executor))
        return value.scalar(self._source, 1, strip_exponent)

    def marginal(
        self, inds: Any, *, gloops: Any = "auto", combine: str | None = None
    ) -> Any:
        """The joint distribution of some indices, in the user's basis.

        Parameters
        ----------
        inds : str or sequence of str
            Index names. On a unit cell, each may be ``(offset, name)``.
        gloops, combine
            As in `contract`, but the default is to add.

        Returns
        -------
        Tensor
            It sums to 1.
        """
        layout, places = self._queries.layout, []
        for label in _several(inds, layout):
            step, name = layout.split(label)
            if name not in self._source.indices.number:
                raise ValueError(f"The network has no index {name!r}.")
            places.append((layout.index_number[name], step))
        bonds = {
            (layout.index_root[i], layout.index_step[i] + s) for i, s in places
        }
        if not places or len(bonds) < len(places):
            raise ValueError(
                f"inds must name one or more distinct bonds, not {inds!r}."
            )
        (joint,), _ = self._local(Correction(gloops, combine), [places], False)
        joint = joint.reshape([int(layout.index_size[i]) for i, _ in places])
        return qtn.Tensor(joint / joint.sum(), _names(places, layout))

    def environment(self, tags: Any, which: str | None = None) -> Any:
        """``(1/Z) dZ/dT`` for some tensors ``T``, in the user's basis.

        Parameters
        ----------
        tags : str, int or sequence of them
            Tags or tids. On a unit cell, each may be ``(offset, tag)``.
        which : {"all", "any"}, optional
            Whether a tensor needs all of the tags, or any. By default all,
            unless no tensor has them all.

        Returns
        -------
        Tensor
            On the indices that lead out of the group. Contracted with the
            tensors, it gives 1.
        """
        if which not in (None, "all", "any"):
            raise ValueError(f"which must be 'all' or 'any', not {which!r}.")
        layout, groups = self._queries.layout, []
        for label in _several(tags, layout):
            step, name = layout.split(label)
            if not (found := layout.tensors_named(name)):
                raise ValueError(f"The network has no tag or tid {name!r}.")
            groups.append({(i, step) for i in found})
        chosen = set.intersection(*groups) if groups else set()
        if which == "any" or (which is None and not chosen):
            chosen = set().union(*groups)
        if not chosen:
            raise ValueError(f"No tensor has all of the tags {tags!r}.")
        array, places = self._queries.environment(sorted(chosen))
        return qtn.Tensor(array, _names(places, layout))

    def plot(self, ax: Any = None) -> tuple[Any, Any]:
        """Plot the residual of each sweep, with one colour for each fall-back.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw.

        Returns
        -------
        (Figure, Axes)
        """
        return plot_convergence(self._driver.history, self._outcome, ax)

    @property
    def _outcome(self) -> Outcome:
        if self._driver.outcome is None:
            raise ValueError("There is no solution yet. Call .run() first.")
        return self._driver.outcome

    def _slopes(self) -> list[Any]:
        is_zero, driver = self._outcome.is_zero, self._driver
        return slopes(driver.solution(), driver.survey.source, is_zero)

    def _value(self, options: Correction) -> tuple[Value, Any]:
        """The value, and the clusters that correct it."""
        default = options == Correction()
        log_z, gloops = self._default if default else self._corrected(options)
        value = Value.of(log_z, self._source)
        if self._source.is_live:
            value = with_gradient(value, self._source.arrays, self._slopes())
        return value, gloops

    @cached_property
    def _default(self) -> tuple[complex, Any]:
        return self._corrected(Correction())

    def _corrected(self, options: Correction) -> tuple[complex, Any]:
        log_z, driver = self._outcome.log_z, self._driver
        if (clusters := options.clusters(driver)) is None:
            return log_z, 0
        assert isinstance(self._queries, LocalQueries)
        with in_time(driver):
            log, gloops = log_correction(
                driver, self._queries, clusters, options
            )
            return log_z + complex(bk.to_numpy(log)), gloops
        return log_z, 0

    def _local(
        self,
        options: Correction,
        wanted: list[list[Place]],
        physical: bool,
        operators: list[Any] | None = None,
    ) -> tuple[list[Any], Any]:
        """Flat marginals, density matrices or expectation values."""
        ask = partial(local_values, self._driver, self._queries)
        with in_time(self._driver):
            clusters = options.clusters(self._driver)
            return ask(clusters, options, wanted, physical, operators)
        with overtime():
            return ask(None, options, wanted, physical, operators)

    @cached_property
    def _queries(self) -> Queries:
        is_zero = self._outcome.is_zero
        if self._source.is_live:
            warn(
                "GBP's marginals, environments and expectation values have no "
                "gradient. Only contract_gbp and norm_gbp do."
            )
        return queries(self._driver.solution(), is_zero)


def _several(labels: Any, layout: Layout) -> list[Any]:
    """A list of labels, from one or from several."""
    single = isinstance(labels, str | numbers.Integral)
    return [labels] if single or layout.has_offset(labels) else list(labels)


def _names(places: list[tuple[int, int]], layout: Layout) -> list[Any]:
    """Index names; in another cell, those of `UnitCell.tile`."""
    return [
        f"{layout.names[i]}@{','.join(map(str, unpack(step, layout.dim)))}"
        if step
        else layout.names[i]
        for i, step in places
    ]
