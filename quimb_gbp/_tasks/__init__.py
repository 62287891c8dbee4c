"""Measure and differentiate. These see only `Environment`."""
