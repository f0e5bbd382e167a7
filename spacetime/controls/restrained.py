"""The control in one Newton step for bounds: held by a barrier, or fixed at a bound."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ddprec import Operator
from ddprec.arrays import summed
from ddprec.krylov import iterate
from ddprec.krylov_callbacks import Callbacks, Settings

from ..space.matrix import Matrix
from ..time.model import Projected
from .interface import Control


@dataclass(frozen=True, eq=False)
class Restrained(Control):
    """z = offset + H⁻¹ Bᵀ w, with H = ω M_c + a penalty on the diagonal.

    `freedom` is ω diag(M_c)/diag(H) for each control and moment: 1 where it is free, 0 where fixed.
    """

    freedom: np.ndarray
    offset: np.ndarray | None
    accuracy: float = 1e-14

    @staticmethod
    def of(
        control: Control, freedom: np.ndarray, fixed: np.ndarray, load: np.ndarray | float = 0.0
    ) -> Restrained:
        """H z = Bᵀ w + `load`, except that z = `fixed` where there is no freedom."""
        linear = Restrained(control.operator, control.mass, control.omega, freedom, None)
        held = np.where(freedom == 0, fixed, 0.0)
        return replace(linear, offset=held + linear._solve(load - control.price(held)))

    def homogeneous(self) -> Control:
        return replace(self, offset=None)

    def within(self, accuracy: float) -> Control:
        return replace(self, accuracy=max(accuracy, self.accuracy))

    def respond(self, adjoint: np.ndarray) -> np.ndarray:
        control = self._solve(self.pull(adjoint))
        return control if self.offset is None else np.add(control, self.offset, out=control)

    @property
    def projects_roughly(self) -> bool:
        return not (self.few or self.mass.matrix.lumped)

    def project(self, weights: np.ndarray, basis: np.ndarray, exactly: bool) -> Projected:
        """With a consistent M_c, each moment needs a solve for each direction. Unless it must be
        `exactly` right, the answers without restraint are scaled down where they are held. For a
        diagonal M_c that is exact."""
        mass, pulls = self.mass.matrix, self.operator.T @ basis
        if self.few or (exactly and self.projects_roughly):
            return self._project_exactly(weights, pulls)
        free = self.mass.solve(pulls.copy())
        # M_c ≈ spread × its diagonal on these answers. A norm of derivatives has far less.
        energies = [np.vdot(free, pulls), np.vdot(free, mass.diagonal[:, None] * free)]
        spread = np.divide.reduce(summed(mass.comm, np.array(energies)) + 1e-300)
        if spread < 0.5:
            return self._project_exactly(weights, pulls)
        matrices = np.empty((*weights.shape, basis.shape[1], basis.shape[1]))
        for freedom, out in zip(self.freedom, matrices, strict=True):
            shares = np.sqrt(spread * freedom / (spread * freedom + 1 - freedom) / self.omega)
            out[:] = [mass.inner(held := each[:, None] * free, held) for each in shares.T]
        return Projected(weights, matrices)

    def _project_exactly(self, weights: np.ndarray, pulls: np.ndarray) -> Projected:
        matrices = np.empty((*weights.shape, pulls.shape[1], pulls.shape[1]))
        for column, pull in enumerate(pulls.T):
            answers = self._solve(pull[:, None] + np.zeros(self.freedom.shape))
            matrices[..., column] = answers.transpose(0, 2, 1) @ pulls
        return Projected(weights, summed(self.operator.comm, matrices))

    def changing_strengths(
        self, state_mass: Matrix, run: int, homes: Matrix | None
    ) -> dict[range, np.ndarray]:
        blocks = range(len(self.freedom))
        runs = [blocks[first : first + run] for first in blocks[::run]]
        # The shift is about the root of a strength, so that is what a run takes the mean of.
        means = np.hstack([np.sqrt(self.freedom[each]).mean(axis=0) ** 2 for each in runs])
        if homes:
            strengths = self.strength(state_mass) * (homes @ means)
        else:
            strengths = self.strength(state_mass, means)
        return dict(zip(runs, np.hsplit(strengths, len(runs)), strict=True))

    def _solve(self, load: np.ndarray) -> np.ndarray:
        """H⁻¹ load, which it overwrites. With a unit diagonal, H is no worse than M_c for CG."""
        mass = self.mass.matrix
        if mass.lumped:
            load *= self.freedom
            return np.divide(load, self.omega * mass.diagonal[:, None], out=load)
        scale = np.sqrt(self.freedom / (self.omega * mass.diagonal[:, None]))

        def scaled(x: np.ndarray) -> np.ndarray:
            blocks = x.reshape(load.shape)
            return (scale * self.price(scale * blocks) + (1 - self.freedom) * blocks).ravel()

        calls = Callbacks(Operator((load.size, load.size), scaled), None, None, mass.comm)
        limit = 100 + 10 * mass.whole_shape[0]
        settings = Settings("cg", self.accuracy, limit, 0, "spacetime_control_")
        run = iterate(calls, (scale * load).ravel(), settings, in_place=True)
        return scale * run.solution.reshape(load.shape) * (1 if run.converged else np.nan)
