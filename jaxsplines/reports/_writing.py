"""From a table to a CSV, TSV, Parquet or netCDF file."""

import gzip
import sys
from collections.abc import Iterable
from pathlib import Path

import pandas as pd

from .._errors import InputError, require_one_of
from .._host._destinations import STREAM, table_format
from .._host._files import PathLike, atomic_write
from ._formats._estimates import warn_if_restricted
from ._formats._header import unique_names
from ._formats._netcdf._ioda import write_ioda
from ._formats._netcdf._writing import write_netcdf
from ._formats._parquet import write_parquet
from ._formats._text._writing import text_blocks
from ._interpret._table import interpret
from ._parsing._reports import Reports
from ._parsing._units import CANONICAL_UNITS

_SPEEDS = ("vertical_speed", "airspeed", "ground_speed")
_RESULT_UNITS = {name + end: "m s-1" for name in _SPEEDS for end in ("", "_sd")}
_RESULT_UNITS |= {"uncapped_airspeed": "m s-1"}
_RESULT_UNITS |= {"half_gate": "s", "time_offset": "s", "profile": "1"}


def write_reports(
    frame: pd.DataFrame,
    path: PathLike,
    *,
    inputs: Iterable[PathLike] = (),
    as_given: Reports | None = None,
    layout: str = "table",
) -> None:
    """Write reports or results, without their index. The file appears whole or not at all.

    **Arguments:**

    - `frame`: a table, such as the result of `recover`. Columns with canonical names are labelled
        with the canonical units, unless `frame.attrs["units"]` gives others.
    - `path`: its extension chooses the format: `.csv`, `.tsv` (either with `.gz`), `.parquet`, or
        `.nc` for netCDF with CF units. In text, a cell that a spreadsheet would run as a formula
        gets a leading apostrophe. `"-"` writes CSV to standard output.
    - `inputs`: files that must not be replaced.
    - `as_given`: the `Reports` that `frame` was recovered from. Text then begins with the columns
        of their files as they were typed. Parquet and netCDF record units, so stay canonical.
    - `layout`: `"table"`, or `"ioda"` for a new file in the layout of JEDI's IODA, whatever its
        extension. That holds each report's id, time, position, wind and temperature, and the
        estimates as `annotate` adds them.

    It warns if any report is marked as restricted, by `RSRD`.
    """
    require_one_of("layout", layout, ("table", "ioda"))
    if as_given is not None and len(as_given) != len(frame):
        raise InputError(f"`as_given` has {len(as_given)} rows, but the table has {len(frame)}")
    if layout == "table":
        _write_table(frame, path, inputs, as_given)
    elif str(path) == STREAM:
        raise InputError("IODA cannot go to standard output; name a file")
    else:
        reports = interpret(frame) if as_given is None else as_given
        with atomic_write(path, inputs=inputs) as draft:
            write_ioda(frame, reports, draft)
    warn_if_restricted(frame, "the output" if str(path) == STREAM else path)


def _write_table(
    frame: pd.DataFrame, path: PathLike, inputs: Iterable[PathLike], as_given: Reports | None
) -> None:
    kind = "csv" if str(path) == STREAM else table_format(path)
    if as_given is not None and kind in ("csv", "tsv"):
        frame = as_given._form.as_given(frame)
    if str(path) == STREAM:
        sys.stdout.buffer.writelines(text_blocks(frame, ","))
        sys.stdout.buffer.flush()
        return
    with atomic_write(path, inputs=inputs) as draft:
        if kind in ("parquet", "netcdf"):
            frame = unique_names(frame)
            (write_parquet if kind == "parquet" else write_netcdf)(frame, _units(frame), draft)
        else:
            blocks = text_blocks(frame, "," if kind == "csv" else "\t")
            with draft.open("wb") as stream:
                if draft.suffix.lower() != ".gz":
                    stream.writelines(blocks)
                    return
                with gzip.GzipFile(Path(path).stem, "wb", 3, stream, mtime=0) as packed:
                    packed.writelines(blocks)


def _units(frame: pd.DataFrame) -> dict[str, str]:
    settings = frame.attrs.get("recover", {})
    names, reading = settings.get("names", {}), settings.get("reading", {})
    known = CANONICAL_UNITS | {names.get(name, name): unit for name, unit in _RESULT_UNITS.items()}
    known |= frame.attrs.get("units", {})
    for role, unit in (reading.get("units") or {}).items():
        if role != "time":
            known[(reading.get("columns") or {}).get(role) or role] = unit
    numeric = [name for name in frame.columns if frame[name].dtype.kind in "iuf"]
    return {name: known[name] for name in numeric if name in known}
