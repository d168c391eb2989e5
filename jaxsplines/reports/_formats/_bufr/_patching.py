"""A copy of NCEP's file of aircraft profiles with our rates in `IALR`, where GSI looks for them.

Each value is found by walking the file's own tables. Subsets differ in length, so a value's place
depends on every count before it. Many subsets are walked at once, each with its own position.
"""

import warnings
from collections.abc import Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from ...._errors import InputError
from ..._layouts._ncep import FIRST_PROFILE_TYPE, is_single_level, profile_type
from ..._parsing._source import counted
from ._messages import Message, split_messages
from ._ncep import BYTE_COUNT, PREPARED_TYPES
from ._reader import message_groups

RATE, TYPE = "IALR", "TYP"
_WITNESSES = ("DHR", "HRDR", "POB", "ZOB", "YDR", "YOB")
_WANTED = (RATE, TYPE, *_WITNESSES, "CAT")
_ABSENT = -1  # the place of a value that a row lacks
_BLOCK = 2**14  # subsets, whose bytes then stay in the processor's cache
_WIDEST = 57  # bits that one 64-bit word holds wherever they begin
_DEEPEST = 50


class Entry(NamedTuple):
    """An element, whose value is (stored + reference) / 10**scale, or missing if all ones."""

    mnemonic: str
    scale: int
    reference: int
    width: int
    kind: Literal["number", "code", "text"]

    @property
    def missing(self) -> int:
        return 2**self.width - 1


class _Stretch(NamedTuple):
    """Some bits of fixed layout, then any `body`, as often as a count of `counter` bits says.

    The repetitions of a body that holds the levels are rows. Of any other, the first is used.
    """

    bits: int
    offsets: dict[str, int]
    counter: int = 0
    body: "list[_Stretch] | None" = None
    are_levels: bool = False


class Bits:
    """A changeable copy of a file, addressed by the bit."""

    def __init__(self, content: bytes) -> None:
        self.size = len(content)
        self.bytes = np.zeros(self.size + 8, np.uint8)
        self.bytes[: self.size] = np.frombuffer(content, np.uint8)
        self._words = np.ndarray(self.size + 1, ">i8", self.bytes, strides=(1,))

    def read(self, at: np.ndarray, width: int) -> np.ndarray:
        return self._words[at >> 3] >> (64 - width - (at & 7)) & (2**width - 1)

    def write(self, at: np.ndarray, width: int, stored: np.ndarray) -> None:
        flips = (self.read(at, width) ^ stored).astype(np.uint64)
        flips <<= (64 - width - (at & 7)).astype(np.uint64)
        for byte, part in enumerate(flips.astype(">u8").view(np.uint8).reshape(-1, 8).T):
            if 8 * byte < width + 7:
                np.bitwise_xor.at(self.bytes, (at >> 3) + byte, part)


class Template:
    """The layout of one type of message, and the `entries` of the mnemonics that are wanted."""

    def __init__(self, tables: Iterable[Message], code: int) -> None:
        self._elements: dict[int, Entry] = {}
        self._sequences: dict[int, list[int]] = {}
        self._changes = {201: 0, 202: 0, 207: 0, 208: 0}
        self.entries: dict[str, Entry] = {}
        try:
            for message in tables:
                self._add_definitions(message.data)
            self.layout = self._expand([code], 0)
        except (ValueError, IndexError, KeyError) as error:
            if isinstance(error, InputError):
                raise
            raise InputError("its tables are damaged or incomplete") from error

    def _add_definitions(self, data: bytes) -> None:
        """A table message lists types, elements and sequences, each list after its length."""
        at = 1 + 67 * data[0]
        for start in range(at + 1, at + 1 + 112 * data[at], 112):
            text = data[start : start + 112].decode("latin-1")
            unit, numbers = text[70:94].upper(), (text[94:98], text[98:109], text[109:])
            scale, reference, width = (int(number.replace(" ", "")) for number in numbers)
            kind = "text" if "CCITT" in unit else "code" if "TABLE" in unit else "number"
            self._elements[int(text[:6])] = Entry(text[6:14].strip(), scale, reference, width, kind)
        at += 1 + 112 * data[at]
        count, at = data[at], at + 1
        for _ in range(count):
            members = range(at + 71, at + 71 + 6 * data[at + 70], 6)
            self._sequences[int(data[at : at + 6])] = [int(data[k : k + 6]) for k in members]
            at = members.stop

    def _expand(self, codes: list[int], depth: int) -> list[_Stretch]:
        stretches, bits, offsets = [], 0, {}
        for _ in range(100_000 * (depth < _DEEPEST)):
            if not codes:
                return [*stretches, _Stretch(bits, offsets)]
            code, *codes = codes
            kind, size, number = code // 100_000, code // 1000 % 100, code % 1000
            if kind == 3:
                codes = self._sequences[code] + codes
            elif kind == 2:
                if code // 1000 not in self._changes:
                    raise InputError(f"its tables use the operator {code}, which NCEP's do not")
                self._changes[code // 1000] = number
            elif kind == 1 and number:
                codes = codes[:size] * number + codes[size:]
            elif kind == 1:
                counter = self._elements[codes[0]].width
                if not 0 < counter <= 16:
                    break
                body, codes = self._expand(codes[1 : 1 + size], depth + 1), codes[1 + size :]
                are_levels = not depth and any("CAT" in stretch.offsets for stretch in body)
                stretches.append(_Stretch(bits, offsets, counter, body, are_levels))
                bits, offsets = 0, {}
            else:
                entry = self._changed(self._elements[code])
                is_wanted = entry.mnemonic in _WANTED and 0 < entry.width <= _WIDEST
                if is_wanted and self.entries.setdefault(entry.mnemonic, entry) == entry:
                    offsets.setdefault(entry.mnemonic, bits)
                bits += entry.width
        raise ValueError("endless")

    def _changed(self, entry: Entry) -> Entry:
        """As the operators that are in force make it."""
        wider, finer, both, letters = self._changes.values()
        if entry.kind == "text" and letters:
            return entry._replace(width=8 * letters)
        if entry.kind != "number":
            return entry
        return entry._replace(
            scale=entry.scale + (finer and finer - 128) + both,
            reference=entry.reference * 10**both,
            width=entry.width + (wider and wider - 128) + (10 * both + 2) // 3,
        )


def _require_fit(fits: np.ndarray | np.bool) -> None:
    if not fits.all():
        raise InputError("a subset does not fit the file's tables, so one or the other is damaged")


def _subsets(file: Bits, messages: dict[int, Message]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The number of each one's message, and the bits at which it starts and ends."""
    spans = [(m.subsets, m.start + m.data_at, m.start + len(m.content)) for m in messages.values()]
    counts, section, end = np.array(spans).T
    at, limit = 8 * (section + 4), 8 * (end - 4)
    first, (starts, ends) = np.cumsum(counts) - counts, np.empty((2, counts.sum()), np.int64)
    for number in range(counts.max()):
        left = np.flatnonzero(counts > number)
        starts[first[left] + number] = at[left]
        at[left] += 8 * file.read(at[left], 16)
        ends[first[left] + number] = at[left]
        _require_fit(at[left] <= limit[left])
    return np.repeat(list(messages), counts), starts, ends


class _Walk:
    """Some subsets, taken through a template. A row is a level, or a subset that has none.

    It gives each row's `subset`, each subset's number of `levels`, and the `places` of the bits at
    which each row's newest values begin. Every subset must end where its count of bytes says.
    """

    def __init__(
        self, file: Bits, template: Template, starts: np.ndarray, ends: np.ndarray
    ) -> None:
        self._file, self._ends, self.entries = file, ends, template.entries
        self.subset, self.levels = np.arange(len(ends)), np.zeros(len(ends), np.int64)
        self.places = {name: np.full(len(ends), _ABSENT) for name in self.entries.keys() - {"CAT"}}
        after = self._through(template.layout, starts + 16, self.subset)
        _require_fit(after < ends)
        _require_fit(after + 8 + file.read(after, 8) == ends)

    def _through(
        self, layout: list[_Stretch], at: np.ndarray, rows: np.ndarray | None
    ) -> np.ndarray:
        """The bits after the layout. Places are noted in `rows`, unless that is `None`."""
        for stretch in layout:
            for name, offset in stretch.offsets.items() if rows is not None else ():
                if (places := self.places.get(name)) is not None:
                    places[rows] = np.where(places[rows] == _ABSENT, at + offset, places[rows])
            at = at + stretch.bits
            if stretch.body is None:
                continue
            _require_fit(at.max() + stretch.counter <= 8 * self._file.size)
            counts = self._file.read(at, stretch.counter)
            at += stretch.counter
            if stretch.are_levels and rows is not None:
                self._through_levels(stretch.body, at, counts)
                rows = None
            else:
                self._repeat(stretch.body, at, counts, rows)
        return at

    def _repeat(
        self, body: list[_Stretch], at: np.ndarray, counts: np.ndarray, rows: np.ndarray | None
    ) -> None:
        if len(body) == 1:
            if rows is not None and body[0].offsets:
                self._through(body, at[counts > 0], rows[counts > 0])
            at += counts * body[0].bits
            return
        for number in range(counts.max()):
            left = np.flatnonzero(counts > number)
            at[left] = self._through(body, at[left], None if number or rows is None else rows[left])

    def _through_levels(self, body: list[_Stretch], at: np.ndarray, counts: np.ndarray) -> None:
        _require_fit(at + counts * sum(part.bits for part in body) < self._ends)
        sizes = np.maximum(counts, 1)
        self.subset, self.levels = np.repeat(self.subset, sizes), counts
        self.places = {name: places[self.subset] for name, places in self.places.items()}
        first = np.cumsum(sizes) - sizes
        for number in range(counts.max()):
            left = np.flatnonzero(counts > number)
            at[left] = self._through(body, at[left], first[left] + number)
            _require_fit(at[left] < self._ends[left])


class Prepbufr:
    """A file that can be patched. Its rows are those that reading it gives."""

    def __init__(self, content: bytes) -> None:
        messages = list(split_messages(content))
        if None in messages:
            raise InputError("it is damaged or truncated, so a copy would not be whole")
        self._bits, self._walks, numbers = Bits(content), [], []
        for tables, layout, group in message_groups(messages):
            if (name := tables.type_of(layout.codes)) not in PREPARED_TYPES:
                continue
            if layout.compressed or layout.codes[0] != BYTE_COUNT:
                raise InputError(f"its {name} messages are compressed, or lack NCEP's byte counts")
            template = Template(tables.messages, layout.codes[1])
            if RATE not in template.entries:
                raise InputError(f"its {name} messages have no {RATE} to hold the rate")
            owners, starts, ends = _subsets(self._bits, group)
            for first in range(0, len(starts), _BLOCK):
                block = slice(first, first + _BLOCK)
                self._walks.append(walk := _Walk(self._bits, template, starts[block], ends[block]))
                numbers.append(owners[block][walk.subset])
        if not numbers:
            raise InputError("it is BUFR, but not PREPBUFR with AIRCAR or AIRCFT messages")
        order = np.argsort(np.concatenate(numbers), kind="stable")
        self.size, rows = len(order), np.argsort(order, kind="stable")
        self._rows = np.split(rows, np.cumsum([len(own) for own in numbers[:-1]]))
        self._alone = np.concatenate([walk.levels[walk.subset] <= 1 for walk in self._walks])[order]

    def witnesses(self) -> pd.DataFrame:
        """Enough of each row to tell whether a result belongs to it."""
        return pd.DataFrame({name: self._values(name) for name in _WITNESSES}, copy=False)

    def _slots(self, name: str) -> Iterator[tuple[Entry, np.ndarray, np.ndarray]]:
        """For each block of subsets, a mnemonic's entry, the rows that have it, and its places."""
        for walk, rows in zip(self._walks, self._rows, strict=True):
            if entry := walk.entries.get(name):
                present = walk.places[name] != _ABSENT
                yield entry, rows[present], walk.places[name][present]

    def _values(self, name: str) -> np.ndarray:
        values = np.full(self.size, np.nan)
        for entry, rows, places in self._slots(name):
            stored = self._bits.read(places, entry.width)
            known = stored != entry.missing
            values[rows] = np.where(known, (stored + entry.reference) / 10**entry.scale, np.nan)
        return values

    def _put(self, name: str, values: np.ndarray) -> np.ndarray:
        """Write the values that are numbers and that fit, and say which those are."""
        written = np.zeros(self.size, bool)
        for entry, rows, places in self._slots(name):
            stored = np.rint(values[rows] * 10.0**entry.scale) - entry.reference
            written[rows] = fits = (stored >= 0) & (stored < entry.missing)
            self._bits.write(places[fits], entry.width, stored[fits].astype(np.int64))
        return written

    def write(self, rate: np.ndarray, path: Path, *, retype: bool) -> None:
        """A row with no `rate` keeps the file's own."""
        written, types = self._put(RATE, rate), self._values(TYPE)
        if retype:
            chosen = written & self._alone & is_single_level(types)
            self._put(TYPE, np.where(chosen, profile_type(types, rate), np.nan))
        self._bits.bytes[: self._bits.size].tofile(path)
        warn = partial(warnings.warn, stacklevel=3)
        if unfit := int(np.sum(~np.isnan(rate) & ~written)):
            warn(f"{RATE} has no room for {counted(unfit, 'rate')}, so the file's own stay")
        in_profile = types >= FIRST_PROFILE_TYPE
        if gaps := int(np.sum(in_profile & np.isnan(self._values(RATE)))):
            warn(f"{counted(gaps, 'level')} of profiles still lack {RATE}; GSI takes +30 m/s there")
        if not (in_profile | is_single_level(types)).any():
            warn("this is not a file of aircraft profiles, from which alone GSI takes rates")
