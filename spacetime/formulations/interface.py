"""The axis of formulations."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Self

import numpy as np

from ddprec import KrylovResult
from ddprec.runtime.ranks import Comm, norm, total

from ..progress import Progress
from ..structure import Structure
from ..time.method import Method
from ..time.sweeps import Sweeps
from .shift import Shift
from .system import Iterate, System

# An estimated error counts as `rtol` at these multiples of it: in the norm of the objective, and
# in each of state, control and adjoint. Estimates bound the error, so they are mostly too large.
OBJECTIVE_SLACK, FIELD_SLACK = 2.0, 20.0


@dataclass(frozen=True, eq=False)
class Tools:
    """What the preconditioners of one solve share. `vectors` is the room for a GMRES basis."""

    structure: Structure
    shift: Shift
    couple: Callable[[Sweeps], Method]
    linear_solves: bool
    vectors: int


class Trial(NamedTuple):
    """An iterate, judged.

    error    its estimated error, in the measure that `rtol` bounds. 1 if it was not judged.
    noise    that error against the size of the state alone, by which rounding can be told
    correct  (reduction, progress, limit) → a Krylov solve for the change of the unknowns
    missed   what the last Krylov solves could not remove, for `Formulation.strengthened`
    refuted  whether `Formulation.confirmed` has found its first estimate far too low
    """

    iterate: Iterate | None
    error: float
    noise: float
    correct: Callable[[float, Progress, int], KrylovResult]
    missed: np.ndarray | None = None
    refuted: bool = False


@dataclass(frozen=True, eq=False)
class Formulation(ABC):
    """A preconditioner for one system's matrices. It serves any data, and similar matrices too."""

    tools: Tools
    method: Method
    vectors: ClassVar[int]  # space-time vectors that a solve needs at least

    @classmethod
    def check(cls, structure: Structure) -> None:  # noqa: B027
        """Raise `ValueError` if a problem has no such formulation."""
        return

    @classmethod
    def of(cls, system: System, tools: Tools, method: Method) -> Self:
        return cls(tools, method)

    def renewed(self, system: System) -> Self:
        """For other matrices on the same subdomains."""
        return replace(self, method=self.tools.couple(self.tools.shift.sweeps(system)))

    def taught(self, renewed: Self) -> Self:
        """This one, with what a `renewed` one has learnt for the next renewal."""
        return self

    def strengthened(self, system: System, trial: Trial) -> Self:
        """After a slow Krylov solve: a better preconditioner, or else this one."""
        return self

    @property
    def directions(self) -> int | None:
        """The size of its reduced model, if it has one."""
        return None

    def first(self, system: System) -> np.ndarray | None:
        """The unknowns to begin with, or None for zero."""
        return None

    @abstractmethod
    def unknowns(self, start: Iterate) -> np.ndarray:
        """A new flat vector of what it iterates on."""

    @abstractmethod
    def recover(self, system: System, unknowns: np.ndarray) -> Iterate: ...

    @abstractmethod
    def assess(self, system: System, unknowns: np.ndarray | None, judged: bool) -> Trial:
        """None stands for zero. Unless it is `judged`, the trial may be only a way to correct."""

    def confirmed(self, system: System, unknowns: np.ndarray, trial: Trial) -> Trial:
        """A trial that may be accepted, after a second look if its estimate can be too low."""
        return trial


def require_representable(comm: Comm, *vectors: np.ndarray) -> None:
    """Squares that underflow would pass for a zero error."""
    size = max(norm(comm, vector) for vector in vectors)
    if size >= 1e140:
        raise ValueError("the data are too large: their squares overflow")
    if size < 1e-130 and total(comm, any(vector.any() for vector in vectors)):
        raise ValueError("the data are too small: their squares underflow")


def ratio(part: float, whole: float) -> float:
    return 0.0 if part == 0 else part / whole if whole > 0 else np.inf
