"""Numbers as programs and people write them."""

import re

# Fortran writes 1.0D-3, and drops the letter from 1.0-100.
_EXPONENT = r"(?:[eEdDqQ](?P<power>[-+]?\d+)|(?P<bare>[-+]\d{3}))?"
_PATTERNS = {
    mark: re.compile(
        rf"(?P<sign>[-+]?)(?=[{mark}]?\d)"
        rf"(?P<whole>\d*|[1-9]\d{{0,2}}(?P<gap>[{other}' ])\d{{3}}(?:(?P=gap)\d{{3}})*)"
        rf"(?:[{mark}](?P<part>\d*))?{_EXPONENT}",
        re.ASCII,
    )
    for mark, other in (".,", ",.")
}
_INFINITY = re.compile(r"[-+]?inf(inity)?", re.IGNORECASE | re.ASCII)
_MISSING = re.compile(r"[-+]?nan|n/?a|null|none|missing|#[a-z/0]+[!?]?|\*+|-+|\?", re.IGNORECASE)
_COMPLEX = re.compile(r"\(?[-+]?[\d.][-+\d.eE ]*[ij]\)?|\([-+\d.eEdD ]+(,[-+\d.eEdD ]*\)?)?")


def to_number(cell: str, mark: str = ".") -> float | None:
    """The value of `cell` with this decimal `mark`, or None. NaN is not a number."""
    found = _PATTERNS[mark].fullmatch(cell)
    if found is None or (found["bare"] and not found["part"]):
        return float(cell) if _INFINITY.fullmatch(cell) else None
    whole = found["whole"].replace(found["gap"] or " ", "")
    power = found["power"] or found["bare"] or 0
    return float(f"{found['sign']}{whole}.{found['part'] or 0}e{power}")


def is_missing(cell: str) -> bool:
    """Whether `cell` is what a program writes where it has no value."""
    return bool(_MISSING.fullmatch(cell))


def fault(cell: str) -> str:
    """Why `cell` cannot be read."""
    shown = repr(cell if len(cell) < 40 else cell[:37] + "...")
    if not cell or is_missing(cell):
        return f"a value is missing ({shown if cell else 'an empty cell'})"
    if _COMPLEX.fullmatch(cell):
        return f"{shown} is complex; only real data is supported"
    return f"{shown} is not a number"
