"""A table together with its meaning, as every later stage takes it."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import pandas as pd

from ._options import Options
from ._times._calendar import utc_values
from ._times._reader import TimeStyle
from ._units import Unit


@dataclass(frozen=True)
class Form:
    """How the user wrote a table, so that results can be given back in the same way.

    - `time_style`: the kind of times in `Reports.table`, and `given_time_style` in its files.
    - `options`: those with which `Reports.table` has the same meaning again.
    - `given`: the files' columns, by name, where they differ from the table's.
    - `renamed`: the names under which the table keeps columns whose own were needed.
    - `temperature_unit`: that of the temperatures as they were given, unless it is K.
    """

    time_style: TimeStyle = field(default_factory=TimeStyle)
    options: Options = field(default_factory=Options)
    given_time_style: TimeStyle = field(default_factory=TimeStyle)
    given: Mapping[str, pd.Series] = field(default_factory=dict)
    renamed: Mapping[str, str] = field(default_factory=dict)
    temperature_unit: Unit | None = None

    def as_given(self, result: pd.DataFrame) -> pd.DataFrame:
        """A result that begins with the files' columns as they were."""
        time = result.attrs.get("recover", {}).get("names", {}).get("recovered_time")
        if self.renamed:
            result = result.drop(columns=list(self.renamed), errors="ignore")
        result = result.rename(columns={kept: name for name, kept in self.renamed.items()})
        for name, cells in self.given.items():
            result[name] = cells.array
        count = self.given_time_style.count
        if time and count is not None and count.relative:  # a date in 1970 would mean nothing
            result[time] = self.given_time_style.restore(utc_values(result[time]))
        return result


@dataclass(frozen=True, eq=False, repr=False)
class Reports:
    """A table of aircraft reports and its meaning. `interpret_reports` makes one.

    **Attributes:**

    - `table`: the columns that a result begins with: a DataFrame as it was given, or what
      `read_reports` returns for files.
    - `canonical`: the same rows on a `RangeIndex`, with every canonical column in its canonical
      unit and times in UTC without a zone. It may share memory with `table`, so do not change it.
    - `notes`: lines that say how the input was understood.
    - `losses`: lines that say what part of it could not be read.
    """

    table: pd.DataFrame
    canonical: pd.DataFrame
    notes: tuple[str, ...]
    losses: tuple[str, ...]
    _form: Form
    # The optional columns that the input has, by role, and why any of them could not be read.
    _details: pd.DataFrame
    _doubts: Mapping[str, str]

    def __len__(self) -> int:
        return len(self.table)

    def __repr__(self) -> str:
        return "\n".join([f"Reports with {len(self):,} rows", *self.notes, *self.losses])
