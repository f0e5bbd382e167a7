"""Nonlinear elliptic control with bounds, by Pearson and Potschka's sequential homotopy method."""

from .driver import SOLVERS, solve
from .gallery import benchmark, benchmark_meshes
from .problem import Problem
from .result import Result, Step

__all__ = ["SOLVERS", "Problem", "Result", "Step", "benchmark", "benchmark_meshes", "solve"]
