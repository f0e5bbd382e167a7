"""The Krylov driver: PETSc's KSP, or SciPy's solvers where PETSc is absent."""

import traceback
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from . import krylov_petsc, krylov_scipy
from .operators import Operator, as_operator, shared_comm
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
    monitor: Callable[[int, float], None] | None = None,
    prefix: str = "ddprec_",
) -> KrylovResult:
    """Solve A x = b from zero, on the operators' ranks. Check `converged` in the result.

    `preconditioner` applies P⁻¹. GMRES applies it on the right, and restarts only if asked.
    The solve stops at a residual of max(rtol × the initial one, atol): in the Euclidean norm
    for GMRES and CG, and in the norm of P⁻¹ for PETSc's MINRES and SYMMLQ.
    `monitor(iteration, residual)` sees each iteration. `prefix` is the KSP's options prefix.
    """
    operator = as_operator(operator)
    inverse = None if preconditioner is None else as_operator(preconditioner)
    comm = shared_comm([operator, inverse or operator])
    with together(comm):
        checks.choice("method", method, METHODS)
        checks.count("max_iterations", max_iterations, least=0)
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

    history: list[float] = []
    guard = _Guard()

    def record(iteration: int, residual: float) -> None:
        history[iteration:] = [residual]  # a restart reports its iteration again
        if monitor is not None:
            guard.call(monitor, iteration, residual)

    product = inverse.product_with(operator) if inverse and method == "gmres" else None
    solution, reason, iterations = (krylov_petsc if petsc() else krylov_scipy).solve(
        guard.watch(product or operator, comm),
        rhs,
        guard.watch(inverse, comm) if inverse and not product else None,
        method=method,
        rtol=rtol,
        atol=atol,
        max_iterations=max_iterations,
        restart=min(restart or max_iterations, max_iterations),
        record=record,
        prefix=prefix,
    )
    raise_together(comm, guard.error)
    if inverse and product:
        solution = inverse.apply(solution)
    return KrylovResult(solution, reason, iterations, history)


class _Origin(Exception):
    """The text of the traceback that an error had inside the iteration."""


class _Guard:
    """Holds back an error inside the iteration, and answers with NaN in its place.

    The next inner product carries the NaN to every rank, so all stop together and none hangs.
    """

    error: Exception | None = None

    def call(self, function: Callable[..., None], *arguments: Any) -> None:
        try:
            function(*arguments)
        except Exception as error:
            # The frames hold PETSc vectors. Kept alive on one rank, they would hang the exit.
            error.__cause__ = _Origin("".join(traceback.format_exception(error)))
            error.__context__ = None
            self.error = self.error or error.with_traceback(None)

    def watch(self, operator: Operator, comm: Any) -> Operator:
        return _Watched(operator, comm, self)


class _Watched(Operator):
    def __init__(self, operator: Operator, comm: Any, guard: _Guard) -> None:
        super().__init__(operator.shape, comm=comm, name=operator.name)
        self.operator, self.guard = operator, guard

    def apply_into(self, x: np.ndarray, out: np.ndarray) -> None:
        self.guard.call(self.operator.apply_into, x, out)
        if self.guard.error is not None:
            out[:] = np.nan

    def apply(self, x: np.ndarray) -> np.ndarray:
        out = np.empty(self.shape[0])
        self.apply_into(x, out)
        return out
