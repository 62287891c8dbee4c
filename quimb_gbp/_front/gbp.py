"""A GBP problem and its solution."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from dataclasses import fields, replace
from functools import partial
from typing import Any, Self

import quimb.tensor as qtn

from .._auto.cache import NetworkCache
from .._auto.run import Run
from .._auto.settings import (
    DEFAULT_MAX_ITERATIONS,
    Correction,
    Limits,
    Settings,
)
from .._base import backend as bk
from .._base.budget import DEFAULT_MAX_MEMORY, Budget
from .._base.errors import warn
from .._environments.environment import Environment
from .._messages.attempt import Status
from .._messages.kernels.base import Messages
from .._network.read import read_source
from .._network.source import Source
from .._tasks.question import Question
from .correlations import correlation_length, correlations
from .pictures.plots import plot_convergence
from .region_graph import RegionGraph, as_request
from .route import Options, Route
from .samples import Samples, sample
from .terms import Bonds, Sites, require_no_fermions, several, sizes_of

#: The keywords of `GBP` that are a run's settings.
SETTINGS = [f.name for f in fields(Settings) if not f.kw_only]


class GBP:
    """Generalized belief propagation on a closed network or a unit cell.

    Parameters
    ----------
    tn : TensorNetwork or UnitCell
        The network, which is never changed. quimb's infinite 2D classes count
        as unit cells.
    regions : str, list, builder or RegionGraph, optional
        ``"auto"``, ``"exact"``, ``"planar"``, ``"bp"``, ``"r1"``, ``"r2"``,
        ``"r1-stars"``, ``"r1-voxels"`` or ``"r2-voxels"``, each with or
        without the prefix ``"sites:"``; a list of collections of index names,
        tags or tids; a builder such as `Loops`; a `Planar`; or a finished
        `RegionGraph`. ``"auto"`` is exact where that is cheap.
    output_inds : (), optional
        Pass ``()`` to sum over open indices, which are otherwise an error.
    gauge : {"auto", "keep", "uniform"}, optional
        The basis of the bonds: as given, or that in which BP's messages are
        uniform. ``"auto"`` keeps it for a non-negative flat network.
    method : {"auto", "damped", "double-loop"}, optional
        The paper's update, the convergent one, or the fastest that works.
    init : {"auto", "bp", "uniform", "random"}, messages or dict, optional
        The start. ``"auto"`` starts from BP, after a push that lets it break
        a symmetry. A dict keeps each run's messages, to start the next.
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
        given = {k: v for k, v in locals().items() if k in SETTINGS}
        settings = Settings(**given, request=as_request(regions))
        budget = Budget(max_memory)
        source = self._read(tn, output_inds, budget)
        self._source, plain = source, source.detached()
        if plain.is_live:
            raise TypeError(
                f"{type(self).__name__} needs numbers, which jax.jit and "
                "jax.vmap do not have. Use the one-call methods there, such "
                "as contract_gbp and compute_local_expectation_gbp."
            )
        self._run = Run(NetworkCache(plain, budget, source.is_live), settings)
        #: whether the time ran out on the clusters, and the last size done
        self._is_late, self._finished = False, 0
        self._run.prepare()

    def _read(self, tn: Any, output_inds: Any, budget: Budget) -> Source:
        return read_source(tn, output_inds, False, budget)

    def __repr__(self) -> str:
        return (
            f"{type(self).__name__}(regions={self._run.attempt.name!r}, "
            f"status={self.status!r}, iterations={self._run.sweeps})"
        )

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
            ``regions``, ``max_bond``, ``gauge``, ``method``, ``gloops``,
            ``doubts`` and ``attempts``, which lists all that was tried.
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
        correction = Correction(progbar=progbar)
        options = Options(self._run.settings, limits, correction, info)
        route = Route(self._source, options, self._run)
        self._is_late = False
        route.solve()
        if info is not None or max_time is not None:
            # the default's clusters count in the time, and are reported
            self._finished = route.answer(Question()).gloops
            self._is_late = route.is_late
        return self

    @property
    def status(self) -> str:
        """How the last run ended.

        One of ``"not run"``, ``"converged"``, ``"iteration limit"``,
        ``"time limit"``, ``"diverged"``, ``"collapsed"`` and ``"degenerate"``.
        """
        if self._is_late:
            return str(Status.TIME_LIMIT)
        outcome = self._run.outcome
        return str(outcome.status if outcome else Status.NOT_RUN)

    @property
    def converged(self) -> bool:
        """Whether the last run reached a fixed point that can be trusted."""
        return self.status == Status.CONVERGED

    @property
    def region_graph(self) -> RegionGraph:
        """The regions in use."""
        return RegionGraph._of(self._run)

    @property
    def mdiffs(self) -> list[float]:
        """The residual of every sweep so far."""
        return [r for record in self._run.history for r in record.residuals]

    @property
    def messages(self) -> Messages:
        """A copy of the state, to pass as ``init`` to another run."""
        return self._run.messages()

    @property
    def log_z(self) -> float:
        """The natural logarithm of ``|Z|``, per cell if it is infinite."""
        log_z = self._route().answer(Question()).values[0]
        return float(log_z.real) + self._source.log_prefactor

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
        return self._route(gloops, combine, executor).value(strip_exponent)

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
        layout = self._environment.layout
        named = Bonds(self._source, layout).named(inds)
        joint = self._route(gloops, combine).local(Question([named]))
        joint = joint.reshape(sizes_of(self._source, named)) / joint.sum()
        return qtn.Tensor(joint, [layout.name_at(*index) for index in named])

    def correlation(
        self, A: Any, i: Any, j: Any, B: Any = None, *, gloops: Any = "auto"
    ) -> Any:
        """The connected correlation ``<A_i B_j> - <A_i><B_j>``, at any
        distance.

        Parameters
        ----------
        A : array
            For `GBP`, a vector over the values of index `i`. For `NormGBP`, an
            operator on site `i`.
        i, j : index or site
            On a unit cell, each may be ``(offset, name)``.
        B : array, optional
            The same for `j`. By default it is `A`.
        gloops
            As in `contract`.

        Returns
        -------
        scalar
        """
        (value,) = self.correlations(A, i, [j], B, gloops=gloops).values()
        return value

    def correlations(
        self,
        A: Any,
        i: Any,
        sites: Any = None,
        B: Any = None,
        *,
        gloops: Any = "auto",
    ) -> dict[Any, Any]:
        """The `correlation` of one site with many, from one linear solve.

        Parameters
        ----------
        A, i, B, gloops
            As in `correlation`.
        sites : sequence, optional
            By default, all the indices or sites of a finite network that have
            the size of `B`.

        Returns
        -------
        dict
            The value for each of `sites`.

        Warns
        -----
        AccuracyWarning
            If the response overshoots, as it does near a transition.
        """
        correction = self._route(gloops, "sum").options.correction
        environment = partial(self._responding, correction)
        return correlations(environment, self._names(), A, i, sites, B)

    def correlation_length(self, direction: int | None = None) -> float:
        """The correlation length of a unit cell, in cells.

        Parameters
        ----------
        direction : int, optional
            One of the cell's axes. By default, that of the longest length.

        Returns
        -------
        float
            Infinite if correlations do not decay. Clusters do not change it.
        """
        environment = self._responding(Correction(0))
        return correlation_length(environment, self._source, direction)

    def marginals(self) -> dict[Hashable, Any]:
        """The distribution of every index, without any cluster correction.

        Returns
        -------
        dict
            For each index, a vector that sums to 1.
        """
        source, environment = self._source, self._environment
        require_no_fermions(source)
        if source.is_live:
            warn("marginals() has no gradient. Use marginal(ix), which has.")
        vectors, like = environment.marginals(), bk.detach(source.like)
        return {k: bk.convert(vectors[k], like) for k in source.indices.names}

    def sample(
        self, n: int, seed: int | None = 0, executor: Any = None
    ) -> Samples:
        """Draw weighted samples of all indices, guided by the solution.

        The network must be finite, flat and non-negative.

        Parameters
        ----------
        n : int
            The number of samples.
        seed : int, optional
            The same seed gives the same samples.
        executor : Executor, optional
            Where to do the independent runs, of 32,768 samples each.

        Returns
        -------
        Samples
        """
        return sample(self._run, n, seed, executor, self._source.log_prefactor)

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
        require_no_fermions(self._source)
        if self._source.is_live:
            warn("An environment is itself a gradient, and has no gradient.")
        layout, groups = self._environment.layout, []
        for label in several(tags, layout):
            cell, name = layout.split(label)
            if not (tensors := layout.tensors_named(name)):
                raise ValueError(f"The network has no tag or tid {name!r}.")
            groups.append({(i, cell) for i in tensors})
        chosen = set.intersection(*groups) if groups else set()
        if which == "any" or (which is None and not chosen):
            chosen = set().union(*groups)
        if not chosen:
            raise ValueError(f"No tensor has all of the tags {tags!r}.")
        array, places = self._environment.without(sorted(chosen))
        names = [layout.name_at(layout.names[i], cell) for i, cell in places]
        return qtn.Tensor(
            bk.convert(array, bk.detach(self._source.like)), names
        )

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
        name = self._run.result.attempt.name
        title = f"GBP with regions {name}: {self.status}"
        return plot_convergence(self._run.history, title, ax)

    def _route(self, gloops: Any = "auto", *rest: Any) -> Route:
        """A route on this run. The arguments are those of `Correction`."""
        correction = Correction(gloops, *rest)
        if self._is_late and correction.gloops == "auto":
            correction = replace(correction, gloops=self._finished)
        options = Options(self._run.settings, correction=correction)
        return Route(self._source, options, self._run)

    @property
    def _environment(self) -> Environment:
        """The solution without clusters. It raises if the network is zero."""
        environment = self._run.environment(Correction(0))
        environment.require_nonzero()
        return environment

    def _names(self) -> Sites | Bonds:
        return Bonds(self._source, self._environment.layout)

    def _responding(self, correction: Correction) -> Environment:
        """The environment for correlations."""
        self._environment.require_nonzero()
        named = not (correction.is_off or correction.gloops == "auto")
        correction.require_regions(self._run.settings.request)
        run = self._run.with_regions() if named else self._run
        return run.for_response().environment(correction)
