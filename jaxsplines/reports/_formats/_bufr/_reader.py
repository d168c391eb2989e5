"""Aircraft reports from any BUFR file, as a table under the plain names."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from itertools import groupby

import pandas as pd

from ...._errors import InputError, NoReportsError
from ..._layouts._ncep import PREPARED_UNITS, UNITS
from ..._parsing._columns import CANONICAL, LEVEL_COLUMN
from ..._parsing._source import Source, counted
from .._content import check_size
from . import _earth2bufr, _eccodes, _ncep
from ._messages import Message, Structure, split_messages
from ._reports import Reading, describes_aircraft

_TABLE_CATEGORY = 11
_UNITS = UNITS | {"true_airspeed": "m s-1", "gnss_height": "m"}
_MOST_NAMED = 8  # layouts in a loss, and descriptors of a layout
_OTHER, _NEWER = "not from aircraft skipped", "read with a newer WMO table than the one declared"
_UNREAD = "skipped as corrupt or needing tables that are missing"
_THINNED = "read only in part, because the layout is not understood"


def read_bufr(content: bytes) -> Source:
    """One row for each subset of each aircraft message, or for each level of a profile."""
    messages = list(split_messages(content))
    check_size(rows=sum(message.subsets for message in messages if message))
    parts, rows, kind = [], 0, "BUFR"
    tally: dict[str, Counter[str]] = defaultdict(Counter)  # by what became of them, and layout
    for tables, layout, group in message_groups(messages):
        name = tables.type_of(layout.codes)
        label = name or " ".join(f"{code:06}" for code in layout.codes[:_MOST_NAMED])
        if name is None:
            found = _read_wmo(layout, group, tally)
        elif _ncep.AIRCRAFT_TYPES.fullmatch(name):
            kind = "NCEP BUFR dump" if name.startswith("NC") else "PREPBUFR"
            found = _ncep.read(group, tables)
        else:
            found = None
        for table, understood in found or ():
            check_size(rows=(rows := rows + len(table)))
            parts += [table] if len(table) else []
            numbers = group.keys() & set(table.index)  # a message may span two tables
            tally["read"][label] += len(numbers)
            tally[_THINNED][label] += 0 if understood else len(numbers)
            for number in numbers:
                del group[number]
        tally[_OTHER if found is None else _UNREAD][label] += len(group)

    def told(what: str, named: bool = False) -> list[str]:
        names = "; ".join(label for label, _ in (+tally[what]).most_common(_MOST_NAMED))
        line = f"{counted(tally[what].total(), 'message')} {what}" + f" ({names})" * named
        return [line] if tally[what].total() else []

    losses = told(_UNREAD, named=True) + told(_THINNED, named=True)
    if damaged := messages.count(None):
        losses.insert(0, f"{counted(damaged, 'corrupt or truncated message')} skipped")
    if not parts:
        raise (InputError if losses else NoReportsError)(
            "; ".join(["no aircraft report in this BUFR file", *losses, *told(_OTHER)])
        )
    table = pd.concat(parts).sort_index(kind="stable").reset_index(drop=True)
    for name in {"time_interpolated", "level_interpolated", "second_missing"}.intersection(table):
        marked = table[name].eq(True).to_numpy()
        table[name] = marked if marked.any() else None
    first = [name for name in CANONICAL[:3] if name in table]
    table = table.loc[:, first + list(table.drop(columns=first).dropna(axis=1, how="all"))]
    notes = [f"{kind}, {counted(tally['read'].total(), 'aircraft message')}"]
    notes += told(_OTHER) + told(_NEWER)
    if LEVEL_COLUMN in table and table[LEVEL_COLUMN].max() > 1:
        notes.append("the levels of a profile message share one time, so they give no rates")
    converted = PREPARED_UNITS if kind == "PREPBUFR" else {}
    table = table.infer_objects()
    return Source(table, dict(_UNITS), notes, losses, kind="decoded", converted=converted)


def message_groups(
    messages: list[Message | None],
) -> Iterator[tuple[_ncep.Tables, Structure, dict[int, Message]]]:
    """The messages by layout and by their number in the file, with the tables before them."""
    tables = _ncep.read_tables([])
    whole = [(number, m) for number, m in enumerate(messages) if m and m.subsets]
    for are_tables, run in groupby(whole, lambda pair: pair[1].layout.category == _TABLE_CATEGORY):
        if are_tables:
            tables = _ncep.read_tables([message for _, message in run])
            continue
        groups = defaultdict(dict)
        for number, message in run:
            groups[message.layout][number] = message
        yield from ((tables, layout, group) for layout, group in groups.items())


def _read_wmo(
    layout: Structure, group: dict[int, Message], tally: dict[str, Counter[str]]
) -> list[tuple[pd.DataFrame, bool]] | None:
    """As for `Reading`, each `table` and `understood`; or `None` if they are not from aircraft."""
    readings, codes = [], _earth2bufr.expand(layout.codes)
    if _earth2bufr.is_trusted(layout):
        if not describes_aircraft(codes, layout.category):
            return None
        readings += map(Reading, _earth2bufr.decode(group))
    done = {number for reading in readings for number in reading.table.index}
    left = {number: message for number, message in group.items() if number not in done}
    if (
        left
        and _eccodes.is_trusted(codes)
        and (template := _eccodes.expand(next(iter(left.values()))))
    ):
        if not describes_aircraft(template.codes, layout.category):
            return None
        for decoded in _eccodes.decode(left, template):
            readings.append(Reading(decoded))
            tally[_NEWER][""] += len(set(decoded.messages)) * (template.version != layout.version)
    return [(reading.table, reading.understood) for reading in readings]
