"""Each row of a table as a whole report, or the reason why it cannot be one."""

from functools import cached_property

import numpy as np
import pandas as pd

from ..._numerics._limits import is_valid_height, is_valid_position, is_valid_wind
from .._interpret._roles._details import polar_wind
from .._parsing._reports import Reports
from ._height_sources import HeightSources, choose_heights
from ._outcomes import Outcome, mark
from ._sorting import Groups, SortedReports, changes


def flagged(given: Reports, name: str, value: bool | str = True) -> np.ndarray:
    """Whether each row's optional column `name` holds `value`."""
    if name not in given._details:
        return np.zeros(len(given), bool)
    return (given._details[name] == value).to_numpy(bool, na_value=False)


def check_rows(given: Reports) -> tuple[SortedReports, np.ndarray]:
    """The usable rows, unsorted and with NaN for a position or wind not to be used.

    Also the outcome so far for every row of the table.
    """
    table, size = given.canonical, len(given)
    aircraft = pd.factorize(table["aircraft"], sort=True)[0].astype(np.int64)
    time = table["time"].to_numpy("datetime64[us]")
    outcome = (
        mark(aircraft < 0, Outcome.NO_ID)
        | mark(np.isnat(time), Outcome.NO_TIME)
        | mark(flagged(given, "on_ground"), Outcome.ON_GROUND)
        | mark(flagged(given, "time_quality", "rejected"), Outcome.REJECTED_TIME)
    )
    for value in ("time", "position", "height", "pressure", "wind"):
        outcome |= mark(flagged(given, f"{value}_quality", "suspect"), Outcome.SUSPECT)
    no_position, no_wind, no_height, no_pressure = (
        flagged(given, f"{value}_quality", "rejected")
        for value in ("position", "wind", "height", "pressure")
    )

    def column(name: str, rejected: np.ndarray) -> np.ndarray:
        found = table.get(name, given._details.get(name))
        values = np.broadcast_to(np.nan, size) if found is None else found.to_numpy(float)
        return np.where(rejected, np.nan, values) if rejected.any() else values

    rows = _RowsOfOneTime(aircraft, time.view(np.int64), outcome == outcome & Outcome.SUSPECT)
    latitude, longitude = column("latitude", no_position), column("longitude", no_position)
    # The other sources are as a rule worked out from a height, or from the same barometer.
    height, baro, gnss = (column(n, no_height) for n in ("height", "baro_height", "gnss_height"))
    pressure = column("pressure", no_pressure | no_height)
    unstated = np.isnan(height) & np.isnan(pressure) & np.isnan(baro) & np.isnan(gnss)
    sources = HeightSources(rows.fill(height, pressure), baro, pressure, gnss)
    height, run = choose_heights(sources, aircraft, time.view(np.int64))
    if unstated.any():
        height = np.where(no_height, np.nan, rows.fill(height, latitude, longitude))
    lacks_height = np.isnan(height)
    outcome |= mark(lacks_height & ~unstated, Outcome.IMPOSSIBLE_HEIGHT)
    refused = no_height | no_pressure
    outcome |= mark(lacks_height & unstated & refused, Outcome.REJECTED_HEIGHT)
    outcome |= mark(lacks_height & unstated & ~refused, Outcome.NO_HEIGHT)
    usable = (outcome == outcome & Outcome.SUSPECT) & is_valid_height(height)

    latitude, longitude = rows.fill(latitude, height), rows.fill(longitude, height)
    direction, speed = _wind(
        *(
            rows.fill(column(name, no_wind), height, latitude, longitude, nan_matches=True)
            for name in ("wind_direction", "wind_speed", "wind_u", "wind_v")
        )
    )
    has_position, has_wind = is_valid_position(latitude, longitude), is_valid_wind(direction, speed)
    outcome |= np.select(
        [
            ~has_position & no_position,
            np.isnan(latitude) | np.isnan(longitude),
            ~has_position,
            ~has_wind & no_wind,
            np.isnan(direction) | np.isnan(speed),
            ~has_wind,
        ],
        [np.int32(lack) for lack in _LACKS],
        np.int32(0),
    )
    reports = SortedReports(
        row=np.arange(size),
        run=run,
        time=time.view(np.int64),
        height=height,
        latitude=np.where(has_position, latitude, np.nan),
        longitude=np.where(has_position, longitude, np.nan),
        wind_direction=np.where(has_wind, direction, np.nan),
        wind_speed=np.where(has_wind, speed, np.nan),
        half_gate=np.zeros(size),
    )
    return reports.without(~usable), outcome


_LACKS = (
    Outcome.REJECTED_POSITION,
    Outcome.NO_POSITION,
    Outcome.IMPOSSIBLE_POSITION,
    Outcome.REJECTED_WIND,
    Outcome.NO_WIND,
    Outcome.IMPOSSIBLE_WIND,
)


def _wind(
    direction: np.ndarray, speed: np.ndarray, u: np.ndarray, v: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    direction = np.where(speed == 0, 0, direction)
    if (from_parts := np.isnan(direction + speed) & ~np.isnan(u + v)).any():
        direction, speed = np.where(from_parts, polar_wind(u, v), (direction, speed))
    return direction, speed


class _RowsOfOneTime:
    """The rows that share an aircraft and a time with another, and so may be parts of a report."""

    def __init__(self, aircraft: np.ndarray, time: np.ndarray, usable: np.ndarray) -> None:
        self.aircraft, self.time, self.usable = aircraft, time, usable

    @cached_property
    def _shared(self) -> tuple[np.ndarray, np.ndarray]:
        """Those rows, and a number for each aircraft and time."""
        instants = pd.factorize(self.time)[0]
        key = pd.factorize(self.aircraft * len(instants) + instants)[0]
        rows = np.flatnonzero((np.bincount(key)[key] > 1) & self.usable)
        return rows, key[rows]

    def fill(self, values: np.ndarray, *keys: np.ndarray, nan_matches: bool = False) -> np.ndarray:
        """`values`, with each gap filled from a row that agrees with it in all of `keys`.

        Where several do, they are reports of their own, and are matched in the table's order.
        """
        gaps = np.isnan(values)
        if gaps.all() or not gaps.any():
            return values
        rows, group = self._shared
        lacking = np.bincount(group, gaps[rows])
        mixed = (lacking[group] > 0) & (lacking[group] < np.bincount(group)[group])
        for key in () if nan_matches else keys:
            mixed &= ~np.isnan(key[rows])
        if not mixed.any():
            return values
        rows = rows[mixed]
        columns = [group[mixed], *(np.nan_to_num(key[rows], nan=np.inf) for key in keys)]
        order = np.lexsort([gaps[rows], *columns])
        rows, cells = rows[order], Groups(changes(*(column[order] for column in columns)))
        first, wanting = cells.spread(cells.first), cells.spread(cells.count(gaps[rows]))
        having = cells.spread(cells.size) - wanting
        rank = np.arange(len(rows)) - first - having
        takes = (rank >= 0) & (having > 0)
        filled = values.copy()
        filled[rows[takes]] = values[rows[(first + rank * having // np.maximum(wanting, 1))[takes]]]
        return filled
