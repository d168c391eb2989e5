"""The last check of each profile: whether an aircraft could have flown what was estimated."""

import numpy as np

from ..._numerics._limits import FASTEST_CLIMB, FASTEST_FLIGHT
from .._profiles._outcomes import NO_AIRSPEED, Outcome
from .._profiles._screening import LONG_ZIGZAG, zigzags
from .._profiles._sorting import Groups, SortedReports
from ._kernels import Estimates

_FASTEST_STEADY_CLIMB = 75.0  # m/s
# Over so many seconds on either side of a report, the heights give its vertical speed roughly.
_REACH, _LONGEST_REACH = 45.0, 150.0
_ROUGHLY = 10.0  # m/s, beyond half of that speed
_THROUGHOUT = 1 / 3
_FEWEST_FAULTS = 3


def withdraw_implausible(reports: SortedReports, outcome: np.ndarray, found: Estimates) -> None:
    """Empty the estimates of profiles that cannot be right, and give their outcomes the reason."""
    rows, runs = reports.row, reports.runs
    if not len(rows):
        return
    climb = found.vertical_speed[rows]
    unflyable = runs.count(np.abs(climb) > FASTEST_CLIMB) > 0
    unflyable |= _throughout(runs, np.abs(climb) > _FASTEST_STEADY_CLIMB, 1)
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
    withdrawn = rows[too_fast | runs.spread(_throughout(runs, too_fast))]
    outcome[withdrawn[~NO_AIRSPEED.among(outcome[withdrawn])]] |= Outcome.IMPOSSIBLE_SPEED
    outcome[withdrawn] &= ~int(Outcome.CAPPED)
    speeds = found.airspeed, found.airspeed_sd, found.uncapped_airspeed
    for column in (*speeds, found.ground_speed, found.ground_speed_sd):
        column[withdrawn] = np.nan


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
