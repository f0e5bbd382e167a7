"""Compile UFL forms and expressions without FFCx's lock files, which outlive a killed run.

Each gets a folder of its own in DOLFINx's cache. It is built under a scratch name and then
renamed, so it is whole or absent, and any number of ranks and jobs may race for it.
"""

import atexit
import shutil
import sysconfig
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from .ranks import together
from .stack import mpi, require_dolfinx


def compile_form(form: Any, **keywords: Any) -> Any:
    """`dolfinx.fem.form` for one form or nested lists of them. Collective on the form's mesh."""
    dolfinx = require_dolfinx("compiling a form")
    import ufl

    if isinstance(form, list | tuple):
        return [compile_form(entry, **keywords) for entry in form]
    if not isinstance(form, ufl.Form):
        return dolfinx.fem.form(form, **keywords)
    compiler = dict(keywords.pop("form_compiler_options", None) or {})
    compiler["scalar_type"] = keywords.get("dtype", dolfinx.default_scalar_type)
    jit = dolfinx.jit.get_options(keywords.pop("jit_options", None))
    comm = form.ufl_domain().ufl_cargo().comm
    # Rank 0 goes first. The others compile only if they cannot see its cache.
    for my_turn in (comm.rank == 0, comm.rank != 0):
        with together(comm):
            if my_turn:
                folder = _built(form, compiler, jit)
    return dolfinx.fem.form(
        form,
        form_compiler_options=compiler,
        jit_options=jit | {"cache_dir": folder},
        jit_comm=mpi().COMM_SELF,
        **keywords,
    )


def compile_expression(expression: Any, points: np.ndarray) -> Any:
    """`dolfinx.fem.Expression` at these points of the reference cell. Does not communicate."""
    dolfinx = require_dolfinx("compiling an expression")
    compiler, jit = {"scalar_type": np.float64}, dolfinx.jit.get_options()
    jit |= {"cache_dir": _built((expression, points), compiler, jit)}
    return dolfinx.fem.Expression(expression, points, mpi().COMM_SELF, compiler, jit, np.float64)


def _built(form: Any, compiler: dict[str, Any], jit: dict[str, Any]) -> Path:
    """The folder that holds the compiled `form`."""
    import dolfinx
    import ffcx.naming

    settings = (
        sorted(ffcx.get_options(compiler).items()),
        sorted((name, value) for name, value in jit.items() if name != "cache_dir"),
        sysconfig.get_config_vars("CFLAGS", "SOABI"),
    )
    name = "form-" + ffcx.naming.compute_signature([form], repr(settings))
    folder = jit["cache_dir"] / name
    if _is_whole(folder):
        return folder
    try:
        folder.parent.mkdir(parents=True, exist_ok=True)
        scratch = Path(tempfile.mkdtemp(prefix="building-", dir=folder.parent))
    except OSError:
        folder = _private_cache() / name
        if _is_whole(folder):
            return folder
        scratch = Path(tempfile.mkdtemp(dir=folder.parent))
    try:
        dolfinx.jit.ffcx_jit(mpi().COMM_SELF, form, compiler, jit | {"cache_dir": scratch})
        with suppress(OSError):  # another process was faster
            scratch.rename(folder)
        if not _is_whole(folder):  # or the folder is there and damaged
            shutil.rmtree(folder, ignore_errors=True)
            scratch.rename(folder)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
    return folder


def _is_whole(folder: Path) -> bool:
    module = "*" + sysconfig.get_config_var("EXT_SUFFIX")
    try:
        return all(any(folder.glob(pattern)) for pattern in ("*.c", "*.c.cached", module))
    except OSError:
        return False


@cache
def _private_cache() -> Path:
    """Stands in for a cache that cannot be written, until this process ends."""
    folder = tempfile.mkdtemp(prefix="ddprec-forms-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)
