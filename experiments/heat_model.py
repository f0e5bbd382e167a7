"""A cost MODEL of the default solver, checked on one and two ranks and projected to 4096.

    python experiments/heat_model.py [--output results/model.png]

The times of the phases are fitted to runs on one rank. The messages are checked against those
that the solver counts. Everything beyond two ranks is a projection, for the network stated below,
a fixed iteration count, and cores that each keep the memory bandwidth that one has here.
"""

import argparse
import math
from pathlib import Path
from typing import NamedTuple

import numpy as np
from heat_costs import heat, median
from matplotlib.figure import Figure
from scipy.optimize import nnls

LATENCY, BANDWIDTH = 2e-6, 10e9  # seconds, and bytes per second
POINTS, SHIFT = 129, 21.6
SIZE = (POINTS - 2) ** 2
SCAN_DEGREE = 16
STEP_COST = {32: 1.55, 16: 1.0, 8: 0.75, 4: 0.6, 1: 0.42}  # as the solver's own planner has it
_LINE = (2 * (POINTS - 1) * np.sin(np.pi * np.arange(1, POINTS - 1) / (2 * POINTS - 2))) ** 2
RATES = np.add.outer(_LINE, _LINE / 4).ravel() + SHIFT


class Case(NamedTuple):
    steps: int
    ranks: int
    lanes: int
    iterations: int
    end_time: float = 1.0

    @property
    def own(self) -> float:
        return self.steps / self.ranks

    @property
    def modes(self) -> int:
        decay = (1 + RATES * self.end_time / self.steps) ** -(self.own / self.lanes)
        return int(np.sum(decay > math.exp(-4)))

    @property
    def limit(self) -> int:
        """The most modes that the solver looks for. With more, it takes fewer lanes or the scan."""
        return int(np.clip(1.1 * self.own * STEP_COST[self.lanes] / self.lanes, 56, 248))

    def terms(self) -> dict[str, list[float]]:
        """For each phase, the amounts of work whose prices are fitted."""
        own, its, modes = self.own, self.iterations, min(self.modes, self.limit)
        care = max(math.log(own / self.lanes / 32), 0)  # as the search for slow modes has it
        vectors = max(modes * (1 + min(care, 1)) + 4, 16)
        search = min(2 ** math.ceil(math.log2(vectors)), self.limit + 8) * (1 + care / 5)
        return {
            "setup": [1, own, search * (own / self.lanes) ** 0.5],
            "subdomain_solves": [its * own, its * own / self.lanes],
            "coarse_solve": [its * self.lanes, its * modes],
            "operator": [own, its * own],
            "krylov": [own, its * own],
        }

    def messages(self) -> tuple[int, float]:
        """Those of one rank: with a whole step, and with the weights of the slow modes."""
        stages = math.ceil(math.log2(self.ranks))
        whole = 2 * self.iterations + 3 * (self.iterations + 1) + 3
        small = 2 * self.iterations * (stages + 1)
        if self.modes > self.limit:
            return whole + 2 * self.iterations * stages, 0
        return whole + small + 2 * (stages - 1), small


class Model:
    def __init__(self, runs: list[tuple[Case, dict]]) -> None:
        self.prices = {}
        for phase in runs[0][0].terms():
            seconds = np.array([timings[phase] for _, timings in runs])
            amounts = np.array([case.terms()[phase] for case, _ in runs])
            self.prices[phase] = nnls(
                amounts / (seconds[:, None] + 0.1), seconds / (seconds + 0.1)
            )[0]

    def seconds(self, case: Case) -> dict[str, float]:
        parts = {phase: self.prices[phase] @ work for phase, work in case.terms().items()}
        stages = math.ceil(math.log2(case.ranks))
        if case.modes > case.limit:  # the scan: a factorisation and a polynomial for each stage
            solve = self.prices["subdomain_solves"].sum() / 4
            parts["coarse_solve"] = 2 * case.iterations * stages * SCAN_DEGREE * solve
            parts["setup"] += stages * self.prices["setup"][0] / 3
        if case.ranks > 1:
            (count, small), reductions = case.messages(), 4 * case.iterations + 40
            volume = 8 * ((count - small) * SIZE + small * case.modes)
            parts["communication"] = (count + reductions * stages) * LATENCY + volume / BANDWIDTH
        return parts

    def best(self, steps: int, ranks: int, iterations: int, end_time: float) -> Case:
        cases = [Case(steps, ranks, lanes, iterations, end_time) for lanes in STEP_COST]
        fit = [c for c in cases if c.lanes == 1 or (c.modes <= c.limit and c.own >= 8 * c.lanes)]
        return min(fit, key=lambda case: sum(self.seconds(case).values()))


def run(steps: int, ranks: int, lanes: int, repeats: int = 1) -> tuple[Case, dict, dict]:
    flags = ("--points", POINTS, "--steps", steps, "--subdomains", ranks * lanes)
    reports = [heat(*flags, "--method", "parareal", ranks=ranks) for _ in range(repeats)]
    timings = [report["timings"] for report in reports]
    case = Case(steps, ranks, lanes, reports[0]["iterations"])
    return case, {phase: median(timings, phase) for phase in timings[0]}, reports[0]["traffic"]


def main(output: Path) -> None:
    shapes = [(128, 1), (128, 4), (256, 8), (256, 32), (512, 16), (768, 32), (1536, 32)]
    for lanes in (1, 4, 8, 16, 32):  # compile
        heat("--method", "parareal", "--subdomains", lanes)
    model = Model([run(steps, 1, lanes)[:2] for steps, lanes in shapes])
    for ranks in (1, 2):
        case, timings, traffic = run(1024, ranks, 32, repeats=3)
        predicted = sum(model.seconds(case).values())
        print(f"{ranks} rank(s): model {predicted:.2f} s, measured {sum(timings.values()):.2f} s")
    print(f"messages on 2 ranks: model {case.messages()[0]}, counted {traffic['messages']}")

    figure = Figure(figsize=(5.5, 3.6), layout="constrained")
    axis, counts = figure.subplots(), [2**k for k in range(13)]
    studies = {
        "weak: 1024 steps per rank, fixed Δt": lambda ranks: (1024 * ranks, ranks),
        "strong: 131,072 steps up to T = 1": lambda ranks: (2**17, 1),
    }
    for name, size in studies.items():
        print(f"\nMODEL, {name}\nranks  lanes  modes  seconds  efficiency  largest part")
        work = []
        for ranks in counts:
            steps, end_time = size(ranks)
            best = model.best(steps, ranks, case.iterations, end_time)
            parts = model.seconds(best)
            work.append(sum(parts.values()) * ranks / steps)
            largest = max(parts, key=parts.get)
            print(
                f"{ranks:5} {best.lanes:6} {best.modes if best.modes <= best.limit else 'scan':>6} "
                f"{sum(parts.values()):8.2f} {work[0] / work[-1]:11.0%}  {largest}"
            )
        axis.semilogx(counts, work[0] / np.array(work), "o--", base=2, label=name)
    axis.set(title="A model, not a measurement", xlabel="ranks", ylabel="efficiency", ylim=(0, 1.1))
    axis.legend()
    output.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(output, dpi=110)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--output", type=Path, default=Path("results/model.png"))
    main(parser.parse_args().output)
