"""A weather centre's own names put under the plain ones, for its files and for tables."""

import re
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._errors import InputError, NoReportsError
from .._parsing._columns import list_columns, option_hint, role_of
from .._parsing._numbers import is_numeric
from .._parsing._options import Options
from .._parsing._source import Source, counted, with_index_columns
from .._parsing._units import SI_UNITS, convert
from ._fields import Fields, Layout, Plain
from ._gsi import GSI
from ._ioda import IODA
from ._ncep import PREPBUFR
from ._networks import EMADDC, IAGOS
from ._odb import ODB

_LAYOUTS = (GSI, IODA, ODB, PREPBUFR, EMADDC, IAGOS)
_USUAL_UNITS = {"height": "m", "baro_height": "m", "gnss_height": "m"}
_WIND_SPEEDS = ("wind_u", "wind_v", "wind_speed")


def translate(source: Source, options: Options) -> Source | None:
    """The same rows under plain names, or `None` if the layout is not one that we know."""
    table = with_index_columns(source.table)
    if _is_plain(table):
        return None
    names = list(map(str, table.columns))

    def load(name: str) -> pd.Series:
        return table.iloc[:, names.index(name)].reset_index(drop=True)

    fields = Fields(names, load, units=source.units, attributes=source.attributes, options=options)
    layout, fields = next(_matching(fields), (None, fields))
    if layout is None:
        return None
    plain = Plain(fields)
    layout.read(plain)
    _yield_to(options, plain)
    result = pd.DataFrame(plain.columns, pd.RangeIndex(len(table)), copy=False)
    notes = [f"in the names of {layout.name}", *plain.summary()]
    if others := int(np.sum(~plain.is_aircraft)):
        result = result.where(pd.Series(plain.is_aircraft), axis=0)
        notes.append(f"{counted(others, 'row')} of other observing systems left without values")
    return Source(result, plain.units, notes, kind="decoded")


def is_known_header(names: Sequence[str]) -> bool:
    """Whether these are the headings of a layout that we know."""
    return any(_matching(Fields(names, lambda _: pd.Series([], dtype=object))))


def _matching(fields: Fields) -> Iterator[tuple[Layout, Fields]]:
    for layout in _LAYOUTS:
        if layout.matches(keyed := replace(fields, key=layout.key)):
            yield layout, keyed


def _is_plain(table: pd.DataFrame) -> bool:
    """Whether it has been translated already, as a result that is read again has."""
    if not all(list(table.columns).count(name) == 1 for name in ("aircraft", "time", "height")):
        return False
    times = table["time"].array
    first = map(str, (times[row] for row in np.flatnonzero(~pd.isna(times))[:1]))
    return times.dtype.kind == "M" or all(re.match(r"\d{4}-\d\d-\d\d.", text) for text in first)


def _has_own(role: str, fields: Fields) -> bool:
    """Whether ids or heights were put beside the layout's own, under the plain name."""
    if role not in ("aircraft", "height") or role not in fields.names:
        return False
    return bool(pd.notna(fields.texts(role) if role == "aircraft" else fields.values(role)).any())


def _yield_to(options: Options, plain: Plain) -> None:
    """Leave out what the user has a column for, and the usual unit where they give one."""
    for name in list(plain.columns):
        role = role_of(name) or name
        if role in options.columns:
            is_theirs = options.columns[role] not in plain.columns
        else:
            is_theirs = plain.origins.get(name) != role and _has_own(role, plain.fields)
        if is_theirs:
            del plain.columns[name]
            plain.origins.pop(name, None)
    # Heights may have been converted since the export, so their unit is checked as a guess is.
    given = {"height", *options.units}
    for role in given | set(_WIND_SPEEDS if given & set(_WIND_SPEEDS) else ()):
        if role in plain.origins and not plain.fields.unit(plain.origins[role]):
            plain.units.pop(role, None)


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
    is_aircraft = np.broadcast_to(plain.is_aircraft, rows)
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
