"""Which column plays which role, from the names that people and other programs use."""

import re
from collections.abc import Hashable, Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

from ..._errors import InputError
from ._times._calendar import find_zone
from ._units import DURATIONS, UNITS, find_unit, is_qualifier, squash

CANONICAL = (
    "aircraft",
    "time",
    "height",
    "pressure",
    "latitude",
    "longitude",
    "wind_direction",
    "wind_speed",
)
TIME_PARTS = ("year", "month", "day", "hour", "minute", "second")
TIME_ROLES = ("time", "date", *TIME_PARTS, "day_of_year", "zone")
FLAGS = ("on_ground", "second_missing", "time_interpolated", "time_of_receipt")
FLAGS += ("level_interpolated", "temperature_is_virtual")
_JUDGED = ("time", "position", "height", "pressure", "wind", "temperature", "roll")
QUALITIES = tuple(f"{value}_quality" for value in _JUDGED)
LEVEL_COLUMN = "level_in_message"
"""Numbers the levels of a BUFR profile message, which states the time of its first level only."""

# Names without case or punctuation, best first.
_ALTITUDES = """pressurealtitude pressurealt pressalt presalt palt baroaltitude barometricaltitude
    baroalt altbaro altitudebaro altitude alt"""
_OTHER_ALTITUDES = """aircraftaltitude flightaltitude indicatedaircraftaltitude geoaltitude
    geometricaltitude gpsaltitude gpsalt gnssaltitude altgeom"""
_FLIGHT_LEVELS = "flightlevel fl"
_NAMES = {
    "aircraft": """aircraft aircraftid aircraftidentifier acid entailnumber registration
        aircraftregistration aircraftregistrationnumber reg acrn
        aircraftregistrationnumberorotheridentification tailnumber aircrafttailnumber tail tailno
        tailnum tailid icao24 icaoaddress hexident hex flightid flight flightnumber flightno
        flightnum aircraftflightnumber callsign icao ident identifier stationid
        stationidentification statid platformid platform plane id""",
    "time": """time datetime timeobs obstime observationtime timeofobservation reporttime
        datadatetime dateandtime utc utctime utcdatetime timestamp utctimestamp obsdatetime
        validtime epoch epochtime unixtime unixtimestamp posixtime timeposition timeofday hhmmss
        hhmm ts t""",
    "date": "date obsdate observationdate reportdate utcdate flightdate yyyymmdd ymd",
    "year": "year yr yyyy yy",
    "month": "month mon mnth mo",
    "day": "day dayofmonth days dy",
    "day_of_year": "dayofyear doy",
    "hour": "hour hours hr hh",
    "minute": "minute minutes min minu mi mn",
    "second": "second seconds sec secs seco ss",
    "zone": "timezone tz utcoffset",
    "height": f"height hgt pressureheight {_ALTITUDES} {_FLIGHT_LEVELS} {_OTHER_ALTITUDES} z",
    "pressure": "pressure airpressure staticpressure staticairpressure pres press prlc p",
    "latitude": "latitude lat clat clath",
    "longitude": "longitude lon long lng clon clonh",
    "position": "position latlon latlong",
    "wind_direction": "winddirection windfromdirection winddir wdir wnddir wdirection wd drct dd",
    "wind_speed": "windspeed windspd wspd wndspd wspeed ws ff",
    "wind_u": "windu uwind eastwardwind windeastward zonalwind ucomponentofwind ucomponent uwnd u",
    "wind_v": """windv vwind northwardwind windnorthward meridionalwind vcomponentofwind
        vcomponent vwnd v""",
    "baro_height": "baroheight",
    "gnss_height": "gnssheight",
    "temperature": """temperature airtemperature staticairtemperature outsideairtemperature airtemp
        temp oat tmdb tair""",
    "background_temperature": """backgroundtemperature temperaturebackground modeltemperature
        firstguesstemperature""",
    "temperature_departure": "temperaturedeparture",
    **{role: squash(role) for role in (*FLAGS, *QUALITIES)},
    "on_ground": "onground isonground ground",
}
ROLES = tuple(_NAMES)
_ALIASES = {
    name: (role, rank) for role, names in _NAMES.items() for rank, name in enumerate(names.split())
}
_UNITLESS = frozenset(f"{_ALTITUDES} {_OTHER_ALTITUDES}".split())
_BRACKETS = re.compile(r"(.+?)\s*[(\[{](.*)[)\]}]\s*", re.DOTALL)
_WORD_ENDS = re.compile(r"(?<=[^\W_])(?=[\W_])|(?<=[a-z])(?=[A-Z])")
_TIME_WORDS = re.compile(r"iso(8601)?|epoch|unix|posix|excel|(yy|dd|mm|hh|ss)[ymdhstz]*(utc)?")


class Column(NamedTuple):
    """A column's place and name, the usual name it matched, and any unit in its name."""

    position: int
    name: str
    alias: str
    unit: str | None

    @property
    def needs_unit(self) -> bool:
        """Altitudes come in feet as often as in metres, and so might a name we do not know."""
        return self.alias in _UNITLESS or not self.alias

    @property
    def is_geometric(self) -> bool:
        return self.alias.startswith(("geo", "gps", "gnss", "altgeom"))

    @property
    def is_flight_level(self) -> bool:
        return self.alias in _FLIGHT_LEVELS.split()


class Export(NamedTuple):
    """Another program's table: the names that identify it, and units that it leaves unsaid."""

    name: str
    signature: str
    units: dict[str, str]


_FEET = {"altitude": "ft", "geoaltitude": "ft", "alt": "ft"}
_METRES = {"baroaltitude": "m", "geoaltitude": "m", "altitude": "m", "flightlevel": "m"}
_EXPORTS = (
    Export("a Flightradar24 export", "timestamp utc callsign position altitude", _FEET),
    Export("a Flightradar24 export", "timestamp lat lon alt gspeed vspeed", _FEET),
    # The network's own state vectors are in SI units; the `traffic` package turns them to feet.
    Export("OpenSky state vectors", "icao24 baroaltitude velocity", _METRES),
    Export("OpenSky state vectors", "icao24 baroaltitude geoaltitude", _METRES),
    Export("an OpenSky export", "timestamp icao24 altitude groundspeed", _FEET),
    Export("an OpenSky export", "timestamp icao24 altitude verticalrate", _FEET),
    Export("MADIS variables", "entailnumber timeobs altitude", _METRES),
    Export("ecCodes keys", "aircraftflightnumber flightlevel", _METRES),
    Export("ecCodes keys", "aircraftregistrationnumberorotheridentification flightlevel", _METRES),
)


def recognise_export(names: Sequence[Hashable]) -> Export | None:
    """The program that writes these columns, if it is one we know."""
    present = {squash(str(name)) for name in names}
    return next((known for known in _EXPORTS if present >= set(known.signature.split())), None)


@lru_cache(maxsize=4096)
def parse_name(name: str) -> tuple[str, str | None] | None:
    """The usual name and the unit in a heading such as `Alt (ft)` or `wind_speed_kt`."""
    name = name.strip().lstrip("#").strip()
    if name == "T":  # to a meteorologist, never the time
        return "temp", None
    if len(name) > 80 or name == "TS":
        return None
    if found := _BRACKETS.fullmatch(name):
        outer = parse_name(found[1])
        inner = "ft" if found[2] == "'" else found[2].strip()
        return outer and (outer[0], outer[1] if is_qualifier(inner) else inner)
    if squash(name) in _ALIASES:
        return squash(name), None
    cuts = [found.start() for found in _WORD_ENDS.finditer(name)]
    # `altft` needs no separator, but a one-letter name or unit does: `times` is not in seconds.
    for cut in [*reversed(cuts), *range(len(name) - 2, 2, -1)]:
        alias, rest = squash(name[:cut]), re.sub(r"^[\W_]*(in[\W_]+)?", "", name[cut:], flags=re.I)
        rest = rest or name[cut:].strip()
        if alias in _ALIASES and alias != "t":
            if _is_unit(_ALIASES[alias][0], rest):
                return alias, rest
            if _ALIASES[alias][0] == "height" and is_qualifier(rest):
                return alias, None
    return None


def _is_unit(role: str, text: str) -> bool:
    if role in UNITS:
        return find_unit(role, text) is not None
    if role == "time" and squash(text) in DURATIONS:
        return True
    is_time = role in ("time", "date", *TIME_PARTS)
    return is_time and bool(_TIME_WORDS.fullmatch(squash(text)) or find_zone(text))


def role_of(name: str) -> str | None:
    """The role that a heading suggests."""
    parsed = parse_name(name)
    return _ALIASES[parsed[0]][0] if parsed else None


def header_score(cells: Sequence[str], columns: Mapping[str, Hashable | None]) -> int:
    """How many roles a row would fill if it were the header."""
    mapped = {_plain(name): role for role, name in columns.items() if name is not None}
    return len({mapped.get(_plain(cell)) or role_of(cell) for cell in cells} - {None})


def find_columns(
    names: Sequence[Hashable], columns: Mapping[str, Hashable | None]
) -> dict[str, list[Column]]:
    """The candidates for each role, best first. `columns` overrides; `None` there means none."""
    found: dict[str, list[Column]] = {}
    for role, wanted in columns.items():
        if wanted is not None:
            found[role] = [_mapped_column(role, wanted, names)]
    taken = {candidates[0].position for candidates in found.values()}
    for position, name in enumerate(map(str, names)):
        if position not in taken and (parsed := _parse_in_place(names, position)):
            role = _ALIASES[parsed[0]][0]
            if role not in columns:
                found.setdefault(role, []).append(Column(position, name, *parsed))
    for role, candidates in found.items():
        if role not in columns:
            candidates.sort(key=lambda c, role=role: (c.name != role, _ALIASES[c.alias][1]))
    return found


def _parse_in_place(names: Sequence[Hashable], position: int) -> tuple[str, str | None] | None:
    """`mm` and `dd` mean nothing, or wind direction, unless they follow other parts of a time."""
    before, name = (squash(str(names[at])) if at >= 0 else "" for at in (position - 1, position))
    if name == "mm" and (part := {"year": "month", "hour": "minute"}.get(role_of(before) or "")):
        return part, None
    if name == "dd" and (before == "mm" or role_of(before) == "month"):
        return "day", None
    return parse_name(str(names[position]))


def places_of(wanted: Hashable, names: Sequence[Hashable]) -> list[int]:
    """The columns with this name, or failing that with it in another case or spacing."""
    matches = [at for at, name in enumerate(names) if name == wanted]
    return matches or [at for at, name in enumerate(names) if _plain(name) == _plain(wanted)]


def _mapped_column(role: str, wanted: Hashable, names: Sequence[Hashable]) -> Column:
    matches = places_of(wanted, names)
    if len(matches) != 1:
        problem = "more than one column is" if matches else "no column is"
        raise InputError(f"{problem} named {wanted!r} (given for {role}); {list_columns(names)}")
    name = str(names[matches[0]])
    parsed = parse_name(name)
    if parsed and _ALIASES[parsed[0]][0] == role:
        return Column(matches[0], name, *parsed)
    endings = [name[found.start() :] for found in _WORD_ENDS.finditer(name)]
    unit = next((end.strip(" _()[]{}") for end in endings if _is_unit(role, end)), None)
    return Column(matches[0], name, "", unit)


def _plain(name: Hashable) -> str:
    return " ".join(str(name).casefold().split())


def list_columns(names: Sequence[Hashable]) -> str:
    """The columns, for the end of an error message."""
    shown = ", ".join(repr(str(name)[:40]) for name in names[:20])
    return f"the columns are {shown}{', ...' if len(names) > 20 else ''}"


def option_hint(option: str, role: str, value: str) -> str:
    """How to give one setting on the command line and in Python."""
    flag = {"columns": "--column", "units": "--units"}[option]
    return f'{flag} {role}={value} (in Python, {option}={{"{role}": "{value}"}})'
