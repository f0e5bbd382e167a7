"""The axis of controls, and its general case: any B, be it a part, a boundary or a few inputs."""

from dataclasses import dataclass

import numpy as np

from ddprec.arrays import aligned_empty, summed

from .. import costs
from ..space.mass import Mass
from ..space.matrix import Matrix
from ..time.model import Projected
from ..time.operators import inner


@dataclass(frozen=True, eq=False)
class Control:
    """z adds the load Δt B z and the cost ½ Δt ω zᵀ M_c z. At the optimum it is linear in w.

    Without a control, B has no columns. `weights` are those of the partition's moments.
    """

    operator: Matrix
    mass: Mass
    omega: float

    @staticmethod
    def suits(operator: Matrix, mass: Matrix, state_mass: Matrix) -> bool:
        return True

    @property
    def few(self) -> bool:
        """Whether there are so few inputs that no multiple of M is like their effect."""
        unknowns, inputs = self.operator.whole_shape
        return inputs <= min(costs.FEW, unknowns / 2)

    def homogeneous(self) -> "Control":
        """The control whose answer to w = 0 is zero."""
        return self

    def within(self, accuracy: float) -> "Control":
        """The same, but its answers may err by that part of their size, if that is faster."""
        return self

    def respond(self, adjoint: np.ndarray) -> np.ndarray:
        """z = (ω M_c)⁻¹ Bᵀ w."""
        control = self.pull(adjoint)
        for block in control:
            self.mass.solve(block, 1 / self.omega)
        return control

    def pull(self, adjoint: np.ndarray) -> np.ndarray:
        """Bᵀ w."""
        pull = aligned_empty(len(adjoint), self.operator.shape[1], adjoint.shape[2])
        for block, out in zip(adjoint, pull, strict=True):
            self.operator.T.multiply(block, out)
        return pull

    def price(self, control: np.ndarray) -> np.ndarray:
        """ω M_c z."""
        price = aligned_empty(*control.shape)
        for block, out in zip(np.ascontiguousarray(control), price, strict=True):
            self.mass.matrix.multiply(block, out, self.omega)
        return price

    def add_load(self, control: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
        for block, weight, result in zip(control, weights, out, strict=True):
            self.operator.multiply(block, result, weight, result)

    def cost(self, control: np.ndarray, weights: np.ndarray) -> float:
        """This rank's part."""
        return self.omega * inner(self.mass.matrix, weights, control) / 2

    def load(self, block: np.ndarray) -> np.ndarray:
        """B (ω M_c)⁻¹ Bᵀ times a block."""
        return self.operator @ self.mass.solve(self.operator.T @ block, 1 / self.omega)

    @property
    def projects_roughly(self) -> bool:
        """Whether `project` may save much time by an approximation."""
        return False

    def project(self, weights: np.ndarray, basis: np.ndarray, exactly: bool) -> Projected:
        """Vᵀ G V."""
        return Projected(weights, summed(self.operator.comm, basis.T @ self.load(basis)))

    def strength(self, state_mass: Matrix, free: np.ndarray | float = 1.0) -> np.ndarray:
        """g [unknown, lane] with B (ω M_c)⁻¹ Bᵀ ≈ g M locally. `free` weights each control.

        Row sums give it, unless a few controls act on many unknowns each. Then the diagonals give
        a far smaller one, which suits all but a few spatial modes.
        """
        by_rows, by_diagonals = _reach(self.operator, self.mass.matrix, free)
        whole_rows, whole_diagonals = _reach(state_mass, state_mass, 1.0)
        return np.minimum(by_rows / whole_rows, 4 * by_diagonals / whole_diagonals) / self.omega

    def changing_strengths(
        self, state_mass: Matrix, run: int, homes: Matrix | None
    ) -> dict[range, np.ndarray]:
        """For the blocks where `strength` does not hold, what does. A `run` of them shares one.

        With `homes`, each control counts at that one unknown alone.
        """
        return {}


def _reach(
    operator: Matrix, mass: Matrix, free: np.ndarray | float
) -> tuple[np.ndarray, np.ndarray]:
    size = abs(operator)
    spread = size.T.row_sums() / abs(mass).row_sums()
    return size @ (free * spread[:, None]), operator.squared_entries() @ (
        free / mass.diagonal[:, None]
    )
