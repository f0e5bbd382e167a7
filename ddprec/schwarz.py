"""Domain decomposition: restricted additive Schwarz, a coarse correction, and their product."""

from typing import Any

from .operators import Operator, as_operator


def restricted_schwarz(restriction: Any, local_inverse: Any, owned: Any) -> Operator:
    """Σₛ Rₛᵀ Dₛ Aₛ⁻¹ Rₛ, with all subdomains stacked so that they can be solved at once.

    `restriction` stacks the overlapping Rₛ, and `local_inverse` is diag(Aₛ⁻¹). `owned` stacks
    the Dₛ Rₛ: it restricts as well, but gives every unknown to one subdomain only.
    """
    return as_operator(owned).T @ as_operator(local_inverse) @ as_operator(restriction)


def coarse_correction(basis: Any, coarse_inverse: Any) -> Operator:
    """Z A₀⁻¹ Zᵀ, where the columns of Z span the coarse space and A₀ = Zᵀ A Z."""
    basis = as_operator(basis)
    return basis @ as_operator(coarse_inverse) @ basis.T


def multiplicative(operator: Any, first: Any, second: Any) -> Operator:
    """x = first(r), then x += second(r − A x)."""
    operator, first, second = map(as_operator, (operator, first, second))

    def compose(operator: Operator, first: Operator, second: Operator, r: Any) -> Any:
        x = first.apply(r)
        return x + second.apply(r - operator.apply(x))

    return Operator(
        operator.shape,
        lambda r: compose(operator, first, second, r),
        lambda r: compose(operator.T, second.T, first.T, r),
        comm=operator.comm,
        name=f"({first.name}, then {second.name})",
    )
