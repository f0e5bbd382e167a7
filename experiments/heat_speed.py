"""Time the transient solvers against two sequential baselines, on an otherwise idle machine.

    python experiments/heat_speed.py [--points 129] [--steps 1024] [--repeats 3] [--textbook]

Each run is a process of its own, with one thread. The solvers take turns, so that a change in the
machine's speed meets them all. A time holds set-up and solve, but no imports and no compilation.
The error is that of state and control against a solve to 1e-9, whichever is larger.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

BASELINES = ("tuned_sequential", "textbook")
SOLVERS = [("tuned_sequential", 1), ("auto", 1), ("auto", 2), ("two-level", 1), ("sequential", 1)]
SAMPLE = 16  # errors are measured on every 16th step


def measure(mesh: str, solver: str, points: int, steps: int, reference: str) -> None:
    import heat_baselines
    import heat_problems
    from mpi4py.MPI import COMM_WORLD as comm

    from spacetime import ControlProblem, solve

    def run(problem: dict[str, Any]) -> tuple[np.ndarray, np.ndarray, int]:
        if solver in BASELINES:
            return getattr(heat_baselines, solver)(problem)
        options = {"rtol": 1e-9} if solver == "reference" else {"method": solver}
        result = solve(ControlProblem(**problem), **options)
        return result.state, result.control, result.iterations

    run(getattr(heat_problems, mesh)(33, steps, 1e-3))
    problem = getattr(heat_problems, mesh)(points, steps, 1e-3)
    comm.Barrier()
    start = time.perf_counter()
    *fields, iterations = run(problem)
    seconds = max(comm.allgather(time.perf_counter() - start))
    first = comm.exscan(len(fields[0])) or 0
    parts = comm.gather(np.array([field[-first % SAMPLE :: SAMPLE] for field in fields]))
    if comm.rank == 0:
        found = np.concatenate(parts, axis=1)
        if solver == "reference":
            np.save(reference, found)
        pairs = zip(found, np.load(reference), strict=True)
        error = max(np.linalg.norm(ours - best) / np.linalg.norm(best) for ours, best in pairs)
        print(json.dumps({"seconds": seconds, "iterations": iterations, "error": error}))


def launch(ranks: int, *case: object) -> dict[str, float]:
    command = [sys.executable, __file__, "--case", json.dumps(case)]
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    environment = os.environ | {"OMP_NUM_THREADS": "1"}
    return json.loads(subprocess.check_output(launcher + command, env=environment))


def compare(mesh: str, arguments: argparse.Namespace) -> None:
    solvers = SOLVERS + [("textbook", 1)] * arguments.textbook
    runs: dict[tuple[str, int], list[dict[str, float]]] = {solver: [] for solver in solvers}
    with tempfile.TemporaryDirectory() as folder:
        size = (arguments.points, arguments.steps, str(Path(folder) / "reference.npy"))
        launch(1, mesh, "reference", *size)
        for _ in range(arguments.repeats):
            for solver, ranks in solvers:
                runs[solver, ranks].append(launch(ranks, mesh, solver, *size))
    medians = {key: statistics.median(run["seconds"] for run in each) for key, each in runs.items()}
    print(f"\n{mesh}\nsolver            ranks  seconds  (range)        speed  iterations  error")
    for (solver, ranks), each in runs.items():
        seconds, ratio = (
            [run["seconds"] for run in each],
            medians[SOLVERS[0]] / medians[solver, ranks],
        )
        print(
            f"{solver:<17} {ranks:>5} {medians[solver, ranks]:8.2f}  "
            f"({min(seconds):5.1f}-{max(seconds):5.1f}) {ratio:6.2f}×  "
            f"{each[0]['iterations']:>10}  {each[0]['error']:.0e}",
            flush=True,
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--points", type=int, default=129)
    parser.add_argument("--steps", type=int, default=1024)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--meshes", nargs="+", default=["grid", "unstructured"])
    parser.add_argument("--textbook", action="store_true", help="takes minutes, and 10 GB")
    parser.add_argument("--case", type=json.loads, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.case:
        measure(*arguments.case)
    else:
        for name in arguments.meshes:
            compare(name, arguments)
