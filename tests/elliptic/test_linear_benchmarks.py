"""The three benchmarks against reference values, a closed form and Simon's tables."""

import numpy as np
import pytest
from launch import ROOT, launch, needs_dolfinx
from linear_reference import benchmark, neumann_optimum, optimum

from elliptic.linear import PRECONDITIONERS, NeumannControl, convection_diffusion, poisson, solve

pytestmark = needs_dolfinx


@pytest.mark.parametrize(
    ("make", "n", "beta", "objective"),
    [
        (poisson, 32, 1e-2, 7.74306239e-4),
        (poisson, 32, 1e-6, 3.54350722e-6),
        (poisson, 64, 1e-6, 3.59643243e-6),
        (poisson, 128, 1e-6, 3.60983673e-6),
        (convection_diffusion, 64, 1e-2, 2.04602e-3),
        (convection_diffusion, 64, 1e-6, 2.49751e-7),
    ],
)
def test_every_preconditioner_meets_the_reference_objective(make, n, beta, objective):
    with make(n) as problem:
        for name in PRECONDITIONERS:
            result = solve(**problem.data, beta=beta, preconditioner=name, rtol=1e-10)
            assert result.objective == pytest.approx(objective, rel=1e-5)


def test_the_closed_form_is_met_at_second_order():
    beta, errors = 1e-3, []
    damping = 1 + 4 * beta * np.pi**4
    for n in (16, 32, 64):
        with poisson(n) as problem:
            wave = np.sin(np.pi * problem.points).prod(axis=0)
            data = problem.data | {"target": wave / (2 * np.pi**2), "source": None}
            result = solve(**data, beta=beta, rtol=1e-10)
        control_error = np.linalg.norm(result.control - wave / damping) / n
        errors.append([control_error, abs(result.objective - beta / (8 * damping))])
    assert np.log2(np.divide(errors[:-1], errors[1:])) == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize(("n", "epsilon"), [(16, 1 / 1500), (15, 1 / 1500), (3, 1 / 500), (8, 0.2)])
def test_convection_diffusion_agrees_with_an_independent_assembly(n, epsilon):
    with convection_diffusion(n, epsilon=epsilon) as problem:
        result = solve(**problem.data, beta=1e-2, rtol=1e-10)
    expected = optimum(**benchmark(n, epsilon), beta=1e-2)
    assert result.objective == pytest.approx(expected.objective, rel=1e-8)
    order = np.lexsort(np.rint(n * problem.points[::-1]))
    assert result.control[order] == pytest.approx(expected.control, abs=1e-8)


@pytest.mark.parametrize("n", [16, 128])
def test_presb_takes_few_iterations(n):
    with poisson(n) as first, convection_diffusion(n, epsilon=1 / 1500) as second:
        for beta in (1e-2, 1e-6, 1e-10):
            assert solve(**first.data, beta=beta).iterations <= 15
            assert solve(**second.data, beta=beta).iterations <= 15


@pytest.mark.parametrize("krylov", ["minres", "symmlq"])
@pytest.mark.parametrize("inner", ["direct", "amg"])
def test_neumann_agrees_with_an_independent_assembly(krylov, inner):
    for n, beta in ((1, 1), (12, 1), (11, 1e-2)):
        result = NeumannControl(n, beta=beta, inner=inner).solve(krylov=krylov, rtol=1e-10)
        expected = neumann_optimum(n, beta)
        assert result.objective == pytest.approx(expected.objective, rel=1e-8)
        assert np.sort(result.control) == pytest.approx(np.sort(expected.control), abs=1e-8)


@pytest.mark.parametrize(
    ("n", "sigma_min", "third"),
    [(2, 8.08e-3, -0.482), (4, 2.32e-3, -0.433), (8, 6e-4, -0.421), (16, 1.52e-4, -0.417)],
)
def test_simons_tables_come_out_to_the_printed_digits(n, sigma_min, third):
    found = NeumannControl(n).spectrum()
    assert [float(f"{found[name]:.3g}") for name in ("sigma_min", "sigma_max")] == [sigma_min, 1]
    assert np.round(found["eigenvalues"], 3).tolist() == [2.732, 0.5, third, -0.781]


@pytest.mark.parametrize(("inner", "sweeps"), [("direct", 1), ("amg", 1), ("amg", 3)])
def test_neumann_iterations_stay_bounded(inner, sweeps):
    problems = [NeumannControl(n, inner=inner, sweeps=sweeps) for n in (16, 64)]
    for krylov in ("minres", "symmlq"):
        coarse, fine = (problem.solve(krylov=krylov).iterations for problem in problems)
        assert fine <= coarse + 2 <= 46  # Simon's count at h = 1/16


def test_the_reproduction_writes_its_tables(tmp_path):
    parts = ["poisson", "scaling"]
    done = launch([ROOT / "experiments/linear.py", "--max-n", 16, "--output", tmp_path, *parts])
    assert done.returncode == 0, done.stderr
    text = (tmp_path / "poisson.md").read_text()
    assert text.count("\n| 16 |") == len(PRECONDITIONERS) and "failed" not in text
    difference_to_mumps = (tmp_path / "scaling.md").read_text().split("|")[-2]
    assert float(difference_to_mumps) < 1e-5
