"""Problems for the homotopy solver. All share a few forms, since each takes time to compile."""

from dataclasses import replace

import numpy as np

from ddprec.runtime.stack import mpi, require_dolfinx
from elliptic.homotopy import Problem, benchmark, benchmark_meshes, solve

# From Ipopt, or from an independent code for the paper's method: objective and active nodes.
REFERENCE = {
    (2, 20): (0.010026474, 307),
    (2, 40): (0.010568137, 1151),
    (2, 80): (0.010760190, 4517),
    (2, 160): (0.010826061, 17905),
    (3, 12): (0.0037641553, 721),
    (3, 20): (0.004166472, None),
}
FAMILY = [  # 2D, N = 64, a = 10⁻ᵖ, b = 10ᵖ
    (1.0239161e-4, 647),
    (7.6321666e-4, 1119),
    (0.010718760, 2907),
    (0.035038802, 3505),
    (0.056616482, 3405),
    (0.068922723, 2933),
]


def square(n, comm=None):
    return benchmark_meshes(2, n, nested=False, comm=comm)[0]


def alone(n, **options):
    """The benchmark's solution on this rank alone."""
    return solve(benchmark(), square(n, mpi().COMM_SELF), **options)


def cubic(target, *, gamma=1e-3, weight=1.0, factor=1.0, cube=1.0, source=None, **keywords):
    """min weight (‖u − target‖² + γ‖q‖²)/2 with factor (−Δu + cube u³ − q − source) = 0."""
    fem = require_dolfinx("the tests").fem
    from ufl import dot, dx, grad

    def field(u, data):
        function = fem.Function(u.function_space)
        function.interpolate(data or (lambda x: 0 * x[0]))
        return function

    def objective(u, q):
        first, second = fem.Constant(u.function_space.mesh, np.array([weight, weight * gamma]))
        return (first * (u - field(u, target)) ** 2 + second * q**2) / 2 * dx

    def equation(u, q, v):
        scale, power = fem.Constant(u.function_space.mesh, np.array([factor, cube]))
        return scale * (dot(grad(u), grad(v)) + (power * u**3 - q - field(u, source)) * v) * dx

    return replace(Problem(objective=objective, equation=equation), **keywords)


def bump(x):
    return np.sin(np.pi * x[0]) * np.sin(np.pi * x[1])
