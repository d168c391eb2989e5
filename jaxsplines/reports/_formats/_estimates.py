"""What a result has to put into a centre's file, and the warning that goes with any output."""

import warnings
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._errors import InputError
from ..._numerics._limits import FASTEST_CLIMB
from .._layouts._fields import NO_RATE, OWN_RATE, RECOVERED_RATE
from .._parsing._numbers import read_numbers
from .._parsing._source import counted
from .._parsing._times._calendar import NOT_A_TIME, utc_values

_FILL = 1e8


class Recovered(NamedTuple):
    """The estimates for each row, under the names that they have in a result."""

    vertical_speed: np.ndarray
    vertical_speed_sd: np.ndarray
    airspeed: np.ndarray
    airspeed_sd: np.ndarray
    time_offset: np.ndarray

    def times(self, stated: np.ndarray) -> np.ndarray:
        """The recovered times, to the whole second that the centres' formats hold."""
        return to_seconds(stated + np.rint(1e6 * self.time_offset).astype("m8[us]"))

    def rate(self, own: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Ours, else the file's `own`, else zero, as UFO would square a fill value; and which."""
        usable = [~np.isnan(self.vertical_speed), np.abs(own) <= FASTEST_CLIMB]
        rate = np.select(usable, [self.vertical_speed, own], 0.0)
        return rate, np.select(usable, [RECOVERED_RATE, OWN_RATE], NO_RATE)

    def spread(self, rows: np.ndarray) -> "Recovered":
        """The same at the marked ones of more rows, with NaN at the others."""
        wide = np.full((len(self), len(rows)), np.nan)
        wide[:, rows] = self
        return Recovered(*wide)


def to_seconds(times: np.ndarray) -> np.ndarray:
    """Times rounded to the nearest second."""
    return (times + np.timedelta64(500, "ms")).astype("M8[s]")


def times_of(column: pd.Series) -> np.ndarray:
    """A column of times in UTC; none if they are only counts from an unknown origin."""
    if column.dtype.kind in "iufm":
        return np.full(len(column), NOT_A_TIME)
    return utc_values(pd.to_datetime(column, utc=True, errors="coerce", format="ISO8601"))


def latest_column(table: pd.DataFrame, name: str) -> str | None:
    """The column with a result. Each time that the input had its name, it gained a suffix."""
    while f"{name}_recovered" in table.columns:
        name += "_recovered"
    return name if name in table.columns else None


def saved_numbers(result: pd.DataFrame, names: Iterable[str]) -> dict[str, np.ndarray]:
    """These results, in whatever form they were saved; NaN where the table lacks them."""
    numbers = {name: np.full(len(result), np.nan) for name in names}
    for name, column in numbers.items():
        if used := latest_column(result, name):
            values = read_numbers(result.loc[:, used], "", ".", set).values
            np.copyto(column, values, where=np.isfinite(values))
    return numbers


def recovered_in(result: pd.DataFrame) -> Recovered:
    """The estimates of a result, also of one that was saved and read again."""
    if lacking := [name for name in Recovered._fields if not latest_column(result, name)]:
        raise InputError(f"the table has no column {lacking[0]!r}; give the result of recover")
    return Recovered(**saved_numbers(result, Recovered._fields))


def restriction(frame: pd.DataFrame) -> np.ndarray:
    """Each row's `RSRD`, by which NCEP limits who may have a report; NaN if it sets no limit."""
    marks = np.full(len(frame), np.nan)
    for place, name in enumerate(frame.columns):
        if str(name).strip().upper() == "RSRD":
            values = read_numbers(frame.iloc[:, place], "", ".", set).values
            marks = np.where((values > 0) & (values < _FILL), values, marks)
    return marks


def warn_if_restricted(frame: pd.DataFrame, destination: object) -> None:
    """Warn the caller of a public function that it has written reports that are restricted."""
    if count := int(np.isfinite(restriction(frame)).sum()):
        warnings.warn(
            f"{destination} holds {counted(count, 'restricted report')} (RSRD is set), which "
            "may not be redistributed",
            stacklevel=3,
        )
