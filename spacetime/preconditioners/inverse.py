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
        self._start = self._end = self.sweeps.zero  # frees two blocks for the sweeps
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
        r, x, out = map(self.partition.blocks, (r, x, out))
        with self.partition.clock.phase("operator"):
            after = self.partition.from_later(x[0])
            self._product_inside(r, x, after, out)
            self._mend_ends(np.subtract(self._end, after, out=after), out)

    def _product_inside(
        self, r: np.ndarray, x: np.ndarray, after: np.ndarray, out: np.ndarray
    ) -> None:
        """The formula for S x, as if g = y and Ĵ g = r at every step."""
        partition, shifted = self.partition, self.sweeps.shifted
        (dt, excess, _), rate, matrices = shifted.groups[0], shifted.rate, shifted.matrices
        weights = (-2 * rate * dt, (rate**2 + 1 / matrices.data.omega) * dt, -rate, rate)
        earlier = [partition.from_earlier(partition.last(x)), *x[:-1]]
        terms = zip(self._y, x, partition.following(x, after), earlier, strict=True)
        mix = new_block(*x.shape[1:])
        for slot, blocks in enumerate(terms):
            matrices.mass.multiply(combine(weights, blocks, mix), out[slot], base=r[slot])
        if not matrices.symmetric:
            skew = Sparse(excess.matrix - excess.T.matrix)
            for block, result in zip(x, out, strict=True):
                skew.multiply(block, result, -rate, result)

    def _mend_ends(self, jump: np.ndarray, out: np.ndarray) -> None:
        """Add the rest. `jump` is Δt (g − y) at each subdomain's last step, and is overwritten."""
        partition, mass, shifted = self.partition, self.sweeps.mass, self.sweeps.shifted
        dt, excess, _ = shifted.groups[0]
        jump /= dt
        block = partition.last(self._y)
        block += jump
        np.subtract(self._start, partition.from_earlier(block), out=block)
        mass.multiply(block, out[0], base=out[0])
        mass.multiply(jump, block, 1 - 2 * shifted.rate * dt)
        partition.add_to_last(out, excess.multiply(jump, block, base=block))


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
