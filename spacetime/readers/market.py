"""Matrix Market files.

`scipy.io.mmread` allocates what the header claims, and knows neither UTF-16 nor Fortran's numbers.
"""

import re
import warnings

import numpy as np
import scipy.sparse as sparse

from .content import require_room
from .numerals import fault, to_number

_BANNER = re.compile(r"\s*%+\s*MatrixMarket", re.IGNORECASE)
_WORDS = (
    ("matrix",),
    ("coordinate", "array"),
    ("real", "double", "integer", "unsigned-integer", "pattern"),
    ("general", "symmetric", "skew-symmetric", "hermitian"),
)


def find_banner(lines: list[str]) -> int | None:
    """The index of the line that marks a Matrix Market file."""
    return next((index for index, line in enumerate(lines[:100]) if _BANNER.match(line)), None)


def read_market(lines: list[str], banner: int) -> np.ndarray | sparse.coo_array:
    layout, field, symmetry = _read_banner(lines[banner], banner + 1)
    places = [k for k in range(banner + 1, len(lines)) if lines[k].lstrip()[:1] not in "%#"]
    if not places:
        raise ValueError("the file ends before the line with the matrix's size")
    sizes, at = lines[places[0]].split(), f"line {places[0] + 1}"
    names = ["rows", "columns", "entries"][: 2 if layout == "array" else 3]
    if len(sizes) != len(names) or not all(re.fullmatch(r"\+?[0-9]{1,30}", size) for size in sizes):
        raise ValueError(f"{at}: expected the numbers of {', '.join(names)}")
    height, width, *stated = map(int, sizes)
    if not height * width or (symmetry != "general" and height != width):
        raise ValueError(f"{at}: a {symmetry} matrix cannot be {height} × {width}")
    require_room(8 * max(height, width), f"{at}: a matrix of {height} × {width}")
    skew, places = symmetry == "skew-symmetric", places[1:]
    triangle = height * (height + (-1 if skew else 1)) // 2
    count = stated[0] if stated else height * width if symmetry == "general" else triangle
    if len(places) != count:
        cause = ": the file seems cut short" if len(places) < count else ""
        raise ValueError(f"{at} announces {count} entries, but {len(places)} follow{cause}")

    table = _entries(lines, places, 1 if layout == "array" else 2 if field == "pattern" else 3)
    if places and places[-1] == len(lines) - 1 and not lines[-1][-1].isspace():
        warnings.warn(
            f"line {len(lines)} ends without a line break, so its last number may be cut short",
            stacklevel=2,
        )
    values = np.ones(count) if field == "pattern" else table[:, -1]
    if layout == "array" and symmetry == "general":
        return values.reshape(width, height).T
    if layout == "array":
        columns, rows = np.triu_indices(height, int(skew))
    else:
        rows, columns = _indices(table[:, :2], (height, width), places)
    if symmetry != "general":
        _require_one_triangle(rows, columns, places, symmetry)
        off = rows != columns
        values = np.append(values, -values[off] if skew else values[off])
        rows, columns = np.append(rows, columns[off]), np.append(columns, rows[off])
    return sparse.coo_array((values, (rows, columns)), shape=(height, width))


def _read_banner(line: str, number: int) -> list[str]:
    words = _BANNER.sub("", line).lower().split()
    if "complex" in words:
        raise ValueError(f"line {number}: the matrix is complex; only real data is supported")
    for word, known in zip([*words, "", "", "", ""], _WORDS, strict=False):
        if word not in known:
            raise ValueError(f"line {number}: expected {' or '.join(known)}, not {word[:40]!r}")
    if words[1:3] == ["array", "pattern"]:
        raise ValueError(f"line {number}: an array cannot be a pattern")
    return words[1:4]


def _entries(lines: list[str], places: list[int], width: int) -> np.ndarray:
    """The `width` numbers on each of these lines."""
    try:
        body = [lines[place] for place in places] or ["0 " * width]
        table = np.loadtxt(body, comments="%", ndmin=2)[: len(places)]
        if table.shape == (len(places), width) and not np.isnan(table).any():
            return table
    except ValueError:
        pass  # Fortran's numbers or decimal commas; or else a fault, whose line we find now
    mark = "." if any("." in lines[place] for place in places) else ","
    table = np.empty((len(places), width))
    for row, place in zip(table, places, strict=True):
        cells = lines[place].partition("%")[0].split()
        if len(cells) != width:
            raise ValueError(f"line {place + 1}: expected {width} numbers, not {len(cells)}")
        values = [to_number(cell, mark) for cell in cells]
        if None in values:
            raise ValueError(f"line {place + 1}: {fault(cells[values.index(None)])}")
        row[:] = values
    return table


def _indices(pairs: np.ndarray, shape: tuple[int, int], places: list[int]) -> np.ndarray:
    wrong = ((pairs < 1) | (pairs > shape) | (pairs != np.floor(pairs))).any(axis=1)
    if wrong.any():
        row, column = pairs[wrong.argmax()]
        raise ValueError(
            f"line {places[wrong.argmax()] + 1}: a matrix of {shape[0]} × {shape[1]} has no entry "
            f"({row:.15g}, {column:.15g}). Matrix Market counts from 1"
        )
    return pairs.T.astype(np.int64) - 1


def _require_one_triangle(
    rows: np.ndarray, columns: np.ndarray, places: list[int], symmetry: str
) -> None:
    """An entry that is stored along with its mirror image might count once or twice."""
    above, below = rows < columns, rows > columns
    if above.any() and below.any():
        twice = above & np.isin(rows + 1j * columns, (columns + 1j * rows)[below])
        if twice.any():
            raise ValueError(
                f"line {places[twice.argmax()] + 1}: a {symmetry} file holds one triangle, but "
                "this entry's mirror image is there too. If it holds both, call it general"
            )
