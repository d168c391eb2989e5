"""Which reports can affect each other: those of one aircraft, with no long silence between."""

import zlib
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from .._profiles._sorting import Groups, changes
from .._profiles._stated import Stated

_ID_BITS = 4096


class Reach(NamedTuple):
    """Where some reports lie: `spans` of microseconds, and a bit for each of the `ids`."""

    spans: list[list[int]]
    ids: int

    @classmethod
    def of(cls, stated: Stated, silence: int) -> "Reach":
        placed = _are_placed(stated)
        time = np.unique(stated.time[placed].view(np.int64))
        spans = Groups(np.diff(time, prepend=time[:1] - silence - 1) > silence)
        names = stated.ids[np.unique(stated.aircraft[placed])]
        bits = {zlib.crc32(name.encode(errors="replace")) % _ID_BITS for name in names}
        ends = np.column_stack([time[spans.first], time[spans.last]])
        return cls(ends.tolist(), sum(1 << bit for bit in bits))


class Catalogue:
    """The reach of every input, by its place in the list."""

    def __init__(self, reaches: Mapping[int, Reach], silence: int) -> None:
        self.reaches, self.silence = reaches, silence
        spans = [(place, *span) for place, reach in reaches.items() for span in reach.spans]
        self._place, self._start, self._end = np.array(spans, np.int64).reshape(-1, 3).T

    def near(self, reach: Reach, further: int = 0) -> list[int]:
        """The inputs that may hold a report of the same flight as one of those in `reach`."""
        meets, margin = np.zeros(len(self._place), bool), self.silence + further
        for start, end in reach.spans:
            meets |= (self._start <= end + margin) & (self._end >= start - margin)
        places = np.unique(self._place[meets]).tolist()
        return [place for place in places if self.reaches[place].ids & reach.ids]


class Flights(NamedTuple):
    """Reports from several inputs, in their order, with each one's `place` and `row` there."""

    stated: Stated
    place: np.ndarray
    row: np.ndarray

    @classmethod
    def of(cls, stated: Stated, place: int) -> "Flights":
        return cls(stated, np.full(len(stated.time), place), np.arange(len(stated.time)))

    @classmethod
    def joined(cls, parts: Sequence["Flights"]) -> "Flights":
        stated, place, row = zip(*parts, strict=True)
        whole = cls(Stated.joined(stated), np.concatenate(place), np.concatenate(row))
        return whole.take(np.argsort(whole.place, kind="stable"))

    def take(self, rows: np.ndarray) -> "Flights":
        return Flights(self.stated.take(rows), self.place[rows], self.row[rows])

    def numbers(self, silence: int) -> np.ndarray:
        """The flight of each report, or -1."""
        aircraft, time = self.stated.aircraft, self.stated.time.view(np.int64)
        rows, number = np.flatnonzero(_are_placed(self.stated)), np.full(len(time), -1)
        rows = rows[np.lexsort([time[rows], aircraft[rows]])]
        starts = changes(aircraft[rows]) | (np.diff(time[rows], prepend=0) > silence)
        number[rows] = np.cumsum(starts) - 1
        return number


def gather(
    own: Flights, catalogue: Catalogue, load: Callable[[int], Stated]
) -> tuple[Flights, np.ndarray]:
    """`own` with the rest of its flights, wherever they are; and the flight of each report.

    An input adds only the aircraft that are wanted, so that many can be searched.
    """
    inputs, silence = np.unique(own.place), catalogue.silence
    wanted, seen = set(own.stated.ids), set(inputs.tolist())
    found, search = own, 0
    while True:
        number = found.numbers(silence)
        is_own = np.isin(found.place, inputs)
        linked = np.flatnonzero(is_own | np.isin(number, number[is_own & (number >= 0)]))
        flights = found.take(linked)
        reach = Reach.of(flights.stated, silence)
        if seen.issuperset(catalogue.near(reach)):
            return flights, number[linked]
        # A flight that runs on through many inputs is followed in ever longer strides.
        further = set(catalogue.near(reach, silence * (2 ** max(search - 4, 0) - 1))) - seen
        seen, search = seen | further, search + 1
        parts = (Flights.of(load(place), place) for place in further)
        found = Flights.joined([found, *(_only(part, wanted) for part in parts)])


def _only(part: Flights, ids: set[str]) -> Flights:
    is_wanted = np.array([*(name in ids for name in part.stated.ids), False])
    return part.take(np.flatnonzero(is_wanted[part.stated.aircraft]))


def _are_placed(stated: Stated) -> np.ndarray:
    return (stated.aircraft >= 0) & ~np.isnat(stated.time)
