"""Sweeps over the messages, and local partition functions."""

from .base import Kernel, Messages
from .batched import BatchedKernel
from .choose import batched_kernel, choose_kernel
from .passes import Passes
from .plan import Plan, make_plan
from .tables import TableKernel

__all__ = [
    "BatchedKernel",
    "Kernel",
    "Messages",
    "Passes",
    "Plan",
    "TableKernel",
    "batched_kernel",
    "choose_kernel",
    "make_plan",
]
