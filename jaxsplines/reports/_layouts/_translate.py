"""Tables in a weather centre's own names, put under the plain ones."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from .._parsing._columns import role_of
from .._parsing._options import Options
from .._parsing._source import Source, counted, with_index_columns
from ._fields import Fields, Layout, Plain
from ._gsi import GSI
from ._ioda import IODA
from ._networks import EMADDC, IAGOS
from ._odb import ODB
from ._prepbufr import PREPBUFR

_LAYOUTS = (GSI, IODA, ODB, PREPBUFR, EMADDC, IAGOS)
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
    if plain.is_aircraft is not None and (others := int(np.sum(~plain.is_aircraft))):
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
