"""Check a quimb network, group its tensors, and reduce it to factors."""

from .balance import balanced
from .cell import UnitCell, as_network
from .grouping import by_site
from .layout import Layout
from .network import Network, Recipe
from .reduce import assemble, lay_out
from .sectors import count_sectors
from .source import Source, read_shape, read_source
from .spins import on_spins
from .tables import Tables

__all__ = [
    "Layout",
    "Network",
    "Recipe",
    "Source",
    "Tables",
    "UnitCell",
    "as_network",
    "assemble",
    "balanced",
    "by_site",
    "count_sectors",
    "lay_out",
    "on_spins",
    "read_shape",
    "read_source",
]
