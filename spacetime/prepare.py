"""From a problem's data and the options to what a solve runs: the choice along every axis."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ddprec.arrays import largest
from ddprec.runtime.memory import release_freed_memory
from ddprec.runtime.ranks import together

from . import costs
from .clock import Clock
from .controls.everywhere import Everywhere
from .coupling import first_fit
from .data import ProblemData
from .discrete import Operators, spare_vectors
from .formulations import FORMULATIONS
from .formulations.following import Spill, homes
from .formulations.interface import Formulation, Tools
from .formulations.shift import Shift
from .formulations.system import System
from .options import Options
from .plan import plans
from .ranks import Ranks
from .space.resolvent import least_rate
from .structure import Structure
from .time.basis import growth_rate
from .time.partition import Partition


class Choice(NamedTuple):
    """What a `Result` says of the choices."""

    method: str
    system: str
    subdomains: int
    coarse: str | None
    modes: int | None
    spatial_solver: str


class Prepared(NamedTuple):
    """Bounds are `mild` if their preconditioner need not know the active set."""

    system: System
    formulation: Formulation
    choice: Choice
    mild: bool


def prepare(data: ProblemData, options: Options, ranks: Ranks, clock: Clock) -> Prepared:
    usual = "schur" if data.tracks_state else "optimality"
    name = usual if options.system == "auto" else options.system
    operators = Operators.of(data, options.spatial_solver, FORMULATIONS[name].vectors, ranks)
    name, shift, structure = _formulate(name, data, options, operators, ranks)

    def discretise(subdomains: int) -> System:
        return operators.system(data, Partition(data.grid, subdomains, ranks, clock))

    candidates = plans(replace(options, system=name), structure, ranks.time.size)
    plan, modes, system, method, couple = first_fit(
        candidates, discretise, shift, structure, data.grid, ranks
    )
    kind, space = FORMULATIONS[name], operators.step.space
    room = spare_vectors(data, kind.vectors, operators.step.rates.entries.nnz, ranks)
    formulation = kind.of(system, Tools(structure, shift, couple, space.linear, room), method)
    if structure.large:
        release_freed_memory()
    label = plan.method if isinstance(plan.method, str) else plan.method.__name__
    choice = Choice(label, name, plan.subdomains, plan.coarse, modes, space.name)
    return Prepared(system, formulation, choice, _mild(data, shift))


def _formulate(
    name: str, data: ProblemData, options: Options, operators: Operators, ranks: Ranks
) -> tuple[str, Shift, Structure]:
    """The shift and the structure for the system `name`, or for one that `auto` prefers."""
    shift = _shift(data, operators, name)
    structure = _structure(data, operators, shift, ranks)
    FORMULATIONS[name].check(structure)
    if name == "optimality":
        with together(ranks.everyone):
            shift = _stabilised(shift, data)
    elif name == "schur":
        with together(ranks.everyone):
            slowest = _slowest(options, structure, operators, shift, data.grid.duration)
        if options.system == "auto" and not _suits_schur(data, operators, shift, slowest):
            return _formulate("optimality", data, options, operators, ranks)
        if slowest is not None and _tunes_shift(options, structure, operators):
            shift = replace(shift, slowest=max(ranks.time.bcast(slowest), 0))
        if structure.bounded:
            spill, at = Spill(operators.step, shift.rate), homes(operators.control.operator)
            shift = replace(shift, run=_run(data, shift), spill=spill, homes=at)
    return name, shift, structure


def _shift(data: ProblemData, operators: Operators, name: str) -> Shift:
    """The optimality system leaves a few inputs to its reduced model."""
    mass, control = data.mass, operators.control
    tracking = sum((goal.strength(mass) for goal in data.goals if goal.running), 0 * mass.diagonal)
    if name != "optimality":
        return Shift(operators.step, tracking[:, None], control.strength(mass))
    strength = control.strength(mass) * (not control.few)
    slowest, floor = 1 / data.grid.duration, costs.LEAST_FREEDOM
    return Shift(operators.step, tracking[:, None], strength, slowest, floor=floor)


def _structure(data: ProblemData, operators: Operators, shift: Shift, ranks: Ranks) -> Structure:
    step, bounded = operators.step, data.control.bounds is not None
    fixed = not (callable(data.stiffness) or data.nonlinearity)
    stiffest = largest(ranks.space, step.duration * step.rates.diagonal / step.mass.diagonal)
    return Structure(
        unknowns=data.mass.whole_shape[0],
        steps=data.grid.steps,
        stages=data.grid.scheme.stages,
        symmetric=step.rates.symmetric,
        constant=fixed and (not bounded or _mild(data, shift)),
        even=data.grid.even,
        control_everywhere=isinstance(operators.control, Everywhere),
        bounded=bounded,
        tracks_state=data.tracks_state,
        stiff_rows=stiffest > costs.STIFF_ROW,
        exact_solves=step.space.exact,
    )


def _mild(data: ProblemData, shift: Shift) -> bool:
    """Whether the shift is widespread, and so small that it does little harm at an active bound."""
    small = largest(data.mass.comm, shift.rate) * data.grid.duration <= costs.MILD_SHIFT
    return shift.reach >= costs.WIDE_CONTROL and small and data.tracks_state


def _run(data: ProblemData, shift: Shift) -> int:
    """The blocks that may share a shift. It is then wrong for too short a time to do harm."""
    grid, rate = data.grid, largest(data.mass.comm, shift.rate)
    longest = grid.mean_step if grid.times is None else np.diff(grid.times).max()
    steps = np.clip(costs.SHARED_SHIFT / (rate * longest or 1), 1, costs.SHORT_RUN)
    return int(steps) * grid.scheme.stages if steps >= 2 else 1


def _tunes_shift(options: Options, structure: Structure, operators: Operators) -> bool:
    """Cyr's own variants keep his shift. Tuning takes one more factorisation."""
    return structure.heat_like and operators.cheap and options.method != "one-level"


def _slowest(
    options: Options, structure: Structure, operators: Operators, shift: Shift, duration: float
) -> float | None:
    """The least rate of decay, where it is needed and cheap to find."""
    step = operators.step
    affordable = operators.cheap or (step.space.exact and structure.unknowns <= costs.QUICK_FACTOR)
    doubtful = (
        options.system == "auto" and affordable and not step.rates.symmetric_part().is_dominant()
    )
    if not (doubtful or _tunes_shift(options, structure, operators)):
        return None
    return least_rate(step.over(1 / _tolerable_growth(shift, duration)))


def _tolerable_growth(shift: Shift, duration: float) -> float:
    return 2 / duration - 0.3 * largest(shift.stiffness.mass.comm, -shift.rate)


def _suits_schur(
    data: ProblemData, operators: Operators, shift: Shift, slowest: float | None
) -> bool:
    """Ŝ is poor for few inputs, a boundary flux and growth. S is inexact for a sliver step."""
    grid = data.grid
    sliver = grid.times is not None and np.diff(grid.times).min() < costs.SLIVER * grid.mean_step
    grows = slowest is not None and slowest < -_tolerable_growth(shift, grid.duration)
    suited = shift.reach >= costs.WIDE_CONTROL or largest(data.mass.comm, 1.0 * shift.held) > 0
    return suited and not (operators.control.few or sliver or grows)


def _stabilised(shift: Shift, data: ProblemData) -> Shift:
    """The sweeps must not grow. The reduced model mends the slow modes that this falsifies."""
    for _ in range(8):
        stable = shift.typical.rates.symmetric_part().is_dominant()
        if stable or not (growth := growth_rate(shift.typical, data.grid)):
            break
        shift = replace(shift, damping=shift.damping + 1.5 * growth)
    return shift
