"""Delimited text: its encoding, delimiter and header, and rows that do not fit the header."""

import codecs
import csv
import io
import re
from collections.abc import Hashable, Iterator, Mapping
from functools import partial
from itertools import islice, pairwise
from typing import Any

import numpy as np
import pandas as pd

from ...._errors import InputError, NoReportsError
from ...._host._extras import ignoring
from ..._parsing._columns import find_columns
from ..._parsing._numbers import TEXT
from ..._parsing._options import Options
from ..._parsing._source import Source, counted
from ..._parsing._units import UNITS
from .._content import check_size
from .._header import HEADER_ROWS, column_names, drop_padding, find_header, is_rule, units_in_row
from ._writing import unprotected

UNREAD_COLUMN = "unread_line"

_DELIMITERS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars", " ": "spaces"}
_LONGEST_LINE = 100_000
_LARGE = 2**24  # bytes; beyond this, memory matters more than giving 48.50 back as typed
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_ENCODING_HINT = 'name the encoding with --encoding (in Python, encoding="cp1250")'
_ESCAPED_1252 = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)
}
# Before 3.1, pandas by default rounds the last digit of some numbers wrongly.
_OLD_PANDAS = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
_EXACT_FLOATS: dict[str, Any] = {"float_precision": "round_trip"} if _OLD_PANDAS else {}


def read_text(content: bytes, options: Options, encoding: str | None) -> Source:
    """A table of text, except that measurements which are all plain numbers come as numbers."""
    content, encoding_note = to_utf8(content, encoding)
    stream = io.BytesIO(content)
    lines = list(islice(iter(lambda: stream.readline(_LONGEST_LINE + 1), b""), HEADER_ROWS))
    if max(map(len, lines)) > _LONGEST_LINE:
        raise InputError(f"it has a line of over {_LONGEST_LINE:,} bytes, so is not a table")
    texts = [line.decode().rstrip("\n") for line in lines]
    delimiter, header_at = _find_dialect(texts, options.columns)
    header, header_lines = _header_cells(texts[header_at:], delimiter)
    first = header_at + header_lines
    below = next((at for at in range(first, len(texts)) if texts[at].strip(delimiter + " ")), None)
    units = {}
    if below is not None:
        units = units_in_row(column_names(header), split_line(texts[below], delimiter))
        first = below + 1 if units else first
    source = Source(pd.DataFrame(), units, title=" ".join(texts[:header_at]), kind="typed")
    source.notes.append(f"text separated by {_DELIMITERS[delimiter]}, {encoding_note}")
    if source.title.strip():
        source.notes.append(f"header on line {header_at + 1}")
    body = content[sum(map(len, lines[:first])) :]
    del content, stream
    if _has_row_names(texts[first:], delimiter, len(header)):
        header = ["", *header]

    # Where a comma may be the decimal mark, 1.234 may be a thousand: leave those to be interpreted.
    plain = options.decimal != "," and delimiter != ";" and (delimiter == "," or b"," not in body)
    names = column_names(header)

    def parse(body: bytes, delimiter: str) -> tuple[pd.DataFrame | None, pd.DataFrame | None]:
        found = find_columns(names, options.columns) if body and plain else {}
        measured = {column.position for role in UNITS for column in found.get(role, [])}
        return split_cells(body, delimiter, names, measured, spelt=plain and len(body) < _LARGE)

    table, unread = None, {}
    rows = body.count(b"\n") + (not body.endswith(b"\n"))
    filled = rows - sum(len(gap[0]) - 1 for gap in re.finditer(b"\n\n+", body))
    check_size(8 * len(header) * filled, filled)
    if _is_regular(body, delimiter, len(header), rows):
        table, source.spelt = parse(body, delimiter)
    if table is None:
        body, unread = _regularise(body, delimiter, len(header), first, source.notes)
        table, source.spelt = parse(body, ",")
    if table is None:
        raise InputError("its rows cannot be split into columns; look for a stray quotation mark")
    if unread:
        lost = pd.Series({row: text for row, (_, text) in unread.items()})
        for cells in (table,) if source.spelt is None else (table, source.spelt):
            cells.insert(len(header), UNREAD_COLUMN, lost.reindex(table.index), True)
        header = [*header, ""]
        source.losses.append(
            f"{counted(len(unread), 'line')} with too many or too few cells kept unread in column "
            f"{UNREAD_COLUMN!r}, the first being line {next(iter(unread.values()))[0]}"
        )
    source.table = unprotected(table) if b"'" in body or "'" in "".join(header) else table
    drop_padding(source, header)
    return source


def to_utf8(content: bytes, encoding: str | None) -> tuple[bytes, str]:
    """The content in UTF-8 with plain line ends, and a note on what it was."""
    marked = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    head = content[:4096]
    if marked is None and 4 * head.count(0) > len(head):
        even, odd = head[::2].count(0), head[1::2].count(0)
        marked = "utf-16-le" if odd > 9 * even else "utf-16-be" if even > 9 * odd else None
    name = marked or encoding or "utf-8"
    note = name.upper()
    try:
        if name != "utf-8" or not content.isascii():
            content = content.decode(name).replace("\ufeff", "").encode()
    except LookupError:
        raise InputError(f"the encoding {encoding!r} is unknown") from None
    except UnicodeError as error:
        if encoding or name != "utf-8":
            raise InputError(f"it is not valid {note} ({error}); {_ENCODING_HINT}") from error
        content, note = _mended(content)
    content = content.rstrip(b"\0\x1a")
    if len(re.findall(rb"[\x00-\x08\x0e-\x19]", content[:4096])) > 3:
        raise InputError("it is not text, BUFR, netCDF, ODB-2, Parquet or Excel")
    if (zero := content.find(0)) >= 0:
        line = content.count(b"\n", 0, zero) + 1
        raise InputError(f"line {line} holds a zero byte, so the text is damaged; remove it")
    if b"\r" in content:
        content = re.sub(rb"\r+\n?", b"\n", content)
    if not content.strip():
        raise NoReportsError("it is empty")
    return content, note


def _mended(content: bytes) -> tuple[bytes, str]:
    """UTF-8 with some stray bytes, or else Windows-1252, in which little looks like UTF-8.

    Numbers and times read alike in every code page, and distinct ids stay distinct.
    """
    text = content.decode("utf-8", "surrogateescape")
    strays = len(text) - len(sound := content.decode("utf-8", "ignore"))
    letters = len(sound) - len(sound.encode("ascii", "ignore"))
    note = f"UTF-8 but for {counted(strays, 'byte')}"
    if 10 * letters < strays and not text.startswith("\ufeff"):
        text, note = content.decode("ascii", "surrogateescape"), "not UTF-8, so"
    mended = text.translate(_ESCAPED_1252).replace("\ufeff", "").encode()
    return mended, f"{note} taken as Windows-1252; if names look wrong, {_ENCODING_HINT}"


def _reader(lines: Any, delimiter: str) -> Any:
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def split_line(line: str, delimiter: str) -> list[str]:
    """The cells of one line. A space as the delimiter stands for any run of blanks."""
    return next(_reader([line], delimiter), [])


def _find_dialect(lines: list[str], columns: Mapping[str, Hashable | None]) -> tuple[str, int]:
    """The delimiter and the line that together give the most telling header."""
    found, most, text = {}, 0, "".join(lines)
    for delimiter in _DELIMITERS:
        # Most files are settled by the first line, and a header needs a cell for each role.
        if most and sum(map(text.count, " \t" if delimiter == " " else delimiter)) < most - 1:
            continue
        rows = map(partial(split_line, delimiter=delimiter), lines)
        if delimiter == " ":  # any sentence splits at spaces; a header has a like row under it
            rows = [
                row if len(below) in (0, len(row) - (row[:1] == ["#"]), len(row) + 1) else []
                for row, below in pairwise([*rows, []])
            ]
        at, score = find_header(rows, columns)
        found[delimiter] = (score, delimiter != " " and len(split_line(lines[at], delimiter)), at)
        most = max(most, score)
    best = max(found, key=lambda delimiter: found[delimiter][:2])
    return best, found[best][2]


def _header_cells(lines: list[str], delimiter: str) -> tuple[list[str], int]:
    """The headings and the number of lines they take: a quoted one may hold a line break."""
    first = re.sub(r"^\s*#\s*(?=\w)", "", lines[0])
    reader = _reader((f"{line}\n" for line in [first, *lines[1:20]]), delimiter)
    return next(reader), reader.line_num


def _has_row_names(lines: list[str], delimiter: str, width: int) -> bool:
    """R writes the row numbers with no heading above them."""
    rows = []
    for row in (split_line(line, delimiter) for line in lines if line.strip()):
        if len(row) != width + 1 or not row[0].isdigit():
            return False
        rows.append(row)
    return any(row[-1] for row in rows) and len({row[0] for row in rows}) == len(rows)


def _is_regular(body: bytes, delimiter: str, width: int, lines: int) -> bool:
    """A quick test that every line has as many cells as the header."""
    if delimiter == " " or b'"' in body or not body:
        return False
    return body.count(delimiter.encode()) == lines * (width - 1)


def _rows(body: bytes, delimiter: str, skipped: int) -> Iterator[tuple[int, list[str]]]:
    reader = _reader(io.TextIOWrapper(io.BytesIO(body), "utf-8", newline=""), delimiter)
    line = skipped + 1
    try:
        for row in reader:
            spans = reader.line_num + skipped > line
            if spans and any(_holds_rows(cell, delimiter) for cell in row):
                raise csv.Error
            yield line, row
            line = reader.line_num + skipped + 1
    except csv.Error:
        raise InputError(f"a quotation mark on line {line} is not closed") from None


def _holds_rows(cell: str, delimiter: str) -> bool:
    """Whether a cell of several lines has swallowed reports, rather than being a remark."""
    return any(
        line.count(delimiter) >= 2 and re.search(r"\d", line) for line in cell.split("\n")[1:]
    )


def _regularise(
    body: bytes, delimiter: str, width: int, skipped: int, notes: list[str]
) -> tuple[bytes, dict[int, tuple[int, str]]]:
    """The rows as even CSV, and the line and text of each row whose cells cannot be placed."""
    stream = io.TextIOWrapper(io.BytesIO(), "utf-8", newline="")
    writer = csv.writer(stream, lineterminator="\n")
    last_line = skipped + body.count(b"\n") + 1  # only if it has no line end: it may be cut short
    unread: dict[int, tuple[int, str]] = {}
    count = short = comments = 0
    for line, row in _rows(body, delimiter, skipped):
        if is_rule("".join(row)):
            continue
        if len(row) != width:
            if row[0].startswith("#") and (len(row) < width or row[0][1:2] in ("", " ")):
                comments += 1
                continue
            spills = bool("".join(row[width:]).strip())
            if spills or (len(row) < width and (delimiter == " " or line == last_line)):
                unread[count] = (line, delimiter.join(row))
                row = []
            short += 0 < len(row) < width
            row = (row + [""] * width)[:width]
        writer.writerow(row)
        count += 1
    if len(unread) > max(1, count // 5):
        line, text = next(iter(unread.values()))
        raise InputError(
            f"{counted(len(unread), 'line')} do not have the header's {width} cells, the first "
            f"being line {line}: {text[:80]!r}; quote any cell that holds the separator"
        )
    if short:
        notes.append(f"{counted(short, 'short row')} taken to lack the last cells")
    if comments:
        notes.append(f"{counted(comments, 'comment line')} skipped")
    return stream.detach().getvalue(), unread


def split_cells(
    body: bytes, delimiter: str, names: list[str], measured: set[int], *, spelt: bool
) -> tuple[pd.DataFrame | None, pd.DataFrame | None]:
    """The table, or `None` if the rows are uneven; and on request the same with only text.

    Of the `measured` columns, those that hold only plain numbers come as numbers.
    """
    if not body:
        return pd.DataFrame(dict.fromkeys(range(len(names)), ())).set_axis(names, axis=1), None

    def parse(numeric: set[int]) -> pd.DataFrame:
        with ignoring(pd.errors.DtypeWarning):
            return pd.read_csv(
                io.BytesIO(body),
                sep=delimiter,
                header=None,
                dtype={place: str for place in range(len(names)) if place not in numeric},
                keep_default_na=False,
                na_values=[""],
                skipinitialspace=True,
                skip_blank_lines=False,
                **_EXACT_FLOATS,
            )

    if tables := _split_by_arrow(body, delimiter, names, measured):
        return tables[0], tables[1] if spelt else None
    try:
        table = parse(measured)
        if table.shape[1] != len(names):
            return None, None
        numeric = {place for place in measured if table.dtypes.iloc[place].kind in "if"}
        if numeric != measured:
            del table
            table = parse(set() if b"," in body and b'"' in body else numeric)
        return table.set_axis(names, axis=1), parse(set()) if spelt else None
    except (pd.errors.ParserError, pd.errors.EmptyDataError) as error:
        if "out of memory" in str(error):
            raise MemoryError from error
        return None, None


def _split_by_arrow(
    body: bytes, delimiter: str, names: list[str], measured: set[int]
) -> list[pd.DataFrame] | None:
    """Both tables from one pass, several times sooner, if no cell is quoted, padded or odd."""
    is_padded = b" " in body and re.search(rb"(?m)(?:^|[%s]) " % delimiter.encode(), body)
    if is_padded or b'"' in body or getattr(TEXT, "storage", None) != "pyarrow":
        return None
    import pyarrow as pa
    import pyarrow.csv as pa_csv

    def as_numbers(cells: Any) -> np.ndarray:
        digits = b"".join(chunk.buffers()[2] for chunk in cells.chunks)
        if digits.translate(None, b"0123456789.-"):
            raise ValueError
        kind = pa.float64() if b"." in digits or cells.null_count else pa.int64()
        return np.array(cells.cast(kind))

    types = {str(place): pa.large_string() for place in range(len(names))}
    try:
        table = pa_csv.read_csv(
            pa.BufferReader(body),
            pa_csv.ReadOptions(column_names=list(types), use_threads=len(body) > 2**20),
            pa_csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False),
            pa_csv.ConvertOptions(column_types=types, null_values=[""], strings_can_be_null=True),
        )
        numbers = {place: as_numbers(table[place]) for place in measured}
    except ValueError:
        return None
    texts = {place: pd.array(cells, TEXT) for place, cells in enumerate(table.columns)}
    mixed = pd.DataFrame(texts | numbers, copy=False)
    mixed.columns = names
    return [mixed, pd.DataFrame(texts, copy=False)]
