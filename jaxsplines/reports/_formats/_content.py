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
from pathlib import Path
from typing import IO, Any, Literal

from ..._errors import InputError

MAX_BYTES = 2**30
"""The most that one input may hold, decompressed: some 19 million rows of canonical CSV."""

COMPRESSED = (".gz", ".bz2", ".xz", ".zip")
Format = Literal["bufr", "netcdf", "odb", "parquet", "excel", "text"]

_BLOCK = 2**22
_MAX_LAYERS = 3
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
        if path.is_file():
            check_size(path.stat().st_size)
        with path.open("rb") as stream:
            content = _read_limited(stream)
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
        raise InputError("it is empty")
    return content


def check_size(size: int) -> None:
    """Refuse an input of this many bytes if it is over the limit."""
    if size > MAX_BYTES:
        raise InputError(
            f"it holds more than the limit of {MAX_BYTES / 2**30:g} GiB once decompressed; "
            "split it into smaller files"
        )


def _read_limited(stream: Any) -> bytes:
    gathered = io.BytesIO()
    while block := stream.read(_BLOCK):
        gathered.write(block.encode() if isinstance(block, str) else block)
        check_size(gathered.tell())
    return gathered.getvalue()


def _decompress(content: bytes) -> bytes | None:
    for magic, opener in _OPENERS.items():
        if content.startswith(magic):
            # Measure first, so that a small file cannot fill the memory before it is refused.
            with opener(io.BytesIO(content)) as stream:
                check_size(stream.seek(MAX_BYTES + 1))
                stream.seek(0)
                return stream.read()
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
