"""Estimates in IODA's terms: added to a copy of a file, or in a new file with their reports."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...._errors import InputError
from ...._host._extras import import_extra
from ..._layouts._ioda import EPOCH_UNITS, FILLS, JUDGED, OBS_GROUP, RATE, RATES, STATION, WRITTEN
from ..._layouts._ncep import own_marks, report_types
from ..._parsing._numbers import distinct_texts
from ..._parsing._reports import Reports
from ..._parsing._units import SI_UNITS, squash
from .._estimates import Estimates, for_centre, recovered_in, restriction, to_seconds
from .._header import free_name
from ._file import netcdf_file
from ._reading import row_dimension
from ._writing import SOURCE, provenance

_GROUP = "MetaData"
_MARKS = {"good": 1, "suspect": 3, "rejected": 13}  # NCEP's
_UNCHECKED, _LAST_USED = 2, 3
_SOURCES = "Source of the rate: 2 recovered, 1 as it was given, 0 none and so zero"


class _Variable(NamedTuple):
    """`values` hold the `fill` value of their type where they are missing."""

    values: np.ndarray
    fill: Any
    attributes: dict[str, str]


def _variable(values: np.ndarray, kind: str = "f4", **attributes: str) -> _Variable:
    if values.dtype.kind == "M":
        values = (values - np.datetime64(0, "s")) / np.timedelta64(1, "s")
    known = np.abs(values) < 1e30
    filled = np.full(len(values), FILLS[kind], kind)
    filled[known] = values[known]
    return _Variable(filled, filled.dtype.type(FILLS[kind]), attributes)


def _estimates(found: Estimates, time_kind: str = "i8") -> dict[str, _Variable]:
    def variable(name: str, what: str, unit: str = "m s-1", kind: str = "f4") -> _Variable:
        return _variable(found[name], kind, units=unit, long_name=what, source=SOURCE)

    return {
        RATE: variable("rate", "Vertical speed, positive upwards"),
        f"{RATE}Source": variable("source", _SOURCES, "1", "i4"),
        f"{RATE}StandardDeviation": variable("vertical_speed_sd", "SD of vertical speed"),
        "recoveredAirspeed": variable("airspeed", "True airspeed"),
        "recoveredAirspeedStandardDeviation": variable("airspeed_sd", "SD of airspeed"),
        "recoveredDateTime": variable("time", "Recovered time", EPOCH_UNITS, time_kind),
        "recoveredTimeOffset": variable("time_offset", "Recovered less stated time", "s"),
    }


def annotate_ioda(content: bytes, found: Estimates, path: Path) -> None:
    """Write the file's own bytes, and then add to them, so that nothing else can change."""
    path.write_bytes(content)
    with netcdf_file(path, "r") as file:
        suffix = "" if _GROUP in file.groups else f"@{_GROUP}"
        present = file.variables if suffix else file[_GROUP].variables
        taken = [name.removesuffix(suffix) for name in present if name.endswith(suffix)]
        rows = row_dimension(file)
        rows_name, rows_path = rows.name, f"{rows.group().path.rstrip('/')}/{rows.name}"
        added = _estimates(found, "i8" if file.data_model == "NETCDF4" else "f8")
        is_hdf5 = file.disk_format == "HDF5"
    older = set(map(squash, RATES[1:]))
    added |= {name: added[RATE] for name in taken if squash(name) in older}
    kept = {name: free_name(f"{name}Original", taken) for name in added if name in taken}
    renamed = {old + suffix: new + suffix for old, new in kept.items()}
    added = {name + suffix: variable for name, variable in added.items()}
    if is_hdf5:
        return _add_with_hdf5(path, "/" if suffix else _GROUP, renamed, added, rows_path)
    with netcdf_file(path, "a") as file:
        for old, new in renamed.items():
            file.renameVariable(old, new)
        _add(file, added, rows_name)


def require_hdf5() -> Any:
    """The netCDF library can read the files that IODA's own writes, but not add to them."""
    return import_extra("h5py", "netcdf", "annotating IODA")


def _add_with_hdf5(
    path: Path, group_name: str, renamed: dict[str, str], added: dict[str, _Variable], rows: str
) -> None:
    try:
        with require_hdf5().File(path, "r+") as file:
            group, scale = file[group_name], file.get(rows)
            for old, new in renamed.items():
                group[new] = group[old]
                del group[old]
            for name, (values, fill, attributes) in added.items():
                dataset = group.create_dataset(name, data=values, fillvalue=fill, track_order=True)
                dataset.attrs["_FillValue"] = [fill]
                dataset.attrs.update({k: np.bytes_(v) for k, v in attributes.items()})
                if scale is not None and scale.is_scale:
                    dataset.dims[0].attach_scale(scale)
    except (RuntimeError, KeyError, ValueError) as error:
        raise OSError(f"cannot add to the copy: {error}") from error


def _add(file: Any, variables: dict[str, _Variable], rows: str) -> None:
    for name, (values, fill, attributes) in variables.items():
        made = file.createVariable(name, values.dtype, (rows,), fill_value=fill)
        made.setncatts(attributes)
        made[:] = values


def write_ioda(frame: pd.DataFrame, reports: Reports, path: Path) -> None:
    """A location for each row of `frame`, which is `reports` with or without estimates."""
    stated = reports.canonical["time"].to_numpy("M8[us]")
    known = stated[~np.isnat(stated)]
    if len(known) and known.max() < np.datetime64("1971"):
        raise InputError(
            "IODA needs dates, and these times count from an unknown origin; give it, as in "
            '--units "time=hours since 2024-01-23 12:00"'
        )
    variables = _report_variables(reports, stated)
    if np.isfinite(limit := restriction(frame)).any():
        variables[f"{_GROUP}/dataProviderRestricted"] = _variable(limit, "i4")
    if "time_offset" in frame.columns:
        if own := variables.pop(f"{_GROUP}/{RATE}", None):
            variables[f"{_GROUP}/{RATE}Original"] = own
        rate = own.values if own else np.full(len(frame), np.nan)
        added = _estimates(for_centre(recovered_in(frame), stated, rate))
        variables |= {f"{_GROUP}/{name}": variable for name, variable in added.items()}
    with netcdf_file(path, "w") as file:
        file.setncatts(OBS_GROUP | provenance(frame))
        rows = file.createDimension("Location", len(frame)).name
        file.createVariable(rows, "i4", (rows,))[:] = np.arange(len(frame))
        codes, ids = distinct_texts(reports.canonical.loc[:, "aircraft"])
        station = file.createVariable(f"{_GROUP}/{STATION}", str, (rows,))
        station[:] = np.array(ids, object)[codes]
        file.createGroup("ObsValue")
        _add(file, variables, rows)


def _report_variables(reports: Reports, stated: np.ndarray) -> dict[str, _Variable]:
    variables = {f"{_GROUP}/dateTime": _variable(to_seconds(stated), "i8", units=EPOCH_UNITS)}
    columns = {**reports.table, **reports._details, **reports.canonical}
    absent = np.full(len(reports), np.nan)
    own = {
        role: columns[role].to_numpy(float, na_value=np.nan)
        for role in WRITTEN
        if _is_known(role, reports)
    }
    direction = np.radians(own["wind_direction"])
    for role, part in (("wind_u", np.sin(direction)), ("wind_v", np.cos(direction))):
        whole = -own["wind_speed"] * part
        own[role] = np.where(np.isnan(whole), own.get(role, absent), whole)
    if "temperature_departure" in reports._details:
        implied = own.get("temperature", absent) - columns["temperature_departure"].to_numpy(float)
        given = own.get("background_temperature", absent)
        own["background_temperature"] = np.where(np.isnan(given), implied, given)
    if "baro_height" in reports._details:
        own["height"] = np.where(np.isnan(own["height"]), columns["baro_height"], own["height"])
    written = set()
    for role, name in WRITTEN.items():
        if role in ("latitude", "longitude") or not np.isnan(own.get(role, absent)).all():
            written.add(name.partition("/")[2])
            variables[name] = _variable(own[role], units=SI_UNITS[role])
    codes = _marks_and_types(reports, written)
    return variables | {name: _variable(values, "i4") for name, values in codes}


def _marks_and_types(reports: Reports, written: set[str]) -> Iterator[tuple[str, np.ndarray]]:
    """NCEP's filters select on these. Its own marks stay, unless a row was since rejected."""
    types = report_types(reports.table)
    if has_types := np.isfinite(types).any():
        yield f"{_GROUP}/prepbufrReportType", types
    for role, names in JUDGED.items():
        value = role.removesuffix("_quality")
        verdicts = pd.Series(reports._details.get(role, np.full(len(reports), np.nan)))
        marks = verdicts.astype(object).map(_MARKS).to_numpy(float, na_value=_UNCHECKED)
        own = own_marks(reports.table, value, names)
        marks = np.where(np.isnan(own) | ((marks > _LAST_USED) & (own <= _LAST_USED)), marks, own)
        is_observed = value in ("temperature", "wind")
        for name in filter(written.__contains__, names.split()):
            if is_observed or role in reports._details or not np.isnan(own).all():
                yield f"PreQC/{name}", marks
            if is_observed and has_types:
                hundred = 200 if value == "wind" else 100
                yield f"ObsType/{name}", hundred + types % 100


def _is_known(role: str, reports: Reports) -> bool:
    """Interpreted, or else in a column that a reader gave in m/s."""
    read = reports.table.attrs.get("units", {}).get(role) == "m s-1" and role in reports.table
    return role in reports.canonical or role in reports._details or read
