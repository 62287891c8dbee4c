"""One problem's solution, from its start through its fall-backs."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .. import _backend as bk
from .._backend import Array
from .._kernels import Kernel, Messages, choose_kernel, make_plan
from .._network import Network
from .._regions import Hierarchy, bethe_hierarchy
from .collapse import cancels, compare, is_collapsed, is_impossible, is_suspect
from .gauge import Gauge, identity_gauge, require_room, uniform_gauge
from .iteration import Iteration, Outcome
from .settings import Settings
from .stages import choose_stages
from .start import PlainBP, bp_start, random_start, run_bp

NOT_RUN = "not run"
CONVERGED = "converged"
ITERATION_LIMIT = "iteration limit"
DIVERGED = "diverged"
COLLAPSED = "collapsed"

# A norm's ket and bra are joined, which is faster, up to this many entries.
_SMALL_SITE = 4096


@dataclass(frozen=True, eq=False)
class Frame:
    """The network in one basis: its kernel and its start."""

    kernel: Kernel
    gauge: Gauge | None
    #: the logarithm of all that was taken out of the tensors
    log_scale: complex
    start: Array


class Solver:
    """Iterates until a fixed point is found that can be trusted.

    The network must be normalised.
    """

    def __init__(
        self, network: Network, hierarchy: Hierarchy, settings: Settings
    ) -> None:
        self.settings, self.hierarchy = settings, hierarchy
        self.status = NOT_RUN
        self.mdiffs: list[float] = []
        self.network = network
        self.bp: PlainBP | None = None

        init = settings.init
        self._warm = init if isinstance(init, Messages) else None
        self.gauge_name = settings.gauge
        if settings.gauge == "auto":
            self.gauge_name = "keep" if network.nonnegative else "uniform"
        # plain BP and exact contraction are the same in every basis
        trivial = hierarchy.bethe or not hierarchy.essential.any()
        self._gauged = self.gauge_name == "uniform" and not trivial
        self._check_warm_start()
        self.is_zero = not all(t.peaks().all() for t in network.layers)
        layout = network.layout
        if self._gauged:
            require_room(self.network, settings.max_memory)
        self._joined = (
            layout.layered
            and not trivial
            and layout.entries(layout.scopes).max() <= _SMALL_SITE
        )
        first = self._in_basis(0)
        self._stages = choose_stages(
            settings, hierarchy, first[0].nonnegative, self._gauged
        )
        self._plan = make_plan(
            hierarchy, any(not stage.convex for stage in self._stages)
        )
        self.frame = self._frame(*first)
        #: whether the BP run that gave the start converged, if there was one
        self.bp_converged = self.bp is None or self.bp.converged
        if not self._gauged:
            # only a gauge needs it again, and it is as large as the network
            self.bp = None
        self.is_zero = self.is_zero or self.kernel.is_empty()
        self._run = Iteration(
            self.kernel, self._stages.pop(0), self.frame.start
        )
        #: each stage so far, and the sweep at which it began
        self.history = [(0, self._run.stage)]
        #: the closest that an abandoned stage came, and a run to confirm
        self._fallback: tuple[Frame, Iteration] | None = None
        self._doubted: Iteration | None = None
        self._confirmed = False

    @property
    def kernel(self) -> Kernel:
        return self.frame.kernel

    @property
    def x(self) -> Array:
        return self._run.x

    @property
    def method(self) -> str:
        return self._run.stage.method

    @property
    def residual(self) -> float:
        return 0.0 if self.is_zero else self._run.residual

    @property
    def default_tol(self) -> float:
        return 2e-5 if bk.is_single(self.network.like) else 1e-8

    def log_z(self) -> complex:
        """The logarithm of Z, without the network's exponent."""
        if self.is_zero:
            return complex(-math.inf)
        return self.kernel.log_z(self.x) + self.frame.log_scale

    def messages(self) -> Messages:
        messages, gauge = self.kernel.export(self.x), self.frame.gauge
        if gauge is None or gauge.number is None or self.bp is None:
            return messages
        anchor = self.bp.kernel.export(self.bp.x)
        return replace(messages, basis=gauge.number, anchor=anchor)

    def follow(self, earlier: Solver) -> None:
        """Count the sweeps of an abandoned solver as the first of this one."""
        self.mdiffs = list(earlier.mdiffs)
        self.history = [*earlier.history, (len(self.mdiffs), self._run.stage)]

    def run(
        self, budget: int, tol: float, report: Callable[[list[float]], None]
    ) -> None:
        def record(residuals: list[float]) -> None:
            self.mdiffs += residuals
            report(residuals)

        if self.is_zero:
            self.status = CONVERGED
        if self.is_zero or self.status in (DIVERGED, COLLAPSED):
            return
        if self.status == CONVERGED and self.residual <= tol:
            return
        end, status = len(self.mdiffs) + budget, None
        while status is None:
            outcome = self._run.advance(end - len(self.mdiffs), tol, record)
            if outcome is Outcome.OUT_OF_SWEEPS:
                status = ITERATION_LIMIT
            elif outcome is Outcome.SETTLED:
                self._run.forget()
                status = self._judge(tol)
            elif (
                self._run.lowest < 500 * bk.precision(self.x) and self._stages
            ):
                # only rounding stands in the way, which no other stage mends
                self._run = Iteration(
                    self.kernel,
                    replace(self._run.stage, patience=math.inf, diis=False),
                    self._run.best,
                )
                self._stages = []
            else:
                status = self._fall_back(DIVERGED)
        self.status = status

    def _judge(self, tol: float) -> str | None:
        """The status of a settled run, or None if another stage is to run."""
        run, kernel, start = self._run, self.kernel, self.frame.start
        log_z = kernel.log_z(run.x)
        if log_z.real == -math.inf:
            # signed terms can cancel, but positive ones have only underflowed
            if not kernel.positive:
                self.is_zero = True
                return CONVERGED
            return self._fall_back(COLLAPSED)
        if not kernel.positive and cancels(run):
            if not self.hierarchy.is_forest:
                return self._fall_back(DIVERGED)
            self.is_zero = True
            return CONVERGED
        if not np.isfinite(log_z) or self._has_wrong_sign(
            log_z + self.frame.log_scale
        ):
            return self._fall_back(DIVERGED)
        suspect = is_suspect(run, start, tol)
        if suspect and run.stage.descends and is_impossible(kernel, run.x):
            return COLLAPSED
        if self._doubted is not None:
            verdict = compare(kernel, self._doubted.x, run.x)
            if verdict >= 0:
                self._run = self._doubted if verdict else run
                self._doubted, self._confirmed = None, True
        # BP's own fixed points are what is asked for, wherever they lie
        plain = self.hierarchy.bethe and not kernel.positive
        if plain or self._confirmed or not suspect:
            return CONVERGED
        if self._gauged:
            return self._fall_back(COLLAPSED)
        if self._stages and kernel.positive:
            self._doubted = run
            return self._fall_back(COLLAPSED)
        if run.stage.descends or not is_collapsed(kernel, run.x, start):
            return CONVERGED
        return self._fall_back(COLLAPSED)

    def _has_wrong_sign(self, log_z: complex) -> bool:
        """Whether a norm came out negative or complex."""
        return self.network.hermitian and math.cos(log_z.imag) < 0.99

    def _fall_back(self, reason: str) -> str | None:
        """Move on to the next stage, or else return `reason` as the status."""
        run = self._run
        run.forget()
        if (
            reason == DIVERGED
            and self._doubted is not None
            and run.lowest < 1e-3
            and compare(self.kernel, self._doubted.x, run.best) >= 0
        ):
            self._run, self._doubted, self._confirmed = (
                self._doubted,
                None,
                True,
            )
            return CONVERGED
        if reason == DIVERGED and (
            self._fallback is None or run.lowest < self._fallback[1].lowest
        ):
            self._fallback = self.frame, run
        if not self._stages:
            if reason == DIVERGED and self._fallback is not None:
                self.frame, run = self._fallback
                run.x, run.residual, self._run = run.best, run.lowest, run
            return reason
        stage = self._stages.pop(0)
        if stage.basis != run.stage.basis:
            self.frame = self._frame(*self._in_basis(stage.basis))
        x = self.frame.start
        near = reason == DIVERGED and run.residual < 0.05
        # a slow run may be leaving a saddle, which a restart would find again
        steady = run.stage.descends and self.kernel.positive
        if near and (steady or self.hierarchy.bethe):
            x = run.x
        self._run = Iteration(self.kernel, stage, x)
        self.history.append((len(self.mdiffs), stage))
        return None

    def _check_warm_start(self) -> None:
        warm = self._warm
        if warm is None or warm.fingerprint == self.hierarchy.fingerprint:
            return
        bethe = bethe_hierarchy(self.network.layout)
        if warm.fingerprint != bethe.fingerprint:
            raise ValueError(
                "The messages given as init belong to other regions, or to a "
                "network of another shape. Use those of a run with the same "
                "regions or with 'bp', and build both networks in one order."
            )

    def _in_basis(self, basis: int) -> tuple[Network, Gauge | None, complex]:
        """The network to sweep, its gauge, and the scale taken out of it."""
        if self._gauged:
            first = (self._warm and self._warm.basis) or 0
            gauge = uniform_gauge(self._plain_bp(), first + basis)
        elif self._joined:
            gauge = identity_gauge(self.network)
        else:
            return self.network, None, self.network.log_scale
        network = gauge.apply().normalised()
        return network, gauge, self.network.log_scale + network.log_scale

    def _frame(
        self, network: Network, gauge: Gauge | None, log_scale: complex
    ) -> Frame:
        settings, warm = self.settings, self._warm
        papers_bp = settings.method == "damped" and self.hierarchy.bethe
        parallel = settings.update == "parallel" or (
            settings.update == "auto" and papers_bp
        )
        kernel = choose_kernel(
            self._plan, network, parallel, settings.max_memory
        )

        if (
            warm is not None
            and warm.fingerprint == self.hierarchy.fingerprint
            and warm.basis == (gauge and gauge.number)
        ):
            start = kernel.load(warm)
        elif settings.init == "random":
            start = random_start(kernel, settings.seed)
        elif settings.init == "uniform" or not kernel.size:
            start = kernel.uniform()
        elif self.hierarchy.bethe:
            start = bp_start(kernel, settings.seed)
        else:
            beliefs = self._plain_bp().beliefs()
            if gauge is not None:
                flat = beliefs.spread(gauge.changed)
                beliefs = beliefs.holding(np.where(flat, 1, beliefs.data))
            start = kernel.from_beliefs(beliefs)
            if self.network.layout.layered and not self._gauged:
                # BP cannot break the symmetry between ket and bra
                start = start * random_start(kernel, settings.seed)
        return Frame(kernel, gauge, log_scale, start)

    def _plain_bp(self) -> PlainBP:
        if self.bp is None:
            warm = self._warm
            warm = warm if warm is None or warm.bethe else warm.anchor
            tight = not self.network.nonnegative or self._gauged
            self.bp = run_bp(self.network, self.settings, warm, tight)
        return self.bp
