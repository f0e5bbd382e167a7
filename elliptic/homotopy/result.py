"""What a solve reports: each outer iteration, and the result."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ddprec.runtime.files import PathLike

from ..output import draw_field, new_figure, save_figure, write_fields


@dataclass(frozen=True, kw_only=True)
class Step:
    """One outer iteration, on the mesh number `level`, counted from 0 for the coarsest.

    `method` is "homotopy" for the paper's Algorithm 1, and "descent" for the fast path of "auto".
    `shift` is λ. `length` is the norm of the step, or NaN if no step could be computed.
    """

    level: int = 0
    method: str
    shift: float
    length: float
    krylov_iterations: int
    accepted: bool


@dataclass(frozen=True)
class Progress:
    """Where an iteration stands: its last `step`, if any, and all it needs to go on."""

    point: np.ndarray
    shift: float
    integral: float = 0.0
    step: Step | None = None
    converged: bool = False


@dataclass(frozen=True, kw_only=True)
class Result:
    """The last iterate on the finest mesh. The fields are P1 functions of DOLFINx.

    `active_set` is 1 where the control is at its upper bound, −1 at its lower one, and else 0.
    `active` counts those nodes. `history` holds the steps on all meshes.
    """

    state: Any = field(repr=False)
    control: Any = field(repr=False)
    adjoint: Any = field(repr=False)
    active_set: Any = field(repr=False)
    objective: float
    converged: bool
    solver: str
    unknowns: int
    active: int
    outer_iterations: int
    discarded: int
    iterations: int
    history: tuple[Step, ...] = field(repr=False)

    def save(self, path: PathLike) -> None:
        """Write the four fields to a .vtu file, for ParaView. Collective."""
        names = ("state", "control", "adjoint", "active_set")
        write_fields(path, {name: getattr(self, name) for name in names}, converged=self.converged)

    def plot(self, path: PathLike) -> None:
        """Draw state, control, active set and the history of λ to a file. Collective."""
        comm = self.state.function_space.mesh.comm
        figure, axes = new_figure(comm, 4)
        for axis, name in zip(axes, ("state", "control", "active_set"), strict=False):
            draw_field(axis, getattr(self, name), name.replace("_", " "))
        if comm.rank == 0:
            self._draw_history(axes[3])
        save_figure(path, figure, comm, converged=self.converged)

    def _draw_history(self, axis: Any) -> None:
        axis.set_yscale("symlog", linthresh=1e-8)  # λ may be zero
        steps = list(enumerate(self.history, start=1))
        numbers = [number for number, _ in steps]
        axis.plot(numbers, [step.shift for step in self.history], ".-", label="λ")
        axis.plot(numbers, [step.length for step in self.history], ".-", label="step length")
        if discarded := [(number, step.shift) for number, step in steps if not step.accepted]:
            axis.plot(*zip(*discarded, strict=True), "kx", label="discarded")
        for (number, step), following in zip(steps, self.history[1:], strict=False):
            if following.level != step.level:
                axis.axvline(number + 0.5, color="0.8", zorder=0)
        axis.set_ylim(bottom=max(axis.get_ylim()[0], -3e-9))
        axis.locator_params(axis="x", integer=True)
        axis.set(title="history", xlabel="outer iteration")
        axis.legend()
