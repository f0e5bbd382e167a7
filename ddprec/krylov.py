"""The Krylov driver: PETSc's KSP, or SciPy's solvers where PETSc is absent."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from . import krylov_petsc, krylov_scipy
from .krylov_callbacks import Callbacks
from .operators import as_operator, shared_comm
from .runtime import checks
from .runtime.ranks import norm, raise_together, together
from .runtime.stack import petsc

METHODS = ("gmres", "fgmres", "cg", "minres", "symmlq")


class ConvergenceError(RuntimeError):
    """A solve did not converge. `result` holds its last iterate."""

    def __init__(self, message: str, result: Any = None) -> None:
        super().__init__(message)
        self.result = result


@dataclass(frozen=True)
class KrylovResult:
    """`reason` is "converged", "iteration limit", "indefinite", "not finite" or "breakdown".

    `history` holds the method's own residual norms, from the initial one on.
    """

    solution: np.ndarray = field(repr=False)
    reason: str
    iterations: int
    history: list[float] = field(repr=False)

    @property
    def converged(self) -> bool:
        return self.reason == "converged"


def krylov(
    operator: Any,
    rhs: np.ndarray,
    preconditioner: Any = None,
    *,
    method: str = "gmres",
    rtol: float = 1e-6,
    atol: float = 0.0,
    max_iterations: int = 200,
    restart: int | None = None,
    reorthogonalize: bool = False,
    monitor: Callable[[int, float], None] | None = None,
    prefix: str = "ddprec_",
) -> KrylovResult:
    """Solve A x = b from zero, on the operators' ranks. Check `converged` in the result.

    `operator` is A and `preconditioner` applies P⁻¹: each is an `Operator`, or whatever
    `as_operator` takes. `rhs` and the solution are this rank's rows.

    `method` is "gmres" or "fgmres" for any A, "minres" or "symmlq" for a symmetric A, or "cg" for
    a positive definite one. The last three need a symmetric positive definite P⁻¹, and "symmlq"
    needs PETSc. GMRES applies P⁻¹ on the right, and restarts only if `restart` is given.
    `reorthogonalize` doubles its vector work, but keeps a long or ill-scaled run from stalling.

    The solve stops after `max_iterations`, or at a residual of max(rtol × the initial one, atol).
    That is √(rᵀP⁻¹r) for SYMMLQ and PETSc's MINRES, and the Euclidean norm otherwise.
    `monitor(iteration, residual)` sees each iteration. `prefix` is the KSP's options prefix.
    An error in an operator or in the monitor is raised on every rank.
    """
    operator = as_operator(operator)
    inverse = None if preconditioner is None else as_operator(preconditioner)
    comm = shared_comm([operator, inverse or operator])
    with together(comm):
        checks.choice("method", method, METHODS)
        checks.count("max_iterations", max_iterations, least=0)
        if restart is not None:
            checks.count("restart", restart)
        if checks.number("rtol", rtol) < 0 or atol < 0:
            raise ValueError(f"rtol and atol must not be negative, but are {rtol} and {atol}")
        rhs = np.asarray(rhs).astype(float, casting="same_kind", copy=False)
        square = (rhs.size, rhs.size)
        if rhs.ndim != 1 or operator.shape != square or (inverse and inverse.shape != square):
            raise ValueError(f"rhs of shape {rhs.shape} does not fit {operator!r} and {inverse!r}")
    initial = norm(comm, rhs)
    if not np.isfinite(initial):
        return KrylovResult(np.zeros(rhs.size), "not finite", 0, [initial])
    if initial == 0 or max_iterations == 0:
        reason = "iteration limit" if initial else "converged"
        return KrylovResult(np.zeros(rhs.size), reason, 0, [initial])

    calls = Callbacks(operator, inverse, monitor, comm)
    solution, reason, iterations = (krylov_petsc if petsc() else krylov_scipy).solve(
        calls,
        rhs,
        method=method,
        rtol=rtol,
        atol=atol,
        max_iterations=max_iterations,
        restart=min(restart or max_iterations, max_iterations),
        reorthogonalize=reorthogonalize,
        prefix=prefix,
    )
    raise_together(comm, calls.error)
    return KrylovResult(solution, reason, iterations, calls.history)
