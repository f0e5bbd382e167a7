"""Cyr's formulation: GMRES on the whole KKT system, with a block-diagonal preconditioner."""

import warnings

import numpy as np

from ddprec import Operator, SaddlePoint, block, block_diagonal
from ddprec.runtime.ranks import norm

from .iteration import Iteration
from .system import Iterate


def solve_kkt(run: Iteration) -> Iterate:
    """Solve for u, z and w together:

    ⎡ M_u          Jᵀ ⎤ ⎡u⎤   ⎡M_u ũ⎤
    ⎢      ω M_z  −Dᵀ ⎥ ⎢z⎥ = ⎢  0  ⎥ ,    P = diag(M_u, ω M_z, Ŝ).
    ⎣ J     −D        ⎦ ⎣w⎦   ⎣load ⎦
    """
    system, options = run.setup.system, run.setup.options
    matrices, omega, states = system.matrices, system.data.omega, system.target.size
    state_mass = system.weighted(matrices.mass, "M_u")
    hessian = block_diagonal([state_mass, omega * system.weighted(matrices.control_mass, "M_z")])
    hessian_inverse = block_diagonal(
        [
            system.weighted_inverse(matrices.mass, "M_u⁻¹"),
            system.weighted_inverse(matrices.control_mass, "M_z⁻¹") / omega,
        ]
    )
    constraint = block([[system.constraint, -system.weighted(matrices.control_operator, "D")]])
    saddle = SaddlePoint([hessian, None], [constraint])
    inverse = saddle.diagonal_preconditioner([hessian_inverse, run.setup.inverse])
    kkt, inverse = _timed(run, saddle), _timed(run, inverse)

    rhs = np.zeros(kkt.shape[0])
    rhs[:states], rhs[-states:] = state_mass @ system.target, -system.defect(np.zeros(states))
    run.scale = norm(run.comm, rhs)
    run.method = "fgmres" if run.method == "fgmres" else "gmres"
    solution, defect, residual = np.zeros_like(rhs), rhs, run.scale
    while residual > options.rtol * run.scale:
        limit = options.max_iterations - run.iterations
        result = run.solve(kkt, defect, inverse, options.rtol * run.scale, limit)
        solution += result.solution
        defect = rhs - kkt @ solution
        earlier, residual = residual, norm(run.comm, defect)
        if not (
            residual <= options.rtol * run.scale or (result.converged and residual < earlier / 2)
        ):
            run.residual = residual / run.scale
            run.stop("stagnation" if result.converged else result.reason, "KKT residual")
            break

    iterate = Iterate(*np.split(solution, [states, solution.size - states]))
    run.scale = norm(run.comm, system.defect(system.target))
    run.measure(system.defect(*system.recover(iterate.adjoint)[:2]))
    if run.failure is None and run.residual > 30 * options.rtol:
        warnings.warn(
            f"the KKT residual is below rtol = {options.rtol:g}, but the Schur residual is "
            f"{run.residual:.1e}: the solution may be that inaccurate. Use the system 'schur'.",
            stacklevel=4,
        )
    return iterate


def _timed(run: Iteration, operator: Operator) -> Operator:
    def apply(x: np.ndarray) -> np.ndarray:
        with run.setup.clock.phase("operator"):
            return operator.apply(x)

    return Operator(operator.shape, apply, comm=operator.comm, name=operator.name)
