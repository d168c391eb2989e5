"""The table that `recover` returns: the input's columns, then the estimates."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from ._parsing._reports import Reports
from ._profiles._outcomes import NO_AIRSPEED, Outcome, describe, mark
from ._profiles._sorting import MICROSECONDS
from ._profiles._splitting import Profiles
from ._run._packing import Estimates


def result_columns(reports: Reports, blocks: list[Profiles], found: Estimates) -> dict[str, Any]:
    """The result's own columns, from the estimates for each row of the table."""
    outcome, number, original = blocks[0].outcome, blocks[0].number, blocks[0].original
    stated = reports.canonical["time"].to_numpy("datetime64[us]")
    half_gate, middle = np.full(len(number), np.nan), stated.view(np.int64).copy()
    for block in blocks:
        half_gate[block.reports.row] = block.reports.half_gate
        middle[block.reports.row] = block.reports.time
    outcome |= mark(np.isnan(found.airspeed) & (outcome & NO_AIRSPEED == 0), Outcome.NO_TRACK)

    repeats = np.flatnonzero(original != np.arange(len(number)))
    for column in (outcome, number, half_gate, middle, *found):
        column[repeats] = column[original[repeats]]
    outcome[repeats] |= Outcome.REPEATED

    # Cutting to whole milliseconds, towards the middle of the gate, cannot leave it.
    milliseconds = np.trunc(np.round(found.time_offset * 1000, 4))
    recovered = middle.view("datetime64[us]") + milliseconds.astype("timedelta64[ms]")
    shift = (middle - stated.view(np.int64)) / MICROSECONDS
    return {
        "profile": pd.arrays.IntegerArray(number, number < 0),
        "recovered_time": reports._form.time_style.restore(recovered),
        "vertical_speed": found.vertical_speed,
        "vertical_speed_sd": found.vertical_speed_sd,
        "airspeed": found.airspeed,
        "airspeed_sd": found.airspeed_sd,
        "status": describe(outcome),
        "ground_speed": found.ground_speed,
        "ground_speed_sd": found.ground_speed_sd,
        "uncapped_airspeed": found.uncapped_airspeed,
        "time_offset": np.round(milliseconds / 1000 + shift, 6),
        "half_gate": np.round(half_gate + np.abs(shift), 6),
    }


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
        warnings.warn(warning, stacklevel=3)
        notes = [*notes, warning]
    added = pd.DataFrame({names[name]: column for name, column in results.items()}, copy=False)
    result = pd.concat([table.reset_index(drop=True), added], axis=1)
    result.index = table.index
    result.attrs = {**table.attrs, "notes": notes}
    return result, names
