"""Matrices and vectors from the files that people have. Internal to `spacetime solve`.

A reader returns finite numbers of the expected shape, or raises `ValueError` with the flag, the
file, the line where there is one, and the cause.
"""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ddprec.runtime.files import PathLike
from ddprec.runtime.memory import TooLarge

from .content import read_content, require_room, text_lines
from .expected import Expected, a_matrix, a_series, a_vector, some_times
from .market import find_banner, read_market
from .numpy_files import read_npy, read_npz
from .tables import read_table

Array = Any  # a NumPy array, or a `scipy.sparse.coo_array`


@dataclass(frozen=True)
class InputFile:
    """The file for the keyword `name` of a problem. `mark` is the decimal mark, if it is known."""

    name: str
    path: PathLike
    mark: str | None = None

    def matrix(self, shape: tuple[int, int]) -> Array:
        with self._named():
            return self._read(a_matrix(shape))

    def mass_matrix(self, size: int | None = None) -> Array:
        """A square matrix. It has an entry in each row, so the file's size bounds its own."""
        with self._named():
            matrix = self._read(a_matrix((size, size) if size else None))
            if matrix.size < matrix.shape[0]:
                raise ValueError(
                    f"the matrix is singular: it has {matrix.shape[0]} rows, "
                    f"but only {matrix.size} entries"
                )
            return matrix

    def vector(self, size: int, *, infinite: bool = False) -> np.ndarray:
        with self._named():
            return _dense(self._read(a_vector(size), infinite)).ravel()

    def series(self, size: int, steps: int, times: Callable[[], np.ndarray]) -> np.ndarray:
        """One vector, or a row for each step. `times` gives t₀…t_N."""
        with self._named():
            values = _dense(self._read(a_series(size, steps, times)))
            if values.shape == (steps, size) or values.size == size:
                return values.ravel() if values.size == size else values
            if size > 1:
                warnings.warn(
                    "each column was taken as a step. With as many steps as unknowns, "
                    "each row would be",
                    stacklevel=1,
                )
            return values.T

    def times(self, steps: int | None = None) -> np.ndarray:
        with self._named():
            return _dense(self._read(some_times(steps))).ravel()

    def _read(self, expected: Expected, infinite: bool = False) -> Array:
        content = read_content(Path(self.path))
        if content[:6] == b"\x93NUMPY":
            values: Array = read_npy(content)
        elif content[:4] in (b"PK\x03\x04", b"PK\x05\x06"):
            values = read_npz(content, self.name)
        elif (banner := find_banner(lines := text_lines(content))) is not None:
            values = read_market(lines, banner)
        else:
            values = read_table(lines, expected, self.mark)
        if values.ndim != 2:
            sizes = [size for size in values.shape if size != 1]
            if len(sizes) > 2:
                raise ValueError(f"expected {expected.description}, but found shape {values.shape}")
            values = values.reshape([*sizes, 1, 1][:2])
        if 0 in values.shape or not expected.fits(*values.shape):
            raise ValueError(expected.mismatch(*values.shape))
        _require_numbers(values, infinite)
        return values

    @contextmanager
    def _named(self) -> Iterator[None]:
        """Put the flag and the file before each error and warning."""
        name = f"--{self.name.replace('_', '-')} {self.path}"
        try:
            with warnings.catch_warnings(record=True) as caught, np.errstate(all="ignore"):
                warnings.simplefilter("always", UserWarning)
                yield
        except OSError as error:
            raise ValueError(f"{name}: cannot read it ({error.strerror})") from None
        except ValueError as error:
            kind = TooLarge if isinstance(error, TooLarge) else ValueError
            raise kind(f"{name}: {error}") from None
        for warning in caught:
            warnings.warn(f"{name}: {warning.message}", stacklevel=4)


def _dense(values: Array) -> np.ndarray:
    if isinstance(values, np.ndarray):
        return values
    require_room(8 * values.shape[0] * values.shape[1], f"an array of shape {values.shape}")
    return values.toarray()


def _require_numbers(values: Array, infinite: bool) -> None:
    entries = values if isinstance(values, np.ndarray) else values.data
    wrong = np.isnan(entries) if infinite else ~np.isfinite(entries)
    if wrong.any():
        k = wrong.argmax()
        dense = isinstance(values, np.ndarray)
        row, column = divmod(k, values.shape[1]) if dense else (values.row[k], values.col[k])
        raise ValueError(
            f"the value in row {row + 1}, column {column + 1} of the data is "
            f"{'NaN' if np.isnan(entries.flat[k]) else 'infinite'}"
        )
