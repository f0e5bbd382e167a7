"""The linear algebra of the fast path, built on one scalar matrix D = G_U + W H.

H is the objective's Hessian in the state. The diagonal W is 1/√(λ + γ) in the benchmark where the
control is inactive, and zero elsewhere. So D is the matching factor that follows the active set.
It is also, nearly, the equation's derivative under the feedback δq = −δu/√γ at those nodes.
"""

from functools import partial

import numpy as np

import ddprec
from ddprec import Operator
from ddprec.runtime.ranks import total

from .discrete import PREFIX, Discretisation
from .footprint import can_factorise
from .solvers import direct
from .system import NewtonSystem, Scheme

_SMALL = 500  # nodes, up to which factorisations are faster than multigrid
_KRYLOV_LIMIT = 100
_CHEBYSHEV_STEPS = 3
_cycle = partial(ddprec.amg_inverse, sweeps=1, smoother="ilu")


class NoSolution(Exception):
    """A solve of the fast path failed. Raised on all ranks at once."""


class Feedback:
    """Solves by multigrid. After a failure it factorises instead, if the memory allows.

    `iterations` counts the Krylov iterations. `units` make the three fields comparable, whatever
    the scales of the problem: each turns a norm into the square root of an objective.
    """

    def __init__(self, model: Discretisation, point: np.ndarray) -> None:
        self.model, self.matrices = model, model.matrices
        self.exact, self.iterations = model.nodes <= _SMALL, 0
        self._rtol = 1e-3
        self.tracking = model.tracking(point)
        diagonal = self.tracking[self.matrices.diagonal]
        # Only the part of H that is like a mass matrix is matched.
        self._mass = np.maximum(np.minimum(diagonal, self.matrices.row_sums(self.tracking)), 0)
        sums = [total(model.comm, part.sum()) for part in (model.costs, model.reach(0), diagonal)]
        volume = total(model.comm, model.weights.sum())
        self.units = np.sqrt([part / volume if part > 0 else 1.0 for part in sums])

    def tighten(self) -> None:
        """Solve the Newton systems more accurately from now on."""
        self._rtol = max(self._rtol / 10, 1e-7)

    def gain(self, inactive: np.ndarray) -> np.ndarray:
        """F, for the feedback δq = F δu."""
        model = self.model
        return inactive * np.sign(model.gains) * np.sqrt(self._mass / (model.costs + ~model.used))

    def solve_closed_loop(
        self, jacobian: np.ndarray, inactive: np.ndarray, rhs: np.ndarray, *, adjoint: bool = False
    ) -> np.ndarray:
        """Solve roughly with G_U + G_Q F, or with its transpose."""
        closed = self.model.control_operator @ ddprec.diagonal(self.gain(inactive))
        operator = self.matrices.operator("jacobian", jacobian) + closed
        while True:
            inverse = self._factor_inverse(jacobian, self._weight(inactive, 0))
            found = ddprec.krylov(
                operator.T if adjoint else operator,
                rhs,
                inverse.T if adjoint else inverse,
                rtol=1e-3 if adjoint else 1e-2,
                max_iterations=_KRYLOV_LIMIT,
                prefix=PREFIX,
            )
            if self._succeeded(found):
                return found.solution

    def solve_newton(
        self, system: NewtonSystem, rhs: np.ndarray, guide: np.ndarray, atol: float
    ) -> tuple[np.ndarray, float]:
        """The solution, and the tolerance that it meets. W follows the inactive set `guide`."""
        scale = np.outer(self.units, np.sqrt(self.model.weights)).ravel()
        scaling, unscaling = ddprec.diagonal(scale), ddprec.diagonal(1 / scale)
        while True:
            if self.exact:
                scheme = Scheme(scaling @ direct(system).preconditioner)
            else:
                operator = system.operator()
                inverse = self._preconditioner(system, operator, guide)
                scheme = Scheme(scaling @ inverse, operator @ unscaling, "gmres")
            found = scheme.solve(rhs.ravel(), self._rtol, _KRYLOV_LIMIT, atol)
            if self._succeeded(found):
                return (found.solution / scale).reshape(rhs.shape), self._rtol * found.history[0]

    def _succeeded(self, found: ddprec.KrylovResult) -> bool:
        """False asks for another try, now with factorisations."""
        model = self.model
        self.iterations += found.iterations
        if found.converged and model.finite(found.solution):
            return True
        if self.exact or not can_factorise(model.comm, model.dim, model.nodes):
            raise NoSolution
        self.exact = True
        return False

    def _weight(self, inactive: np.ndarray, shift: float) -> np.ndarray:
        matched = inactive & (self._mass > 0)
        return matched * np.sqrt(self.model.reach(shift) / np.where(matched, self._mass, 1))

    def _factor_inverse(self, jacobian: np.ndarray, weight: np.ndarray) -> Operator:
        factor = self.model.pinned(jacobian + weight[self.matrices.rows] * self.tracking)
        if self.exact:
            return self.matrices.inverse("feedback factors", [[factor]], ddprec.direct_inverse)
        return self.matrices.inverse("feedback cycle", [[factor]], _cycle)

    def _preconditioner(
        self, system: NewtonSystem, operator: ddprec.SaddlePoint, guide: np.ndarray
    ) -> Operator:
        """Eliminate the control by Chebyshev steps, and treat adjoint and state by PRESB."""
        size, weight = self.matrices.size, self._weight(guide, system.shift)
        factor = self._factor_inverse(system.at.jacobian, weight)
        control, adjoint, state = operator.diagonal
        coupling, transposed = operator.lower
        nothing = ddprec.diagonal(np.zeros(size))
        pair = ddprec.SaddlePoint([adjoint, state], [-transposed])
        nested = ddprec.SaddlePoint([control, pair], [ddprec.block([[coupling], [nothing]])])
        swap = Operator((2 * size, 2 * size), partial(np.roll, shift=size))
        presb = swap @ ddprec.presb_inverse(factor, state, ddprec.diagonal(weight)) @ swap
        return nested.ldu_preconditioner([system.control_chebyshev(_CHEBYSHEV_STEPS), -presb])
