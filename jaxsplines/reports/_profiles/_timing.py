"""The gate of each report: the interval in which its true time lies."""

from typing import NamedTuple

import numpy as np

from ._aircraft import scaled_places
from ._resolution import is_minute_timed, mend_times, nearest_minute, storage_step
from ._sorting import MICROSECONDS, SortedReports
from ._stated import Flag

TIMINGS = ("auto", "minute", "second", "truncated", "ncep")
_MINUTE_HALF_GATE = 30.0
# Slalom takes heights as exact, so it needs the paper's slack of 3 s to absorb their rounding.
_SECOND_HALF_GATES = {"joint": 0.5, "slalom": 3.0}
# An interpolated time has the error of the minutes that it came from, and its own besides.
_INTERPOLATED_HALF_GATE = 60.0
_HALF_DELAY = 30.0  # s; half of the longest from a report to its receipt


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
            return nearest_minute(reports.time)
        return mend_times(reports, to_minutes=self.kind != "second")

    def half_gates(self, reports: SortedReports, flags: np.ndarray) -> np.ndarray:
        if not self.detects:
            return np.full(len(reports.row), self.second if self.kind == "second" else self.minute)
        gates = np.full(len(reports.row), _INTERPOLATED_HALF_GATE)
        # Interpolated seconds say nothing of the clock that the others came from.
        interpolated = Flag.TIME_INTERPOLATED.among(flags[reports.row])
        measured = reports.without(interpolated)
        own = np.where(is_minute_timed(measured), self.minute, self.second)
        if (finer := own != self.minute).any():
            step = storage_step(measured.without(~finer))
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
            start[better], end[better], least[better] = (
                opens[better],
                closes[better],
                detour[better],
            )
    return start, end
