"""The solvers for all the steps of a sweep."""

import numpy as np

from .groups import grouped_solvers
from .interface import Solver
from .resolvent import Resolvent
from .series import Series


def step_solvers(typical: Resolvent, rates: Series, durations: np.ndarray) -> list[Solver]:
    """For each slot, about (M + Δt R)⁻¹, with each lane's own R and Δt from `durations`.

    Slots that hold nothing but the `typical` step share its solver.
    """
    steady = rates.steady is typical.rates and np.all(durations == typical.duration)
    slots = range(len(durations))
    others = [slot for slot in slots if not steady or rates.changes_in(slot)]
    own = own_solvers(typical, rates, durations, others)
    return [own.get(slot) or typical.solver for slot in slots]


def own_solvers(
    typical: Resolvent, rates: Series, durations: np.ndarray, slots: list[int]
) -> dict[int, Solver]:
    """The same for some `slots`, none of which shares the typical solver."""
    space, steps = typical.space, (typical.mass, rates, durations, slots)
    made = (space.lane_solvers(*steps) or grouped_solvers(space, *steps)) if slots else []
    return dict(zip(slots, made, strict=True))
