"""Families that were written after the rule was fixed."""

FAMILIES = []
