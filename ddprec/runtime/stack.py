"""The optional libraries, imported late and in the order that they need."""

import ctypes
import importlib
import itertools
import os
import re
import signal
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any

import numpy as np

INSTALL_HINT = (
    'Install it with `pip install ".[full]"` in the project\'s folder (Python 3.12 or later on '
    "Linux x86-64), or bring your own from conda or Spack: see docs/install.md."
)
LEAST_PETSC = (3, 18)
LEAST_DOLFINX = (0, 11)

_TAKEN_SIGNALS = ("SIGTERM", "SIGPIPE", "SIGHUP", "SIGQUIT")
_prefixes = itertools.count()


class MissingDependency(ImportError):
    """An optional library is needed, and is absent or of a build that we cannot use."""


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
    """`petsc4py.PETSc`, or None if it is absent or unfit for us. The first call is collective."""
    module = _installed_petsc()
    return None if module is None or _unfit(module) else module


@cache
def _installed_petsc() -> Any:
    """Import PETSc, and take back the signals that it claims as it starts."""
    if mpi() is None or "petsc4py.PETSc" in sys.modules:
        return mpi() and _optional("petsc4py.PETSc")
    numbers = [getattr(signal, name) for name in _TAKEN_SIGNALS if hasattr(signal, name)]
    handlers = [signal.getsignal(number) for number in numbers]
    module = _optional("petsc4py.PETSc")
    for number, handler in zip(numbers, handlers, strict=True):
        with suppress(ValueError, TypeError):  # not the main thread, or not Python's handler
            signal.signal(number, handler)
    return module


def _unfit(PETSc: Any) -> str | None:
    """What we need of PETSc, if this build falls short."""
    if (scalar := np.dtype(PETSc.ScalarType)) != np.float64:
        return f"PETSc with real numbers in double precision, but this build has {scalar.name}"
    if (version := PETSc.Sys.getVersion()) < LEAST_PETSC:
        return f"PETSc {_dotted(LEAST_PETSC)} or later, but this is {_dotted(version)}"
    return None


def _dotted(version: tuple[int, ...]) -> str:
    return ".".join(map(str, version))


def require_petsc(purpose: str) -> Any:
    """`petsc4py.PETSc`. Raises `MissingDependency`, which says why `purpose` cannot be served."""
    if petsc() is None:
        need = _unfit(_installed_petsc()) if _installed_petsc() else "PETSc"
        raise MissingDependency(f"{purpose} needs {need}. {INSTALL_HINT}")
    return petsc()


def require_dolfinx(purpose: str) -> Any:
    """`dolfinx`, or `MissingDependency` as above. Call this before any `import dolfinx`."""
    if _installed_petsc():
        require_petsc(purpose)
    dolfinx = _optional("dolfinx") if petsc() else None
    if dolfinx is None:
        raise MissingDependency(f"{purpose} needs DOLFINx with PETSc. {INSTALL_HINT}")
    if tuple(map(int, re.findall(r"\d+", dolfinx.__version__))) < LEAST_DOLFINX:
        raise MissingDependency(
            f"{purpose} needs DOLFINx {_dotted(LEAST_DOLFINX)} or later, but this is "
            f"{dolfinx.__version__}. {INSTALL_HINT}"
        )
    return dolfinx


@cache
def dolfinx_petsc() -> Any:
    """`dolfinx.fem.petsc`. It makes PETSc's HDF5 global, which spoils a later `import h5py`."""
    with suppress(Exception):  # forms need no h5py, so a broken one must not stop them
        h5py()
    return importlib.import_module("dolfinx.fem.petsc")


def h5py() -> Any:
    """`h5py`, or None. It is bound to its own HDF5, even if another one is global already."""
    if not (hasattr(os, "RTLD_DEEPBIND") and hasattr(ctypes.CDLL(None), "H5open")):
        return _optional("h5py")
    flags = sys.getdlopenflags()
    sys.setdlopenflags(flags | os.RTLD_DEEPBIND)
    try:
        return _optional("h5py")
    finally:
        sys.setdlopenflags(flags)


def is_petsc_matrix(value: object) -> bool:
    """Tell without importing PETSc. Raises `MissingDependency` for a matrix of an unfit build."""
    found = any(
        kind.__name__ == "Mat" and kind.__module__.startswith("petsc4py")
        for kind in type(value).__mro__
    )
    if found:
        require_petsc("a PETSc matrix")
    return found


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
