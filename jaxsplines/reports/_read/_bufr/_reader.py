"""Aircraft reports from WMO BUFR, as a table with the canonical columns."""

import numpy as np
import pandas as pd

from ...._errors import InputError
from ..._interpret._columns import CANONICAL, LEVEL_COLUMN, TIME_PARTS
from ..._interpret._source import Source, counted
from ..._interpret._times._calendar import from_parts
from .._content import check_size
from ._decoding import Decoder
from ._eccodes import UndecodableError
from ._messages import split_messages
from ._templates import FIELDS, LEVEL, TEXT, Report

_TABLE_CATEGORY = 11
_BATCH = 20_000  # reports held as Python objects at a time
_REPORT_BYTES = 50  # what a report counts towards the size limit, however well it is compressed
# Code table 008009, which agrees with 008004 wherever that is defined.
_PHASES = ["unsteady"] * 3 + ["level"] * 2 + ["ascending", "descending"]
_PHASES += ["ascending"] * 4 + ["descending"] * 4


def read_bufr(content: bytes, *, direct: bool = True) -> Source:
    """One row for each subset of each aircraft message, or for each level of a profile."""
    decoder = Decoder(direct=direct)
    messages = list(split_messages(content))
    check_size(_REPORT_BYTES * sum(message.subsets for message in messages if message))
    batches: list[pd.DataFrame] = []
    pending: list[Report] = []
    read = undecodable = other = 0
    damaged = messages.count(None)
    own_tables = False
    for message in filter(None, messages):
        if message.category == _TABLE_CATEGORY:
            own_tables = True
        elif message.subsets:
            try:
                reports = decoder.reports(message)
            except UndecodableError:
                undecodable += 1
                continue
            read += reports is not None
            other += reports is None
            pending += reports or []
            if len(pending) >= _BATCH:
                batches.append(_tabulate(pending))
                pending = []

    losses = []
    if damaged:
        losses.append(f"{counted(damaged, 'corrupt or truncated message')} skipped")
    if undecodable:
        losses.append(
            f"{counted(undecodable, 'message')} skipped as corrupt or needing local tables that "
            "ecCodes lacks (as PREPBUFR does)"
        )
    skipped = [f"{counted(other, 'message')} not from aircraft skipped"] if other else []
    if own_tables and not read:
        raise InputError(
            "it is NCEP PREPBUFR or another BUFR file with its own embedded tables, which "
            "jaxsplines does not read; export the aircraft reports to CSV with NCEPLIBS-bufr"
        )
    if not read:
        raise InputError("; ".join(["no aircraft report in this BUFR file", *losses, *skipped]))
    notes = [f"BUFR, {counted(read, 'aircraft message')}", *skipped]
    if decoder.with_newer_tables:
        count = counted(decoder.with_newer_tables, "message")
        notes.append(f"{count} read with a newer WMO table than the one declared")
    table = pd.concat([*batches, _tabulate(pending)], ignore_index=True)
    table = table.drop(columns=[name for name in table if _is_unused(table, name)])
    if LEVEL_COLUMN in table:
        notes.append("the levels of a profile message share one time, so they give no rates")
    units = {"height": "m", "pressure": "Pa", "temperature": "K", "true_airspeed": "m s-1"}
    return Source(
        table.infer_objects(), units | {"gnss_height": "m"}, notes, losses, kind="decoded"
    )


def _is_unused(table: pd.DataFrame, name: str) -> bool:
    return name not in CANONICAL[:3] and bool(table[name].isna().all())


def _tabulate(reports: list[Report]) -> pd.DataFrame:
    present = set().union(*reports)

    def column(codes: tuple[int, ...]) -> np.ndarray:
        values = np.full(len(reports), None, object if codes[0] in TEXT else float)
        for code in codes:
            if code in present:
                found = np.array([report.get(code) for report in reports], values.dtype)
                values = np.where(pd.isna(values), found, values)
        return values

    fields = {name: column(codes) for name, codes in FIELDS.items()}
    year, *rest, second = (fields.pop(name) for name in TIME_PARTS)
    registration, flight = fields.pop("registration"), fields.pop("flight_number")
    phase = pd.Series(fields.pop("flight_phase")).map(dict(enumerate(_PHASES)))
    return pd.DataFrame(
        {
            "aircraft": np.where(pd.isna(registration), flight, registration),
            "time": from_parts(year, *rest, np.nan_to_num(second)),
            **fields,
            "flight_number": flight,
            "flight_phase": phase.astype(object),
            LEVEL_COLUMN: column((LEVEL,)),
        }
    )
