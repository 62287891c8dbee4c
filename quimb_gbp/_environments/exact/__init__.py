"""Exact environments, from two passes over a contraction tree."""
