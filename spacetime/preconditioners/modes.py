"""The spatial modes that a subdomain does not forget."""

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sparse

from ..data import ProblemData
from ..spatial.blocks import Sparse
from ..spatial.steppers import Stepper
from .shifted import ShiftedSteps

BLOCK = 16  # vectors that are filtered at once
MEMORY = 4.0  # a mode is slow if it keeps more than exp(−MEMORY) of itself over a subdomain


class Modes(NamedTuple):
    """M-orthonormal columns v, and rates κ + σ with K v ≈ κ M v, in rising order."""

    vectors: np.ndarray
    rates: np.ndarray
    complete: bool  # no slow mode is missing


def slow_rate(data: ProblemData, subdomains: int) -> float:
    """The rate below which a mode is slow, over the backward Euler steps of any subdomain."""
    steps, duration = data.steps / subdomains, data.duration / subdomains
    if not data.even:
        duration = np.diff(
            data.time(np.arange(subdomains + 1) * data.steps // subdomains - 1)
        ).min()
    return math.expm1(MEMORY / steps) * steps / duration


def all_modes(shifted: ShiftedSteps) -> Modes:
    dt, excess, _ = shifted.groups[0]
    dense = excess.matrix.toarray() / dt
    rates, vectors = scipy.linalg.eigh((dense + dense.T) / 2, shifted.matrices.data.mass.toarray())
    return Modes(np.ascontiguousarray(vectors), rates, True)


def slow_modes(shifted: ShiftedSteps, threshold: float, limit: int) -> Modes:
    """The modes of K's symmetric part with rates below `threshold`, or `limit` of them.

    Subspace iteration with a Chebyshev polynomial in the time step. It needs only the solver
    that exists already, and runs on as many lanes as a sweep does.
    """
    matrices = shifted.matrices
    dt, excess, stepper = max(shifted.groups, key=lambda group: group.dt)
    excess = Sparse((excess.matrix + excess.T.matrix) / 2)
    if not matrices.symmetric:
        stepper = matrices.steppers(sparse.csr_array(matrices.data.mass + excess.matrix))
    random, size = np.random.default_rng(0), matrices.data.size
    basis, decay = np.empty((size, 0)), threshold * dt
    # An error in a mode leaves a jump between subdomains, and the shorter the steps, the more
    # that weighs. So long subdomains get a stronger filter, and more spare vectors.
    care = max(-math.log(8 * decay), 0)
    while True:
        added = max(BLOCK, min(basis.shape[1], limit + 8 - basis.shape[1]))
        if 2 * (basis.shape[1] + added) > size:
            vectors, rates, _ = all_modes(shifted)
            break
        for _ in range(math.ceil(added / BLOCK)):
            noise = random.uniform(-1, 1, (size, BLOCK)) / np.sqrt(matrices.mass.diagonal)[:, None]
            basis = np.hstack([basis, _filter(stepper, noise, decay, 10 + 2 * care)])
        vectors, rates = _ritz(excess, matrices.mass, basis)
        rates /= dt
        slow, found = np.sum(rates < threshold), basis.shape[1]
        if found > limit + 4 or slow <= min(limit, (found - 4) / (1 + min(care, 1))):
            break
    count = int(np.sum(rates < threshold))
    kept = min(count, limit)
    return Modes(np.ascontiguousarray(vectors[:, :kept]), rates[:kept], count <= limit)


def _filter(stepper: Stepper, block: np.ndarray, decay: float, gain: float) -> np.ndarray:
    """Amplify by exp(`gain`) what loses less than `decay` in a step, against twice that loss."""
    cut = 1 / (1 + 2 * decay)  # the eigenvalues of A⁻¹M in [0, cut] are not amplified
    growth = math.acosh(2 / ((1 + decay) * cut) - 1)
    zero, product = np.zeros_like(block), np.empty_like(block)
    previous = block
    for degree in range(math.ceil(gain / growth)):
        stepper.step(zero, block, product)
        following = (2 / cut) * product - block
        previous, block = block, 2 * following - previous if degree else following
    for _ in range(2):  # what is left of the rough modes would spoil the rates
        stepper.step(zero, block, block)
    return block / abs(block).max()


def _ritz(excess: Sparse, mass: Sparse, basis: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    for _ in range(2):  # once is not enough, since the filter leaves the columns nearly dependent
        values, vectors = np.linalg.eigh(basis.T @ mass.multiply(basis))
        basis = basis @ (vectors / np.sqrt(np.maximum(values, 1e-15 * values[-1])))
    values, vectors = np.linalg.eigh(basis.T @ excess.multiply(basis))
    return basis @ vectors, values
