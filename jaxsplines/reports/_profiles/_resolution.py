"""How finely times are really known, whatever they were stored in on the way."""

import numpy as np

from ._sorting import MICROSECONDS, Groups, SortedReports, changes

_MINUTE = 60 * MICROSECONDS
# Steps, s, of decimal hours and days, and of float32 days of the year and Unix times.
_FINE_STEPS = (0.36, 0.864)
_STEPS_WITHIN_A_MINUTE = (8.64, 36.0)
_COARSE_STEPS = (1.318359375, 2.63671875, 3.6, 8.64, 36.0, 86.4, 128.0)
_CUT = 1.05  # s; what cutting to whole seconds can take off
_NOISE = 0.05  # s; what float32 or five decimals can add to hours
_WANDER = 4.5  # s; what three decimals of an hour and a cut can add
_CHANCE = 1e-3
# Two heights this far apart, m, were not measured in the same second.
_APART = 50.0
_SHORTEST_UNEVEN_STRETCH = 4


def mend_times(reports: SortedReports, *, to_minutes: bool) -> np.ndarray:
    """The whole minutes or seconds that were stated, where storage has moved times off them."""
    time, runs = reports.time, reports.runs
    minute = nearest_minute(time)
    if (minute == time).all():
        return time
    off = (time - minute) / MICROSECONDS

    def throughout(holds: np.ndarray) -> np.ndarray:
        return runs.reduce(np.logical_and, holds)

    mended, second = time, _nearest(time, MICROSECONDS)
    if (second != time).any():
        was_whole = throughout(np.abs(time - second) <= _NOISE * MICROSECONDS)
        for step in _FINE_STEPS:
            was_whole |= throughout(_off_lattice(time, step) < 0.004)
        was_whole &= throughout(changes(reports.run, second) == (reports.intervals != 0))
        mended = np.where(runs.spread(was_whole), second, time)
    if not to_minutes:
        return mended

    # An exact clock at whole-minute intervals keeps its second, and so does not wander.
    farthest = runs.reduce(np.maximum, np.abs(off))
    wanders = runs.reduce(np.maximum, off) - runs.reduce(np.minimum, off) > _CUT
    could_be = wanders & (farthest <= _WANDER)
    for step in _STEPS_WITHIN_A_MINUTE:
        could_be |= (farthest < step + _CUT) & _on_lattice(time, runs, step)
    could_be &= throughout(changes(reports.run, minute) == (reports.intervals != 0))
    near = np.abs(off) <= _CUT
    was_minute = runs.spread(could_be | throughout(near))
    if (near & (off != 0) & ~was_minute).any():
        was_minute |= near & is_minute_timed(reports._replace(time=np.where(near, minute, time)))
    return np.where(was_minute, minute, mended)


def storage_step(reports: SortedReports) -> np.ndarray:
    """The step, s, to which each report's time was rounded, if over a second; else zero."""
    time, runs = reports.time, reports.runs
    # Times at a steady interval fall on a lattice together, so only a change is new evidence.
    is_new = runs.starts | (changes(reports.intervals) & (reports.intervals != 0))
    evidence = runs.count(is_new & (time % _MINUTE != 0))
    is_cut = runs.reduce(np.logical_and, time % MICROSECONDS == 0)
    found = np.zeros(len(runs.first))
    for step in _COARSE_STEPS:
        chance = np.minimum(np.where(is_cut, 2 * _CUT, 0.04) / step, 1)
        if (telling := chance**evidence < _CHANCE).any():
            found[_on_lattice(time, runs, step, telling)] = step
    return runs.spread(found)


def is_near_minute(time: np.ndarray, seconds: int) -> np.ndarray:
    """Whether each time is within so many seconds of a whole minute."""
    return (time + seconds * MICROSECONDS) % _MINUTE <= 2 * seconds * MICROSECONDS


def nearest_minute(time: np.ndarray) -> np.ndarray:
    return _nearest(time, _MINUTE)


def _nearest(time: np.ndarray, step: int) -> np.ndarray:
    return (time + step // 2) // step * step


def _off_lattice(time: np.ndarray, step: float) -> np.ndarray:
    """Seconds from the nearest multiple of `step`."""
    seconds = time / MICROSECONDS
    return np.abs(seconds - np.rint(seconds / step) * step)


def _on_lattice(
    time: np.ndarray, runs: Groups, step: float, among: np.ndarray | bool = True
) -> np.ndarray:
    """Whether each run's times are all multiples of `step`, perhaps cut to whole seconds since."""

    def fits(time: np.ndarray) -> np.ndarray:
        return _off_lattice(time, step) <= np.where(time % MICROSECONDS == 0, _CUT, 0.02)

    hopeful = among & fits(time[runs.first]) & fits(time[runs.last])
    return hopeful & runs.reduce(np.logical_and, fits(time)) if hopeful.any() else hopeful


def is_minute_timed(reports: SortedReports) -> np.ndarray:
    """Whether each report's time is good only to the minute.

    A profile whose times all fall on the minute is. One flight can have both kinds, so in other
    profiles a stretch of whole-minute intervals counts too, if an exact clock cannot explain it:
    it has different heights at one time, or it falls on the minute at uneven intervals.
    """
    second = reports.time % _MINUTE
    starts_run, starts = reports.runs.starts, changes(reports.run, second)
    stretches = Groups(starts)
    on_minute = second[stretches.first] == 0
    is_whole_run = starts_run[stretches.first] & np.roll(starts_run, -1)[stretches.last]

    interval = reports.intervals
    climbs = np.diff(reports.height, prepend=reports.height[:1]) > _APART
    has_tie = stretches.count(~starts & (interval == 0) & climbs) > 0
    spans_minutes = reports.time[stretches.last] > reports.time[stretches.first]
    is_uneven = stretches.count(~starts & ~np.roll(starts, 1) & changes(interval)) > 0
    is_uneven &= stretches.size >= _SHORTEST_UNEVEN_STRETCH
    return stretches.spread(
        np.where(on_minute, is_whole_run | has_tie | is_uneven, has_tie & spans_minutes)
    )
