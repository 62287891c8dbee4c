"""Samples, and unbiased estimates of Z, for finite non-negative networks."""
