"""How much memory there is, how much we used, and a refusal before we ask for too much."""

import ctypes
import os
import socket
import sys
from pathlib import Path

import psutil

from .ranks import Comm

OVERRIDE = "DDPREC_MEMORY_GB"
_GROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


class TooLarge(ValueError, MemoryError):
    """The input needs more memory than there is."""


def capacity() -> float:
    """The bytes that all ranks on this node may use together."""
    if chosen := os.environ.get(OVERRIDE):
        try:
            if float(chosen) > 0:
                return float(chosen) * 1e9
        except ValueError:
            pass
        raise ValueError(f"{OVERRIDE} must be a positive number or inf, not {chosen!r}")
    limits = [psutil.virtual_memory().total]
    for path in map(Path, _GROUP_LIMITS):
        if os.access(path, os.R_OK) and (text := path.read_text().strip()).isdigit():
            limits.append(int(text))
    return float(min(limits))


def share(comm: Comm) -> float:
    """The bytes that one rank may use, on the most crowded node. The same on all ranks."""
    nodes = comm.allgather((socket.gethostname(), capacity()))
    names = [name for name, _ in nodes]
    return min(size / names.count(name) for name, size in set(nodes))


def require_memory(comm: Comm, bytes_per_rank: float, what: str) -> None:
    """Raise `TooLarge` on every rank if the estimate of any exceeds its share."""
    needed, allowed = max(comm.allgather(float(bytes_per_rank))), share(comm)
    if needed > allowed:
        raise TooLarge(
            f"{what} needs about {needed / 1e9:.3g} GB of memory per rank, and there are "
            f"{allowed / 1e9:.3g} GB. To try anyway, set {OVERRIDE} to the gigabytes that "
            "a node may use, or to inf."
        )


def release_freed_memory() -> None:
    """Give the system what glibc's allocator keeps of freed arrays. Elsewhere, do nothing."""
    if sys.platform == "linux" and hasattr(library := ctypes.CDLL(None), "malloc_trim"):
        library.malloc_trim(0)


def peak_memory_mb(comm: Comm) -> float:
    """The largest resident size that any rank has had."""
    status = Path("/proc/self/status")
    if status.exists():  # unlike ru_maxrss, this does not inherit the parent's peak
        peak = 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    elif sys.platform == "win32":
        peak = psutil.Process().memory_info().peak_wset
    else:
        import resource

        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return max(comm.allgather(peak)) / 2**20
