"""Sweeps over the messages, and local partition functions."""
