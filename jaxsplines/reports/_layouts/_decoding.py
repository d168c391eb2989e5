"""From the fields of a centre's file to the reports of its aircraft, in SI units."""

from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._errors import InputError, NoReportsError
from .._parsing._columns import list_columns, option_hint, role_of
from .._parsing._numbers import is_numeric
from .._parsing._source import Source, counted
from .._parsing._units import SI_UNITS, convert
from ._fields import Fields, Layout, Plain

_USUAL_UNITS = {"height": "m", "baro_height": "m", "gnss_height": "m"}


class Decoded(NamedTuple):
    """The reports of a file, which of its rows they are, the names of its own fields, and the
    `rate` of climb that it gives for every row."""

    source: Source
    is_aircraft: np.ndarray
    names: Sequence[str]
    rate: np.ndarray

    def complete(self, columns: Mapping[str, Hashable | None]) -> Source:
        """The reports, unless they lack what the user must name among the file's own fields."""
        table = self.source.table
        has = {role_of(name) for name in table} | {r for r in columns if columns[r] in table}
        has |= {"height"} if "pressure" in has else set()
        has |= {"aircraft"} if columns.get("aircraft", "") is None else set()
        for role in ("height", "time", "aircraft"):
            if role not in has and not len(table):
                raise NoReportsError("it holds no observations")
            if role not in has:
                named = columns.get(role)
                raise InputError(
                    f"no field is named {named!r} (given for {role}); {list_columns(self.names)}"
                    if named
                    else f"no field for {role}; name it with "
                    f"{option_hint('columns', role, 'NAME')}; {list_columns(self.names)}"
                )
        return self.source


def decode(layout: Layout, fields: Fields, rows: int, keep: Sequence[str] = ()) -> Decoded:
    """The aircraft among `rows` rows, with the centre's marks, `keep`, and what the user names."""
    plain = Plain(fields)
    layout.read(plain)
    stated = dict(plain.units)
    for role in stated:
        if unit := plain.unit_of(role):
            plain.columns[role] = convert(plain.columns[role], unit.size, unit.zero)
            plain.units[role] = SI_UNITS[role]
    for name in dict.fromkeys([*keep, *plain.marks]):
        if is_numeric(cells := fields.load(name)):
            cells = fields.values(name, fill_size=2**31 - 1)
            if name in plain.marks and not np.nan_to_num(cells % 1).any():
                cells = pd.array(cells, "Int64")
        plain.columns.setdefault(name, cells)
    own = {name: role for role, name in plain.origins.items() if name in keep}
    plain.units |= {name: stated[role] for name, role in own.items() if role in stated}
    _add_named(plain, fields.options.columns)
    table = pd.DataFrame(plain.columns, pd.RangeIndex(rows), copy=False)
    notes = [layout.name, *plain.summary()]
    is_aircraft = np.ones(rows, bool) if plain.is_aircraft is None else plain.is_aircraft
    if others := int(np.sum(~is_aircraft)):
        if others == rows:
            raise NoReportsError(
                f"it is {layout.name}, but none of its {rows:,} rows is an aircraft's"
            )
        table = table.loc[is_aircraft].reset_index(drop=True)
        notes.append(f"{counted(others, 'row')} of other observing systems skipped")
    converted = {role: unit for role, unit in stated.items() if unit != plain.units[role]}
    source = Source(table, plain.units, notes, kind="decoded", converted=converted)
    rate = plain.columns.get("reported_vertical_speed", np.full(rows, np.nan))
    return Decoded(source, is_aircraft, fields.names, rate)


def _add_named(plain: Plain, columns: Mapping[str, Hashable | None]) -> None:
    fields = plain.fields
    for role, wanted in columns.items():
        if wanted is None or wanted in plain.columns:
            continue
        for name in fields.present("".join(str(wanted).split()))[:1]:
            cells = fields.load(name)
            is_measure = is_numeric(cells) and role not in ("aircraft", "time")
            plain.columns[str(wanted)] = fields.values(name) if is_measure else cells
            plain.origins.pop(role, None)
            if unit := fields.unit(name) or _USUAL_UNITS.get(role):
                plain.units[str(wanted)] = unit
