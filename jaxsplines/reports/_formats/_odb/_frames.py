"""The structure of ODB-2: a series of frames, each a header and then rows of varying length.

pyodc decodes the values. It cannot tell a frame that was cut short, nor add a column without
encoding the others anew, so the frames are also walked here.
"""

import hashlib
import struct
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

MAGIC = b"\xff\xffODA"

_BITFIELD = 4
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
            start = content.find(MAGIC, start + 1)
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
    outer = _Cursor(content, "<" if content[len(MAGIC)] == 1 else ">")
    if outer.take(len(MAGIC)) != MAGIC or outer.number() != 1:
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


def encode_text(text: str | bytes, order: str) -> bytes:
    """Text as a header holds it."""
    encoded = text.encode() if isinstance(text, str) else text
    return struct.pack(f"{order}i", len(encoded)) + encoded


def with_columns(frame: OdbFrame, columns: list[OdbColumn], added: np.ndarray) -> bytes:
    """The frame with these columns, of which the last are new: `added` has each row's bytes."""
    order, raw = frame.order, np.frombuffer(frame.data, np.uint8)
    data = np.insert(raw, np.repeat(frame.ends, added.shape[1]), added.ravel()).tobytes()
    parts = [struct.pack(f"{order}3q", len(data), 0, len(frame.ends)), frame.properties]
    parts.append(struct.pack(f"{order}i", len(columns)))
    for column in columns:
        parts += [encode_text(column.name, order), column.description]
    header = b"".join(parts)
    sealed = encode_text(_digest(header), order) + encode_text(header, order)
    return b"".join([frame.version, sealed, data])
