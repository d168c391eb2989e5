"""From a canonical table to profiles: the stretches of flight that are fitted as one."""

from typing import NamedTuple

import numpy as np

from ..._host._cores import on_cores
from ._aircraft import separate_aircraft
from ._feeds import merge_feeds
from ._outcomes import MAX_PROFILE_REPORTS, NO_POSITION, NO_WIND, REASONS, Outcome
from ._rows import check_rows
from ._screening import (
    conflicting_heights,
    end_spikes,
    height_spikes,
    lasting_jumps,
    stray_positions,
)
from ._sorting import Groups, SortedReports, sort_reports
from ._stated import Stated
from ._timing import Timing

MAX_GAP = 1800.0
_SHORTEST_STOP = 480.0  # s
_HIGHEST_AIRFIELD = 4500.0  # m
_CIRCUIT_HEIGHT = 300.0  # m
_FEW_CONFLICTS = 5
_BLOCK_REPORTS = 90_000


class Profiles(NamedTuple):
    """A table's reports, split into profiles.

    `blocks` hold those to fit, by whole aircraft; a `run` is a profile, and `time` the middle of a
    gate. By table row: the `checked` values, the `outcome` so far, the `number` of the profile or
    -1, and the `original` row, which differs only for a repeat.
    """

    blocks: list[SortedReports]
    checked: SortedReports
    outcome: np.ndarray
    number: np.ndarray
    original: np.ndarray

    def to_fit(self) -> SortedReports:
        """The blocks as one, with each `run` the number of its profile."""
        reports = SortedReports.joined(self.blocks)
        self.number.take(reports.row, out=reports.run)
        return reports


def split_profiles(given: Stated, timing: Timing, max_gap: float = MAX_GAP) -> Profiles:
    """Order, screen and split the reports. Each core takes a block of aircraft at a time."""
    checked, outcome = check_rows(given)
    outcome |= Outcome.NO_NEIGHBOUR.at(Outcome.INTERPOLATED.among(outcome))  # until the fit is done
    table = Profiles([], checked, outcome, np.full(len(outcome), -1), np.arange(len(outcome)))
    rows = _rows_of_blocks(checked.run, np.flatnonzero(~REASONS.among(outcome)))
    splitter = _Splitter(table, timing, given.flags, max_gap)
    count = 0
    for own, (block, profiles) in zip(rows, on_cores(splitter.split, rows), strict=True):
        table.number[own[table.number[own] >= 0]] += count
        table.blocks.append(block)
        count += profiles
    return table


def _rows_of_blocks(aircraft: np.ndarray, rows: np.ndarray) -> list[np.ndarray]:
    count = round(len(rows) / _BLOCK_REPORTS)
    if count < 2:
        return [rows]
    through = np.cumsum(np.bincount(aircraft[rows]))
    # NumPy sorts short integers in linear time.
    block = ((through - 1) * count // through[-1]).astype(np.int16)[aircraft[rows]]
    order = np.argsort(block, kind="stable")
    return np.split(rows[order], np.flatnonzero(np.diff(block[order])) + 1)


class _Splitter(NamedTuple):
    """The steps from checked rows to profiles, each of which writes its findings in `table`."""

    table: Profiles
    timing: Timing
    flags: np.ndarray
    max_gap: float

    def split(self, rows: np.ndarray) -> tuple[SortedReports, int]:
        """The reports to fit among these rows, and how many profiles are numbered."""
        table = self.table
        reports = self._one_aircraft_a_run(self._in_order(table.checked.take(rows)))
        reports = self._screened(self._with_gates(reports))
        gaps = reports.intervals > self.max_gap
        profiles = reports.cut(gaps | lasting_jumps(reports) | _take_offs(reports))
        profiles = self._with_gates(profiles)
        runs = profiles.runs
        table.number[profiles.row] = runs.spread(np.arange(len(runs.size)))

        alone = runs.spread(profiles.time[runs.first] == profiles.time[runs.last])
        too_long = runs.spread(runs.size > MAX_PROFILE_REPORTS)
        table.outcome[profiles.row] |= Outcome.NO_NEIGHBOUR.at(alone) | Outcome.TOO_LONG.at(
            too_long
        )
        profiles = self._moved(*self.timing.centred(profiles.without(alone | too_long), self.flags))
        # A report that stood for others may have turned out to be a copy itself.
        while (table.original[rows] != (further := table.original[table.original[rows]])).any():
            table.original[rows] = further
        return profiles, len(runs.size)

    def _in_order(self, reports: SortedReports) -> SortedReports:
        """Sorted, with one of each set of copies standing for the rest."""
        reports, is_copy = sort_reports(reports)
        if is_copy.any():
            copies, repeats, outcome = Groups(~is_copy), reports.row[is_copy], self.table.outcome
            first = np.repeat(reports.row[copies.first], copies.size - 1)
            self.table.original[repeats] = first
            np.bitwise_or.at(outcome, first, outcome[repeats] & int(Outcome.SUSPECT))
        return reports.without(is_copy)

    def _moved(self, reports: SortedReports, time: np.ndarray) -> SortedReports:
        if np.array_equal(time, reports.time):
            return reports
        return self._in_order(reports._replace(time=time))

    def _with_gates(self, reports: SortedReports) -> SortedReports:
        reports = self._moved(reports, self.timing.stated_times(reports))
        return reports.with_half_gates(self.timing.half_gates(reports, self.flags))

    def _without(self, reports: SortedReports, found: np.ndarray, why: Outcome) -> SortedReports:
        self.table.outcome[reports.row[found]] |= why
        return reports.without(found)

    def _one_aircraft_a_run(self, reports: SortedReports) -> SortedReports:
        """With runs cut at silences, pooled ids parted, and two feeds of one report merged."""
        reports, tangled = separate_aircraft(reports.cut(reports.intervals > self.max_gap))
        reports = self._without(reports, tangled, Outcome.SHARED_ID)
        reports = reports.cut(reports.intervals > self.max_gap)
        if (merged := merge_feeds(reports)) is not reports:
            reports, outcome = self._in_order(merged), self.table.outcome
            outcome[reports.row[~np.isnan(reports.latitude)]] &= ~int(NO_POSITION)
            outcome[reports.row[~np.isnan(reports.wind_speed)]] &= ~int(NO_WIND)
        return reports

    def _screened(self, reports: SortedReports) -> SortedReports:
        reports = self._without(reports, height_spikes(reports), Outcome.SPIKE)
        reports = self._without(reports, end_spikes(reports), Outcome.SPIKE)
        conflicts, runs = conflicting_heights(reports), reports.runs
        # Where most of a flight's times are belied, those of the rest are no better.
        is_belied = runs.spread(runs.count(conflicts) > np.maximum(runs.size / 2, _FEW_CONFLICTS))
        reports = self._without(reports, conflicts, Outcome.CONFLICT)
        reports = self._without(reports, is_belied[~conflicts], Outcome.CONTRADICTORY)
        stray = stray_positions(reports)
        self.table.outcome[reports.row[stray]] |= Outcome.IMPOSSIBLE_POSITION
        reports.latitude[stray] = reports.longitude[stray] = np.nan
        return reports


def _take_offs(reports: SortedReports) -> np.ndarray:
    """Reports after a stop on the ground: a gap low down, with higher flight on both sides."""
    stretches = Groups(reports.intervals >= _SHORTEST_STOP)
    top = stretches.reduce(np.maximum, reports.height)
    first = stretches.first
    bottom = np.minimum(reports.height[first], reports.height[first - 1])
    found = np.zeros(len(reports.row), bool)
    found[first] = (bottom < _HIGHEST_AIRFIELD) & (
        np.minimum(top, np.roll(top, 1)) > bottom + _CIRCUIT_HEIGHT
    )
    return found
