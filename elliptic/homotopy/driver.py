"""`solve`: from the coarsest mesh to the finest, with the safe path behind the fast one."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Any

import numpy as np

from ddprec import ConvergenceError
from ddprec.runtime import checks
from ddprec.runtime.files import PathLike
from ddprec.runtime.ranks import one_thread_per_rank, require_same, together
from ddprec.runtime.stack import require_dolfinx

from .algorithm import homotopy
from .checkpoint import Checkpoint
from .descent import descent
from .discrete import ADJOINT, CONTROL, Discretisation
from .footprint import can_factorise, require_room
from .meshes import as_meshes, refined, require_alike
from .problem import Problem
from .result import Progress, Result, Step
from .solvers import PAPER_SOLVERS
from .transfer import values_at

SOLVERS = ("auto", *PAPER_SOLVERS)

_COARSE_TOLERANCE = 3e-2  # the next mesh changes the solution by more than this
_PATIENCE, _COARSE_PATIENCE = 40, 15  # outer iterations that the fast path gets


def solve(
    problem: Problem,
    mesh: Any,
    *,
    solver: str = "auto",
    refinements: int = 0,
    start: Result | None = None,
    tolerance: float = 1e-5,
    max_iterations: int = 500,
    checkpoint: PathLike | None = None,
    monitor: Callable[[Step], object] | None = None,
) -> Result:
    """Find a local optimum of `problem`, on the ranks of `mesh`. Collective.

    `mesh` is a DOLFINx mesh or a list of them, from coarse to fine. The last is refined
    `refinements` times more. Each mesh starts from the solution on the one before. With `start`,
    an earlier result on any mesh, only the finest is used.

    The solve ends at a step within `tolerance`: relative to each field for "auto", and absolute
    for the paper's solvers. After `max_iterations` outer iterations on the finest mesh, it raises
    `ddprec.ConvergenceError`. `monitor(step)` sees each outer iteration, on every rank.
    After each, the run is saved to the .npz file `checkpoint`, and resumes from it if it exists.
    """
    require_dolfinx("the homotopy method")
    meshes = as_meshes(mesh)
    comm, dim = meshes[-1].comm, meshes[-1].topology.dim
    with together(comm):
        if not isinstance(problem, Problem):
            raise TypeError(f"problem must be a Problem, not {type(problem).__name__}")
        if not (start is None or isinstance(start, Result)):
            raise TypeError(f"start must be an earlier Result, not {type(start).__name__}")
        if start is not None:
            require_alike(start.state.function_space.mesh, meshes[-1], "start and the mesh")
        if not (monitor is None or callable(monitor)):
            raise TypeError("monitor must be a function or None")
        options = {
            "solver": checks.choice("solver", solver, SOLVERS),
            "refinements": checks.count("refinements", refinements, least=0),
            "tolerance": checks.positive("tolerance", tolerance),
            "max_iterations": checks.count("max_iterations", max_iterations),
        }
    sizes = [mesh.topology.index_map(0).size_global for mesh in meshes]
    given = {"mesh": sizes, "start": start and start.objective, "checkpoint": str(checkpoint)}
    require_same(comm, **options, **given, **_numbers(problem))
    require_room(comm, dim, sizes[-1] * 2 ** min(dim * int(refinements), 400), solver)
    store = None
    if checkpoint is not None:
        store = Checkpoint(checkpoint, comm, solver, [*sizes, int(refinements)])
    for _ in range(refinements):
        meshes.append(refined(meshes[-1]))

    run = _Run(solver, tolerance, max_iterations, monitor, store, len(meshes) - 1)
    with one_thread_per_rank():
        result = run.over(problem, meshes, start)
    if not result.converged:
        raise ConvergenceError(
            f"no convergence after {result.outer_iterations} outer iterations: the last step had "
            f"length {result.history[-1].length:.3g} at λ = {result.history[-1].shift:.3g}",
            result,
        )
    return result


def _numbers(problem: Problem) -> dict[str, object]:
    """The parts of a problem that ranks can compare before there are forms."""

    def plain(data: Any) -> object:
        return "a function" if callable(data) else np.asarray(data).tolist()

    return {
        "control_bounds": [plain(bound) for bound in problem.control_bounds],
        "boundary_value": plain(problem.boundary_value),
        "dirichlet": plain(problem.dirichlet),
        "augmentation": float(problem.augmentation),
    }


@dataclass
class _Run:
    solver: str
    tolerance: float
    max_iterations: int
    monitor: Callable[[Step], object] | None
    store: Checkpoint | None
    finest: int
    history: list[Step] = field(default_factory=list)

    def over(self, problem: Problem, meshes: list[Any], start: Result | None) -> Result:
        first, guess = 0, None
        if start is not None:
            first, guess = self.finest, [start.control, start.adjoint, start.state]
        if self.store and self.store.history:
            self.history += self.store.history
            first = min(self.history[-1].level, self.finest)
        for level in range(first, self.finest + 1):
            with ExitStack() as cleanup:
                model = Discretisation(problem, meshes[level], cleanup)
                method = "descent" if self.solver == "auto" else "homotopy"
                progress = Progress(model.zero(), 0.0 if method == "descent" else 1.0)
                if self.store and self.store.history and level == first:
                    progress, method = self.store.load(model), self.history[-1].method
                elif guess is not None:
                    point = values_at(guess, model.points)
                    point[ADJOINT] *= model.sign
                    progress = replace(progress, point=model.admissible(point))
                attempts = self._attempts(model, level, method, progress)
                with np.errstate(all="ignore"):  # a wild step may overflow, and is then discarded
                    for progress in islice(attempts, self.max_iterations):
                        self._record(model, level, progress)
                        if progress.converged:
                            break
                guess = model.functions(progress.point)
                if level == self.finest:
                    result = self._result(model, progress)
        return result

    def _attempts(
        self, model: Discretisation, level: int, method: str, start: Progress
    ) -> Iterator[Progress]:
        """The outer iterations on one mesh. Each method is reached only if those before fail."""
        solver, zero = self.solver, model.zero()
        if method == "descent" and level < self.finest:
            yield from islice(descent(model, start, _COARSE_TOLERANCE), _COARSE_PATIENCE)
            return
        if method == "descent":
            yield from islice(descent(model, start, self.tolerance), _PATIENCE)
            start = Progress(zero, 1.0)
        if solver == "auto":
            affordable = can_factorise(model.comm, model.dim, model.nodes)
            solver = "direct" if affordable else "decomposition-free"
        yield from homotopy(model, start, PAPER_SOLVERS[solver], self.tolerance)

    def _record(self, model: Discretisation, level: int, progress: Progress) -> None:
        assert progress.step is not None
        self.history.append(replace(progress.step, level=level))
        if self.store:
            self.store.save(model, progress, self.history)
        with together(model.comm):
            if self.monitor is not None:
                self.monitor(self.history[-1])

    def _result(self, model: Discretisation, progress: Progress) -> Result:
        from dolfinx import fem

        active, objective = model.active(progress.point), model.objective(progress.point)
        control, adjoint, state = model.functions(progress.point)
        sides = fem.Function(model.space, name="active_set")
        at_upper = progress.point[CONTROL] >= model.upper
        sides.x.array[: len(active)] = active * np.where(at_upper, 1, -1)
        sides.x.scatter_forward()
        finest = [step for step in self.history if step.level == self.finest]
        return Result(
            state=state,
            control=control,
            adjoint=adjoint,
            active_set=sides,
            objective=objective,
            converged=progress.converged,
            solver=self.solver,
            unknowns=3 * model.nodes,
            active=model.count(active),
            outer_iterations=len(finest),
            discarded=sum(not step.accepted for step in finest),
            iterations=sum(step.krylov_iterations for step in self.history),
            history=tuple(self.history),
        )
