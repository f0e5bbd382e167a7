"""`solve`, and the Schur system for a user's own Krylov solver."""

from contextlib import ExitStack
from typing import Self

import numpy as np

from ddprec import ConvergenceError, Operator
from ddprec.runtime import checks
from ddprec.runtime.ranks import Comm, one_thread_per_rank, private, resolve, together

from .assembly import Setup
from .bounds import solve_bounded
from .iteration import Iteration, Monitor, solve_schur
from .kkt import solve_kkt
from .options import Options
from .problem import ControlProblem
from .result import Result
from .spatial.steppers import SpatialSolver
from .system import Iterate


def solve(
    problem: ControlProblem,
    method: str = "auto",
    subdomains: int | None = None,
    rtol: float = 1e-6,
    max_iterations: int = 420,
    comm: Comm | None = None,
    *,
    system: str = "schur",
    coarse: str = "auto",
    spatial_solver: SpatialSolver = "auto",
    monitor: Monitor | None = None,
) -> Result:
    """Solve `problem` on the ranks of `comm`, by default all, and return this rank's steps.

    method          "two-level" or "one-level" (RASQ), "parareal", "sequential" or "auto"
    subdomains      in time, over all ranks. "sequential" always takes one for each rank.
    rtol            for the true relative residual of the Schur system
    max_iterations  Krylov iterations; with control bounds, in each Newton step
    system          "schur", or "kkt" for Cyr's formulation and stopping rule
    coarse          "slow-modes", "full" or "auto"
    spatial_solver  "direct", "amg", "auto", or a function like `scipy.sparse.linalg.splu`: given
                    a matrix, it returns an object whose `solve(b, trans)` takes n × k arrays
    monitor         called with the iteration and its relative residual

    Raises `ddprec.ConvergenceError`, with the last iterate as `.result`, rather than return an
    unconverged one. Any error is raised on every rank.
    """
    options = Options(method, subdomains, coarse, spatial_solver, system, rtol, max_iterations)
    comm = resolve(comm)
    with private(comm) as ours, one_thread_per_rank():
        run = Iteration(Setup(problem, options, ours), monitor)
        if system == "kkt":
            result = _result(run, solve_kkt(run), comm)
        elif run.setup.system.data.bounds is None:
            result = _result(run, solve_schur(run), comm)
        else:
            result = _result(run, solve_bounded(run), comm)
    if run.failure:
        raise ConvergenceError(run.failure, result)
    return result


class SchurSystem:
    """`operator` S, `rhs` g and `preconditioner` ≈ S⁻¹, for your own PETSc or SciPy solver.

    Vectors are flat, and hold this rank's steps of the adjoint one after another. The
    preconditioner suits CG if `symmetric`, and GMRES always. The options are those of `solve`.
    Collective; close it after use, as a `with` block does.
    """

    def __init__(
        self,
        problem: ControlProblem,
        *,
        method: str = "auto",
        subdomains: int | None = None,
        coarse: str = "auto",
        spatial_solver: SpatialSolver = "auto",
        comm: Comm | None = None,
    ) -> None:
        self._comm = resolve(comm)
        with ExitStack() as stack, one_thread_per_rank():
            ours = stack.enter_context(private(self._comm))
            setup = self._setup = Setup(
                problem, Options(method, subdomains, coarse, spatial_solver), ours
            )
            if setup.system.data.bounds is not None:
                raise ValueError("a problem with control_bounds is not one linear system")
            self._stack = stack.pop_all()
        partition, system, size = setup.partition, setup.system, setup.system.data.size
        rows = int(partition.lengths.sum()) * size
        pack = self._pack = Operator(
            (system.target.size, rows),
            lambda x: partition.pack(x.reshape(-1, size)).ravel(),
            lambda x: partition.unpack(partition.blocks(x)).ravel(),
            comm=self._comm,
            name="pack",
        )
        self.operator = pack.T @ system.schur() @ pack
        self.preconditioner = pack.T @ setup.inverse @ pack
        self.rhs = pack.T @ system.defect(system.target)
        self.symmetric = setup.inverse.symmetric and setup.inverse.sweeps.shifted.exact

    def result(self, adjoint: np.ndarray, rtol: float = 1e-6) -> Result:
        """The state and control for your solution, `converged` if its residual meets `rtol`."""
        run, system = Iteration(self._setup, None), self._setup.system
        with together(run.comm):
            adjoint = checks.vector("adjoint", np.ravel(adjoint), self.rhs.size)
        iterate = system.recover(self._pack @ adjoint)
        run.begin(self._pack @ self.rhs)
        run.measure(system.defect(iterate.state, iterate.control))
        run.failure = None if run.residual <= rtol else "the residual is above rtol"
        return _result(run, iterate, self._comm)

    def close(self) -> None:
        self._stack.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()


def _result(run: Iteration, iterate: Iterate, comm: Comm) -> Result:
    setup, plan, partition = run.setup, run.setup.plan, run.setup.partition
    solver = setup.budget.spatial_solver
    objective = setup.system.objective(iterate)
    with setup.clock.phase("operator"):
        state, control, adjoint = (partition.unpack(partition.blocks(part)) for part in iterate)
    timings, traffic = setup.clock.summary(setup.comm)
    return Result(
        times=setup.system.data.time(np.arange(partition.steps.start, partition.steps.stop)),
        state=state,
        control=control,
        adjoint=adjoint,
        objective=objective,
        converged=run.failure is None,
        residual=run.residual,
        iterations=run.iterations,
        newton_steps=run.newton_steps,
        history=run.history,
        system=setup.options.system,
        **plan._asdict(),
        spatial_solver="user" if callable(solver) else solver,
        timings=timings,
        traffic=traffic,
        _comm=comm,
    )
