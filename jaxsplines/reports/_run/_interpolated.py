"""Estimates for levels that a source made up between two reports, and that were not fitted."""

import numpy as np

from .._profiles._outcomes import NO_AIRSPEED, REASONS, Outcome
from .._profiles._sorting import MICROSECONDS
from ._recovery import Recovery

_SEARCHED = 12  # reports on either side of the stated time
_FARTHEST = 90.0  # s between the stated time and that at which the flight passed the level


def fill_interpolated(aircraft: np.ndarray, recovery: Recovery) -> None:
    """Give each what its flight had as it passed that height, in place."""
    checked, outcome, found = recovery.checked, recovery.outcome, recovery.found
    rows = np.flatnonzero(Outcome.INTERPOLATED.among(outcome))
    rows = rows[outcome[rows] & int(REASONS) == Outcome.NO_NEIGHBOUR]
    if not len(rows):
        return
    known = np.flatnonzero(~np.isnan(found.vertical_speed) & ~Outcome.REPEATED.among(outcome))
    if len(known) < 2:
        return
    seconds = checked.time / MICROSECONDS + np.nan_to_num(found.time_offset)
    key = aircraft + 1j * seconds  # complex numbers sort by their real part first
    known = known[np.argsort(key[known])]
    place = np.searchsorted(key[known], key[rows])[:, None] + np.arange(-_SEARCHED, _SEARCHED)[None]
    place = np.clip(place, 0, len(known) - 2)
    before, after, own = known[place], known[place + 1], rows[:, None]

    climb, rise = (checked.height[end] - checked.height[before] for end in (after, own))
    span, wait = (seconds[end] - seconds[before] for end in (after, own))
    with np.errstate(divide="ignore", invalid="ignore"):
        fraction = np.where((climb == 0) & (rise == 0), wait / span, rise / climb)
        offset = fraction * span - wait
    passed = (aircraft[before] == aircraft[own]) & (fraction >= 0) & (fraction <= 1)
    passed &= (recovery.profile[before] == recovery.profile[after]) & (abs(offset) <= _FARTHEST)
    best = np.where(passed, abs(offset), np.inf).argmin(axis=1)
    chosen = (placed := np.flatnonzero(passed.any(axis=1))), best[placed]
    rows, before, after, fraction = rows[placed], before[chosen], after[chosen], fraction[chosen]

    for column in found:
        column[rows] = column[before] + fraction * (column[after] - column[before])
    found.time_offset[rows] = offset[chosen].round(3)
    microseconds = np.rint(MICROSECONDS * found.time_offset[rows]).astype(np.int64)
    recovery.time[rows] = (checked.time[rows] + microseconds).view("M8[us]")
    recovery.profile[rows], recovery.half_gate[rows] = recovery.profile[before], _FARTHEST
    lacks = (outcome[before] | outcome[after]) & int(NO_AIRSPEED | Outcome.NO_TRACK)
    outcome[rows] = Outcome.INTERPOLATED | (lacks & -lacks)
