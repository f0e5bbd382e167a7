"""The optional libraries, imported late and in the order that they need."""

import importlib
import itertools
import signal
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any

INSTALL_HINT = (
    'Install it with `pip install ".[full]"` in the project\'s folder (Python 3.12 or later on '
    "Linux x86-64), or bring your own from conda or Spack: see docs/install.md."
)

_TAKEN_SIGNALS = ("SIGTERM", "SIGPIPE", "SIGHUP", "SIGQUIT")
_prefixes = itertools.count()


class MissingDependency(ImportError):
    """An optional library is needed and absent."""


def _optional(name: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError:
        return None


@cache
def mpi() -> Any:
    """`mpi4py.MPI`, or None. It must be loaded before PETSc and DOLFINx."""
    try:
        return _optional("mpi4py.MPI")
    except RuntimeError:  # mpi4py's wheel without any MPI library to load
        return None


@cache
def petsc() -> Any:
    """`petsc4py.PETSc`, or None. The first call is collective, and keeps the signal handlers."""
    if mpi() is None or "petsc4py.PETSc" in sys.modules:
        return mpi() and _optional("petsc4py.PETSc")
    numbers = [getattr(signal, name) for name in _TAKEN_SIGNALS if hasattr(signal, name)]
    handlers = [signal.getsignal(number) for number in numbers]
    module = _optional("petsc4py.PETSc")
    for number, handler in zip(numbers, handlers, strict=True):
        with suppress(ValueError, TypeError):  # not the main thread, or not Python's handler
            signal.signal(number, handler)
    return module


def require_petsc(purpose: str) -> Any:
    if petsc() is None:
        raise MissingDependency(f"{purpose} needs PETSc. {INSTALL_HINT}")
    return petsc()


def require_dolfinx(purpose: str) -> Any:
    """`dolfinx`. Call this before any `import dolfinx`."""
    dolfinx = _optional("dolfinx") if petsc() else None
    if dolfinx is None:
        raise MissingDependency(f"{purpose} needs DOLFINx with PETSc. {INSTALL_HINT}")
    return dolfinx


def is_petsc_matrix(value: object) -> bool:
    """Tell without importing PETSc."""
    return any(
        kind.__name__ == "Mat" and kind.__module__.startswith("petsc4py")
        for kind in type(value).__mro__
    )


@contextmanager
def petsc_options(options: Mapping[str, object]) -> Iterator[str]:
    """Hold `options` in PETSc's global database under a fresh prefix, which is yielded."""
    prefix = f"ddprec{next(_prefixes)}_"
    database = petsc().Options(prefix)
    try:
        for name, value in options.items():
            database[name] = value
        yield prefix
    finally:
        for name in options:
            database.delValue(name)
