"""The eigenvalue bounds of Axelsson, Farouq and Neytcheva, with exact inner solves."""

import numpy as np
import pytest
from linear_reference import benchmark
from numpy.testing import assert_allclose

from elliptic.linear import OptimalitySystem

POISSON, CONVECTION = benchmark(8), benchmark(8, epsilon=1 / 500)
both = pytest.mark.parametrize("data", [POISSON, CONVECTION], ids=["poisson", "convection"])
pytestmark = pytest.mark.parametrize("beta", [1, 1e-3, 1e-6, 1e-10])


def dense(data, beta, name):
    """The system and P⁻¹."""
    matrices = {"mass": data["mass"], "stiffness": data["stiffness"]}
    with OptimalitySystem(**matrices, beta=beta, preconditioner=name, inner="direct") as system:
        return system.operator.toarray(), system.preconditioner.toarray()


def eigenvalues(data, beta, name):
    system, inverse = dense(data, beta, name)
    values = np.linalg.eigvals(inverse @ system)
    assert abs(values.imag).max() < 1e-6
    return values.real


def assert_within(values, *intervals):
    inside = [(low - 1e-6 <= values) & (values <= high + 1e-6) for low, high in intervals]
    assert np.any(inside, axis=0).all()


@both
def test_presb_inverts_its_formula(data, beta):
    m, k = data["mass"].toarray(), data["stiffness"].toarray()
    formula = np.block([[m, -beta * k.T], [k, m + np.sqrt(beta) * (k + k.T)]])
    assert_allclose(dense(data, beta, "presb")[1] @ formula, np.eye(2 * len(m)), atol=1e-8)


@both
@pytest.mark.parametrize("name", ["presb", "block-triangular"])
def test_eigenvalues_lie_between_a_half_and_one(data, beta, name):
    assert_within(eigenvalues(data, beta, name), (0.5, 1))


@both
def test_the_schur_approximation_is_within_a_half(data, beta):
    m, k = data["mass"].toarray(), data["stiffness"].toarray()
    schur_inverse = dense(data, beta, "reduced-schur")[1][len(m) :, len(m) :]
    values = np.linalg.eigvals(schur_inverse @ (k @ np.linalg.solve(m, k.T) + m / beta))
    assert_within(values.real, (0.5, 1))


@both
def test_block_diagonal_has_the_three_clusters(data, beta):
    """Besides 1, they are (1 ± √(1 + 4s))/2 for the eigenvalues s of Ŝ⁻¹S."""
    low, high = np.sqrt(3), np.sqrt(5)
    clusters = ((1 - high) / 2, (1 - low) / 2), (1, 1), ((1 + low) / 2, (1 + high) / 2)
    assert_within(eigenvalues(data, beta, "block-diagonal"), *clusters)


def test_reduced_norm_has_a_condition_number_below_root_two(beta):
    assert_within(abs(eigenvalues(POISSON, beta, "reduced-norm")), (np.sqrt(0.5), 1))
