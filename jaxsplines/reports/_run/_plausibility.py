"""The last check of each profile: whether an aircraft could have flown what was estimated."""

import numpy as np

from ..._numerics._limits import FASTEST_CLIMB, FASTEST_FLIGHT
from .._profiles._outcomes import NO_AIRSPEED, Outcome
from .._profiles._screening import LONG_ZIGZAG, zigzags
from .._profiles._sorting import MICROSECONDS, Groups, SortedReports
from ._kernels import Estimates

_FASTEST_STEADY_CLIMB = 75.0  # m/s
# Over so many seconds on either side of a report, the heights give its vertical speed roughly.
_REACH, _LONGEST_REACH = 45.0, 150.0
_ROUGHLY = 10.0  # m/s, beyond half of that speed
_THROUGHOUT = 1 / 3
_FEWEST_FAULTS = 3
# Whatever hovers stays low and climbs slowly: m/s over the ground, m, and m/s.
_HOVERING, _ABOVE_HOVERING, _FASTEST_HOVERING_CLIMB, _MOSTLY = 12.0, 7000.0, 6.0, 0.8
# Below so many metres nothing keeps up this speed, m/s, for longer than a take-off run, s.
_TOO_LOW, _LONGEST_RUN = {20.0: 50.0, 520.0: 170.0}, 120.0


def withdraw_implausible(reports: SortedReports, outcome: np.ndarray, found: Estimates) -> None:
    """Empty the estimates of profiles that cannot be right, and give their outcomes the reason."""
    rows, runs = reports.row, reports.runs
    if not len(rows):
        return
    climb = found.vertical_speed[rows]
    unflyable = runs.count(np.abs(climb) > FASTEST_CLIMB) > 0
    unflyable |= _throughout(runs, np.abs(climb) > _FASTEST_STEADY_CLIMB, 1)
    height, ground_speed = reports.height, found.ground_speed[rows]
    unflyable |= _is_too_low(reports, ground_speed)
    contradictory = _is_contradictory(reports, climb)
    for faulty, reason in (
        (contradictory, Outcome.CONTRADICTORY),
        (unflyable & ~contradictory, Outcome.UNFLYABLE),
    ):
        withdrawn = rows[runs.spread(faulty)]
        outcome[withdrawn] |= reason
        for column in found:
            column[withdrawn] = np.nan

    too_fast = np.fmax(found.ground_speed[rows], found.airspeed[rows]) > FASTEST_FLIGHT
    is_lively = (height > _ABOVE_HOVERING) | (np.abs(climb) > _FASTEST_HOVERING_CLIMB)
    too_slow = runs.count(ground_speed < _HOVERING) > _MOSTLY * runs.size
    too_slow &= runs.count(is_lively) >= _FEWEST_FAULTS
    withdrawn = rows[too_fast | runs.spread(_throughout(runs, too_fast) | too_slow)]
    outcome[withdrawn[~NO_AIRSPEED.among(outcome[withdrawn])]] |= Outcome.IMPOSSIBLE_SPEED
    outcome[withdrawn] &= ~int(Outcome.CAPPED)
    speeds = found.airspeed, found.airspeed_sd, found.uncapped_airspeed
    for column in (*speeds, found.ground_speed, found.ground_speed_sd):
        column[withdrawn] = np.nan


def _is_too_low(reports: SortedReports, ground_speed: np.ndarray) -> np.ndarray:
    """Whether each profile is flown fast at what may be kilometres or flight levels."""
    runs = reports.runs
    top = runs.reduce(np.maximum, np.abs(reports.height))
    is_long = reports.time[runs.last] - reports.time[runs.first] >= _LONGEST_RUN * MICROSECONDS
    found = np.zeros(len(top), bool)
    for height, speed in _TOO_LOW.items():
        found |= (top < height) & (runs.count(ground_speed > speed) > _THROUGHOUT * runs.size)
    # Level flight is level in any unit.
    return found & is_long & (top > runs.reduce(np.minimum, np.abs(reports.height)))


def _is_contradictory(reports: SortedReports, climb: np.ndarray) -> np.ndarray:
    """Whether, at many of a profile's times, its heights zigzag or belie its vertical speeds."""
    gates = reports.gates
    runs, height = gates.runs, (gates.low + gates.high) / 2
    clock = np.cumsum(np.clip(np.diff(gates.time, prepend=0), 0, 2 * _REACH))
    early = np.maximum(np.searchsorted(clock, clock - _REACH, "right") - 1, runs.spread(runs.first))
    late = np.minimum(np.searchsorted(clock, clock + _REACH), runs.spread(runs.last))
    span = gates.time[late] - gates.time[early]
    span = np.where((span > 0) & (span <= 2 * _LONGEST_REACH), span, np.nan)
    mean = gates.members.spread((height[late] - height[early]) / span)
    faults = np.abs(climb - mean) > _ROUGHLY + np.abs(mean) / 2
    faults |= zigzags(reports) >= LONG_ZIGZAG
    return _throughout(runs, 2 * gates.members.count(faults) >= gates.members.size)


def _throughout(runs: Groups, faults: np.ndarray, least: int = _FEWEST_FAULTS) -> np.ndarray:
    count = runs.count(faults)
    return (count >= least) & (count > _THROUGHOUT * runs.size)
