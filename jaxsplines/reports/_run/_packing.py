"""The layout in which reports reach a kernel and estimates come back.

A *lane* is a row of slots, one for each report, and a *chunk* is the lanes of one call. Each
length of lane costs a compilation.
"""

from bisect import bisect_right
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .._profiles._sorting import MICROSECONDS, Groups, SortedReports, changes


class Slots(NamedTuple):
    """The arguments of `flights.Profile` for each lane. Padding has the number -1."""

    time: Any
    height: Any
    latitude: Any
    longitude: Any
    wind_direction: Any
    wind_speed: Any
    half_gate: Any
    number: Any


class Estimates(NamedTuple):
    """What the kernels give for each report. Time comes as recovered less stated, s."""

    time_offset: Any
    vertical_speed: Any
    vertical_speed_sd: Any
    airspeed: Any
    airspeed_sd: Any
    ground_speed: Any
    ground_speed_sd: Any
    uncapped_airspeed: Any


class Layout(NamedTuple):
    """The `lengths` that lanes can have, the `slots` of a chunk, and if profiles share lanes."""

    lengths: tuple[int, ...]
    slots: int
    shared: bool


class Chunk(NamedTuple):
    """Each profile's `first` report, its `size`, and its `start` among the slots of `shape`."""

    first: np.ndarray
    size: np.ndarray
    start: np.ndarray
    shape: tuple[int, int]

    def places(self) -> tuple[np.ndarray, np.ndarray]:
        """Each report's index among the sorted reports, and among the slots."""
        index, before = np.arange(self.size.sum()), self.size.cumsum() - self.size
        return (
            index + np.repeat(self.first - before, self.size),
            index + np.repeat(self.start - before, self.size),
        )

    def pack(self, reports: SortedReports, dtype: type) -> Slots:
        """Times count from each profile's first, while they are still exact integers."""
        source, slot = self.places()
        held, first = np.full(self.shape, source[0]), np.full(self.shape, -1)
        held.put(slot, source)
        first.put(slot, np.repeat(self.first, self.size))
        time = (reports.time.take(held) - reports.time.take(first)) / MICROSECONDS
        copied = (name for name in Slots._fields if name not in ("time", "number"))
        return Slots(
            time=time.astype(dtype, copy=False),
            number=first.astype(np.int32),
            **{
                name: getattr(reports, name).take(held).astype(dtype, copy=False) for name in copied
            },
        )


def plan_chunks(profiles: Groups, room: np.ndarray, layout: Layout, devices: int) -> list[Chunk]:
    """Put each profile in the shortest kind of lane that has the `room` that it needs.

    One chunk of each shape comes first, so that the shapes compile side by side.
    """
    lengths = np.array(layout.lengths)[np.searchsorted(layout.lengths, room)]

    def chunks_of(length: int) -> Iterator[Chunk]:
        chosen = np.flatnonzero(lengths == length)
        start = np.arange(len(chosen)) * length
        if layout.shared:
            order, start = _fill_lanes(room[chosen], length)
            chosen = chosen[order]
        lanes = devices * max(1, layout.slots // length)
        number, start = np.divmod(start, lanes * length)
        for part in np.split(np.arange(len(chosen)), np.flatnonzero(np.diff(number)) + 1):
            members = chosen[part]
            yield Chunk(
                profiles.first[members], profiles.size[members], start[part], (lanes, length)
            )

    shapes = [chunks_of(length) for length in np.unique(lengths).tolist()]
    return [*map(next, shapes), *(chunk for chunks in shapes for chunk in chunks)]


def _fill_lanes(sizes: np.ndarray, length: int) -> tuple[np.ndarray, np.ndarray]:
    """An order for the profiles, and each one's first slot: next comes the longest that fits."""
    by_size = np.argsort(sizes, kind="stable")
    waiting, waiting_sizes = by_size.tolist(), sizes[by_size].tolist()
    order, starts, slot = [], [], 0
    while waiting:
        free = length - slot % length
        if fitting := bisect_right(waiting_sizes, free):
            order.append(waiting.pop(fitting - 1))
            starts.append(slot)
            slot += waiting_sizes.pop(fitting - 1)
        else:
            slot += free
    return np.array(order), np.array(starts)


def count_gate_edges(reports: SortedReports) -> np.ndarray:
    """For each profile, at least as many nodes as its slalom spline has."""
    interval = reports.intervals()
    adjoins = interval <= reports.half_gate + np.roll(reports.half_gate, 1)
    return Groups(changes(reports.run)).reduce(np.add, (interval > 0) * (2 - adjoins))
