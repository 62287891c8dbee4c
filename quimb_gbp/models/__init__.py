"""The models of the paper, with exact values where they are known.

Each builder returns a `UnitCell`, or a finite network if it is given a shape.
"""

from ._aklt import aklt, spin_operators
from ._ice import ice, ice_reference
from ._ising import ising, spin_glass, thermodynamics, villain, villain_exact
from ._peps import random_peps

__all__ = [
    "aklt",
    "ice",
    "ice_reference",
    "ising",
    "random_peps",
    "spin_glass",
    "spin_operators",
    "thermodynamics",
    "villain",
    "villain_exact",
]
