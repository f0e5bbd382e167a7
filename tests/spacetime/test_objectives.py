"""Outputs, few inputs, final and initial states, and bounds, against a direct solve."""

from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sparse
from general import CONTROLS, EXTRAS, OBSERVATIONS, assert_optimal, combined
from hypothesis import given, settings
from hypothesis import strategies as st
from launch import needs_dolfinx, run_script

from spacetime import ControlProblem, costs, gallery, solve
from spacetime.formulations import reduction

pytestmark = pytest.mark.filterwarnings("ignore:the estimated error stalls")


@settings(max_examples=40)
@given(
    st.sampled_from(OBSERVATIONS),
    st.sampled_from(CONTROLS),
    st.sets(st.sampled_from(EXTRAS), max_size=4),
    st.sampled_from(["auto", "sequential", "one-level", "two-level", "parareal"]),
    st.sampled_from([1, 1e-2, 1e-4]),
)
def test_any_combination(observation, control, extras, method, omega):
    problem = combined(observation, control, extras, 52, 5 if "bounds" in extras else 19, omega)
    subdomains = None if method == "auto" else 3
    assert_optimal(solve(ControlProblem(**problem), method, subdomains, 1e-10), problem, 1e-6)


@pytest.mark.parametrize(("ranks", "without"), [(3, []), (1, ["mpi4py", "petsc4py"])])
def test_on_three_ranks_and_in_the_plain_install(ranks, without):
    script = """
        import numpy as np
        from general import assert_optimal, combined, optimum
        from spacetime import ControlProblem, solve

        for *kind, subdomains in [
            ("sensors", "heaters", ["bounds", "final", "convection"], None),
            ("half", "part", ["varying", "uneven", "radau", "source"], 5),
            (None, "boundary", ["prior", "radau", "bounds"], 7),
            ("sensors", None, ["uneven"], 3),
            ("state", "everywhere", ["growth", "final", "prior"], 4),
            ("boundary", "part", ["bounds"], None),
        ]:
            problem = combined(*kind, size=52, steps=7)
            result = solve(ControlProblem(**problem), subdomains=subdomains, rtol=1e-10)
            assert np.allclose(result.initial, optimum(problem).initial, atol=1e-6)
            if whole := result.gather():
                assert_optimal(whole, problem, 1e-6)
    """
    run_script(script, ranks, without=without)


@pytest.mark.parametrize(
    "kind", [(None, "everywhere"), ("state", None), ("sensors", "heaters"), ("half", "part")]
)
def test_a_state_that_would_grow_by_e_to_the_sixty(kind):
    problem = combined(*kind, size=60, steps=150)
    problem["stiffness"] = problem["stiffness"] / 0.3 - 60 * problem["mass"]
    assert_optimal(solve(ControlProblem(**problem)), problem, 1e-4)


def wall(omega):
    """A flux through one wall of Cyr's rectangle."""
    heat = vars(gallery.heat(15, 24, omega, target="spot"))
    flux = sparse.eye_array(169, format="csr")[:, :13] / 7
    return heat | {"control_operator": flux, "control_mass": sparse.eye_array(13) / 7}


@pytest.mark.parametrize("omega", [1e-2, 1e-5, 1e-8])
def test_counts_for_a_boundary_control_do_not_grow_as_omega_falls(omega):
    result = solve(ControlProblem(**wall(omega)))
    assert result.system == "optimality" and result.iterations <= 10
    assert_optimal(result, wall(omega), 1e-5)
    bounded = wall(omega) | {"control_bounds": (0.01, 0.1)}
    result = solve(ControlProblem(**bounded))
    assert result.newton_steps <= 30 and np.any(result.control == 0.1)
    assert_optimal(result, bounded, 1e-4)


@pytest.mark.parametrize(("steps", "growth"), [(6, 4.3), (40, 13)])
def test_a_state_that_grows_past_what_a_bounded_control_can_hold(steps, growth):
    problem = combined("state", "heaters", ["bounds"], 60, steps, 1e-6)
    problem["stiffness"] = problem["stiffness"] - growth * problem["mass"]
    assert_optimal(solve(ControlProblem(**problem)), problem, 1e-4)


def test_a_basis_that_is_too_small_grows(monkeypatch):
    monkeypatch.setattr(costs, "SLOW_DIRECTIONS", 2)
    heat = vars(gallery.heat(15, 24, 1e-7, target="spot"))
    seen, heated = sparse.diags_array(1.0 * (np.arange(169) > 100)), np.arange(169) < 90
    mass = heat["mass"]
    problem = heat | {"observation_mass": seen @ mass, "control_operator": mass[:, heated]}
    problem["control_mass"] = mass[heated][:, heated]
    result = solve(ControlProblem(**problem))
    assert result.modes > 30 and result.iterations < 45
    assert_optimal(result, problem, 1e-4)


@pytest.mark.parametrize(("omega", "most"), [(1e-4, 100), (1e-6, 400), (1e-8, 800)])
def test_bounds_on_a_control_everywhere(omega, most):
    problem = vars(gallery.heat(7, 12, omega, target="spot")) | {"control_bounds": (-2, 25)}
    result = solve(ControlProblem(**problem))
    assert result.iterations <= most
    assert_optimal(result, problem, 1e-4)


def with_a_consistent_mass(heat, points):
    line = sparse.diags_array([1.0, 4.0, 1.0], offsets=[-1, 0, 1], shape=(points - 2,) * 2) / 6
    return vars(heat) | {"mass": heat.mass @ sparse.kron(line, line)}


@pytest.mark.parametrize("scheme", ["euler", "radau"])
def test_bounds_that_are_nearly_always_active_with_a_consistent_mass(scheme):
    problem = with_a_consistent_mass(gallery.heat(11, 8, 1e-9, target="spot"), 11)
    problem |= {"control_bounds": (-2, 25), "scheme": scheme}
    result = solve(ControlProblem(**problem))
    assert result.system == "schur" and result.iterations <= 200
    assert_optimal(result, problem, 1e-4)


def test_point_sensors_get_the_exact_restraint_of_a_consistent_mass():
    heat, nodes = gallery.heat(10, 10, 1e-7, target="spot"), np.arange(3, 64, 15)
    problem = with_a_consistent_mass(heat, 10) | {
        "observation_operator": sparse.eye_array(64, format="csr")[nodes],
        "target": lambda t: heat.target(t)[nodes],
        "control_bounds": (-1, 3),
    }
    result = solve(ControlProblem(**problem))
    assert result.iterations <= 200  # the approximate restraint takes 360
    assert_optimal(result, problem, 1e-4)


@pytest.mark.parametrize("lumped", [True, False])
def test_bounds_on_a_control_everywhere_with_half_of_the_state_observed(monkeypatch, lumped):
    monkeypatch.setattr(costs, "SLOW_DIRECTIONS", 32)
    monkeypatch.setattr(costs, "MOST_DIRECTIONS", 32)
    heat = gallery.heat(11, 10, 1e-6, target="spot")
    problem = vars(heat) if lumped else with_a_consistent_mass(heat, 11)
    problem = problem | {"control_bounds": (-2, 25)}
    seen = sparse.diags_array(1.0 * (np.arange(81) % 9 > 3))
    problem["observation_mass"] = seen @ problem["mass"] @ seen
    result = solve(ControlProblem(**problem))
    assert result.iterations <= 110
    assert_optimal(result, problem, 1e-4)


def test_rough_solves_do_not_stall_the_central_path_for_point_sensors(monkeypatch):
    monkeypatch.setattr(costs, "MOST_DIRECTIONS", 20)  # as poor as on a large mesh
    heat, nodes = gallery.heat(13, 10, 1e-8, target="spot"), np.arange(3, 121, 20)
    problem = vars(heat) | {
        "observation_operator": sparse.eye_array(121, format="csr")[nodes],
        "target": lambda t: heat.target(t)[nodes],
        "control_bounds": (-10 / 3, 10),
    }
    result = solve(ControlProblem(**problem))
    assert result.newton_steps <= 48

    # By convexity, no admissible control gains more than the gradient promises.
    mass, seen, z = heat.mass.toarray(), problem["observation_operator"], result.control
    step, u, w = np.linalg.inv(mass + heat.stiffness / 10), [heat.initial], [np.zeros(121)]
    for control in z:
        u.append(step @ mass @ (u[-1] + control / 10))
    for t, state in zip(result.times[::-1], u[:0:-1], strict=True):
        w.append(step @ (mass @ w[-1] + seen.T @ (state - heat.target(t))[nodes] / 10))
    gradient = (1e-8 * z + w[:0:-1]) @ mass / 10
    assert np.sum(gradient * (z - np.where(gradient > 0, -10 / 3, 10))) <= 1e-5 * result.objective


@pytest.mark.parametrize(
    "bounds", [(0.5, None), (None, 1e9), (2, 2), ([0, 1, -np.inf], [np.inf, 1, 0])]
)
def test_bounds_that_are_one_sided_far_away_or_equal(bounds):
    problem = combined("state", "heaters", size=20, steps=8, omega=1e-6)
    problem["control_bounds"] = bounds
    result = solve(ControlProblem(**problem), rtol=1e-9)
    lower, upper = (None if each is None else np.array(each, float) for each in bounds)
    if lower is not None and upper is not None:  # bounded least squares needs some room
        upper = upper + 1e-11
    assert_optimal(result, problem | {"control_bounds": (lower, upper)}, 1e-6)


def test_a_heater_that_is_best_left_off():
    problem = combined("state", "everywhere", size=20, steps=9) | {"target": np.full(20, -1.0)}
    result = solve(ControlProblem(**problem, control_bounds=(0, None)))
    assert not result.control.any() and result.iterations < 120


def test_masses_may_be_numbers_or_absent():
    problem = combined("sensors", "heaters", ["final", "prior"], size=9)
    masses = ("mass", "control_mass", "observation_mass", "final_mass", "initial_mass")
    whole = problem | {name: 2 * sparse.eye_array(problem[name].shape[0]) for name in masses}
    numbers = ControlProblem(**problem | dict.fromkeys(masses, 2))
    assert_optimal(solve(numbers, rtol=1e-10), whole, 1e-8)
    whole |= {name: whole[name] / 2 for name in masses[:4]}
    absent = ControlProblem(**whole | dict.fromkeys(masses[:4]))
    assert_optimal(solve(absent, rtol=1e-10), whole, 1e-8)


def test_the_schur_system_is_refused_where_there_is_none():
    with pytest.raises(ValueError, match='Use "optimality"'):
        solve(ControlProblem(**combined("sensors", "heaters")), system="schur")


@needs_dolfinx
def test_a_poor_model_that_cannot_grow_gives_the_right_answer(monkeypatch):
    """On directions that have not relaxed, the first estimate alone lets an error of 2% pass."""
    script = (Path(__file__).parents[2] / "examples" / "dirichlet_control.py").read_text()
    script = script.split("result.save_series")[0].replace("control_bounds=(0, 12),", "")
    exec(script, good := {})
    monkeypatch.setattr(costs, "MOST_DIRECTIONS", 100)
    monkeypatch.setattr(reduction, "_INSTANT", 0.0)
    exec(script, poor := {})
    assert good["result"].iterations <= 8 < poor["result"].iterations
    assert poor["result"].objective == pytest.approx(good["result"].objective, rel=1e-6)
