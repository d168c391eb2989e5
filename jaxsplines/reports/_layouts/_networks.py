"""The tables of two observing networks: EMADDC's from Mode-S, and those of IAGOS flights."""

import numpy as np
import pandas as pd

from ..._errors import InputError
from .._parsing._columns import option_hint, role_of
from .._parsing._units import squash
from ._fields import Fields, Layout, Plain, coded
from ._ncep import flight_phase

_IAGOS_MEASURES = {
    "height": ("baro_alt_AC", "m"),
    "pressure": ("air_press_AC", "Pa"),
    "gnss_height": ("gps_alt_AC", "m"),
    "latitude": ("lat", None),
    "longitude": ("lon", None),
    "wind_u": ("zon_wind_AC", "m s-1"),
    "wind_v": ("mer_wind_AC", "m s-1"),
    "wind_direction": ("wind_dir_AC", "degree"),
    "wind_speed": ("wind_speed_AC", "m s-1"),
    "temperature": ("air_temp_AC", None),
    "true_airspeed": ("air_speed_AC", "m s-1"),
}
_IAGOS_JUDGED = {
    "height_quality": "baro_alt_AC",
    "pressure_quality": "air_press_AC",
    "wind_quality": "zon_wind_AC mer_wind_AC wind_speed_AC wind_dir_AC",
    "temperature_quality": "air_temp_AC",
}
_IAGOS_VALIDITY = coded({0: "good", 2: "suspect", 3: "rejected"})
_IAGOS_FILL = -9999.0


def _is_emaddc(fields: Fields) -> bool:
    return len(fields.present("Mid fl wspd wdir")) == 4


def _read_emaddc(plain: Plain) -> None:
    """Only what the usual rules would miss: they know `fl`, `lat`, `long`, `wspd` and `wdir`."""
    fields, options = plain.fields, plain.fields.options
    is_settled = "wind_speed" in (*options.units, *options.columns, *fields.names)
    if not (is_settled or fields.unit(name := fields.present("wspd")[0])):
        raise InputError(
            f"EMADDC's column {name!r} names no unit, and may be in knots; give kt or m/s with "
            + option_hint("units", "wind_speed", "kt")
        )
    plain.ids(aircraft="Mid")
    plain.time("time", "date", "hhmmss")
    if "time" not in plain.columns:
        plain.time("dtg")
    plain.measure("temperature", "temp")
    plain.words("flight_phase", "phase", flight_phase)


def _is_iagos(fields: Fields) -> bool:
    return bool(fields.present("UTC_time") and fields.present("baro_alt_AC air_press_AC"))


def _read_iagos(plain: Plain) -> None:
    fields = plain.fields
    plain.time("UTC_time")
    for role, (name, unit) in _IAGOS_MEASURES.items():
        plain.measure(role, name, unit)
        if role in plain.columns:
            plain.columns[role][plain.columns[role] == _IAGOS_FILL] = np.nan
    for role, names in _IAGOS_JUDGED.items():
        flags = fields.present(" ".join(f"{name}_validity_flag" for name in names.split()))
        if flags:  # 4, not validated, and 7, missing, are no verdict
            codes = np.array([fields.values(name) for name in flags])
            plain.columns[role] = _IAGOS_VALIDITY(np.where(codes <= 3, codes, -1).max(axis=0))
    if not any(role_of(name) == "aircraft" for name in fields.names):
        rows = len(next(iter(plain.columns.values())))
        plain.columns["aircraft"] = pd.Series([_iagos_flight(plain)]).repeat(rows).array
        fields.notes.append("all rows taken as one flight")


def _iagos_flight(plain: Plain) -> str:
    """A file holds one flight and no id. Where and when it began tells it from those of others."""
    if platform := str(plain.fields.attributes.get("platform", "")).strip():
        return platform
    starts = (pd.Series(plain.columns.get(role, [])).dropna() for role in ("time", "longitude"))
    return " ".join(["IAGOS", *(str(start.iloc[0]) for start in starts if len(start))])


EMADDC = Layout("EMADDC", squash, _is_emaddc, _read_emaddc)
IAGOS = Layout("IAGOS", squash, _is_iagos, _read_iagos)
