"""The iteration on the Schur system, judged by its true residual."""

import warnings
from collections.abc import Callable

import numpy as np

from ddprec import KrylovResult, Operator, krylov
from ddprec.runtime.ranks import norm, total
from ddprec.runtime.stack import petsc

from .assembly import Setup
from .system import Iterate

Monitor = Callable[[int, float], None]

# PETSc allocates GMRES's basis in large pieces, which is dear for long vectors. Two-level RASQ
# mostly converges at a steady rate, so one early restart saves memory and costs it little.
FIRST_CYCLE = 10


class Iteration:
    """The count and the history over the Krylov solves of one run, and when it may stop.

    `failure` says why the run did not converge, and is None if it did.
    """

    def __init__(self, setup: Setup, monitor: Monitor | None) -> None:
        self.setup, self.monitor, self.comm = setup, monitor, setup.comm
        self.iterations, self.newton_steps = 0, 0
        self.failure: str | None = None
        self.scale, self.residual, self.history = 1.0, 1.0, [1.0]
        shifted = setup.inverse.sweeps.shifted
        # Without PETSc only GMRES can use the preconditioner's own product with S.
        self.method = "cg" if setup.inverse.symmetric and shifted.exact and petsc() else "gmres"
        if callable(setup.options.spatial_solver):
            self.method = "fgmres"  # the user's solver may be an iteration, and so not linear

    def begin(self, rhs: np.ndarray) -> float:
        """Take the norm of `rhs` as the scale of all residuals, and return the norm to reach.

        The norm of g = J ũ − load is mostly K ũ if the target is rough or the step is stiff. Then
        rtol × ‖g‖ would leave the smooth part of the solution wrong, so we ask for less.
        """
        self.scale = norm(self.comm, rhs)
        if not np.isfinite(self.scale):
            raise ValueError("the data are too large: the right-hand side overflows")
        if self.scale == 0 and total(self.comm, bool(rhs.any())):
            raise ValueError("the data are too small: the norm of the right-hand side underflows")
        self._smoothed_scale = self._smoothed_norm(rhs)
        data = self.setup.system.data
        shift = data.duration / data.steps / data.omega**0.5
        return self.setup.options.rtol * min(self.scale, 4 * (1 + shift) * self._smoothed_scale)

    def solve(
        self, operator: Operator, rhs: np.ndarray, inverse: Operator, goal: float, limit: int
    ) -> KrylovResult:
        def record(iteration: int, residual: float) -> None:
            if iteration > 0:
                self.history[self.iterations + iteration :] = [residual / self.scale]
                if self.monitor:
                    self.monitor(self.iterations + iteration, residual / self.scale)

        short = self.setup.plan.method != "one-level"
        width = 3 if self.setup.options.system == "kkt" else 1
        restart = self.setup.budget.basis // (width * (2 if self.method == "fgmres" else 1))
        with self.setup.clock.phase("krylov"):
            result = krylov(
                operator, rhs, inverse, method=self.method, rtol=0, atol=goal, max_iterations=limit,
                restart=max(restart, 5), monitor=record, prefix="spacetime_",
                reorthogonalize=not (short and inverse.product_with(operator)),
            )  # fmt: skip
        self.iterations += result.iterations
        if result.reason in ("indefinite", "breakdown") and self.method == "cg":
            self.method = "gmres"
        return result

    def measure(self, defect: np.ndarray) -> float:
        size = norm(self.comm, defect)
        self.residual = size / self.scale if self.scale else 0.0
        return size

    def stall(self, defect: np.ndarray) -> None:
        """Rounding keeps the residual above rtol. Accept it only if it is harmless.

        Rounding w to float64 leaves a residual of about ε (Δt ‖M⁻¹K‖)² in the roughest modes,
        which the time step damps before it reaches the state.
        """
        rtol = self.setup.options.rtol
        message = f"the residual stalls at {self.residual:.1e}, above rtol = {rtol:g}"
        if self._smoothed_norm(defect) <= rtol * self._smoothed_scale:
            warnings.warn(f"{message}. The rest is rounding error in rough modes.", stacklevel=5)
        else:
            self.failure = f"{message}: float64 may not allow so small a tolerance here"

    def stop(self, reason: str, what: str = "residual") -> None:
        self.failure = (
            f"no convergence ({reason}): the {what} is {self.residual:.1e} after "
            f"{self.iterations} iterations, and rtol is {self.setup.options.rtol:g}"
        )
        if what == "residual" and self.residual <= self.setup.options.rtol:
            self.failure += (
                ". Very stiff rows, as from a penalty, hide the error in the others: "
                'eliminate them, or try the method "parareal"'
            )

    def _smoothed_norm(self, vector: np.ndarray) -> float:
        """About ‖M A⁻¹ v‖, from one time step on a random sum of the slots."""
        sweeps, partition = self.setup.inverse.sweeps, self.setup.partition
        weights = np.random.default_rng(0).standard_normal(partition.slots)
        block = np.tensordot(weights, partition.blocks(vector), 1)
        before = norm(self.comm, block)
        after = sweeps.mass.multiply(sweeps.step(0, block, sweeps.zero, block))
        sweeps.raise_failure()
        return norm(self.comm, vector) * norm(self.comm, after) / (before or 1)


def solve_schur(run: Iteration) -> Iterate:
    """Solve S w = g, and again for the true residual if that is still too large."""
    setup, system, options = run.setup, run.setup.system, run.setup.options
    defect, adjoint = system.defect(system.target), None
    goal = run.begin(defect)
    frugal = setup.plan.method == "two-level" and system.data.large
    while True:
        earlier, limit = run.residual, options.max_iterations - run.iterations
        cycle = min(limit, FIRST_CYCLE) if frugal and adjoint is None else limit
        result = run.solve(system.schur(), defect, setup.inverse, goal, cycle)
        adjoint = result.solution if adjoint is None else adjoint + result.solution
        del defect
        iterate = system.recover(adjoint)
        defect = system.defect(iterate.state, iterate.control)
        size = run.measure(defect)
        if result.converged and run.residual <= options.rtol:
            return iterate
        if result.converged and run.residual > earlier / 2:
            run.stall(defect)
            return iterate
        if not result.converged and (result.iterations in (0, limit) or not size < np.inf):
            run.stop(result.reason)
            return iterate
        goal = min(goal, size / 4)
        del iterate
