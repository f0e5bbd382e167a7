"""From a problem and options to the system and its preconditioner, on all ranks together."""

from ddprec.runtime.memory import require_memory, share
from ddprec.runtime.ranks import Comm, require_same, together

from .clock import Clock
from .data import ProblemData
from .matrices import LocalMatrices
from .options import Options
from .partition import Partition
from .plan import Plan, choose_plan
from .preconditioners.inverse import Sequential, SweptInverse
from .preconditioners.nicolaides import Nicolaides
from .preconditioners.parareal import Dg1Propagator, ModalPropagator, Parareal
from .preconditioners.rasq import Rasq
from .preconditioners.shifted import ShiftedSteps
from .preconditioners.sweeps import Sweeps
from .problem import ControlProblem
from .spatial.cost import choose_spatial_solver, factor_cost
from .system import OptimalitySystem

MOST_FACTORS = 32


class Setup:
    """Everything that is made once for a solve: `system`, `plan` and `inverse` ≈ Ŝ⁻¹."""

    def __init__(self, problem: ControlProblem, options: Options, comm: Comm) -> None:
        self.options, self.comm, self.clock = options, comm, Clock()
        data = _checked(problem, options, comm)
        self.memory = share(comm)
        vector = 8 * max(data.size, data.controls) * (data.steps / comm.size + 1)
        least = vector * (9 if options.system == "schur" else 30) + 100 * data.steps / comm.size
        require_memory(comm, least, f"a solve of {data.steps} steps of {data.size} unknowns")

        with together(comm):
            first = data.stiffness(0)
            pattern = abs(first) + abs(data.mass)
            least += 8 * first.nnz * data.steps / comm.size if data.varying else 0
            self.spatial_solver, factor = options.spatial_solver, factor_cost(pattern)
            if self.spatial_solver == "auto":
                spare = self.memory - least
                self.spatial_solver = choose_spatial_solver(
                    factor, pattern.nnz, data.steps / comm.size, spare
                )
        direct = self.spatial_solver == "direct"
        require_memory(comm, least + direct * factor.bytes, "this solve, with its matrices,")
        each = 32 * factor.entries if direct else 100 * pattern.nnz
        self._limit = int(max(1, min(MOST_FACTORS, (self.memory - least) / 4 / each)))
        self.spare_vectors = int(min((self.memory - least) / 2 / vector, 1e6))

        # Each rank has the same steps for any whole number of subdomains per rank.
        given = None if options.method == "sequential" else options.subdomains
        steps = Partition(data.steps, given or comm.size, comm, self.clock).steps
        with together(comm):
            matrices = LocalMatrices(data, steps, self.spatial_solver)
            shifted = ShiftedSteps(matrices, self._limit)
        self.plan = choose_plan(options, shifted, comm)
        self.partition = Partition(data.steps, self.plan.subdomains, comm, self.clock)
        with together(comm):
            self.system = OptimalitySystem(matrices, self.partition)
        self.inverse = preconditioner(self.plan, Sweeps(shifted, self.partition))


def preconditioner(plan: Plan, sweeps: Sweeps) -> SweptInverse:
    if plan.method == "sequential":
        return Sequential(sweeps)
    if plan.method == "parareal":
        if plan.modes is None:
            return Parareal(sweeps, Dg1Propagator(sweeps))
        return Parareal(sweeps, ModalPropagator(sweeps, plan.modes))
    if plan.method == "one-level" or (plan.modes is not None and plan.modes.size == 0):
        return Rasq(sweeps)
    return Rasq(sweeps, Nicolaides(sweeps, plan.modes))


def _checked(problem: ControlProblem, options: Options, comm: Comm) -> ProblemData:
    with together(comm):
        if not isinstance(problem, ControlProblem):
            raise TypeError(f"problem must be a ControlProblem, not {type(problem).__name__}")
        data = ProblemData(problem)
        options.check(data.steps, comm.size)
        if options.system == "kkt" and data.bounds is not None:
            raise ValueError('control_bounds need system="schur"')
        fingerprint = data.fingerprint() if comm.size > 1 else {}
    require_same(comm, **options.fingerprint(), **fingerprint)
    return data
