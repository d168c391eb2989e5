"""What a table says of each report, as plain arrays that are cheap to join and to cut."""

from collections.abc import Sequence
from enum import auto
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._parsing._columns import CANONICAL, FLAGS
from .._parsing._reports import Reports
from ._codes import Code


class Flag(Code):
    """The source's word on a report."""

    ON_GROUND = auto()
    SECOND_MISSING = auto()
    TIME_INTERPOLATED = auto()
    TIME_OF_RECEIPT = auto()
    TIME_REJECTED = auto()
    POSITION_REJECTED = auto()
    HEIGHT_REJECTED = auto()
    PRESSURE_REJECTED = auto()
    WIND_REJECTED = auto()
    SUSPECT = auto()
    TEMPERATURE_IS_VIRTUAL = auto()
    LEVEL_INTERPOLATED = auto()


_MEASURED = (*CANONICAL[2:], "baro_height", "gnss_height", "wind_u", "wind_v")


class Stated(NamedTuple):
    """By row: `aircraft` indexes the sorted `ids`, or is -1. `measured` has only what is given."""

    ids: np.ndarray
    aircraft: np.ndarray
    time: np.ndarray
    flags: np.ndarray
    measured: dict[str, np.ndarray]

    @classmethod
    def of(cls, given: Reports) -> "Stated":
        columns = {**given._details, **given.canonical}
        aircraft, ids = pd.factorize(columns["aircraft"], sort=True)
        flags = np.zeros(len(given), np.int16)
        for name in FLAGS:
            flags[flagged(given, name)] |= int(Flag[name.upper()])
        for value in ("time", "position", "height", "pressure", "wind"):
            verdict = f"{value}_quality"
            flags[flagged(given, verdict, "rejected")] |= int(Flag[f"{value.upper()}_REJECTED"])
            flags[flagged(given, verdict, "suspect")] |= int(Flag.SUSPECT)
        measured = {name: columns[name].to_numpy(float) for name in _MEASURED if name in columns}
        time = columns["time"].to_numpy("M8[us]")
        return cls(np.asarray(ids, object), aircraft.astype(np.int64), time, flags, measured)

    def column(self, name: str) -> np.ndarray:
        return self.measured.get(name, np.broadcast_to(np.nan, len(self.time)))

    def take(self, rows: np.ndarray) -> "Stated":
        measured = {name: values[rows] for name, values in self.measured.items()}
        return Stated(self.ids, self.aircraft[rows], self.time[rows], self.flags[rows], measured)

    @classmethod
    def joined(cls, parts: Sequence["Stated"]) -> "Stated":
        places, ids = pd.factorize(np.concatenate([part.ids for part in parts]), sort=True)
        places = np.split(places, np.cumsum([len(part.ids) for part in parts]))
        aircraft = [np.append(new, -1)[p.aircraft] for new, p in zip(places, parts, strict=False)]
        names = {name for part in parts for name in part.measured}
        return cls(
            np.asarray(ids, object),
            np.concatenate(aircraft),
            np.concatenate([part.time for part in parts]),
            np.concatenate([part.flags for part in parts]),
            {name: np.concatenate([part.column(name) for part in parts]) for name in names},
        )


def flagged(given: Reports, name: str, value: bool | str = True) -> np.ndarray:
    """Whether each row's optional column `name` holds `value`."""
    if name not in given._details:
        return np.zeros(len(given), bool)
    return (given._details[name] == value).to_numpy(bool, na_value=False)
