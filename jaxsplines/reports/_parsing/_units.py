"""The spellings of units, and conversion to the canonical ones."""

import re
import unicodedata
from functools import lru_cache
from typing import NamedTuple

import numpy as np


class Unit(NamedTuple):
    """A unit's usual name, and its size and its zero in the canonical unit."""

    name: str
    size: float
    zero: float = 0.0


def _spelt(*units: tuple[str, float, str]) -> dict[str, Unit]:
    return {word: Unit(name, size) for name, size, words in units for word in words.split()}


_LENGTH = _spelt(
    ("m", 1.0, "m meter meters metre metres gpm"),
    ("km", 1000.0, "km kilometer kilometers kilometre kilometres"),
    ("ft", 0.3048, "ft feet foot"),
    ("FL", 30.48, "fl flightlevel flightlevels hft 100ft x100ft ftx100 hundredsoffeet"),
    ("kft", 304.8, "kft 1000ft x1000ft"),
)
_PRESSURE = _spelt(
    ("Pa", 1.0, "pa pascal pascals"),
    ("hPa", 100.0, "hpa mb mbar millibar millibars hectopascal hectopascals"),
    ("kPa", 1000.0, "kpa"),
    ("inHg", 3386.389, "inhg"),
)
_SPEED = _spelt(
    ("m/s", 1.0, "ms ms1 mps msec mpers metersec meterssec metersecond meterssecond meterss1"),
    ("m/s", 1.0, "meterpersecond meterspersecond metrepersecond metrespersecond metersecond1"),
    ("kt", 1852 / 3600, "kt kts kn knot knots"),
    ("km/h", 1 / 3.6, "kmh kmh1 kph kmph kmhr"),
    ("mph", 0.44704, "mph"),
    ("ft/s", 0.3048, "fts fts1 fps"),
)
_RADIANS = ("rad", 180 / np.pi, "rad radian radians")


def _degrees(*ways: str) -> str:
    return " ".join(
        word + way for word in ("deg", "degs", "degree", "degrees", "") for way in ("", *ways)
    )


_NORTH = _spelt(("degrees", 1.0, _degrees("n", "north") + " dd decimaldegrees wgs84"), _RADIANS)
_EAST = _spelt(
    ("degrees", 1.0, _degrees("e", "east") + " dd decimaldegrees wgs84 0360"),
    ("degrees west", -1.0, "w west degw degwest degreew degreewest degreesw degreeswest"),
    _RADIANS,
)
_BEARING = _spelt(("degrees", 1.0, _degrees("t", "true", "from", "n", "fromnorth")), _RADIANS)
DURATIONS = _spelt(
    ("ns", 1e-9, "ns nanosecond nanoseconds"),
    ("us", 1e-6, "us μs microsecond microseconds"),
    ("ms", 1e-3, "ms msec millis millisecond milliseconds"),
    ("s", 1.0, "s sec secs second seconds"),
    ("min", 60.0, "min mins minute minutes"),
    ("h", 3600.0, "h hr hrs hour hours"),
    ("days", 86400.0, "d day days"),
)
_WARMING = _spelt(
    ("K", 1.0, "k degk degreek degreesk kelvin kelvins degreekelvin degreeskelvin"),
    ("C", 1.0, "c degc degreec degreesc celsius degreecelsius degreescelsius"),
    ("F", 5 / 9, "f degf degreef degreesf fahrenheit degreesfahrenheit"),
)
_ZEROS = {"K": 0.0, "C": 273.15, "F": 459.67 * 5 / 9}
_TEMPERATURE = {word: unit._replace(zero=_ZEROS[unit.name]) for word, unit in _WARMING.items()}
FLIGHT_UNITS = {
    "height": _LENGTH,
    "pressure": _PRESSURE,
    "latitude": _NORTH,
    "longitude": _EAST,
    "wind_direction": _BEARING,
    "wind_speed": _SPEED,
    "wind_u": _SPEED,
    "wind_v": _SPEED,
}
UNITS = FLIGHT_UNITS | {
    "baro_height": _LENGTH,
    "gnss_height": _LENGTH,
    "temperature": _TEMPERATURE,
    "background_temperature": _TEMPERATURE,
    "temperature_departure": _WARMING,
}
CANONICAL_UNITS = {
    "height": "m",
    "pressure": "Pa",
    "latitude": "degrees_north",
    "longitude": "degrees_east",
    "wind_direction": "degree",
    "wind_speed": "m s-1",
}
"""As the CF conventions spell them."""
DETAIL_UNITS = dict.fromkeys(("baro_height", "gnss_height"), "m")
DETAIL_UNITS |= dict.fromkeys(("wind_u", "wind_v", "reported_vertical_speed"), "m s-1")
DETAIL_UNITS |= {role: "K" for role in UNITS if "temperature" in role}
SI_UNITS = CANONICAL_UNITS | DETAIL_UNITS

_QUALIFIER = re.compile(
    r"(?:(?:pressure|geometric)altitude|abovesealevel|a?msl|asl|std|baro|isa)+$"
)
_RANGE = re.compile(r"\( *-?\d+ to \d+ *\)")
# Scaled, these would pass for measurements: -999 ft is a possible height.
_MARKERS = (-999.0, -999.9, -9999.0, -9999.9, -99999.0, 99999.0, 999999.0)


@lru_cache(maxsize=4096)
def squash(text: str) -> str:
    """Only the letters and digits, in lower case: `m s⁻¹` and `M/S-1` both give `ms1`."""
    text = unicodedata.normalize("NFKC", re.sub("[°º˚]", "deg", text)).casefold()
    return "".join(filter(str.isalnum, text))


def find_unit(role: str, text: str) -> Unit | None:
    """The unit that `text` spells for this kind of column, if any."""
    word = squash(_RANGE.sub("", text))
    return UNITS[role].get(word) or UNITS[role].get(_QUALIFIER.sub("", word))


def could_be_radians(latitude: np.ndarray | float, longitude: np.ndarray | float) -> bool:
    """Whether nearly every position that is not a fill value lies within their range."""
    known = (np.abs(latitude) <= 90) & (np.abs(longitude) <= 360)
    within = (np.abs(latitude) <= 1.571) & (np.abs(longitude) <= 6.284)
    return bool(np.sum(within & (np.abs(latitude) + np.abs(longitude) > 0)) > 0.95 * np.sum(known))


def is_qualifier(text: str) -> bool:
    """Whether text such as `AMSL` says what is measured, but not in which unit."""
    return not _QUALIFIER.sub("", squash(text))


def unit_names(role: str) -> str:
    """The choices, for an error message."""
    return ", ".join(dict.fromkeys(unit.name for unit in UNITS[role].values()))


def convert(values: np.ndarray, size: float | np.ndarray, zero: float = 0.0) -> np.ndarray:
    """Values in the canonical unit, without the noise that multiplying adds in the last digits."""
    if np.all(size == 1.0) and not zero:
        return values
    with np.errstate(over="ignore", invalid="ignore"):
        return np.where(np.isin(values, _MARKERS), np.nan, np.round(values * size + zero, 9))
