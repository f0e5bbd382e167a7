"""V-cycles on PyAMG's hierarchy, for all lanes at once."""

import numpy as np
import scipy.sparse as sparse
from scipy.sparse.linalg import splu

from ddprec.amg import aggregation_hierarchy

from . import kernels
from .blocks import Sparse, lane_ranges


class Multigrid:
    """A⁻¹ by one V-cycle with symmetric Gauss-Seidel, behind the interface of SciPy's `splu`."""

    def __init__(self, matrix: sparse.csr_array, symmetric: bool) -> None:
        *levels, coarsest = aggregation_hierarchy(matrix).levels
        self.matrices = {"N": [Sparse(level.A) for level in levels]}
        self.matrices["T"] = [entry if symmetric else entry.T for entry in self.matrices["N"]]
        self.reciprocals = [1 / level.A.diagonal() for level in levels]
        self.prolongations = [Sparse(level.P) for level in levels]
        self.coarsest = splu(sparse.csc_array(coarsest.A))

    def solve(self, b: np.ndarray, trans: str = "N", level: int = 0) -> np.ndarray:
        if level == len(self.prolongations):
            return np.ascontiguousarray(self.coarsest.solve(b, trans))
        matrix, prolongation = self.matrices[trans][level], self.prolongations[level]
        x = np.zeros_like(b)
        self._smooth(matrix, self.reciprocals[level], b, x)
        defect = prolongation.T.multiply(matrix.multiply(x, weights=-1, base=b))
        prolongation.multiply(self.solve(defect, trans, level + 1), out=x, base=x)
        self._smooth(matrix, self.reciprocals[level], b, x)
        return x

    @staticmethod
    def _smooth(matrix: Sparse, reciprocals: np.ndarray, b: np.ndarray, x: np.ndarray) -> None:
        for backward in (False, True):
            for width, first, stop in lane_ranges(x.shape[1]):
                relax = kernels.relax(len(width))
                relax(width, first, stop, *matrix.arrays, reciprocals, b, x, backward)
