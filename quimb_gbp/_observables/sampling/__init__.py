"""Samples, and unbiased estimates of Z, for finite non-negative networks."""

from .annealing import Annealer
from .guided import Guide
from .indices import exact_samples, on_indices
from .pooled import pooled_samples

__all__ = [
    "Annealer",
    "Guide",
    "exact_samples",
    "on_indices",
    "pooled_samples",
]
