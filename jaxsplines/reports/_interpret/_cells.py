"""The cells of one table, read role by role, with notes on how."""

import re
from functools import cached_property

import numpy as np
import pandas as pd

from ..._errors import InputError
from .._parsing._columns import (
    TIME_ROLES,
    Column,
    find_columns,
    list_columns,
    option_hint,
    recognise_export,
)
from .._parsing._numbers import Numbers, decimal_marks, distinct_texts, is_numeric, read_numbers
from .._parsing._options import Options
from .._parsing._source import Source, counted, with_index_columns
from .._parsing._units import FLIGHT_UNITS, UNITS, Unit, convert, find_unit, squash, unit_names

_WIND_SPEEDS = ("wind_u", "wind_v", "wind_speed")
_TEMPERATURES = ("temperature", "background_temperature")
_HEIGHTS, _NO_HEIGHT = ("height", "baro_height", "gnss_height"), 9999
_ABOVE_AIRCRAFT = 20_000.0  # m; as feet, an everyday height
_RARE_WIND = 110.0  # m/s; as knots, an everyday jet stream


class Cells:
    """One table's columns by role. `guessed` are the roles whose unit nothing stated."""

    def __init__(self, source: Source, options: Options) -> None:
        self.source, self.options = source, options
        self.table = with_index_columns(source.table)
        self.names = list(self.table.columns)
        self._columns = [cells for _, cells in self.table.items()]
        self.candidates = find_columns(self.names, options.columns)
        self.spare: dict[str, list[Column]] = {}
        self.export = recognise_export(self.names)
        self.notes = [f"recognised as {self.export.name}"] if self.export else []
        self.verbatim: set[str] = set()
        self.guessed: set[str] = set()
        self.temperature_unit: Unit | None = None

    def has(self, *roles: str) -> bool:
        return all(role in self.candidates for role in roles)

    def require_columns(self) -> None:
        found = {
            "time": any(map(self.has, ("time", "date", "minute", "second"))),
            "height": self.has("height") or self.has("pressure"),
            "aircraft": self.has("aircraft") or "aircraft" in self.options.columns,
        }
        if not (found["time"] and found["height"]):
            raise self.missing([role for role, present in found.items() if not present])

    def missing(self, roles: list[str]) -> InputError:
        alone = ", or --column aircraft= if it is all one aircraft" if roles == ["aircraft"] else ""
        return InputError(
            f"no column for {' or '.join(roles)}; name it with "
            f"{option_hint('columns', roles[0], 'NAME')}{alone}; {list_columns(self.names)}"
        )

    def column(self, role: str) -> Column:
        """The best candidate that holds anything. Rivals of equal standing must agree."""
        candidates = self.candidates[role]
        if len(candidates) > 1:
            filled = [c for c in candidates if _holds_values(self.at(c), role)]
            best, *others = filled or candidates
            for other in others:
                alike = other.name == best.name or (
                    best.name != role and (other.alias, other.unit) == (best.alias, best.unit)
                )
                if alike and not self.at(other).equals(self.at(best)):
                    raise InputError(
                        f"columns {best.name!r} and {other.name!r} could both be {role}, and they "
                        f"differ; rename one, or choose with {option_hint('columns', role, 'NAME')}"
                    )
            if role == "height" and best.needs_unit and not (best.unit or self.export):
                best = next((c for c in others if c.unit and c.alias == best.alias), best)
            self.spare[role] = [c for c in filled if c is not best]
            self.candidates[role] = [best]
        return self.candidates[role][0]

    def at(self, column: Column) -> pd.Series:
        return self._columns[column.position]

    def cells(self, role: str) -> pd.Series:
        return self.at(self.column(role))

    def describe(self, role: str, sources: list[str], remark: str = "") -> None:
        if remark or sources != [role]:
            names = ", ".join(map(repr, sources))
            self.notes.append(f"{role} from {names}{f' ({remark})' if remark else ''}")

    def report_unreadable(self, role: str, cells: pd.Series, unreadable: np.ndarray) -> None:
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
    def distinct_numbers(self) -> list[list[str]]:
        columns = [self.cells(role) for role in FLIGHT_UNITS if self.has(role)]
        return [distinct_texts(column.iloc[:10_000])[1] for column in columns]

    def _table_marks(self) -> set[str]:
        typed = [not is_numeric(self.cells(role)) for role in FLIGHT_UNITS if self.has(role)]
        pairs = zip(self.distinct_numbers, typed, strict=True)
        found = [(decimal_marks(texts), is_text) for texts, is_text in pairs]
        as_text = set().union(*(marks for marks, is_text in found if is_text))
        return as_text or set().union(*(marks for marks, _ in found))

    def numbers(self, role: str, cells: pd.Series) -> Numbers:
        numbers = read_numbers(cells, role, self.options.decimal, self._table_marks)
        if numbers.unreadable is not None and role not in TIME_ROLES:
            self.report_unreadable(role, cells, numbers.unreadable)
        return numbers

    def _stated_unit(self, role: str, column: Column) -> Unit | None:
        given = self.options.units.get(role)
        if role in ("wind_u", "wind_v"):
            given = given or next(filter(None, map(self.options.units.get, _WIND_SPEEDS)), None)
        own = column.unit or self.source.units.get(column.name)
        if not (own or given):
            self.guessed.add(role)
        own = own or (self.export.units.get(column.alias) if self.export else None)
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
        if not text.isascii():  # a degree sign from another code page
            plain = "deg" + squash(text.encode("ascii", "ignore").decode())
            if unit := UNITS[role].get(plain) or UNITS[role].get("deg"):
                return unit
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
        values, sizes, unreadable = self.numbers(role, self.cells(role))
        if sizes is None and role not in self.options.units:
            sizes = self._sizes_beside(role, column)
        bare = values if sizes is None else np.where(np.isnan(sizes), values, np.nan)
        unit = self._stated_unit(role, column)
        remark = unit.name if unit else ""
        if unit is None:
            mixed = sizes is not None and role in ("height", "pressure", "wind_speed")
            unit = self._unstated_unit(role, column, bare, mixed)
            remark = "units row by row" if mixed else f"no unit given, so {unit.name}"
        if sizes is not None:
            self.guessed.discard(role)
            if role in _TEMPERATURES:
                raise InputError(
                    f"put the unit of column {column.name!r} in its name, not in cells"
                )
        if role == "temperature" and unit.zero:
            self.temperature_unit = unit
        if role in _HEIGHTS and (marked := _is_marker(values)).any():
            values, unreadable = np.where(marked, np.nan, values), marked
            self.notes.append(f"{_NO_HEIGHT} in {column.name!r} taken as missing")
        size = unit.size if sizes is None else np.nan_to_num(sizes, nan=unit.size)
        converted = convert(values, size, unit.zero)
        plain = converted is values and column.name == role
        if plain and (unreadable is None or not unreadable.any()):
            self.verbatim.add(role)
        obvious = plain or (unit.name == "degrees" and sizes is None)
        self.describe(role, [column.name], "" if obvious else remark)
        return converted

    def _unstated_unit(self, role: str, column: Column, bare: np.ndarray, mixed: bool) -> Unit:
        canonical = next(iter(UNITS[role].values()))
        known = bare[(bare > 0) & (bare < (99_999 if role == "height" else 2e5))]
        if not np.isfinite(bare).any():
            return canonical
        doubt = None
        if mixed:
            doubt = "has a unit in some cells and none in others" if len(known) else None
        elif role in _TEMPERATURES:
            values = bare[np.abs(bare) < 900]
            if np.sum(values < 150) > len(values) / 2:
                # Only degrees Fahrenheit fall below -85 or rise above 55.
                if np.mean((values < -85) | (values > 55)) < 0.01:
                    return UNITS[role]["c"]
                doubt = "fits neither kelvins nor degrees Celsius"
        elif role == "wind_speed":
            if np.sum((known > _RARE_WIND) & (known < 200)) > max(3, 0.1 * len(known)):
                doubt = "is too fast for m/s"
        elif role == "pressure":
            if len(known) and np.mean(known <= 1100) > 0.5:  # as Pa, far above any aircraft
                if known.max() > 110:
                    return UNITS[role]["hpa"]
                doubt = "is too small for Pa or hPa"
        elif role != "height":
            return canonical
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


def _is_marker(heights: np.ndarray) -> np.ndarray:
    """9999 is a possible height, but not if it is far commoner than those around it."""
    marked = np.floor(heights) == _NO_HEIGHT
    if (count := np.count_nonzero(marked)) < 3:  # screening catches so few
        return marked & False
    return marked & (count > np.count_nonzero(np.abs(heights - _NO_HEIGHT) < 20) - count)


def _holds_values(cells: pd.Series, role: str) -> bool:
    """Whether a column is more than gaps and, among heights, fill values."""
    if role != "height":
        return bool(cells.notna().any())
    values = read_numbers(cells, role, ".", set).values
    return bool(((values > -900) & (values < 99_999)).any())
