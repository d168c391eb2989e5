"""The one record of what became of a table's reports, and the columns in which a user sees it."""

import warnings
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from .._formats._estimates import latest_column, saved_numbers
from .._parsing._times._calendar import from_seconds
from .._parsing._times._reader import TimeStyle
from .._profiles._outcomes import STATUS, Outcome
from .._profiles._rows import check_rows
from .._profiles._sorting import SortedReports, blanked
from .._profiles._stated import Stated
from ._kernels import Estimates

_RESULTS = """profile recovered_time vertical_speed vertical_speed_sd airspeed airspeed_sd status
    ground_speed ground_speed_sd uncapped_airspeed time_offset half_gate"""
_NEEDED = {"profile", "recovered_time", "vertical_speed", "status"}
_BAD_HEIGHT = Outcome.SPIKE | Outcome.CONFLICT


class Recovery(NamedTuple):
    """By row. `checked` has the values that screening let through, and NaN for the others.

    `profile` is -1 where there is none. `half_gate` and the time offset are about the stated time.
    `device` is a number among those used, or -1 for a row that was not itself estimated.
    """

    checked: SortedReports
    outcome: np.ndarray
    profile: np.ndarray
    time: np.ndarray
    half_gate: np.ndarray
    found: Estimates
    device: np.ndarray

    @classmethod
    def saved(cls, table: pd.DataFrame, given: Stated) -> "Recovery":
        """From a result, which holds only words and may lack some columns."""
        checked, outcome = check_rows(given)
        if status := latest_column(table, "status"):
            outcome |= STATUS.read(table[status])
        numbers = saved_numbers(table, (*Estimates._fields, "profile", "half_gate"))
        found = Estimates(*(numbers[name] for name in Estimates._fields))
        time = from_seconds(found.time_offset, given.time)
        profile = np.nan_to_num(numbers["profile"], nan=-1).astype(np.int64)
        checked, device = screened(checked, outcome), np.full(len(table), -1)
        return cls(checked, outcome, profile, time, numbers["half_gate"], found, device)

    def take(self, rows: Any) -> "Recovery":
        return jax.tree.map(lambda column: column[rows], self)

    def columns(self, style: TimeStyle) -> dict[str, Any]:
        """The result's own, with times in the user's `style`."""
        columns = self.found._asdict() | {
            "profile": pd.arrays.IntegerArray(self.profile, self.profile < 0),
            "recovered_time": style.restore(self.time),
            "status": STATUS.describe(self.outcome),
            "half_gate": self.half_gate,
        }
        return {name: columns[name] for name in _RESULTS.split()}


def screened(checked: SortedReports, outcome: np.ndarray) -> SortedReports:
    """The rows without the heights and positions that their neighbours showed to be wrong."""
    stray = Outcome.IMPOSSIBLE_POSITION.among(outcome)
    return checked._replace(
        height=blanked(checked.height, _BAD_HEIGHT.among(outcome)),
        latitude=blanked(checked.latitude, stray),
        longitude=blanked(checked.longitude, stray),
    )


def is_result(table: pd.DataFrame) -> bool:
    """Whether the table has the results of `recover` for every row."""
    names = result_names(table)
    if not (names.keys() >= _NEEDED and table.columns.is_unique):
        return False
    return bool(table[names["status"]].notna().to_numpy().all())


def result_names(table: pd.DataFrame) -> dict[str, str]:
    """The columns that hold the latest results, by their usual names."""
    return {name: used for name in _RESULTS.split() if (used := latest_column(table, name))}


def attach(
    table: pd.DataFrame, results: dict[str, Any], notes: list[str]
) -> tuple[pd.DataFrame, dict[str, str]]:
    """`table` followed by `results`, and the names that these got, since none may be taken."""
    names = {}
    for name in results:
        names[name] = name
        while names[name] in table.columns:
            names[name] += "_recovered"
    if renamed := [used for name, used in names.items() if used != name]:
        warning = f"the input keeps its own column names, so results are in {', '.join(renamed)}"
        warnings.warn(warning, stacklevel=4)
        notes = [*notes, warning]
    added = pd.DataFrame({names[name]: column for name, column in results.items()}, copy=False)
    result = pd.concat([table.reset_index(drop=True), added], axis=1)
    result.index = table.index
    result.attrs = {**table.attrs, "notes": notes}
    return result, names
