"""Reports from the aircraft files of MADIS, which are netCDF."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ...._errors import InputError
from ..._parsing._numbers import shortest_decimals
from ..._parsing._source import Source
from ..._parsing._times._counts import numeric_times
from ._file import column_of

_MADIS_IDS = ("en_tailNumber", "tailNumber", "flight")
_MADIS_MEASURES = {
    "height": "altitude",
    "latitude": "latitude",
    "longitude": "longitude",
    "wind_direction": "windDir",
    "wind_speed": "windSpeed",
    "temperature": "temperature",
    "true_airspeed": "trueAirSpeed",
    "gnss_height": "GPSaltitude",
    "baro_height": "baroAltitude",
}
_CHECKED = {
    "time": ("timeObsDD",),
    "position": ("latitudeDD", "longitudeDD"),
    "height": ("altitudeDD",),
    "wind": ("windDirDD", "windSpeedDD"),
    "temperature": ("temperatureDD",),
}
# From best to worst. Q passed the check of validity and failed one of consistency.
_SUMMARIES = {"good": b"CSVG", "suspect": b"Q", "rejected": b"XB"}
_MADIS_FILLS = (99999.0, -9999.0)


def is_madis(file: Any) -> bool:
    """Whether an open netCDF file holds MADIS reports."""
    variables = file.variables
    if "trackLat" in variables and "profileTime" in variables:
        raise InputError(
            "it is a MADIS acarsProfiles file, which jaxsplines does not read; give the "
            "MADIS acars (point) file of the same hour, which holds the same reports"
        )
    has_ids = bool(variables.keys() & _MADIS_IDS)
    return (
        has_ids and {"timeObs", "altitude"} <= variables.keys() and variables["altitude"].ndim == 1
    )


def read_madis(file: Any, columns: Mapping[str, Hashable | None]) -> Source:
    """A MADIS file under canonical names, with any variables that `columns` names."""
    # The automatic mask obeys valid_range, which for latitude wrongly excludes the south.
    file.set_auto_mask(False)
    file.set_auto_chartostring(False)
    variables = file.variables
    id_name = next(name for name in _MADIS_IDS if name in variables)
    seconds = variables["timeObs"]
    unit = getattr(seconds, "units", "seconds since 1970-01-01")
    table = {
        "aircraft": _madis_values(variables[id_name]),
        "time": numeric_times(_madis_values(seconds), "timeObs", unit)[0],
    }
    units = {}
    extra = {str(name): str(name) for name in columns.values() if name in variables}
    for name, own in (_MADIS_MEASURES | extra).items():
        if own in variables:
            table[name] = _madis_values(variables[own])
            units[name] = getattr(variables[own], "units", "")
    if "sounding_flag" in variables:
        phases = {1: "ascending", -1: "descending"}
        table["flight_phase"] = pd.Series(variables["sounding_flag"][:]).map(phases)
    if "dataSource" in variables:
        table["data_source"] = variables["dataSource"][:].astype(np.int64)

    def marked(names: tuple[str, ...], letters: bytes) -> Any:
        found = [variables[name][:].view("u1").ravel() for name in names if name in variables]
        return np.isin(found, list(letters)).any(axis=0)

    if variables.keys() & {"interpolatedTime", "timeObsDD"}:
        table["time_interpolated"] = marked(("interpolatedTime",), b"i") | marked(
            ("timeObsDD",), b"I"
        )
    if "correctedFlag" in variables:
        table["time_of_receipt"] = marked(("correctedFlag",), b"t")
    checks = {name: (own, _SUMMARIES) for name, own in _CHECKED.items()}
    checks["roll"] = (("rollFlag",), {"good": b"G", "suspect": b"B"})
    for name, (own, grades) in checks.items():
        quality = np.full(len(seconds), None)
        for grade, letters in grades.items():
            quality[marked(own, letters)] = grade
        if pd.notna(quality).any():
            table[f"{name}_quality"] = quality
    units |= {"height": units["height"] or "m", "temperature": "K", "true_airspeed": "m s-1"}
    notes = [f"MADIS, ids from {id_name}"]
    units |= {"gnss_height": "m", "baro_height": "m"}
    return Source(pd.DataFrame(table), units, notes, kind="decoded")


def _madis_values(variable: Any) -> Any:
    if variable.dtype == "S1" or variable.dtype is str:
        return column_of(variable)
    values = variable[:]
    fills = [getattr(variable, name, np.nan) for name in ("_FillValue", "missing_value")]
    missing = np.isin(values, [*fills, *_MADIS_FILLS]) | (np.abs(values) > 1e30)
    if values.dtype == np.float32:
        values = shortest_decimals(values)
    return np.where(missing, np.nan, values)
