"""Bounds: semismooth Newton where it is quick, and the interior-point method where it is not."""

from dataclasses import dataclass
from itertools import islice

import numpy as np

from ddprec.runtime.ranks import total

from ..formulations.interface import Formulation
from ..formulations.system import Iterate, System
from ..progress import Progress
from .interface import Accuracy, Outcome, no_convergence
from .interior import central_path
from .linear import solve_linear
from .semismooth import settle

NEWTON_STEPS = 150
# Duality gaps, against the objective. From the first on, the active set is tried at every 30th.
_FIRST_GAP = 1e-7
_LAST_GAP = 1e-18


@dataclass(frozen=True)
class Bounded:
    """`bounds` are two rows. A `mild` problem's preconditioner need not know the active set."""

    bounds: np.ndarray
    mild: bool

    def __call__(
        self,
        formulation: Formulation,
        system: System,
        start: Iterate | None,
        accuracy: Accuracy,
        progress: Progress,
    ) -> Outcome:
        lower, upper = self.bounds[:, :, None]
        accuracy = Accuracy(max(accuracy.rtol, 1e-2 * accuracy.reduction**2), accuracy.limit)

        def newton(
            formulation: Formulation, start: Iterate, sides: np.ndarray | None
        ) -> Outcome | None:
            return settle(
                formulation, system, self.bounds, start, sides, accuracy, progress,
                renew=sides is not None or not self.mild, patience=4 if self.mild else 2,
            )  # fmt: skip

        if start and (settled := newton(formulation, start, None)):
            return settled._replace(formulation=formulation)
        rough = solve_linear(formulation, system, None, accuracy._replace(reduction=1e-2), progress)
        formulation, free = rough.formulation, rough.iterate
        clipped = free.control.clip(lower, upper)
        if rough.failure:
            return rough._replace(iterate=free._replace(control=clipped))
        outside = (clipped != free.control) & (system.partition.weights[:, None] > 0)
        inside = not total(system.partition.ranks.everyone, bool(outside.any()))
        promising = inside or (self.mild and not start)
        if promising and (settled := newton(formulation, free, None)):
            return settled._replace(formulation=formulation)

        aim = _FIRST_GAP
        path = central_path(formulation, system, self.bounds, free, accuracy, progress)
        del rough, free, clipped, outside
        for outcome, gap, sides in islice(path, NEWTON_STEPS):
            gap /= system.objective(outcome.iterate) or 1
            if outcome.failure:
                break
            if gap <= aim:
                if finished := newton(outcome.formulation, outcome.iterate, sides):
                    return finished._replace(formulation=formulation)
                aim = gap / 30
            if not gap > _LAST_GAP:
                break
        failure = no_convergence("the active set does not settle", gap**0.5, accuracy, progress)
        return Outcome(outcome.iterate, gap**0.5, formulation, outcome.failure or failure)
