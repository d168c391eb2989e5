"""ODB-2: a series of frames, each a header and then rows of varying length.

pyodc decodes the values. It cannot tell a frame that was cut short, nor add a column without
encoding the others anew, so the frames are also walked here.
"""

import hashlib
import io
import struct
import sys
import tempfile
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._errors import InputError, NoReportsError
from ..._host._extras import ignoring, import_extra
from .._layouts._fields import Fields
from .._layouts._odb import ODB, RATE
from .._layouts._translate import Decoded, decode
from .._parsing._numbers import shortest_decimals
from .._parsing._options import Options
from .._parsing._source import counted
from ._content import check_size
from ._estimates import Estimates
from ._header import free_name

_MAGIC = b"\xff\xffODA"

_INTEGER, _REAL, _BITFIELD = 1, 2, 4
_MISSING_INTEGER, _MISSING_REAL = 2147483647, -2147483647.0
_STORED_MISSING_REAL = np.finfo(np.float32).tiny  # how the codec `short_real` stores that
_WIDTHS: dict[str, int] = dict.fromkeys(("constant", "constant_string", "long_constant_string"), 0)
_WIDTHS |= dict.fromkeys(("int8", "int8_missing", "int8_string"), 1)
_WIDTHS |= dict.fromkeys(("constant_or_missing", "real_constant_or_missing"), 1)
_WIDTHS |= dict.fromkeys(("int16", "int16_missing", "int16_string"), 2)
_WIDTHS |= {"int32": 4, "short_real": 4, "short_real2": 4, "long_real": 8, "chars": 8}


class OdbColumn(NamedTuple):
    """A column's name, the rest of its entry in the header, and the size of its values.

    `strings` is the length of its table of strings, if its values are places in one.
    """

    name: str
    description: memoryview
    width: int
    strings: int | None


class OdbFrame(NamedTuple):
    """One sound frame. `order` is its byte order, and `ends` where each row ends in `data`."""

    whole: memoryview
    order: str
    version: memoryview
    properties: memoryview
    columns: list[OdbColumn]
    data: memoryview
    ends: np.ndarray


def split_frames(content: bytes) -> Iterator[OdbFrame | None]:
    """Each frame, or `None` for a stretch that is damaged or cut short."""
    start = 0
    while 0 <= start < len(content):
        try:
            frame = _read_frame(memoryview(content)[start:])
        except (ValueError, IndexError, KeyError, struct.error):
            yield None
            start = content.find(_MAGIC, start + 1)
        else:
            yield frame
            start += len(frame.whole)


class _Cursor:
    def __init__(self, content: memoryview, order: str) -> None:
        self.content, self.order, self.at = content, order, 0

    def take(self, size: int) -> memoryview:
        if not 0 <= size <= len(self.content) - self.at:
            raise ValueError("cut short")
        self.at += size
        return self.content[self.at - size : self.at]

    def number(self, code: str = "i") -> int:
        return struct.unpack(self.order + code, self.take(struct.calcsize(code)))[0]

    def text(self) -> bytes:
        return bytes(self.take(self.number()))

    def since(self, start: int) -> memoryview:
        return self.content[start : self.at]


def _read_frame(content: memoryview) -> OdbFrame:
    outer = _Cursor(content, "<" if content[len(_MAGIC)] == 1 else ">")
    if outer.take(len(_MAGIC)) != _MAGIC or outer.number() != 1:
        raise ValueError("no frame")
    if (outer.number(), outer.number()) not in ((0, 4), (0, 5)):
        raise ValueError("unknown version")
    version, digest = outer.since(0), outer.text()
    header = _Cursor(outer.take(outer.number()), outer.order)
    if digest != _digest(header.content):
        raise ValueError("damaged header")
    size, _, rows = (header.number("q") for _ in range(3))
    start = header.at
    header.take(8 * header.number())  # flags
    for _ in range(2 * header.number()):
        header.text()
    properties = header.since(start)
    columns = [_read_column(header) for _ in range(header.number())]
    data = outer.take(size)
    ends = _row_ends(data, columns, rows)
    _check_strings(data, ends, columns, outer.order)
    return OdbFrame(outer.since(0), outer.order, version, properties, columns, data, ends)


def _digest(header: memoryview | bytes) -> bytes:
    return hashlib.md5(header, usedforsecurity=False).hexdigest().encode()


def _read_column(header: _Cursor) -> OdbColumn:
    name, start, strings = header.text().decode(), header.at, None
    if header.number() == _BITFIELD:
        for _ in range(header.number()):
            header.text()
        header.take(4 * header.number())
    codec = header.text().decode()
    header.take(4 + 3 * 8)  # whether any value is missing; the least, the greatest and the missing
    if codec == "long_constant_string":
        header.text()
    elif codec == "chars":
        header.number()
    elif codec in ("int8_string", "int16_string"):
        for _ in range(strings := header.number()):
            header.text()
            header.take(8)
    return OdbColumn(name, header.since(start), _WIDTHS[codec], strings)


def _tail_widths(columns: list[OdbColumn]) -> list[int]:
    """The bytes that the columns from each one on take up."""
    return np.cumsum([0, *(column.width for column in reversed(columns))])[::-1].tolist()


def _row_ends(data: memoryview, columns: list[OdbColumn], rows: int) -> np.ndarray:
    """A row begins with the number of the first column that differs from the row before."""
    widths, ends, at = _tail_widths(columns), [], 0
    for _ in range(rows):
        at += 2 + widths[data[at] << 8 | data[at + 1]]
        ends.append(at)
    if at != len(data):
        raise ValueError("damaged rows")
    return np.array(ends, np.int64)


def _check_strings(
    data: memoryview, ends: np.ndarray, columns: list[OdbColumn], order: str
) -> None:
    """The library takes a place beyond a table of strings for a fault of its own."""
    raw, lengths = np.frombuffer(data, np.uint8), np.diff(ends, prepend=0) - 2
    for column, width in zip(columns, _tail_widths(columns), strict=False):
        if column.strings is not None:
            starts = ends[lengths >= width] - width
            places = raw[starts[:, None] + np.arange(column.width)].view(f"{order}u{column.width}")
            if (places >= column.strings).any():
                raise ValueError("damaged strings")


def read_odb(frames: Iterable[OdbFrame | None], columns: Mapping[str, Hashable | None]) -> Decoded:
    """One row for each row of an aircraft. Frames that are damaged are counted and skipped."""
    sound: list[OdbFrame] = []
    lost = rows = 0
    for frame in frames:
        lost += frame is None
        if frame is not None and len(frame.ends):
            sound.append(frame)
            check_size(rows=(rows := rows + len(frame.ends)))
    if lost and not sound:
        raise InputError("it is a damaged or truncated ODB-2 file")
    if not sound:
        raise NoReportsError("it is an empty ODB-2 file")
    names = list(dict.fromkeys(column.name for frame in sound for column in frame.columns))
    with _loader(sound) as load:
        fields = Fields(
            names, lambda n: _joined(load(n)).rename(n), ODB.key, options=Options(columns)
        )
        decoded = decode(ODB, fields, rows)
    if lost:
        decoded.source.losses.append(f"{counted(lost, 'damaged or truncated frame')} skipped")
    return decoded


@contextmanager
def _loader(frames: list[OdbFrame]) -> Iterator[Callable[[str], list[pd.Series]]]:
    """A function that gives a column, frame by frame. Frames need not have the same columns."""
    codc = import_extra("codc", "odb", "reading ODB-2")
    native = "<" if sys.byteorder == "little" else ">"
    with (
        tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder,
        ignoring(message="The copy keyword"),  # of pandas, as the library uses it
    ):
        try:
            if all(frame.order == native for frame in frames):
                path = Path(folder, "sound.odb")  # the compiled decoder reads only from files
                with path.open("wb") as stream:
                    stream.writelines(frame.whole for frame in frames)
                reader = codc.Reader(str(path))  # its frames must not outlive it
                yield lambda name: [
                    frame.dataframe([name])[name]
                    if name in frame.column_dict
                    else _gap(frame.nrows)
                    for frame in reader.frames
                ]
            else:  # which only the slower one, in Python, can decode
                pyodc = import_extra("pyodc", "odb", "reading ODB-2")
                tables = [pyodc.Frame(io.BytesIO(frame.whole)).dataframe() for frame in frames]
                yield lambda name: [table.get(name, _gap(len(table))) for table in tables]
        except (codc.ODCException, UnicodeError, KeyError) as error:
            raise InputError(
                "it is a damaged ODB-2 file, whose values cannot be decoded"
            ) from error


def _gap(rows: int) -> pd.Series:
    return pd.Series(np.full(rows, np.nan))


def _joined(parts: list[pd.Series]) -> pd.Series:
    for place, cells in enumerate(parts):
        if cells.isna().all():
            parts[place] = _gap(len(cells))
        elif cells.dtype.kind == "f":
            with np.errstate(over="ignore", invalid="ignore"):
                single = cells.to_numpy().astype(np.float32)
            if np.array_equal(single, cells, equal_nan=True):
                parts[place] = pd.Series(shortest_decimals(single))
    return pd.concat(parts, ignore_index=True)


def annotate_odb(frames: list[OdbFrame], found: Estimates, path: Path) -> None:
    """Write each row's own bytes and then its estimates, so that nothing else can change."""
    times = pd.DatetimeIndex(found["time"])
    integers = {
        f"{RATE}_source": found["source"],
        "recovered_date": 10_000 * times.year + 100 * times.month + times.day,
        "recovered_time": 10_000 * times.hour + 100 * times.minute + times.second,
    }
    added = {RATE: found["rate"], f"{RATE}_sd": found["vertical_speed_sd"]}
    added |= {
        f"recovered_{name}": found[name] for name in ("airspeed", "airspeed_sd", "time_offset")
    }
    added |= {name: np.asarray(values, float) for name, values in integers.items()}
    names = {column.name for frame in frames for column in frame.columns}
    table = "@hdr" if any(name.endswith("@hdr") for name in names) else ""
    short = [name.partition("@")[0] for name in names]
    kept = {name: free_name(f"{name}_original", short) for name in added}
    start = 0
    with path.open("wb") as stream:
        for frame in frames:
            rows = slice(start, start := start + len(frame.ends))
            columns = [_renamed(column, kept) for column in frame.columns]
            cells = []
            for name, values in added.items():
                column, stored = _encode(name + table, values[rows], name in integers, frame.order)
                columns.append(column)
                cells.append(stored.view(np.uint8).reshape(-1, column.width))
            stream.write(_with_columns(frame, columns, np.hstack(cells)))


def _renamed(column: OdbColumn, kept: dict[str, str]) -> OdbColumn:
    name, at, table = column.name.partition("@")
    return column._replace(name=kept.get(name, name) + at + table)


def _encode(name: str, values: np.ndarray, whole: bool, order: str) -> tuple[OdbColumn, np.ndarray]:
    missing = np.isnan(values)
    if whole:
        kind, codec, fill = _INTEGER, "int32", _MISSING_INTEGER
        stored = np.where(missing, fill, values).astype(f"{order}i4")
    else:
        kind, codec, fill = _REAL, "short_real", _MISSING_REAL
        stored = np.where(missing, _STORED_MISSING_REAL, values).astype(f"{order}f4")
    known = stored[~missing] if not missing.all() else np.array([fill])
    limits = struct.pack(f"{order}i3d", int(missing.any()), known.min(), known.max(), fill)
    description = struct.pack(f"{order}i", kind) + _encode_text(codec, order) + limits
    return OdbColumn(name, memoryview(description), stored.itemsize, None), stored


def _encode_text(text: str | bytes, order: str) -> bytes:
    """Text as a header holds it."""
    encoded = text.encode() if isinstance(text, str) else text
    return struct.pack(f"{order}i", len(encoded)) + encoded


def _with_columns(frame: OdbFrame, columns: list[OdbColumn], added: np.ndarray) -> bytes:
    """The frame with these columns, of which the last are new: `added` has each row's bytes."""
    order, raw = frame.order, np.frombuffer(frame.data, np.uint8)
    data = np.insert(raw, np.repeat(frame.ends, added.shape[1]), added.ravel()).tobytes()
    parts = [struct.pack(f"{order}3q", len(data), 0, len(frame.ends)), frame.properties]
    parts.append(struct.pack(f"{order}i", len(columns)))
    for column in columns:
        parts += [_encode_text(column.name, order), column.description]
    header = b"".join(parts)
    sealed = _encode_text(_digest(header), order) + _encode_text(header, order)
    return b"".join([frame.version, sealed, data])
