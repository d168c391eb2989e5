"""What every reader returns: a table as its file holds it, and what the file says about it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import pandas as pd


@dataclass
class Source:
    """One table read from a file, before its columns are interpreted.

    `units` are those that the file declares outside the column names. `notes` say how it was
    read, and `losses` what part of it could not be. `title` is any text above the header.
    Its `kind` is `typed` by a person, `stored` with data types, or `decoded` by us from a format
    that fixes the meaning of every field. `spelt` is the same table with numbers still as text.
    `attributes` are those of the whole file or table. `converted` has the file's own unit for each
    column that a reader has already converted.
    """

    table: pd.DataFrame
    units: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    losses: list[str] = field(default_factory=list)
    title: str = ""
    kind: Literal["typed", "stored", "decoded"] = "stored"
    spelt: pd.DataFrame | None = None
    attributes: Mapping[Any, Any] = field(default_factory=dict)
    converted: Mapping[str, str] = field(default_factory=dict)
    is_one_flight: bool = False


def with_index_columns(table: pd.DataFrame) -> pd.DataFrame:
    """The table, followed by whatever its index holds under a name, or as times."""
    levels = {}
    for level, name in enumerate(table.index.names):
        if name is None and isinstance(table.index, pd.DatetimeIndex):
            name = "timestamp"
        if name is not None and name not in table.columns:
            levels[name] = table.index.get_level_values(level).array
    if not levels:
        return table
    return pd.concat([table.reset_index(drop=True), pd.DataFrame(levels)], axis=1)


def counted(number: int, noun: str) -> str:
    """For example `1 row` or `1,200 rows`."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
