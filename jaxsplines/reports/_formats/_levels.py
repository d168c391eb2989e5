"""Reading a table of model levels: hybrid coefficients a and b, or the levels themselves."""

import csv
import re
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np
import pandas as pd

from ..._errors import InputError
from ..._host._files import PathLike
from ...vertical import Levels, hybrid_levels
from .._parsing._numbers import decimal_marks, read_numbers
from ._text._reading import split_line, to_utf8

# The semicolon comes first, so that a lone column with decimal commas stays whole.
_DELIMITERS = ";\t,| "
_HEADINGS = {
    "a": re.compile(r"a[kn]?(?P<unit>[hk]?pa|mb|mbar)?"),
    "b": re.compile(r"b[kn]?"),
    "t": re.compile(r"t|sigma|eta"),
    "level": re.compile(r"levels?"),
}
_COMMENT = re.compile(r"!|#(?!(DIV/0|VALUE|REF|NUM|NULL)!|N/A|NAME\?)")
_RULE = re.compile(r"[-=:|+ ]*[-=]{3}[-=:|+ ]*|```\w*|[\s,;|\"]*[,;|][\s,;|\"]*")
_NUMBER = re.compile(r'"?\d*[.,]\d+([eEdD][+-]?\d+)?"?')
_FRACTIONS = re.compile(r'(?=.*[.,]\d)[-+\d.,;|\s"eEdD]+')
_NO_UNIT = re.compile(r"-|[(\[][-1]?[)\]]|dimensionless")
_PASCALS = {"pa": 1.0, "hpa": 100.0, "mb": 100.0, "mbar": 100.0, "kpa": 1000.0}

Line = tuple[int, str]
Row = tuple[int, list[str]]


def read_levels(path: PathLike, *, surface_pressure: float = 101325.0) -> Levels:
    """Read a text table of model levels, from the top down, as `jaxsplines operators` does.

    **Arguments:**

    - `path`: has columns a and b of hybrid half levels, or one column t of full levels.
    - `surface_pressure`: in Pa, for hybrid levels.

    **Returns:** `vertical.Levels` of float64 NumPy arrays; `half` is `None` for a column t.
    """
    try:
        columns = _read_columns(Path(path))
        if "t" in columns:
            return Levels(columns["t"], None)
        with jax.enable_x64(True):
            levels = jax.device_get(hybrid_levels(columns["a"], columns["b"], surface_pressure))
        if not (rises := np.diff(levels.half, prepend=-1e-300) > 0).all():
            raise InputError(
                f"at a surface pressure of {surface_pressure:g} Pa, half level {rises.argmin()} is"
                " negative, unsorted or repeated; they must increase strictly, from the top down"
            )
        if abs(levels.half[-1] - 1) > 1e-6:
            raise InputError(
                "the last row is not the surface (a = 0, b = 1), so the table is cut short or does"
                " not hold half levels"
            )
        return levels
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


def _read_columns(path: Path) -> dict[str, np.ndarray]:
    """The columns `a` (Pa) and `b` of the half levels, or else the column `t` of full levels."""
    text = to_utf8(path.expanduser().read_bytes(), None)[0].decode()
    lines = [(number, line.rstrip(" \t,;")) for number, line in enumerate(text.split("\n"), 1)]
    places, unit, rows = _find_table(lines)
    below = rows[0][1] if rows else []
    if below and "a" in places and _plain(below[places["a"]]) in _PASCALS:
        unit, rows = _plain(below[places["a"]]), rows[1:]
    elif all(map(_NO_UNIT.fullmatch, below)) and below != ["-"]:  # Alone, that is a missing level.
        rows = rows[1:]
    if not rows:
        raise InputError("it has a header but no levels")
    texts = {name: [cells[place] for _, cells in rows] for name, place in places.items()}
    marks = decimal_marks(text for column in texts.values() for text in column)
    if len(marks) > 1:
        raise InputError("it mixes decimal points and decimal commas; use points throughout")
    numbers = [number for number, _ in rows]
    columns = {name: _numbers(name, column, numbers, marks) for name, column in texts.items()}

    if "a" in columns:
        # No hybrid coordinate has so small an a in Pa, and in hPa the levels would still look fine.
        if unit is None and 0 < columns["a"].max(initial=0) < 1000:
            raise InputError(
                f"column a reaches only {columns['a'].max():g}, so may not be in Pa; head it a_Pa"
                " or a_hPa (multiply a dimensionless a by its reference pressure first)"
            )
        columns["a"] = columns["a"] * _PASCALS[unit or "pa"]
    return columns


def _plain(heading: str) -> str:
    return re.sub(r"[\W_]", "", heading.lower())


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":  # Keep a bracketed unit with its heading.
        line = re.sub(r"\s+(?=[(\[])", "", " ".join(line.split()))
    try:
        return [cell.strip() for cell in split_line(line, delimiter)]
    except csv.Error as error:
        raise InputError(f"it is not a table: {error}") from error


def _is_remark(line: str) -> bool:
    """Whether a line is a comment or a rule. A spreadsheet's `#DIV/0!` is neither."""
    return bool(_COMMENT.match(line.lstrip(' \t"')) or _RULE.fullmatch(line))


def _find_table(lines: list[Line]) -> tuple[dict[str, int], str | None, list[Row]]:
    """The place of each wanted column, the unit in the heading of a, and the rows below."""
    body = [line for line in lines if line[1].strip('"') and not _is_remark(line[1])]
    if not body:
        raise InputError("it holds no levels")
    # A title may mention the names, so the header is the last line before the numbers to have them.
    first = next((number for number, line in body if _FRACTIONS.fullmatch(line)), body[-1][0] + 1)
    for number, line in reversed(lines[: first - 1]):
        below = [line for line in body if line[0] > number]
        for delimiter in _DELIMITERS:
            header = _split(line.lstrip("#! "), delimiter)
            is_prose = delimiter == " " and below and len(_split(below[0][1], " ")) != len(header)
            if not is_prose and (places := _find_columns(header, number)):
                if len(header) == 1:
                    _refuse_blanks(lines, below)
                heading = _HEADINGS["a"].fullmatch(_plain(header[places.get("a", 0)]))
                rows = list(_rows(below, delimiter, len(header), max(places.values())))
                return places, heading["unit"] if heading else None, rows

    if _NUMBER.fullmatch(body[0][1].strip()):
        _refuse_blanks(lines, body)
        return {"t": 0}, None, list(_rows(body, ";", 1, 0))
    raise InputError(
        "no header names the levels; give columns a and b (hybrid half levels), or one column t"
        " (pressure over surface pressure)"
    )


def _refuse_blanks(lines: list[Line], column: list[Line]) -> None:
    """In a lone column an empty line among the numbers may be a level that was left out."""
    for number, line in lines[max(column[0][0] - 2, 0) : column[-1][0]] if column else []:
        if line == '""' or (not line and number > column[0][0]):
            raise InputError(f"line {number} is empty; give its level or remove the line")


def _find_columns(header: list[str], line: int) -> dict[str, int]:
    found = {
        name: [place for place, cell in enumerate(header) if pattern.fullmatch(_plain(cell))]
        for name, pattern in _HEADINGS.items()
    }
    if found["a"] and found["b"]:
        wanted = {"a": found["a"], "b": found["b"]}
    elif found["t"] or found["level"]:
        wanted = {"t": found["t"] or found["level"]}
    else:
        return {}
    for places in wanted.values():
        if len(places) > 1:
            first, second = (header[place] for place in places[:2])
            raise InputError(f"line {line} has both {first!r} and {second!r}; keep one of them")
    return {name: places[0] for name, places in wanted.items()}


def _rows(lines: list[Line], delimiter: str, width: int, last: int) -> Iterator[Row]:
    for number, line in lines:
        cells = _split(line, delimiter)
        # Between spaces a missing cell leaves no mark, so the others would slip a column.
        if len(cells) <= (width - 1 if delimiter == " " else last) or any(cells[width:]):
            raise InputError(f"line {number} has {len(cells)} cells, but the header has {width}")
        yield number, cells


def _numbers(name: str, texts: list[str], lines: list[int], marks: set[str]) -> np.ndarray:
    cells = pd.Series(
        [re.sub(r"(?<=[\d.])[dD](?=[+-]?\d)", "e", text) for text in texts], dtype=object
    )
    # With no role, a cell that carries a unit of its own is unreadable rather than converted.
    values = read_numbers(cells, "", next(iter(marks), "."), set).values
    if not np.isfinite(values).all():
        at = int(np.argmin(np.isfinite(values)))
        raise InputError(
            f"line {lines[at]} has {texts[at]!r} in column {name}, which is not a number"
        )
    return values
