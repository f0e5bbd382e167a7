"""A problem on one mesh: residuals, matrices and norms at this rank's nodes.

A point is a 3 × n array of control, adjoint and state, the order of the saddle-point system.
"""

from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import numpy as np

from ddprec.runtime.ranks import together, total

from .derivatives import Derivatives
from .matrices import Matrices
from .meshes import free_nodes, nodal_space, vertices
from .problem import Problem, nodal, nodal_bounds

CONTROL, ADJOINT, STATE = range(3)
PREFIX = "elliptic_"


@dataclass(frozen=True)
class Linearisation:
    """Entries of the equation's derivative G_U, of H_U, and of the objective's part of H_U."""

    jacobian: np.ndarray
    hessian: np.ndarray
    tracking: np.ndarray


class Discretisation:
    """P1 elements for all three fields. Rows and columns of Dirichlet nodes are zero.

    The inner products are `weights` (M_Q, the diagonal of the mass matrix) for the control, and
    `stiffness` (M_U = M_Y) for state and adjoint.
    """

    def __init__(self, problem: Problem, mesh: Any, cleanup: ExitStack) -> None:
        from dolfinx import la

        self.problem, self.comm, self.dim = problem, mesh.comm, mesh.topology.dim
        self.space = nodal_space(mesh)
        self.nodes = self.space.dofmap.index_map.size_global
        self.forms = forms = Derivatives(problem, self.space)
        bilinear = [forms.jacobian, forms.tracking, forms.control_hessian, forms.control_jacobian]
        self.matrices = matrices = Matrices(self.space, [forms.mass, *bilinear])
        cleanup.callback(matrices.close)
        self._vector = la.vector(self.space.dofmap.index_map)
        self.points = vertices(self.space)
        self.free = free_nodes(self.space, self.points, problem.dirichlet)
        with together(self.comm):
            self.lower, self.upper = nodal_bounds(problem, self.points)
            self._held = nodal("boundary_value", problem.boundary_value, self.points[~self.free])

        self._interior = matrices.between(self.free, self.free)
        mass, stiffness = matrices.assemble(forms.mass), matrices.assemble(forms.stiffness)
        if not self.count(~self.free):
            stiffness += mass
        self.weights = mass[matrices.diagonal]
        if self.count(~(np.isfinite(stiffness[matrices.diagonal]) & (self.weights > 0))):
            raise ValueError("the mesh has cells without volume")
        self.mass, self.stiffness = mass * self._interior, stiffness * self._interior
        self.metric = matrices.operator("metric", self.pinned(self.stiffness))
        self._tracking = matrices.assemble(forms.tracking) * self._interior
        self.sign = 1.0
        self._orient()
        self._set_up_control()

    def _orient(self) -> None:
        """Give the equation the `sign` that makes its diagonal positive, as multigrid needs."""
        self._load(self.zero())
        trace = self.matrices.assemble(self.forms.jacobian)[self.matrices.diagonal].sum()
        self.sign = -1.0 if total(self.comm, trace) < 0 else 1.0

    def _set_up_control(self) -> None:
        """H_Q, G_Q and the slope at q = 0, which are constant, and the least cost γ."""
        matrices, forms = self.matrices, self.forms
        self.control_hessian = matrices.assemble(forms.control_hessian)
        self.control_jacobian = matrices.assemble(forms.control_jacobian)
        self.control_jacobian *= self.sign * self.free[matrices.rows]
        self.control_operator = matrices.operator("control jacobian", self.control_jacobian)
        self._load(np.zeros((3, matrices.size)))
        self._slope_at_zero = self._assemble(forms.control_slope)
        self.cost_operator = matrices.operator("control hessian", self.control_hessian)
        self.costs = self.control_hessian[matrices.diagonal]
        self.gains = self.control_jacobian[matrices.diagonal]
        # Where the control neither acts nor costs, as inside under boundary control, it is fixed.
        self.used = (self.costs != 0) | (self.gains != 0) | (self._slope_at_zero != 0)
        if not self.finite(self.control_hessian, self.control_jacobian, self._slope_at_zero):
            raise ValueError("the objective or the equation is not finite: check its data for NaN")
        if self.count(self.used & ~(self.costs > 0)) or not self.count(self.used):
            raise ValueError(
                "the objective must be strictly convex in the control wherever that acts: "
                "its cost, gamma, must be positive"
            )
        rest = np.clip(0, self.lower, self.upper)[~self.used]
        self.lower[~self.used] = self.upper[~self.used] = rest
        least = (self.costs / self.weights)[self.used].min(initial=np.inf)
        self.gamma = float(min(self.comm.allgather(least)))

    def reach(self, shift: float) -> np.ndarray:
        """The diagonal that stands for G_Q (λ M_Q + H_Q)⁻¹ G_Qᵀ: M_Q/(λ + γ) in the benchmark."""
        return self.gains**2 / (shift * self.weights + self.costs + ~self.used)

    def count(self, marked: np.ndarray) -> int:
        return int(total(self.comm, int(np.count_nonzero(marked))))

    def finite(self, *arrays: np.ndarray) -> bool:
        return not total(self.comm, not all(np.isfinite(array).all() for array in arrays))

    def pinned(self, entries: np.ndarray) -> np.ndarray:
        """`entries` with ones on the diagonal at Dirichlet nodes."""
        return self.matrices.plus_diagonal(entries, ~self.free)

    def admissible(self, point: np.ndarray) -> np.ndarray:
        """The nearest point that meets the bounds and the boundary conditions."""
        point = point.copy()
        np.clip(point[CONTROL], self.lower, self.upper, out=point[CONTROL])
        point[ADJOINT, ~self.free], point[STATE, ~self.free] = 0, self._held
        return point

    def zero(self) -> np.ndarray:
        return self.admissible(np.zeros((3, self.matrices.size)))

    def active(self, point: np.ndarray) -> np.ndarray:
        return self.used & ((point[CONTROL] <= self.lower) | (point[CONTROL] >= self.upper))

    def field_norm(self, values: np.ndarray) -> float:
        """The norm of a state or an adjoint."""
        return abs(total(self.comm, values @ (self.metric @ values))) ** 0.5

    def norms(self, point: np.ndarray) -> np.ndarray:
        """The norm of each field."""
        control = total(self.comm, self.weights @ point[CONTROL] ** 2) ** 0.5
        return np.array([control, *map(self.field_norm, point[ADJOINT:])])

    def functions(self, point: np.ndarray) -> list[Any]:
        """`point` as DOLFINx functions, which the next evaluation overwrites."""
        self._load(point)
        return self.forms.fields

    def objective(self, point: np.ndarray) -> float:
        from dolfinx import fem

        self._load(point)
        return total(self.comm, fem.assemble_scalar(self.forms.objective))

    def equation(self, point: np.ndarray) -> np.ndarray:
        """c(u, q)."""
        self._load(point)
        return self.sign * self._assemble(self.forms.equation) * self.free

    def state_slope(self, point: np.ndarray) -> np.ndarray:
        """The Lagrangian's derivative by the state."""
        self._load(point)
        return self._assemble(self.forms.state_slope) * self.free

    def control_slope(self, point: np.ndarray) -> np.ndarray:
        """The Lagrangian's derivative by the control."""
        pull = self.control_operator.T @ point[ADJOINT]
        return self._slope_at_zero + self.cost_operator @ point[CONTROL] + pull

    def jacobian(self, point: np.ndarray) -> np.ndarray:
        self._load(point)
        return self.sign * self.matrices.assemble(self.forms.jacobian) * self._interior

    def tracking(self, point: np.ndarray) -> np.ndarray:
        """The objective's second derivative by the state."""
        if not self.forms.tracking_varies:
            return self._tracking
        self._load(point)
        return self.matrices.assemble(self.forms.tracking) * self._interior

    def linearise(self, point: np.ndarray, jacobian: np.ndarray) -> Linearisation:
        tracking = self.tracking(point)
        self._load(point)
        curvature = self.matrices.assemble(self.forms.curvature) * self._interior
        return Linearisation(jacobian, tracking + curvature, tracking)

    def _load(self, point: np.ndarray) -> None:
        for field, values, sign in zip(self.forms.fields, point, (1, self.sign, 1), strict=True):
            field.x.array[: len(values)] = sign * values
            field.x.scatter_forward()

    def _assemble(self, form: Any) -> np.ndarray:
        from dolfinx import fem, la

        self._vector.array[:] = 0
        fem.assemble_vector(self._vector.array, form)
        self._vector.scatter_reverse(la.InsertMode.add)
        return self._vector.array[: self.matrices.size].copy()
