"""A study in this process, and a stand-in for a launcher and its worker that costs no solve.

As a program it logs its call to calls.txt. A solve takes steps / (100 ranks) seconds times the
next of FACTORS, and three times that if sequential. There are two cores. The words of $MOCK, such
as "hang:2", say what goes wrong on how many ranks.
"""

import csv
import json
import os
import shlex
import subprocess
import sys
from pathlib import Path

LAUNCHER = shlex.join([sys.executable, "-S", __file__])
FACTORS = (50, 4, 1, 0.5)  # the warm-up, and then three with a median of 1


def study(line, *words, launcher=LAUNCHER):
    """The exit status of a study into the folder "out"."""
    from spacetime.cli import main

    chosen = ["--launcher", launcher] if launcher else []
    return main(["study", "--output", "out", *chosen, *line.split(), *map(str, words)])


def rows():
    with open("out/study.csv", newline="", encoding="utf-8") as stream:
        return list(csv.DictReader(stream))


def column(name):
    return [row[name] for row in rows()]


def numbers(name):
    return [float(text) if text else None for text in column(name)]


def calls():
    """The calls since the last look."""
    log = Path("calls.txt")
    lines = log.read_text().splitlines() if log.exists() else []
    log.unlink(missing_ok=True)
    return lines


def pretend(words):
    def after(word, offset=1):
        return words[words.index(word) + offset]

    def tell(kind, value):
        print("[0] spacetime-study: " + json.dumps([kind, value]), flush=True)

    with open("calls.txt", "a") as log:
        print(*words, file=log)
    ranks, repeats = (int(after("spacetime.study.worker", offset)) for offset in (1, 2))
    faults = os.environ.get("MOCK", "").split()
    print("Welcome to the cluster")
    if f"hang:{ranks}" in faults:
        child = subprocess.Popen([sys.executable, "-S", "-c", "import time; time.sleep(100)"])
        Path("pid.part").write_text(str(child.pid))
        Path("pid.part").rename("pid.txt")
        child.wait()
    if f"crash:{ranks}" in faults:
        sys.stderr.buffer.write(b"srun: error: n\xf6de failure\n")
        sys.exit(9)
    if f"silent:{ranks}" in faults:
        return
    processor = "new" if f"upgrade:{ranks}" in faults else "old"
    tell("node", {"host": "a", "processor": processor, "ranks": ranks, "cores": 2})
    tell("machine", {"oversubscribed": ranks > 2})
    tell("versions", {"source": "mock"})
    for factor in FACTORS[: 1 + repeats]:
        seconds = factor * int(after("--steps")) / 100 / ranks
        seconds *= 3 if after("--method") == "sequential" else 1
        run = dict.fromkeys(["objective", "residual", "unknowns", "peak_memory_mb", "modes"], 1)
        run |= {"method": after("--method"), "subdomains": 4, "coarse": None, "iterations": 7}
        run |= {"spatial_solver": "direct", "converged": True, "seconds": seconds}
        tell("run", run | {"timings": {"setup": seconds / 4, "operator": 3 * seconds / 4}})


if __name__ == "__main__":
    pretend(sys.argv[1:])
