"""From a canonical table to profiles: the stretches of flight that are fitted as one."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._parsing._reports import Reports
from ._aircraft import separate_aircraft
from ._feeds import merge_feeds
from ._outcomes import MAX_PROFILE_REPORTS, NO_POSITION, NO_WIND, Outcome, mark
from ._rows import check_rows
from ._screening import (
    conflicting_heights,
    end_spikes,
    height_spikes,
    lasting_jumps,
    stray_positions,
)
from ._sorting import Groups, SortedReports, changes, sort_reports
from ._timing import TimeFlags, Timing

MAX_GAP = 1800.0
_SHORTEST_STOP = 480.0  # s
_HIGHEST_AIRFIELD = 4500.0  # m
_CIRCUIT_HEIGHT = 300.0  # m
_BLOCK_REPORTS = 65_536


class Profiles(NamedTuple):
    """A table's reports, split into profiles.

    `reports` holds those to fit; its `run` is the profile, and its `time` the middle of each gate.
    By table row: `outcome` so far,
    `number` of the profile or -1, and the `original` row, which differs only for a repeat.
    """

    reports: SortedReports
    outcome: np.ndarray
    number: np.ndarray
    original: np.ndarray


def split_profiles(given: Reports, timing: Timing, max_gap: float = MAX_GAP) -> Profiles:
    """Order, screen and split the reports of a table, all at once."""
    (profiles,) = split_in_blocks(given, timing, max_gap, size=len(given) + 1)
    return profiles


def split_in_blocks(
    given: Reports, timing: Timing, max_gap: float, size: int | None = None
) -> Iterator[Profiles]:
    """The same for whole aircraft of about `size` reports at a time; there is at least one block.

    The blocks share their arrays by table row, and each fills in its own rows.
    """
    reports, outcome = check_rows(given)
    table = Profiles(reports, outcome, np.full(len(given), -1), np.arange(len(given)))
    flags, count = TimeFlags.of(given), 0
    for block in _blocks(reports, size or _BLOCK_REPORTS):
        profiles = _split(table._replace(reports=block), timing, flags, max_gap, count)
        count = table.number[block.row].max(initial=count - 1) + 1
        yield profiles


def _blocks(reports: SortedReports, size: int) -> Iterator[SortedReports]:
    count = round(len(reports.row) / size)
    if count < 2:
        yield reports
        return
    through = np.cumsum(np.bincount(reports.run))
    # NumPy sorts short integers in linear time.
    block = ((through - 1) * count // through[-1]).astype(np.int16)[reports.run]
    order = np.argsort(block, kind="stable")
    yield from map(reports.take, np.split(order, Groups(changes(block[order])).first[1:]))


def _split(
    unsplit: Profiles, timing: Timing, flags: TimeFlags, max_gap: float, first_number: int
) -> Profiles:
    reports, outcome, number, original = unsplit
    rows = reports.row

    def in_order(reports: SortedReports) -> SortedReports:
        """Sorted, with one of each set of copies standing for the rest."""
        reports, is_copy = sort_reports(reports)
        if is_copy.any():
            copies, repeats = Groups(~is_copy), reports.row[is_copy]
            original[repeats] = np.repeat(reports.row[copies.first], copies.size - 1)
            original[rows] = original[original[rows]]
            np.bitwise_or.at(outcome, original[repeats], outcome[repeats] & int(Outcome.SUSPECT))
        return reports.without(is_copy)

    def moved(reports: SortedReports, changed: SortedReports) -> SortedReports:
        same = changed.height is reports.height and np.array_equal(changed.time, reports.time)
        return changed if same else in_order(changed)

    def with_gates(reports: SortedReports) -> SortedReports:
        reports = moved(reports, reports._replace(time=timing.stated_times(reports)))
        return reports._replace(half_gate=timing.half_gates(reports, flags))

    def leave_out(reports: SortedReports, found: np.ndarray, reason: Outcome) -> SortedReports:
        outcome[reports.row[found]] |= reason
        return reports.without(found)

    def cut_at_gaps(reports: SortedReports) -> SortedReports:
        return reports.cut(reports.intervals() > max_gap)

    reports, tangled = separate_aircraft(cut_at_gaps(in_order(reports)))
    reports = cut_at_gaps(leave_out(reports, tangled, Outcome.SHARED_ID))
    if (merged := merge_feeds(reports)) is not reports:
        reports = in_order(merged)
        placed = ~np.isnan(reports.latitude)
        outcome[reports.row[placed]] &= ~int(NO_POSITION)
        outcome[reports.row[~np.isnan(reports.wind_speed)]] &= ~int(NO_WIND)

    reports = with_gates(reports)
    reports = leave_out(reports, height_spikes(reports), Outcome.SPIKE)
    reports = leave_out(reports, end_spikes(reports), Outcome.SPIKE)
    reports = leave_out(reports, conflicting_heights(reports), Outcome.CONFLICT)
    stray = stray_positions(reports)
    outcome[reports.row[stray]] |= Outcome.IMPOSSIBLE_POSITION
    reports.latitude[stray] = reports.longitude[stray] = np.nan

    interval = reports.intervals()
    cuts = (interval > max_gap) | lasting_jumps(reports) | _take_offs(reports, interval)
    reports = with_gates(reports.cut(cuts))
    number[reports.row] = first_number + reports.run

    runs = Groups(changes(reports.run))
    alone = runs.spread(reports.time[runs.first] == reports.time[runs.last])
    too_long = runs.spread(runs.size > MAX_PROFILE_REPORTS)
    outcome[reports.row] |= mark(alone, Outcome.NO_NEIGHBOUR) | mark(too_long, Outcome.TOO_LONG)
    reports = reports.without(alone | too_long)
    reports = moved(reports, timing.centred(reports, flags))
    return Profiles(reports, outcome, number, original)


def _take_offs(reports: SortedReports, interval: np.ndarray) -> np.ndarray:
    """Reports after a stop on the ground: a gap low down, with higher flight on both sides."""
    stretches = Groups(interval >= _SHORTEST_STOP)
    top = stretches.reduce(np.maximum, reports.height)
    first = stretches.first
    bottom = np.minimum(reports.height[first], reports.height[first - 1])
    found = np.zeros(len(interval), bool)
    found[first] = (bottom < _HIGHEST_AIRFIELD) & (
        np.minimum(top, np.roll(top, 1)) > bottom + _CIRCUIT_HEIGHT
    )
    return found
