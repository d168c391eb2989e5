"""The fields of a file or table under its own names, and the plain columns gathered from them."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._errors import InputError
from .._parsing._numbers import (
    decimal_marks,
    distinct_texts,
    is_missing,
    is_numeric,
    read_numbers,
    text_array,
)
from .._parsing._options import Options
from .._parsing._source import counted
from .._parsing._times._calendar import from_seconds
from .._parsing._times._counts import packed_times
from .._parsing._times._reader import TimeReader
from .._parsing._units import UNITS, Unit, find_unit, squash

# Every centre's fill value is beyond this: 2^31 in ODB, 1e11 and -9.99e9 at NCEP, -3e38 in IODA.
_FILL_SIZE = 1e8
_HEADING = re.compile(r"(.+?)(?::[A-Za-z]+(?:\[.*\])?|\s*[(\[](.*)[)\]])?\s*", re.DOTALL)
NO_RATE, OWN_RATE, RECOVERED_RATE = range(3)
"""Where the rate in a file that we wrote came from."""
_NO_UNIT = ("", "1", "unknown", "none", "unitless")


def split_heading(name: str) -> tuple[str, str | None]:
    """A heading without the type in `lat@hdr:REAL`, and any unit as in `Pressure (hPa)`."""
    found = _HEADING.fullmatch(name)
    return (found[1], found[2]) if found else (name, None)


@dataclass
class Fields:
    """Columns that are loaded when asked for, and found by the `key` of their names."""

    names: Sequence[str]
    load: Callable[[str], pd.Series]
    key: Callable[[str], str] = squash
    units: Mapping[str, str] = field(default_factory=dict)
    attributes: Mapping[str, Any] = field(default_factory=dict)
    options: Options = field(default_factory=Options)
    notes: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        self._by_key = {self.key(split_heading(name)[0]): name for name in reversed(self.names)}

    def present(self, aliases: str) -> list[str]:
        """The fields that have one of these names, which are given best first, between spaces."""
        found = (self._by_key.get(self.key(alias)) for alias in aliases.split())
        return list(dict.fromkeys(name for name in found if name is not None))

    def numbers(self, aliases: str, role: str = "") -> "Found | None":
        """The first of these fields that is more than fill values, or else the first."""
        empty = None
        for name in self.present(aliases):
            found = Found(name, self.values(name, role))
            if not np.isnan(found.values).all():
                return found
            empty = empty or found
        return empty

    def filled(self, aliases: str, role: str = "") -> "Found | None":
        """The first of these fields that is more than fill values, if any."""
        found = self.numbers(aliases, role)
        return None if found is None or np.isnan(found.values).all() else found

    def values(self, name: str, role: str = "", fill_size: float = _FILL_SIZE) -> np.ndarray:
        """A field as numbers, with NaN for fill values."""
        cells = self.load(name)
        values, sizes, unreadable = read_numbers(cells, role, self.options.decimal, self._marks)
        if sizes is not None and (np.nan_to_num(sizes, nan=1.0) != 1.0).any():
            raise InputError(f"put the unit of column {name!r} in its name, not in cells")
        if unreadable is not None and unreadable.any():
            count, row = counted(int(unreadable.sum()), "unreadable cell"), unreadable.argmax()
            note = f"{count} in {name!r} taken as missing, the first in row {row + 1}"
            self.notes += [note] * (note not in self.notes)
        return np.where(np.abs(values) < fill_size, values, np.nan)

    def _marks(self) -> set[str]:
        heads = (self.load(name).head(1000) for name in self.names)
        typed = (distinct_texts(cells)[1] for cells in heads if not is_numeric(cells))
        return decimal_marks(chain.from_iterable(typed))

    def texts(self, name: str) -> pd.Series:
        """A field as text without padding or the quotes of `odc sql`, and missing where blank."""
        codes, typed = distinct_texts(self.load(name))
        texts = [re.sub(r"^'(.*)'$", r"\1", text.strip()).strip() for text in typed]
        # IODA's fill value for text has changed from `*** MISSING ***` to `MISSING*`.
        known = [None if re.fullmatch(r"[* ]*(MISSING|NULL)?[* ]*", t) else t for t in texts]
        return pd.Series(text_array(known, codes))

    def unit(self, name: str) -> str | None:
        """The unit that a field declares, if it is one."""
        stated = split_heading(name)[1] or self.units.get(name)
        return None if stated is None or squash(stated) in _NO_UNIT else stated

    def cycle(self, aliases: str) -> np.ndarray | None:
        """The analysis time, from an attribute or a column that holds it as yyyymmddhh."""
        stated = [self.attributes[name] for name in aliases.split() if name in self.attributes]
        if stated:
            digits = read_numbers(pd.Series(np.ravel(stated[0])[:1]), "", ".", set).values
        elif names := self.present(aliases):
            digits = self.values(names[0], fill_size=1e10)
        else:
            return None
        times = packed_times(np.where(digits > 1e9, digits, np.nan), "yyyymmddhh")
        return None if np.isnat(times).all() else times


class Found(NamedTuple):
    """A field's own name, and its values."""

    name: str
    values: np.ndarray

    def where(self, rows: np.ndarray | np.bool) -> "Found":
        return Found(self.name, np.where(rows, self.values, np.nan))


@dataclass
class Plain:
    """Columns under plain names, in the making. Their values are in `units`, where that is known.

    `is_aircraft` marks the rows of aircraft, or all if no field tells. `marks` names the centre's
    own quality marks and types, which are worth keeping as they are.
    """

    fields: Fields
    columns: dict[str, Any] = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)
    origins: dict[str, str] = field(default_factory=dict)
    marks: list[str] = field(default_factory=list)
    is_aircraft: np.ndarray | np.bool = np.True_

    def put(self, role: str, found: Found | None, usual_unit: str | None = None) -> None:
        """Fill a role, in the unit that its field declares or else in the layout's usual one."""
        if found is None:
            return
        self.columns[role], self.origins[role] = found.values, found.name
        if unit := self.fields.unit(found.name) or usual_unit:
            self.units[role] = unit

    def measure(self, role: str, aliases: str, usual_unit: str | None = None) -> None:
        """Fill a role from the first of these fields that holds anything."""
        self.put(role, self.fields.numbers(aliases, role), usual_unit)

    def rate(self, aliases: str, source: str) -> None:
        """Fill the reported vertical speed, but not with a zero that its `source` says is none."""
        role, fields = "reported_vertical_speed", self.fields
        self.measure(role, aliases, "m s-1")
        for name in fields.present(aliases):
            lacking = np.isnan(self.columns[role])
            self.columns[role] = np.where(lacking, fields.values(name), self.columns[role])
        if role in self.columns and (found := fields.numbers(source)):
            self.columns[role][(found.values == NO_RATE) & (self.columns[role] == 0)] = np.nan

    def ids(self, **aliases: str) -> None:
        """The first kind that is given is the aircraft, unless there is a tail number too."""
        found = {}
        for role, names in aliases.items():
            texts = ((name, self.fields.texts(name)) for name in self.fields.present(names))
            if filled := next((pair for pair in texts if pair[1].notna().any()), None):
                found[role] = filled
        if not found and (blank := self.fields.present(" ".join(aliases.values()))):
            found["aircraft"] = blank[0], self.fields.texts(blank[0])
        for place, (role, (name, texts)) in enumerate(found.items()):
            if place == 0 and (len(found) == 1 or "tail_number" not in found):
                role = "aircraft"
            self.columns[role], self.origins[role] = texts, name

    def time(self, clock: str, date: str = "", usual_unit: str | None = None) -> None:
        """Fill the time from a field of any kind, or from one of clock times and one of dates."""
        fields, options = self.fields, self.fields.options
        names = {"time": fields.present(clock), "date": fields.present(date)}
        if not names["time"] or "time" in options.columns:
            return
        if "date" in options.columns:
            names["date"] = [name for name in fields.names if name == options.columns["date"]]
        cells = {role: fields.load(found[0]) for role, found in names.items() if found}
        name = names["time"][0]

        def numbers(role: str) -> np.ndarray:
            return fields.values(names[role][0], "time", fill_size=2**31 - 1 if date else 9e18)

        hints = [options.units.get("time"), fields.unit(name), usual_unit]
        times = TimeReader(cells, numbers, list(filter(None, hints)), options.date_order).read()
        assert times is not None
        if times.style.count is not None and times.style.count.relative:
            return self.put("time", Found(name, numbers("time")), "s")
        codes, texts = distinct_texts(cells["time"].loc[np.isnat(times.values)])
        unread = np.array([not (is_missing(text) or _is_fill(text)) for text in texts])[codes]
        if unread.any():
            count, first = counted(int(unread.sum()), "unreadable time"), codes[unread.argmax()]
            fields.notes.append(f"{count} taken as missing, the first {texts[first][:60]!r}")
        self.columns["time"], self.origins["time"] = times.values, name

    def hours(self, found: Found | None, cycle: np.ndarray | None) -> None:
        """Fill the time from hours after the analysis. If that is not known they stay hours."""
        if found is None:
            return
        if cycle is None or "time" in self.fields.options.units:
            self.put("time", found, "h")
            if "time" not in self.fields.options.units:
                self.fields.notes.append("the date is not given, so times count from the analysis")
        else:
            self.columns["time"] = from_seconds(3600 * found.values, cycle)
            self.origins["time"] = found.name

    def elevation(self, aliases: str) -> None:
        """Use the station's elevation where it is the height of each report, and is needed.

        In profile files it is that of one level, repeated, and would make a climb look level.
        """
        found = self.fields.filled(aliases, "height")
        lacking = np.isnan(self.columns.get("height", np.nan))
        if found is None or not lacking.any():
            return
        if (repeated := self._is_repeated_over_levels(found.values)).any():
            count = counted(int(repeated.sum()), "row")
            self.fields.notes.append(f"{found.name!r} does not follow the flight in {count}")
        self.put("height" if lacking.all() else "baro_height", found.where(~repeated), "m")

    def _is_repeated_over_levels(self, elevation: np.ndarray) -> np.ndarray:
        """The rows of every aircraft that has one elevation at different pressures or heights."""
        aircraft = np.zeros(len(elevation), np.int64)
        for role in self.columns.keys() & {"aircraft", "station_id", "tail_number"}:
            codes = pd.factorize(self.columns[role])[0]
            aircraft = aircraft * (codes.max() + 2) + codes + 1
        repeated = np.zeros(len(elevation), bool)
        # Both allow some 40 m, for the rounding of either field.
        for role, tolerance in (("pressure", 0.005), ("height", 40.0)):
            if (level := self.columns.get(role)) is not None:
                level = np.log(np.where(level > 0, level, np.nan)) if role == "pressure" else level
                levels = pd.Series(level).groupby([aircraft, elevation])
                highest, lowest = (np.asarray(levels.transform(end)) for end in ("max", "min"))
                repeated |= highest - lowest > tolerance
        return np.isin(aircraft, aircraft[repeated])

    def background(self, departure: Found | None) -> None:
        """Fill the departure and the background, given the one and the observed temperature."""
        if departure is None or "temperature" not in self.columns:
            return
        # Rounding removes what the subtraction adds; no source resolves less than 1e-5 K.
        self.put("temperature_departure", Found(departure.name, departure.values.round(6)), "K")
        background = (self.columns["temperature"] - departure.values).round(6)
        self.columns["background_temperature"] = background
        if "temperature" in self.units:
            self.units["background_temperature"] = self.units["temperature"]

    def words(self, role: str, aliases: str, meaning: Callable[[np.ndarray], Any]) -> None:
        """Fill a role with the `meaning` of a field of codes."""
        if found := self.fields.filled(aliases):
            self.columns[role] = meaning(found.values)
            self.marks.append(found.name)

    def unit_of(self, role: str) -> Unit | None:
        """The `Unit` of a role's values, or `None` if it has none or it is not understood."""
        known = role in UNITS and role in self.units
        return find_unit(role, self.units[role]) if known else None

    def summary(self) -> list[str]:
        """Notes that say where the main columns came from."""
        main = ("aircraft", "time", "height", "baro_height", "temperature_departure")
        renamed = [role for role in main if self.origins.get(role, role) != role]
        return [f"{role} from {self.origins[role]!r}" for role in renamed] + self.fields.notes


def _is_fill(text: str) -> bool:
    return bool(re.fullmatch(r"-\d{9,}|2147483647|[* ]*MISSING[* ]*", text))


def coded(words: Mapping[Any, str]) -> Callable[[np.ndarray], Any]:
    """The meaning of codes, as a function. Any other code means nothing."""
    return lambda codes: pd.Series(codes).map(words).array


class Layout(NamedTuple):
    """A family of names: how they are compared, whether fields are in it, and how to read them."""

    name: str
    key: Callable[[str], str]
    matches: Callable[[Fields], bool]
    read: Callable[[Plain], None]
