"""Transient optimal control, parallel in time."""

from . import gallery
from .problem import ControlProblem
from .result import Result
from .solver import SchurSystem, solve

__all__ = ["ControlProblem", "Result", "SchurSystem", "gallery", "solve"]
