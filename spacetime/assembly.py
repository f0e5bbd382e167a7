"""From a problem and options to the system and its preconditioner, on all ranks together."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

from ddprec.runtime.memory import release_freed_memory
from ddprec.runtime.ranks import Comm, require_same, together

from .budget import Budget
from .clock import Clock
from .data import ProblemData
from .matrices import LocalMatrices
from .options import Options
from .partition import Partition
from .preconditioners.build import build_inverse
from .preconditioners.shift import tuned_shift
from .preconditioners.shifted import ShiftedSteps
from .problem import ControlProblem
from .system import OptimalitySystem


class Setup:
    """Everything that is made once for a solve: `system`, `plan` and `inverse` ≈ Ŝ⁻¹."""

    def __init__(self, problem: ControlProblem, options: Options, comm: Comm) -> None:
        self.options, self.comm, self.clock = options, comm, Clock()
        data = _checked(problem, options, comm)
        self.budget = Budget(data, options, comm)
        # A rank has the same steps for any whole number of subdomains per rank.
        given = None if options.method == "sequential" else options.subdomains
        steps = Partition(data.steps, given or comm.size, comm, self.clock).steps
        with together(comm):
            matrices = LocalMatrices(data, steps, self.budget)
            tuned = self._tunes_shift(data) and comm.rank == 0
            rate = tuned_shift(matrices) if tuned else data.omega**-0.5
        rate = comm.bcast(rate)
        with together(comm):
            shifted = ShiftedSteps(matrices, self.budget.factors, rate)
        self.plan, self.inverse = build_inverse(options, shifted, comm, self.clock)
        self.partition = self.inverse.partition
        if data.large:
            release_freed_memory()
        with together(comm):
            self.system = OptimalitySystem(matrices, self.partition)

    def _tunes_shift(self, data: ProblemData) -> bool:
        """Cyr's own variants keep his shift. Tuning takes one more factorisation."""
        cyr = self.options.system == "kkt" or self.options.method == "one-level"
        plain = data.distributed and data.bounds is None and not data.varying
        return plain and not cyr and self.budget.cheap_factor

    @contextmanager
    def retuned(self, omega: float) -> Iterator[None]:
        """The system and the preconditioner for another ω, on the same subdomains."""
        data, plan = self.system.data, self.plan
        kept, data.omega = (data.omega, self.inverse), omega
        with together(self.comm):
            shifted = ShiftedSteps(self.system.matrices, self.budget.factors, omega**-0.5)
        options = replace(self.options, method=plan.method, subdomains=plan.subdomains)
        _, self.inverse = build_inverse(options, shifted, self.comm, self.clock)
        yield
        data.omega, self.inverse = kept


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
