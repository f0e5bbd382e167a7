"""MATLAB's .mat files of version 7.3, which are HDF5 files.

A full matrix is a dataset that holds its transpose. A struct is a group. So is a sparse matrix,
with compressed columns in `data`, `ir` and `jc`, and its number of rows in `MATLAB_sparse`.
"""

import io
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from ddprec.runtime import stack
from ddprec.runtime.memory import TooLarge

from .content import Array, Content, require_room
from .numpy_files import sparse_matrix
from .variables import Variables, unreadable

if TYPE_CHECKING:
    import h5py

NO_MATRIX = "it is text, a cell array or an array of structs, and not a matrix of numbers"
OBJECT = "it is a MATLAB object, which only MATLAB can read. Save its matrices as variables"


def hdf5_variables(content: Content) -> Variables:
    if (library := stack.h5py()) is None:
        raise stack.MissingDependency(
            "A MATLAB file of version 7.3 needs h5py. Install it with `pip install h5py`, "
            "or save the file in MATLAB with -v7."
        )
    variables: dict[str, Callable[[], Array]] = {}

    def note(path: str, item: "h5py.Dataset | h5py.Group") -> None:
        if path.startswith("#") or "MATLAB_sparse" in item.parent.attrs:  # parts of others
            return
        name, kind = path.replace("/", "."), np.bytes_(item.attrs.get("MATLAB_class", "double"))
        if "MATLAB_object_decode" in item.attrs:
            variables[name] = unreadable(OBJECT)
        elif kind in (b"char", b"cell"):
            variables[name] = unreadable(NO_MATRIX)
        elif "MATLAB_sparse" in item.attrs:
            variables[name] = partial(_sparse, item)
        elif isinstance(item, library.Dataset):
            variables[name] = partial(_full, item)

    with _damage_named():
        library.File(io.BytesIO(content)).visititems(note)  # which follows no link to another file
    return variables


def _full(dataset: "h5py.Dataset") -> np.ndarray:
    with _damage_named():
        empty, dtype = dataset.attrs.get("MATLAB_empty", 0), dataset.dtype
    if empty:  # the dataset then holds the shape
        return np.empty((0, 0))
    if dtype.names == ("real", "imag"):
        raise ValueError("it is complex; only real data is supported")
    if dtype.kind not in "biuf":
        raise ValueError(NO_MATRIX)
    with _damage_named():
        require_room(2 * dataset.nbytes, f"an array of shape {dataset.shape[::-1]}")
        return np.asarray(dataset[()]).T


def _sparse(group: "h5py.Group") -> Array:
    with _damage_named():
        rows, starts = int(group.attrs["MATLAB_sparse"]), group["jc"]
        stored = {"indices": group["ir"], "data": group["data"]} if "data" in group else {}
    arrays = {"indices": np.empty(0, int), "data": np.empty(0)}  # of a matrix of zeros
    arrays |= {key: _full(each).ravel() for key, each in {**stored, "indptr": starts}.items()}
    arrays["shape"] = np.array([rows, len(arrays["indptr"]) - 1])
    if arrays["shape"].min() <= 0:
        return np.empty((0, 0))
    return sparse_matrix(b"csc", arrays.__getitem__)


@contextmanager
def _damage_named() -> Iterator[None]:
    try:
        yield
    except TooLarge:
        raise
    except Exception as error:  # h5py raises errors of many kinds
        raise ValueError(f"the MATLAB file is damaged or cut short ({error})") from None
