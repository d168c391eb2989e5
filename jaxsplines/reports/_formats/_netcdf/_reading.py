"""Reports from netCDF: the files of MADIS, IODA and GSI, and any other table of variables."""

from collections import Counter
from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ...._errors import InputError
from ...._host._extras import ignoring, import_extra
from ..._layouts._fields import Fields
from ..._layouts._gsi import GSI
from ..._layouts._ioda import IODA
from ..._layouts._translate import Decoded, decode
from ..._parsing._columns import role_of
from ..._parsing._numbers import shortest_decimals
from ..._parsing._options import Options
from ..._parsing._source import Source
from ..._parsing._times._counts import numeric_times
from .._content import check_size
from .._frames import as_source
from ._file import all_variables, column_of, opened, stripped_texts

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


def read_netcdf(content: bytes, columns: Mapping[str, Hashable | None]) -> Source:
    """A known layout under plain names, with any variables that `columns` names; or any other."""
    with opened(content) as file:
        if _is_madis(file):
            return _read_madis(file, columns)
        if decoded := read_observations(file, columns):
            return decoded.complete(columns)
        return _read_variables(file, columns)


def _is_madis(file: Any) -> bool:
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


def _read_madis(file: Any, columns: Mapping[str, Hashable | None]) -> Source:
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

    def marked(letters: bytes, *names: str) -> Any:
        found = [variables[name][:].view("u1").ravel() for name in names if name in variables]
        return np.isin(found, list(letters)).any(axis=0)

    if variables.keys() & {"interpolatedTime", "timeObsDD"}:
        table["time_interpolated"] = marked(b"i", "interpolatedTime") | marked(b"I", "timeObsDD")
    if "correctedFlag" in variables:
        table["time_of_receipt"] = marked(b"t", "correctedFlag")
    checks = {name: (own, _SUMMARIES) for name, own in _CHECKED.items()}
    checks["roll"] = (("rollFlag",), {"good": b"G", "suspect": b"B"})
    for name, (own, grades) in checks.items():
        quality = np.full(len(seconds), None)
        for grade, letters in grades.items():
            quality[marked(letters, *own)] = grade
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


def is_ioda(file: Any) -> bool:
    """Whether an open netCDF file has IODA's groups, or the flat names that came before them."""
    return "MetaData" in file.groups or any(name.endswith("@MetaData") for name in file.variables)


def row_dimension(file: Any) -> Any:
    """The dimension that counts the observations, or `None`."""
    variables = [variable for variable in all_variables(file).values() if variable.ndim]
    counts = Counter(variable.dimensions[0] for variable in variables)
    usual = [name for name in ("Location", "nlocs", "nobs") if name in counts]
    name = next(iter(usual or [name for name, _ in counts.most_common(1)]), None)
    return next((v.get_dims()[0] for v in variables if v.dimensions[0] == name), None)


def read_observations(file: Any, columns: Mapping[str, Hashable | None]) -> Decoded | None:
    """The aircraft reports of an open IODA or GSI file, or `None` if it is neither."""
    layout = IODA if is_ioda(file) else GSI
    # A result keeps GSI's names, but has the plain ones too.
    if layout is GSI and ("Station_ID" not in file.variables or "time" in file.variables):
        return None
    if (rows := row_dimension(file)) is None:
        return None
    variables = {name: v for name, v in all_variables(file).items() if _is_column(v, rows.name)}
    fields = Fields(
        list(variables),
        lambda name: column_of(variables[name]),
        layout.key,
        {name: str(v.units) for name, v in variables.items() if "units" in v.ncattrs()},
        {name: file.getncattr(name) for name in file.ncattrs() if name == "date_time"},
    )
    if layout is GSI and not GSI.matches(fields):
        return None
    fields = replace(fields, options=Options(columns))
    return decode(layout, fields, len(rows), keep=fields.names if layout is GSI else ())


def _is_column(variable: Any, rows: str) -> bool:
    """One value for each row; or the letters of a text, or a stack of events."""
    if variable.dimensions[:1] != (rows,) or variable.ndim > 2:
        return False
    if variable.ndim == 1 or variable.dtype == "S1":
        return True
    return variable.shape[1] == 1 or variable.dimensions[1].endswith("Event")


def _read_variables(file: Any, columns: Mapping[str, Hashable | None]) -> Source:
    xarray = import_extra("xarray", "netcdf", "reading netCDF")

    def dataset_of(group: Any) -> Any:
        store = xarray.backends.NetCDF4DataStore(group)
        return xarray.open_dataset(store, decode_timedelta=False, decode_coords=False)

    named = {str(name).lstrip("/"): str(name) for name in columns.values() if name is not None}
    with ignoring(xarray.SerializationWarning):
        dataset = dataset_of(file)
        for path in _groups_to_read(file, named):
            for name, variable in dataset_of(file[path]).variables.items():
                if any(dataset.sizes.get(d, size) != size for d, size in variable.sizes.items()):
                    raise InputError(
                        f"the variables of group {path!r} differ in length from others"
                    )
                own = f"{path}/{name}"
                dataset[named.get(own, own if name in dataset.variables else name)] = variable
        check_size(rows=max((variable.size for variable in dataset.variables.values()), default=0))
        source = as_source(dataset, columns)
    for name, column in source.table.items():
        if column.dtype.kind in "OS":
            source.table[name] = stripped_texts(column)
        elif column.dtype.kind == "f":  # never written, in a variable that names no fill value
            source.table[name] = column.mask(column == np.float32(9.96921e36))
    source.notes.append("netCDF")
    return source


def _groups_to_read(file: Any, named: Mapping[str, str]) -> list[str]:
    """Those that the user names a variable of; failing that, the one that holds the heights."""
    paths = {path: path.rpartition("/") for path in all_variables(file)}
    if groups := [paths[path][0] for path in named if path in paths and "/" in path]:
        return list(dict.fromkeys(groups))
    vertical = [
        path for path, parts in paths.items() if role_of(parts[2]) in ("height", "pressure")
    ]
    groups = list(dict.fromkeys(paths[path][0] for path in vertical))
    if "" in groups or named.keys() & paths.keys():
        return []
    if len(groups) > 1:
        raise InputError(
            f"several groups hold heights ({', '.join(groups[:10])}); name one, as in "
            f"--column height={vertical[0]}"
        )
    return groups
