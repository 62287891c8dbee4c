"""Methods whose size can grow, and the rule that gives them an error bar."""

from .choose import ladders_for
from .climb import Climb
from .ladder import Ladder, Problem, Reading

__all__ = ["Climb", "Ladder", "Problem", "Reading", "ladders_for"]
