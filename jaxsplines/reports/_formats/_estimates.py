"""What a result has to put into a centre's file, and the warning that goes with any output."""

import warnings
from collections.abc import Iterable

import numpy as np
import pandas as pd

from ..._errors import InputError
from ..._numerics._limits import FASTEST_CLIMB
from .._layouts._fields import NO_RATE, OWN_RATE, RECOVERED_RATE
from .._parsing._numbers import read_numbers
from .._parsing._source import counted
from .._parsing._times._calendar import NOT_A_TIME, utc_values

_FILL = 1e8
_RECOVERED = ("vertical_speed", "vertical_speed_sd", "airspeed", "airspeed_sd", "time_offset")

Estimates = dict[str, np.ndarray]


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


def recovered_in(result: pd.DataFrame) -> Estimates:
    """The estimates of a result, also of one that was saved and read again."""
    if lacking := [name for name in _RECOVERED if not latest_column(result, name)]:
        raise InputError(f"the table has no column {lacking[0]!r}; give the result of recover")
    return saved_numbers(result, _RECOVERED)


def for_centre(found: Estimates, stated: np.ndarray, own: np.ndarray) -> Estimates:
    """The estimates with a `time`, to the second that centres hold, a `rate` and its `source`.

    The rate is ours, else the file's `own`, else zero, as UFO would square a fill value.
    """
    usable = [~np.isnan(found["vertical_speed"]), np.abs(own) <= FASTEST_CLIMB]
    return found | {
        "time": to_seconds(stated + np.rint(1e6 * found["time_offset"]).astype("m8[us]")),
        "rate": np.select(usable, [found["vertical_speed"], own], 0.0),
        "source": np.select(usable, [RECOVERED_RATE, OWN_RATE], NO_RATE),
    }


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
