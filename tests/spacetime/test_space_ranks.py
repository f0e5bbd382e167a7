"""Ranks in space. The solves run in one job, `support/spread_runs.py`, and are judged here."""

import json
import zipfile

import numpy as np
import pytest
from launch import SUPPORT, launch, needs_petsc, run_script
from spread_cases import cases, difference, in_petsc

from ddprec.runtime.stack import petsc
from spacetime import ControlProblem, Result, solve, split
from spacetime.advice import advise_space_ranks

# Ranks in space meet thousands of times, and there are fewer cores, so each must yield at once.
YIELDING = {"MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT": "1"}


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    if petsc() is None:
        pytest.skip("needs PETSc")
    folder = tmp_path_factory.mktemp("spread")
    done = launch(
        ["-m", "mpi4py", SUPPORT / "spread_runs.py", folder], 6, timeout=600, env=YIELDING
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return json.loads(done.stdout) | {"folder": folder}


@pytest.mark.parametrize(("part", "count"), [("layouts", 18), ("methods", 14)])
def test_every_layout_agrees_with_one_rank(job, part, count):
    assert len(job[part]) == count
    for name, (gap, more_iterations, reported) in job[part].items():
        assert gap < 1e-8 and abs(more_iterations) <= 2 and reported, name


def test_starts_checkpoints_and_new_data_follow_the_layout(job):
    assert len(job["results"]) == 7
    for name, gap in job["results"].items():
        assert gap < 1e-8, name


def test_a_file_does_not_show_the_layout(job):
    paths = [job["folder"] / f"{name}.npz" for name in ("spread", "alone")]
    members = [zipfile.ZipFile(path).infolist() for path in paths]
    assert len({tuple((m.filename, m.file_size) for m in each) for each in members}) == 1
    spread, alone = map(Result.load, paths)
    assert difference(spread, alone) < 1e-8
    np.testing.assert_allclose(spread.stages.control, alone.stages.control, atol=1e-8)


def test_a_fault_ends_every_rank_with_its_cause(job):
    assert len(job["faults"]) == 14
    for cause, messages in job["faults"].items():
        assert len(messages) == 4 and all(cause in message for message in messages), messages


def test_the_halo_is_small_whatever_the_numbering(job):
    """Six slabs of the 60 × 60 square have 120 ghosts each."""
    assert job["partition"]["ghosts"] < 110 and max(job["partition"]["sizes"]) < 660


@needs_petsc
def test_a_rank_that_fails_while_others_wait_in_the_function_ends_the_job():
    script = """if True:
        import spacetime, spread_cases
        ranks = spacetime.split(2)
        def target(t):
            assert ranks.space.rank == 0, "no data here"
            ranks.space.Barrier()
        given = spread_cases.in_petsc(spread_cases.cases()["heat"], ranks.space)
        spacetime.solve(spacetime.ControlProblem(**given | {"target": target}), comm=ranks.time)
    """
    done = launch(["-c", script], 2, env=YIELDING | {"DDPREC_ABORT_SECONDS": "0.2"})
    assert done.returncode != 0 and "no data here" in done.stderr


@needs_petsc
def test_multigrid_where_petsc_can_only_be_probed_for_a_failure():
    """As in petsc4py 3.18, whose preconditioner must then be one that can be applied."""
    script = """
        from numpy import isfinite, ones
        from ddprec.direct import PetscInverse
        from spacetime import gallery, solve
        PetscInverse._failed = lambda self: not isfinite(self.apply(ones(self.shape[1]))).all()
        problem = gallery.heat(41, 4)
        found = solve(problem, "sequential", space_ranks=2, spatial_solver="amg")
        assert abs(found.objective / solve(problem).objective - 1) < 1e-5
    """
    run_script(script, 2, env=YIELDING)


@needs_petsc
def test_petsc_matrices_on_one_rank():
    ranks, keywords = split(), cases()["outputs"]
    found = solve(ControlProblem(**in_petsc(keywords, ranks.space)), comm=ranks.time)
    assert difference(found, solve(ControlProblem(**keywords))) < 1e-12
    assert found.space_ranks == 1 and found.state[:, found.unknowns].shape == found.state.shape


def test_advice_on_the_layout():
    assert advise_space_ranks(10**4, 7 * 10**4, steps=6400, ranks=8) == 1
    assert advise_space_ranks(10**6, 15 * 10**6, steps=32, ranks=8) == 8
    assert advise_space_ranks(10**4, 7 * 10**4, steps=4, ranks=8) >= 2  # a step for each in time
    long = {"unknowns": 10**5, "nonzeros": 7 * 10**5, "steps": 6400, "ranks": 16}
    assert advise_space_ranks(**long, memory=4, needs=lambda space: 16 / space) >= 4
    assert advise_space_ranks(**long, memory=1e6) is None
