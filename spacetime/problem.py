"""The transient control problem, as a user states it."""

from dataclasses import dataclass
from typing import Any

from ddprec.runtime.stack import mpi

from .data import ProblemData


@dataclass(kw_only=True, eq=False, repr=False)
class ControlProblem:
    """Find the state u and the control z that minimise

        ½ Σₖ Δtₖ [ (uₖ − ũₖ)ᵀ M (uₖ − ũₖ) + ω zₖᵀ M_c zₖ ]

    subject to backward Euler, M (uₖ − uₖ₋₁) + Δtₖ K(tₖ) uₖ = Δtₖ (B zₖ + f(tₖ)) for k = 1…N.

    stiffness         K, n × n, sparse or dense; or a function of t. Need not be symmetric.
    mass              M, symmetric positive definite.
    initial           u₀, n values.
    target            ũ: a function of t, one vector, or N × n values for t₁…t_N.
    omega             ω > 0.
    end_time, steps   N even steps from 0; or else
    times             t₀…t_N.
    source            the load vector f, in any form that `target` takes. Zero by default.
    control_operator  B, n × m. M by default.
    control_mass      M_c, m × m, symmetric positive definite. M by default.
    control_bounds    (lower, upper), each a number, m values or None. M_c must be diagonal.

    The problem refers to your arrays, and each solve reads them anew. One process checks them at
    once. Several ranks leave that to the solve, where all can raise the error together.
    """

    stiffness: Any
    mass: Any
    initial: Any
    target: Any
    omega: float
    end_time: float | None = None
    steps: int | None = None
    times: Any = None
    source: Any = None
    control_operator: Any = None
    control_mass: Any = None
    control_bounds: Any = None

    def __post_init__(self) -> None:
        if mpi() is None or mpi().COMM_WORLD.size == 1:
            ProblemData(self)

    def __repr__(self) -> str:
        data = ProblemData(self)
        return f"<ControlProblem: {data.size} unknowns, {data.steps} steps, omega={data.omega:g}>"
