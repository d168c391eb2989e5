"""The gate of each report: the interval in which its true time lies.

That depends on how finely times are really known, whatever they were stored in on the way.
"""

from typing import NamedTuple

import numpy as np

from ._aircraft import scaled_places
from ._sorting import MICROSECONDS, MINUTE, Groups, SortedReports, changes
from ._stated import Flag

TIMINGS = ("auto", "minute", "second", "truncated", "ncep")
_MINUTE_HALF_GATE = 30.0
# Slalom takes heights as exact, so it needs the paper's slack of 3 s to absorb their rounding.
_SECOND_HALF_GATES = {"joint": 0.5, "slalom": 3.0}
# An interpolated time has the error of the minutes that it came from, and its own besides.
_INTERPOLATED_HALF_GATE = 60.0
_HALF_DELAY = 30.0  # s; half of the longest from a report to its receipt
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


class Timing(NamedTuple):
    """One of `TIMINGS`, and the half-gates, s, for times given to the minute and to the second."""

    kind: str
    minute: float
    second: float

    @classmethod
    def choose(cls, method: str, kind: str = "auto", half_gate: float | None = None) -> "Timing":
        if half_gate is None:
            return cls(kind, _MINUTE_HALF_GATE, _SECOND_HALF_GATES[method])
        kind = "minute" if half_gate >= _MINUTE_HALF_GATE else "second"
        return cls(kind, float(half_gate), float(half_gate))

    @property
    def detects(self) -> bool:
        return self.kind in ("auto", "truncated")

    def stated_times(self, reports: SortedReports) -> np.ndarray:
        """The times as the aircraft gave them."""
        if self.kind == "ncep":
            return _nearest(reports.time, MINUTE)
        return _mend_times(reports, to_minutes=self.kind != "second")

    def half_gates(self, reports: SortedReports, flags: np.ndarray) -> np.ndarray:
        if not self.detects:
            return np.full(len(reports.row), self.second if self.kind == "second" else self.minute)
        gates = np.full(len(reports.row), _INTERPOLATED_HALF_GATE)
        # Interpolated seconds say nothing of the clock that the others came from.
        interpolated = Flag.TIME_INTERPOLATED.among(flags[reports.row])
        measured = reports.without(interpolated)
        own = np.where(_is_minute_timed(measured), self.minute, self.second)
        if (finer := own != self.minute).any():
            step = _storage_step(measured.without(~finer))
            # With so coarse a step, it no longer shows whether the times were minutes before.
            own[finer] = np.where(step > 60, self.minute, self.second) + step / 2
        gates[~interpolated] = own
        return gates + Flag.TIME_OF_RECEIPT.among(flags[reports.row]) * _HALF_DELAY

    def centred(
        self, reports: SortedReports, flags: np.ndarray
    ) -> tuple[SortedReports, np.ndarray]:
        """The reports with their last gates, and the time at the middle of each."""
        if not self.detects:
            return reports, reports.time
        delay = Flag.TIME_OF_RECEIPT.among(flags[reports.row]) * _HALF_DELAY
        half_gate = reports.half_gate - delay  # that of the clock alone
        to_the_minute = half_gate >= self.minute
        shift = (to_the_minute & (self.kind == "truncated")) * self.minute
        lone = Flag.SECOND_MISSING.among(flags[reports.row]) & ~to_the_minute
        if lone.any():
            earliest = 0.0 if self.kind == "truncated" else -self.minute
            start, end = _between_neighbours(reports, lone, earliest)
            # Where a report was made says nothing of when it was received.
            start, end = np.where(delay[lone] > 0, [[earliest], [60.0]], [start, end])
            shift[lone] = (start + end) / 2
            half_gate[lone] = np.maximum((end - start) / 2, self.second)
        time = reports.time + np.rint((shift - delay) * MICROSECONDS).astype(np.int64)
        return reports.with_half_gates(half_gate + delay), time


def _between_neighbours(
    reports: SortedReports, lone: np.ndarray, earliest: float
) -> tuple[np.ndarray, np.ndarray]:
    """For each report that lacks its second, the part of its minute that it can have been made in.

    That lies between the two timed reports from which it is the least detour. The minute may have
    been rounded or cut, so it runs from `earliest` to 60 s after the stated time.
    """
    rows, timed = np.flatnonzero(lone), np.flatnonzero(~lone)
    start, end = np.full(len(rows), earliest), np.full(len(rows), 60.0)
    if not len(timed):
        return start, end
    place, least = scaled_places(reports)[1:], np.full(len(rows), np.inf)

    def distance(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return np.sqrt(np.nansum((place[:, first] - place[:, second]) ** 2, axis=0))

    def neighbour(at: np.ndarray, beyond: float) -> tuple[np.ndarray, np.ndarray]:
        """A timed report and the seconds to it, or the lone one itself if its run has none."""
        other = timed[np.clip(at, 0, len(timed) - 1)]
        exists = (at >= 0) & (at < len(timed)) & (reports.run[other] == reports.run[rows])
        seconds = (reports.time[other] - reports.time[rows]) / MICROSECONDS
        return np.where(exists, other, rows), np.where(exists, seconds, beyond)

    middle = np.searchsorted(timed, rows)
    for steps in (range(61), range(-1, -31, -1)):
        for step in steps:
            before, opens = neighbour(middle + step - 1, -np.inf if step <= 0 else np.inf)
            after, closes = neighbour(middle + step, np.inf if step >= 0 else -np.inf)
            opens, closes = np.maximum(opens, earliest), np.minimum(closes, 60)
            if step and ((opens >= 60) | (closes <= earliest)).all():
                break
            detour = distance(before, rows) + distance(rows, after)
            detour -= np.where((before == rows) | (after == rows), 0, distance(before, after))
            better = (opens < closes) & (detour < least - 1e-6)
            start[better], end[better] = opens[better], closes[better]
            least[better] = detour[better]
    return start, end


def _mend_times(reports: SortedReports, *, to_minutes: bool) -> np.ndarray:
    """The whole minutes or seconds that were stated, where storage has moved times off them."""
    time, runs = reports.time, reports.runs
    minute = _nearest(time, MINUTE)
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
        was_minute |= near & _is_minute_timed(reports._replace(time=np.where(near, minute, time)))
    return np.where(was_minute, minute, mended)


def _storage_step(reports: SortedReports) -> np.ndarray:
    """The step, s, to which each report's time was rounded, if over a second; else zero."""
    time, runs = reports.time, reports.runs
    # Times at a steady interval fall on a lattice together, so only a change is new evidence.
    is_new = runs.starts | (changes(reports.intervals) & (reports.intervals != 0))
    evidence = runs.count(is_new & (time % MINUTE != 0))
    is_cut = runs.reduce(np.logical_and, time % MICROSECONDS == 0)
    found = np.zeros(len(runs.first))
    for step in _COARSE_STEPS:
        chance = np.minimum(np.where(is_cut, 2 * _CUT, 0.04) / step, 1)
        if (telling := chance**evidence < _CHANCE).any():
            found[_on_lattice(time, runs, step, telling)] = step
    return runs.spread(found)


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


def _is_minute_timed(reports: SortedReports) -> np.ndarray:
    """Whether each report's time is good only to the minute.

    A profile whose times all fall on the minute is. One flight can have both kinds, so in other
    profiles a stretch of whole-minute intervals counts too, if an exact clock cannot explain it:
    it has different heights at one time, or it falls on the minute at uneven intervals.
    """
    second = reports.time % MINUTE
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
