"""Ready-made problems. They take the same path through the solver as any other."""

import numpy as np
import scipy.sparse as sparse

from ddprec.runtime import checks
from ddprec.runtime.memory import require_memory
from ddprec.runtime.ranks import ALONE

from .problem import ControlProblem

__all__ = ["heat"]


def heat(
    points: int = 17, steps: int = 800, omega: float = 1e-3, nu: float = 1.0
) -> ControlProblem:
    """Cyr's heat control problem on (0, 1) × (0, 2) up to T = 1, by the five-point stencil.

    The grid has `points`² nodes. The unknowns are the inner ones, with y running fastest.
    """
    inner = checks.count("points", points, least=3) - 2
    if checks.number("nu", nu) < 0:
        raise ValueError(f"nu must not be negative, but is {nu}")
    require_memory(ALONE, 800 * inner**2, f"a grid of {points} × {points} points")
    hx, hy = 1 / (points - 1), 2 / (points - 1)
    x, y = np.meshgrid(hx * np.arange(1, inner + 1), hy * np.arange(1, inner + 1), indexing="ij")
    shape = (np.sin(2 * np.pi * x) * np.sin(2 * np.pi * y)).ravel()
    second = (
        2 * sparse.eye_array(inner) - sparse.eye_array(inner, k=1) - sparse.eye_array(inner, k=-1)
    )
    laplacian = sparse.kronsum(second / hy**2, second / hx**2, format="csr")
    return ControlProblem(
        stiffness=nu * hx * hy * laplacian,
        mass=hx * hy * sparse.eye_array(inner**2, format="csr"),
        initial=(-x * y * (x - 1) * (y - 2)).ravel(),
        target=lambda t: np.sin(2 * np.pi * t) * shape,
        end_time=1.0,
        steps=steps,
        omega=omega,
    )
