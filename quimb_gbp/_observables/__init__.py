"""Z and its gradient, marginals, environments and density matrices."""

from .local import LocalQueries
from .value import Value, environments, with_gradient

__all__ = ["LocalQueries", "Value", "environments", "with_gradient"]
