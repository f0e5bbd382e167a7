"""What all methods share: Ŝ⁻¹ as a forward and a backward sweep. And the sequential method."""

from typing import Any

import numpy as np

from ddprec import Operator

from ..spatial.blocks import Sparse, combine, new_block
from .sweeps import Sweeps


class SweptInverse(Operator):
    """x ≈ Ŝ⁻¹ r by y = Ĵ⁻¹ r and x = Ĵ⁻ᵀ M_u y, inside each subdomain.

    The methods differ only in how they find the step of y before each subdomain, its `start`, and
    the step of x after it, its `end`. Those that are `symmetric` suit CG.
    """

    symmetric = True

    def __init__(self, sweeps: Sweeps) -> None:
        self.sweeps, self.partition = sweeps, sweeps.partition
        self._y = self.partition.empty(sweeps.size)
        self._start = self._end = sweeps.zero
        super().__init__((self._y.size, self._y.size), comm=self.partition.comm)

    def forward(self, r: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Fill y, and return the `start` that was used."""
        raise NotImplementedError

    def backward(self, y: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Fill x, and return the `end` that was used."""
        raise NotImplementedError

    def apply_into(self, r: np.ndarray, out: np.ndarray) -> None:
        self._start = self.forward(self.partition.blocks(r), self._y)
        self._end = self.backward(self._y, self.partition.blocks(out))
        self.sweeps.raise_failure()

    def apply(self, r: np.ndarray) -> np.ndarray:
        x = self.partition.empty(self.sweeps.size).ravel()
        self.apply_into(r, x)
        return x

    def product_with(self, operator: Operator) -> Any:
        """The identities in `_schur_product` need the one exact step matrix, and B = M_c = M."""
        shifted = self.sweeps.shifted
        data = shifted.matrices.data
        plain = shifted.uniform and shifted.exact and data.distributed and data.bounds is None
        return self._schur_product if plain and operator.name == "S" else None

    def _schur_product(self, r: np.ndarray, x: np.ndarray, out: np.ndarray) -> None:
        """S x without a mass solve, and without a product with a symmetric K inside a subdomain.

        We have J = Ĵ − Δt σ M. The sweeps left g = M_u⁻¹ Ĵᵀ x, which is y except at
        a subdomain's last step, and Ĵ g, which is r except at its first and last. Then

            (S x − Ĵ g)ₖ = M (Δt (σ² + 1/ω) xₖ − σ (2 Δt gₖ + xₖ₊₁ − xₖ₋₁)) − σ Δt (K − Kᵀ) xₖ.
        """
        partition, mass, matrices = self.partition, self.sweeps.mass, self.sweeps.shifted.matrices
        r, x, out = map(partition.blocks, (r, x, out))
        (dt, excess, _), y = self.sweeps.shifted.groups[0], self._y
        rate = self.sweeps.shifted.rate
        with partition.clock.phase("operator"):
            after, before = partition.from_later(x[0]), partition.from_earlier(partition.last(x))
            weights = (-2 * rate * dt, (rate**2 + 1 / matrices.data.omega) * dt, -rate, rate)
            terms = zip(y, x, partition.following(x, after), [before, *x[:-1]], strict=True)
            mix = new_block(*x.shape[1:])
            for slot, blocks in enumerate(terms):
                mass.multiply(combine(weights, blocks, mix), out[slot], base=r[slot])
            if not matrices.symmetric:
                skew = Sparse(excess.matrix - excess.T.matrix)
                for block, result in zip(x, out, strict=True):
                    skew.multiply(block, result, -rate, result)

            jump = np.subtract(self._end, after, out=after)
            jump /= dt  # g − y at the last step
            np.add(partition.last(y), jump, out=mix)
            mismatch = np.subtract(self._start, partition.from_earlier(mix), out=before)
            mass.multiply(mismatch, out[0], base=out[0])
            mass.multiply(jump, mix, 1 - 2 * rate * dt)
            partition.add_to_last(out, excess.multiply(jump, mix, base=mix))


class Sequential(SweptInverse):
    """The exact Ŝ⁻¹. Each rank has one subdomain, and waits for its neighbour's sweep."""

    def forward(self, r: np.ndarray, y: np.ndarray) -> np.ndarray:
        start = self.partition.receive(self.sweeps.size, +1)[:, None]
        self.partition.pass_on(self.sweeps.forward(r, start, y), +1)
        return start

    def backward(self, y: np.ndarray, x: np.ndarray) -> np.ndarray:
        end = self.partition.receive(self.sweeps.size, -1)[:, None]
        self.partition.pass_on(self.sweeps.backward(y, end, x), -1)
        return end
