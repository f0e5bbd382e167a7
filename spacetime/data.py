"""A problem's data, checked and in float64."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sparse

from ddprec.runtime import checks

from .spatial.mass import is_diagonal

_SMALL = 2**19  # entries in a space-time vector, up to which a GMRES basis costs next to nothing


class ProblemData:
    """The clean form of a `ControlProblem`. Steps count from 0, and step k ends at `time(k)`."""

    def __init__(self, problem: Any) -> None:
        self.omega = checks.positive("omega", problem.omega)
        self._read_times(problem)
        self.mass = _mass_matrix("mass", problem.mass)
        self.size = self.mass.shape[0]
        self.varying = callable(problem.stiffness)
        self._stiffness = problem.stiffness
        if not self.varying:
            self._stiffness = checks.square_matrix("stiffness", problem.stiffness)
            if self._stiffness.shape != self.mass.shape:
                shapes = f"{self._stiffness.shape} and {self.mass.shape}"
                raise ValueError(f"stiffness and mass must have one shape, but have {shapes}")
        self.initial = checks.vector("initial", problem.initial, self.size)
        self.target = self._series("target", problem.target)
        self.source = None if problem.source is None else self._series("source", problem.source)
        self._read_control(problem)
        self.bounds = self._read_bounds(problem.control_bounds)
        self._given = {"target": problem.target, "source": problem.source}

    @property
    def large(self) -> bool:
        """Whether the memory of the space-time vectors is worth saving."""
        return self.size * self.steps > _SMALL

    def time(self, step: Any) -> Any:
        if self._times is None:
            return self._end_time * ((step + 1) / self.steps)
        return self._times[step + 1]

    def durations(self, steps: slice) -> np.ndarray:
        """Δt for these steps."""
        if self._times is None or self.even:
            return np.full(steps.stop - steps.start, self.duration / self.steps)
        return np.diff(self._times)[steps]

    def stiffness(self, step: int) -> sparse.csr_array:
        if not self.varying:
            return self._stiffness
        name, value = self._call("stiffness", self._stiffness, step)
        return checks.square_matrix(name, value, self.size)

    def fingerprint(self) -> dict[str, object]:
        """What all ranks must agree on. Functions of time are compared at both ends."""
        values: dict[str, object] = {"omega": self.omega, "steps": self.steps}
        values |= {"end_time": self._end_time, "times": self._times, "initial": self.initial}
        ends = (0, self.steps - 1)
        for name, series in (("target", self.target), ("source", self.source)):
            given = self._given[name]
            values[name] = np.array([*map(series, ends)]) if series and callable(given) else given
            if given is not None and not callable(given):
                values[name] = checks.real_array(name, given).astype(float, copy=False).ravel()
        matrices = {
            "mass": [self.mass],
            "stiffness": [*map(self.stiffness, ends)],
            "control_operator": [self.control_operator],
            "control_mass": [self.control_mass],
        }
        for name, entries in matrices.items():
            probe = np.cos(np.arange(entries[0].shape[1]) ** 2.0)
            values[name] = np.array([entry @ probe for entry in entries])
        return values | {"control_bounds": self.bounds}

    def _read_times(self, problem: Any) -> None:
        self._times: np.ndarray | None = None
        if problem.times is None:
            if problem.end_time is None or problem.steps is None:
                raise TypeError("give both end_time and steps, or else times")
            self.duration = self._end_time = checks.positive("end_time", problem.end_time)
            self.steps, self.even = checks.count("steps", problem.steps), True
            return
        if problem.end_time is not None or problem.steps is not None:
            raise ValueError("give times, or end_time and steps, but not both")
        given = checks.real_array("times", problem.times)
        times = self._times = checks.vector("times", given, max(given.shape, default=1))
        if times.size < 2:
            raise ValueError("times must hold the initial time and at least one more")
        gaps = np.diff(times)
        if gaps.min() <= 0:
            k = np.argmax(gaps <= 0)
            raise ValueError(
                f"times must increase, but times[{k + 1}] = {times[k + 1]:g} follows {times[k]:g}"
            )
        self.steps, self._end_time, self.duration = gaps.size, times[-1], times[-1] - times[0]
        self.even = bool(np.ptp(gaps) <= min(4 * np.spacing(abs(times).max()), 1e-10 * gaps[0]))

    def _series(self, name: str, value: Any) -> Callable[[int], np.ndarray]:
        if callable(value):
            return lambda step: checks.vector(*self._call(name, value, step), self.size)
        array = checks.real_array(name, value)
        if array.shape == (self.steps, self.size):
            return lambda step: array[step]
        if self.size == 1 and array.shape == (self.steps,):
            return lambda step: array[step : step + 1]
        if array.shape not in ((self.size,), (self.size, 1), (1, self.size)):
            raise ValueError(
                f"{name} must have {self.size} values, or shape {(self.steps, self.size)} for all "
                f"times after the initial one, but has shape {array.shape}"
            )
        return lambda step: array.ravel()

    def _call(self, name: str, function: Callable[[float], Any], step: int) -> tuple[str, Any]:
        time = float(self.time(step))
        label = f"{name} at t = {time:.10g}"
        try:
            return label, function(time)
        except Exception as error:
            error.add_note(f"(in {label})")
            raise

    def _read_control(self, problem: Any) -> None:
        self.control_operator = self.control_mass = self.mass
        if problem.control_operator is not None:
            given = problem.control_operator
            self.control_operator = checks.matrix("control_operator", given, rows=self.size)
        self.controls = self.control_operator.shape[1]
        if problem.control_mass is not None:
            self.control_mass = _mass_matrix("control_mass", problem.control_mass, self.controls)
        elif self.controls != self.size:
            raise ValueError(
                f"control_operator has {self.controls} columns, so give a control_mass of "
                f"shape {(self.controls, self.controls)}"
            )
        self.distributed = self.controls == self.size and not any(
            matrix is not self.mass and (matrix != self.mass).nnz
            for matrix in (self.control_operator, self.control_mass)
        )

    def _read_bounds(self, bounds: Any) -> np.ndarray | None:
        """Lower and upper bounds as two rows, or None if none is finite."""
        if bounds is None:
            return None
        if not isinstance(bounds, tuple | list | np.ndarray) or len(bounds) != 2:
            raise TypeError("control_bounds must be a pair (lower, upper)")
        rows = np.empty((2, self.controls))
        for row, given, absent in zip(rows, bounds, (-np.inf, np.inf), strict=True):
            name, value = "control_bounds", absent if given is None else given
            row[:] = checks.vector(
                name, value, self.controls if np.ndim(value) else 1, infinite=True
            )
        crossed = (rows[0] > rows[1]) | (rows[0] == np.inf) | (rows[1] == -np.inf)
        if crossed.any():
            i = crossed.argmax()
            raise ValueError(
                f"control_bounds are crossed at control {i}: "
                f"no number lies between lower = {rows[0, i]:g} and upper = {rows[1, i]:g}"
            )
        if np.isinf(rows).all():
            return None
        if not is_diagonal(self.control_mass):
            raise ValueError(
                "control_bounds need a diagonal control_mass. Lump it, for example by "
                "control_mass=scipy.sparse.diags(M @ numpy.ones(M.shape[0]))"
            )
        return rows


def _mass_matrix(name: str, value: Any, size: int | None = None) -> sparse.csr_array:
    matrix = checks.square_matrix(name, value, size)
    matrix.eliminate_zeros()
    if not checks.is_symmetric(matrix):
        single = getattr(value, "dtype", None) == np.float32
        if not checks.is_symmetric(matrix, 1e-6 if single else 1e-10):
            raise ValueError(f"{name} must be symmetric")
        matrix = sparse.csr_array((matrix + matrix.T) / 2)
    diagonal = matrix.diagonal()
    if diagonal.min() <= 0:
        i = diagonal.argmin()
        raise ValueError(
            f"{name} must be positive definite, but is singular or indefinite: "
            f"its diagonal entry {i} is {diagonal[i]:g}"
        )
    return matrix
