"""Check a quimb network or unit cell, and reduce it to factors."""

from .cell import UnitCell, as_network
from .layout import Layout
from .network import Network
from .reduce import read_layout, read_network
from .sites import on_sites
from .tables import Tables

__all__ = [
    "Layout",
    "Network",
    "Tables",
    "UnitCell",
    "as_network",
    "on_sites",
    "read_layout",
    "read_network",
]
