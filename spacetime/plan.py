"""How `auto` chooses the method, the coarse space and the number of subdomains."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ddprec.runtime.memory import require_memory
from ddprec.runtime.ranks import Comm, together

from .options import Options
from .preconditioners.modes import Modes, all_modes, slow_modes, slow_rate
from .preconditioners.shifted import ShiftedSteps
from .spatial.cost import factor_cost

# Measured costs, in steps on 16 lanes: a step on so many lanes, and a complex solve.
STEP_COST = {16: 1.0, 8: 0.75, 4: 0.6, 1: 0.42}
COMPLEX_SOLVE_COST = 1.7
SHORTEST = 8  # steps in a subdomain; below that, the work at its ends outweighs its sweeps
SMALL = 2**19  # entries in a space-time vector, up to which a GMRES basis costs next to nothing
DENSE = 1200  # unknowns, up to which all modes are cheaper than the sparse coarse matrix


class Plan(NamedTuple):
    """`modes` is the spatial part of the coarse space. None means every unknown, or no space."""

    method: str
    subdomains: int
    coarse: str | None = None
    modes: np.ndarray | None = None


def choose_plan(options: Options, shifted: ShiftedSteps, comm: Comm) -> Plan:
    """The cheapest plan within the options whose slow modes are few enough."""
    data = shifted.matrices.data
    plans = [plan for _, plan in sorted(_candidates(options, shifted, comm), key=lambda c: c[0])]
    # More ranks pay more for the alternatives, so they take more modes.
    limit = 248 if options.coarse == "slow-modes" else min(52 + 4 * comm.size, 248)
    crowded = np.inf  # a threshold above this is known to admit too many modes
    for plan in plans:
        if plan.coarse != "slow-modes":
            break
        threshold = _threshold(shifted, plan.subdomains)
        if threshold < crowded or plan is plans[-1]:
            modes = _on_first_rank(comm, slow_modes, shifted, threshold, limit)
            if modes.complete or plan is plans[-1]:
                return plan._replace(modes=modes.vectors)
            crowded = modes.rates[-1]
    if plan.coarse == "full" and plan.method == "two-level":
        if shifted.matrices.symmetric and data.size <= DENSE:
            return plan._replace(modes=_on_first_rank(comm, all_modes, shifted).vectors)
        require_memory(comm, _full_coarse_bytes(shifted, plan.subdomains), 'coarse="full"')
    return plan


def _candidates(
    options: Options, shifted: ShiftedSteps, comm: Comm
) -> Iterator[tuple[float, Plan]]:
    """Plans, each with the cost of one solve with Ĵ."""
    matrices, ranks, method = shifted.matrices, comm.size, options.method
    steps, size = matrices.data.steps, matrices.data.size
    if method == "sequential" or (method == "auto" and options.subdomains in (None, 1)):
        yield steps * STEP_COST[1], Plan("sequential", ranks)
        if method == "sequential" or options.subdomains == 1 or steps < 2 * SHORTEST:
            return
    widths = [lanes for lanes in STEP_COST if lanes == 1 or ranks * lanes * SHORTEST <= steps]
    for subdomains in [options.subdomains] if options.subdomains else ranks * np.array(widths):
        lanes = -(-subdomains // ranks)
        width = max(width for width in STEP_COST if width <= lanes)
        sweep = steps / ranks * STEP_COST[width] / width
        costs: dict[tuple[str, str | None], float] = {}
        if method == "one-level":
            costs[method, None] = sweep
        if method == "two-level" or (method == "auto" and options.system == "kkt"):
            costs["two-level", "slow-modes"] = sweep
            if options.coarse == "full" or size <= DENSE:
                costs["two-level", "full"] = 1.1 * sweep
        elif method != "one-level":
            direct = matrices.steppers.kind == "direct"
            if matrices.symmetric or not direct or options.coarse == "slow-modes":
                costs["parareal", "slow-modes"] = 2 * sweep
            if direct or options.coarse == "full":
                costs["parareal", "full"] = 2 * sweep + subdomains * COMPLEX_SOLVE_COST
            if method == "auto" and matrices.symmetric and size * steps <= SMALL:
                costs["two-level", "slow-modes"] = 1.9 * sweep
        for (name, coarse), cost in costs.items():
            if coarse is None or options.coarse in ("auto", coarse):
                yield cost, Plan(name, int(subdomains), coarse)
        if method in ("one-level", "two-level"):
            return


def _threshold(shifted: ShiftedSteps, subdomains: int) -> float:
    """The rate below which a mode is slow in the shortest subdomain."""
    data = shifted.matrices.data
    if data.even:
        return slow_rate(data.duration / subdomains, data.steps / subdomains)
    edges = data.time(np.arange(subdomains + 1) * data.steps // subdomains - 1)
    return slow_rate(np.diff(edges).min(), data.steps / subdomains)


def _on_first_rank(comm: Comm, search: Callable[..., Modes], *arguments: object) -> Modes:
    """All ranks need the very same modes, so one finds them."""
    with together(comm):
        modes = search(*arguments) if comm.rank == 0 else None
    return comm.bcast(modes)


def _full_coarse_bytes(shifted: ShiftedSteps, subdomains: int) -> float:
    """The factor of Ŝ₀, cut either in space or in time."""
    data = shifted.matrices.data
    pattern = abs(shifted.groups[0].excess.matrix) + abs(data.mass)
    return 24 * min(
        16 * subdomains**2 * factor_cost(pattern).entries, 4 * subdomains * data.size**2
    )
