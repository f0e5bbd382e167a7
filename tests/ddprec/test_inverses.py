import numpy as np
import pytest
import scipy.sparse as sparse
from launch import needs_petsc
from numpy.testing import assert_allclose

import ddprec
from ddprec.interop import petsc_aij
from ddprec.runtime.stack import petsc

FORMATS = [sparse.csr_array, pytest.param(petsc_aij, marks=needs_petsc)]


def laplacian(points, drift=0.0):
    line = sparse.diags_array(
        [-1 - drift, 2.0, -1 + drift], offsets=[-1, 0, 1], shape=(points,) * 2
    )
    return sparse.csr_array(sparse.kronsum(line, line))


@pytest.mark.parametrize("convert", FORMATS)
def test_direct_inverse_and_its_transpose(convert):
    a = laplacian(5, drift=0.4)
    with ddprec.direct_inverse(convert(a)) as inverse:
        assert_allclose(inverse.toarray(), np.linalg.inv(a.toarray()), atol=1e-12)
        assert_allclose(inverse.T.toarray(), np.linalg.inv(a.toarray()).T, atol=1e-12)
    with pytest.raises(ValueError, match="singular"):
        ddprec.direct_inverse(convert(sparse.csr_array(np.ones((2, 2)))))


@pytest.mark.parametrize("convert", FORMATS)
def test_amg_contracts_repeats_and_transposes(convert):
    a = laplacian(40, drift=0.1)
    x, y = np.random.default_rng(0).normal(size=(2, a.shape[0]))
    state = np.random.get_state()[1].copy(), np.random.get_state()[2]  # noqa: NPY002
    with (
        ddprec.amg_inverse(convert(a), cycles=4, smoother="jacobi") as inverse,
        ddprec.amg_inverse(convert(a), cycles=4, smoother="jacobi") as again,
    ):
        assert np.linalg.norm(inverse @ (a @ x) - x) < 0.05 * np.linalg.norm(x)
        assert_allclose(y @ (inverse @ x), x @ (inverse.T @ y), rtol=1e-10)
        assert np.array_equal(inverse @ x, again @ x)
    np.testing.assert_equal(np.random.get_state()[1:3], state)  # noqa: NPY002
    assert not petsc() or not any("ddprec" in name for name in petsc().Options().getAll())


@pytest.mark.parametrize("convert", FORMATS)
@pytest.mark.parametrize("steps", [1, 4, 10])
def test_chebyshev_meets_the_polynomial_bound(convert, steps):
    mass = sparse.diags_array([1.0, 4.0, 1.0], offsets=[-1, 0, 1], shape=(60, 60)).tocsr()
    inverse = ddprec.chebyshev_inverse(convert(mass), (0.5, 1.5), steps)
    error = abs(np.linalg.eigvalsh(np.eye(60) - inverse.toarray() @ mass)).max()
    bound = 1 / np.cosh(steps * np.arccosh(2))
    assert 0.9 * bound < error <= bound * (1 + 1e-6)
