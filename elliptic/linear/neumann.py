"""Simon's benchmark: control of −Δy + y = u with Neumann conditions, and his preconditioner."""

from typing import Any

import numpy as np
import scipy.linalg

from ddprec import (
    Operator,
    SaddlePoint,
    amg_inverse,
    block,
    block_diagonal,
    diagonal,
    direct_inverse,
)
from ddprec.interop import local_rows
from ddprec.runtime import checks
from ddprec.runtime.memory import require_memory
from ddprec.runtime.ranks import ALONE
from ddprec.runtime.stack import mpi, require_dolfinx

from .iteration import MAX_ITERATIONS, Result, iterate, require_limits
from .matrices import INNER_SOLVES
from .square import UnitSquare, corner_bump, node_count

KRYLOV_METHODS = ("minres", "symmlq")


class NeumannControl:
    """Minimise ½‖y − ŷ‖² + ½ β ‖u‖², with y in P1 and u in discontinuous P1, on this rank alone:

        ⎡ M_y    0     A  ⎤ ⎡y⎤   ⎡M_y ŷ⎤
        ⎢  0   β M_u  −Bᵀ ⎥ ⎢u⎥ = ⎢  0  ⎥
        ⎣  A    −B     0  ⎦ ⎣p⎦   ⎣  0  ⎦

    A is stiffness plus mass, and β is Simon's ν. The preconditioner is P⁻¹ = Lᵀ L with
    L = diag(D_y^(−1/2), (β D_u)^(−1/2), D_y^(1/2) Ã⁻¹), where D is the diagonal of M. Ã⁻¹ is exact
    if `inner` is "direct". For "amg" it is a V-cycle with `sweeps` Gauss-Seidel sweeps a side.
    """

    def __init__(
        self, n: int = 16, *, beta: float = 1.0, inner: str = "direct", sweeps: int = 1
    ) -> None:
        n, self._beta = checks.count("n", n), checks.positive("beta", beta)
        checks.choice("inner", inner, INNER_SOLVES)
        checks.count("sweeps", sweeps)
        fem = require_dolfinx("the Neumann benchmark").fem
        require_memory(ALONE, 4000 * node_count(n), f"the solve with n = {n}")
        with UnitSquare(n, mpi().COMM_SELF) as square:
            controls = fem.functionspace(square.mesh, ("DG", 1))
            self._state_mass = local_rows(square.mass())
            self._control_mass = local_rows(square.mass(controls, controls))
            coupling = local_rows(square.mass(columns=controls))
            equation = local_rows(square.laplacian()) + self._state_mass
        self._square, self._controls, self._target = square, controls, corner_bump(square.points)

        objective = block_diagonal([self._state_mass, self._beta * self._control_mass])
        self._system = SaddlePoint([objective, None], [block([[equation, -coupling]])])
        if inner == "amg":
            inverse = amg_inverse(equation, sweeps=sweeps, strong_couplings=True)
        else:
            inverse = direct_inverse(equation)
        state_root = np.sqrt(self._state_mass.diagonal())
        control_scale = diagonal((self._beta * self._control_mass.diagonal()) ** -0.5)
        adjoint_scale = diagonal(state_root) @ inverse
        self._factor = block_diagonal([diagonal(1 / state_root), control_scale, adjoint_scale])
        self._scaled_coupling: Operator = adjoint_scale @ coupling @ control_scale

    def solve(
        self, *, krylov: str = "minres", rtol: float = 1e-8, max_iterations: int = MAX_ITERATIONS
    ) -> Result:
        """Solve by "minres" or "symmlq". Raises `ddprec.ConvergenceError` short of `rtol`."""
        checks.choice("krylov", krylov, KRYLOV_METHODS)
        require_limits(rtol, max_iterations)
        nodes, rhs = self._target.size, np.zeros(self._system.shape[0])
        rhs[:nodes] = self._state_mass @ self._target
        preconditioner = self._factor.T @ self._factor
        last = iterate(self._system, rhs, preconditioner, krylov, rtol, max_iterations)
        state, control, adjoint = np.split(last.solution, [nodes, -nodes])
        misfit = state - self._target
        cost = self._beta * control @ (self._control_mass @ control)
        return last.conclude(
            state=state,
            control=control,
            adjoint=adjoint,
            objective=float(misfit @ (self._state_mass @ misfit) + cost) / 2,
            unknowns=rhs.size,
        )

    def spectrum(self) -> dict[str, Any]:
        """Simon's tables, by dense linear algebra.

        `sigma_min` and `sigma_max` are singular values of D_y^(1/2) Ã⁻¹ B (β D_u)^(−1/2).
        `eigenvalues` are those of the preconditioned system, at the ends of its positive and its
        negative part, in falling order.
        """
        require_spectrum_memory(self._square.n)
        singular = scipy.linalg.svdvals(self._scaled_coupling.T.toarray())
        dense = (self._factor @ self._system @ self._factor.T).toarray()
        values = scipy.linalg.eigvalsh(dense, overwrite_a=True)
        negative = self._target.size  # one for each constraint
        return {
            "eigenvalues": values[[-1, negative, negative - 1, 0]].tolist(),
            "sigma_min": float(singular[-1]),
            "sigma_max": float(singular[0]),
        }

    def functions(self, result: Result) -> dict[str, Any]:
        """The target, and a result's state, control and adjoint, as DOLFINx functions."""
        return {
            "state": self._square.function(result.state),
            "control": self._square.function(result.control, self._controls),
            "adjoint": self._square.function(result.adjoint),
            "target": self._square.function(self._target),
        }


def require_spectrum_memory(n: int) -> None:
    """Making the dense matrix takes three of its size."""
    order = 8 * node_count(checks.count("n", n))
    require_memory(
        ALONE, 3 * 8 * order**2, f"the spectrum with n = {n}, which is computed densely,"
    )
