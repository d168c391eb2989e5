"""From a table to a CSV, TSV, Parquet or netCDF file."""

import gzip
import re
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..._destinations import STREAM, table_format
from ..._errors import InputError, import_extra
from ..._files import PathLike, atomic_write
from .._interpret._numbers import as_text, distinct_texts
from .._interpret._reports import Reports
from .._interpret._times._calendar import utc_values
from .._interpret._units import CANONICAL_UNITS
from .._read._header import free_name, unique_names
from ._text import text_blocks

_SPEEDS = ("vertical_speed", "airspeed", "ground_speed")
_RESULT_UNITS = {name + end: "m s-1" for name in _SPEEDS for end in ("", "_sd")}
_RESULT_UNITS["half_gate"] = "s"
_STANDARD_NAMES = {
    "aircraft": "platform_id",
    "time": "time",
    "pressure": "air_pressure",
    "latitude": "latitude",
    "longitude": "longitude",
    "wind_direction": "wind_from_direction",
    "wind_speed": "wind_speed",
    "airspeed": "platform_speed_wrt_air",
    "airspeed_sd": "platform_speed_wrt_air standard_error",
    "ground_speed": "platform_speed_wrt_ground",
    "ground_speed_sd": "platform_speed_wrt_ground standard_error",
}
_WIDEST_FIXED_TEXT = 100  # bytes; one long remark should not pad every row to its length
_NO_INTEGER = np.iinfo(np.int64).min  # also how NumPy stores NaT


def write_reports(
    frame: pd.DataFrame,
    path: PathLike,
    *,
    inputs: Iterable[PathLike] = (),
    as_given: Reports | None = None,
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
    """
    kind = "csv" if str(path) == STREAM else table_format(path)
    if as_given is not None and kind in ("csv", "tsv"):
        if len(as_given) != len(frame):
            raise InputError(f"`as_given` has {len(as_given)} rows, but the table has {len(frame)}")
        frame = as_given._form.as_given(frame)
    if str(path) == STREAM:
        sys.stdout.buffer.writelines(text_blocks(frame, ","))
        sys.stdout.buffer.flush()
        return
    with atomic_write(path, inputs=inputs) as draft:
        if kind == "parquet":
            _write_parquet(unique_names(frame), draft)
        elif kind == "netcdf":
            _write_netcdf(unique_names(frame), draft)
        else:
            blocks = text_blocks(frame, "," if kind == "csv" else "\t")
            with draft.open("wb") as stream:
                if draft.suffix.lower() != ".gz":
                    stream.writelines(blocks)
                    return
                with gzip.GzipFile(Path(path).stem, "wb", 3, stream, mtime=0) as packed:
                    packed.writelines(blocks)


def _units(frame: pd.DataFrame) -> dict[str, str]:
    known = CANONICAL_UNITS | _RESULT_UNITS | frame.attrs.get("units", {})
    numeric = [name for name in frame.columns if frame[name].dtype.kind in "iuf"]
    return {name: known[name] for name in numeric if name in known}


def _write_parquet(frame: pd.DataFrame, path: Path) -> None:
    import_extra("pyarrow", "parquet", "writing Parquet")
    for name, column in frame.items():
        if column.dtype == object and _holds_mixed_types(column):
            frame[name] = column.map(as_text, na_action="ignore")
    frame.attrs = {"units": _units(frame)}
    frame.to_parquet(path, index=False, row_group_size=250_000)


def _holds_mixed_types(column: pd.Series) -> bool:
    """As a spreadsheet's columns can. A Parquet column has one type."""
    return len(set(map(type, column.dropna()))) > 1


def _write_netcdf(frame: pd.DataFrame, path: Path) -> None:
    netcdf = import_extra("netCDF4", "netcdf", "writing netCDF")
    units = _units(frame)
    names: list[str] = []
    for name in frame.columns:
        legal = re.sub(r"\W+", "_", name).strip("_")[:60] or "column"
        names.append(name if legal == name else free_name(legal, [*names, *frame.columns]))
    try:
        with netcdf.Dataset(path, "w") as file:
            file.Conventions = "CF-1.11"
            file.source = "jaxsplines"
            rows = file.createDimension(free_name("report", names), len(frame)).name
            for (name, column), legal in zip(frame.items(), names, strict=True):
                variable = _add_variable(file, rows, legal, column)
                variable.long_name = name
                if name in units:
                    variable.units = units[str(name)]
                if name in _STANDARD_NAMES:
                    variable.standard_name = _STANDARD_NAMES[str(name)]
    except RuntimeError as error:  # how the library reports a full disk
        raise OSError(f"cannot write netCDF: {error}") from error


def _add_variable(file: Any, rows: str, name: str, column: pd.Series) -> Any:
    def add(values: np.ndarray, fill: Any = None, *dimensions: str) -> Any:
        variable = file.createVariable(name, values.dtype, (rows, *dimensions), fill_value=fill)
        variable[:] = values
        return variable

    kind = column.dtype.kind
    if kind in "Mm":
        times = utc_values(column) if kind == "M" else column.to_numpy("m8[us]")
        variable = add(times.view(np.int64), _NO_INTEGER)
        variable.units = "microseconds since 1970-01-01 00:00:00" if kind == "M" else "microseconds"
        return variable
    if kind == "f":
        return add(column.to_numpy(np.float64, na_value=np.nan), np.nan)
    if kind in "iub":
        if column.hasnans:
            return add(column.astype("Int64").to_numpy(np.int64, na_value=_NO_INTEGER), _NO_INTEGER)
        return add(column.to_numpy(np.int8 if kind == "b" else f"{kind}8"))
    codes, texts = distinct_texts(column)
    encoded = [text.encode() for text in texts]
    width = max(1, *map(len, encoded))
    if width > _WIDEST_FIXED_TEXT:
        variable = file.createVariable(name, str, (rows,))
        variable[:] = np.array(texts, object)[codes]
        return variable
    length = file.createDimension(f"{name}.length", width).name
    variable = add(
        np.array(encoded, f"S{width}")[codes].view("S1").reshape(-1, width), None, length
    )
    variable.setncattr("_Encoding", "utf-8")
    return variable
