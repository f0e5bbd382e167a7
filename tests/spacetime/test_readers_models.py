"""Variables of .mat and .npz files, and whole models."""

import json
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sparse
from launch import needs_dolfinx, run_script
from matlab_files import VERSIONS, save_variables

from ddprec.runtime import stack
from spacetime import read_system
from spacetime.readers import InputFile

pytestmark = pytest.mark.filterwarnings("error")

A = sparse.diags([1.5, -3, 0.5], [-1, 0, 1], (5, 5)).tocsc()
E = sparse.diags([1.0, 4, 1], [-1, 0, 1], (5, 5)).tocsc() / 6
B = np.array([[1, 0], [0.5, 0], [0, 0], [0, 2], [0, -1]])
C = np.array([[0, 200, 0, 0, 0], [0, 0, 1, -1, 0], [0, 0, 0, 0, 3]], np.int16)
MODEL = {"A": A, "E": E, "B": B, "C": C}
KEYWORDS = {"stiffness": -A, "mass": E, "control_operator": B, "observation_operator": C}
NONE = np.empty((0, 0))


@pytest.fixture
def saved(tmp_path):
    return lambda variables, version="7": save_variables(tmp_path / "m.mat", variables, version)


def dense(matrix):
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def assert_model(system, **changes):
    wanted = {key: value for key, value in (KEYWORDS | changes).items() if value is not None}
    assert system.keys() == wanted.keys()
    for key, matrix in system.items():
        assert matrix.dtype == float and np.array_equal(matrix.toarray(), dense(wanted[key])), key


def without(*names):
    return {name: value for name, value in MODEL.items() if name not in names}


@pytest.mark.parametrize("version", VERSIONS)
def test_a_model_as_people_store_it(saved, version):
    extras = {"X0": np.eye(5), "title": "a rod", "poles": np.array([[1j]]), "e": np.ones((5, 1))}
    for variables in (
        MODEL | extras,
        MODEL | {"B": sparse.csc_array(B.T), "C": C.T, "A": A.toarray()},
        {name.lower(): value for name, value in MODEL.items()},
        without("B", "C") | {"b": B, "c": C},
        *(MODEL | {"D": zero} for zero in (0, np.zeros((3, 2)), sparse.csc_array((3, 2)), NONE)),
    ):
        assert_model(read_system(saved(variables, version)))
    for variables in (without("E", "C"), MODEL | {"E": NONE, "C": NONE, "D": 1}):
        system = read_system(saved(variables, version))
        assert_model(system, mass=np.eye(5), observation_operator=None)
    changes = {"A": np.eye(5, dtype=np.uint8), "E": 2, "B": B[:, 0], "C": C[0]}
    system = read_system(saved(changes, version))
    assert_model(
        system, **dict(zip(KEYWORDS, (-np.eye(5), 2 * np.eye(5), B[:, :1], C[:1]), strict=True))
    )


@pytest.mark.parametrize("version", ["7", "7.3"])
def test_a_model_in_a_struct(saved, version):
    assert_model(read_system(saved({"sys": MODEL | {"more": {"x": 1}}, "B": 7}, version)))
    path = saved({"all": {"fine": MODEL, "coarse": {"A": -1, "B": 1}}}, version)
    with pytest.raises(ValueError, match=r"holds all\.\w+\.A, all\.\w+\.A. Choose a struct"):
        read_system(path)
    assert_model(read_system(f"{path}:all.fine"))
    assert np.array_equal(InputFile("control_operator", f"{path}:all.fine.B").matrix((5, 2)), B)


def test_parts_of_a_model_can_be_ignored(saved):
    path = saved(MODEL | {"D": np.ones((3, 2))})
    assert_model(read_system(path, observe="state"), observation_operator=None)
    assert_model(read_system(path, control=False), control_operator=None)
    with pytest.raises(ValueError, match="the variable C .* is missing"):
        read_system(saved(without("C")), observe="outputs")
    with pytest.raises(ValueError, match="observe must be one of"):
        read_system(path, observe="sensors")


def test_doubtful_names_bring_a_warning(saved):
    with pytest.warns(UserWarning, match="m.mat: there is no E, so M was taken as the mass"):
        assert_model(read_system(saved(without("E") | {"M": E})))
    for name, changes in (
        ("e", {"mass": np.eye(5)}),
        ("c", {"observation_operator": None}),
        ("d", {}),
    ):
        with pytest.warns(UserWarning, match=f"{name} must .* is 1 × 1, so it was ignored"):
            assert_model(read_system(saved(without(name.upper()) | {name: 460})), **changes)


NEUMANN = sparse.diags([-1.0, [1, 2, 2, 2, 1], -1], [-1, 0, 1], (5, 5))
FAULTS = {
    "variable A .* is missing or empty; the file holds .*B": without("A"),
    "variable B .* is missing": without("B"),
    "A must be square, but is 5 × 2": MODEL | {"A": B},
    "E must be 5 × 5, like A, but is 4 × 4": MODEL | {"E": np.eye(4)},
    "B must have 5 rows or columns, like A, but is 4 × 2": MODEL | {"B": B[1:]},
    "C must have 5 rows or columns, like A, but is 3 × 4": MODEL | {"C": C[:, 1:]},
    "but is 5 × 5 × 2": MODEL | {"A": np.ones((5, 5, 2))},
    "E is singular: its row 4 is zero": MODEL | {"E": sparse.diags([1.0, 1, 1, 0, 1])},
    "E must be positive definite, but is singular": MODEL | {"E": NEUMANN},
    "E must be positive definite": MODEL | {"E": -E},
    "E must be symmetric": MODEL | {"E": -A},
    "D is not zero": MODEL | {"D": np.eye(3, 2)},
    "A: it is complex": MODEL | {"A": 1j * np.eye(5)},
    "C: it (is text|must hold real numbers)": MODEL | {"C": "sensors"},
    "B: the value in row 3, column 1 of the data is NaN": MODEL
    | {"B": B[:, :1] * [[1], [1], [np.nan], [1], [1]]},
}


@pytest.mark.parametrize("version", ["7", "7.3", "npz"])
def test_a_faulty_model_gets_the_variable_and_the_cause(saved, version):
    for message, variables in FAULTS.items():
        with pytest.raises(ValueError, match=f"m.mat: .*{message}"):
            read_system(saved(variables, version))


@pytest.mark.parametrize("shift", [0, 1e-6])
def test_a_large_mass_that_is_singular_or_only_nearly_so(saved, shift):
    size = 2000
    mass = sparse.diags([-1.0, 2 + shift, -1], [-1, 0, 1], (size, size)).tolil()
    mass[0, 0] = mass[-1, -1] = 1 + shift
    path = saved({"A": -sparse.eye(size), "E": 1e-20 * mass.tocsc(), "B": np.ones(size)})
    if shift:
        assert (read_system(path)["mass"] != 1e-20 * mass).nnz == 0
    else:
        with pytest.raises(ValueError, match="E must be positive definite, but is singular"):
            read_system(path)


@pytest.mark.parametrize("version", VERSIONS)
def test_a_flag_finds_its_variable(saved, version):
    rows = np.arange(15.0).reshape(3, 5) ** 2
    path = saved({"K": -A, "k": 0.3, "E": E, "U0": rows[0], "Target": rows, "lo": [1, 2]}, version)
    assert np.array_equal(dense(InputFile("stiffness", path).matrix()), dense(-A))
    assert np.array_equal(dense(InputFile("mass", path).mass_matrix()), dense(E))
    assert np.array_equal(InputFile("initial", path).vector(5), rows[0])
    assert np.array_equal(InputFile("target", path).series(5, 3, lambda: np.arange(4)), rows)
    assert InputFile("upper", f"{path}:lo").vector(2).tolist() == [1, 2]
    with pytest.warns(UserWarning, match="lo was taken, as the only variable that fits"):
        assert InputFile("lower", path).vector(2).tolist() == [1, 2]
    with pytest.raises(ValueError, match="none is called final_target. Choose one, as FILE:NAME"):
        InputFile("final_target", path).vector(5)  # U0 would fit, but is something else
    with pytest.raises(ValueError, match="m.mat:u1: it holds the arrays .*, and none is called u1"):
        InputFile("initial", f"{path}:u1").vector(5)
    with pytest.raises(ValueError, match="m.mat:K: K: expected 5 values, but found 5 rows of 5"):
        InputFile("initial", f"{path}:K").vector(5)
    with pytest.raises(ValueError, match="give it as --system-file"):
        InputFile("stiffness", saved(MODEL, version)).matrix()
    assert np.array_equal(InputFile("source", saved({"any": rows[1]}, version)).vector(5), rows[1])


def test_files_that_hold_no_variables(tmp_path):
    path = tmp_path / "a:b"
    path.write_text("# name: x\n# type: matrix\n# rows: 1\n# columns: 2\n 1.5 2.5\n")
    assert InputFile("initial", path).vector(2).tolist() == [1.5, 2.5]
    with pytest.raises(ValueError, match="only .mat and .npz files have variables"):
        InputFile("initial", f"{path}:x").vector(2)
    with pytest.raises(ValueError, match="neither a MATLAB .mat file nor an .npz file"):
        read_system(path)
    path.write_text(2 * path.read_text())
    with pytest.raises(ValueError, match="Octave's text format"):
        read_system(path)


def test_version_7_3_as_matlab_itself_wrote_it():
    path = Path(scipy.io.matlab.__file__).parent / "tests/data/testhdf5_7.4_GLNX86.mat"
    if not (path.exists() and stack.h5py()):
        pytest.skip("needs h5py, and the data of SciPy's tests")
    assert InputFile("initial", path).vector(9) == pytest.approx(np.arange(9) * np.pi / 4)


def test_version_7_3_asks_for_h5py(saved, monkeypatch):
    path = saved(MODEL, "7.3")
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(ImportError, match="pip install h5py"):
        read_system(path)


@needs_dolfinx
def test_version_7_3_where_the_hdf5_of_petsc_is_global(saved):
    script = f"""
        from mpi4py import MPI
        import json, sys, dolfinx.fem.petsc, spacetime
        flags = sys.getdlopenflags()
        model = spacetime.read_system({str(saved(MODEL, "7.3"))!r})
        assert sys.getdlopenflags() == flags
        print(json.dumps((model["stiffness"] @ ([1.0] * 5)).tolist()))
    """
    assert json.loads(run_script(script)) == (-A @ np.ones(5)).tolist()


@pytest.mark.parametrize("version", VERSIONS)
def test_a_cut_file_is_refused(saved, version):
    path = saved(MODEL, version)
    content = path.read_bytes()
    for length in range(1, len(content), len(content) // 37):
        path.write_bytes(content[:length])
        with pytest.raises(ValueError, match="m.mat: "):
            read_system(path, observe="outputs")


@pytest.mark.parametrize(("place", "bit"), [(176, 64), (145, 8)], ids=["type", "complex"])
def test_damage_on_which_scipy_would_crash(saved, place, bit):
    path = saved(MODEL, "5")
    content = bytearray(path.read_bytes())
    content[place] ^= bit
    path.write_bytes(content)
    with pytest.raises(ValueError, match="damaged or cut short .*at byte"):
        read_system(path)
