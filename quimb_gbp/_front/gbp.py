"""A GBP problem and its solution."""

from __future__ import annotations

import math
import numbers
import warnings
from collections.abc import Hashable, Iterable
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import quimb.tensor as qtn

from .. import _backend as bk
from .._errors import ConvergenceWarning
from .._kernels import Messages
from .._network import Network, on_sites, read_network
from .._network.layout import unpack
from .._observables import LocalQueries, Value, environments, with_gradient
from .._regions import bethe_hierarchy
from .._solver import (
    CONVERGED,
    DEFAULT_MAX_MEMORY,
    Settings,
    Solver,
    check_limits,
)
from .advice import advice
from .pictures.convergence import plot_convergence
from .region_graph import SITES, RegionGraph

DEFAULT_MAX_ITERATIONS = 10_000
#: ``"auto"`` looks for site variables in networks of these many tensors.
SITES_FROM, SITES_UP_TO = 50, 100_000


class GBP:
    """Generalized belief propagation on a closed network or a unit cell.

    Parameters
    ----------
    tn : TensorNetwork or UnitCell
        The network, which is never changed. quimb's infinite 2D classes count
        as unit cells.
    regions : str, list, builder or RegionGraph, optional
        ``"auto"``, ``"bp"``, ``"r1"``, ``"r2"``, ``"r1-stars"``,
        ``"r1-voxels"`` or ``"r2-voxels"``, each with or without the prefix
        ``"sites:"``; a list of collections of index names, tags or tids; a
        builder such as `Loops`; or a finished `RegionGraph`.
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
        Regions that need more bytes than this are refused.

    Attributes
    ----------
    region_graph : RegionGraph
        The regions in use.
    """

    _is_norm = False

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
            gauge, method, init, damping, diis, seed, update, max_memory
        )
        network = read_network(tn, output_inds, self._is_norm, max_memory)
        self._prepare(network, regions, settings, network.is_live)

    @classmethod
    def _of(
        cls, network: Network, regions: Any, settings: Settings, live: bool
    ) -> GBP:
        gbp = cls.__new__(cls)
        gbp._prepare(network, regions, settings, live)
        return gbp

    def _prepare(
        self, given: Network, regions: Any, settings: Settings, live: bool
    ) -> None:
        """Plan and start. With `live`, a gradient will be asked for."""
        network = given.detached()
        if bk.is_traced(network.like):
            raise TypeError(
                "Under jax.jit only contract_gbp and norm_gbp work. Call "
                "the rest outside the compiled function."
            )
        network.require_finite()
        self._automatic = (
            isinstance(regions, str)
            and regions == settings.method == "auto"
            and not network.layout.layered
        )
        sites = _on_sites(network, regions, settings, live)
        self._live, self._network = sites or given, sites or network
        network = self._network.normalised()
        if sites and isinstance(regions, str):
            regions = regions.removeprefix(SITES)
        self.region_graph = RegionGraph._of(
            network.layout,
            regions,
            network.nonnegative and settings.gauge != "uniform",
            settings.max_memory,
        )
        if sites and not self.region_graph.name.startswith(SITES):
            self.region_graph.name = SITES + self.region_graph.name
        self._solver = Solver(network, self.region_graph._hierarchy, settings)

    def __repr__(self) -> str:
        return (
            f"{type(self).__name__}(regions={self.region_graph.name!r}, "
            f"status={self.status!r}, iterations={len(self._solver.mdiffs)})"
        )

    def __getstate__(self) -> dict[str, Any]:
        return {k: v for k, v in vars(self).items() if k != "_local"}

    def run(
        self,
        max_iterations: int = DEFAULT_MAX_ITERATIONS,
        tol: float | None = None,
        info: dict[str, Any] | None = None,
        progbar: bool = False,
    ) -> Self:
        """Iterate to a fixed point. Call it again to go on.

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
            ``regions``, ``gauge`` and ``method``.
        progbar : bool, optional
            Whether to show progress.

        Returns
        -------
        self

        Warns
        -----
        ConvergenceWarning
            If the run ends with any status but ``"converged"``.
        """
        check_limits(max_iterations, tol)
        if not isinstance(info, dict | None):
            raise TypeError(f"info must be a dict, not {type(info).__name__}.")
        tol = self._solver.default_tol if tol is None else float(tol)
        vars(self).pop("_local", None)
        if progbar:
            from tqdm.auto import tqdm

            with tqdm(unit=" sweeps") as bar:

                def show(residuals: list[float]) -> None:
                    bar.set_description(f"max|dM|={residuals[-1]:.2e}", False)
                    bar.update(len(residuals))

                self._iterate(int(max_iterations), tol, show)
        else:
            self._iterate(int(max_iterations), tol, lambda residuals: None)
        solver = self._solver

        if info is not None:
            info.update(
                converged=self.converged,
                status=solver.status,
                iterations=len(solver.mdiffs),
                max_mdiff=solver.residual,
                regions=self.region_graph.name,
                gauge=solver.gauge_name,
                method=solver.method,
            )
        if not self.converged:
            warnings.warn(
                advice(solver, tol), ConvergenceWarning, stacklevel=2
            )
        return self

    def _iterate(self, budget: int, tol: float, report: Any) -> None:
        """Run, and step down to smaller regions if ours were a bad choice."""
        end = len(self._solver.mdiffs) + budget
        self._solver.run(budget, tol, report)
        while self._automatic and self.status in ("diverged", "collapsed"):
            old, name = self._solver, self.region_graph.name
            if old.hierarchy.bethe or not old.kernel.positive:
                break
            smaller = "r1" if name.endswith(("r2", "stars")) else "bp"
            settings = replace(old.settings, init="auto")
            self.region_graph = RegionGraph._of(
                old.network.layout, smaller, True, settings.max_memory
            )
            self.region_graph.name = SITES * name.startswith(SITES) + smaller
            self._solver = Solver(
                old.network, self.region_graph._hierarchy, settings
            )
            self._solver.follow(old)
            self._solver.run(end - len(old.mdiffs), tol, report)

    @property
    def status(self) -> str:
        """How the last run ended.

        One of ``"not run"``, ``"converged"``, ``"iteration limit"``,
        ``"diverged"`` and ``"collapsed"``.
        """
        return self._solver.status

    @property
    def converged(self) -> bool:
        """Whether the last run reached a fixed point that can be trusted."""
        return self.status == CONVERGED

    @property
    def mdiffs(self) -> list[float]:
        """The residual of every sweep so far."""
        return list(self._solver.mdiffs)

    @property
    def messages(self) -> Messages:
        """A copy of the state, to pass as ``init`` to another run."""
        return self._solver.messages()

    @property
    def log_z(self) -> float:
        """The natural logarithm of ``|Z|``, per cell if it is infinite."""
        exponent = float(bk.detach(self._network.exponent))
        return self._solved().log_z().real + math.log(10) * exponent

    def contract(self, strip_exponent: bool = False) -> Any:
        """The estimate of Z, with its sign or phase.

        Parameters
        ----------
        strip_exponent : bool, optional
            Return the sign or phase, and the base-10 logarithm of ``|Z|``.

        Returns
        -------
        scalar or (scalar, scalar)
            In the network's backend and dtype. Under torch and jax it can be
            differentiated once.
        """
        return self._value().scalar(self._live, 1, strip_exponent)

    def marginal(self, inds: Any) -> Any:
        """The joint distribution of some indices, in the user's basis.

        Parameters
        ----------
        inds : str or sequence of str
            Index names. On a unit cell, each may be ``(offset, name)``.

        Returns
        -------
        Tensor
            It sums to 1.
        """
        layout, places = self._network.layout, []
        for label in self._several(inds):
            step, name = layout.split(label)
            if name not in layout.index_number:
                raise ValueError(f"The network has no index {name!r}.")
            places.append((layout.index_number[name], step))
        bonds = {
            (layout.index_root[i], layout.index_step[i] + s) for i, s in places
        }
        if not places or len(bonds) < len(places):
            raise ValueError(
                f"inds must name one or more distinct bonds, not {inds!r}."
            )
        return qtn.Tensor(self._local.marginal(places), self._names(places))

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
        layout, groups = self._network.layout, []
        for label in self._several(tags):
            step, name = layout.split(label)
            if not (found := layout.tensors_named(name)):
                raise ValueError(f"The network has no tag or tid {name!r}.")
            groups.append({(i, step) for i in found})
        chosen = set.intersection(*groups) if groups else set()
        if which == "any" or (which is None and not chosen):
            chosen = set().union(*groups)
        if not chosen:
            raise ValueError(f"No tensor has all of the tags {tags!r}.")
        array, places = self._local.environment(sorted(chosen))
        return qtn.Tensor(array, self._names(places))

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
        return plot_convergence(self._solved(), self.region_graph.name, ax)

    def _solved(self) -> Solver:
        if self.status == "not run":
            raise ValueError("There is no solution yet. Call .run() first.")
        return self._solver

    def _value(self) -> Value:
        value = Value.of(self._solved(), self._network)
        if not self._live.is_live:
            return value
        slopes = environments(self._solver, self._network)
        return with_gradient(value, self._live, slopes)

    @cached_property
    def _local(self) -> LocalQueries:
        if self._live.is_live:
            warnings.warn(
                "GBP's marginals, environments and expectation values have no "
                "gradient. Only contract_gbp and norm_gbp do.",
                stacklevel=4,
            )
        return LocalQueries(self._solved(), self._network)

    def _several(self, labels: Any) -> list[Any]:
        """A list of labels, from one or from several."""
        single = isinstance(labels, str | numbers.Integral)
        if single or self._network.layout.has_offset(labels):
            return [labels]
        return list(labels)

    def _names(self, places: list[tuple[int, int]]) -> list[Any]:
        """Index names; in another cell, those of `UnitCell.tile`."""
        layout = self._network.layout
        return [
            f"{layout.names[i]}@{','.join(map(str, unpack(step, layout.dim)))}"
            if step
            else layout.names[i]
            for i, step in places
        ]


def _on_sites(
    network: Network, regions: Any, settings: Settings, live: bool
) -> Network | None:
    """The network on its site variables, if the regions are on those."""
    name = getattr(regions, "name", regions)
    if isinstance(name, str) and name.startswith(SITES):
        if live or (sites := on_sites(network)) is None:
            raise ValueError(
                f"regions={name!r} needs a finite network of non-negative "
                "tensors that are each a sum over one site variable, and "
                f"gives no gradient. Use {name.removeprefix(SITES)!r}."
            )
        return sites
    suits = (
        isinstance(regions, str)
        and regions == "auto"
        and settings.gauge == "auto"
        and not live
        and SITES_FROM <= len(network.arrays) <= SITES_UP_TO
    )
    if suits and isinstance(settings.init, Messages):
        # messages of plain BP on the user's bonds are of no use on the sites
        plain = bethe_hierarchy(network.layout).fingerprint
        suits = settings.init.fingerprint != plain
    return on_sites(network) if suits else None
