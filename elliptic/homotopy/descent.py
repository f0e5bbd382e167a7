"""The fast path of "auto": Newton steps between points that solve the state equation.

On such points the objective judges a step, so λ can stay at zero unless a step fails.
"""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from ddprec.direct import SingularMatrix
from ddprec.runtime.ranks import norm, total

from .discrete import ADJOINT, CONTROL, STATE, Discretisation
from .feedback import Feedback, NoSolution
from .quadratic import Newton
from .restoration import Restored, restore
from .result import Progress, Step

_ROUGH, _FINE = 1e-2, 1e-6  # the range of tolerances of a restoration
_LOCAL = 1e-3  # Newton steps this short are taken on trust: rounding would blur their gain
_ROUNDING = 1e-12
_SHARES = (1.0, 0.25, 0.06)
_FAILURES = (NoSolution, SingularMatrix)


def descent(model: Discretisation, start: Progress, tolerance: float) -> Iterator[Progress]:
    """Yield after each outer iteration, until no field changes by more than `tolerance` of itself.

    Yields nothing if the state equation cannot be solved, from the start or from zero.
    """
    feedback, shift = Feedback(model, start.point), start.shift
    for point in (start.point, model.zero()):
        with suppress(*_FAILURES):
            current = restore(feedback, point, _ROUGH)
            break
    else:
        return
    largest, previous = 0.0, np.inf
    while True:
        newton, length, share = Newton(feedback, current), np.nan, 0.0
        largest = max(largest, *(feedback.units * model.norms(current.point)))
        with suppress(*_FAILURES):
            step, end, settled = newton.step(shift)
            # A field that vanishes at the solution is judged against the others.
            noise = _ROUNDING * largest / feedback.units + np.finfo(float).tiny
            lengths, sizes = model.norms(step), model.norms(end) + noise / tolerance
            change, length = lengths / sizes, float(np.linalg.norm(lengths))
            size = change.max() if shift == 0 else np.inf
            if size <= tolerance and _violation(model, end) <= tolerance**0.5 * sizes[CONTROL]:
                end = _polished(feedback, end, current.merit, tolerance)
                record = _record(feedback, shift, length, True)
                yield Progress(end, 0.0, step=record, converged=True)
                return
            if previous / 2 < size < 0.1:  # too slow for Newton's method
                feedback.tighten()
            previous = size
            current, share = _search(newton, end, change[STATE], trusted=size <= _LOCAL)
        if not share:
            with suppress(*_FAILURES):  # a rough merit may have been too good to beat
                current = restore(feedback, current.point, _FINE)
        record = _record(feedback, shift, length, share > 0)
        if share < 1:
            shift = max(model.gamma, (3 if share else 10) * shift)
        elif settled:
            shift = shift / 10 if shift > 1.01 * model.gamma else 0.0
        yield Progress(current.point, shift, step=record)


def _polished(feedback: Feedback, end: np.ndarray, merit: float, tolerance: float) -> np.ndarray:
    """`end`, restored once more if what is left of the equation would show in the objective."""
    model = feedback.model
    error = total(model.comm, end[ADJOINT] @ model.equation(end))
    if abs(error) <= 1e-3 * tolerance * abs(merit) or tolerance >= _LOCAL:
        return end
    return restore(feedback, end, _FINE).point


def _record(feedback: Feedback, shift: float, length: float, accepted: bool) -> Step:
    count, feedback.iterations = feedback.iterations, 0
    return Step(
        method="descent", shift=shift, length=length, krylov_iterations=count, accepted=accepted
    )


def _search(
    newton: Newton, end: np.ndarray, state_change: float, *, trusted: bool
) -> tuple[Restored, float]:
    """A restored point with a lower objective, and its share of the way to `end`."""
    model, current = newton.model, newton.current
    step = end - current.point
    slope = sum(newton.residual[field] @ step[field] for field in (CONTROL, STATE))
    if total(model.comm, slope) < 0 or trusted:
        for share in _SHARES:
            tolerance = float(np.clip(share * state_change, _FINE, _ROUGH))
            with suppress(NoSolution):
                trial = model.admissible(end - (1 - share) * step)
                found = restore(newton.feedback, trial, tolerance)
                if trusted or found.merit <= current.merit:
                    return found, share
    raise NoSolution


def _violation(model: Discretisation, point: np.ndarray) -> float:
    """How far the control is from the projection that holds at a solution."""
    aim = point[CONTROL] - model.control_slope(point) / (model.costs + ~model.used)
    gap = np.clip(aim, model.lower, model.upper) - point[CONTROL]
    return norm(model.comm, np.sqrt(model.weights) * gap)
