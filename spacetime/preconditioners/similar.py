"""Which time steps are so alike that they can share one factorisation."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
import scipy.sparse as sparse

from ..matrices import LocalMatrices

# A matrix is told from others by its signature: its diagonal, and its products with some probes.
Signature = Callable[[int], np.ndarray]


def similar(count: int, signature: Signature, tolerance: float, limit: int) -> np.ndarray:
    """A group number for each of `count` items. The tolerance widens until `limit` groups do."""
    signature = lru_cache(limit + 2)(signature)
    leaders: list[int] = []
    member = np.zeros(count, int)
    for item in range(count):
        latest_first = reversed(list(enumerate(leaders)))
        near = (
            g for g, leader in latest_first if _gap(signature(item), signature(leader)) <= tolerance
        )
        member[item] = next(near, len(leaders))
        if member[item] == limit:
            return similar(count, signature, 1.5 * tolerance, limit)
        if member[item] == len(leaders):
            leaders.append(item)
    return member


def _gap(one: np.ndarray, other: np.ndarray) -> float:
    """The largest relative difference in a diagonal entry, or in the product with a probe."""
    sizes = [
        np.concatenate([abs(x[0]), np.linalg.norm(x[1:], axis=1)])
        for x in (one - other, one, other)
    ]
    return float((sizes[0] / np.maximum(np.minimum(*sizes[1:]), 1e-12 * sizes[0] + 1e-300)).max())


def step_signatures(matrices: LocalMatrices, shift: sparse.csr_array) -> Signature:
    """The signatures of Δt (K + shift + M/T). With M/T, what is slow over all of T counts as zero.

    The probes range from rough to smooth. A change of flow barely moves the entries of K, but it
    moves the product with a smooth vector.
    """
    data, dt = matrices.data, matrices.dt
    if all(matrix is matrices.stiffness[0] for matrix in matrices.stiffness):
        return lambda step: np.array([[dt[step]]])
    shift = shift + data.mass / data.duration
    first = matrices.stiffness[0]
    smoother = matrices.steppers(sparse.csr_array((first + first.T + shift) * data.duration))
    probe = np.random.default_rng(0).uniform(-1, 2, (data.size, 1))
    probes = [probe.copy()]
    for _ in range(3):
        smoother.step(matrices.mass.multiply(probe), np.zeros_like(probe), probe)
        probes.append(probe.copy())
    block, weights = np.hstack(probes), matrices.mass.diagonal**-0.5

    def signature(matrix: sparse.csr_array) -> np.ndarray:
        return np.vstack([matrix.diagonal(), (matrix @ block).T * weights])

    constant = signature(shift)
    return lambda step: dt[step] * (signature(matrices.stiffness[step]) + constant)
