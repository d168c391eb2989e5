"""One height for each report from several sources, with no step where the source changes."""

import numpy as np

from ..._numerics._limits import is_valid_height
from ...flights import pressure_altitude
from ._sorting import MICROSECONDS, Groups, changes

STALE = 1800.0  # s; an offset between two sources holds no longer than this
_SEAM_ALLOWANCE = 30.0  # m


def choose_heights(
    sources: tuple[np.ndarray, ...], aircraft: np.ndarray, time: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's height, NaN if none is valid, and a number for the rows that can share a fit.

    The `sources`, best first, are the height, a barometer's, the pressure and a satellite height.
    The number is in the order of `aircraft`. It differs within an aircraft only where two sources
    cannot be joined without a step.
    """
    height, baro, pressure, gnss = sources
    if is_valid_height(height).all():
        return height, aircraft
    levels = np.stack([height, baro, np.full(len(height), np.nan), gnss])
    if (given := ~np.isnan(pressure)).any():
        levels[2, given] = pressure_altitude(pressure[given])
    valid = is_valid_height(levels)
    levels, source = np.where(valid, levels, np.nan), valid.argmax(axis=0)
    height = np.take_along_axis(levels, source[None], 0)[0]
    known = valid.any(axis=0) & (aircraft >= 0) & (time > np.iinfo(np.int64).min)
    uses = np.zeros((len(levels), aircraft.max() + 2), bool)
    uses[source[known], aircraft[known]] = True
    rows = np.flatnonzero(known & (uses.sum(axis=0) > 1)[aircraft])
    if not len(rows):
        return height, aircraft
    rows = rows[np.lexsort([height[rows], time[rows], aircraft[rows]])]
    seconds = time[rows] / MICROSECONDS
    flight = np.cumsum(changes(aircraft[rows]) | (np.diff(seconds, prepend=0) > STALE))
    joined, scale = height[rows], source[rows]
    for kind in range(1, len(levels)):
        own = levels[kind, rows]
        donors = np.flatnonzero((source[rows] < kind) & ~np.isnan(own))
        takers = np.flatnonzero(source[rows] == kind)
        if len(donors) and len(takers):
            offset, donor = _offsets(takers, donors, joined - own, own, seconds, flight)
            found = flight[donor] == flight[takers]
            joined[takers[found]] += offset[found]
            scale[takers[found]] = scale[donor[found]]
    height[rows] = np.round(joined, 9)
    apart = np.isin(flight, flight[_steps(joined, scale, seconds, flight)])
    run = aircraft * len(levels)
    run[rows[apart]] += scale[apart]
    return height, run


def _offsets(
    takers: np.ndarray,
    donors: np.ndarray,
    offset: np.ndarray,
    level: np.ndarray,
    seconds: np.ndarray,
    flight: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The offset at each taker from the donors on either side, and one of those donors."""
    place = np.searchsorted(donors, takers)
    before, after = donors[np.maximum(place - 1, 0)], donors[np.minimum(place, len(donors) - 1)]
    before = np.where(flight[before] == flight[takers], before, after)
    after = np.where(flight[after] == flight[takers], after, before)
    # Sources drift apart with height far more than with time.
    rise, elapsed = level[after] - level[before], seconds[after] - seconds[before]
    climbs = np.abs(rise) > 100
    part = np.where(climbs, level[takers] - level[before], seconds[takers] - seconds[before])
    share = np.clip(part / np.where(climbs, rise, np.maximum(elapsed, 1e-9)), 0, 1)
    return offset[before] + share * (offset[after] - offset[before]), before


def _steps(
    height: np.ndarray, scale: np.ndarray, seconds: np.ndarray, flight: np.ndarray
) -> np.ndarray:
    """The reports after a change of scale at which the rates on either side miss the height."""
    order = np.lexsort([scale, flight])
    alike, place = Groups(changes(flight[order], scale[order])), np.arange(len(order))
    early = order[np.maximum(place - 2, alike.spread(alike.first))]
    late = order[np.minimum(place + 2, alike.spread(alike.last))]
    rate, span = np.empty(len(order)), seconds[late] - seconds[early]
    rate[order] = (height[late] - height[early]) / np.where(span > 0, span, np.nan)

    after = np.flatnonzero(changes(scale) & ~changes(flight))
    before = after - 1
    elapsed, rise = seconds[after] - seconds[before], height[after] - height[before]
    low, high = np.fmin(rate[before], rate[after]), np.fmax(rate[before], rate[after])
    doubt = np.where((np.abs((seconds[after] + 30) % 60 - 30) <= 1), 60, 1)
    allowance = _SEAM_ALLOWANCE + np.maximum(-low, high) * doubt
    return after[(rise < low * elapsed - allowance) | (rise > high * elapsed + allowance)]
