"""The steps of Ĵ, with one solver for each group of similar steps."""

from collections import Counter
from typing import NamedTuple

import numpy as np
import scipy.sparse as sparse

from ..matrices import LocalMatrices
from ..spatial.blocks import Sparse
from ..spatial.steppers import Stepper
from .similar import similar, step_signatures


class Group(NamedTuple):
    """Steps that share the matrix A = M + E. The `excess` E is the mean of Δt (K + σ N)."""

    dt: float
    excess: Sparse
    stepper: Stepper


class ShiftedSteps:
    """(Ĵ y)ₖ = Aₖ yₖ − M yₖ₋₁ for this rank's steps, with at most `limit` different Aₖ.

    Step k belongs to `groups[member[k]]`. The shift σ is `rate`. Does not communicate.
    """

    def __init__(self, matrices: LocalMatrices, limit: int, rate: float) -> None:
        self.matrices, self.limit, data = matrices, limit, matrices.data
        self.rate, shift = rate, rate * matrices.control_reach()
        self.signature = step_signatures(matrices, shift)
        self.uniform = data.even and not data.varying
        self.member = np.zeros(len(matrices.dt), int)
        if not self.uniform:
            self.member = similar(len(matrices.dt), self.signature, 0.2, limit)
        self.groups = [
            self._group(np.flatnonzero(self.member == number), shift)
            for number in range(self.member.max() + 1)
        ]
        self.exact = all(group.stepper.exact for group in self.groups)

    def _group(self, steps: np.ndarray, shift: sparse.csr_array) -> Group:
        dt, stiffness = self.matrices.dt, self.matrices.stiffness
        mean = float(dt[0] if self.uniform else dt[steps].mean())
        excess = mean * (stiffness[0] + shift)
        if self.matrices.data.varying:
            distinct = {id(stiffness[step]): stiffness[step] for step in steps}
            durations: Counter = Counter()
            for step in steps:
                durations[id(stiffness[step])] += dt[step] / len(steps)
            excess = sum((durations[key] * entry for key, entry in distinct.items()), mean * shift)
        matrix = sparse.csr_array(self.matrices.data.mass + excess)
        return Group(mean, Sparse(excess), self.matrices.steppers(matrix))
