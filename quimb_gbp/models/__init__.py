"""The models of the paper, with exact values where they are known.

`spin_glass` and `random_peps` are finite. The other builders return a
`UnitCell`, or a finite network if they are given a shape.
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
