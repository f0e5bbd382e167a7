"""The fast path of "auto": Newton steps between points that solve the state equation.

On such points the objective judges a step, so λ can stay at zero unless a step fails.
"""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from ddprec.direct import SingularMatrix
from ddprec.runtime.ranks import norm, total

from .discrete import ADJOINT, CONTROL, STATE, Discretisation
from .feedback import Feedback, NoSolution
from .restoration import Restored, restore
from .result import Progress, Step
from .system import NewtonSystem

_ROUGH = 1e-2  # the loosest tolerance of a restoration
_LOCAL = 1e-3  # Newton steps this short are taken on trust: rounding would blur their gain
_ACTIVE_SET_ROUNDS = 6
_SHARES = (1.0, 0.25, 0.06)


def descent(model: Discretisation, start: Progress, tolerance: float) -> Iterator[Progress]:
    """Yield after each outer iteration, until no field changes by more than `tolerance` of itself.

    Yields nothing if the state equation cannot be solved at the start.
    """
    feedback, shift = Feedback(model, start.point), start.shift
    try:
        current = restore(feedback, start.point, _ROUGH)
    except (NoSolution, SingularMatrix):
        return
    largest, newton = 0.0, _Newton(feedback, current)
    while True:
        following, converged, length = None, False, np.nan
        with suppress(NoSolution, SingularMatrix):
            step, end = newton.step(shift)
            lengths, sizes = model.norms(step), model.norms(end)
            # A field that vanishes at the solution is judged against the others.
            largest = max(largest, *(feedback.units * np.maximum(sizes, lengths)))
            sizes += 1e-6 * largest / feedback.units + np.finfo(float).tiny
            change, length = lengths / sizes, float(np.linalg.norm(lengths))
            converged = shift == 0 and change.max() <= tolerance
            converged = converged and _violation(model, end) <= tolerance**0.5 * sizes[CONTROL]
            if not converged:
                trusted = shift == 0 and change.max() <= _LOCAL
                following = newton.search(end, change[STATE], trusted)
        record = Step(
            method="descent",
            shift=shift,
            length=length,
            krylov_iterations=feedback.iterations,
            accepted=bool(converged or following),
        )
        feedback.iterations = 0
        if converged:
            yield Progress(end, 0.0, step=record, converged=True)
            return
        if following:
            current, shift = following, shift / 10 if shift > 1.01 * model.gamma else 0.0
        else:
            shift = max(model.gamma, 10 * shift)
        yield Progress(current.point, shift, step=record)
        if following:
            newton = _Newton(feedback, current)


def _violation(model: Discretisation, point: np.ndarray) -> float:
    """How far the control is from the projection that holds at a solution."""
    aim = point[CONTROL] - model.control_slope(point) / (model.costs + ~model.used)
    gap = np.clip(aim, model.lower, model.upper) - point[CONTROL]
    return norm(model.comm, np.sqrt(model.weights) * gap)


class _Newton:
    """The quadratic model around one restored point."""

    def __init__(self, feedback: Feedback, current: Restored) -> None:
        self.feedback, self.model, self.current = feedback, feedback.model, current
        model, point = self.model, current.point
        self.at = model.linearise(point, current.jacobian)
        self.residual = np.array(
            [model.control_slope(point), current.equation, model.state_slope(point)]
        )

    def step(self, shift: float) -> tuple[np.ndarray, np.ndarray]:
        """Minimise it within the bounds, by primal-dual active sets. Returns step and end point."""
        model, point = self.model, self.current.point
        if not model.finite(self.residual, self.at.hessian):
            raise NoSolution
        system = NewtonSystem(model, self.at, shift, None)
        jacobian = model.matrices.operator("jacobian", self.at.jacobian)
        hessian = model.matrices.operator("A3", system.state_block)
        step, atol, sets = np.zeros_like(point), 0.0, []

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
        return step, model.admissible(end)

    def search(self, end: np.ndarray, state_change: float, trusted: bool) -> Restored | None:
        """A restored point towards `end` with a lower objective, if there is one."""
        step, merit = end - self.current.point, self.current.merit
        slope = sum(self.residual[field] @ step[field] for field in (CONTROL, STATE))
        if total(self.model.comm, slope) >= 0 and not trusted:
            return None
        for share in _SHARES:
            tolerance = float(np.clip(share * state_change, 1e-6, _ROUGH))
            with suppress(NoSolution):
                trial = self.model.admissible(end - (1 - share) * step)
                found = restore(self.feedback, trial, tolerance)
                if trusted or found.merit <= merit:
                    return found
        return None
