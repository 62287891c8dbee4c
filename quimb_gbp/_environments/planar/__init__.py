"""Environments in two dimensions, whose messages are matrix product states."""
