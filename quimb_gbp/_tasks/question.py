"""What is asked of an environment, and what comes back."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from .._base import backend as bk
from .._base.backend import Array
from .._environments.environment import Environment
from .._environments.groups import Place, applied
from .._network.source import Source

#: From the gradient of a loss by the outputs, to that by each input.
Pullback = Callable[[np.ndarray], list[np.ndarray]]


@dataclass(frozen=True)
class Question:
    """Marginals, density matrices or the values of operators; or else ln Z."""

    #: for each answer, the names of its indices and their cells
    indices: Sequence[list[tuple[Hashable, int]]] = ()
    #: whether those are physical indices of a state
    physical: bool = False
    #: for each answer a matrix, or on a flat network a vector; or none at all
    operators: Sequence[Array] = ()
    #: the answers whose operator is one matrix an index, joined into a vector
    products: frozenset[int] = frozenset()
    #: whether two sites that lie far apart may go by linear response
    responds: bool = False
    #: whether to look for evidence that an answer is far off
    checks: bool = False
    #: quimb's rule for the norms of clusters: "local", "separate" or "global"
    normalized: str = "local"

    def only(self, answers: Sequence[int]) -> Question:
        """The question for some of the answers."""
        return replace(
            self,
            indices=[self.indices[k] for k in answers],
            operators=[self.operators[k] for k in answers if self.operators],
            products=frozenset(
                i for i, k in enumerate(answers) if k in self.products
            ),
        )

    def places(self, environment: Environment) -> list[list[Place]]:
        """For each answer, its indices in an environment's numbering."""
        number = environment.layout.index_number
        return [[(number[k], cell) for k, cell in row] for row in self.indices]


class Answer(NamedTuple):
    """All that was asked for, flattened into one vector."""

    values: Array
    #: the highest order of the environment that gave them, as `info` names it
    gloops: Any
    pullback: Pullback | None = None
    #: evidence that they are far off, in plain sentences
    doubts: tuple[str, ...] = ()


def factors_of(vector: Array, sizes: Sequence[int]) -> list[Array]:
    """The matrices of a product operator."""
    ends = np.cumsum([0, *(n * n for n in sizes)]).tolist()
    return [
        vector[a:b].reshape((n, n)) for a, b, n in zip(ends, ends[1:], sizes)
    ]


def with_product(source: Source, question: Question) -> Source:
    """``<psi|G|psi>`` as a network, for a question about one product G."""
    (names,), (G,), indices = (
        question.indices,
        question.operators,
        source.indices,
    )
    dtype = bk.promoted(source.like, [G])
    arrays = [bk.convert(x, x, dtype) for x in source.arrays]
    ket = {k: i for i, row in reversed([*enumerate(source.inds)]) for k in row}
    sizes = [indices.size[indices.number[name]] for name, _ in names]
    for (name, _), factor in zip(names, factors_of(G, sizes)):
        i = ket[name]
        arrays[i] = applied(factor, arrays[i], source.inds[i].index(name))
    return replace(source, arrays=arrays, is_norm=False, weights={})
