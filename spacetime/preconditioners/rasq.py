"""Cyr's restricted additive Schwarz method in time, RASQ, with one or two levels."""

import numpy as np

from .inverse import SweptInverse
from .nicolaides import Nicolaides
from .sweeps import Sweeps


class Rasq(SweptInverse):
    """Each subdomain sweeps from zero over its own steps and the last step of the one before.

    With a coarse space, x₀ = Z Ŝ₀⁻¹ Zᵀ r and x = x₀ + RASQ(r − Ŝ x₀). That equals sweeps for r
    which start and end at the values of x₀, so neither x₀ nor Ŝ x₀ is ever formed.
    """

    symmetric = False

    def __init__(self, sweeps: Sweeps, coarse: Nicolaides | None = None) -> None:
        super().__init__(sweeps)
        self.coarse, self._coarse_end = coarse, sweeps.zero

    def forward(self, r: np.ndarray, y: np.ndarray) -> np.ndarray:
        with self.partition.clock.phase("subdomain_solves"):
            load, carry = self.partition.last(r), self.sweeps.zero
            if self.coarse:
                carry = self._add_coarse(self.coarse, r, load)
            start = self.partition.from_earlier(self.sweeps.step(-1, load, carry, load))
        self.sweeps.forward(r, start, y)
        return start

    def backward(self, y: np.ndarray, x: np.ndarray) -> np.ndarray:
        self.sweeps.backward(y, self._coarse_end, x)
        return self._coarse_end

    def _add_coarse(self, coarse: Nicolaides, r: np.ndarray, load: np.ndarray) -> np.ndarray:
        """Bring y₀ = M_u⁻¹ Ĵᵀ x₀ at the step before the last into the last step's load or carry."""
        partition, mass = self.partition, self.sweeps.mass
        with partition.clock.phase("coarse_solve"):
            coefficients = coarse.solve(coarse.restrict(r))
            first, last, before = (coarse.at(coefficients, place) for place in coarse.places)
            self._coarse_end = coarse.expand(partition.from_later(first))
            before = np.where(partition.lengths > 1, before, partition.from_earlier(last))
            if partition.first_subdomain == 0 and partition.lengths[0] == 1:
                before[:, 0] = last[:, 0] = 0  # no step comes before this one
            momentum, x = mass.multiply(coarse.expand(before - last)), coarse.expand(before)
            for group, lanes in self.sweeps.groups_in(-1):
                momentum[:, lanes] += group.excess.T.multiply(x.take(lanes, axis=1))
                momentum[:, lanes] /= group.dt
            if self.sweeps.shifted.exact:
                load += momentum
                return self.sweeps.zero
            mass.solve(momentum)  # an approximate solver needs y₀ itself, to start from
            return momentum
