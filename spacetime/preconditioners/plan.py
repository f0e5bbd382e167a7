"""How `auto` chooses the method, the coarse space and the number of subdomains."""

import math
from typing import NamedTuple

from ..matrices import LocalMatrices
from ..options import Options
from .scan import DEGREE

# Measured costs, in steps on 16 lanes: a step on so many lanes, and a complex solve.
STEP_COST = {32: 1.55, 16: 1.0, 8: 0.75, 4: 0.6, 1: 0.42}
COMPLEX_SOLVE_COST = 1.7
SHORTEST = 8  # steps in a subdomain; below that, the work at its ends outweighs its sweeps
LONGEST = 32  # steps in a subdomain of two-level RASQ; above that, its iterations grow
DENSE = 1200  # unknowns, up to which the full coarse space is affordable


class Plan(NamedTuple):
    """`cost` is that of one solve with Ĵ."""

    cost: float
    method: str
    subdomains: int
    coarse: str | None = None
    scan: bool = False


def plans(options: Options, matrices: LocalMatrices, ranks: int) -> list[Plan]:
    """All plans within the options, the cheapest first. A cheap one may prove to be unfit."""
    method, steps = options.method, matrices.data.steps
    sequential = Plan(steps * STEP_COST[1], "sequential", ranks)
    if method == "sequential" or (method == "auto" and options.subdomains == 1):
        return [sequential]
    if method == "auto" and options.system == "kkt":
        method = "two-level"

    found = []
    if method in ("auto", "parareal"):
        found += _parareal(options, matrices, ranks)
    if method in ("one-level", "two-level") or (method == "auto" and _suits_rasq(matrices)):
        found += _rasq(options, matrices, ranks)
    found = [
        plan for plan in found if plan.coarse is None or options.coarse in ("auto", plan.coarse)
    ]
    if method == "auto" and options.subdomains is None:
        found.append(sequential)
    return sorted(found, key=lambda plan: plan.cost)


def _widths(steps: int, ranks: int) -> list[int]:
    return [lanes for lanes in STEP_COST if lanes == 1 or ranks * lanes * SHORTEST <= steps]


def _sweep_cost(steps: int, subdomains: int, ranks: int) -> float:
    width = max(width for width in STEP_COST if width <= math.ceil(subdomains / ranks))
    return steps / ranks * STEP_COST[width] / width


def _suits_rasq(matrices: LocalMatrices) -> bool:
    """On a small problem its extra iterations cost little, as each needs half as many sweeps."""
    data = matrices.data
    plain = matrices.symmetric and data.even and data.distributed and data.bounds is None
    if data.large or not plain:
        return False
    # Rounding in much stiffer rows, such as those of a penalty, stalls GMRES on two levels.
    return matrices.dt[0] * (matrices.stiffness[0].diagonal() / matrices.mass.diagonal).max() < 1e9


def _parareal(options: Options, matrices: LocalMatrices, ranks: int) -> list[Plan]:
    steps, direct, found = matrices.data.steps, matrices.steppers.kind == "direct", []
    counts = (
        [options.subdomains] if options.subdomains else [ranks * w for w in _widths(steps, ranks)]
    )
    for subdomains in counts:
        cost = 2 * _sweep_cost(steps, subdomains, ranks)
        if matrices.symmetric or not direct or options.coarse == "slow-modes":
            found.append(Plan(cost, "parareal", subdomains, "slow-modes"))
        if direct or options.coarse == "full":
            found.append(
                Plan(cost + subdomains * COMPLEX_SOLVE_COST, "parareal", subdomains, "full")
            )
        if direct and subdomains == ranks > 2 and matrices.symmetric and matrices.data.even:
            stages = math.log2(ranks) * DEGREE * STEP_COST[1]
            found.append(Plan(cost + stages, "parareal", subdomains, "full", scan=True))
    return found


def _rasq(options: Options, matrices: LocalMatrices, ranks: int) -> list[Plan]:
    steps = matrices.data.steps
    subdomains = options.subdomains or ranks * _widths(steps, ranks)[0]
    if options.method == "one-level":
        return [Plan(_sweep_cost(steps, subdomains, ranks), "one-level", subdomains)]
    if options.subdomains is None:
        subdomains *= math.ceil(steps / subdomains / LONGEST)
    cost = 1.9 * _sweep_cost(steps, subdomains, ranks)  # for nearly twice the iterations
    found = [Plan(cost, "two-level", subdomains, "slow-modes")]
    if options.coarse == "full" or (options.method != "auto" and matrices.data.size <= DENSE):
        found.append(Plan(1.01 * cost, "two-level", subdomains, "full"))
    if options.system == "kkt" and options.coarse == "auto" and matrices.data.size <= DENSE:
        return [Plan(cost, "two-level", subdomains, "full")]
    return found
