"""Cluster corrections: solve on small regions, and evaluate on large ones.

The method is that of Gray et al., arXiv:2510.05647, and on top of GBP that of
Welling, Gelfand and Ihler (2012).
"""
