"""Control bounds, by a semismooth Newton method on the adjoint."""

import numpy as np
from scipy.optimize import brentq

from ddprec.runtime.ranks import total

from .iteration import Iteration
from .system import Iterate, OptimalitySystem

NEWTON_STEPS = 100


def solve_bounded(run: Iteration) -> Iterate:
    """Find w for which u(w) and the clipped z(w) meet the state equation.

    Their defect is the gradient of the concave dual objective. So Newton steps with an exact line
    search converge from any start. Each step's Krylov solve may take `max_iterations`.
    """
    setup, system, options = run.setup, run.setup.system, run.setup.options
    iterate = system.recover(np.zeros_like(system.target))
    defect = system.defect(iterate.state, iterate.control)
    goal = run.begin(defect)
    size, forcing = run.measure(defect), 0.1
    while size > goal:
        if run.newton_steps == NEWTON_STEPS:
            run.stop(f"{NEWTON_STEPS} Newton steps")
            break
        unbounded = system.unbounded_control(iterate.adjoint)
        free = unbounded == iterate.control
        aim = max(goal / 2, forcing * size)
        result = run.solve(system.schur(free), defect, setup.inverse, aim, options.max_iterations)
        length = _step_length(system, result.solution, defect, unbounded)
        iterate = system.recover(iterate.adjoint + length * result.solution)
        defect = system.defect(iterate.state, iterate.control)
        earlier, size = size, run.measure(defect)
        run.newton_steps += 1
        if not result.converged and (
            result.iterations in (0, options.max_iterations) or not size < np.inf
        ):
            run.stop(result.reason)
            break
        changed = np.any(free != (system.unbounded_control(iterate.adjoint) == iterate.control))
        settled = not total(run.comm, bool(changed))
        if settled and aim == goal / 2 and size > max(goal, earlier / 2):  # solved without gain
            if run.residual > options.rtol:
                run.stall(defect)
            break
        forcing = 0 if settled else min(0.1, (size / earlier) ** 2)
    return iterate


def _step_length(
    system: OptimalitySystem, direction: np.ndarray, defect: np.ndarray, unbounded: np.ndarray
) -> float:
    """Where the dual objective is greatest along `direction`, but at most 2."""
    deviation, change = system.deviation(direction), system.unbounded_control(direction)
    curvature = deviation @ (system.weighted(system.matrices.mass, "M_u") @ deviation)
    weighted = system.data.omega * (system.weighted(system.matrices.control_mass, "M_z") @ change)
    slope_at_zero, control = defect @ direction, system.clip(unbounded)

    def slope(length: float) -> float:
        moved = system.clip(unbounded + length * change) - control
        return total(system.comm, slope_at_zero - length * curvature - weighted @ moved)

    if not slope(0) > 0:
        return 0.0
    if abs(slope(1)) < 0.01 * slope(0):
        return 1.0
    return 2.0 if slope(2) >= 0 else brentq(slope, 0, 2, rtol=1e-2)
