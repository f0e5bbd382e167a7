"""The shift σ in Ĵ = J + Δt σ M, which closes the loop between state and control."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ddprec.runtime.ranks import together

from .. import costs
from ..space.matrix import Matrix
from ..space.resolvent import Resolvent
from ..space.series import Changing, Series
from ..time.sweeps import Sweeps
from .following import Spill
from .system import System


@dataclass(frozen=True, eq=False)
class Shift:
    """σ = √(κ² + q g) − κ near each unknown, where Q ≈ Δt q M and G ≈ Δt g M.

    q is the strength of the `tracking`, g that of the `control`, and κ the `slowest` rate of decay.
    For q = 1 and g = 1/ω, κ = 0 gives Pearson, Stoll and Wathen's matching σ = 1/√ω, and
    eigenvalues of Ŝ⁻¹S in [½, 1]. The true κ lifts ½ to 1/(1 + σ²ω).

    `typical` is a mean step for the `stiffness` with this shift. `damping` is added to it where the
    state could still grow. Where bounds change the shift, a `run` of blocks shares its mean,
    it may `spill` over its jumps, and the controls may have `homes`. See `following`.

    At a bound g vanishes and the feedback σ/g would soar. Its jumps would spoil closed-loop sweeps,
    so it is found as if the control kept the part `floor` of its strength.
    """

    stiffness: Resolvent
    tracking: np.ndarray
    control: np.ndarray
    slowest: float = 0.0
    damping: float = 0.0
    run: int = 1
    spill: Spill | None = None
    homes: Matrix | None = None
    floor: float = 0.0

    @cached_property
    def rate(self) -> np.ndarray:
        """σ [unknown, 1]."""
        return self._rate(self.tracking, self.control)

    @cached_property
    def reach(self) -> float:
        """The part of the unknowns that it shifts."""
        mass = self.stiffness.mass
        return sum(mass.comm.allgather(np.count_nonzero(self.rate))) / mass.whole_shape[0]

    @cached_property
    def held(self) -> np.ndarray:
        """[unknown, 1]: whether a penalty ties it to the control, as in Dirichlet control."""
        step = self.stiffness
        own = (step.rates.diagonal / step.mass.diagonal)[:, None]
        return (step.duration * own > costs.STIFF_ROW) & (self.rate > costs.HELD_SHIFT * own)

    @cached_property
    def matrix(self) -> Matrix:
        return self.stiffness.mass.scaled((self.rate[:, 0] + self.damping) ** 0.5)

    @cached_property
    def typical(self) -> Resolvent:
        step = self.stiffness
        return Resolvent(step.space, step.mass, step.rates + self.matrix, step.duration)

    @property
    def uniform(self) -> Resolvent:
        """The mean step with the damping alone, whose modes are those of K."""
        step = self.stiffness
        return Resolvent(
            step.space, step.mass, step.rates + step.mass * self.damping, step.duration
        )

    def sweeps(self, system: System) -> Sweeps:
        """The sweeps with Ĵ."""
        mass, stiffness = system.mass.matrix, system.stiffness
        own = stiffness.steady is self.stiffness.rates
        steady = self.typical.rates if own else stiffness.steady + self.matrix
        usual = self.matrix.entries.data[:, None]

        def change(tracking: np.ndarray, control: np.ndarray) -> np.ndarray:
            rate = self._rate(tracking, control)
            rate = (self.spill(rate) if self.spill else rate) + self.damping
            values = mass.values_times(rate) if self.homes else mass.scaled_values(rate**0.5)
            return values - usual

        changes = self._exceptions(system, change)
        rates = Series(steady, stiffness.changing + ((Changing(mass, changes),) if changes else ()))
        with together(system.partition.ranks.everyone):
            return Sweeps.of(system.partition, system.mass, rates, self.typical)

    def feedback(self, system: System) -> list[np.ndarray]:
        """For each block, the diagonal [unknown, lane] of −P, where G P ≈ Δt σ M."""
        # On a boundary, G P exceeds σ M for rough data. Where that outweighs K, sweeps overshoot.
        shares = np.where(self.held, costs.HELD_FEEDBACK, 1) * np.ones(system.partition.lanes)
        usual = -shares * self._gain(self.tracking, self.control)
        own = self._exceptions(system, lambda q, g: -shares * self._gain(q, g))
        return [own.get(block, usual) for block in range(len(system.partition.weights))]

    def _rate(self, tracking: np.ndarray, control: np.ndarray) -> np.ndarray:
        return control * self._gain(tracking, control)

    def _gain(self, tracking: np.ndarray, control: np.ndarray) -> np.ndarray:
        """P = σ/g."""
        product = tracking * np.maximum(control, self.floor * self.control)
        root = np.sqrt(self.slowest**2 + product) + self.slowest
        return np.divide(tracking, root, out=np.zeros(product.shape), where=product > 0)

    def _exceptions(
        self, system: System, function: Callable[[np.ndarray, np.ndarray], np.ndarray]
    ) -> dict[int, np.ndarray]:
        """A `function` of q and g [unknown, lane], for the blocks with bounds, a final term or a
        free first step. Blocks in a row that share q and g share the result."""
        partition, mass = system.partition, system.mass.matrix
        tracking: dict[int, np.ndarray] = {}
        for misfit in system.misfits:
            goal, shares, _ = misfit
            for block in () if goal.running else misfit.blocks:
                extra = np.outer(
                    goal.strength(mass), shares[block] * partition.inverse_weights[block]
                )
                tracking[block] = tracking.get(block, self.tracking) + extra
        matched = any(mass.comm.allgather(bool(self.control.any())))
        runs = system.control.changing_strengths(mass, self.run, self.homes) if matched else {}
        control = {block: strength for run, strength in runs.items() for block in run}
        if system.prior and partition.comm.rank == 0:
            first = np.eye(partition.lanes)[0] * partition.inverse_weights[0]
            control[0] = control.get(0, self.control) + np.outer(system.prior.strength(), first)
        ones, found = np.ones(partition.lanes), dict[int, np.ndarray]()
        for block in sorted(tracking.keys() | control.keys()):
            q, g = tracking.get(block, self.tracking), control.get(block, self.control)
            same = q is tracking.get(block - 1, self.tracking) and g is control.get(block - 1)
            if same and block - 1 in found:
                found[block] = found[block - 1]
            elif any(mass.comm.allgather(bool(np.any(q * g != self.tracking * self.control)))):
                found[block] = function(q * ones, g * ones)
        return found
