"""The Nicolaides coarse space in time: a constant and a linear function on each subdomain."""

from typing import Any

import numpy as np
import scipy.sparse as sparse

from ddprec import Operator, as_operator, direct_inverse
from ddprec.runtime.ranks import together

from ..spatial.mass import is_diagonal
from .sweeps import Sweeps


class Nicolaides:
    """Z = Φ ⊗ V and Ŝ₀ = Zᵀ Ŝ Z, for M-orthonormal `modes` V, or for V = I if they are None.

    Φ holds 1 − θ and θ, where θ runs from 0 at a subdomain's first step to 1 at its last.
    Coefficients are arrays [lane, 2, mode]. If the modes are eigenvectors of every step, Ŝ₀ falls
    into one banded system for each, and the ranks share these. Otherwise rank 0 solves it.
    """

    def __init__(self, sweeps: Sweeps, modes: np.ndarray | None) -> None:
        self.sweeps, self.partition, self.modes = sweeps, sweeps.partition, modes
        partition, comm = self.partition, self.partition.comm
        self.count = sweeps.size if modes is None else modes.shape[1]
        self._split = modes is not None and sweeps.shifted.matrices.symmetric
        owners = min(comm.size, self.count) if self._split else 1
        self._edges = np.minimum(np.arange(comm.size + 1), owners) * self.count // owners

        time = np.cumsum([sweeps.shifted.groups[g].dt for g in sweeps.shifted.member])
        time -= np.repeat(time[partition.offsets], partition.lengths)
        ends = partition.offsets + partition.lengths - 1
        self._theta = time / np.repeat(np.where(time[ends] > 0, time[ends], 1), partition.lengths)
        self._phi = np.stack([partition.spread(1 - self._theta), partition.spread(self._theta)], 1)
        # θ at each subdomain's first step, at its last, and at the one before that.
        self.places = [self._theta[steps] for steps in (partition.offsets, ends, ends - 1)]

        with together(comm):
            terms = self._terms()
        shares = [slice(*self._edges[rank : rank + 2]) for rank in range(comm.size)]
        terms = comm.alltoall(
            [[(t, x[s, s]) for t, x in terms if s.stop > s.start] for s in shares]
        )
        with together(comm):
            self._inverse = _factorise([term for each in terms for term in each])

    def restrict(self, r: np.ndarray) -> np.ndarray:
        """Zᵀ r."""
        return np.einsum("sjl,sml->ljm", self._phi, r if self.modes is None else self.modes.T @ r)

    def at(self, coefficients: np.ndarray, theta: np.ndarray) -> np.ndarray:
        """The weights [mode, lane] of Z c at one place in each subdomain."""
        return coefficients[:, 0].T * (1 - theta) + coefficients[:, 1].T * theta

    def expand(self, weights: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(weights if self.modes is None else self.modes @ weights)

    def solve(self, coefficients: np.ndarray) -> np.ndarray:
        """Ŝ₀⁻¹ c. Each rank trades its subdomains of all modes for its modes of all subdomains."""
        comm, clock, lanes = self.partition.comm, self.partition.clock, self.partition.lanes
        if comm.size == 1:
            return (self._inverse @ coefficients.ravel()).reshape(coefficients.shape)
        widths = np.diff(self._edges)
        by_time = np.concatenate([c.ravel() for c in np.split(coefficients, self._edges[1:-1], 2)])
        sent, arriving = (
            2 * lanes * widths,
            2 * np.diff(self.partition.rank_edges) * widths[comm.rank],
        )
        by_mode = np.empty(arriving.sum())
        with clock.sending(int(sum(sent > 0)), by_time.nbytes):
            comm.Alltoallv((by_time, sent), (by_mode, arriving))
        by_mode = self._inverse @ by_mode
        with clock.sending(int(sum(arriving > 0)), by_mode.nbytes):
            comm.Alltoallv((by_mode, arriving), (by_time, sent))
        parts = zip(np.split(by_time, np.cumsum(sent)[:-1]), widths, strict=True)
        return np.concatenate([part.reshape(lanes, 2, width) for part, width in parts], axis=2)

    def _terms(self) -> list[tuple[Any, Any]]:
        """This rank's part of Ŝ₀, as pairs (in time, in space) whose Kronecker products add up.

        Column k of Zᵀ Ĵ is (φₖ − φₖ₊₁) ⊗ VᵀM + φₖ ⊗ VᵀE, and M_u⁻¹ stands between two of them.
        """
        partition, shifted, steps = self.partition, self.sweeps.shifted, len(self._theta)
        subdomain = partition.first_subdomain + np.arange(partition.lanes).repeat(partition.lengths)
        rows, size = np.arange(steps), 2 * partition.subdomains
        columns = [2 * subdomain, 2 * subdomain + 1, 2 * subdomain[-1:] + 2]
        entries = np.concatenate([1 - self._theta, self._theta, [1.0]])
        indices = (np.concatenate([rows, rows, [steps]]), np.concatenate(columns))
        onward = sparse.csr_array((entries, indices), shape=(steps + 1, size + 1))[:, :size]
        phi, difference = onward[:-1], onward[:-1] - onward[1:]

        terms = []
        for number, group in enumerate(shifted.groups):
            weights = sparse.diags_array((shifted.member == number) / group.dt)
            mass, excess, square = self._spatial_blocks(group.excess)
            mixed = phi.T @ weights @ difference
            terms += [(difference.T @ weights @ difference, mass), (phi.T @ weights @ phi, square)]
            terms += [(mixed, excess), (mixed.T, excess.T)]
        return [(sparse.coo_array(time), sparse.csr_array(space)) for time, space in terms]

    def _spatial_blocks(self, excess: Any) -> list[Any]:
        """Vᵀ M V, Vᵀ E V and Vᵀ E M⁻¹ Eᵀ V."""
        mass = self.sweeps.mass
        if self.modes is None:
            if is_diagonal(mass.matrix):
                inverse = sparse.diags_array(1 / mass.diagonal)
                return [mass.matrix, excess.matrix, excess.matrix @ inverse @ excess.matrix.T]
            # M⁻¹ is dense. Lump it, but only in what is left of E beside its multiple of M.
            inverse = sparse.diags_array(1 / abs(mass.matrix).sum(axis=0))
            shift = max(np.median(excess.matrix.sum(axis=1) * inverse.diagonal()), 0)
            rest = excess.matrix - shift * mass.matrix
            square = rest @ inverse @ rest.T + shift * (rest + rest.T) + shift**2 * mass.matrix
            return [mass.matrix, excess.matrix, square]
        image = excess.T.multiply(self.modes)
        solved = image.copy()
        mass.solve(solved)
        blocks = [np.eye(self.count), image.T @ self.modes, image.T @ solved]
        return [sparse.diags_array(block.diagonal()) for block in blocks] if self._split else blocks


def _factorise(terms: list[tuple[Any, Any]]) -> Operator:
    if not terms:
        return Operator((0, 0), np.copy)
    parts = [sparse.kron(time, space, format="coo") for time, space in terms]
    data, rows, columns = (
        np.concatenate([getattr(part, name) for part in parts]) for name in ("data", "row", "col")
    )
    matrix = sparse.csr_array((data, (rows, columns)), shape=parts[0].shape)
    unused = matrix.diagonal() == 0  # θ on a subdomain of one step
    scale = sparse.diags_array((matrix.diagonal() + unused) ** -0.5)
    inverse = direct_inverse(scale @ matrix @ scale + sparse.diags_array(1.0 * unused))
    return as_operator(scale) @ inverse @ scale
