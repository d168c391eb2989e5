"""Each row of a table as a whole report, or the reason why it cannot be one."""

from functools import cached_property

import numpy as np
import pandas as pd

from ..._numerics._limits import is_valid_position, is_valid_wind
from .._interpret._roles._details import polar_wind
from ._height_sources import choose_heights
from ._outcomes import REASONS, Outcome
from ._sorting import Groups, SortedReports, blanked, changes
from ._stated import Flag, Stated


def check_rows(given: Stated) -> tuple[SortedReports, np.ndarray]:
    """Every row, unsorted and with NaN for a value not to be used; and its outcome so far."""
    aircraft, time, flags, size = given.aircraft, given.time, given.flags, len(given.time)
    outcome = (
        Outcome.NO_ID.at(aircraft < 0)
        | Outcome.NO_TIME.at(np.isnat(time))
        | Outcome.ON_GROUND.at(Flag.ON_GROUND.among(flags))
        | Outcome.REJECTED_TIME.at(Flag.TIME_REJECTED.among(flags))
        | Outcome.INTERPOLATED.at(Flag.LEVEL_INTERPOLATED.among(flags))
        | Outcome.SUSPECT.at(Flag.SUSPECT.among(flags))
    )
    no_position, no_wind = Flag.POSITION_REJECTED.among(flags), Flag.WIND_REJECTED.among(flags)
    no_height, no_pressure = Flag.HEIGHT_REJECTED.among(flags), Flag.PRESSURE_REJECTED.among(flags)

    def column(name: str, rejected: np.ndarray) -> np.ndarray:
        return blanked(given.column(name), rejected)

    rows = _RowsOfOneTime(aircraft, time.view(np.int64), ~REASONS.among(outcome))
    latitude, longitude = column("latitude", no_position), column("longitude", no_position)
    # The other sources are as a rule worked out from a height, or from the same barometer.
    height, baro, gnss = (column(n, no_height) for n in ("height", "baro_height", "gnss_height"))
    pressure = column("pressure", no_pressure | no_height)
    unstated = np.isnan(height) & np.isnan(pressure) & np.isnan(baro) & np.isnan(gnss)
    sources = rows.fill(height, pressure), baro, pressure, gnss
    height, run = choose_heights(sources, aircraft, time.view(np.int64))
    if unstated.any():
        borrowed = blanked(rows.fill(height, latitude, longitude), no_height)
        height = np.where(unstated, borrowed, height)
    lacks_height = np.isnan(height)
    outcome |= Outcome.IMPOSSIBLE_HEIGHT.at(lacks_height & ~unstated)
    refused = no_height | no_pressure
    outcome |= Outcome.REJECTED_HEIGHT.at(lacks_height & unstated & refused)
    outcome |= Outcome.NO_HEIGHT.at(lacks_height & unstated & ~refused)

    latitude, longitude = rows.fill(latitude, height), rows.fill(longitude, height)
    direction, speed, u, v = (
        rows.fill(column(name, no_wind), height, latitude, longitude, nan_matches=True)
        for name in ("wind_direction", "wind_speed", "wind_u", "wind_v")
    )
    direction = np.where(speed == 0, 0, direction)
    if (from_parts := np.isnan(direction + speed) & ~np.isnan(u + v)).any():
        direction, speed = np.where(from_parts, polar_wind(u, v), (direction, speed))
    has_position, has_wind = is_valid_position(latitude, longitude), is_valid_wind(direction, speed)
    lacks = {  # only the first that holds is told
        Outcome.REJECTED_POSITION: ~has_position & no_position,
        Outcome.NO_POSITION: np.isnan(latitude) | np.isnan(longitude),
        Outcome.IMPOSSIBLE_POSITION: ~has_position,
        Outcome.REJECTED_WIND: ~has_wind & no_wind,
        Outcome.NO_WIND: np.isnan(direction) | np.isnan(speed),
        Outcome.IMPOSSIBLE_WIND: ~has_wind,
    }
    outcome |= np.select(list(lacks.values()), [np.int32(lack) for lack in lacks], np.int32(0))
    reports = SortedReports(
        row=np.arange(size, dtype=np.int64),
        run=run,
        time=time.view(np.int64),
        height=height,
        latitude=blanked(latitude, ~has_position),
        longitude=blanked(longitude, ~has_position),
        wind_direction=blanked(direction, ~has_wind),
        wind_speed=blanked(speed, ~has_wind),
        half_gate=np.zeros(size),
    )
    return reports, outcome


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
