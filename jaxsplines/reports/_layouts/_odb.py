"""ODB-2, as ECMWF and the Met Office fill it: a row for each variable of each report."""

import re

import numpy as np

from .._parsing._units import could_be_radians, squash
from ._fields import Fields, Found, Layout, Plain, coded
from ._ncep import flight_phase

RATE = "instantaneous_altitude_rate"

_VARIABLES = {
    2: ("temperature", "K"),
    3: ("wind_u", "m s-1"),
    4: ("wind_v", "m s-1"),
    111: ("wind_direction", "degree"),
    112: ("wind_speed", "m s-1"),
}
_AIRCRAFT = {"obstype": 2, "ops_obsgroup": 4}
_PRESSURE_TYPES, _HEIGHT_TYPE = (1, 11, 15), 2
_STATUS_BITS = {"active": 1, "blacklisted": 8}  # its `rejected` is set by thinning too
_MARKS = "seqno varno datum_status report_status effective_qc flight_dp_o_dt"
_DEGREES = re.compile(r"\s*degrees\((lat|lon)(?:@\w+)?\)(?::\w+)?\s*", re.IGNORECASE)
_GRAVITY = 9.80665
_ABOVE_AIRCRAFT = 25_000.0  # m


def _key(name: str) -> str:
    """The same with and without the table, as in `lat@hdr`."""
    return squash(name.partition("@")[0])


def _matches(fields: Fields) -> bool:
    own = "varno stalt vertco_reference_1 initial_vertco_reference obsvalue initial_obsvalue"
    qualified = any(name.lower().partition("@")[2].startswith("hdr") for name in fields.names)
    return len(fields.present("date time")) == 2 and bool(qualified or fields.present(own))


def _read(plain: Plain) -> None:
    fields = plain.fields
    plain.ids(station_id="statid", tail_number="aircraft_tail_number")
    plain.time("time", "date", "hhmmss")
    for name, code in _AIRCRAFT.items():
        if found := fields.numbers(name):
            plain.is_aircraft = (found.values == code) | np.isnan(found.values)
            break
    _read_vertical(plain)
    plain.elevation("stalt")
    _read_position(plain)
    _read_variables(plain)
    plain.rate(RATE, f"{RATE}_source")
    plain.words("flight_phase", "flight_phase", flight_phase)
    plain.marks += fields.present(_MARKS)


def _read_position(plain: Plain) -> None:
    """ODB has held both degrees and radians, and an export seldom says which."""
    fields, roles = plain.fields, {"lat": "latitude", "lon": "longitude"}
    for name, role in roles.items():
        plain.measure(role, name)
    in_degrees = [found for name in fields.names if (found := _DEGREES.fullmatch(name))]
    for found in in_degrees:
        role = roles[found[1].lower()]
        plain.columns[role], plain.units[role] = fields.values(found[0], role), "degree"
    if plain.units.keys() & roles.values() or fields.options.units.keys() & roles.values():
        return
    flag = fields.numbers("latlon_rad")
    position = (plain.columns.get(role, np.nan) for role in roles.values())
    if could_be_radians(*position) and not (flag and (flag.values == 0).any()):
        plain.units |= dict.fromkeys(roles.values(), "rad")
        fields.notes.append("positions in radians")


def _read_vertical(plain: Plain) -> None:
    fields = plain.fields
    level = fields.numbers("vertco_reference_1 initial_vertco_reference press", "pressure")
    if level is None:
        return
    level = level.where(plain.is_aircraft)
    if (kind := fields.filled("vertco_type")) is None:
        # As Pa, these would put every report above 13 km.
        if not 1100 < np.nanmax(level.values, initial=0) < 15_000:
            plain.put("pressure", level)
        else:
            fields.notes.append(f"{level.name!r} is not used: it could be a pressure or a height")
        return
    plain.put("pressure", level.where(np.isin(kind.values, _PRESSURE_TYPES)), "Pa")
    height = np.where(kind.values == _HEIGHT_TYPE, level.values, np.nan)
    if np.sum(height > _ABOVE_AIRCRAFT) > 0.02 * np.isfinite(height).sum():
        height = (height / _GRAVITY).round(3)
        fields.notes.append(f"{level.name!r} is too large for heights, so taken as geopotential")
    if np.isfinite(height).any():
        plain.put("height", Found(level.name, height), "m")


def _read_variables(plain: Plain) -> None:
    fields = plain.fields
    varno, observed = fields.numbers("varno"), fields.numbers("obsvalue initial_obsvalue")
    if varno is None or observed is None:
        return

    def of(numbers: tuple[int, ...], values: np.ndarray) -> np.ndarray:
        return np.where(np.isin(varno.values, numbers), values, np.nan)

    for number, (role, unit) in _VARIABLES.items():
        if (varno.values == number).any():
            plain.put(role, observed.where(varno.values == number), unit)
    departure, background = fields.filled("fg_depar"), fields.filled("bgvalue")
    if departure:
        # ECMWF's departure is that of the corrected observation.
        bias = fields.numbers("biascorr_fg biascorr")
        raw = departure.values + (np.nan_to_num(bias.values) if bias else 0.0)
        plain.background(Found(departure.name, of((2,), raw)))
    elif background:
        plain.background(Found(background.name, of((2,), observed.values - background.values)))
    active, blacklisted = (_status(fields, "datum_status", member) for member in _STATUS_BITS)
    blacklisted = blacklisted | _status(fields, "report_status", "blacklisted")
    if np.ndim(active | blacklisted):
        verdict, meaning = np.where(blacklisted, 2, active), coded({1: "good", 2: "rejected"})
        plain.columns["temperature_quality"] = meaning(of((2,), verdict))
        plain.columns["wind_quality"] = meaning(of((3, 4, 111, 112), verdict))


def _status(fields: Fields, column: str, member: str) -> np.ndarray | np.bool:
    """One flag of a bit field, which may also be given in a column of its own."""
    if found := fields.numbers(f"{column}.{member}"):
        return found.values > 0
    if found := fields.numbers(column):
        return np.nan_to_num(found.values).astype(np.int64) & _STATUS_BITS[member] > 0
    return np.False_


ODB = Layout("ODB-2", _key, _matches, _read)
