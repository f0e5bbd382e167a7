"""The time series for ParaView."""

from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pytest
from vtk_files import read_grid, read_series

from ddprec.runtime.stack import mpi
from ddprec.runtime.vtk import UnstructuredGrid

MPI = mpi()
pytest.importorskip("dolfinx")

import basix.ufl  # noqa: E402
from dolfinx import fem, mesh  # noqa: E402
from fem_cases import Case  # noqa: E402

from spacetime.fem.series import Sampler  # noqa: E402


@pytest.fixture(scope="module")
def result():
    return Case(["uneven"]).problem().solve()


def files(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def test_the_series_holds_the_chosen_steps(result, tmp_path):
    replace(result, converged=False).save_series(tmp_path / "a & b.pvd", every=3)
    times, steps = read_series(tmp_path / "a & b.pvd")
    assert times == result.times[[2, 5, 6]].tolist() == [step["TimeValue"] for step in steps]
    for name in ("state", "control", "adjoint"):
        found = [step[name] for step in steps]
        assert np.allclose(found, getattr(result, name)[[2, 5, 6]], rtol=0, atol=1e-14)
    assert (steps[0]["format_version"], steps[0]["converged"]) == (1, 0)
    index = ElementTree.parse(tmp_path / "a & b.pvd").getroot()
    assert (index.get("format_version"), index.get("converged")) == ("1", "0")


def test_a_new_series_replaces_ours_and_nothing_else(result, tmp_path):
    result.save_series(tmp_path / "run.pvd")
    result.save_series(tmp_path / "run.pvd", every=7)
    assert len(files(tmp_path)) == 3
    notes = next(tmp_path.glob("run-*")) / "notes.txt"
    notes.write_text("mine")
    result.save_series(tmp_path / "run.pvd")
    assert notes.exists() and len(read_series(tmp_path / "run.pvd")[0]) == 7


def test_a_failed_write_leaves_the_earlier_series(result, tmp_path, monkeypatch):
    result.save_series(tmp_path / "run.pvd")
    before, write = files(tmp_path), UnstructuredGrid.write

    def fill_the_disk(grid, path, *arrays):
        write(grid, path, *arrays)
        if path.name == "000004.vtu":
            raise OSError("No space left on device")

    monkeypatch.setattr(UnstructuredGrid, "write", fill_the_disk)
    with pytest.raises(OSError, match="No space"):
        result.save_series(tmp_path / "run.pvd")
    with pytest.raises(ValueError, match=r"must end in \.pvd"):
        result.save_series(tmp_path / "run.vtu")
    assert files(tmp_path) == before


@pytest.mark.parametrize(
    ("cell", "family", "degree", "vtk_type"),
    [
        ("interval", "Lagrange", 1, 3),
        ("triangle", "Lagrange", 3, 69),
        ("quadrilateral", "DG", 1, 9),
        ("tetrahedron", "Lagrange", 1, 10),
        ("hexahedron", "Lagrange", 2, 72),
    ],
)
def test_values_lie_at_their_points(cell, family, degree, vtk_type, tmp_path):
    kind = mesh.CellType[cell]
    make = [mesh.create_unit_square, mesh.create_unit_cube][mesh.cell_dim(kind) == 3]
    domain = mesh.create_unit_interval(MPI.COMM_SELF, 3)
    if cell != "interval":
        domain = make(MPI.COMM_SELF, *[2] * mesh.cell_dim(kind), cell_type=kind)
    parts = [basix.ufl.element(family, cell, degree, shape=shape) for shape in [(2,), None]]
    state = fem.Function(fem.functionspace(domain, basix.ufl.mixed_element(parts)), name="state")
    control = fem.Function(fem.functionspace(domain, ("DG", 0)), name="control")
    state.sub(0).interpolate(lambda x: x[:2] + 1)
    state.sub(1).interpolate(lambda x: x[0] ** degree - x[2])
    control.interpolate(lambda x: x[0] + 2 * x[1])
    sampler = Sampler([state, control])
    sampler.grid.write(tmp_path / "grid.vtu", {}, *sampler.sample())

    grid = read_grid(tmp_path / "grid.vtu")
    x = grid["points"]
    centres = x[grid["connectivity"].reshape(len(grid["offsets"]), -1)].mean(axis=1)
    assert set(grid["types"]) == {vtk_type}
    assert np.allclose(grid["state_0"], (x + 1) * [1, 1, 0])
    assert np.allclose(grid["state_1"], x[:, 0] ** degree - x[:, 2])
    assert np.allclose(grid["cell control"], centres @ [1, 2, 0])
