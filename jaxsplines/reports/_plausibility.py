"""The last check of each profile: whether an aircraft could have flown what was estimated."""

import numpy as np

from .._limits import FASTEST_CLIMB, FASTEST_FLIGHT
from ._outcomes import NO_AIRSPEED, Outcome
from ._run._packing import Estimates
from ._split._profiles import Profiles
from ._split._screening import LONG_ZIGZAG, zigzags
from ._split._sorting import MICROSECONDS, Groups, changes

_FASTEST_STEADY_CLIMB = 75.0  # m/s
# A change of vertical speed, m/s, this large within so many seconds is a violent manoeuvre.
_LURCH, _LURCH_SECONDS = 15.0, 60.0
_THROUGHOUT = 1 / 3  # of a profile's reports
_FEWEST_FAULTS = 3


def withdraw_implausible(profiles: Profiles, found: Estimates) -> None:
    """Empty the estimates of profiles that cannot be right, and give their outcomes the reason."""
    reports, outcome = profiles.reports, profiles.outcome
    rows, runs = reports.row, Groups(changes(reports.run))
    if not len(rows):
        return

    def throughout(faults: np.ndarray, least: int = _FEWEST_FAULTS) -> np.ndarray:
        count = runs.count(faults)
        return (count >= least) & (count > _THROUGHOUT * runs.size)

    climb = found.vertical_speed[rows]
    unflyable = runs.count(np.abs(climb) > FASTEST_CLIMB) > 0
    unflyable |= throughout(np.abs(climb) > _FASTEST_STEADY_CLIMB, 1)
    lurches = np.abs(np.diff(climb, prepend=0)) > _LURCH
    lurches &= (np.diff(reports.time, prepend=0) <= _LURCH_SECONDS * MICROSECONDS) & ~changes(
        reports.run
    )
    discounted = outcome[rows] & Outcome.DISCOUNTED > 0
    missed = discounted & _is_off_line(profiles, found)
    contradictory = throughout(lurches) | throughout(missed | (zigzags(reports) >= LONG_ZIGZAG))
    for faulty, reason in (
        (contradictory, Outcome.CONTRADICTORY),
        (unflyable & ~contradictory, Outcome.UNFLYABLE),
    ):
        withdrawn = rows[runs.spread(faulty)]
        outcome[withdrawn] |= reason
        for column in found:
            column[withdrawn] = np.nan

    too_fast = np.fmax(found.ground_speed[rows], found.airspeed[rows]) > FASTEST_FLIGHT
    withdrawn = rows[too_fast | runs.spread(throughout(too_fast))]
    outcome[withdrawn[outcome[withdrawn] & NO_AIRSPEED == 0]] |= Outcome.IMPOSSIBLE_SPEED
    outcome[withdrawn] &= ~int(Outcome.CAPPED)
    speeds = found.airspeed, found.airspeed_sd, found.uncapped_airspeed
    for column in (*speeds, found.ground_speed, found.ground_speed_sd):
        column[withdrawn] = np.nan


def _is_off_line(profiles: Profiles, found: Estimates) -> np.ndarray:
    """Whether the estimated rates miss each report's rise from the one before."""
    reports = profiles.reports
    climb = found.vertical_speed[reports.row]
    seconds = np.diff(reports.time / MICROSECONDS + found.time_offset[reports.row], prepend=0)
    miss = np.diff(reports.height, prepend=0) - seconds * (climb + np.roll(climb, 1)) / 2
    return (np.abs(miss) > 50 + 2 * np.abs(seconds)) & ~changes(reports.run)
