"""Time the solver "auto" against Ipopt and the paper's solver, and write to results/homotopy/.

Times include all meshes, and leave out imports and the first compilation of the forms. A run
under 15 s is repeated three times, and the best counts. Ipopt is skipped without `cyipopt`.

example:
  OMP_NUM_THREADS=1 python experiments/homotopy_speed.py 2d growth
"""

import argparse
import importlib.util
import json
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import homotopy_ipopt

from elliptic import homotopy

Contender = Callable[[int, int], tuple[float, int]]


def ours(dim: int, n: int, solver: str = "auto", nested: bool = True) -> tuple[float, int]:
    meshes = homotopy.benchmark_meshes(dim, n, nested=nested)
    result = homotopy.solve(homotopy.benchmark(dim), meshes, solver=solver)
    return result.objective, result.outer_iterations


def ipopt(dim: int, n: int) -> tuple[float, int]:
    (mesh,) = homotopy.benchmark_meshes(dim, n, nested=False)
    return homotopy_ipopt.solve(homotopy.benchmark(dim), mesh)


def timed(contender: Contender, dim: int, n: int) -> tuple[float, float, int]:
    """Seconds, objective and outer iterations."""
    contender(dim, 3)
    times: list[float] = []
    while len(times) < 3 and min(times, default=0) < 15:
        start = time.perf_counter()
        outcome = contender(dim, n)
        times.append(time.perf_counter() - start)
    return min(times), *outcome


def race(dim: int, n: int) -> Iterator[str]:
    contenders = {"auto": ours, "auto, one mesh": partial(ours, nested=False)}
    if importlib.util.find_spec("cyipopt"):
        contenders["Ipopt"] = ipopt
    if dim == 3:
        contenders["decomposition-free"] = partial(ours, solver="decomposition-free", nested=False)
    yield f"| {dim}D, N = {n} | seconds | ratio to auto | outer iterations | objective |"
    yield "|---|---|---|---|---|"
    first = None
    for name, contender in contenders.items():
        seconds, objective, iterations = timed(contender, dim, n)
        first = first or (seconds, objective)
        if abs(objective - first[1]) > 1e-6 * first[1]:
            raise SystemExit(f"{name} found {objective}, but auto found {first[1]}")
        ratio = seconds / first[0]
        yield f"| {name} | {seconds:.2f} | {ratio:.1f} | {iterations} | {objective:.10g} |"


def growth() -> Iterator[str]:
    yield "| 2D, N | seconds | µs per unknown | outer iterations |"
    yield "|---|---|---|---|"
    for n in (80, 160, 320):
        seconds, _, iterations = timed(ours, 2, n)
        yield f"| {n} | {seconds:.2f} | {1e6 * seconds / (3 * (n + 1) ** 2):.1f} | {iterations} |"


def two_ranks(n: int) -> Iterator[str]:
    line = f"-m elliptic homotopy --dim 3 --n {n} --json"
    done = subprocess.run(
        ["mpiexec", "-n", "2", sys.executable, *line.split()], capture_output=True, check=True
    )
    report = json.loads(done.stdout)
    names = ("unknowns", "seconds", "peak_memory_mb", "outer_iterations", "objective")
    yield f"| 3D on two ranks, N | {' | '.join(names)} |"
    yield "|---" * 6 + "|"
    yield f"| {n} | {' | '.join(f'{report[name]:.8g}' for name in names)} |"


PARTS = {
    "2d": partial(race, 2, 160),
    "3d": partial(race, 3, 20),
    "growth": growth,
    "3d-40": partial(two_ranks, 40),
    "3d-80": partial(two_ranks, 80),
}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)} (default: all)")
    add("--output", type=Path, default="results/homotopy", help="the folder (default: %(default)s)")
    arguments = parser.parse_args()
    for unknown in set(arguments.parts) - set(PARTS):
        parser.error(f"there is no part {unknown}")
    arguments.output.mkdir(parents=True, exist_ok=True)
    for part in arguments.parts or PARTS:
        lines = []
        for line in PARTS[part]():
            print(line, flush=True)
            lines.append(line + "\n")
        (arguments.output / f"speed-{part}.md").write_text("".join(lines), encoding="utf-8")


if __name__ == "__main__":
    main()
