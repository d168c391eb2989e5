"""From a canonical table to profiles: the stretches of flight that are fitted as one."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._limits import is_valid_height, is_valid_position, is_valid_wind
from ...flights import pressure_altitude
from .._outcomes import MAX_PROFILE_REPORTS, Outcome, mark
from ._screening import (
    conflicting_heights,
    end_spikes,
    height_spikes,
    lasting_jumps,
    stray_positions,
)
from ._sorting import Groups, SortedReports, changes, sort_reports
from ._timing import is_minute_timed

MAX_GAP = 1800.0
_SHORTEST_STOP = 480.0  # s
_HIGHEST_AIRFIELD = 4500.0  # m
_CIRCUIT_HEIGHT = 300.0  # m


class Profiles(NamedTuple):
    """A table's reports, split into profiles.

    `reports` holds those to fit, and its `run` is the profile. By table row: `outcome` so far,
    `number` of the profile or -1, and the `original` row, which differs only for a repeat.
    """

    reports: SortedReports
    outcome: np.ndarray
    number: np.ndarray
    original: np.ndarray


def split_profiles(
    table: pd.DataFrame, *, minute_half_gate: float, second_half_gate: float, max_gap: float
) -> Profiles:
    """Order, screen and split the reports of a table with all eight canonical columns."""
    reports, outcome = _check_rows(table)
    unusable = Outcome.NO_ID | Outcome.NO_TIME | Outcome.NO_HEIGHT | Outcome.IMPOSSIBLE_HEIGHT
    reports, is_copy = sort_reports(reports.without(outcome & int(unusable) > 0))
    original = np.arange(len(table))
    if is_copy.any():
        copies = Groups(~is_copy)
        original[reports.row] = copies.spread(reports.row[copies.first])
        reports = reports.without(is_copy)

    def with_gates(reports: SortedReports) -> SortedReports:
        gates = np.where(is_minute_timed(reports), minute_half_gate, second_half_gate)
        return reports._replace(half_gate=gates)

    reports = with_gates(reports.cut(reports.intervals() > max_gap))
    for find, reason in (
        (height_spikes, Outcome.SPIKE),
        (end_spikes, Outcome.SPIKE),
        (conflicting_heights, Outcome.CONFLICT),
    ):
        found = find(reports)
        outcome[reports.row[found]] |= reason
        reports = reports.without(found)
    stray = stray_positions(reports)
    outcome[reports.row[stray]] |= Outcome.IMPOSSIBLE_POSITION
    reports.latitude[stray] = reports.longitude[stray] = np.nan

    interval = reports.intervals()
    cuts = (interval > max_gap) | lasting_jumps(reports) | _take_offs(reports, interval)
    reports = reports.cut(cuts)
    if (cuts & np.isfinite(interval)).any():
        reports = with_gates(reports)
    number = np.full(len(table), -1)
    number[reports.row] = reports.run

    runs = Groups(changes(reports.run))
    refusal = mark(reports.time[runs.first] == reports.time[runs.last], Outcome.NO_NEIGHBOUR)
    refusal = runs.spread(refusal | mark(runs.size > MAX_PROFILE_REPORTS, Outcome.TOO_LONG))
    refused = refusal > 0
    outcome[reports.row[refused]] |= refusal[refused]
    return Profiles(reports.without(refused), outcome, number, original)


def _check_rows(table: pd.DataFrame) -> tuple[SortedReports, np.ndarray]:
    """Every row as a report, with NaN for an impossible position or wind, and what each lacks."""
    aircraft = pd.factorize(table["aircraft"], sort=True)[0].astype(np.int64)
    time = table["time"].to_numpy("datetime64[us]")
    height, pressure, latitude, longitude, direction, speed = (
        table[name].to_numpy(float)
        for name in ("height", "pressure", "latitude", "longitude", "wind_direction", "wind_speed")
    )
    no_height = np.isnan(height) & np.isnan(pressure)
    if (from_pressure := np.isnan(height) & ~no_height).any():
        height = height.copy()
        height[from_pressure] = pressure_altitude(pressure[from_pressure])
    has_height = is_valid_height(height)

    no_position = np.isnan(latitude) | np.isnan(longitude)
    has_position = is_valid_position(latitude, longitude)
    direction = np.where(speed == 0, 0, direction)
    no_wind = np.isnan(direction) | np.isnan(speed)
    has_wind = is_valid_wind(direction, speed)
    outcome = (
        mark(aircraft < 0, Outcome.NO_ID)
        | mark(np.isnat(time), Outcome.NO_TIME)
        | mark(no_height, Outcome.NO_HEIGHT)
        | mark(~has_height & ~no_height, Outcome.IMPOSSIBLE_HEIGHT)
        | mark(no_position, Outcome.NO_POSITION)
        | mark(~has_position & ~no_position, Outcome.IMPOSSIBLE_POSITION)
        | mark(has_position & no_wind, Outcome.NO_WIND)
        | mark(has_position & ~has_wind & ~no_wind, Outcome.IMPOSSIBLE_WIND)
    )
    reports = SortedReports(
        np.arange(len(table)),
        aircraft,
        time.view(np.int64),
        height,
        np.where(has_position, latitude, np.nan),
        np.where(has_position, longitude, np.nan),
        np.where(has_wind, direction, np.nan),
        np.where(has_wind, speed, np.nan),
        np.zeros(len(table)),
    )
    return reports, outcome


def _take_offs(reports: SortedReports, interval: np.ndarray) -> np.ndarray:
    """Reports after a stop on the ground: a gap low down, with higher flight on both sides."""
    stretches = Groups(interval >= _SHORTEST_STOP)
    top = stretches.reduce(np.maximum, reports.height)
    first = stretches.first
    bottom = np.minimum(reports.height[first], reports.height[first - 1])
    found = np.zeros(len(interval), bool)
    found[first] = (bottom < _HIGHEST_AIRFIELD) & (
        np.minimum(top, np.roll(top, 1)) > bottom + _CIRCUIT_HEIGHT
    )
    return found
