"""The Newton step of the fast path: a quadratic problem with bounds."""

import numpy as np

from .discrete import ADJOINT, CONTROL, STATE
from .feedback import Feedback, NoSolution
from .restoration import Restored
from .system import NewtonSystem

_ACTIVE_SET_ROUNDS = 6


class Newton:
    """The quadratic model around one restored point."""

    def __init__(self, feedback: Feedback, current: Restored) -> None:
        self.feedback, self.model, self.current = feedback, feedback.model, current
        model, point = self.model, current.point
        self.at = model.linearise(point, current.jacobian)
        self.residual = np.array(
            [model.control_slope(point), current.equation, model.state_slope(point)]
        )

    def step(self, shift: float) -> tuple[np.ndarray, np.ndarray, bool]:
        """Minimise it within the bounds, by primal-dual active sets.

        Returns the step, its end within the bounds, and whether the active set has settled.
        """
        model, point = self.model, self.current.point
        if not model.finite(self.residual, self.at.hessian):
            raise NoSolution
        system = NewtonSystem(model, self.at, shift, None)
        jacobian = model.matrices.operator("jacobian", self.at.jacobian)
        hessian = model.matrices.operator("A3", system.state_block)
        step, atol = np.zeros_like(point), 0.0
        sets: list[np.ndarray] = []

        def slope() -> np.ndarray:
            return model.control_slope(point + step) + shift * model.weights * step[CONTROL]

        # So stiff that a node is freed before it can jump from one bound to the other.
        stiffness = 1e3 * (shift * model.weights + model.costs + ~model.used)
        for _ in range(_ACTIVE_SET_ROUNDS):
            aim = point[CONTROL] + step[CONTROL] - slope() / stiffness
            inactive = (model.lower < aim) & (aim < model.upper)
            if sets and not model.count(inactive != sets[-1]):
                break
            sets.append(inactive)
            system.restrict(inactive)
            held = np.clip(aim, model.lower, model.upper)[~inactive]
            step[CONTROL, ~inactive] = held - point[CONTROL, ~inactive]
            rhs = -self.residual
            rhs[CONTROL] = -slope() * inactive
            rhs[ADJOINT] -= model.control_operator @ step[CONTROL] + jacobian @ step[STATE]
            rhs[STATE] -= jacobian.T @ step[ADJOINT] + hessian @ step[STATE]
            correction, met = self.feedback.solve_newton(system, rhs, sets[0], atol)
            step, atol = step + correction, max(atol, met)
        end = point + step
        end[CONTROL, ~sets[-1]] = held  # exactly on the bound
        return step, model.admissible(end), len(sets) < _ACTIVE_SET_ROUNDS
