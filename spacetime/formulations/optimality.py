"""The state and the adjoint equation together. They need no inverse of the tracking weight."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

import ddprec
from ddprec import KrylovResult, Operator
from ddprec.arrays import aligned_empty
from ddprec.operators import InPlace

from ..progress import Progress, settings
from ..time.basis import directions, extended
from ..time.method import Method
from .interface import (
    FIELD_SLACK,
    OBJECTIVE_SLACK,
    Formulation,
    Tools,
    Trial,
    ratio,
    require_representable,
)
from .reduction import most_grown, reduced_inverse, shared, starting_basis
from .system import Iterate, System

CYCLE = 12  # iterations, after which a basis that may still grow is judged
_GROSS = 1e-2  # an error that only the second estimate finds, and that shows a faulty model
_SECOND_SLACK = 4  # times the first estimate, which the second may be without counting


def optimality_matrix(system: System) -> Operator:
    """[−G, J; Jᵀ, Q], on (w, u)."""
    homogeneous = system.homogeneous()

    def fill(x: np.ndarray, out: np.ndarray) -> None:
        _residuals(homogeneous, x, out)

    return InPlace(2 * system.evolution.shape[0], fill, fill, system.partition.ranks.everyone, "A")


def closed_loop(system: System, stepper: Operator, feedback: list[np.ndarray]) -> Operator:
    """w' = Ĵ⁻ᵀ (b − P c), u = Ĵ⁻¹ (c + G w'), w = w' − P u, with Ĵ ≈ J + G P. That is PRESB."""
    partition, homogeneous = system.partition, system.homogeneous()

    def gain(adjoint: np.ndarray, out: np.ndarray) -> None:
        with partition.clock.phase("operator"):
            homogeneous.negative_gain(partition.blocks(adjoint), partition.blocks(out))

    def weigh(x: np.ndarray, out: np.ndarray) -> None:
        for block, diagonal, result in zip(
            partition.blocks(x), feedback, partition.blocks(out), strict=True
        ):
            np.multiply(block, diagonal, out=result)

    size = stepper.shape[0]
    minus_g = InPlace(size, gain, gain, None, "−G")
    minus_p = InPlace(size, weigh, weigh, None, "−P")
    return ddprec.presb_inverse(stepper.T, minus_g, minus_p)


@dataclass(frozen=True, eq=False)
class Optimality(Formulation):
    """GMRES, preconditioned by the reduced model on the `basis` and then by closed-loop sweeps.

    The rows differ in scale by many powers of ten. So the preconditioner P stands on the left, and
    P⁻¹ times the residual, which estimates the error, is what is measured.
    """

    basis: np.ndarray
    coarse: Operator | None
    feedback: list[np.ndarray]
    exactly: bool = False  # see `reduced_inverse`
    vectors = 24

    @classmethod
    def of(cls, system: System, tools: Tools, method: Method) -> Self:
        basis = starting_basis(system, tools)
        coarse = reduced_inverse(system, basis, tools.shift.damping)
        return cls(tools, method, basis, coarse, tools.shift.feedback(system))

    def renewed(self, system: System) -> Self:
        shift = self.tools.shift
        coarse = reduced_inverse(system, self.basis, shift.damping, self.exactly)
        return replace(super().renewed(system), coarse=coarse, feedback=shift.feedback(system))

    def taught(self, renewed: Self) -> Self:
        return replace(self, basis=renewed.basis, exactly=renewed.exactly)

    def strengthened(self, system: System, trial: Trial) -> Self:
        """The basis takes the directions in which the error has stayed. Before that, a rough
        model is made exact."""
        if self._is_rough(system) or (trial.refuted and not self.exactly):
            return self._exact(system)
        partition, mass, count = system.partition, system.mass.matrix, self.basis.shape[1]
        added = min(max(count // 2, 32), most_grown(system, self.tools) - count)
        if added <= 0 or trial.missed is None:
            return self
        parts = _halves(system, trial.missed)
        sketch = np.hstack([directions(partition, mass, part, added) for part in parts])
        basis = shared(system, self.tools, extended(mass, self.basis, sketch, added))
        coarse = reduced_inverse(system, basis, self.tools.shift.damping, self.exactly)
        return replace(self, basis=basis, coarse=coarse)

    def _is_rough(self, system: System) -> bool:
        return system.control.projects_roughly and self.coarse is not None and not self.exactly

    def _exact(self, system: System) -> Self:
        coarse = reduced_inverse(system, self.basis, self.tools.shift.damping, exactly=True)
        return replace(self, coarse=coarse, exactly=True)

    @property
    def directions(self) -> int:
        return self.basis.shape[1]

    def preconditioner(self, system: System, sweeps_first: bool = False) -> Operator:
        sweeps = closed_loop(system, self.method.stepper(), self.feedback)
        if self.coarse is None:
            return sweeps
        stages = (sweeps, self.coarse) if sweeps_first else (self.coarse, sweeps)
        return ddprec.multiplicative(optimality_matrix(system), *stages)

    def first(self, system: System) -> np.ndarray:
        """The state stays as it begins, so that an offset, as of kelvins, costs no iterations."""
        unknowns = np.zeros(2 * system.evolution.shape[0])
        state = _halves(system, unknowns)[1]
        state[:] = system.initial[:, None]
        system.partition.clear(state)
        return unknowns

    def unknowns(self, start: Iterate) -> np.ndarray:
        return np.concatenate([start.adjoint.ravel(), start.state.ravel()])

    def recover(self, system: System, unknowns: np.ndarray) -> Iterate:
        adjoint, state = _halves(system, unknowns)
        return system.complete(state, adjoint)

    def assess(self, system: System, unknowns: np.ndarray | None, judged: bool) -> Trial:
        unknowns = self.first(system) if unknowns is None else unknowns
        iterate, change, changes = self._estimate(system, unknowns, self.preconditioner(system))
        errors = _errors(changes, sizes := _sizes(system, iterate))
        scales = [ratio(*pair) or 1.0 for pair in zip(errors, changes[:2], strict=True)]
        rows = np.outer(scales, system.mass.matrix.diagonal**0.5)
        if self.tools.structure.stiff_rows and changes.control:
            # w is tiny on a penalty's rows, yet sets the control. So the control's norm counts too.
            balance = changes.adjoint / changes.control
            rows[0] *= np.sqrt(1 + balance**2 * self.tools.shift.control[:, 0])

        def correct(reduction: float, progress: Progress, limit: int) -> KrylovResult:
            return self._correct(system.within(reduction), change, rows, reduction, progress, limit)

        return Trial(
            iterate, float(errors.max()), ratio(changes.state, sizes.state), correct, change
        )

    def confirmed(self, system: System, unknowns: np.ndarray, trial: Trial) -> Trial:
        """Where the model is poor, the sweeps can undo all of its correction, and P⁻¹ is blind to
        some errors. The two stages in the other order are blind to others. A rough model also
        holds back a state that grows, and would hide how its errors grow."""
        if self.coarse is None:
            return trial
        second = self._exact(system) if self.tools.shift.damping and not self.exactly else self
        reverse = second.preconditioner(system, sweeps_first=True)
        iterate, _, changes = self._estimate(system, unknowns, reverse)
        sizes = _sizes(system, iterate)
        error, noise = _errors(changes, sizes).max(), ratio(changes.state, sizes.state)
        return trial._replace(
            error=max(trial.error, float(error) / _SECOND_SLACK),
            noise=max(trial.noise, noise / _SECOND_SLACK),
            refuted=bool(trial.error < _GROSS < error),
        )

    def _estimate(
        self, system: System, unknowns: np.ndarray, inverse: Operator
    ) -> tuple[Iterate, np.ndarray, _Sizes]:
        """The iterate, the change that `inverse` proposes for it, and the sizes of that change."""
        iterate = _residuals(system, unknowns, residual := aligned_empty(unknowns.size))
        require_representable(system.partition.ranks.everyone, residual, unknowns)
        change = inverse @ np.negative(residual, out=residual)
        del residual
        homogeneous = system.homogeneous()
        return iterate, change, _sizes(homogeneous, self.recover(homogeneous, change))

    def _correct(
        self,
        system: System,
        change: np.ndarray,
        rows: np.ndarray,
        reduction: float,
        progress: Progress,
        limit: int,
    ) -> KrylovResult:
        """GMRES on P⁻¹ A. `rows` scales w and u, so that their norms are about their errors."""
        partition = system.partition
        weights = rows[:, None, :, None] * np.ones(partition.lanes)
        shape = (2, len(partition.weights), system.size, partition.lanes)
        matrix = self.preconditioner(system) @ optimality_matrix(system)

        def scaled(x: np.ndarray) -> np.ndarray:
            image = matrix.apply((x.reshape(shape) / weights).ravel()).reshape(shape)
            return np.multiply(image, weights, out=image).ravel()

        if self.directions < most_grown(system, self.tools) or self._is_rough(system):
            limit = min(limit, CYCLE)
        how = settings(
            "gmres", reduction, limit, self.tools.vectors // 2, reorthogonalize=limit > CYCLE
        )
        operator = Operator(matrix.shape, scaled, comm=partition.ranks.everyone)
        np.multiply(change.reshape(shape), weights, out=change.reshape(shape))
        run = progress.krylov(operator, change, None, how)
        np.divide(run.solution.reshape(shape), weights, out=run.solution.reshape(shape))
        return run


def _halves(system: System, vector: np.ndarray) -> np.ndarray:
    partition = system.partition
    return vector.reshape(2, len(partition.weights), system.size, partition.lanes)


def _residuals(system: System, unknowns: np.ndarray, out: np.ndarray) -> Iterate:
    (adjoint, state), (defect, imbalance) = _halves(system, unknowns), _halves(system, out)
    with system.partition.clock.phase("operator"):
        iterate = system.complete(state, adjoint)
    system.defect(iterate, defect)
    system.imbalance(iterate, imbalance)
    return iterate


class _Sizes(NamedTuple):
    """The norms of w, u and u₀, and the roots of twice the objective's three terms."""

    adjoint: float
    state: float
    initial: float
    misfit: float
    control: float
    prior: float


def _sizes(system: System, iterate: Iterate) -> _Sizes:
    initial = system.partition.comm.bcast(system.initial + iterate.departure)
    return _Sizes(
        system.norm(iterate.adjoint, evenly=True),
        system.norm(iterate.state, evenly=True),
        float(system.mass.matrix.inner(initial[:, None], initial[:, None]).item()) ** 0.5,
        *np.sqrt(2 * system.terms(iterate)),
    )


def _errors(changes: _Sizes, sizes: _Sizes) -> np.ndarray:
    """The largest relative error that comes from the change of w, and from that of u."""
    fields = _Sizes(
        *(ratio(a, max(FIELD_SLACK * b, a)) for a, b in zip(changes, sizes, strict=True))
    )
    whole = max(OBJECTIVE_SLACK * math.hypot(*sizes[3:]), math.hypot(*changes[3:]))
    priced = ratio(math.hypot(changes.control, changes.prior), whole)
    from_adjoint = [fields.adjoint, fields.control, fields.initial, priced]
    return np.array([np.max(from_adjoint), np.max([fields.state, ratio(changes.misfit, whole)])])
