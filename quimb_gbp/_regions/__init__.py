"""Find regions and close them under intersection, without any arrays."""

from .builders import NAMED, Blocks, Builder, Cages, Joined, Loops, Windows
from .hierarchy import Hierarchy, bethe_hierarchy, kikuchi_hierarchy
from .junction import Cliques, JunctionTree, junction_tree, sweep_cost
from .named import named_hierarchy

__all__ = [
    "NAMED",
    "Blocks",
    "Builder",
    "Cages",
    "Cliques",
    "Hierarchy",
    "Joined",
    "JunctionTree",
    "Loops",
    "Windows",
    "bethe_hierarchy",
    "junction_tree",
    "kikuchi_hierarchy",
    "named_hierarchy",
    "sweep_cost",
]
