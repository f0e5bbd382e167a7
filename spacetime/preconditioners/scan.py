"""Parareal's coarse propagator for many ranks: every mode, in log₂(ranks) stages."""

import numpy as np
import scipy.sparse as sparse
from numpy.polynomial.chebyshev import chebinterpolate

from ddprec.runtime.ranks import together

from ..spatial.steppers import Stepper
from .sweeps import Sweeps

DEGREE = 16  # leaves an error below 1e-6


class ScanPropagator:
    """A prefix scan: at stage j, each rank adds what it gets from 2ʲ ranks away, stepped across.

    It needs one subdomain per rank, and one symmetric step matrix. Then any number of steps is a
    smooth function of the solve with one long step, so a polynomial in that solve stands for them.
    """

    def __init__(self, sweeps: Sweeps) -> None:
        self.partition, matrices = sweeps.partition, sweeps.shifted.matrices
        comm, steps, excess = (
            self.partition.comm,
            matrices.data.steps,
            sweeps.shifted.groups[0].excess,
        )
        edges = np.arange(comm.size + 1) * steps // comm.size
        self.stages: list[tuple[int, Stepper, dict[int, np.ndarray]]] = []
        with together(comm):
            for distance in (2**j for j in range(max(comm.size - 2, 0).bit_length())):
                spans = {
                    +1: edges[comm.rank + 1] - edges[max(comm.rank + 1 - distance, 0)],
                    -1: edges[min(comm.rank + distance, comm.size)] - edges[comm.rank],
                }
                long = 1 + 0.08 * distance * steps / comm.size
                stepper = matrices.steppers(
                    sparse.csr_array(matrices.data.mass + long * excess.matrix)
                )
                series = {direction: _series(span, long) for direction, span in spans.items()}
                self.stages.append((distance, stepper, series))

    def __call__(self, ends: np.ndarray, direction: int) -> np.ndarray:
        for distance, stepper, series in self.stages:
            arrived = self.partition.exchange(ends, direction * distance)
            ends = ends + _evaluate(series[direction], stepper, arrived)
        return self.partition.exchange(ends, direction)


def _series(steps: int, long: float) -> np.ndarray:
    """(1 + z)^−steps in Chebyshev polynomials of x = 2/(1 + long z) − 1."""
    return chebinterpolate(lambda x: (1 + (1 - x) / (1 + x) / long) ** -float(steps), DEGREE)


def _evaluate(series: np.ndarray, stepper: Stepper, block: np.ndarray) -> np.ndarray:
    zero, solved = np.zeros_like(block), np.empty_like(block)
    previous, total = block, series[0] * block
    for degree, coefficient in enumerate(series[1:]):
        stepper.step(zero, block, solved)
        following = 2 * solved - block
        previous, block = block, 2 * following - previous if degree else following
        total += coefficient * block
    return total
