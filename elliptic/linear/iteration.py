"""A Krylov solve whose residual is verified, and the result of a control problem."""

from dataclasses import dataclass, field
from math import nan, sqrt
from typing import Any

import numpy as np

from ddprec import ConvergenceError, Operator, krylov
from ddprec.runtime import checks
from ddprec.runtime.ranks import total

MAX_ITERATIONS = 500
_RESTART = 100
_ATTEMPTS = 4


@dataclass(frozen=True, eq=False)
class Result:
    """The solution on this rank's rows, and facts that are the same on every rank.

    `residual` is recomputed from the solution, and relative to the initial one: in the norm of
    P⁻¹ for MINRES and SYMMLQ, and in a discrete L² norm for GMRES. `unknowns` is the size of the
    system that was solved.
    """

    state: np.ndarray = field(repr=False)
    control: np.ndarray = field(repr=False)
    adjoint: np.ndarray = field(repr=False)
    objective: float
    converged: bool
    iterations: int
    residual: float
    unknowns: int


@dataclass(frozen=True)
class Iterate:
    solution: np.ndarray
    reason: str
    iterations: int
    residual: float

    def conclude(self, **facts: Any) -> Result:
        """The result with these other `facts`. If it is no solution, it is raised in an error."""
        converged = self.reason == "converged"
        result = Result(
            converged=converged, iterations=self.iterations, residual=self.residual, **facts
        )
        if not converged:
            raise ConvergenceError(
                f"no convergence ({self.reason}): the relative residual is {self.residual:.2g} "
                f"after {self.iterations} iterations",
                result,
            )
        return result


def require_limits(rtol: float, max_iterations: int) -> None:
    checks.fraction("rtol", rtol)
    checks.count("max_iterations", max_iterations)


def iterate(
    operator: Operator,
    rhs: np.ndarray,
    preconditioner: Operator,
    method: str,
    rtol: float,
    max_iterations: int,
) -> Iterate:
    """Solve from zero. If the method's own residual has drifted from the true one, go on."""

    def measure(residual: np.ndarray) -> float:
        dual = preconditioner @ residual if method in ("minres", "symmlq") else residual
        square = total(operator.comm, float(residual @ dual))
        return sqrt(square) if square >= 0 else nan

    solution, iterations = np.zeros(rhs.size), 0
    scale = float(np.max(operator.comm.allgather(abs(rhs).max(initial=0))))
    if scale == 0:
        return Iterate(solution, "converged", 0, 0.0)
    residual = rhs = rhs / scale  # so that no square overflows or vanishes
    initial, relative, reason = measure(rhs), 1.0, "rounding errors exceed rtol"
    if not 0 < initial < np.inf:
        return Iterate(solution, "the data overflow, or the preconditioner is indefinite", 0, 1.0)
    for attempt in range(_ATTEMPTS):
        size = initial * relative
        unit = residual / size
        run = krylov(
            operator,
            unit,
            preconditioner,
            method=method,
            rtol=rtol / relative / (2 if attempt else 1),
            max_iterations=max_iterations - iterations,
            restart=_RESTART,
            prefix="elliptic_",
        )
        solution, iterations = solution + size * run.solution, iterations + run.iterations
        residual = rhs - operator @ solution
        relative = measure(residual) / initial
        if relative <= rtol or not run.converged:
            reason = "converged" if relative <= rtol else run.reason
            break
    return Iterate(scale * solution, reason, iterations, relative)
