"""A linear solve: Krylov solves for the true residual, until its estimated error is small."""

import numpy as np

from ddprec import KrylovResult
from ddprec.arrays import add_multiple

from ..formulations.interface import Formulation, Trial
from ..formulations.system import Iterate, System
from ..progress import Progress
from .interface import Accuracy, Outcome, no_convergence

_DEEPEST = 1e-11  # a reduction beyond which one Krylov solve would only chase its own rounding
_ROUNDING = 4e-15  # of the state
_NEAR = 100  # times rtol
_SLOW = 0.35  # a rate for each iteration, above which a better preconditioner is worth making


def solve_linear(
    formulation: Formulation,
    system: System,
    start: Iterate | None,
    accuracy: Accuracy,
    progress: Progress,
) -> Outcome:
    rtol, last = accuracy.rtol, progress.iterations + accuracy.limit
    unknowns = formulation.first(system) if start is None else formulation.unknowns(start)

    def assess(judged: bool = True) -> Trial:
        trial = formulation.assess(system, unknowns, judged)
        if unknowns is not None and (trial.error <= rtol or trial.noise <= _ROUNDING or stalls):
            return formulation.confirmed(system, unknowns, trial)
        return trial

    doubt, stalls = 1.0, 0
    trial = assess(judged=not accuracy.reduction)
    rough = accuracy.reduction * trial.error
    run: KrylovResult | None = None
    while True:
        error = progress.history[-1] = doubt * trial.error
        if trial.iterate:
            outcome = Outcome(trial.iterate, error, formulation)
            if error <= max(rtol, rough):
                return outcome
            if error > 1e-3 and trial.noise <= min(rtol, _ROUNDING):  # the best control is zero
                return outcome._replace(error=trial.noise)
            if stalls == 2:
                return _stalled(outcome, trial.noise, rtol)
            spent = progress.iterations >= last
            if run and (spent or not run.iterations or np.isnan(error)):
                reason = "iteration limit" if run.converged and spent else run.reason
                return outcome._replace(failure=no_convergence(reason, error, accuracy, progress))
            del outcome

        aim = max(rough, rtol * (1 if run is None else 0.3)) / error
        earlier, correct = trial.error if trial.iterate else np.inf, trial.correct
        del trial  # its iterate is three more vectors
        reduction = max(min(aim, 1e-3 if stalls else 0.5), _DEEPEST)
        run = correct(reduction, progress, last - progress.iterations)
        del correct
        if unknowns is None:
            unknowns = run.solution
        else:
            add_multiple(unknowns, 1, run.solution)
        if run.converged and rough > rtol:
            return Outcome(formulation.recover(system, unknowns), progress.history[-1], formulation)
        trial, rate = assess(), _rate(run)
        stalls = stalls + 1 if run.converged and not trial.error < earlier / 2 else 0
        stuck = (stalls or trial.refuted) and trial.error > _NEAR * rtol and trial.noise > rtol
        if (stuck or (not run.converged and rate > _SLOW)) and progress.iterations < last:
            better = formulation.strengthened(system, trial)
            if better is not formulation:
                formulation = better
                trial, rate, stalls = assess(), 0.0, 0
        # Slow convergence shows eigenvalues down to ((1 − rate)/(1 + rate))², which hide error.
        doubt = max((1 + rate) / (1 - rate) / 4, 1)


def solve_renewed(
    formulation: Formulation, system: System, start: Iterate, accuracy: Accuracy, progress: Progress
) -> Outcome:
    """With a preconditioner for this system alone, whose memory is free again afterwards."""
    outcome = solve_linear(formulation.renewed(system), system, start, accuracy, progress)
    return outcome._replace(formulation=formulation.taught(outcome.formulation))


def _rate(run: KrylovResult) -> float:
    if run.iterations == 0 or not run.history[-1] < run.history[0]:
        return 0.0 if run.iterations == 0 else 0.999
    return min((run.history[-1] / run.history[0]) ** (1 / run.iterations), 0.999)


def _stalled(outcome: Outcome, noise: float, rtol: float) -> Outcome:
    """Rounding keeps the error above rtol. Accept it if it is near, or below rtol of the state."""
    message = f"the estimated error stalls at {outcome.error:.1e}, above rtol = {rtol:g}"
    if noise <= rtol or (outcome.error <= _NEAR * rtol and rtol > _ROUNDING):
        return outcome._replace(
            caveat=f"{message}. The rest is rounding error, {noise:.0e} of the state."
        )
    return outcome._replace(failure=f"{message}: float64 may not allow so small a tolerance here")
