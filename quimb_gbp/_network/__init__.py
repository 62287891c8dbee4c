"""Check a quimb network or unit cell, and reduce it to factors."""

from .cell import UnitCell, as_network
from .layout import Layout
from .network import Network
from .reduce import read_layout, read_network
from .tables import Tables

__all__ = [
    "Layout",
    "Network",
    "Tables",
    "UnitCell",
    "as_network",
    "read_layout",
    "read_network",
]
