"""The cases of a study, and the command line that solves each."""

import hashlib
import json
import os
import shlex
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from itertools import product
from typing import Any

from ..options import Options

# What a study may vary, in the order of the sweep: the last one runs fastest.
AXES = (
    "points", "nu", "omega", "steps", "system", "method", "coarse", "spatial_solver",
    "subdomains", "steps_per_subdomain", "ranks",
)  # fmt: skip


@dataclass(frozen=True)
class Case:
    """Everything that a measurement depends on. None is a parameter that does not apply.

    repeats   timed solves after the warm-up, or 0 for a single solve that is not timed
    solve     the user's arguments of `spacetime solve`, or None for `spacetime heat`
    inputs    a checksum of the files that those arguments name
    """

    points: int | None
    nu: float | None
    omega: float
    steps: int
    system: str
    method: str
    coarse: str | None
    spatial_solver: str
    subdomains: int | None
    steps_per_subdomain: int | None
    ranks: int
    rtol: float
    max_iterations: int
    repeats: int
    launcher: str | None
    solve: str | None
    inputs: str | None

    @property
    def name(self) -> str:
        return f"{self.method}-{self.steps}steps-{self.ranks}ranks-{checksum(asdict(self))[:12]}"

    @property
    def arguments(self) -> list[str]:
        """What follows `spacetime` on the command line."""
        words = ["heat"] if self.solve is None else ["solve", *shlex.split(self.solve)]
        for name in (*AXES, "rtol", "max_iterations"):
            if name != "ranks" and getattr(self, name) is not None:
                words += [flag(name), str(getattr(self, name))]
        return [*words, "--json"]

    @property
    def baseline(self) -> "Case":
        """The same problem and tolerance for the sequential solver on one rank."""
        limit = max(self.max_iterations, Options.max_iterations)
        alone = replace(self, ranks=1, max_iterations=limit, spatial_solver="auto")
        return _pruned(replace(alone, method="sequential", system="schur"))


@dataclass(frozen=True)
class Study:
    """`baselines` are run in addition to `cases`. If `weak`, the steps grow with the ranks."""

    cases: list[Case]
    baselines: list[Case]
    weak: bool

    @property
    def everything(self) -> list[Case]:
        return [*self.baselines, *self.cases]

    def position(self, case: Case) -> dict[str, Any]:
        """Where `case` lies in the sweep."""
        place = {name: getattr(case, name) for name in AXES}
        if self.weak:
            place["steps_per_rank"] = place.pop("steps") // case.ranks
        return place

    def varied(self) -> list[str]:
        """The names in `position` that tell the cases apart."""
        places = [self.position(case) for case in self.cases]
        return [name for name in places[0] if len({place[name] for place in places} - {None}) > 1]


def sweep(
    axes: Mapping[str, Sequence[Any]], *, weak: bool, baseline: bool, **settings: Any
) -> Study:
    """Every combination of the values in `axes`, once. If `weak`, its steps are for each rank."""
    cases: dict[Case, None] = {}
    for values in product(*(axes[name] for name in AXES)):
        case = _pruned(Case(**dict(zip(AXES, values, strict=True)), **settings))
        cases[replace(case, steps=case.steps * case.ranks) if weak else case] = None
    baselines = dict.fromkeys(case.baseline for case in cases if baseline)
    return Study(list(cases), [case for case in baselines if case not in cases], weak)


def _pruned(case: Case) -> Case:
    """`case` without the options that its method ignores, so that it is not run twice."""
    if case.method == "sequential":
        return replace(case, coarse=None, subdomains=None, steps_per_subdomain=None)
    return replace(case, coarse=None) if case.method == "one-level" else case


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def checksum(value: object) -> str:
    """Of JSON data, whatever its layout in a file."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()


def inputs_checksum(solve: str | None) -> str | None:
    """Of the contents of every file among the arguments `solve`."""
    if solve is None:
        return None
    words = (w.partition("=")[2] if w.startswith("--") else w for w in shlex.split(solve))
    contents = []
    for path in filter(os.path.isfile, words):
        with open(path, "rb") as stream:
            contents.append(hashlib.file_digest(stream, "sha256").hexdigest())
    return checksum(contents)
