"""From a table as its user has it to the canonical columns in canonical units."""

import re
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._errors import InputError
from ._columns import (
    CANONICAL,
    LEVEL_COLUMN,
    TIME_PARTS,
    Column,
    find_columns,
    list_columns,
    option_hint,
    recognise_export,
)
from ._frames import as_source, with_index_columns
from ._numbers import Numbers, decimal_marks, distinct_texts, is_missing, is_numeric, read_numbers
from ._options import Options
from ._reports import Form, Reports
from ._source import Source, counted
from ._times._calendar import NOT_A_TIME, find_zone
from ._times._reader import TimeReader, TimeStyle, order_in_pattern
from ._units import UNITS, Unit, convert, find_unit, squash, unit_names

_TIME_ROLES = ("time", "date", *TIME_PARTS, "day_of_year", "zone")
_WIND_SPEEDS = ("wind_u", "wind_v", "wind_speed")
_ABOVE_AIRCRAFT = 20_000.0  # m; as feet, an everyday height
_FASTEST_WIND = 300.0  # m/s; a larger component is a missing-value marker


class Interpretation(NamedTuple):
    """The meaning of one source: `canonical` and `notes` are as in `Reports`.

    `supplied` are the canonical columns that it has values for, and `verbatim` those of them that
    it holds under the same name, with the same values.
    """

    canonical: pd.DataFrame
    time_style: TimeStyle
    notes: tuple[str, ...]
    supplied: tuple[str, ...]
    verbatim: tuple[str, ...]


def interpret(reports: Any, options: Options | None = None) -> Reports:
    """Interpret a DataFrame or an xarray Dataset, or raise `InputError` if it is ambiguous."""
    options = options or Options()
    if isinstance(reports, Reports):
        if options != Options():
            raise InputError("these reports are interpreted; give the options to interpret_reports")
        return reports
    source = as_source(reports, options.columns)
    found = interpret_source(source, options)
    notes = (*source.table.attrs.get("notes", []), *found.notes)
    return Reports(
        source.table,
        without_level_times(found.canonical, source.table),
        notes,
        (),
        Form(found.time_style, options),
    )


def without_level_times(canonical: pd.DataFrame, table: pd.DataFrame) -> pd.DataFrame:
    """Levels that are stated with the time of the first would give absurd rates."""
    if LEVEL_COLUMN not in table.columns:
        return canonical
    levels = read_numbers(table.loc[:, LEVEL_COLUMN], "level", None, set).values
    return canonical.assign(time=np.where(levels > 1, NOT_A_TIME, canonical["time"].to_numpy()))


def interpret_source(source: Source, options: Options) -> Interpretation:
    """Interpret a table, with what its file says about it."""
    reader = _TableReader(source, options)
    values: dict[str, Any] = {}
    reader.require_columns()
    values["time"], style = reader.times()
    values |= reader.vertical() | reader.position() | reader.wind()
    values["aircraft"] = reader.aircraft()
    absent = np.broadcast_to(np.nan, len(source.table))
    canonical = pd.DataFrame({name: values.get(name, absent) for name in CANONICAL}, copy=False)
    supplied = tuple(name for name in CANONICAL if name in values)
    verbatim = tuple(name for name in supplied if name in reader.verbatim)
    return Interpretation(canonical, style, tuple(reader.notes), supplied, verbatim)


class _TableReader:
    """Reads each canonical column of one table, and keeps the notes on how."""

    def __init__(self, source: Source, options: Options) -> None:
        self.source, self.options = source, options
        self.table = with_index_columns(source.table)
        self.names = list(self.table.columns)
        self.candidates = find_columns(self.names, options.columns)
        self.export = recognise_export(self.names)
        self.notes = [f"recognised as {self.export.name}"] if self.export else []
        self.verbatim: set[str] = set()

    def has(self, *roles: str) -> bool:
        return all(role in self.candidates for role in roles)

    def require_columns(self) -> None:
        found = {
            "time": any(map(self.has, ("time", "date", "minute", "second"))),
            "height": self.has("height") or self.has("pressure"),
            "aircraft": self.has("aircraft") or "aircraft" in self.options.columns,
        }
        if missing := [role for role, present in found.items() if not present]:
            raise self._missing(missing)

    def _missing(self, roles: list[str]) -> InputError:
        alone = ", or --column aircraft= if it is all one aircraft" if roles == ["aircraft"] else ""
        return InputError(
            f"no column for {' or '.join(roles)}; name it with "
            f"{option_hint('columns', roles[0], 'NAME')}{alone}; {list_columns(self.names)}"
        )

    def column(self, role: str) -> Column:
        """The best candidate that holds anything. Rivals of equal standing must agree."""
        candidates = self.candidates[role]
        if len(candidates) > 1:
            filled = [c for c in candidates if self.table.iloc[:, c.position].notna().any()]
            best, *others = filled or candidates
            for other in others:
                alike = other.name == best.name or (
                    best.name != role and (other.alias, other.unit) == (best.alias, best.unit)
                )
                if alike and not self._cells(other).equals(self._cells(best)):
                    raise InputError(
                        f"columns {best.name!r} and {other.name!r} could both be {role}, and they "
                        f"differ; rename one, or choose with {option_hint('columns', role, 'NAME')}"
                    )
            if role == "height" and best.needs_unit and not (best.unit or self.export):
                best = next((c for c in others if c.unit and c.alias == best.alias), best)
            self.candidates[role] = [best]
        return self.candidates[role][0]

    def _cells(self, column: Column) -> pd.Series:
        return self.table.iloc[:, column.position]

    def cells(self, role: str) -> pd.Series:
        return self._cells(self.column(role))

    def _describe(self, role: str, sources: list[str], remark: str = "") -> None:
        if remark or sources != [role]:
            names = ", ".join(map(repr, sources))
            self.notes.append(f"{role} from {names}{f' ({remark})' if remark else ''}")

    def _report_unreadable(self, role: str, cells: pd.Series, unreadable: np.ndarray) -> None:
        """A few bad cells cost their rows. When most are bad, we have misunderstood the column."""
        if not (count := int(unreadable.sum())):
            return
        row = int(unreadable.argmax())
        example = f"{str(cells.iloc[row])[:60]!r} in row {row + 1}"
        if role in ("time", "height") and 2 * count > cells.notna().sum():
            raise InputError(
                f"column {cells.name!r} cannot be read as {role}, starting with {example}; "
                f"correct it, or name another with {option_hint('columns', role, 'NAME')}"
            )
        cause = f"{counted(count, 'unreadable cell')} in {cells.name!r}"
        self.notes.append(f"{cause} taken as missing, the first {example}")

    @cached_property
    def _distinct_numbers(self) -> list[list[str]]:
        columns = [self.cells(role) for role in UNITS if self.has(role)]
        return [distinct_texts(column.iloc[:10_000])[1] for column in columns]

    def _table_marks(self) -> set[str]:
        typed = [not is_numeric(self.cells(role)) for role in UNITS if self.has(role)]
        pairs = zip(self._distinct_numbers, typed, strict=True)
        found = [(decimal_marks(texts), is_text) for texts, is_text in pairs]
        as_text = set().union(*(marks for marks, is_text in found if is_text))
        return as_text or set().union(*(marks for marks, _ in found))

    def _numbers(self, role: str, cells: pd.Series) -> Numbers:
        numbers = read_numbers(cells, role, self.options.decimal, self._table_marks)
        if numbers.unreadable is not None and role not in _TIME_ROLES:
            self._report_unreadable(role, cells, numbers.unreadable)
        return numbers

    def aircraft(self) -> Any:
        if not self.has("aircraft"):
            self.notes.append("all rows taken as one aircraft")
            return pd.Series(["unnamed"]).repeat(len(self.table)).array
        cells = self.cells("aircraft")
        codes, typed = distinct_texts(cells)
        ids = [text.strip() for text in typed]
        # NA could be an aircraft. It is a gap only if the table writes gaps that way elsewhere.
        doubtful = {text for text in ids if 0 < len(text) < 8 and is_missing(text)}
        gaps = {text for text in doubtful if not text.isalpha()}
        if doubtful - gaps:
            gaps |= doubtful & {text.strip() for texts in self._distinct_numbers for text in texts}
        for text in sorted(doubtful):
            meaning = "missing" if text in gaps else "an id; leave the cell empty if there is none"
            self.notes.append(f"aircraft {text!r} taken as {meaning}")
        self._describe("aircraft", [str(cells.name)])
        if cells.name == "aircraft" and ids == typed and not gaps:
            self.verbatim.add("aircraft")
        known = [None if text in gaps or not text else text for text in ids]
        return pd.Series([*known, ""]).array.take(np.where(codes < 0, len(known) - 1, codes))

    def times(self) -> tuple[np.ndarray, TimeStyle]:
        cells = {role: self.cells(role) for role in _TIME_ROLES if self.has(role)}
        hints = [self.options.units.get("time")]
        for role in cells:
            column = self.column(role)
            named = column.alias if column.alias in ("hhmm", "hhmmss", "utc") else None
            stated = filter(None, [self.source.units.get(column.name), column.unit, named])
            whole = role == "time" or len(cells) == 1  # else its unit is only that of a part
            hints += [hint for hint in stated if whole or find_zone(hint) or order_in_pattern(hint)]
        reader = TimeReader(
            cells,
            lambda role: self._numbers(role, cells[role]).values,
            [hint for hint in hints if hint],
            self.options.date_order,
        )
        if (times := reader.read()) is None:
            raise self._missing(["time"])
        self._describe("time", [str(cells[role].name) for role in times.roles], times.description)
        if (unreadable := np.isnat(times.values)).any():
            used = [cells[role] for role in times.roles if role not in ("zone", "second")]
            for part in used:
                codes, texts = distinct_texts(part.iloc[unreadable])
                unreadable[unreadable] = ~np.array([is_missing(text) for text in texts])[codes]
            shown = used[-1] if used else cells["second"]
            if len(used) > 1:
                shown = used[0].astype(str).str.cat([p.astype(str).array for p in used[1:]], " ")
            self._report_unreadable("time", shown, unreadable)
        if times.roles == ("time",) and cells["time"].name == "time" and not times.description:
            self.verbatim.add("time")
        return times.values, times.style

    def _stated_unit(self, role: str, column: Column) -> Unit | None:
        given = self.options.units.get(role)
        if role in ("wind_u", "wind_v"):
            given = given or next(filter(None, map(self.options.units.get, _WIND_SPEEDS)), None)
        usual = self.export.units.get(column.alias) if self.export else None
        own = column.unit or self.source.units.get(column.name) or usual
        if given and own and find_unit(role, own) not in (None, find_unit(role, given)):
            conflict = f"column {column.name!r} is marked as {own!r}, but {role}={given} was given"
            if not self.options.overrule:
                raise InputError(f"{conflict}; read this file apart from those that need it")
            self.notes.append(conflict)
        text = given or own
        if text is None or not squash(text):
            return None
        if unit := find_unit(role, text):
            return unit
        if "deg" in UNITS[role] and not text.isascii():  # a degree sign from another code page
            return UNITS[role]["deg"]
        raise InputError(
            f"the unit {text!r} of column {column.name!r} is unknown; give one of "
            f"{unit_names(role)} with {option_hint('units', role, 'UNIT')}"
        )

    def _sizes_beside(self, role: str, column: Column) -> np.ndarray | None:
        """The size of each row's unit, if a column such as `height_unit` gives it."""
        if column.unit or column.name in self.source.units or f"{role}_as_given" in self.names:
            return None
        for place, name in enumerate(self.names):
            owner = re.fullmatch("(.*?)units?", squash(str(name)))
            if not owner or owner[1] not in ("", squash(column.name)):
                continue
            codes, texts = distinct_texts(self.table.iloc[:, place])
            units = [find_unit(role, text) if text.strip() else None for text in texts]
            sizes = np.array([unit.size if unit else np.nan for unit in units])
            if owner[1] and any(units):
                return sizes[codes]
            if owner[1] or (np.nan_to_num(sizes, nan=1) != 1).any():
                raise InputError(
                    f"column {name!r} may hold the unit of {column.name!r}; give that unit with "
                    f"{option_hint('units', role, 'UNIT')}"
                )
        return None

    def measure(self, role: str) -> np.ndarray:
        """A column in its canonical unit. A unit typed in a cell holds for that cell."""
        column = self.column(role)
        values, sizes, unreadable = self._numbers(role, self.cells(role))
        if sizes is None and role not in self.options.units:
            sizes = self._sizes_beside(role, column)
        bare = values if sizes is None else np.where(np.isnan(sizes), values, np.nan)
        unit = self._stated_unit(role, column)
        remark = unit.name if unit else ""
        if unit is None:
            mixed = sizes is not None and role in ("height", "pressure", "wind_speed")
            unit = self._unstated_unit(role, column, bare, mixed)
            remark = "units row by row" if mixed else f"no unit given, so {unit.name}"
        converted = convert(
            values, unit.size if sizes is None else np.nan_to_num(sizes, nan=unit.size)
        )
        plain = converted is values and column.name == role
        if plain and (unreadable is None or not unreadable.any()):
            self.verbatim.add(role)
        obvious = plain or (unit.name == "degrees" and sizes is None)
        self._describe(role, [column.name], "" if obvious else remark)
        return converted

    def _unstated_unit(self, role: str, column: Column, bare: np.ndarray, mixed: bool) -> Unit:
        canonical = next(iter(UNITS[role].values()))
        if role not in ("height", "pressure") and not mixed:
            return canonical
        known = bare[(bare > 0) & (bare < (99_999 if role == "height" else 2e5))]
        if not np.isfinite(bare).any():
            return canonical
        doubt = None
        if mixed:
            doubt = "has a unit in some cells and none in others" if len(known) else None
        elif role == "pressure":
            if len(known) and np.mean(known <= 1100) > 0.5:  # as Pa, far above any aircraft
                if known.max() > 110:
                    return UNITS[role]["hpa"]
                doubt = "is too small for Pa or hPa"
        elif column.is_flight_level:
            if np.sum(known > 700) <= 0.05 * len(known):
                return UNITS[role]["fl"]
            doubt = "is too large for hundreds of feet"
        elif column.needs_unit:
            doubt = "could be in feet or metres"
        elif re.search(r"\b(ft|feet)\b", self.source.title, re.IGNORECASE):
            doubt = "would be in metres, but the text above the header mentions feet"
        else:
            high = known[(known > _ABOVE_AIRCRAFT) & (known < 3 * _ABOVE_AIRCRAFT)]
            if len(high) > 0.1 * len(known) and len(high) > 3:
                doubt = f"reaches {high.max():g}, which looks like feet, not metres"
        if doubt:
            raise InputError(
                f"column {column.name!r} names no unit and {doubt}; give one of "
                f"{unit_names(role)} with "
                + option_hint("units", role, "ft" if role == "height" else "UNIT")
            )
        return canonical

    def vertical(self) -> dict[str, np.ndarray]:
        found = {"height": self.measure("height")} if self.has("height") else {}
        if self.has("pressure"):
            try:
                found["pressure"] = self.measure("pressure")
            except InputError as error:
                if not found or np.isnan(found["height"]).any():
                    raise
                self.notes.append(f"pressure is not needed and was not read: {error}")
        return found

    def position(self) -> dict[str, np.ndarray]:
        roles = ("latitude", "longitude")
        found = {role: self.measure(role) for role in roles if self.has(role)}
        if not found and self.has("position"):
            cells = self.cells("position")
            codes, texts = distinct_texts(cells)
            pairs = np.array([_split_position(text) for text in texts], object)[codes]
            for role, half in zip(roles, pairs.T, strict=True):
                found[role] = self._numbers(role, pd.Series(half, name=cells.name)).values
            self._describe("latitude and longitude", [str(cells.name)])
        if "longitude" in found:
            east = found["longitude"]
            if (wraps := (east > 180) & (east <= 360)).any():
                found["longitude"] = np.where(wraps, np.round(east - 360, 10), east)
                self.verbatim.discard("longitude")
                self.notes.append("longitudes beyond 180 degrees east taken as west")
        return found

    def wind(self) -> dict[str, np.ndarray]:
        roles = ("wind_direction", "wind_speed")
        components = self.has("wind_u", "wind_v")
        mapped = {"wind_u", "wind_v"} & self.options.columns.keys()
        if not components or (self.has(*roles) and not mapped):
            return {role: self.measure(role) for role in roles if self.has(role)}
        u, v = self.measure("wind_u"), self.measure("wind_v")
        known = (np.abs(u) < _FASTEST_WIND) & (np.abs(v) < _FASTEST_WIND)
        u, v = np.where(known, u, np.nan), np.where(known, v, np.nan)
        return {
            "wind_direction": np.degrees(np.arctan2(-u, -v)) % 360,
            "wind_speed": np.hypot(u, v),
        }


def _split_position(text: str) -> tuple[str, str]:
    text = text.strip("()[] ")
    for separator in (";", ", ", "/", None, ","):
        if len(halves := text.split(separator)) == 2:
            return halves[0], halves[1]
    return text and f"{text} (not a pair)", ""
