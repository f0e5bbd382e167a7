"""Bounds by the semismooth Newton method, in its form with active sets."""

from dataclasses import replace

import numpy as np

from ddprec.arrays import summed
from ddprec.runtime.ranks import total

from ..controls.restrained import Restrained
from ..formulations.interface import FIELD_SLACK, Formulation, ratio
from ..formulations.system import Iterate, System
from ..progress import Progress
from .interface import Accuracy, Outcome
from .linear import solve_linear, solve_renewed

_FORCING = 0.1


def settle(
    formulation: Formulation,
    system: System,
    bounds: np.ndarray,
    iterate: Iterate,
    guess: np.ndarray | None,
    accuracy: Accuracy,
    progress: Progress,
    *,
    renew: bool,
    patience: int,
) -> Outcome | None:
    """Fix some controls at a bound, solve for the rest, and choose again.

    A `guess` holds −1 for the lower bound, 1 for the upper one, and 0 for a free control.
    It ends when a step of projected gradient would barely move the control. It gives up, with None,
    after `patience` steps without gain: where the control is nearly bang-bang, it can cycle. Unless
    told to `renew`, it keeps the preconditioner for the problem without bounds.
    """
    lower, upper = bounds[0, :, None], bounds[1, :, None]
    rough = accuracy._replace(reduction=_FORCING) if guess is None else accuracy
    sides = _sides(system, bounds, iterate, 0)[0] if guess is None else guess
    best, solve = np.inf, solve_renewed if renew else solve_linear
    while patience:
        control = Restrained.of(
            system.control, 1.0 * (sides == 0), np.where(sides > 0, upper, lower)
        )
        step, earlier = replace(system, control=control), iterate.control
        outcome = solve(formulation, step, iterate, rough, progress)
        iterate, formulation = outcome.iterate, outcome.formulation
        progress.newton_steps += 1
        inside = iterate._replace(control=iterate.control.clip(lower, upper))
        if outcome.failure:
            return outcome._replace(iterate=inside)
        following, moved = _sides(system, bounds, iterate, sides)
        outside, change = (
            _relative(system, each - iterate.control, iterate.control)
            for each in (inside.control, earlier)
        )
        # A multiplier near zero may have either sign, and freeing its control changes nothing.
        doubt = min(moved, max(outside, change)) / FIELD_SLACK
        if not rough.reduction and doubt <= accuracy.rtol:
            return outcome._replace(iterate=inside, error=max(outcome.error, doubt))
        changed = total(system.partition.ranks.everyone, int(np.sum(following != sides)))
        patience -= changed > 0.7 * best
        best, sides = min(best, changed or np.inf), following
        if rough.reduction:
            close = not changed or moved < 100 * accuracy.rtol
            rough = accuracy if close else rough._replace(reduction=min(_FORCING, max(moved, 1e-3)))
    return None


def _sides(
    system: System, bounds: np.ndarray, iterate: Iterate, before: np.ndarray | int
) -> tuple[np.ndarray, float]:
    """The bound that a gradient step would pass, and how far that step moves once it is clipped."""
    control, (lower, upper) = system.control, bounds[:, :, None]
    descent = control.pull(iterate.adjoint) - control.price(iterate.control)
    wish = iterate.control + descent / (control.omega * control.mass.matrix.diagonal[:, None])
    sides = (wish > upper).astype(np.int8) - (wish < lower)
    sides[sides * before < 0] = 0  # from one bound to the other only by way of being free
    sides[:, bounds[0] == bounds[1]] = 1
    moved = _relative(system, wish.clip(lower, upper) - iterate.control, iterate.control)
    return system.partition.clear(sides), moved


def _relative(system: System, change: np.ndarray, control: np.ndarray) -> float:
    costs = [system.control.cost(each, system.partition.weights) for each in (change, control)]
    return ratio(*summed(system.partition.ranks.everyone, np.array(costs))) ** 0.5
