"""The compiled kernel, in which each parent is a table of beliefs."""

from .kernel import TableKernel, table_cost

__all__ = ["TableKernel", "table_cost"]
