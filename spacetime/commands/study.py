"""`spacetime study`."""

import argparse
import shlex
import shutil
import sys
import warnings
from pathlib import Path
from typing import Any

from ddprec.runtime import checks, command
from ddprec.runtime.files import require_writable
from ddprec.runtime.ranks import Comm

from ..options import COARSE_SPACES, METHODS, SPATIAL_SOLVERS, SYSTEMS, Options
from ..study import store, table
from ..study.cases import AXES, Case, Study, flag, inputs_checksum, sweep
from ..study.figures import write_figures
from ..study.launcher import INTERRUPTED, interruptible, launcher_words
from ..study.machine import source_checksum
from ..study.runner import is_due, run_case
from ..study.script import write_script

Records = dict[Case, store.Record]
_HEAT = {"points": 17, "nu": 1.0}


def add_command(commands: Any) -> None:
    parser = command.add_command(
        commands,
        "study",
        _run,
        "Run a sweep or a scaling study, and write its table and figures.",
        "spacetime study --points 65 --steps 1024 --ranks 1 2 --output strong\n"
        "  spacetime study --steps-per-rank 512 --ranks 1 8 64 --launcher srun --batch job.sh",
    )
    group = parser.add_argument_group("sweep", "Every combination of these values is a case.")
    length, cut = group.add_mutually_exclusive_group(), group.add_mutually_exclusive_group()
    for home, name, kind, default, text in (
        (group, "ranks", int, [1], "MPI ranks"),
        (length, "steps", int, [800], "time steps, for strong scaling"),
        (length, "steps-per-rank", int, None, "for weak scaling"),
        (group, "omega", float, [1e-3], "the price of the control"),
        (group, "points", int, None, f"grid nodes along each side (default: {_HEAT['points']})"),
        (group, "nu", float, None, f"the conductivity (default: {_HEAT['nu']})"),
        (cut, "subdomains", int, None, "in time, over all ranks (default: chosen)"),
        (cut, "steps-per-subdomain", int, None, "at most so many"),
    ):
        metavar = "N" if kind is int else "X"
        home.add_argument(
            f"--{name}", nargs="+", type=kind, default=default, metavar=metavar, help=text
        )
    for name, choices in (
        ("method", METHODS),
        ("system", SYSTEMS),
        ("coarse", COARSE_SPACES),
        ("spatial_solver", SPATIAL_SOLVERS),
    ):
        group.add_argument(
            flag(name), nargs="+", choices=choices, default=[getattr(Options, name)],
            metavar="NAME", help="of %(choices)s",
        )  # fmt: skip
    _add_settings(parser.add_argument_group("each case"))
    group = parser.add_argument_group("the study")
    group.add_argument(
        "--output", type=Path, default="results/study", metavar="FOLDER",
        help="for the cases, the table and the figures; finished cases there are kept",
    )  # fmt: skip
    group.add_argument("--no-baseline", action="store_true", help="add no sequential cases")
    later = group.add_mutually_exclusive_group()
    later.add_argument("--batch", type=Path, metavar="FILE", help="write a script, and run nothing")
    later.add_argument(
        "--collect", action="store_true", help="only write the stored study's table and figures"
    )
    parser.set_defaults(needs_mpi=lambda arguments: not (arguments.batch or arguments.collect))


def _add_settings(group: Any) -> None:
    group.add_argument(
        "--solve", metavar="'ARGS'",
        help="your own problem, as the arguments of 'spacetime solve' (default: the heat problem)",
    )  # fmt: skip
    group.add_argument("--rtol", type=float, default=Options.rtol, help="the relative residual")
    group.add_argument(
        "--max-iterations", type=int, default=Options.max_iterations, metavar="I", help="then stop"
    )
    timing = group.add_mutually_exclusive_group()
    timing.add_argument(
        "--repeats", type=int, default=3, metavar="R", help="timed solves, after one to warm up"
    )
    timing.add_argument("--iterations-only", action="store_true", help="solve once, without times")
    group.add_argument(
        "--launcher", metavar="'COMMAND'",
        help="starts the ranks; '-n {ranks}' is added unless it has {ranks} (default: mpiexec)",
    )  # fmt: skip
    group.add_argument(
        "--timeout", type=float, metavar="SECONDS", help="for all its solves (default: none)"
    )


def _run(arguments: argparse.Namespace, comm: Comm) -> int:
    if comm.size > 1:
        raise ValueError(
            "a study starts its own ranks: run it without a launcher, and give it --ranks"
        )
    folder, timeout = arguments.output, arguments.timeout
    study = store.load_study(folder) if arguments.collect else _study(arguments)
    if not arguments.collect:
        _prepare(arguments, study)
    records = {case: store.load_record(folder, case) for case in study.everything}
    if arguments.collect:
        return _report(folder, study, records)
    store.save_study(folder, study)
    due = [case for case, record in records.items() if is_due(record, timeout)]
    _say(f"{len(due)} of {len(records)} cases to run, into {folder}")
    if arguments.batch is not None:
        for case in due:
            if records[case]["status"] in (store.NOT_RUN, store.DAMAGED):
                store.save_record(folder, case, {"status": store.NOT_RUN})
        write_script(arguments.batch, folder, due, timeout)
        _say(f"wrote {arguments.batch}, for {max(case.ranks for case in records)} ranks at most")
        return command.SOLVED
    try:
        with interruptible():
            for number, case in enumerate(due, start=1):
                records[case] = run_case(case, launcher_words(case.launcher, case.ranks), timeout)
                store.save_record(folder, case, records[case])
                _say(f"[{number}/{len(due)}] {case.name}: {records[case]['status']}")
    except KeyboardInterrupt:
        _say("interrupted: the finished cases are saved, and the same command resumes")
        return INTERRUPTED
    return _report(folder, study, records)


def _study(arguments: argparse.Namespace) -> Study:
    """Refuse what is wrong by itself. A combination that cannot work becomes a failed case."""
    for name in ("ranks", "steps", "steps_per_rank", "subdomains", "steps_per_subdomain", "points"):
        for value in getattr(arguments, name) or ():
            checks.count(flag(name), value, least=3 if name == "points" else 1)
    for value in arguments.omega:
        checks.positive("--omega", value)
    for value in arguments.nu or ():
        if checks.number("--nu", value) < 0:
            raise ValueError(f"--nu must not be negative, but is {value}")
    if arguments.timeout is not None and checks.positive("--timeout", arguments.timeout) > 2e6:
        raise ValueError("--timeout must not exceed 2e6 seconds; leave it out for no limit")
    Options(rtol=arguments.rtol, max_iterations=arguments.max_iterations).check(steps=1, ranks=1)
    axes = {name: getattr(arguments, name) or [None] for name in AXES}
    axes["steps"] = arguments.steps_per_rank or arguments.steps
    for name, default in _HEAT.items():
        if arguments.solve is not None and getattr(arguments, name):
            raise ValueError(f"{flag(name)} belongs to the heat problem, and not to --solve")
        if arguments.solve is None:
            axes[name] = getattr(arguments, name) or [default]
    ours = {flag(name) for name in (*AXES, "rtol", "max_iterations", "output", "plot", "help")}
    if clash := ours & {word.partition("=")[0] for word in _words(arguments, "solve")}:
        raise ValueError(f"--solve must not hold {min(clash)}: the study decides on that")
    _words(arguments, "launcher")
    timed = not arguments.iterations_only
    return sweep(
        axes,
        weak=arguments.steps_per_rank is not None,
        baseline=timed and not arguments.no_baseline,
        rtol=arguments.rtol,
        max_iterations=arguments.max_iterations,
        repeats=checks.count("--repeats", arguments.repeats) if timed else 0,
        launcher=arguments.launcher,
        solve=arguments.solve,
        inputs=inputs_checksum(arguments.solve),
    )


def _words(arguments: argparse.Namespace, name: str) -> list[str]:
    text = getattr(arguments, name)
    if text is not None and not text.strip():
        raise ValueError(f"--{name} is empty")
    try:
        return shlex.split(text or "")
    except ValueError as error:
        raise ValueError(f"--{name} {text}: {error}") from None


def _prepare(arguments: argparse.Namespace, study: Study) -> None:
    """Make the folder, and find out now what would make every case fail."""
    launcher = launcher_words(arguments.launcher, max(case.ranks for case in study.cases))
    if arguments.batch is not None:
        require_writable(arguments.batch, "--batch")
    elif launcher and not shutil.which(launcher[0]):
        raise ValueError(f"the launcher {launcher[0]} was not found. Name one with --launcher")
    folder = arguments.output
    try:
        (folder / "cases").mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise ValueError(f"--output {folder}: cannot write there ({error.strerror})") from None
    for path in (folder / "study.csv", store.case_path(folder, study.cases[0])):
        require_writable(path, "--output")
    store.require_replaceable(folder)


def _report(folder: Path, study: Study, records: Records) -> int:
    rows = table.tabulate(study, records)
    print(table.as_text(study, list(rows.values())), flush=True)
    table.write_csv(folder / "study.csv", list(rows.values()))
    _say(
        f"wrote {', '.join(map(str, [folder / 'study.csv', *write_figures(folder, study, rows)]))}"
    )
    done = [record for record in records.values() if record["status"] == store.CONVERGED]
    for what, found in {
        "processors": {node["processor"] for each in done for node in each["machine"]["nodes"]},
        "versions of the software": {str(sorted(each["versions"].items())) for each in done},
        "PETSC_OPTIONS": {each["petsc_options"] for each in done},
    }.items():
        if len(found) > 1:
            warnings.warn(f"the cases ran with different {what}, so may not compare", stacklevel=2)
    if {each["versions"]["source"] for each in done} - {source_checksum()}:
        warnings.warn(
            "spacetime has changed since some cases ran. Choose a new --output to measure it",
            stacklevel=2,
        )
    return command.SOLVED if len(done) == len(records) else command.NOT_CONVERGED


def _say(message: str) -> None:
    print(message, file=sys.stderr, flush=True)
