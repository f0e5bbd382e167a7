"""Mass matrices, with inverses that are right to rounding error."""

import math

import numpy as np
import scipy.sparse as sparse
from scipy.sparse.linalg import eigsh

from ddprec import Operator, chebyshev_inverse
from ddprec.direct import SingularMatrix

from .blocks import Sparse
from .factor import Factor
from .ordering import analyse


def is_diagonal(matrix: sparse.csr_array) -> bool:
    return np.count_nonzero(matrix.data) == np.count_nonzero(matrix.diagonal())


class Mass(Sparse):
    """A symmetric matrix with a positive diagonal. Refuses one that is not positive definite.

    It is inverted by a factorisation if `direct`, and by Chebyshev iteration if not.
    """

    def __init__(
        self, name: str, matrix: sparse.csr_array, direct: bool, order: np.ndarray | None = None
    ) -> None:
        super().__init__(matrix)
        self.diagonal = matrix.diagonal()
        self._factor: Factor | None = None
        self._bounds: tuple[float, float] | None = None
        lumped = is_diagonal(matrix)
        scale = 1 / self.diagonal if lumped else np.ones_like(self.diagonal)
        self._scale = Sparse(sparse.diags_array(scale))
        if lumped:
            return
        if direct or matrix.shape[0] < 100:
            order = analyse(matrix).order if order is None else order
            try:
                nothing = Sparse(sparse.csr_array(matrix.shape))
                self._factor = Factor(matrix, nothing, order, symmetric=True)
                least = (self._factor.pivots / self.diagonal).min()
            except SingularMatrix:
                least = 0.0
        else:
            least, greatest = _extreme_eigenvalues(matrix)
            self._bounds = (0.95 * least, 1.02 * greatest)
        if not least > 1e-11:
            fault = "indefinite" if least < -1e-11 else "singular"
            raise ValueError(f"{name} must be positive definite, but is {fault}")

    def solve(self, block: np.ndarray, weights: np.ndarray | float = 1.0) -> None:
        """Overwrite `block` by (weights × M)⁻¹ block, with a weight for each lane."""
        self._scale.multiply(block, block, 1 / weights)
        if self._factor:
            self._factor.step(block, block, block)
        elif self._bounds:
            root = math.sqrt(self._bounds[1] / self._bounds[0])
            steps = math.ceil(math.log(2e15) / math.log((root + 1) / (root - 1)))
            shape = (block.size, block.size)
            flat = Operator(shape, lambda x: self.multiply(x.reshape(block.shape)).ravel())
            diagonal = self.diagonal.repeat(block.shape[1])
            inverse = chebyshev_inverse(flat, self._bounds, steps, diagonal)
            block[:] = inverse.apply(block.ravel()).reshape(block.shape)


def _extreme_eigenvalues(matrix: sparse.csr_array) -> tuple[float, float]:
    """Those of the matrix scaled to a unit diagonal, to about one per cent."""
    scale = sparse.diags_array(matrix.diagonal() ** -0.5)
    start = np.random.default_rng(0).standard_normal(matrix.shape[0])
    scaled = scale @ matrix @ scale
    values = eigsh(scaled, 2, which="BE", v0=start, tol=1e-2, return_eigenvectors=False)
    return float(values.min()), float(values.max())
