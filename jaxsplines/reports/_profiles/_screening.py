"""Find the heights and positions that an aircraft cannot have had, given its other reports."""

import numpy as np

from ..._numerics._limits import FASTEST_CLIMB, FASTEST_FLIGHT
from ...flights import EARTH_RADIUS
from ._sorting import MICROSECONDS, Groups, SortedReports, changes

# Allowances in m and rates in m/s. The rates are generous: a fast flight is not a fault.
_HEIGHT_ALLOWANCE = 300.0
_OUT_AND_BACK_RATE = 20.0
_END_RATE = 30.0
POSITION_ALLOWANCE = 20_000.0
_OTHER_AIRCRAFT_DISTANCE = 100_000.0
_LONGEST_SPIKE = 3
_SPIKE_PASSES = 8
_ZIGZAG_ALLOWANCE = 100.0
_ZIGZAG_RATE = 1.0
_IMPOSSIBLE_OVERLAP = 1000.0
_ZIGZAG_GAP = 150.0  # s
LONG_ZIGZAG = 4


def zigzags(reports: SortedReports) -> np.ndarray:
    """For each report, the length of the series of reversals in height that it is part of.

    An aircraft makes one or two, as in a go-around. Two aircraft under one id make many.
    """
    gates = reports.gates
    seconds = np.where(gates.run[1:] == gates.run[:-1], np.diff(gates.time), np.inf)
    least = _ZIGZAG_ALLOWANCE + _ZIGZAG_RATE * seconds
    reversals = np.zeros(len(gates.run), int)
    # Heights of one time that span those of the next must go back and forth.
    overlap = np.minimum(gates.high[1:], gates.high[:-1]) - np.maximum(
        gates.low[1:], gates.low[:-1]
    )
    weight = (overlap > least).astype(int) + (overlap > least + _IMPOSSIBLE_OVERLAP)
    reversals[1:] += weight
    reversals[:-1] += weight
    up, down = np.diff(gates.high), np.diff(gates.low)
    peak = (up[:-1] > least[:-1]) & (up[1:] < -least[1:])
    trough = (down[:-1] < -least[:-1]) & (down[1:] > least[1:])
    reversals[1:-1] += (peak | trough) & (reversals[1:-1] == 0)
    if len(at := np.flatnonzero(reversals)):
        follows = (np.diff(at, prepend=0) == 1) | (
            np.diff(gates.time[at], prepend=0) <= _ZIGZAG_GAP
        )
        series = Groups(changes(gates.run[at]) | ~follows)
        reversals[at] = series.spread(series.reduce(np.add, reversals[at]))
    return gates.members.spread(reversals)


def height_spikes(reports: SortedReports) -> np.ndarray:
    """Heights, up to three in a row, that leave the path and return faster than aircraft do."""
    spikes = np.zeros(len(reports.row), bool)
    # A sound report between two spikes looks like one itself, so the worst go first.
    for _ in range(_SPIKE_PASSES):
        left = reports.without(spikes)
        found, size = _spike_sizes(left)
        if len(found) == 0:
            break
        runs = Groups(changes(left.run[found]))
        worst = 2 * size >= runs.spread(runs.reduce(np.maximum, size))
        spikes[np.flatnonzero(~spikes)[found[worst]]] = True
    return spikes


def _spike_sizes(reports: SortedReports) -> tuple[np.ndarray, np.ndarray]:
    """The reports that look like spikes, and how far each is from the median around it."""
    gates = reports.gates
    # A spike needs a steep step nearby, and most flights have none.
    step = np.maximum(np.abs(np.diff(gates.high)), np.abs(np.diff(gates.low)))
    steep = step > _HEIGHT_ALLOWANCE / _LONGEST_SPIKE + _OUT_AND_BACK_RATE * np.diff(gates.time)
    steep &= gates.run[1:] == gates.run[:-1]
    if not steep.any():
        return np.zeros(0, int), np.zeros(0)
    near = np.convolve(steep, np.ones(2 * _LONGEST_SPIKE))[_LONGEST_SPIKE - 1 :][: len(gates.run)]
    suspect = np.flatnonzero(gates.members.spread(near > 0))
    gate = np.searchsorted(gates.members.first, suspect, side="right") - 1

    steps = np.arange(-_LONGEST_SPIKE, _LONGEST_SPIKE + 1)
    other, seconds = gates.neighbour(gate[:, None], steps)
    height, reach = reports.height[suspect, None], _HEIGHT_ALLOWANCE + _OUT_AND_BACK_RATE * seconds
    stands_out = np.zeros(len(suspect), bool)
    for too_steep in (height > gates.high[other] + reach, height < gates.low[other] - reach):
        stands_out |= too_steep[:, steps < 0].any(axis=1) & too_steep[:, steps > 0].any(axis=1)
    middle = np.where(np.isfinite(seconds), (gates.low[other] + gates.high[other]) / 2, np.nan)
    size = np.abs(height[stands_out, 0] - np.nanmedian(middle[stands_out], axis=1))
    return suspect[stands_out], size


def end_spikes(reports: SortedReports) -> np.ndarray:
    """First and last heights that are out of all proportion to the climb or descent beside them."""
    spikes = np.zeros(len(reports.row), bool)
    gates = reports.gates
    runs, half_gate = gates.runs, reports.half_gate.take(gates.members.first)
    for ends, direction in ((runs.first, 1), (runs.last, -1)):
        ends = ends[runs.size > 2]
        near, seconds = gates.neighbour(ends, direction)
        far, further = gates.neighbour(near, direction)
        rise = (gates.low[far] + gates.high[far] - gates.low[near] - gates.high[near]) / 2
        rate = np.maximum(_END_RATE, 2 * np.abs(rise) / further)
        reach = _HEIGHT_ALLOWANCE + rate * (seconds + half_gate[ends] + half_gate[near])
        floor, ceiling = np.full(len(gates.run), -np.inf), np.full(len(gates.run), np.inf)
        floor[ends], ceiling[ends] = gates.low[near] - reach, gates.high[near] + reach
        if (gates.low < floor).any() or (gates.high > ceiling).any():
            spikes |= reports.height < gates.members.spread(floor)
            spikes |= reports.height > gates.members.spread(ceiling)
    return spikes


def conflicting_heights(reports: SortedReports) -> np.ndarray:
    """Reports of one time whose heights are further apart than any climb through their gate."""
    gates = reports.gates
    reach = _HEIGHT_ALLOWANCE + FASTEST_CLIMB * 2 * reports.half_gate.take(gates.members.first)
    return gates.members.spread(gates.high - gates.low > reach)


def _time_allowed(reports: SortedReports, start: np.ndarray, end: np.ndarray) -> np.ndarray:
    stated = np.abs(reports.time[end] - reports.time[start]) / MICROSECONDS
    return stated + reports.half_gate[start] + reports.half_gate[end]


def overshoot(reports: SortedReports, start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """How much further apart two positions are, m, than an aircraft could fly."""
    first, second = np.radians(reports.latitude[start]), np.radians(reports.latitude[end])
    eastward = np.radians(reports.longitude[end] - reports.longitude[start])
    square = np.sin((second - first) / 2) ** 2
    square += np.cos(first) * np.cos(second) * np.sin(eastward / 2) ** 2
    distance = 2 * EARTH_RADIUS * np.arcsin(np.sqrt(np.minimum(square, 1)))
    return distance - FASTEST_FLIGHT * _time_allowed(reports, start, end)


def position_jumps(reports: SortedReports, allowance: float) -> tuple[np.ndarray, np.ndarray]:
    """The reports with a position, and whether each is out of reach of the one before."""
    placed = np.flatnonzero(np.isfinite(reports.latitude))
    degrees = np.abs(np.diff(reports.latitude[placed])) + np.abs(np.diff(reports.longitude[placed]))
    reach = allowance + FASTEST_FLIGHT * np.diff(reports.time[placed]) / MICROSECONDS
    doubtful = (np.radians(degrees) * EARTH_RADIUS > reach) & ~changes(reports.run[placed])[1:]
    later = np.flatnonzero(doubtful) + 1
    jumps = np.zeros(len(placed), bool)
    jumps[later] = overshoot(reports, placed[later - 1], placed[later]) > allowance
    return placed, jumps


def stray_positions(reports: SortedReports) -> np.ndarray:
    """Positions, one or two in a row, out of reach of neighbours that agree with each other."""
    stray = np.zeros(len(reports.row), bool)
    placed, jumps = position_jumps(reports, POSITION_ALLOWANCE)
    if not jumps.any():
        return stray
    starts = changes(reports.run[placed])
    pieces = Groups(starts | jumps)
    opens, closes = starts[pieces.first], np.roll(starts, -1)[pieces.last]
    before, after = placed[pieces.first - 1], placed[(pieces.last + 1) % len(placed)]
    bridged = ~opens & ~closes & (overshoot(reports, before, after) <= POSITION_ALLOWANCE)
    outnumbered = (opens != closes) & (
        np.where(opens, np.roll(pieces.size, -1), np.roll(pieces.size, 1)) > pieces.size
    )
    stray[placed] = pieces.spread((pieces.size <= 2) & (bridged | outnumbered))
    return stray


def lasting_jumps(reports: SortedReports) -> np.ndarray:
    """Reports out of reach of the one before, as when two aircraft share an id."""
    found = np.zeros(len(reports.row), bool)
    placed, jumps = position_jumps(reports, _OTHER_AIRCRAFT_DISTANCE)
    found[placed] = jumps
    rise = np.abs(np.diff(reports.height))
    later = np.flatnonzero(rise > _HEIGHT_ALLOWANCE) + 1
    reach = _HEIGHT_ALLOWANCE + FASTEST_CLIMB * _time_allowed(reports, later - 1, later)
    found[later] |= rise[later - 1] > reach
    return found
