"""What every reader returns: a table as its file holds it, and what the file says about it."""

from dataclasses import dataclass, field
from typing import Literal

import pandas as pd


@dataclass
class Source:
    """One table read from a file, before its columns are interpreted.

    `units` are those that the file declares outside the column names. `notes` say how it was
    read, and `losses` what part of it could not be. `title` is any text above the header.
    Its `kind` is `typed` by a person, `stored` with data types, or `decoded` by us from a format
    that fixes the meaning of every field. `spelt` is the same table with numbers still as text.
    """

    table: pd.DataFrame
    units: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    losses: list[str] = field(default_factory=list)
    title: str = ""
    kind: Literal["typed", "stored", "decoded"] = "stored"
    spelt: pd.DataFrame | None = None


def counted(number: int, noun: str) -> str:
    """For example `1 row` or `1,200 rows`."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
