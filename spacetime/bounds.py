"""Control bounds, by a semismooth Newton method on the adjoint."""

import numpy as np

from ddprec.runtime.ranks import total

from .iteration import Iteration
from .system import Iterate, OptimalitySystem

NEWTON_STEPS = 100


def solve_bounded(run: Iteration) -> Iterate:
    """Find w for which u(w) and the clipped z(w) meet the state equation.

    A small ω is approached by factors of ten, each solved roughly from the one before.
    """
    system, data = run.setup.system, run.setup.system.data
    adjoint = np.zeros_like(system.target)
    goal = run.begin(system.defect(*system.recover(adjoint)[:2]))
    strength = (system.matrices.control_reach().diagonal() / data.mass.diagonal()).max()
    decades = np.log10(max(1e-4 * (strength * data.duration) ** 2 / data.omega, 1))
    if decades > 1.5:
        for omega in data.omega * 10.0 ** np.arange(round(decades), 0, -1):
            with run.setup.retuned(omega):
                adjoint = _newton(run, adjoint, max(goal, 1e-2 * run.scale)).adjoint
            run.failure = None
    return _newton(run, adjoint, goal)


def _newton(run: Iteration, adjoint: np.ndarray, goal: float) -> Iterate:
    """The defect is the gradient of the concave dual objective.

    So Newton steps with an exact line search converge from any start.
    """
    system, options = run.setup.system, run.setup.options
    iterate = system.recover(adjoint)
    defect = system.defect(iterate.state, iterate.control)
    size, forcing = run.measure(defect), 0.1
    for _ in range(NEWTON_STEPS):
        if size <= goal:
            return iterate
        unbounded = system.unbounded_control(iterate.adjoint)
        free, aim = unbounded == iterate.control, max(goal / 2, forcing * size)
        limit = options.max_iterations
        result = run.solve(system.schur(free), defect, run.setup.inverse, aim, limit)
        length = _step_length(system, result.solution, defect, unbounded)
        iterate = system.recover(iterate.adjoint + length * result.solution)
        defect = system.defect(iterate.state, iterate.control)
        earlier, size = size, run.measure(defect)
        run.newton_steps += 1
        if not size < np.inf or (not result.converged and result.iterations in (0, limit)):
            run.stop(result.reason)
            return iterate
        changed = np.any(free != (system.unbounded_control(iterate.adjoint) == iterate.control))
        settled = not total(run.comm, bool(changed))
        if settled and aim == goal / 2 and size > max(goal, earlier / 2):  # solved without gain
            if run.residual > options.rtol:
                run.stall(defect)
            return iterate
        forcing = 0 if settled else min(0.1, (size / earlier) ** 2)
    if size > goal:
        run.stop(f"{NEWTON_STEPS} Newton steps")
    return iterate


def _step_length(
    system: OptimalitySystem, direction: np.ndarray, defect: np.ndarray, unbounded: np.ndarray
) -> float:
    """Where the dual objective is greatest along `direction`, but at most 2."""
    from scipy.optimize import brentq  # slow to import

    deviation, change = system.deviation(direction), system.unbounded_control(direction)
    curvature = deviation @ (system.weighted(system.matrices.mass, "M_u") @ deviation)
    weighted = system.data.omega * (system.weighted(system.matrices.control_mass, "M_z") @ change)
    slope_at_zero, control = defect @ direction, system.clip(unbounded)

    def slope(length: float) -> float:
        moved = system.clip(unbounded + length * change) - control
        return total(system.comm, slope_at_zero - length * curvature - weighted @ moved)

    initial = slope(0)
    if not initial > 0:
        return 0.0
    if abs(slope(1)) < 0.01 * initial:
        return 1.0
    return 2.0 if slope(2) >= 0 else brentq(slope, 0, 2, rtol=1e-2)
