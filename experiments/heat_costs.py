"""Memory, growth with the steps, start-up and bandwidth of `spacetime heat`, on an idle machine.

    python experiments/heat_costs.py [--points 129] [--steps 1024] [--repeats 3]

At the default size, the run with ten times the steps needs 13 GB.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
import timeit

import numpy as np


def heat(*flags: object, ranks: int = 1, **environment: str) -> dict:
    """The command's report, and as `wall` the time of the whole command."""
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    command = [*launcher, sys.executable, "-m", "spacetime", "heat", "--json", *map(str, flags)]
    settings = {"OMP_NUM_THREADS": "1", "PYTHONDONTWRITEBYTECODE": ""}  # as when installed
    start = time.perf_counter()
    printed = subprocess.check_output(
        command, env=os.environ | settings | environment, stderr=subprocess.DEVNULL
    )
    return json.loads(printed) | {"wall": time.perf_counter() - start}


def median(reports: list[dict], key: str) -> float:
    return statistics.median(report[key] for report in reports)


def small(repeats: int) -> None:
    with tempfile.TemporaryDirectory() as cache:
        print(f"first command, with compilation: {heat(NUMBA_CACHE_DIR=cache)['wall']:.1f} s")
    turns = [(heat(), heat("--method", "sequential")) for _ in range(2 * repeats + 1)]
    for name, reports in zip(("auto", "sequential"), zip(*turns[1:], strict=True), strict=True):
        solve, whole = median(reports, "seconds"), median(reports, "wall")
        print(f"small problem, {name}: solve {solve:.2f} s, whole command {whole:.2f} s")


def large(points: int, steps: int, repeats: int) -> None:
    cases = [(steps, 1), (steps, 2), (10 * steps, 1)]
    turns = [
        [heat("--points", points, "--steps", count, ranks=ranks) for count, ranks in cases]
        for _ in range(repeats)
    ]
    one, two, long = zip(*turns, strict=True)
    vector, peak = 8 * (points - 2) ** 2 * steps, median(one, "peak_memory_mb")
    print(f"peak on one rank: {peak:.0f} MB, or {peak * 2**20 / vector:.1f} space-time vectors")
    print(f"peak on each of two ranks: {median(two, 'peak_memory_mb') / peak:.1%} of that")
    print(
        f"ten times the steps: {median(long, 'seconds') / median(one, 'seconds'):.1f}× the time, "
        f"{median(long, 'peak_memory_mb') / peak:.1f}× the memory"
    )

    source, copy = np.ones((2, vector // 8))
    bandwidth = 2 * vector / min(timeit.repeat(lambda: np.copyto(copy, source), number=1))
    timings = [report["timings"] for report in one]
    print("seconds:", {phase: round(median(timings, phase), 2) for phase in timings[0]})
    if one[0]["method"] == "parareal":  # of its four sweeps, all read a vector and two write one
        seconds = median(timings, "subdomain_solves") / one[0]["iterations"]
        print(
            f"kernel: {seconds / 4 / steps * 1e6:.0f} µs for one step of one subdomain; it moves "
            f"{6 * vector / seconds / 1e9:.1f} GB/s of vectors, and a copy {bandwidth / 1e9:.1f}"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--points", type=int, default=129)
    parser.add_argument("--steps", type=int, default=1024)
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    small(arguments.repeats)
    large(arguments.points, arguments.steps, arguments.repeats)
