"""Which reader an input goes to."""

import os
from typing import IO, Any

from .._interpret._options import Options
from .._interpret._source import Source
from ._bufr._reader import read_bufr
from ._centres._odb import read_odb
from ._content import detect_format, load
from ._netcdf import read_netcdf
from ._text import read_text
from ._workbooks import read_excel, read_parquet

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
            return [read_odb(content, options.columns).complete(options.columns)]
        case "parquet":
            return [read_parquet(content)]
        case "excel":
            return read_excel(content, options.columns)
        case "text":
            return [read_text(content, options.columns, encoding, options.decimal)]
