"""Set up the first plan that proves fit for the problem."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ddprec.runtime.memory import require_memory
from ddprec.runtime.ranks import Comm, together

from ..clock import Clock
from ..options import Options
from ..partition import Partition
from ..spatial.ordering import analyse
from .dg1 import ACCURATE, fitted_dg1
from .inverse import Sequential, SweptInverse
from .modes import Modes, all_modes, slow_modes, slow_rate
from .nicolaides import Nicolaides
from .parareal import ModalPropagator, Parareal
from .plan import COMPLEX_SOLVE_COST, DENSE, Plan, plans
from .rasq import Rasq
from .scan import ScanPropagator
from .shifted import ShiftedSteps
from .sweeps import Sweeps

MOST_MODES = 248


class Choice(NamedTuple):
    method: str
    subdomains: int
    coarse: str | None
    modes: int | None


def build_inverse(
    options: Options, shifted: ShiftedSteps, comm: Comm, clock: Clock
) -> tuple[Choice, SweptInverse]:
    """The last plan is taken in any case, with as many of its slow modes as we allow."""
    data, candidates = shifted.matrices.data, plans(options, shifted.matrices, comm.size)
    crowded = np.inf  # a threshold above this is known to admit too many modes
    while True:
        plan, modes = candidates.pop(0), None
        if plan.coarse == "slow-modes":
            threshold = slow_rate(data, plan.subdomains)
            if threshold > crowded and candidates:
                continue
            # The search may cost a small part of the sweeps, since it can be in vain.
            limit = int(np.clip(0.55 * plan.cost, 56, MOST_MODES)) if candidates else MOST_MODES
            found = _on_first_rank(comm, slow_modes, shifted, threshold, limit)
            if not found.complete and candidates:
                crowded = found.rates[-1]
                continue
            modes = found.vectors
        sweeps = Sweeps(shifted, Partition(data.steps, plan.subdomains, comm, clock))
        inverse: SweptInverse | None
        if (plan.method, plan.coarse) == ("parareal", "full") and not plan.scan:
            inverse = _dg1_parareal(plan, sweeps, candidates)
        else:
            inverse = _inverse(plan, sweeps, modes)
        if inverse:
            count = None if modes is None else modes.shape[1]
            return Choice(plan.method, plan.subdomains, plan.coarse, count), inverse
        candidates = [plan for plan in candidates if plan.method == "sequential"]


def _inverse(plan: Plan, sweeps: Sweeps, modes: np.ndarray | None) -> SweptInverse:
    if plan.method == "sequential":
        return Sequential(sweeps)
    if plan.scan:
        return Parareal(sweeps, ScanPropagator(sweeps))
    if plan.coarse == "full":
        return Rasq(sweeps, _full_coarse_space(sweeps))
    if plan.method == "parareal" and modes is not None:
        return Parareal(sweeps, ModalPropagator(sweeps, modes))
    return Rasq(sweeps, None if modes is None or modes.size == 0 else Nicolaides(sweeps, modes))


def _dg1_parareal(plan: Plan, sweeps: Sweeps, others: list[Plan]) -> Parareal | None:
    """None if sequential sweeps are allowed, and cheaper than enough steps of DG(1)."""
    most = sweeps.shifted.matrices.data.steps / plan.subdomains / 3
    rival = next((other.cost for other in others if other.method == "sequential"), None)
    if rival is not None:
        most = min(most, 1 + (rival - plan.cost) / plan.subdomains / COMPLEX_SOLVE_COST)
    propagator, error = fitted_dg1(sweeps, most)
    return Parareal(sweeps, propagator) if rival is None or error <= 3 * ACCURATE else None


def _full_coarse_space(sweeps: Sweeps) -> Nicolaides:
    shifted, comm, subdomains = sweeps.shifted, sweeps.partition.comm, sweeps.partition.subdomains
    if shifted.matrices.symmetric and sweeps.size <= DENSE:  # the same space, in a better basis
        return Nicolaides(sweeps, _on_first_rank(comm, all_modes, shifted).vectors)
    cut_in_space = analyse(abs(shifted.groups[0].excess.matrix) + abs(sweeps.mass.matrix))
    entries = min(16 * subdomains**2 * cut_in_space.entries, 4 * subdomains * sweeps.size**2)
    require_memory(comm, 24 * entries, 'the coarse space "full", unlike "slow-modes",')
    return Nicolaides(sweeps, None)


def _on_first_rank(comm: Comm, search: Callable[..., Modes], *arguments: object) -> Modes:
    """All ranks need the very same modes, so one finds them."""
    with together(comm):
        modes = search(*arguments) if comm.rank == 0 else None
    return comm.bcast(modes)
