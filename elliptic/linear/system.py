"""Distributed control with a user's own matrices."""

from contextlib import ExitStack
from typing import Any, Self

import numpy as np

from ddprec import diagonal
from ddprec.runtime import checks
from ddprec.runtime.ranks import norm, one_thread_per_rank, require_same, together, total

from .iteration import MAX_ITERATIONS, Result, iterate, require_limits
from .matrices import INNER_SOLVES, Matrices, communicator
from .preconditioners import PRECONDITIONERS, SCHEMES, Blocks


class OptimalitySystem:
    """The optimality system of `solve`'s problem, with its preconditioner set up.

    `operator` is the system and `preconditioner` applies P⁻¹; both are `ddprec.Operator`s.
    `method` names the Krylov method that suits them. The matrices are copied, so later changes
    to them need a new system. With PETSc matrices every call is collective, and the system must
    be closed, as by a `with` block.
    """

    def __init__(
        self,
        *,
        mass: Any,
        stiffness: Any,
        beta: float,
        preconditioner: str = "presb",
        inner: str = "amg",
    ) -> None:
        comm = self._comm = communicator(mass, stiffness)
        with together(comm):
            beta = checks.positive("beta", beta)
            checks.choice("preconditioner", preconditioner, PRECONDITIONERS)
            checks.choice("inner", inner, INNER_SOLVES)
        require_same(comm, beta=beta, preconditioner=preconditioner, inner=inner)
        with ExitStack() as cleanup, one_thread_per_rank():
            matrices = Matrices(mass, stiffness, inner, cleanup)
            self._blocks = Blocks(matrices, beta)
            self._scheme = SCHEMES[preconditioner](self._blocks)
            self._cleanup: ExitStack | None = cleanup.pop_all()
        self._rows, self._count = matrices.rows, len(self._scheme.weights)
        # A residual is a load vector, so diag(M)^(−1/2) gives its L² norm on any mesh.
        self._weights = np.kron(self._scheme.weights, matrices.mass_diagonal**-0.5)
        self.operator, self.preconditioner = self._scheme.operator, self._scheme.preconditioner
        self.method = self._scheme.method

    def rhs(self, target: Any, source: Any = None) -> np.ndarray:
        """The right-hand side, with this rank's rows of each block one after another."""
        target, source = self._data(target, source)
        between = np.zeros((self._count - 2) * self._rows)
        return np.concatenate([self._blocks.mass @ target, between, source])

    def split(self, solution: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The state, the control and the adjoint in a solution of the system."""
        solution = checks.vector("solution", _array(solution), self._count * self._rows)
        return self._split(solution)

    def solve(
        self,
        target: Any,
        source: Any = None,
        *,
        rtol: float = 1e-6,
        max_iterations: int = MAX_ITERATIONS,
    ) -> Result:
        """Solve for these data. Raises `ddprec.ConvergenceError` if `rtol` is not reached."""
        comm, b, weights = self._comm, self._blocks, self._weights
        target, source = self._data(target, source)
        with together(comm):
            require_limits(rtol, max_iterations)
        require_same(comm, rtol=rtol, max_iterations=max_iterations)
        scale, unscale = diagonal(weights), diagonal(1 / weights)
        # For small β the state is close to the target, and the objective lies in the difference.
        # So start from the target if its residual is the smaller, and solve for that difference.
        start, rhs = np.zeros(self._rows), weights * self.rhs(target, source)
        from_target = weights * self.rhs(start, source - b.stiffness @ target)
        if norm(comm, from_target) < norm(comm, rhs):
            start, rhs = target, from_target
        with one_thread_per_rank():
            last = iterate(
                scale @ self.operator @ scale,
                rhs,
                unscale @ self.preconditioner @ unscale,
                self.method,
                rtol,
                max_iterations,
            )
        change, control, adjoint = self._split(weights * last.solution)
        misfit = change - (target - start)
        terms = [total(comm, float(v @ (b.mass @ v))) for v in (misfit, control)]
        if min(terms) < 0:
            raise ValueError("mass must be positive definite, but gives a negative square norm")
        return last.conclude(
            state=start + change,
            control=control,
            adjoint=adjoint,
            objective=(terms[0] + b.beta * terms[1]) / 2,
            unknowns=int(total(comm, rhs.size)),
        )

    def close(self) -> None:
        """Free the copies of the matrices, and their inverses."""
        if self._cleanup is not None:
            self._cleanup.close()
        self._cleanup = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<optimality system for {self.method}, preconditioned by {self.preconditioner!r}>"

    def _data(self, target: Any, source: Any) -> tuple[np.ndarray, np.ndarray]:
        with together(self._comm):
            if self._cleanup is None:
                raise ValueError("the system has been closed")
            source = np.zeros(self._rows) if source is None else source
            target = checks.vector("target", _array(target), self._rows)
            source = checks.vector("source", _array(source), self._rows)
        return target, source

    def _split(self, solution: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        state, *_, last = np.split(solution, self._count)
        control = last / self._scheme.last_unknown
        return state, control, self._blocks.beta * control


def _array(vector: Any) -> Any:
    """This rank's values of a PETSc `Vec`, and anything else as it is."""
    return getattr(vector, "array_r", vector)


def solve(
    *,
    mass: Any,
    stiffness: Any,
    beta: float,
    target: Any,
    source: Any = None,
    preconditioner: str = "presb",
    inner: str = "amg",
    rtol: float = 1e-6,
    max_iterations: int = MAX_ITERATIONS,
) -> Result:
    """Minimise ½ (y − ŷ)ᵀ M (y − ŷ) + ½ β uᵀ M u subject to K y = M u + d.

    `mass` M is symmetric positive definite, and `stiffness` K has K + Kᵀ positive semidefinite.
    Both are SciPy or NumPy matrices, or both are PETSc matrices, whose ranks then solve together.
    `target` ŷ and the load vector `source` d hold this rank's rows. `inner` is "amg", for
    multigrid and Chebyshev steps, or "direct".

    Raises `ddprec.ConvergenceError`, with the last iterate as `.result`, if `rtol` is not reached.
    """
    with OptimalitySystem(
        mass=mass, stiffness=stiffness, beta=beta, preconditioner=preconditioner, inner=inner
    ) as system:
        return system.solve(target, source, rtol=rtol, max_iterations=max_iterations)
