"""From a table as its user has it to the canonical columns in canonical units."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._errors import InputError
from .._formats._frames import as_source
from .._layouts import translate
from .._parsing._columns import CANONICAL, LEVEL_COLUMN, TIME_ROLES, find_columns, role_of
from .._parsing._numbers import distinct_texts, is_missing, read_numbers
from .._parsing._options import Options
from .._parsing._reports import Form, Reports
from .._parsing._source import Source
from .._parsing._times._calendar import NOT_A_TIME, find_zone
from .._parsing._times._reader import TimeReader, order_in_pattern
from ._cells import Cells
from ._roles._checks import require_degrees, require_hours, require_metres
from ._roles._details import read_flags, read_position, read_temperatures, read_wind
from ._roles._heights import read_heights
from ._roles._ids import read_ids, require_one_flight


class Interpretation(NamedTuple):
    """The meaning of one source, as `reports` whose table is the source's own.

    `stored` are the columns, by plain name, that a table needs to keep that meaning, and
    `verbatim` those of them that the source holds under the same name, with the same values.
    """

    reports: Reports
    stored: dict[str, Any]
    verbatim: set[str]


def interpret(reports: Any, options: Options | None = None) -> Reports:
    """Interpret a DataFrame or an xarray Dataset, or raise `InputError` if it is ambiguous."""
    options = options or Options()
    if isinstance(reports, Reports):
        if options != Options():
            raise InputError("these reports are interpreted; give the options to interpret_reports")
        return reports
    options = options.after(reports)
    found = interpret_source(as_source(reports, options.columns), options).reports
    notes = (*found.table.attrs.get("notes", []), *found.notes)
    return without_level_times(replace(found, notes=notes))


def without_level_times(reports: Reports) -> Reports:
    """Levels that are stated with the time of the first would give absurd rates."""
    if LEVEL_COLUMN not in reports.table.columns:
        return reports
    levels = read_numbers(reports.table.loc[:, LEVEL_COLUMN], "level", None, set).values
    time = np.where(levels > 1, NOT_A_TIME, reports.canonical["time"].to_numpy())
    return replace(reports, canonical=reports.canonical.assign(time=time))


def interpret_source(source: Source, options: Options, lone_id: str = "unnamed") -> Interpretation:
    """Interpret a table, with what its file says about it. `lone_id` is for one with no ids."""
    plain = None if source.kind == "decoded" else translate(source, options)
    table = Cells(source if plain is None else _beside(plain, source, options), options)
    table.notes += plain.notes if plain else []
    table.require_columns()
    times = _read_times(table)
    values: dict[str, Any] = {"time": times.values, **read_position(table), **read_wind(table)}
    values["aircraft"] = read_ids(table, times.values, lone_id)
    values |= read_flags(table)
    values |= read_heights(table, values)
    if not (table.has("aircraft") or "aircraft" in options.columns):
        require_one_flight(table, values)
    temperatures, doubts = read_temperatures(table)
    require_degrees(table, values)
    require_metres(table, values, temperatures.get("temperature"))
    if times.lacks_second is not None and times.lacks_second.any():
        values["second_missing"] = times.lacks_second | values.get("second_missing", False)
    if times.may_lack_hours:
        require_hours(table, values)

    absent, index = np.broadcast_to(np.nan, len(source.table)), pd.RangeIndex(len(source.table))
    values.setdefault("height", absent)
    stored = {role: values[role] for role in (*CANONICAL, *values) if role in values}
    if plain is not None:
        others = {str(name): cells.array for name, cells in plain.table.items()} | temperatures
        stored |= {name: cells for name, cells in others.items() if name not in stored}
        table.verbatim = {name for name in stored if _holds(source.table, name, stored[name])}
    canonical = pd.DataFrame({name: values.pop(name, absent) for name in CANONICAL}, copy=False)
    details = pd.DataFrame(values | temperatures, index, copy=False)
    form = Form(times.style, options, temperature_unit=table.temperature_unit)
    reports = Reports(source.table, canonical, tuple(table.notes), (), form, details, doubts)
    return Interpretation(reports, stored, table.verbatim)


def _holds(table: pd.DataFrame, name: str, values: Any) -> bool:
    return name in table and table[name].reset_index(drop=True).equals(pd.Series(values))


def _beside(plain: Source, source: Source, options: Options) -> Source:
    """A layout's plain columns, then the table's own that fill some other role or were named."""
    filled = {*map(role_of, plain.table.columns), *(TIME_ROLES if "time" in plain.table else ())}
    named = {role: name for role, name in options.columns.items() if name not in plain.table}
    found = find_columns(list(source.table.columns), named)
    wanted = [c for role in found if role in named or role not in filled for c in found[role]]
    own = source.table.iloc[:, [c.position for c in wanted if c.name not in plain.table]]
    table = pd.concat([part.reset_index(drop=True) for part in (plain.table, own)], axis=1)
    units = {name: unit for name, unit in source.units.items() if name in own} | plain.units
    return replace(source, table=table, units=units)


def _read_times(table: Cells) -> TimeReader:
    cells = {role: table.cells(role) for role in TIME_ROLES if table.has(role)}
    hints = [table.options.units.get("time")]
    for role in cells:
        column = table.column(role)
        named = column.alias if column.alias in ("hhmm", "hhmmss", "utc") else None
        stated = filter(None, [table.source.units.get(column.name), column.unit, named])
        whole = role == "time" or len(cells) == 1  # else its unit is only that of a part
        hints += [hint for hint in stated if whole or find_zone(hint) or order_in_pattern(hint)]
    reader = TimeReader(
        cells,
        lambda role: table.numbers(role, cells[role]).values,
        [hint for hint in hints if hint],
        table.options.date_order,
    )
    if (times := reader.read()) is None:
        raise table.missing(["time"])
    names = [str(cells[role].name) for role in times.roles]
    table.describe("time", names, ", ".join(times.remarks))
    if (unreadable := np.isnat(times.values)).any():
        used = [cells[role] for role in times.roles if role not in ("zone", "second")]
        for part in used:
            codes, texts = distinct_texts(part.iloc[unreadable])
            unreadable[unreadable] = ~np.array([is_missing(text) for text in texts])[codes]
        shown = used[-1] if used else cells["second"]
        if len(used) > 1:
            shown = used[0].astype(str).str.cat([p.astype(str).array for p in used[1:]], " ")
        table.report_unreadable("time", shown, unreadable)
    if times.roles == ("time",) and cells["time"].name == "time" and not times.remarks:
        table.verbatim.add("time")
    return times
