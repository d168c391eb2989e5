"""Numbers from cells as people type them: `48,52`, `12 500`, `3500 ft`, `FL350`, `48°31'N`."""

import re
import unicodedata
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._errors import InputError
from ._units import UNITS, find_unit

TEXT: Any = pd.Series([""]).dtype
MISSING = frozenset(
    {"", "na", "n/a", "#n/a", "n.a.", "<na>", "nan", "-nan", "nat", "null", "none", "nil", "\\n"}
    | {"missing", "unknown", "m", "vrb"}
)
_PUNCTUATION = re.compile(r"[-\u2013\u2014/?.*_]+")
_SPACED = re.compile(r"[+-]?\d{1,3}([ '\u2019]\d{3})+([.,]\d*)?")
_WITH_SUFFIX = re.compile(r"([+-]?[\d.,][\d.,' \u2019]*(?:[eE][+-]?\d+)?)\s*(.*)")
_SEXAGESIMAL = re.compile(
    r"([+-]?)(\d{1,3})[°o:d ]\s*(\d\d?(?:[.,]\d+)?)['\u2032\u2019:m ]?\s*"
    r"(?:(?<!\d)(\d\d?(?:[.,]\d+)?)(?:\"|''|\u2032\u2032|\u201d|s)?)?"
)
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_GROUPED = {
    ".": re.compile(r"[+-]?\d{1,3}(,\d\d)*(,\d{3})+(\.\d*)?"),
    ",": re.compile(r"[+-]?\d{1,3}(\.\d{3})+(,\d*)?"),
}
_DECIMAL = re.compile(r"[+-]?\d*([.,])\d+([eE][+-]?\d+)?")
_HEMISPHERES = {"latitude": {"N": 1, "S": -1}, "longitude": {"E": 1, "W": -1}}
_POINTS = "N NNE NE ENE E ESE SE SSE S SSW SW WSW W WNW NW NNW"
_COMPASS = {point: 22.5 * index for index, point in enumerate(_POINTS.split())} | {"CALM": 0.0}
_THOUSANDS = ("height", "pressure", "time")  # nothing else gets as large as 1,234


class Numbers(NamedTuple):
    """A column's values, the size of any unit typed in each cell (else NaN), and its faults."""

    values: np.ndarray
    sizes: np.ndarray | None = None
    unreadable: np.ndarray | None = None


def is_missing(text: str) -> bool:
    """Whether a cell is one of the usual ways to say that there is no value."""
    text = text.strip().lower()
    return text in MISSING or bool(_PUNCTUATION.fullmatch(text))


def is_numeric(column: pd.Series) -> bool:
    return column.dtype.kind in "iuf"


def distinct_texts(column: Any) -> tuple[np.ndarray, list[str]]:
    """Each cell's index in a list of distinct texts. Missing cells get -1 and the last is blank."""
    try:
        codes, distinct = pd.factorize(getattr(column, "array", column))
    except TypeError:  # cells that hold lists
        codes, distinct = pd.factorize(pd.Series(column).map(str, na_action="ignore"))
    texts = np.asarray(distinct).tolist() if column.dtype.kind == "O" else distinct.tolist()
    return codes, [text if type(text) is str else as_text(text) for text in texts] + [""]


def text_array(texts: Any, codes: np.ndarray) -> Any:
    """The reverse of `distinct_texts`, in the type that pandas gives to text."""
    return pd.array(texts, TEXT).take(codes, allow_fill=True)


def as_text(value: object) -> str:
    """A cell of any type as its user would have typed it."""
    if isinstance(value, bytes):
        return value.decode("utf-8", "replace").rstrip("\0")
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e18:
        return str(int(value))
    return str(value)


def decimal_marks(texts: Iterable[str]) -> set[str]:
    """The decimal marks that these cells prove to be in use."""
    marks = set()
    for text in texts:
        found = _WITH_SUFFIX.fullmatch(text.strip())
        digits = re.sub("[ '\u2019]", "", found[1]) if found else ""
        if not _EITHER.fullmatch(digits):
            if found := _DECIMAL.fullmatch(digits):
                marks.add(found[1])
            else:
                marks.update(mark for mark, form in _GROUPED.items() if form.fullmatch(digits))
    return marks


def read_numbers(
    column: pd.Series, role: str, decimal: str | None, table_marks: Callable[[], set[str]]
) -> Numbers:
    """Read a column of any type. `table_marks` is asked only about cells such as `1,234`."""
    if is_numeric(column):
        return Numbers(column.to_numpy(np.float64, na_value=np.nan))
    codes, texts = distinct_texts(column)
    mark = decimal
    if mark is None and role in _THOUSANDS:
        mark = _decimal_mark(texts, str(column.name), table_marks)
    values = np.full(len(texts), np.nan)
    sizes = np.full(len(texts), np.nan)
    unreadable = np.zeros(len(texts), bool)
    for index, text in enumerate(texts):
        try:
            values[index] = _plain_number(text, mark)
        except ValueError:
            try:
                values[index], sizes[index] = _decorated_number(text, role, mark)
            except ValueError:
                unreadable[index] = not is_missing(text)
    return Numbers(
        values[codes], None if np.isnan(sizes).all() else sizes[codes], unreadable[codes]
    )


def _decimal_mark(texts: list[str], name: str, table_marks: Callable[[], set[str]]) -> str | None:
    either = re.compile(rf"\s*({_EITHER.pattern})(?![\d.,eE])")
    doubtful = [found[1] for found in map(either.match, texts) if found]
    if not doubtful:
        return None
    marks = decimal_marks(texts) or table_marks()
    if len(marks) == 1:
        return marks.pop()
    # With nothing to go by, a point is a decimal point, unless every value would then be tiny.
    if not marks and "," not in "".join(doubtful) and max(map(float, doubtful)) >= 100:
        return "."
    raise InputError(
        f"{doubtful[0]!r} in column {name!r} could have a decimal mark or a thousands separator; "
        'give the decimal mark with --decimal . or --decimal , (in Python, decimal=",")'
    )


def _plain_number(text: str, mark: str | None) -> float:
    """With no mark given, a lone point or comma is the decimal mark."""
    if "_" in text:  # which float() would allow
        raise ValueError(text)
    if mark and ("," if mark == "." else ".") in text and _GROUPED[mark].fullmatch(text.strip()):
        text = text.replace("," if mark == "." else ".", "")
    try:
        return float(text.replace(",", "."))
    except ValueError:
        if mark is None and len(marks := decimal_marks([text])) == 1:
            return _plain_number(text, marks.pop())
        raise


def _decorated_number(text: str, role: str, mark: str | None) -> tuple[float, float]:
    text = unicodedata.normalize("NFKC", text).strip().lstrip("'")
    text = text.replace("\u2212", "-").replace("\u2013", "-")
    if found := re.fullmatch(r"\(([\d.,' ]+)\)|([\d.,' ]+)-", text):  # a spreadsheet's negatives
        text = f"-{found[1] or found[2]}"
    if role == "wind_direction" and text.upper() in _COMPASS:
        return _COMPASS[text.upper()], 1.0
    if role == "height" and (found := re.fullmatch(r"FL? ?(\d{1,3})", text, re.IGNORECASE)):
        return float(found[1]), UNITS[role]["fl"].size
    if role in _HEMISPHERES:
        return _coordinate(text, _HEMISPHERES[role], mark)
    found = _WITH_SUFFIX.fullmatch(text)
    unit = find_unit(role, found[2]) if found and found[2] and role in UNITS else None
    if not found or (found[2] and not unit):
        raise ValueError(text)
    digits = found[1].strip()
    if _SPACED.fullmatch(digits):
        digits = re.sub("[ '\u2019]", "", digits)
    return _plain_number(digits, mark), unit.size if unit else np.nan


def _coordinate(text: str, signs: dict[str, int], mark: str | None) -> tuple[float, float]:
    letters = [letter for letter in (text[:1].upper(), text[-1:].upper()) if letter in signs]
    text = text.strip("".join(signs) + "".join(signs).lower() + " °o")
    if len(letters) > 1 or (letters and text.startswith("-")):
        raise ValueError(text)
    if found := _SEXAGESIMAL.fullmatch(text):
        minutes, seconds = _plain_number(found[3], None), _plain_number(found[4] or "0", None)
        if max(minutes, seconds) >= 60:
            raise ValueError(text)
        value = int(found[1] + "1") * (int(found[2]) + minutes / 60 + seconds / 3600)
    else:
        value = _plain_number(text, mark)
    return (signs[letters[0]] * value, 1.0) if letters else (value, np.nan)


def shortest_decimals(values: np.ndarray) -> np.ndarray:
    """float32 as the float64 of its shortest decimal, so that 11.8 stays 11.8."""
    with np.errstate(invalid="ignore"):  # a signalling NaN
        wide = values.astype(np.float64)
        rest = np.flatnonzero((np.abs(wide) > 1e-10) & (np.abs(wide) < 1e6))
    scale = 10.0 ** (5 - np.floor(np.log10(np.abs(wide[rest]))))
    for _ in range(4):  # six digits, then up to nine, which always suffice
        rounded = np.rint(wide[rest] * scale) / scale
        same = rounded.astype(np.float32) == values[rest]
        wide[rest[same]] = rounded[same]
        rest, scale = rest[~same], 10 * scale[~same]
    return wide
