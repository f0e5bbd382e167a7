"""Parareal's coarse propagator for problems with too many slow modes, or with convection."""

import numpy as np
import scipy.sparse as sparse
from scipy.sparse.linalg import splu

from ddprec.runtime.ranks import together

from .similar import similar
from .sweeps import Sweeps

ACCURATE = 0.2  # an error up to this costs about one more iteration


class Dg1Propagator:
    """Carries everything by `substeps` steps of DG(1) in each subdomain, one after another.

    A step is R(M⁻¹E), with E summed over the ℓ fine steps that it spans. R is the (1, 2) Padé
    approximant of their product (1 + z/ℓ)^−ℓ, and tends to DG(1)'s (6 − 2z)/(6 + 4z + z²).
    It has two conjugate poles, so it costs one complex solve. The constructor does not communicate.
    """

    def __init__(self, sweeps: Sweeps, substeps: int) -> None:
        self.partition, self.mass, shifted = sweeps.partition, sweeps.mass.matrix, sweeps.shifted
        groups, lanes = range(len(shifted.groups)), sweeps.members()
        shares = [np.eye(len(groups))[lane].repeat(substeps, axis=0) / substeps for lane in lanes]
        counts = np.vstack([share.reshape(substeps, -1, len(groups)).sum(1) for share in shares])
        signatures = np.array(
            [shifted.signature(int(np.argmax(shifted.member == g))) for g in groups]
        )
        member = similar(
            len(counts),
            lambda piece: np.tensordot(counts[piece], signatures, 1),
            0.002,
            shifted.limit,
        )
        self.member, self.steps = member.reshape(len(lanes), substeps), []
        for number in range(member.max() + 1):
            mean = counts[member == number].mean(axis=0)
            excess = sum(mean[g] * shifted.groups[g].excess.matrix for g in np.flatnonzero(mean))
            pole, residue = _pole_and_residue(max(mean.sum(), 2.1))  # at 2 the poles turn real
            options = {"diag_pivot_thresh": 0.01, "options": {"SymmetricMode": True}}
            factor = splu(sparse.csc_array(excess - pole * self.mass), "MMD_AT_PLUS_A", **options)
            self.steps.append((factor, residue))

    def across(self, lane: int, value: np.ndarray, direction: int = +1) -> np.ndarray:
        for number in self.member[lane, ::direction]:
            factor, residue = self.steps[number]
            value = 2 * factor.solve(residue * (self.mass @ value), "NT"[direction < 0]).real
        return value

    def __call__(self, ends: np.ndarray, direction: int) -> np.ndarray:
        value = self.partition.receive(len(ends), direction)
        own, beginnings = np.ascontiguousarray(ends.T), np.empty(ends.shape[::-1])
        for lane in range(self.partition.lanes)[::direction]:
            beginnings[lane] = value
            value = own[lane] + self.across(lane, value, direction)
        self.partition.pass_on(value, direction)
        return np.ascontiguousarray(beginnings.T)


def _pole_and_residue(steps: float) -> tuple[complex, complex]:
    a, b, c = (2 - steps) / (3 * steps), 2 * (steps + 1) / (3 * steps), (steps + 1) / (6 * steps)
    pole = (-b + 1j * (4 * c - b * b) ** 0.5) / (2 * c)
    return pole, (1 + a * pole) / (b + 2 * c * pole)


def fitted_dg1(sweeps: Sweeps, most: float) -> tuple[Dg1Propagator, float]:
    """The propagator with the fewest substeps, up to `most`, that is `ACCURATE`, and its error.

    One step suits diffusion, but not a flow that crosses the domain within a subdomain. The error
    is that of a probe across a subdomain, times the root of the steps that it then lives on.
    """
    partition, comm = sweeps.partition, sweeps.partition.comm
    nothing = np.broadcast_to(sweeps.zero, (partition.slots, *sweeps.zero.shape))

    def coarse(propagator: Dg1Propagator, block: np.ndarray) -> np.ndarray:
        return np.column_stack([propagator.across(*pair) for pair in enumerate(block.T)])

    def sizes(block: np.ndarray) -> np.ndarray:
        return np.sqrt(np.sum(block * sweeps.mass.multiply(block), axis=0)) + 1e-300

    with together(comm):
        substeps, propagator = 1, Dg1Propagator(sweeps, 1)
        noise = np.random.default_rng(0).standard_normal(sweeps.zero.shape)
        probe = sweeps.forward(nothing, noise) - coarse(
            propagator, noise
        )  # rich in the worst modes
        probe /= sizes(probe)
        fine = sweeps.forward(nothing, probe)
        decay = -2 * np.log(sizes(fine)) / partition.lengths
        life = 1 / np.maximum(decay, 1 / sweeps.shifted.matrices.data.steps)

    def error_of(propagator: Dg1Propagator) -> float:
        return max(comm.allgather(np.max(sizes(fine - coarse(propagator, probe)) * life**0.5)))

    error = error_of(propagator)
    while error > ACCURATE and 2 * substeps <= most:
        with together(comm):
            substeps, propagator = 2 * substeps, Dg1Propagator(sweeps, 2 * substeps)
        error = error_of(propagator)
    return propagator, error
