"""The inexact sequential homotopy method: Algorithm 1 of Pearson and Potschka."""

from collections.abc import Iterator

import numpy as np

import ddprec
from ddprec.direct import SingularMatrix
from ddprec.runtime.ranks import total

from .discrete import ADJOINT, CONTROL, PREFIX, STATE, Discretisation
from .result import Progress, Step
from .solvers import LinearSolver
from .system import NewtonSystem

# The paper leaves these out. They are the defaults of the `pygradflow` package.
CONTRACTION_LIMIT, CONTRACTION_GOAL = 0.9, 0.5  # θ_max, θ_ref
PROPORTIONAL_GAIN, INTEGRAL_GAIN = 0.2, 0.005  # K_P, K_I
INCREASE, REDUCTION = 2.0, 0.5  # λ_inc, λ_red

LEAST_SHIFT = 1e-7  # λ_min = λ_term
HOPELESS_SHIFT = 1e30
KRYLOV_LIMIT = 200


def homotopy(
    model: Discretisation, start: Progress, solver: LinearSolver, tolerance: float
) -> Iterator[Progress]:
    """Yield after each outer iteration, until the steps are within `tolerance`."""
    least, scale = _least_shift(model), 0.0
    point, shift, integral = start.point, start.shift, start.integral
    corrector = _Corrector(model, solver, point)
    if not corrector.finite:
        raise ValueError("the objective or the equation is not finite at the starting point")
    while shift < HOPELESS_SHIFT:
        end, first, second, length = corrector.leg(shift)
        count, used = sum(corrector.counts), shift
        scale = min(1.0, max(scale, float(np.linalg.norm(model.norms(point)))))
        # At the solution both steps are rounding errors, whose ratio θ means nothing.
        contraction = 0.0 if first + second <= 1e-6 * tolerance * scale else second / first
        accepted = bool(contraction <= CONTRACTION_LIMIT)
        converged = accepted and length <= tolerance * scale and shift <= least
        if accepted and not converged:
            following = _Corrector(model, solver, end)
            accepted = following.finite
            corrector = following if accepted else corrector
        if not accepted:
            shift, integral = INCREASE * shift, min(integral, 0.0)
        elif contraction > 0:
            error = np.log(CONTRACTION_GOAL / contraction)
            shift *= np.exp(-PROPORTIONAL_GAIN * error - INTEGRAL_GAIN * integral)
            integral += error
        else:
            shift *= REDUCTION
        point, shift = end if accepted else point, float(max(shift, least))
        step = Step(
            method="homotopy", shift=used, length=length, krylov_iterations=count, accepted=accepted
        )
        yield Progress(point, shift, float(integral), step, converged)
        if converged:
            return


def _least_shift(model: Discretisation) -> float:
    """The paper's λ_min, or less where that would damp the steps until they look final."""
    reach, volume = (total(model.comm, part.sum()) for part in (model.reach(0), model.weights))
    return min(LEAST_SHIFT, model.gamma / 10, reach / volume / 1e3 or np.inf)


def _krylov_tolerance(shift: float) -> float:
    """κ: from 1e-3 at λ ≥ 1 linearly down to 1e-7 at λ ≤ 1e-7."""
    return float(np.interp(shift, (LEAST_SHIFT, 1), (1e-7, 1e-3)))


class _Failure(Exception):
    """No step can be computed with this λ. Raised on all ranks at once."""


class _Corrector:
    """A semismooth Newton step and a simplified one, from one `reference` point (x̂, ŷ)."""

    def __init__(self, model: Discretisation, solver: LinearSolver, reference: np.ndarray) -> None:
        self.model, self.solver, self.reference = model, solver, reference
        self.augmentation = model.problem.augmentation
        self._residual, self._riesz = self._residuals(reference, 0.0)
        shifted = _with_adjoint_moved(reference, self._riesz)
        self._at = model.linearise(shifted, model.jacobian(shifted))
        self.finite = model.finite(self._residual, self._at.jacobian, self._at.hessian)

    def leg(self, shift: float) -> tuple[np.ndarray, float, float, float]:
        """The end point, and the lengths of either step and of both. NaN if a solve failed."""
        model, start = self.model, self.reference
        system = NewtonSystem(model, self._at, shift, self.augmentation)
        self.counts: list[int] = []
        try:
            middle = self._step(system, start, self._residual, self._riesz)
            end = self._step(system, middle, *self._residuals(middle, shift))
        except (_Failure, SingularMatrix):
            return start, np.nan, np.nan, np.nan
        steps = middle - start, end - middle, end - start
        first, second, both = (np.linalg.norm(model.norms(step)) for step in steps)
        return end, first, second, float(both)

    def _residuals(self, point: np.ndarray, shift: float) -> tuple[np.ndarray, np.ndarray]:
        """b₁ for the control, b₂, and b₁ for the state; and ρ r, where r = M_Y⁻¹ b₂."""
        model = self.model
        equation = model.equation(point)
        equation += shift * (model.metric @ (self.reference[ADJOINT] - point[ADJOINT]))
        metric = [[model.pinned(model.stiffness)]]
        cycle = model.matrices.inverse("riesz", metric, ddprec.amg_inverse)
        found = ddprec.krylov(
            model.metric, equation, cycle, method="cg", rtol=1e-10, prefix=PREFIX + "riesz_"
        )
        riesz = self.augmentation * found.solution
        shifted = _with_adjoint_moved(point, riesz)
        return np.array([model.control_slope(shifted), equation, model.state_slope(shifted)]), riesz

    def _step(
        self, system: NewtonSystem, point: np.ndarray, residual: np.ndarray, riesz: np.ndarray
    ) -> np.ndarray:
        model, shift = self.model, system.shift
        if not model.finite(residual):
            raise _Failure
        aim = self.reference[CONTROL] - residual[CONTROL] / (shift * model.weights)
        inactive = (model.lower < aim) & (aim < model.upper)
        known = np.where(inactive, 0, np.clip(aim, model.lower, model.upper) - point[CONTROL])
        system.restrict(inactive)

        moved, rhs = point - self.reference, -residual
        rhs[CONTROL] -= shift * model.weights * moved[CONTROL] + model.cost_operator @ known
        rhs[CONTROL] *= inactive
        rhs[ADJOINT] = system.damping * rhs[ADJOINT] - model.control_operator @ known
        rhs[STATE] -= shift * (model.metric @ moved[STATE])
        step = self._solve(system, rhs.ravel()).reshape(rhs.shape)
        step[ADJOINT] = system.damping * (step[ADJOINT] + riesz)
        end = point + step
        end[CONTROL, ~inactive] = aim[~inactive]
        return model.admissible(end)

    def _solve(self, system: NewtonSystem, rhs: np.ndarray) -> np.ndarray:
        """The simplified step takes as many iterations as the first, short of rounding level."""
        simplified = bool(self.counts)
        rtol, limit = _krylov_tolerance(system.shift), KRYLOV_LIMIT
        if simplified:
            rtol, limit = 1e-14, self.counts[0]
        found = self.solver(system).solve(rhs, rtol, limit)
        self.counts.append(found.iterations)
        usable = found.converged or (simplified and found.reason == "iteration limit")
        if not (usable and self.model.finite(found.solution)):
            raise _Failure
        return found.solution


def _with_adjoint_moved(point: np.ndarray, change: np.ndarray) -> np.ndarray:
    return np.array([point[CONTROL], point[ADJOINT] + change, point[STATE]])
