"""Choose regions and close them under intersection, without any arrays."""

from .builders import Blocks, Builder, Cages, Joined, Loops, Windows
from .choose import choose_hierarchy, presets
from .hierarchy import Hierarchy, bethe_hierarchy

__all__ = [
    "Blocks",
    "Builder",
    "Cages",
    "Hierarchy",
    "Joined",
    "Loops",
    "Windows",
    "bethe_hierarchy",
    "choose_hierarchy",
    "presets",
]
