"""The script of a batch job."""

import shlex
import sys
from pathlib import Path

from ddprec.runtime.files import atomic

from .cases import Case
from .launcher import INTERRUPTED, launcher_words
from .store import case_path


def write_script(path: Path, folder: Path, cases: list[Case], timeout: float | None) -> None:
    """The files of the `cases` must exist, since each line reads its parameters from one."""
    folder, python = folder.resolve(), [sys.executable, "-m"]
    lines = [
        "#!/bin/sh",
        f"# The largest case needs {max((case.ranks for case in cases), default=1)} ranks.",
        "# A case that has finished is not run again, so a job that was cut short can be repeated.",
        f"cd {shlex.quote(str(Path.cwd()))} || exit",
        f"trap 'exit {INTERRUPTED}' INT TERM",
    ]
    for case in cases:
        words = ["spacetime.study.batch", str(case_path(folder, case)), str(timeout or 0)]
        lines.append(shlex.join([*python, *words, *launcher_words(case.launcher, case.ranks)]))
    lines.append(shlex.join([*python, "spacetime", "study", "--collect", "--output", str(folder)]))
    with atomic(path) as scratch:
        scratch.write_text("\n".join(lines) + "\n", encoding="utf-8", errors="surrogateescape")
        scratch.chmod(scratch.stat().st_mode | 0o100)
