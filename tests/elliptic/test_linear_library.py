"""A user's own matrices."""

import numpy as np
import pytest
from launch import needs_petsc, run_script
from linear_reference import benchmark, distribute, optimum
from numpy.testing import assert_allclose
from scipy import sparse

from ddprec import ConvergenceError
from ddprec.runtime.stack import petsc
from elliptic.linear import PRECONDITIONERS, OptimalitySystem, solve

POISSON, CONVECTION = benchmark(14), benchmark(13, epsilon=1 / 500)
MASS, STIFFNESS, TARGET = POISSON["mass"], POISSON["stiffness"], POISSON["target"]


@pytest.fixture(params=["scipy", pytest.param("petsc", marks=needs_petsc)])
def convert(request):
    return dict if request.param == "scipy" else lambda data: distribute(data, petsc().COMM_SELF)


def assert_same(result, expected, tolerance=1e-7):
    assert result.objective == pytest.approx(expected.objective, rel=tolerance, abs=0)
    for name in ("state", "control", "adjoint"):
        exact = getattr(expected, name)
        assert_allclose(getattr(result, name), exact, rtol=0, atol=tolerance * abs(exact).max())


@pytest.mark.parametrize("inner", ["amg", "direct"])
@pytest.mark.parametrize("preconditioner", PRECONDITIONERS)
@pytest.mark.parametrize("data", [POISSON, CONVECTION], ids=["poisson", "convection"])
def test_agrees_with_a_direct_solve(convert, data, preconditioner, inner):
    for beta in (1e-2, 1e-7):
        options = {"preconditioner": preconditioner, "inner": inner, "rtol": 1e-10}
        result = solve(**convert(data), beta=beta, **options)
        assert result.converged and result.residual <= 1e-10
        assert_same(result, optimum(**data, beta=beta))


@pytest.mark.parametrize("preconditioner", PRECONDITIONERS)
def test_the_system_serves_a_solver_of_ones_own(preconditioner):
    matrices = {name: CONVECTION[name] for name in ("mass", "stiffness")}
    with OptimalitySystem(**matrices, beta=1e-3, preconditioner=preconditioner) as system:
        rhs = system.rhs(CONVECTION["target"], CONVECTION["source"])
        parts = system.split(np.linalg.solve(system.operator.toarray(), rhs))
    expected = optimum(**CONVECTION, beta=1e-3)
    assert_allclose(parts, [expected.state, expected.control, expected.adjoint], atol=1e-9)
    with pytest.raises(ValueError, match="closed"):
        system.solve(CONVECTION["target"])


@needs_petsc
def test_the_preconditioner_serves_a_ksp_of_ones_own():
    data = distribute(POISSON, petsc().COMM_SELF)
    with OptimalitySystem(mass=data["mass"], stiffness=data["stiffness"], beta=1e-4) as system:
        matrix, ksp = system.operator.as_petsc_mat(), petsc().KSP().create(petsc().COMM_SELF)
        ksp.setOperators(matrix)
        ksp.setTolerances(rtol=1e-10, max_it=20)
        system.preconditioner.as_petsc_pc(ksp.getPC())
        solution, rhs = matrix.createVecs()
        rhs.array[:] = system.rhs(petsc().Vec().createWithArray(TARGET), data["source"])
        ksp.solve(rhs, solution)
        assert_allclose(system.split(solution)[0], optimum(**POISSON, beta=1e-4).state, atol=1e-8)


def test_the_plain_install_is_enough():
    script = """
        from linear_reference import benchmark, optimum
        from elliptic import cli, linear
        data = benchmark(13, epsilon=1 / 500)
        for name in linear.PRECONDITIONERS:
            result = linear.solve(**data, beta=1e-4, preconditioner=name, rtol=1e-10)
            assert abs(result.objective / optimum(**data, beta=1e-4).objective - 1) < 1e-7
        assert cli.main(["poisson", "--help"]) == 0
        assert cli.main(["poisson"]) == cli.main(["neumann"]) == 2
    """
    assert "--preconditioner" in run_script(script, without=["mpi4py", "petsc4py", "dolfinx"])


def with_duplicates(matrix):
    entries = matrix.tocoo()
    twice = (np.tile(entries.data / 2, 2), tuple(np.tile(entries.coords, 2)))
    return sparse.coo_array(twice, shape=matrix.shape)


def with_long_indices(matrix):
    matrix = matrix.copy()
    matrix.indices, matrix.indptr = matrix.indices.astype(np.int64), matrix.indptr.astype(np.int64)
    return matrix


@pytest.mark.parametrize(
    "form",
    [
        lambda a: a.astype(int),
        lambda a: a.astype(np.float32),
        lambda a: a.toarray().tolist(),
        sparse.csc_matrix,
        with_duplicates,
        with_long_indices,
    ],
)
def test_ordinary_input_gives_the_clean_result(form):
    mass = sparse.diags_array([1.0, 4.0, 1.0], offsets=[-1, 0, 1], shape=(9, 9), format="csr")
    stiffness, target = 6 * sparse.eye_array(9, format="csr") - mass, np.arange(9)
    clean = solve(mass=mass, stiffness=stiffness, beta=2.0, target=target.astype(float))
    for vector in (target.tolist(), target[:, None]):
        result = solve(mass=form(mass), stiffness=form(stiffness), beta=2, target=vector)
        assert_same(result, clean, 1e-13)


@needs_petsc
@pytest.mark.parametrize("kind", ["baij", "sbaij", "dense"])
def test_other_petsc_formats_give_the_clean_result(kind):
    data = distribute(POISSON, petsc().COMM_SELF)
    for name in ("mass", "stiffness"):
        data[name].setOption(petsc().Mat.Option.SYMMETRIC, True)
        data[name].convert(kind)
    assert_same(solve(**data, beta=1e-4, rtol=1e-10), optimum(**POISSON, beta=1e-4))


@pytest.mark.parametrize("preconditioner", PRECONDITIONERS)
@pytest.mark.parametrize("inner", ["amg", "direct"])
def test_scaling_the_matrices_changes_nothing(convert, preconditioner, inner):
    options = {"beta": 1e-4, "preconditioner": preconditioner, "inner": inner, "rtol": 1e-10}
    expected = optimum(**CONVECTION, beta=1e-4)
    for scale in (1e-12, 1e12):
        scaled = {name: v if name == "target" else scale * v for name, v in CONVECTION.items()}
        result = solve(**convert(scaled), **options)
        assert_allclose(result.state, expected.state, atol=1e-8)
        assert result.objective / scale == pytest.approx(expected.objective, rel=1e-7)


@pytest.mark.parametrize("preconditioner", PRECONDITIONERS)
def test_rows_of_very_different_size_keep_their_accuracy(preconditioner):
    sizes = np.logspace(-3, 3, len(TARGET))
    basis = sparse.diags_array(sizes)
    matrices = {"mass": basis @ MASS @ basis, "stiffness": basis @ STIFFNESS @ basis}
    data = {**matrices, "target": TARGET / sizes, "source": POISSON["source"] * sizes}
    result = solve(**data, beta=1e-4, preconditioner=preconditioner, inner="direct")
    assert_allclose(sizes * result.state, optimum(**POISSON, beta=1e-4).state, atol=1e-6)


@pytest.mark.parametrize("preconditioner", PRECONDITIONERS)
def test_one_unknown_and_zero_data(convert, preconditioner):
    data = convert({"mass": np.array([[2.0]]), "stiffness": np.array([[4.0]])})
    result = solve(**data, beta=1, target=[5], preconditioner=preconditioner)
    assert_allclose([*result.state, *result.control, result.objective], [1, 2, 20])
    result = solve(**data, beta=1, target=[0], preconditioner=preconditioner)
    assert (result.objective, result.iterations, result.converged) == (0, 0, True)


@pytest.mark.parametrize(
    ("change", "error", "cause"),
    [
        ({"beta": 0}, ValueError, "beta must be positive"),
        ({"beta": -1e-6}, ValueError, "beta must be positive"),
        ({"beta": np.nan}, ValueError, "beta must be finite"),
        ({"stiffness": STIFFNESS[1:, 1:]}, ValueError, r"stiffness must have shape \(169, 169\)"),
        ({"stiffness": -STIFFNESS}, ValueError, "sign of stiffness"),
        ({"stiffness": np.nan * STIFFNESS}, ValueError, "stiffness contains NaN"),
        ({"mass": -MASS}, ValueError, "mass must be positive definite"),
        ({"mass": sparse.triu(MASS)}, ValueError, "mass must be symmetric"),
        ({"target": TARGET[1:]}, ValueError, "target must have 169 values"),
        ({"target": 1j * TARGET}, TypeError, "target is complex"),
        ({"preconditioner": "jacobi"}, ValueError, "preconditioner must be one of presb"),
        ({"rtol": 1}, ValueError, "rtol must be less than 1"),
    ],
)
def test_bad_input_names_its_cause(convert, change, error, cause):
    matrices = {name: change.get(name, POISSON[name]) for name in ("mass", "stiffness")}
    with pytest.raises(error, match=cause):
        solve(**{"beta": 1e-2, "target": TARGET, **change, **convert(matrices)})


def test_unusable_matrices_are_refused():
    with pytest.raises(TypeError, match="stiffness is complex"):
        solve(mass=MASS, stiffness=1j * STIFFNESS, beta=1, target=TARGET)
    huge = sparse.coo_array(([1.0], ([0], [0])), shape=(10**12, 10**12))
    with pytest.raises(MemoryError, match="GB.*DDPREC_MEMORY_GB"):
        solve(mass=huge, stiffness=huge, beta=1, target=[])
    oscillating = STIFFNESS - 3.9 * sparse.eye_array(len(TARGET))
    with pytest.raises(ValueError, match="multigrid diverges.*direct"):
        solve(mass=MASS, stiffness=oscillating, beta=1, target=TARGET)


@needs_petsc
def test_unusable_petsc_matrices_are_refused():
    data = distribute(POISSON, petsc().COMM_SELF)
    with pytest.raises(TypeError, match="mass must be a PETSc matrix"):
        solve(**data | {"mass": MASS}, beta=1)
    data["stiffness"].destroy()
    with pytest.raises(ValueError, match="stiffness is not assembled, or has been destroyed"):
        solve(**data, beta=1)


@pytest.mark.parametrize("limit", [{"max_iterations": 2}, {"rtol": 1e-19}])
def test_an_unconverged_solve_raises_with_its_last_iterate(limit):
    with pytest.raises(ConvergenceError, match="no convergence") as caught:
        solve(**POISSON, beta=1e-4, **limit)
    result = caught.value.result
    assert not result.converged and 1e-19 < result.residual < 0.5
    assert result.objective == pytest.approx(optimum(**POISSON, beta=1e-4).objective, rel=0.2)


def test_there_is_no_hidden_state(convert):
    def global_state():
        return np.random.get_state(), petsc() and petsc().Options().getAll()  # noqa: NPY002

    data = convert({name: value.copy() for name, value in CONVECTION.items()})
    before = global_state()
    first, second = (solve(**data, beta=1e-4, rtol=1e-10) for _ in range(2))
    assert np.array_equal(first.control, second.control)
    np.testing.assert_equal(global_state(), before)
    assert np.array_equal(data["target"], CONVECTION["target"])

    data["stiffness"] *= 2
    data["target"] += 1
    changed = {"stiffness": 2 * CONVECTION["stiffness"], "target": CONVECTION["target"] + 1}
    assert_same(solve(**data, beta=1e-4, rtol=1e-10), optimum(**CONVECTION | changed, beta=1e-4))
