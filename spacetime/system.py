"""The optimality system over all steps, exactly as the problem states it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ddprec import Operator, diagonal
from ddprec.runtime.ranks import total

from .matrices import LocalMatrices
from .partition import Partition
from .spatial.blocks import Sparse, new_block
from .spatial.mass import Mass


class Iterate(NamedTuple):
    """u, z and w, as flat vectors in the partition's layout."""

    state: np.ndarray
    control: np.ndarray
    adjoint: np.ndarray


class OptimalitySystem:
    """The constraint is J u − D z = load, with (J u)ₖ = M (uₖ − uₖ₋₁) + Δtₖ Kₖ uₖ and D = Δt B.

    The adjoint w gives u = ũ − M_u⁻¹ Jᵀ w and z = M_z⁻¹ Dᵀ w / ω, for M_u = Δt M and M_z = Δt M_c.
    What these two leave of the constraint is the residual g − S w of the Schur system,

        S = J M_u⁻¹ Jᵀ + D M_z⁻¹ Dᵀ / ω,     g = J ũ − load.

    The constructor evaluates the user's functions, and does not communicate.
    """

    def __init__(self, matrices: LocalMatrices, partition: Partition) -> None:
        self.matrices, self.partition, self.data = matrices, partition, matrices.data
        self.comm, self.clock = partition.comm, partition.clock
        self.dt = partition.spread(matrices.dt)
        self.target = self._sample(self.data.target)
        self.source = self._sample(self.data.source) if self.data.source else None

    @property
    def constraint(self) -> Operator:
        """J."""
        shape = (self.target.size, self.target.size)
        return Operator(shape, self._forward, self._backward, comm=self.comm, name="J")

    def weighted(self, matrix: Sparse, name: str) -> Operator:
        """Δt × `matrix`, in each step."""

        def apply(matrix: Sparse, x: np.ndarray) -> np.ndarray:
            out = self.partition.empty(matrix.matrix.shape[0])
            for block, result, dt in zip(self.partition.blocks(x), out, self.dt, strict=True):
                matrix.multiply(block, result, dt)
            return out.ravel()

        rows, columns = (size * self.dt.size for size in matrix.matrix.shape)
        actions = (lambda x: apply(matrix, x), lambda x: apply(matrix.T, x))
        return Operator((rows, columns), *actions, comm=self.comm, name=name)

    def weighted_inverse(self, mass: Mass, name: str) -> Operator:
        """(Δt × `mass`)⁻¹, in each step."""

        def apply(x: np.ndarray) -> np.ndarray:
            return self._divide(mass, x.copy())

        size = mass.matrix.shape[0] * self.dt.size
        return Operator((size, size), apply, apply, comm=self.comm, name=name)

    def deviation(self, adjoint: np.ndarray) -> np.ndarray:
        """ũ − u = M_u⁻¹ Jᵀ w."""
        return self._divide(self.matrices.mass, self._backward(adjoint))

    def unbounded_control(self, adjoint: np.ndarray) -> np.ndarray:
        """M_z⁻¹ Dᵀ w / ω."""
        if self.data.distributed:
            return adjoint / self.data.omega
        load = self.weighted(self.matrices.control_operator, "D").apply_transpose(adjoint)
        return self._divide(self.matrices.control_mass, load) / self.data.omega

    def clip(self, control: np.ndarray) -> np.ndarray:
        if self.data.bounds is None:
            return control
        return self.partition.blocks(control).clip(*self.data.bounds[:, :, None]).ravel()

    def schur(self, free: np.ndarray | None = None) -> Operator:
        """S, or with only the `free` controls the Newton matrix of a problem with bounds."""

        def apply(adjoint: np.ndarray) -> np.ndarray:
            with self.clock.phase("operator"):
                control = self.unbounded_control(adjoint)
                control = control if free is None else diagonal(free) @ control
                return self._add_control(self._forward(self.deviation(adjoint)), control, +1)

        return Operator(self.constraint.shape, apply, apply, comm=self.comm, name="S")

    def recover(self, adjoint: np.ndarray) -> Iterate:
        with self.clock.phase("operator"):
            state = self.deviation(adjoint)
            np.subtract(self.target, state, out=state)
            return Iterate(state, self.clip(self.unbounded_control(adjoint)), adjoint)

    def defect(self, state: np.ndarray, control: np.ndarray | None = None) -> np.ndarray:
        """J u − D z − load."""
        with self.clock.phase("operator"):
            defect = self._forward(state, self.data.initial)
            if self.source is not None:
                defect -= (self.partition.blocks(self.source) * self.dt[:, None]).ravel()
            return defect if control is None else self._add_control(defect, control, -1)

    def objective(self, iterate: Iterate) -> float:
        def energy(mass: Mass, block: np.ndarray, dt: np.ndarray) -> float:
            return float(np.vdot(block, mass.multiply(block, weights=dt)))

        value, vectors = 0.0, map(self.partition.blocks, (self.target, *iterate[:2]))
        with self.clock.phase("operator"):
            for dt, target, state, control in zip(self.dt, *vectors, strict=True):
                value += energy(self.matrices.mass, state - target, dt)
                value += self.data.omega * energy(self.matrices.control_mass, control, dt)
        return total(self.comm, value / 2)

    def _sample(self, series: Callable[[int], np.ndarray]) -> np.ndarray:
        partition = self.partition
        vector, rows = partition.empty(self.data.size), np.empty((partition.lanes, self.data.size))
        for slot, block in enumerate(vector):
            for row, step in zip(rows, partition.steps_in(slot), strict=True):
                row[:] = series(partition.steps.start + step)
            block[:] = rows.T
        partition.clear(vector)
        return vector.ravel()

    def _forward(self, state: np.ndarray, initial: np.ndarray | None = None) -> np.ndarray:
        u = self.partition.blocks(state)
        before = self.partition.from_earlier(self.partition.last(u))
        if initial is not None and self.comm.rank == 0:
            before[:, 0] = initial
        return self._march(u, [before, *u[:-1]], transpose=False)

    def _backward(self, adjoint: np.ndarray) -> np.ndarray:
        w = self.partition.blocks(adjoint)
        after = self.partition.from_later(w[0])
        return self._march(w, self.partition.following(w, after), transpose=True)

    def _march(self, x: np.ndarray, neighbours: list[np.ndarray], transpose: bool) -> np.ndarray:
        """M (x − neighbour) + Δt K x, or with Kᵀ."""
        out, change = self.partition.empty(self.data.size), new_block(*x.shape[1:])
        for slot, (block, neighbour, result) in enumerate(zip(x, neighbours, out, strict=True)):
            self.matrices.mass.multiply(np.subtract(block, neighbour, out=change), result)
            steps = self.partition.steps_in(slot)
            self.matrices.add_stiffness(steps, block, result, transpose)
        self.partition.clear(out)
        return out.ravel()

    def _add_control(self, vector: np.ndarray, control: np.ndarray, sign: int) -> np.ndarray:
        blocks = self.partition.blocks
        for result, block, dt in zip(blocks(vector), blocks(control), self.dt, strict=True):
            self.matrices.control_operator.multiply(block, result, sign * dt, result)
        return vector

    def _divide(self, mass: Mass, vector: np.ndarray) -> np.ndarray:
        """(Δt × `mass`)⁻¹, in place."""
        for block, dt in zip(self.partition.blocks(vector), self.dt, strict=True):
            mass.solve(block, np.where(dt > 0, dt, 1))
        return vector
