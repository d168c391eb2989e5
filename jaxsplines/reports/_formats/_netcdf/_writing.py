"""A table as netCDF, in the CF conventions' layout for points."""

import re
import unicodedata
from collections.abc import Mapping
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ...._host._version import __version__
from ..._parsing._columns import parse_name, role_of
from ..._parsing._numbers import distinct_texts
from ..._parsing._times._calendar import utc_values
from ..._parsing._units import CANONICAL_UNITS, UNITS, find_unit
from .._header import free_name
from ._file import netcdf_file

SOURCE = f"jaxsplines {__version__}"

_COORDINATES = {"time": "T", "latitude": "Y", "longitude": "X", "height": "Z"}
_STANDARD_NAMES = {
    "height": "barometric_altitude",
    "pressure": "air_pressure",
    "latitude": "latitude",
    "longitude": "longitude",
    "wind_direction": "wind_from_direction",
    "wind_speed": "wind_speed",
    "wind_u": "eastward_wind",
    "wind_v": "northward_wind",
    "temperature": "air_temperature",
    "airspeed": "platform_speed_wrt_air",
    "airspeed_sd": "platform_speed_wrt_air standard_error",
    "ground_speed": "platform_speed_wrt_ground",
    "ground_speed_sd": "platform_speed_wrt_ground standard_error",
}
# Where UDUNITS, which CF follows, spells a unit otherwise than we do.
_SPELLINGS = {"FL": "100 ft", "kft": "1000 ft", "m/s": "m s-1", "kt": "knot", "degrees": "degree"}
_SPELLINGS |= {"C": "degC", "F": "degF", "degrees west": "degree_west"}
_WIDEST_FIXED_TEXT = 100  # bytes; one long remark should not pad every row to its length
_NO_INTEGER = np.iinfo(np.int64).min  # also how NumPy stores NaT


def provenance(frame: pd.DataFrame) -> dict[str, str]:
    """The global attributes that say what a file holds and what made it."""
    method = frame.attrs.get("recover", {}).get("method")
    made = f"recovered by the {method} method of {SOURCE}" if method else f"written by {SOURCE}"
    return {
        "title": "Aircraft reports" + ", with recovered times and speeds" * bool(method),
        "source": SOURCE,
        "history": f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ} {made}",
    }


def write_netcdf(frame: pd.DataFrame, units: Mapping[str, str], path: Path) -> None:
    """A variable for each column. `units` are those that are known."""
    names: list[str] = []
    for name in frame.columns:
        legal = _legal(name)
        names.append(name if legal == name else free_name(legal, [*names, *frame.columns]))
    described = {str(name): _describe(str(name), cells, units) for name, cells in frame.items()}
    coordinates = [name for name in _COORDINATES if "axis" in described.get(name, {})]
    with netcdf_file(path, "w") as file:
        file.setncatts({"Conventions": "CF-1.11", "featureType": "point", **provenance(frame)})
        rows = file.createDimension(free_name("report", names), len(frame)).name
        for (name, column), legal in zip(frame.items(), names, strict=True):
            variable = _add_variable(file, rows, legal, column, names)
            variable.setncatts(described[str(name)])
            if coordinates and name not in coordinates:
                variable.coordinates = " ".join(coordinates)


def _legal(name: str) -> str:
    letters = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode()
    legal = re.sub(r"\W+", "_", letters).strip("_")[:60]
    return legal if legal[:1].isalpha() else f"column_{legal}".strip("_")


def _describe(name: str, column: pd.Series, units: Mapping[str, str]) -> dict[str, str]:
    """A variable's attributes. It gets a standard name only if its unit is known to fit."""
    found = {"long_name": name, "units": "1"}
    standard = None
    if column.dtype.kind == "M":
        found["units"] = "microseconds since 1970-01-01 00:00:00"
        found |= {"calendar": "standard", "units_metadata": "leap_seconds: none"}
        standard = "time" if name == "time" else None
    elif column.dtype.kind == "m":
        found["units"] = "microseconds"
    elif column.dtype.kind not in "iuf":
        standard = "platform_id" if name == "aircraft" else None
    elif unit := _unit(name, units):
        found["units"], standard = unit, _STANDARD_NAMES.get(name)
        if name in ("latitude", "longitude") and unit != CANONICAL_UNITS[name]:
            standard = None
        if standard == "air_temperature":
            found["units_metadata"] = "temperature: on_scale"
    else:
        found["comment"] = "The input gave no unit."
    if standard:
        found["standard_name"] = standard
        found |= {"axis": _COORDINATES[name]} if name in _COORDINATES else {}
        found |= {"positive": "up"} if name == "height" else {}
    return found


def _unit(name: str, units: Mapping[str, str]) -> str | None:
    """The unit that is known or is in the name, in CF's spelling if we understand it."""
    own = re.sub(r"_as_given(_\d+)?$", "", name)
    role, parsed = role_of(own), parse_name(own)
    stated = units.get(name) or (parsed[1] if parsed and role in UNITS else None)
    if stated is None or stated == CANONICAL_UNITS.get(name):
        return stated
    if unit := find_unit(role, stated) if role in UNITS else None:
        is_position = name in ("latitude", "longitude") and unit.name == "degrees"
        return CANONICAL_UNITS[name] if is_position else _SPELLINGS.get(unit.name, unit.name)
    return stated


def _add_variable(file: Any, rows: str, name: str, column: pd.Series, taken: list[str]) -> Any:
    def add(values: np.ndarray, fill: Any = None, *dimensions: str) -> Any:
        variable = file.createVariable(name, values.dtype, (rows, *dimensions), fill_value=fill)
        variable[:] = values
        return variable

    kind = column.dtype.kind
    if kind in "Mm":
        times = utc_values(column) if kind == "M" else column.to_numpy("m8[us]")
        return add(times.view(np.int64), _NO_INTEGER)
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
    length = file.createDimension(free_name(f"{name}_length", [*taken, *file.dimensions]), width)
    letters = np.array(encoded, f"S{width}")[codes].view("S1").reshape(-1, width)
    variable = add(letters, None, length.name)
    variable.setncattr("_Encoding", "utf-8")
    return variable
