"""The limits of a call, and the one model of what work costs.

Every choice between methods, and every refusal, rests on these figures. They
are those of NumPy on one core of a desktop processor.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from . import backend as bk
from .backend import Array
from .errors import TooLargeError

#: The default limit on memory in bytes, which suits a machine of 16 GB.
DEFAULT_MAX_MEMORY = 12e9
#: The seconds of one multiplication inside a matrix product.
OPERATION = 1e-10
#: The seconds to write one entry of an array that is too large for the cache.
ENTRY = 6e-9
#: The seconds that Python takes to plan and start one pairwise product.
CALL = 4e-5
#: A product holds this many arrays of its largest size: two operands, a
#: transposed copy and the result.
WORKSPACE = 4
#: No work of more operations than this is started: it would take a day.
MOST_OPERATIONS = 1e15

_SMALLER_REGIONS = "Choose smaller regions (such as 'r1' or 'bp')"


def seconds_for(
    operations: float, entries: float = 0, calls: float = 0
) -> float:
    """The predicted time of multiplications, written entries and products."""
    return OPERATION * operations + ENTRY * entries + CALL * calls


def bytes_for(entries: float, like: Array | None = None) -> float:
    """The memory of so many entries, in double precision.

    They are taken to be complex unless `like` is a real array.
    """
    return entries * (16 if like is None or bk.is_complex(like) else 8)


@dataclass(frozen=True)
class Budget:
    """The bytes and the seconds that a whole call may take."""

    memory: float = DEFAULT_MAX_MEMORY
    seconds: float = math.inf

    def entries(self, like: Array | None = None) -> float:
        """How many entries of the kind of `like` fit in the memory."""
        return self.memory / bytes_for(1, like)

    def fits_product(self, entries: float) -> bool:
        """Whether there is room to contract arrays of so many entries."""
        return WORKSPACE * entries <= self.entries()

    def less(self, held: float) -> Budget:
        """What is left while `held` bytes are in use."""
        return replace(self, memory=self.memory - held)

    def require(
        self, what: str, need: float, way_out: str = _SMALLER_REGIONS
    ) -> None:
        """Raise `TooLargeError` if `what` needs more bytes than there are."""
        if need > self.memory:
            raise TooLargeError(
                f"{what} would need about {need / 1e9:.3g} GB of memory, and "
                f"the limit leaves {self.memory / 1e9:.3g} GB for that. "
                f"{way_out}, or raise max_memory (in bytes)."
            )
