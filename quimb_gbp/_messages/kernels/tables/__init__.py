"""The compiled kernel, in which each parent is a table of beliefs."""
