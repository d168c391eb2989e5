"""One process's part of an archive: survey its inputs, then estimate a few at a time."""

import warnings
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import jax
import numpy as np

from ..._errors import InputError
from ..._host._cache import digest
from ..._host._devices import Placement
from ..._host._files import remove_drafts
from ..._host._processes import from_every_process
from ..._host._version import __version__
from .._parsing._options import Options
from .._parsing._reports import Reports
from .._profiles._height_sources import STALE
from .._profiles._sorting import MICROSECONDS
from .._profiles._stated import Stated
from .._reading import read_input
from .._run._estimator import Estimator
from .._run._planning import capacity
from .._run._recovery import Recovery
from .._writing import write_reports
from ._ledger import Entry, Ledger, Spool, stamp
from ._reach import Catalogue, Flights, Reach, gather

_WINDOW_REPORTS = 100_000
# A profile is numbered by the input and the row of its first report. No input has so many rows.
_ROWS_AN_INPUT = 10**8


@dataclass
class Job:
    """`inputs` and their `results` are the whole list, of which this process has the `own`."""

    inputs: list[Path]
    results: list[Path]
    own: range
    options: Options
    encoding: str | None
    estimator: Estimator
    placement: Placement
    ledger: Ledger
    spool: Spool
    entries: dict[int, Entry] = field(default_factory=dict)
    failures: dict[int, str] = field(default_factory=dict)
    devices: Counter[str] = field(default_factory=Counter)

    @property
    def silence(self) -> int:
        """Microseconds without a report, across which no step of `recover` looks."""
        return int(min(max(self.estimator.max_gap, STALE), 1e11) * MICROSECONDS) + 1

    def begin(self) -> None:
        """Check that the processes have one job between them, and tidy up after an earlier run."""
        job = digest([path.name for path in self.inputs], self._settings, self.options)
        if set(from_every_process(job)) != {job}:
            raise InputError("the processes were given different lists of inputs, or other options")
        remove_drafts(self.results[0].parent, [self.results[place] for place in self.own])

    def survey(self, place: int) -> None:
        """Find where an input's reports lie, unless an earlier run did."""
        key = self._key(place)
        if (entry := self.ledger.load(self.results[place], key)) is None:
            try:
                stated = self._read(place)
            except (InputError, OSError) as error:
                self.failures[place] = str(error)
                return
            entry = Entry(key, len(stated.time), Reach.of(stated, self.silence))
            self.ledger.store(self.results[place], entry)
        self.entries[place] = entry

    def share_surveys(self) -> None:
        """Learn what the other processes found in their inputs."""
        found = [[place, e.key, e.reports, e.reach] for place, e in self.entries.items()]
        for theirs in from_every_process(found):
            for place, *entry in theirs:
                self.entries.setdefault(place, Entry(*entry))

    def is_done(self, place: int) -> bool:
        """Whether the result is there, and no input that could affect it has changed."""
        entry = self.entries[place]
        is_there = entry.written is not None and entry.written == stamp(self.results[place])
        return is_there and entry.basis == self._basis(place, Reach(*entry.flights))

    def _windows(self, places: list[int]) -> Iterator[list[int]]:
        """The inputs in order of time, enough at once to fill every device."""
        wanted = len(self.placement.devices) * capacity(self.placement.platform)
        window, reports = [], 0
        for place in sorted(places, key=self._time_of):
            window.append(place)
            if (reports := reports + self.entries[place].reports) >= max(wanted, _WINDOW_REPORTS):
                yield window
                window, reports = [], 0
        yield from filter(None, [window])

    def write(self, places: list[int]) -> Iterator[int]:
        """Yield each of these inputs once its result is written."""
        for window in self._windows(places):
            yield from self._write_together(window)

    def _write_together(self, window: list[int]) -> Iterator[int]:
        parts = [Flights.of(self._stated(place), place) for place in window]
        flights, flight = gather(Flights.joined(parts), self._catalogue, self._stated)
        recovery = _numbered(self.estimator(flights.stated, self.placement), flights)
        for place in window:
            rows = slice(*np.searchsorted(flights.place, [place, place + 1]))
            reports, path = self.spool["reports", place], self.results[place]
            result = self.estimator.result(reports, own := recovery.take(rows), self.placement)
            write_reports(result, path, as_given=reports)
            whole = flights.stated.take(np.isin(flight, flight[rows], kind="table"))
            entry = self.entries[place]
            entry.flights = Reach.of(whole, self.silence)
            entry.basis, entry.written = self._basis(place, entry.flights), stamp(path)
            entry.summary = _summary(reports, own)
            self.devices.update(result.attrs["recover"]["devices"])
            self.ledger.store(path, entry)
            yield place

    @cached_property
    def _catalogue(self) -> Catalogue:
        reaches = {place: Reach(*entry.reach) for place, entry in self.entries.items()}
        return Catalogue(reaches, self.silence)

    @cached_property
    def _settings(self) -> str:
        weights = [
            np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(self.estimator.parameters)
        ]
        return digest(replace(self.estimator, parameters=None), weights, self.placement.precision)

    def _key(self, place: int) -> str:
        path, alone = self.inputs[place], len(self.inputs) == 1
        reading = self.options, self.encoding, alone and bool(self.options.units), self.silence
        return digest(__version__, path.name, stamp(path), reading)

    def _basis(self, place: int, flights: Reach) -> str:
        near = {place, *self._catalogue.near(flights)}
        return digest(self._settings, [(at, self.entries[at].key) for at in sorted(near)])

    def _time_of(self, place: int) -> int:
        """The start of its longest span, which a stray date does not move."""
        return max(self.entries[place].reach[0], key=lambda s: s[1] - s[0], default=[0])[0]

    def _read(self, place: int) -> Stated:
        reports = read_input(self.inputs[place], self.options, self.encoding, len(self.inputs) == 1)
        for loss in reports.losses if place in self.own else ():
            warnings.warn(loss, stacklevel=4)
        if place in self.own:
            self.spool["reports", place] = reports
        self.spool["stated", place] = stated = Stated.of(reports)
        return stated

    def _stated(self, place: int) -> Stated:
        if ("stated", place) in self.spool:
            return self.spool["stated", place]
        if self._key(place) != self.entries[place].key:
            raise InputError(f"{self.inputs[place]} changed during the run; run it again")
        return self._read(place)


def _numbered(recovery: Recovery, flights: Flights) -> Recovery:
    """With profile numbers that do not depend on which inputs were estimated together."""
    first = np.full(recovery.profile.max(initial=0) + 2, np.iinfo(np.int64).max)
    np.minimum.at(first, recovery.profile, flights.place * _ROWS_AN_INPUT + flights.row)
    first[-1] = -1
    return recovery._replace(profile=first[recovery.profile])


def _summary(reports: Reports, recovery: Recovery) -> dict[str, Any]:
    return {
        "reports": len(reports),
        "with_vertical_speed": int(np.isfinite(recovery.found.vertical_speed).sum()),
        "with_airspeed": int(np.isfinite(recovery.found.airspeed).sum()),
        "notes": "\n".join(reports.notes),
    }
