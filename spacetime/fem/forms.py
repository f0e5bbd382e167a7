"""UFL forms, checked and assembled into this rank's local matrices and vectors."""

from typing import Any

import numpy as np
import scipy.sparse as sparse
import ufl
from dolfinx import fem

from ddprec.interop import local_rows
from ddprec.runtime import checks
from ddprec.runtime.forms import compile_form, require_marked
from ddprec.runtime.ranks import ALONE, together
from ddprec.runtime.stack import dolfinx_petsc

from ..space.reading import is_number
from .timeline import Timeline
from .unknowns import Unknowns, with_values


def spaces_of(name: str, form: Any, rank: int) -> list[Any]:
    """The spaces of the test function and, if `rank` is 2, of the trial function."""
    kind = "linear form, such as f * v * dx" if rank == 1 else "bilinear form, such as u * v * dx"
    if not isinstance(form, ufl.Form):
        raise TypeError(f"{name} must be a UFL {kind}, not {type(form).__name__}")
    if [argument.number() for argument in form.arguments()] != [*range(rank)]:
        raise ValueError(f"{name} must be a {kind}, but has {len(form.arguments())} arguments")
    spaces = [argument.ufl_function_space() for argument in form.arguments()]
    mesh = spaces[0].mesh
    if mesh.geometry.x.dtype != np.float64:
        raise TypeError(f"the mesh must be in float64, not {mesh.geometry.x.dtype}")
    if any(domain != mesh.ufl_domain() for domain in ufl.domain.extract_domains(form)):
        raise ValueError(f"{name} must live on one mesh. For a part of it, use a measure dx(tag)")
    if any(space.component() for space in spaces):
        raise ValueError(f"{name} has an argument in a part of a mixed space. Collapse that space")
    return spaces


class Assembler:
    """A compiled form, whose arguments must lie in `spaces`. Collective on the mesh."""

    def __init__(self, name: str, form: Any, timeline: Timeline, *spaces: Any) -> None:
        found = spaces_of(name, form, len(spaces))
        for role, space, expected in zip(("test", "trial"), found, spaces, strict=False):
            if space != expected:
                raise ValueError(f"the {role} function of {name} lies in the wrong space")
        for holder in [*form.coefficients(), *form.constants()]:
            if holder.dtype != np.float64:
                raise TypeError(f"{name} holds {holder.dtype} data; only float64 is supported")
        require_marked(name, form)
        try:
            self._compiled = compile_form(form, dtype=np.float64)
        except ufl.algorithms.check_arities.ArityMismatch as error:
            raise ValueError(f"{name} is not linear in each of its arguments: {error}") from None
        self._name, self._timeline, self._comm = name, timeline, timeline.comm
        self._sizes = [local_size(space) for space in spaces]
        self._buffer: Any = None
        self.depth = timeline.depth(form)

    def vector(self, time: float, finite: bool = True) -> np.ndarray:
        vector = np.zeros(self._sizes)
        with self._timeline.at(time, self.depth):
            fem.assemble_vector(vector, self._compiled)
        return self._finite(vector, time) if finite else vector

    def matrix(self, time: float) -> sparse.csr_array:
        """The pattern is the same at all times.

        DOLFINx's matrices have more columns, for what other ranks would send. We drop those.
        """
        with self._timeline.at(time, self.depth):
            if len({space.dofmap.bs for space in self._compiled.function_spaces}) > 1:
                matrix = _through_petsc(self._compiled)[:, : self._sizes[1]]
            else:
                matrix = self._in_buffer()
        self._finite(matrix.data, time)
        return matrix

    def _in_buffer(self) -> sparse.csr_array:
        if self._buffer is None:
            self._buffer = fem.create_matrix(self._compiled)
            # Numbered entries show where each one goes when blocks are taken apart.
            self._buffer.data[:] = np.arange(1, self._buffer.data.size + 1)
            numbered = sparse.csr_array(self._buffer.to_scipy(ghosted=True), copy=True)
            self._pattern = numbered[:, : self._sizes[1]].sorted_indices()
            self._places = self._pattern.data.astype(np.intp) - 1
        self._buffer.data[:] = 0
        fem.assemble_matrix(self._buffer, self._compiled)
        return with_values(self._pattern, self._buffer.data[self._places])

    def _finite(self, values: np.ndarray, time: float) -> np.ndarray:
        with together(self._comm):
            checks.real_array(self._name + f" at t = {time:.10g}" * bool(self.depth), values)
        return values


def _through_petsc(compiled: fem.Form) -> sparse.csr_array:
    """DOLFINx's own matrices cannot join spaces with different numbers of components."""
    matrix = dolfinx_petsc().assemble_matrix(compiled, kind="is")
    try:
        matrix.assemble()
        return local_rows(matrix.getISLocalMat())
    finally:
        matrix.destroy()


def local_size(space: Any) -> int:
    index_map = space.dofmap.index_map
    return (index_map.size_local + index_map.num_ghosts) * space.dofmap.index_map_bs


def l2_product(space: Any, measure: Any = ufl.dx) -> Any:
    return ufl.inner(ufl.TrialFunction(space), ufl.TestFunction(space)) * measure


def steady(name: str, form: Any, timeline: Timeline, *spaces: Any) -> Any:
    """The local vector or matrix of a form that must not change."""
    assembler = Assembler(name, form, timeline, *spaces)
    if assembler.depth:
        raise ValueError(f"{name} must not change in time")
    return assembler.vector(0.0) if len(spaces) == 1 else assembler.matrix(0.0)


def steady_rows(name: str, form: Any, timeline: Timeline, space: Any) -> sparse.csr_array:
    """A linear form as a matrix of one row. Its argument may be a test or a trial function."""
    if isinstance(form, ufl.Form) and len(arguments := form.arguments()) == 1:
        form = ufl.replace(
            form, {arguments[0]: ufl.TestFunction(arguments[0].ufl_function_space())}
        )
    return sparse.csr_array(steady(name, form, timeline, space)[None])


def weight_on_space(
    name: str, given: Any, timeline: Timeline, space: Any, unit: sparse.csr_array
) -> sparse.csr_array:
    """A bilinear form on `space`, a number for that multiple of `unit`, or None for `unit`."""
    if given is None:
        return unit
    if is_number(given):
        return checks.number(name, given) * unit
    if isinstance(given, ufl.Form) or not (sparse.issparse(given) or np.ndim(given) == 2):
        return steady(name, given, timeline, space, space)
    return own_matrix(name, given, timeline, *unit.shape)


def form_of(weight: Any, unit: ufl.Form | None) -> ufl.Form | None:
    """The form of which a `weight` is a multiple, given that of its `unit`. None for a matrix."""
    if weight is None or is_number(weight):
        return unit
    return weight if isinstance(weight, ufl.Form) else None


def weight_on_few(name: str, given: Any, few: Unknowns) -> sparse.csr_array:
    """A matrix, or a number for that multiple of the identity. Only the owner contributes it."""
    if isinstance(given, ufl.Form):
        raise TypeError(f"{name} must be a number or a {few.size} × {few.size} matrix, not a form")
    if given is None or is_number(given):
        given = sparse.eye_array(few.size) * checks.number(name, 1 if given is None else given)
    matrix = checks.square_matrix(name, given, few.size)
    return matrix if few.owned else sparse.csr_array(matrix.shape)


def own_matrix(
    name: str, given: Any, timeline: Timeline, rows: int | None, columns: int | None
) -> sparse.csr_array:
    """A matrix that the user has assembled, in the order of `Function.x.array`."""
    if timeline.comm is not ALONE:
        raise TypeError(f"on a mesh that is spread over ranks, give {name} as a form, not a matrix")
    return checks.matrix(name, given, rows, columns)


def is_zero(form: Any) -> bool:
    """UFL simplifies 0 * v * dx to a form without a test function."""
    if not isinstance(form, ufl.Form):
        return form is None or isinstance(form, ufl.ZeroBaseForm)
    return all(isinstance(part.integrand(), ufl.classes.Zero) for part in form.integrals())
