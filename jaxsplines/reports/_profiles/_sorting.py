"""Usable reports as flat arrays, in order of aircraft and time, with runs marked off."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

MICROSECONDS = 1_000_000
MINUTE = 60 * MICROSECONDS
MEASURED = ("height", "latitude", "longitude", "wind_direction", "wind_speed")


def blanked(values: np.ndarray, where: np.ndarray) -> np.ndarray:
    """`values` with NaN at the marked entries, which are as a rule none, so no copy is needed."""
    return np.where(where, np.nan, values) if where.any() else values


def changes(*keys: np.ndarray) -> np.ndarray:
    """True at the first entry and wherever any key differs from the entry before."""
    changed = np.ones(len(keys[0]), bool)
    changed[1:] = keys[0][1:] != keys[0][:-1]
    for key in keys[1:]:
        changed[1:] |= key[1:] != key[:-1]
    return changed


def is_near_minute(time: np.ndarray, seconds: int = 1) -> np.ndarray:
    """Whether each time is within so many seconds of a whole minute."""
    return (time + seconds * MICROSECONDS) % MINUTE <= 2 * seconds * MICROSECONDS


class Groups:
    """Consecutive entries, grouped by a mark on the first of each."""

    def __init__(self, starts: np.ndarray) -> None:
        self.starts, self.first = starts, np.flatnonzero(starts)
        ends = np.append(self.first, len(starts))[1:]
        self.size, self.last = ends - self.first, ends - 1

    def reduce(self, operation: np.ufunc, values: np.ndarray) -> np.ndarray:
        """One value for each group."""
        return operation.reduceat(values, self.first) if len(values) else values

    def count(self, marks: np.ndarray) -> np.ndarray:
        """How many entries of each group are marked."""
        return self.reduce(np.add, marks.astype(np.int64))

    def spread(self, values: np.ndarray) -> np.ndarray:
        """A group's value at each of its entries."""
        return np.repeat(values, self.size)


class Gates(NamedTuple):
    """The reports that share a run and a time, with that time in seconds; and the gates' `runs`."""

    members: Groups
    runs: Groups
    run: np.ndarray
    time: np.ndarray
    low: np.ndarray
    high: np.ndarray

    def neighbour(self, gate: np.ndarray, step: int | np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The gate `step` further on, and the seconds to it: infinite if the run has none."""
        other = np.clip(gate + step, 0, len(self.run) - 1)
        exists = (other == gate + step) & (self.run[other] == self.run[gate])
        return other, np.where(exists, np.abs(self.time[other] - self.time[gate]), np.inf)


class _Columns(NamedTuple):
    row: np.ndarray
    run: np.ndarray
    time: np.ndarray
    height: np.ndarray
    latitude: np.ndarray
    longitude: np.ndarray
    wind_direction: np.ndarray
    wind_speed: np.ndarray
    half_gate: np.ndarray


class SortedReports(_Columns):
    """Reports, sorted by aircraft, time and height once `sort_reports` has had them.

    Their groupings are kept, and so are found again only when reports are moved or left out.

    `row` is each report's place in the table, and `time` is in whole microseconds. Reports of one
    `run` are fitted together; runs start as aircraft and are cut down to profiles.
    """

    @cached_property
    def runs(self) -> Groups:
        return Groups(changes(self.run))

    @cached_property
    def intervals(self) -> np.ndarray:
        """Seconds since the report before, and infinity at the start of a run."""
        since = np.diff(self.time, prepend=self.time[:1]) / MICROSECONDS
        since[self.runs.first] = np.inf
        return since

    @cached_property
    def gates(self) -> Gates:
        members = Groups(self.intervals != 0)
        run, time, low = (c.take(members.first) for c in (self.run, self.time, self.height))
        seconds, high = (time - time[:1]) / MICROSECONDS, self.height.take(members.last)
        return Gates(members, Groups(changes(run)), run, seconds, low, high)

    def with_half_gates(self, half_gate: np.ndarray) -> "SortedReports":
        changed = self._replace(half_gate=half_gate)
        vars(changed).update(vars(self))  # No grouping depends on them.
        return changed

    def without(self, dropped: np.ndarray) -> "SortedReports":
        """The reports other than those marked."""
        return self.take(np.flatnonzero(~dropped)) if dropped.any() else self

    def take(self, places: np.ndarray) -> "SortedReports":
        """The reports at these places."""
        return SortedReports(*(column.take(places) for column in self))

    def cut(self, before: np.ndarray) -> "SortedReports":
        """The same reports, with a new run also starting at each marked one."""
        if not (before & ~self.runs.starts).any():
            return self
        return self._replace(run=np.cumsum(self.runs.starts | before) - 1)

    @classmethod
    def joined(cls, parts: Sequence["SortedReports"]) -> "SortedReports":
        # The system gives one large block its pages much sooner than many small ones.
        block = np.empty((len(cls._fields), sum(len(part.row) for part in parts)))
        pairs = zip(block, zip(*parts, strict=True), strict=True)
        return cls(*(np.concatenate(own, out=out.view(own[0].dtype)) for out, own in pairs))


def sort_reports(reports: SortedReports) -> tuple[SortedReports, np.ndarray]:
    """Sort into an order that does not depend on the table's, and mark copies of the one before."""
    if len(reports.row) == 0:
        return reports, np.zeros(0, bool)
    # Sorting twice on integer keys is many times quicker than a lexical sort on every column.
    time = reports.time - reports.time.min()
    if (int(time.max()) + 1) * (int(reports.run.max()) + 1) >= 2**63:
        time = np.unique(time, return_inverse=True)[1]
    key = reports.run * (time.max() + 1) + time
    order = np.argsort(key, kind="stable")
    millimetres = ((reports.height - reports.height.min()) * 1000).astype(np.int64)[order]
    key = np.cumsum(changes(key[order])) * (millimetres.max() + 1) + millimetres
    by_height = np.argsort(key, kind="stable")
    order, key = order[by_height], key[by_height]

    same = ~changes(key)
    tied = np.flatnonzero(same | np.roll(same, -1))
    measured = [getattr(reports, name) for name in MEASURED]
    values = [np.nan_to_num(column[order[tied]], nan=np.inf) for column in measured]
    among_tied = np.lexsort([*reversed(values), key[tied]])
    order[tied] = order[tied][among_tied]
    is_copy = np.zeros(len(order), bool)
    is_copy[tied] = ~changes(key[tied], *(column[among_tied] for column in values))
    return reports.take(order), is_copy
