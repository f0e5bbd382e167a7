"""The shift σ in Ĵ = J + Δt σ M."""

import numpy as np
import scipy.sparse as sparse

from ..matrices import LocalMatrices


def tuned_shift(matrices: LocalMatrices) -> float:
    """σ = √(κ² + 1/ω) − κ, where κ is the slowest rate of decay, the least vᵀKv / vᵀMv.

    The matching approximation takes σ = 1/√ω, which suits κ = 0 and gives eigenvalues of Ŝ⁻¹S in
    [½, 1]. This σ is the least that keeps them below 1, and it lifts ½ to 1/(1 + σ²ω).
    Ten steps of inverse iteration find κ to a few per cent of κ + 1/√ω, which is all that matters.
    """
    data, mass = matrices.data, matrices.mass
    plain, stiffness = data.omega**-0.5, (matrices.stiffness[0] + matrices.stiffness[0].T) / 2
    stepper = matrices.steppers(
        sparse.csr_array(data.mass + stiffness / (plain + 1 / data.duration))
    )
    vector = np.random.default_rng(0).uniform(0, 1, (data.size, 1))
    for _ in range(10):
        stepper.step(np.zeros_like(vector), vector, vector)
        vector /= np.vdot(vector, mass.multiply(vector)) ** 0.5
    slowest = max(float(np.vdot(vector, stiffness @ vector)), 0)
    return plain**2 / (np.hypot(slowest, plain) + slowest)
