"""Compile UFL expressions without FFCx's lock files, as `forms` does for forms."""

from typing import Any

import numpy as np

from .forms import _built
from .stack import mpi, require_dolfinx


def compile_expression(expression: Any, points: np.ndarray) -> Any:
    """`dolfinx.fem.Expression` at these points of the reference cell. Does not communicate."""
    dolfinx = require_dolfinx("compiling an expression")
    compiler, jit = {"scalar_type": np.float64}, dolfinx.jit.get_options()
    jit |= {"cache_dir": _built((expression, points), compiler, jit)}
    return dolfinx.fem.Expression(expression, points, mpi().COMM_SELF, compiler, jit, np.float64)
