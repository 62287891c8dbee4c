"""Generalized belief propagation for quimb tensor networks.

Importing this package adds ``contract_gbp``, ``norm_gbp``,
``partial_trace_gbp`` and ``compute_local_expectation_gbp`` to quimb's
networks.
"""

from . import models
from ._base.errors import AccuracyWarning, ConvergenceWarning, TooLargeError
from ._front.compare.run import compare
from ._front.compare.table import Comparison
from ._front.estimate import Estimate, estimate
from ._front.gbp import GBP
from ._front.methods import attach_methods as _attach_methods
from ._front.methods import (
    compute_local_expectation_gbp,
    contract_gbp,
    norm_gbp,
    partial_trace_gbp,
)
from ._front.norm import NormGBP
from ._front.region_graph import RegionGraph
from ._front.samples import Samples
from ._messages.kernels.base import Messages
from ._network.cell import UnitCell
from ._regions.builders import Blocks, Cages, Joined, Loops, Windows
from ._regions.placement import Planar

__version__ = "0.3.0"

__all__ = [
    "GBP",
    "AccuracyWarning",
    "Blocks",
    "Cages",
    "Comparison",
    "ConvergenceWarning",
    "Estimate",
    "Joined",
    "Loops",
    "Messages",
    "NormGBP",
    "Planar",
    "RegionGraph",
    "Samples",
    "TooLargeError",
    "UnitCell",
    "Windows",
    "compare",
    "compute_local_expectation_gbp",
    "contract_gbp",
    "estimate",
    "models",
    "norm_gbp",
    "partial_trace_gbp",
]

_attach_methods()
