"""GBP beside quimb's other methods."""

from .run import compare
from .table import Comparison

__all__ = ["Comparison", "compare"]
