"""Run one attempt: its start, its gauge, its iteration and its status."""

from .attempt import Attempt, Grouping, Outcome, Stage, Start, Status
from .exact import ExactSolver
from .frames import Frame
from .solver import Report, Solution, Solver, default_tol

__all__ = [
    "Attempt",
    "ExactSolver",
    "Frame",
    "Grouping",
    "Outcome",
    "Report",
    "Solution",
    "Solver",
    "Stage",
    "Start",
    "Status",
    "default_tol",
]
