"""How much the matrices of two time steps differ, from a few products."""

import numpy as np

from .matrix import Matrix
from .series import Series

ALIKE = 0.2  # the difference up to which a sweep that lags it is safely stable


class Signatures:
    """Of the steps with the `rates` R and the `durations` Δt [slot, lane]."""

    def __init__(self, mass: Matrix, rates: Series, durations: np.ndarray) -> None:
        self._rates, self._durations, noise = rates, durations, mass.noise(1)
        probes = np.array([np.ones_like(noise), np.sign(noise) - noise / 10])
        self._probes = probes.repeat(durations.shape[1], axis=2)
        sizes = [mass.diagonal, abs(mass).row_sums(), mass.diagonal, 2 * mass.diagonal]
        self._scales = 1 / np.array(sizes)[..., None]
        # A random sum of matrices is symmetric only if each is.
        mixture = np.random.default_rng(0).uniform(1, 2, durations.shape)
        self.symmetric = rates.combination(mixture).symmetric

    def __call__(self, slot: int) -> np.ndarray:
        """[kind, unknown, lane]: Δt R's diagonal, row sums and product with noise, over M's.

        A fourth kind is that product for the skew part, if there is one.
        """
        rates, durations, noise = self._rates, self._durations[slot], self._probes[1]
        marks = np.zeros((3 if self.symmetric else 4, *noise.shape))
        np.multiply(rates.diagonals(slot), durations, out=marks[0])
        for probe, image in zip(self._probes, marks[1:], strict=False):
            rates.multiply(slot, probe, image, durations, image)
        if not self.symmetric:
            rates.multiply(slot, noise, marks[3], -durations, marks[2], transpose=True)
        return np.multiply(marks, self._scales[: len(marks)], out=marks)


def difference(one: np.ndarray, other: np.ndarray, steps: int = 1) -> float:
    """About the largest relative difference of M + `steps` Δt R, from two signatures.

    A flow weighs most on modes halfway between rough and smooth, hence the root.
    """
    size, change = 1 / steps + np.minimum(abs(one[:2]), abs(other[:2])), abs(one - other)
    change[:2] /= size
    change[2] /= size[0]
    if len(change) > 3:
        change[3] /= np.sqrt(size[0] * size[1])
    return float(change.max(initial=0))
