"""The bytes of an input, decompressed within a limit, and the format that they are in."""

import bz2
import gzip
import io
import lzma
import os
import re
import sys
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any, Literal

from ..._errors import InputError, NoReportsError

MAX_ROWS = 20_000_000
MAX_BYTES = 2**30
"""The most that one input may hold once expanded, beside an allowance for each row."""
_ROWS_TO_DOUBLE = 2_000_000  # which allows 536 bytes a row, more than our results add to one

COMPRESSED = (".gz", ".bz2", ".xz", ".zip")
Format = Literal["bufr", "netcdf", "odb", "parquet", "excel", "text"]

_BLOCK = 2**22
_MAX_LAYERS = 3
_HEADING_LINES = 200
_COUNTS_ITS_ROWS = re.compile(rb"CDF|\x89HDF|PAR1")
_OPENERS = {b"\x1f\x8b": gzip.open, b"\xfd7zXZ\0": lzma.open}
_OPENERS |= {b"BZh%d1AY" % level: bz2.open for level in range(1, 10)}
_BUFR = re.compile(rb"BUFR[\0-\x08]..[\0-\x04]", re.DOTALL)
_GRIB = re.compile(rb"GRIB...[\x01\x02]", re.DOTALL)
_ORIGINAL = "give the BUFR, PREPBUFR or MADIS file that it was made from"
_FOREIGN = {
    rb"\xd0\xcf\x11\xe0": "an old Excel (.xls) or a password-protected workbook; save it as .xlsx",
    rb"%PDF": "a PDF document",
    rb"\x89PNG|\xff\xd8\xff": "an image",
    rb"SQLite format": "an SQLite database; export the table as CSV",
    rb"ARROW1": "an Arrow (Feather) file; save it as Parquet",
    rb"\x28\xb5\x2f\xfd": "compressed with Zstandard; decompress it first",
    rb"[ \d-]{14}\.\d{5}[ \d-]{14}\.\d{5}[^\n]{400}": f"WRF's little_r; {_ORIGINAL}",
    rb"(?s:.{0,8}?)\s*obs_sequence\b": f"DART's obs_seq; {_ORIGINAL}",
    rb"(?s:.{0,100}?)CREX\+\+": "WMO CREX; convert it to BUFR",
    rb"(?s:.{257})ustar": "a tar archive; unpack it and give the files",
    rb"(?:\xef\xbb\xbf)?\s*(?:\{\s*\"|\[\s*[\[{])": "JSON; load it with pandas and save it as CSV",
    rb"(?i:(?:\xef\xbb\xbf)?\s*<(?:\?xml|!doctype|html|kml|gpx))": "XML or HTML",
    rb"A[A-Z0-9]{3}[^\n,]*\n(?:H[FOP][A-Z]{3})": "an IGC flight log; convert it to CSV",
    rb" *\d+ +(?:1001|1010|1020|2110|2310) *\r?\n": "NASA Ames text; convert it to ICARTT or CSV",
    rb"version https://git-lfs": "a Git LFS pointer; fetch the data with `git lfs pull`",
}


def load(source: str | os.PathLike[str] | IO[Any]) -> bytes:
    """The content of a path, an open file or `-` for standard input, with compression undone."""
    if source == "-":
        content = _read_limited(sys.stdin.buffer)
    elif isinstance(source, str | os.PathLike):
        path = Path(source).expanduser()
        if path.is_dir():
            raise InputError("it is a folder; give the files in it")
        with path.open("rb") as stream:
            content = _read_file(stream) if path.is_file() else _read_limited(stream)
    else:
        content = _read_limited(source)
    for _ in range(_MAX_LAYERS):
        try:
            inner = _decompress(content)
        except (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
            raise InputError(f"its compressed data are corrupt or cut short ({error})") from error
        if inner is None:
            break
        content = inner
    if not content or content.isspace():
        raise NoReportsError("it is empty")
    return content


def check_size(size: int = 0, rows: int = 0) -> None:
    """Refuse an input of this many bytes and rows if it is over either limit."""
    if rows > MAX_ROWS:
        raise InputError(f"it has more than the limit of {MAX_ROWS:,} rows; split it")
    if size > MAX_BYTES * (1 + rows / _ROWS_TO_DOUBLE):
        raise InputError(
            f"it holds more than the limit of {MAX_BYTES / 2**30:g} GiB, and "
            f"{MAX_BYTES // _ROWS_TO_DOUBLE} bytes a row, once expanded; split it"
        )


def _checked_blocks(stream: Any) -> Iterator[bytes]:
    size = lines = 0
    while block := stream.read(_BLOCK):
        block = block.encode() if isinstance(block, str) else block
        size, lines = size + len(block), lines + (0 if 0 in block else block.count(b"\n"))
        check_size(size, max(lines - _HEADING_LINES, 0))
        yield block


def _read_limited(stream: Any) -> bytes:
    gathered = io.BytesIO()
    gathered.writelines(_checked_blocks(stream))
    return gathered.getvalue()


def _read_measured(stream: Any) -> bytes:
    """Measure first, so that a small file cannot fill the memory before it is refused."""
    size = sum(map(len, _checked_blocks(stream)))
    stream.seek(0)
    return stream.read(size)


def _read_file(stream: Any) -> bytes:
    size = os.fstat(stream.fileno()).st_size
    if size > MAX_BYTES and not _COUNTS_ITS_ROWS.match(stream.peek(8)):
        return _read_measured(stream)
    check_size(size, MAX_ROWS)
    return stream.read()


def _decompress(content: bytes) -> bytes | None:
    for magic, opener in _OPENERS.items():
        if content.startswith(magic):
            with opener(io.BytesIO(content)) as stream:
                return _read_measured(stream)
    if not content.startswith(b"PK\x03\x04"):
        return None
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        members = [member for member in archive.infolist() if not member.is_dir()]
        members = [member for member in members if not member.filename.startswith("__MACOSX")]
        check_size(sum(member.file_size for member in members))
        names = {member.filename for member in members}
        if "xl/workbook.xml" in names:
            return None
        if names & {"content.xml", "xl/workbook.bin"}:
            raise InputError("it is an .ods or .xlsb workbook; save it as .xlsx or CSV")
        if len(members) != 1 or members[0].flag_bits & 1:
            raise InputError("it is a zip archive of several files, or locked; unpack it first")
        return archive.read(members[0])


def detect_format(content: bytes) -> Format:
    """The format, from the content alone: names of files mislead."""
    if re.match(rb"CDF[\x01\x02\x05]|\x89HDF\r\n", content):
        return "netcdf"
    if content.startswith(b"\xff\xffODA"):
        return "odb"
    if content.startswith(b"PAR1"):
        return "parquet"
    if content.startswith(b"PK\x03\x04"):
        return "excel"
    head = content[:65536]
    for pattern, kind in _FOREIGN.items():
        if re.match(pattern, head):
            name, _, advice = kind.partition("; ")
            raise InputError(f"it is {name}, which jaxsplines does not read; {advice}".rstrip("; "))
    if _BUFR.search(head) or head.startswith(b"BUFR\0"):
        return "bufr"
    if _GRIB.search(head) or head.startswith(b"GRIB\0"):
        raise InputError("it is GRIB, which holds gridded fields and not aircraft reports")
    return "text"
