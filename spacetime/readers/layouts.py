"""Where the data lie in a block of numbers: beside an index, below a header, over several lines."""

import math
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from .expected import Expected
from .rows import Dialect, Row

_INDEX_NAME = re.compile(r"|(t|times?|index|step|node|id|unnamed: ?0)( ?[\[(].*)?", re.IGNORECASE)


class Block(NamedTuple):
    """Rows of numbers, and the cells of the line of text above them."""

    rows: list[Row]
    header: list[str] | None
    dialect: Dialect

    def cells(self, place: int) -> list[str]:
        return self.dialect.split(self.rows[place].line)

    def names_its_columns(self) -> bool:
        return len(self.header or ()) == len(self.cells(-1)) > 1


class Layout(NamedTuple):
    values: np.ndarray
    guess: str = ""  # what the user should be told


def find_layout(block: Block, expected: Expected) -> Layout:
    """The plainest way to take what is `expected` from `block`. Raises if there is none."""
    block = _below_evident_header(block)
    doubt = _doubt(block)
    try:
        values = _data(block, expected)
    except ValueError as error:
        if (guess := _header_guess(block)) is not None:
            rest = Block(block.rows[1:], block.cells(0), block.dialect)
            with suppress(ValueError):
                return Layout(_data(rest, expected), guess)
        raise ValueError(". ".join(filter(None, [str(error), doubt]))) from None
    # Had that header been a damaged row, the size would have told us, except in these cases.
    unchecked = expected.record is None and expected.increasing or expected.steps == 2 > len(values)
    return Layout(values, doubt if unchecked else "")


def _doubt(block: Block) -> str:
    """A remark on the header, if it is half numbers and so may be a damaged row."""
    text = block.dialect.delimiter.join(block.header or ())
    words = " ".join(block.header or ()).split()
    numbers = [word for word in words if re.match(r"\W*\d", word)]
    if not numbers or 2 * len(numbers) < len(words) or _counts(words):
        return ""
    return f"The text above line {block.rows[0].number} was taken as a header: {text[:40]!r}"


def _below_evident_header(block: Block) -> Block:
    """A first row of numbers is a header if its corner is empty, or if it alone counts 0, 1, 2."""
    if len(block.rows) < 2:
        return block
    first, second = block.rows[:2]
    cells, below = block.cells(0), block.cells(1)
    cornered = first.indent > second.indent and len(cells) == len(below)
    names = cells[first.indent + first.labelled :]
    counting = len(names) > 2 and _counts(names) and not any(map(str.isdigit, below[-len(names) :]))
    if cornered or (counting and block.header is None):
        return Block(block.rows[1:], cells, block.dialect)
    return block


def _header_guess(block: Block) -> str | None:
    """None unless the first row may be a header. Then a warning, which is empty if it is sure."""
    if len(block.rows) < 2:
        return None
    first = block.rows[0]
    cells = block.cells(0)[first.indent + first.labelled :]
    if cells == ["0"]:
        warning = f'line {first.number}: "0" was taken as the header that pandas writes'
        return warning if len(block.cells(1)) == 1 else ""
    if len(cells) > 1 and _counts(cells):
        return ""
    if len(cells) <= 2 and all(re.fullmatch("[0-9]{1,18}", cell) for cell in cells):
        total = sum(len(row.values or ()) for row in block.rows[1:])
        return "" if total == math.prod(map(int, cells)) else None  # it states the size
    return None


def _counts(cells: list[str]) -> bool:
    return any(cells == [str(start + k) for k in range(len(cells))] for start in (0, 1))


def _data(block: Block, expected: Expected) -> np.ndarray:
    rows = block.rows
    widths = np.array([len(row.values or ()) for row in rows])
    values = np.frombuffer(b"".join(row.values or b"" for row in rows))
    span = f"lines {rows[0].number} to {rows[-1].number}" if rows[1:] else f"line {rows[0].number}"
    indent = min(row.indent for row in rows)
    if shifted := next((row for row in rows if row.indent > indent), None):
        raise ValueError(f"line {shifted.number}, column {indent + 1}: a value is missing")
    tables = []
    if (widths == widths[0]).all():
        tables = [*_without_labels(values.reshape(len(rows), -1), block, expected)]
    for table in tables:
        pandas = expected.increasing and block.cells(0) == ["0"] and table.size > 1
        if expected.fits(*table.shape) and not (pandas and table.flat[1] <= 0):
            return table
    if (records := _unwrapped(values, widths, block, expected)) is not None:
        return records
    if tables:
        hint = _stray_column(tables[0], expected)
        raise ValueError(f"{span}: {expected.mismatch(*tables[0].shape)}{hint}")
    usual = np.bincount(widths).argmax() if len(rows) > 2 else widths[0]
    odd = np.argmax(widths != usual)
    raise ValueError(
        f"line {rows[odd].number} has {widths[odd]} values, where others have {usual}; "
        f"expected {expected.description}"
    )


def _without_labels(table: np.ndarray, block: Block, expected: Expected) -> Iterator[np.ndarray]:
    """`table`, and what is left without one or two columns that count the rows or give times."""
    first, header = block.rows[0], block.header or []
    width = first.indent + first.labelled + table.shape[1]
    if len(header) == width - 1 > 0 and ('"' in first.line or _counts(header)):
        header = ["", *header]  # R leaves out the corner, and blanks cannot show it
    names = header[first.indent + first.labelled :] if len(header) >= width > 1 else []
    for place, title in enumerate(names[: table.shape[1]]):
        if title and _INDEX_NAME.fullmatch(title) and _holds_times(table[:, place], expected):
            order = [place, *np.delete(range(table.shape[1]), place)]
            table, names = table[:, order], [names[k] for k in order]
            break
    for name in [*names, None, None][:2]:
        column, rest = table[:, 0], table[:, 1:]
        timed = _holds_times(column, expected)
        counted = column[0] in (0, 1) and (np.diff(column) == 1).all()
        if not (timed or counted) and name == "" and rest.shape[1] == 1:
            counted = (np.diff(column) > 0).all()  # an index of pandas, such as coordinates
        if not rest.size or not (timed or counted):
            break
        if name is None or not _INDEX_NAME.fullmatch(name):
            yield table
            if len(table) == 1 != expected.steps:  # one row that happens to start with 0 or 1
                return
        table = rest[1:] if timed and len(rest) - 1 == expected.steps else rest
    yield table


def _holds_times(column: np.ndarray, expected: Expected) -> bool:
    if not (expected.steps and expected.times and len(column) - expected.steps in (0, 1)):
        return False
    times = expected.times()
    slack = np.diff(times).min() / 10  # for times that were printed with few digits
    return bool((abs(column - times[-len(column) :]) <= slack).all())


def _stray_column(table: np.ndarray, expected: Expected) -> str:
    rows, columns = table.shape
    if (
        expected.record
        and columns > 1
        and (expected.fits(rows, columns - 1) or expected.fits(rows - 1, columns - 1))
    ):
        times = " nor holds the times of the steps" if expected.steps else ""
        if not expected.fits(rows - 1, columns):
            return f". The first column neither counts the rows{times or ' nor is named an index'}"
    return ""


def _unwrapped(
    values: np.ndarray, widths: np.ndarray, block: Block, expected: Expected
) -> np.ndarray | None:
    """Vectors that run on over several lines, each starting on a new one, as Fortran writes."""
    length = expected.record or (values.size if expected.increasing else 0)
    if not length or values.size % length or widths[0] < 2 or block.rows[0].labelled:
        return None
    records, (full, last) = values.size // length, divmod(length, widths[0])
    if records not in (1, expected.steps) or block.names_its_columns():
        return None
    if widths.tolist() != ([widths[0]] * full + [last] * bool(last)) * records:
        repeats = records == 1 and any("*" in row.line for row in block.rows)
        return values.reshape(1, -1) if repeats else None
    if not last:  # a full rectangle may be a field on a grid, whose order we cannot know
        fortran = all(row.line[0] in " -" and "e" not in row.line for row in block.rows)
        written_by_r = widths[0] == 5 < full
        if block.dialect.delimiter != " " or not (fortran and 2 < widths[0] <= 10 or written_by_r):
            return None
    if expected.increasing and (np.diff(values) <= 0).any():
        return None
    return values.reshape(records, length)
