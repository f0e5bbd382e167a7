"""What a Krylov library calls: the operator, the preconditioner and the monitor."""

import traceback
from collections.abc import Callable
from typing import Any

import numpy as np

from .operators import Operator
from .runtime.ranks import Comm


class _Origin(Exception):
    """The text of the traceback that an error had inside the iteration."""


class Callbacks:
    """Holds back an error inside the iteration, and answers with NaN in its place.

    The next inner product carries the NaN to every rank, so all stop together and none hangs.
    A product with the preconditioner's latest result goes the way that the preconditioner offers.
    """

    def __init__(
        self,
        operator: Operator,
        inverse: Operator | None,
        monitor: Callable[[int, float], None] | None,
        comm: Comm,
    ) -> None:
        self.error: Exception | None = None
        self.history: list[float] = []
        self.product = inverse.product_with(operator) if inverse else None
        self._operator, self._inverse, self._monitor, self._comm = operator, inverse, monitor, comm
        self._method, self._applications = "", 0
        self._latest: tuple[np.ndarray, int] | None = None  # r, and the address of P⁻¹ r

    @property
    def operator(self) -> Operator:
        return _InPlace(self._operator.shape, self._multiply, self._comm)

    @property
    def preconditioner(self) -> Operator | None:
        return self._inverse and _InPlace(self._inverse.shape, self._precondition, self._comm)

    def expect(self, method: str) -> None:
        """Name the method that will run. These three multiply P⁻¹ r before they change either."""
        self._method = method if method in ("gmres", "fgmres", "cg") and self.product else ""

    def forget(self) -> None:
        """Let go of the library's vectors."""
        self._latest = None

    def record(self, iteration: int, residual: float) -> None:
        self.history[iteration:] = [residual]  # a restart reports its iteration again
        if self._monitor is not None:
            self._guarded(self._monitor, iteration, residual)

    def _precondition(self, r: np.ndarray, x: np.ndarray) -> None:
        assert self._inverse is not None
        self._applications += 1
        self._latest = (r, x.ctypes.data) if self._method else None
        self._guarded(self._inverse.apply_into, r, x)
        if self.error is not None:
            x[:] = np.nan

    def _multiply(self, x: np.ndarray, out: np.ndarray) -> None:
        first_direction = self._method == "cg" and self._applications == 1  # a copy of P⁻¹ r
        if self.product and self._latest and (x.ctypes.data == self._latest[1] or first_direction):
            self._guarded(self.product, self._latest[0], x, out)
        else:
            self._guarded(self._operator.apply_into, x, out)
        if self.error is not None:
            out[:] = np.nan

    def _guarded(self, function: Callable[..., None], *arguments: Any) -> None:
        try:
            function(*arguments)
        except Exception as error:
            # The frames hold PETSc vectors. Kept alive on one rank, they would hang the exit.
            error.__cause__ = _Origin("".join(traceback.format_exception(error)))
            error.__context__ = None
            self.error = self.error or error.with_traceback(None)


class _InPlace(Operator):
    def __init__(
        self, shape: tuple[int, int], action: Callable[[np.ndarray, np.ndarray], None], comm: Comm
    ) -> None:
        super().__init__(shape, comm=comm)
        self.action = action

    def apply_into(self, x: np.ndarray, out: np.ndarray) -> None:
        self.action(x, out)

    def apply(self, x: np.ndarray) -> np.ndarray:
        out = np.empty(self.shape[0])
        self.action(x, out)
        return out
