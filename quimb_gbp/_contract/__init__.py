"""Contraction trees, their search and their executor."""
