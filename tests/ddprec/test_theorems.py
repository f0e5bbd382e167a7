"""Theorems 4.1 to 4.4 of Pearson and Potschka, and PRESB's bound, on random systems."""

import numpy as np
import pytest
from numpy.linalg import inv, matrix_power
from numpy.testing import assert_allclose

import ddprec

GOLDEN = (1 + 5**0.5) / 2
COS = {k: 2 * np.cos(k * np.pi / 7) for k in (1, 3, 5)}
seeds = pytest.mark.parametrize("seed", range(20))


def semidefinite(rng, size, rank):
    factor = rng.normal(size=(size, rank)) * 10 ** rng.uniform(-1.5, 1.5)
    return factor @ factor.T


def with_exact_inverses(diagonal, lower):
    inverses = [inv(diagonal[0])]
    for block, coupling in zip(diagonal[1:], lower, strict=True):
        inverses.append(inv(block + coupling @ inverses[-1] @ coupling.T))
    return ddprec.SaddlePoint(diagonal, lower), inverses


def random_system(seed, blocks, last_is_zero=False):
    """The first block is definite. The others are semidefinite, of any rank."""
    rng = np.random.default_rng(seed)
    sizes = sorted(rng.integers(3, 15, blocks), reverse=True)
    diagonal = [semidefinite(rng, size, rng.integers(size + 1)) for size in sizes]
    diagonal[0] += np.eye(sizes[0])
    diagonal[-1] *= not last_is_zero
    lower = [rng.normal(size=shape) for shape in zip(sizes[1:], sizes, strict=False)]
    return with_exact_inverses(diagonal, lower)


def assert_spectrum_within(operator, intervals):
    values = np.linalg.eigvals(operator.toarray())
    assert abs(values.imag).max() < 1e-6
    for value in values.real:
        assert any(low - 1e-6 <= value <= high + 1e-6 for low, high in intervals), value


@seeds
def test_theorem_4_1(seed):
    system, inverses = random_system(seed, 2)
    product = system.diagonal_preconditioner(inverses) @ system
    assert_spectrum_within(product, [(-1, 1 - GOLDEN), (1, GOLDEN)])


@seeds
def test_theorem_4_2(seed):
    system, inverses = random_system(seed, 3, last_is_zero=True)
    intervals = [(-GOLDEN, COS[5]), (-1, 1 - GOLDEN), (COS[3], GOLDEN - 1), (1, COS[1])]
    assert_spectrum_within(system.diagonal_preconditioner(inverses) @ system, intervals)


@seeds
def test_theorem_4_3(seed):
    system, inverses = random_system(seed, 3)
    product = system.diagonal_preconditioner(inverses) @ system
    assert_spectrum_within(product, [(-GOLDEN, 1 - GOLDEN), (COS[3], COS[1])])


@seeds
@pytest.mark.parametrize("triangle", ["lower", "upper"])
def test_theorem_4_4_needs_no_definiteness_and_gives_three_iterations(seed, triangle):
    rng = np.random.default_rng(seed)
    diagonal = [np.diag(rng.choice([-9, 9], 8)) + rng.normal(size=(8, 8)) for _ in range(3)]
    system, inverses = with_exact_inverses(diagonal, list(rng.normal(size=(2, 8, 8))))
    inverse = getattr(system, f"{triangle}_preconditioner")(inverses)
    error = (inverse @ system).toarray() - np.eye(24)
    assert_allclose(matrix_power(error, 3), 0, atol=1e-9)  # so all eigenvalues are 1
    found = ddprec.krylov(system, rng.normal(size=24), inverse, rtol=1e-9)
    assert found.converged and found.iterations == 3


@seeds
def test_presb_has_its_eigenvalues_between_a_half_and_one(seed):
    rng = np.random.default_rng(seed)
    hessian, skew = semidefinite(rng, 8, 8) + np.eye(8), rng.normal(size=(8, 8))
    weight = np.diag(10 ** rng.uniform(-1, 1, 8))
    jacobian = (semidefinite(rng, 8, 5) + skew - skew.T) @ inv(weight)
    system = ddprec.SaddlePoint([hessian, weight @ hessian @ weight], [jacobian])
    inverse = ddprec.presb_inverse(inv(jacobian + weight @ hessian), hessian, weight)
    assert_spectrum_within(inverse @ system, [(0.5, 1)])
    assert_allclose(inverse.T.toarray(), inverse.toarray().T, atol=1e-9)
