"""Z and its gradient, marginals, environments and density matrices."""

from .._solver import ExactSolver, Solution
from .exact import ExactQueries
from .gradient import slopes, with_gradient
from .local import LocalQueries
from .queries import Queries
from .value import Value

__all__ = [
    "LocalQueries",
    "Queries",
    "Value",
    "queries",
    "slopes",
    "with_gradient",
]


def queries(solution: Solution | ExactSolver, is_zero: bool) -> Queries:
    if isinstance(solution, ExactSolver):
        return ExactQueries(solution, is_zero)
    return LocalQueries(solution)
