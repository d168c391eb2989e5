"""Which reader an input goes to."""

import os
from typing import IO, Any

from .._parsing._options import Options
from .._parsing._source import Source
from ._bufr._reader import read_bufr
from ._content import detect_format, load
from ._excel import read_excel
from ._icartt import FIRST_LINE, read_icartt
from ._netcdf._reading import read_netcdf
from ._odb import read_odb, split_frames
from ._parquet import read_parquet
from ._text._reading import read_text

Input = str | os.PathLike[str] | IO[Any]


def read_sources(path: Input, options: Options, encoding: str | None) -> list[Source]:
    """The tables in one input."""
    content = load(path)
    match detect_format(content):
        case "bufr":
            return [read_bufr(content)]
        case "netcdf":
            return [read_netcdf(content, options.columns)]
        case "odb":
            return [read_odb(split_frames(content), options.columns).complete(options.columns)]
        case "parquet":
            return [read_parquet(content)]
        case "excel":
            return read_excel(content, options.columns)
        case "text" if FIRST_LINE.match(content):
            return [read_icartt(content, options, encoding)]
        case "text":
            return [read_text(content, options, encoding)]
