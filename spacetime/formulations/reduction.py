"""A system's reduced model: which directions it starts with, and its exact inverse."""

import numpy as np

import ddprec
from ddprec import Operator
from ddprec.arrays import largest, summed
from ddprec.runtime.ranks import together

from .. import costs
from ..time.basis import Seed, extended, first_basis
from ..time.model import Model, Projected, lift, project
from ..time.modes import all_modes
from .interface import Tools
from .system import System

_THIN = 0.1  # a control or an output on less than this part of the unknowns is like a few of them
_FEEDBACK, _FAINT = 1e-6, 1e-12  # q g against the square of the rate of growth, at least
_INSTANT = 1e-3  # of a step: long for a stiff row, and short for the others
_MATRICES_PER_STEP = 15  # that a model holds if its steps differ


def reduced_inverse(
    system: System, basis: np.ndarray, growth: float, exactly: bool = False
) -> Operator | None:
    """V A₀⁻¹ Vᵀ, where A₀ is the optimality system projected on the basis V.

    Unless it must be `exactly` so, it may approximate the control's restraint, and it holds back a
    state that can grow at the rate `growth` by more feedback.
    """
    if basis.shape[1] == 0:
        return None
    partition, weights = system.partition, system.partition.weights

    def projected(load: Seed) -> np.ndarray:
        return summed(partition.ranks.space, basis.T @ load(basis))

    def size(terms: list[Projected]) -> float:
        shares = max(abs(matrices).max() * shares.max() for shares, matrices in terms)
        return largest(partition.comm, shares) / partition.grid.mean_step

    with partition.clock.phase("setup"):
        weight = [Projected(shares, projected(goal.load)) for goal, shares, _ in system.misfits]
        gain = [system.control.project(weights, basis, exactly)]
        prior = projected(system.prior.load) if system.prior else None
        if growth:
            # Without any feedback, a long segment's matrices would grow past all precision.
            first = [] if prior is None else [Projected(np.ones(1), prior)]
            for terms, opposite in ((weight, size(gain + first)), (gain, size(weight))):
                trace = (_FAINT if exactly else _FEEDBACK) * growth**2 / (opposite or np.inf)
                terms.append(Projected(weights, trace * np.eye(basis.shape[1])))
        weight += project(system.curvature.hessian, weights, basis) if system.curvature else []
        model = Model(partition, project(system.stiffness, weights, basis), gain, weight, prior)
    return ddprec.coarse_correction(lift(partition, basis), model)


def starting_basis(system: System, tools: Tools) -> np.ndarray:
    """Nothing where the sweeps alone are enough, and everything where there is little."""
    partition, mass, shift = system.partition, system.mass.matrix, tools.shift
    unknowns = mass.whole_shape[0]

    def part(strength: np.ndarray) -> float:
        return sum(mass.comm.allgather(np.count_nonzero(strength))) / unknowns

    if shift.reach == 1 and not shift.damping and not system.prior:
        return np.empty((system.size, 0))
    thin = system.control.operator.whole_shape[1] and part(shift.control) < _THIN
    inputs = [system.control.load] if thin else []
    outputs = [goal.load for goal, _, _ in system.misfits if part(goal.strength(mass)) < _THIN]
    few = (inputs and not system.prior) or len(outputs) == len(system.misfits)
    basis = None
    with together(partition.ranks.everyone):
        if partition.comm.rank == 0 and unknowns <= costs.WHOLE_MODEL:
            basis = all_modes(shift.typical).vectors
        elif partition.comm.rank == 0:
            slow = min(costs.SLOW_DIRECTIONS // (6 if few else 1), unknowns)
            basis = first_basis(shift.uniform, partition.grid, slow, inputs, outputs)
    return shared(system, tools, partition.comm.bcast(basis)[:, : most_directions(system, tools)])


def shared(system: System, tools: Tools, basis: np.ndarray) -> np.ndarray:
    """The span of the first rank's `basis` as Ritz vectors of K, on all ranks in time.

    A direction that is small but not zero on stiff rows, as of a penalty, would have to be huge
    elsewhere to meet their values. So those rows first relax, unless the basis is complete. There,
    Ritz vectors keep them apart, so that they do not drown the model's entries in rounding errors.
    """
    basis, step = np.ascontiguousarray(basis), tools.shift.uniform
    if tools.structure.stiff_rows and basis.shape[1] < tools.structure.unknowns:
        instant = step.over(_INSTANT * step.duration)
        for _ in range(3):
            basis = instant(basis, transpose=True)
        basis = extended(step.mass, basis[:, :0], basis)
    rates = tools.shift.stiffness.rates.inner(basis, basis)
    basis = basis @ np.linalg.eigh(rates + rates.T)[1]
    return np.ascontiguousarray(system.partition.comm.bcast(basis))


def most_directions(system: System, tools: Tools) -> int:
    """As many as fit the memory that a GMRES basis may take."""
    structure = tools.structure
    room = tools.vectors * structure.unknowns / system.partition.ranks.space.size  # for each step
    differ = structure.bounded or not (structure.constant and structure.even)
    most = (room / (_MATRICES_PER_STEP * structure.stages)) ** 0.5 if differ else room
    return int(min(max(most, 16), costs.MOST_DIRECTIONS, structure.unknowns))


def most_grown(system: System, tools: Tools) -> int:
    """With bounds, each outer step makes a new model. That must not outweigh its iterations."""
    affordable = int((costs.RENEWED_MODEL * tools.structure.unknowns) ** (1 / 3))
    most = most_directions(system, tools)
    return min(most, affordable) if tools.structure.bounded else most
