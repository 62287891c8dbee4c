"""BP's or GBP's messages as an environment."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ..._base import backend as bk
from ..._base.backend import Array
from ..._base.ragged import Floats, Ragged
from ..._contract.product import aligned, onto
from ..._contract.scaled import peak_of
from ..._messages.kernels.tables.kernel import TableKernel
from ..._messages.solver import Solution
from ..._network.network import Network
from ..._network.tiling import Tiling
from ..._samplers.guided import Guide
from ..._samplers.indices import on_indices
from ..._samplers.pooled import pooled_samples
from .. import constants as c
from ..environment import Draws, Environment, Local
from ..groups import Group, Opening, Place
from .again import nudged_solution, relaxation_rate, tiled_solution
from .charges import Charges, find_charges
from .dense import State, dense_state, support_state
from .gradient import factor_gradients, tensor_gradients
from .marginals import all_marginals
from .patches import Patches
from .response import varied_state
from .skeleton import ratios
from .stitch import Stitcher


class Beliefs(Environment):
    """The regions around a group, with the messages that enter them.

    `varied` gives the user's factors and the dense state as functions of the
    tensors. Otherwise they are those of the `solution`.
    """

    responds = True

    def __init__(
        self, solution: Solution, varied: tuple[Network, State] | None = None
    ) -> None:
        self.solution, setup = solution, solution.setup
        self.network = varied[0] if varied else setup.network
        self._varied = varied[1] if varied else None
        super().__init__(self.network.source, solution.budget)
        self.layout = self.network.layout
        #: whether the regions are those of plain BP
        self.is_bp = setup.kernel.wiring.region_graph.bethe
        # GBP's linear equation takes ten times as long as its own sweeps
        self.can_be_nudged = not self.is_bp

    def log_z(self) -> complex:
        return self.solution.outcome.log_z

    def around(self, groups: Sequence[Group]) -> list[Local]:
        closed = (self._from_table(group) for group in groups)
        return [
            Local.of(self.closed(group, set()) if x is None else x)._replace(
                # a hop has no product of means to fall back on
                joined=not (self.source.modes and self.is_far(group))
            )
            for group, x in zip(groups, closed)
        ]

    def closed(self, group: Group, extra: set[Place]) -> Array:
        """A group in the regions around it, and around `extra` factors."""
        array = self.patches.closed(group, extra)
        # plain BP may break the symmetry of a dense state, as quimb's does
        if group.opening is Opening.CUT and not self.is_bp and self._charges:
            allowed = self._charges.in_density_matrix(self.groups, group)
        elif group.opening is Opening.HOLE and self._charges:
            allowed = self._charges.in_hole(self.groups, group)
        else:
            return array
        return array * bk.convert(allowed, array)

    def ratios(self, groups: Sequence[Group]) -> list[Local]:
        return [Local.of(ratios(self.patches, g, [set()])) for g in groups]

    def is_far(self, group: Group) -> bool:
        stitcher = self.stitcher
        codes: Any = [self.layout.index_code(*i) for i in group.indices]
        if None not in codes and stitcher.parent_with(codes):
            return False
        ends = [stitcher.centre(self.groups, [i]) for i in group.indices]
        return not all(stitcher.are_near(ends[0], other) for other in ends)

    def supercell(self, shape: tuple[int, ...]) -> tuple[Beliefs, Tiling]:
        arrays = [bk.to_double(x) for x in self.source.arrays]
        tiling = Tiling(replace(self.source, arrays=arrays), shape)
        return Beliefs(tiled_solution(self.solution, tiling)), tiling

    def nudged(self, tensors: list[Array]) -> Beliefs:
        return Beliefs(nudged_solution(self.solution, tensors))

    def index_matrices(
        self, indices: Iterable[Place], physical: bool
    ) -> list[np.ndarray]:
        if physical:
            return super().index_matrices(indices, physical)
        marginals, names = self.marginals(), self.layout.names
        return [marginals[names[i]] for i, _ in indices]

    def gradient(self) -> list[np.ndarray]:
        by_factor = factor_gradients(self.solution)
        return self.in_users_gauge(tensor_gradients(self.network, by_factor))

    def marginals(self) -> dict[Hashable, np.ndarray]:
        return all_marginals(self.solution)

    def parameters(self) -> list[np.ndarray]:
        """The tensors, and then each layer of the factors that they make."""
        tensors = super().parameters()
        layers = (bk.convert(t.data, tensors[0]) for t in self.network.layers)
        return [*tensors, *map(bk.copy, layers)]

    def varied(self, parameters: list[Array]) -> Beliefs:
        count = len(self.source.arrays)
        source = replace(self.source, arrays=parameters[:count])
        network = replace(
            self.network.holding(parameters[count:]), source=source
        )
        state = varied_state(self.solution, network)
        return Beliefs(self.solution, (network, state))

    def onto_tensors(self, gradients: list[np.ndarray]) -> list[np.ndarray]:
        count = len(self.source.arrays)
        indirect = tensor_gradients(self.network, gradients[count:])
        return [a + b for a, b in zip(gradients, indirect)]

    def in_users_gauge(self, gradients: list[np.ndarray]) -> list[np.ndarray]:
        if self.network.diagonal_gauge is None:
            return gradients
        return [
            bk.multiply(x, self.network.gain(i))
            for i, x in enumerate(gradients)
        ]

    def sample(
        self,
        count: int,
        rng: np.random.Generator,
        executor: Executor | None,
        guided: Environment | None = None,
    ) -> Draws:
        if self.solution.setup.gauge or not self.network.nonnegative:
            raise ValueError(
                "Sampling needs beliefs that are probabilities. Name regions "
                "such as 'bp' or 'r1', without 'sites:', and use gauge='keep'."
            )
        guides = (guided or self).guides(True), self.guides(False)
        variables, weights, log_z, worth = pooled_samples(
            *guides, count, rng, executor
        )
        drawn: Any = on_indices(self.network, variables, rng)
        return Draws(
            {self.layout.names[i]: x for i, x in drawn.items()},
            weights,
            log_z,
            worth,
        )

    def softness(self) -> float:
        return relaxation_rate(self.solution)

    def guides(self, solved: bool) -> list[tuple[Guide, float]]:
        return [(Guide.of(self.solution, solved), 1.0)]

    @cached_property
    def divides_by_zero(self) -> bool:
        """Whether a belief that clusters divide by has an entry of 0."""
        solution, degrees = self.solution, self.layout.degrees
        kernel = solution.setup.kernel
        beliefs = kernel.beliefs(solution.outcome.state)
        zeros = (
            beliefs.reduce(np.add, 1 * (abs(beliefs.data) < c.ZERO_BELIEF)) > 0
        )
        if self.is_bp:
            return bool(zeros[degrees[degrees > 1] > 2].any())
        return bool(zeros.any()) or kernel.size < kernel.wiring.dense_ptr[-1]

    @cached_property
    def state(self) -> State:
        """Dense messages, which need only be right where beliefs are not 0."""
        return self._varied or support_state(self.solution)

    @cached_property
    def stitcher(self) -> Stitcher:
        """Finds the factors and the regions near an index."""
        return Stitcher(self.solution.setup.kernel.wiring)

    @cached_property
    def patches(self) -> Patches:
        """Makes the small network around any factors."""
        solution = self.solution
        state = self._varied or dense_state(solution)
        like = bk.detach(self.network.like) if self._varied else solution.like
        gauge = solution.setup.gauge
        return Patches(state, gauge, self.groups, like, self.budget)

    @cached_property
    def _charges(self) -> Charges | None:
        return find_charges(self.solution.setup.network)

    def _from_table(self, group: Group) -> Array | None:
        """A marginal read from one parent's table, which may be sparse."""
        setup, stitcher = self.solution.setup, self.stitcher
        if group.opening is not Opening.SHOWN or self._varied or setup.gauge:
            return None
        codes: Any = [self.layout.index_code(*i) for i in group.indices]
        if None in codes or not isinstance(setup.kernel, TableKernel):
            return None
        codes = list(dict.fromkeys(codes))
        if not (parent := stitcher.parent_with(codes)):
            return None
        members = stitcher.codes(stitcher.graph.parents, parent)
        ((_, table),) = setup.kernel.marginals(
            self.solution.outcome.state,
            np.array(parent[:1]),
            Ragged.from_rows([map(members.index, codes)]),
        )
        axes = self.layout.index_axes(codes)
        joint = onto((table.reshape([*axes.values()]), [*axes]), group.output)
        return bk.convert(joint / (peak_of(joint) or 1.0), self.solution.like)

    def _log_gauge(self, hole: Group) -> Floats:
        total = np.zeros([1] * len(hole.output))
        if self.network.diagonal_gauge is None:
            return total
        on_legs, on_tensors = self.network.diagonal_gauge
        for i, cell in hole.inside:
            total = total + on_tensors[i]
            labels = self.groups.tensor((i, cell))[1]
            for leg, k in enumerate(labels, self.source.indices.legs.ptr[i]):
                if k in hole.output:
                    total = total + aligned(on_legs[leg], [k], [*hole.output])
        return total
