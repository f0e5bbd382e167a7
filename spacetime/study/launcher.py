"""Start a command on several ranks, and end it with all its processes if it takes too long."""

import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

import psutil

INTERRUPTED = 130  # the exit status
_SET_TO_ONE = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "TQDM_DISABLE")

# What makes a process a member of an MPI job, as opposed to a user's settings for MPI.
_MEMBERSHIP = re.compile(
    r"PMI_(FD|PORT|ID|RANK|SIZE|HOSTNAME)$|PMIX_(?!MCA_)|HYDI_|MPI_LOCAL|(OMPI|MV2)_COMM_WORLD_"
)
_GRACE = 3  # seconds for a launcher to end its ranks on other nodes


class Finished(NamedTuple):
    """`status` is None after a time-out."""

    status: int | None
    output: str
    errors: str


def launcher_words(launcher: str | None, ranks: int) -> list[str]:
    """What comes before the program. By default, the `mpiexec` of this Python's environment."""
    if launcher is None:
        beside = shutil.which("mpiexec", path=Path(sys.executable).parent)
        return [beside or "mpiexec", "-n", str(ranks)] if ranks > 1 else []
    words = shlex.split(launcher if "{ranks}" in launcher else launcher + " -n {ranks}")
    return [word.replace("{ranks}", str(ranks)) for word in words]


def launch(command: list[str], timeout: float | None) -> Finished:
    """Run `command` as a job of its own, with one thread on each rank and no progress bar."""
    # Unlike the inherited environment, `os.environ` lacks what our own MPI_Init has added.
    environment = {name: text for name, text in os.environ.items() if not _MEMBERSHIP.match(name)}
    environment |= dict.fromkeys(_SET_TO_ONE, "1")
    pipe = subprocess.PIPE
    with subprocess.Popen(
        command, stdin=subprocess.DEVNULL, stdout=pipe, stderr=pipe, env=environment
    ) as process:
        try:
            streams, status = process.communicate(timeout=timeout), process.returncode
        except subprocess.TimeoutExpired as expired:
            streams, status = (expired.stdout or b"", expired.stderr or b""), None
        finally:
            if process.poll() is None:
                _end(psutil.Process(process.pid))
    return Finished(status, *(stream.decode(errors="replace") for stream in streams))


def _end(launcher: psutil.Process) -> None:
    family = [launcher, *launcher.children(recursive=True)]
    for stop in (psutil.Process.terminate, psutil.Process.kill):
        for process in family:
            with suppress(psutil.Error):
                stop(process)
        _, family = psutil.wait_procs(family, timeout=_GRACE)


@contextmanager
def interruptible() -> Iterator[None]:
    """Treat SIGTERM, as from a batch system, like Ctrl-C, so that `launch` leaves no rank."""
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)
