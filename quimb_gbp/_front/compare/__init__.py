"""GBP beside quimb's other methods."""

from .run import compare

__all__ = ["compare"]
