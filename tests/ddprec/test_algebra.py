import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sparse
from launch import needs_petsc
from numpy.linalg import inv
from numpy.testing import assert_allclose

import ddprec
from ddprec.interop import petsc_aij
from ddprec.runtime.stack import petsc


def assert_is(operator, matrix):
    assert_allclose(operator.toarray(), matrix, atol=1e-9)
    assert_allclose(operator.T.toarray(), matrix.T, atol=1e-9)


def test_operators_combine_like_matrices():
    a, b, c = np.random.default_rng(0).normal(size=(3, 4, 4))
    A = ddprec.as_operator(a)
    assert_is(np.float64(2) * A @ sparse.csr_array(b) - A.T / 4 + c, 2 * a @ b - a.T / 4 + c)
    assert_is(ddprec.block([[a, None], [b[:2], c[:2]]]), np.block([[a, 0 * a], [b[:2], c[:2]]]))
    assert_is(ddprec.matching_inverse(inv(a), b), inv(a @ inv(b) @ a.T))
    assert_allclose(A.as_scipy() @ b, a @ b)


def test_mismatched_shapes_are_refused():
    A = ddprec.as_operator(np.eye(3))
    for wrong in (
        lambda: A @ np.ones(4),
        lambda: A @ np.eye(4),
        lambda: A + np.eye(4),
        lambda: ddprec.block([[A, np.eye(4)]]),
        lambda: ddprec.SaddlePoint([A, None], [A]).lower_preconditioner([A]),
    ):
        with pytest.raises(ValueError):
            wrong()


def test_saddle_point_preconditioners_match_their_formulas():
    rng = np.random.default_rng(1)
    a0, a1, a2, s0, s1, s2 = rng.normal(size=(6, 3, 3)) + 4 * np.eye(3)
    b1, b2 = rng.normal(size=(2, 3, 3))
    zero = np.zeros((3, 3))
    system = ddprec.SaddlePoint([a0, a1, a2], [b1, b2])
    assert_is(system, np.block([[a0, b1.T, zero], [b1, -a1, b2.T], [zero, b2, a2]]))
    inverses = [inv(s0), inv(s1), inv(s2)]
    lower = np.block([[s0, zero, zero], [b1, -s1, zero], [zero, b2, s2]])
    upper = np.block([[s0, b1.T, zero], [zero, -s1, b2.T], [zero, zero, s2]])
    plain, signed = scipy.linalg.block_diag(s0, s1, s2), scipy.linalg.block_diag(s0, -s1, s2)
    assert_is(system.diagonal_preconditioner(inverses), inv(plain))
    assert_is(system.lower_preconditioner(inverses), inv(lower))
    assert_is(system.upper_preconditioner(inverses), inv(upper))
    assert_is(system.ldu_preconditioner(inverses), inv(lower @ inv(signed) @ upper))
    assert_is(system.ldu_preconditioner(inverses, definite=True), inv(lower @ inv(plain) @ upper))


def test_two_level_schwarz_has_the_product_of_the_error_propagators():
    a, eye = 2 * np.eye(6) - np.eye(6, k=1) - np.eye(6, k=-1), np.eye(6)
    first, second = eye[:4], eye[2:]
    inverses = [inv(r @ a @ r.T) for r in (first, second)]
    restriction = np.vstack([first, second])
    owned = np.diag([1.0, 1, 1, 0, 0, 1, 1, 1]) @ restriction
    ras = ddprec.restricted_schwarz(restriction, ddprec.block_diagonal(inverses), owned)
    literal = np.vstack([(inverses[0] @ first)[:3], (inverses[1] @ second)[1:]])
    assert_is(ras, literal)
    z = np.kron(np.eye(2), np.ones((3, 1)))
    coarse = ddprec.coarse_correction(z, inv(z.T @ a @ z))
    error = (eye - literal @ a) @ (eye - z @ inv(z.T @ a @ z) @ z.T @ a)
    assert_is(ddprec.multiplicative(a, coarse, ras), (eye - error) @ inv(a))


@needs_petsc
def test_operators_pass_through_petsc():
    a = np.random.default_rng(2).normal(size=(3, 5))
    matrix = petsc_aij(sparse.csr_array(a))
    shell = ddprec.as_operator(matrix).as_petsc_mat()
    assert_is(ddprec.as_operator(shell), a)
    square = petsc_aij(sparse.csr_array(a @ a.T))
    ksp = petsc().KSP().create(petsc().COMM_SELF)
    ksp.setOperators(square)
    ddprec.as_operator(inv(a @ a.T)).as_petsc_pc(ksp.getPC())
    x, b = square.createVecs()
    b.set(1)
    ksp.solve(b, x)
    assert ksp.getIterationNumber() == 1
    assert_allclose(a @ a.T @ x.array, 1)
