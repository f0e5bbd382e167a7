"""Linear operators on the rows that this rank owns, and their algebra."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any, Self

import numpy as np
import scipy.sparse as sparse
from scipy.sparse.linalg import LinearOperator

from . import interop
from .runtime.ranks import ALONE, Comm
from .runtime.stack import is_petsc_matrix

Action = Callable[[np.ndarray], np.ndarray]
Product = Callable[[np.ndarray, np.ndarray, np.ndarray], None]


class Operator:
    """A linear map between flat NumPy arrays that hold this rank's rows.

    `A @ x` applies it. `A @ B`, `A + B`, `A - B`, `2 * A` and `A.T` make new operators.
    Give the actions as functions, or override `apply` and `apply_transpose`. An action leaves
    its argument unchanged and returns an array that the caller may keep and change.

    `shape` counts this rank's rows and columns. `comm` holds the ranks that share the vectors;
    None means that they are whole on this rank.
    """

    __array_ufunc__ = None  # so that `np.float64(2) * A` reaches `__rmul__`

    def __init__(
        self,
        shape: tuple[int, int],
        apply: Action | None = None,
        transpose: Action | None = None,
        *,
        comm: Comm | None = None,
        name: str | None = None,
    ) -> None:
        self.shape = (int(shape[0]), int(shape[1]))
        self.comm = ALONE if comm is None else comm
        self.name = name or type(self).__name__
        self._apply, self._transpose = apply, transpose

    def apply(self, x: np.ndarray) -> np.ndarray:
        if self._apply is None:
            raise NotImplementedError(f"{self.name} has no action")
        return self._apply(x)

    def apply_transpose(self, x: np.ndarray) -> np.ndarray:
        if self._transpose is None:
            raise NotImplementedError(f"{self.name} has no transpose")
        return self._transpose(x)

    def apply_into(self, x: np.ndarray, out: np.ndarray) -> None:
        """Write the result to `out`. Override this where it saves a copy."""
        out[:] = self.apply(x)

    def product_with(self, operator: Operator) -> Product | None:
        """A preconditioner's cheaper way to A P⁻¹ r, if it knows one for this `operator` A.

        `product(r, x, out)` writes A x to `out`. It is called only while x = P⁻¹ r is the
        preconditioner's latest result, so it may use what that application left behind.
        """
        return None

    def close(self) -> None:
        """Free what this operator itself set up. Collective. A `with` block calls it."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    @property
    def T(self) -> Operator:
        return Operator(
            self.shape[::-1], self.apply_transpose, self.apply, comm=self.comm, name=f"{self.name}ᵀ"
        )

    def __matmul__(self, other: Any) -> Any:
        if isinstance(other, np.ndarray) and other.ndim == 1:
            if other.size != self.shape[1]:
                raise ValueError(f"{self!r} cannot act on {other.size} values")
            return self.apply(other.astype(float, casting="same_kind", copy=False))
        right = as_operator(other)
        if right.shape[0] != self.shape[1]:
            raise ValueError(f"cannot multiply {self!r} by {right!r}")
        return Operator(
            (self.shape[0], right.shape[1]),
            lambda x: self.apply(right.apply(x)),
            lambda x: right.apply_transpose(self.apply_transpose(x)),
            comm=shared_comm([self, right]),
            name=f"{self.name} {right.name}",
        )

    def __add__(self, other: Any) -> Operator:
        term = as_operator(other)
        if term.shape != self.shape:
            raise ValueError(f"cannot add {self!r} and {term!r}")
        return Operator(
            self.shape,
            lambda x: self.apply(x) + term.apply(x),
            lambda x: self.apply_transpose(x) + term.apply_transpose(x),
            comm=shared_comm([self, term]),
            name=f"({self.name} + {term.name})",
        )

    def __mul__(self, factor: float) -> Operator:
        if not isinstance(factor, Real):
            return NotImplemented
        return Operator(
            self.shape,
            lambda x: factor * self.apply(x),
            lambda x: factor * self.apply_transpose(x),
            comm=self.comm,
            name=f"{float(factor):.3g}·{self.name}",
        )

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> Operator:
        return self * (1 / divisor)

    def __neg__(self) -> Operator:
        return self * -1

    def __sub__(self, other: Any) -> Operator:
        return self + -as_operator(other)

    def __repr__(self) -> str:
        return f"<{self.name}, {self.shape[0]}×{self.shape[1]}>"

    def toarray(self) -> np.ndarray:
        """The dense matrix, for studies of small problems on one rank."""
        interop.require_whole(self, "toarray")
        return np.column_stack([self.apply(column) for column in np.eye(self.shape[1])])

    def as_scipy(self) -> LinearOperator:
        """This operator for SciPy's solvers, on one rank."""
        return interop.scipy_operator(self)

    def as_petsc_mat(self) -> Any:
        """A matrix-free PETSc `Mat`. The caller destroys it."""
        return interop.petsc_matrix(self)

    def as_petsc_pc(self, pc: Any = None) -> Any:
        """A PETSc `PC` that applies this operator: the given one, such as `ksp.getPC()`, or new."""
        return interop.petsc_preconditioner(self, pc)


def shared_comm(operators: Sequence[Operator]) -> Comm:
    """The communicator of a combination. Operators that act rank by rank have no say."""
    return max((operator.comm for operator in operators), key=lambda comm: comm.size)


def as_operator(matrix: Any) -> Operator:
    """View a NumPy, SciPy or PETSc matrix, or a SciPy `LinearOperator`, as an `Operator`."""
    if isinstance(matrix, Operator):
        return matrix
    if is_petsc_matrix(matrix):
        rows, columns = matrix.getLocalSize()
        return Operator(
            (rows, columns),
            lambda x: interop.petsc_action(matrix.mult, matrix.comm, x, matrix.sizes),
            lambda x: interop.petsc_action(
                matrix.multTranspose, matrix.comm, x, matrix.sizes[::-1]
            ),
            comm=matrix.comm.tompi4py(),
            name="matrix",
        )
    if isinstance(matrix, np.ndarray):
        matrix = np.asarray(matrix)
    elif not (sparse.issparse(matrix) or isinstance(matrix, LinearOperator)):
        raise TypeError(f"expected a matrix or an operator, not {type(matrix).__name__}")
    if len(matrix.shape) != 2:
        raise ValueError(f"expected a matrix, not an array of shape {matrix.shape}")
    if np.dtype(matrix.dtype).kind == "c":
        raise TypeError("the matrix is complex; only real data is supported")
    return Operator(matrix.shape, lambda x: matrix @ x, lambda x: matrix.T @ x, name="matrix")


def diagonal(values: np.ndarray, comm: Comm | None = None) -> Operator:
    """Multiplication by `values`, entry by entry."""

    def scale(x: np.ndarray) -> np.ndarray:
        return values * x

    return Operator((len(values), len(values)), scale, scale, comm=comm, name="diagonal")
