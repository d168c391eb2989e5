"""Where each value of an NCEP subset lies in the file, found by walking the file's own tables.

Subsets differ in length, so a value's place depends on every count before it. Many subsets are
walked at once, each with its own position.
"""

from collections.abc import Collection, Iterable
from typing import NamedTuple

import numpy as np

from ...._errors import InputError
from ._messages import Message

ABSENT = -1
"""The place of a value that a row lacks."""

_BLOCK = 2**14  # subsets, whose bytes then stay in the processor's cache
_WIDEST = 57  # bits that one 64-bit word holds wherever they begin
_DEEPEST = 50
_DAMAGED = "a subset does not fit the file's tables, so one or the other is damaged"


class Entry(NamedTuple):
    """An element, whose value is (stored + reference) / 10**scale, or missing if all ones."""

    mnemonic: str
    scale: int
    reference: int
    width: int
    is_number: bool
    is_text: bool

    @property
    def missing(self) -> int:
        return 2**self.width - 1


class _Field(NamedTuple):
    offset: int
    entry: Entry


class _Stretch(NamedTuple):
    """Some bits of fixed layout, then any `body`, as often as a count of `counter` bits says.

    The repetitions of a body that holds the levels are rows. Of any other, the first is used.
    """

    bits: int
    fields: list[_Field]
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


class Slots(NamedTuple):
    """By row, which is a level or a subset that has none: its `message` among those given, its
    subset's number of `levels`, and the bit at which each mnemonic's newest value begins."""

    message: np.ndarray
    levels: np.ndarray
    places: dict[str, np.ndarray]
    entries: dict[str, Entry]


class Template:
    """The layout of one type of message, in which the `wanted` mnemonics are to be found."""

    def __init__(self, tables: Iterable[Message], code: int, wanted: Collection[str]) -> None:
        self._elements: dict[int, Entry] = {}
        self._sequences: dict[int, list[int]] = {}
        self._wanted, self._changes = {*wanted, "CAT"}, {201: 0, 202: 0, 207: 0, 208: 0}
        self.entries: dict[str, Entry] = {}
        try:
            for message in tables:
                self._add_definitions(message.data)
            self._layout = self._expand([code], 0)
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
            is_text = "CCITT" in unit
            self._elements[int(text[:6])] = Entry(
                text[6:14].strip(),
                scale,
                reference,
                width,
                not (is_text or "TABLE" in unit),
                is_text,
            )
        at += 1 + 112 * data[at]
        count, at = data[at], at + 1
        for _ in range(count):
            members = range(at + 71, at + 71 + 6 * data[at + 70], 6)
            self._sequences[int(data[at : at + 6])] = [int(data[k : k + 6]) for k in members]
            at = members.stop

    def _expand(self, codes: list[int], depth: int) -> list[_Stretch]:
        stretches, bits, fields = [], 0, []
        for _ in range(100_000 * (depth < _DEEPEST)):
            if not codes:
                return [*stretches, _Stretch(bits, fields)]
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
                named = {field.entry.mnemonic for stretch in body for field in stretch.fields}
                stretches.append(
                    _Stretch(bits, fields, counter, body, not depth and "CAT" in named)
                )
                bits, fields = 0, []
            else:
                entry = self._changed(self._elements[code])
                is_wanted = entry.mnemonic in self._wanted and 0 < entry.width <= _WIDEST
                if is_wanted and self.entries.setdefault(entry.mnemonic, entry) == entry:
                    fields.append(_Field(bits, entry))
                bits += entry.width
        raise ValueError("endless")

    def _changed(self, entry: Entry) -> Entry:
        """As the operators that are in force make it."""
        wider, finer, both, letters = self._changes.values()
        if entry.is_text and letters:
            return entry._replace(width=8 * letters)
        if not entry.is_number:
            return entry
        return entry._replace(
            scale=entry.scale + (finer and finer - 128) + both,
            reference=entry.reference * 10**both,
            width=entry.width + (wider and wider - 128) + (10 * both + 2) // 3,
        )

    def locate(self, file: Bits, messages: list[Message]) -> Slots:
        """Every subset must end where its own count of bytes says."""
        owner, starts, ends = _subsets(file, messages)
        parts = []
        for first in range(0, len(starts), _BLOCK):
            block = slice(first, first + _BLOCK)
            walk = _Walk(file, ends[block], self.entries.keys() - {"CAT"})
            after = walk.through(self._layout, starts[block] + 16, np.arange(len(starts[block])))
            walk.require_within(after, np.arange(len(after)))
            if (after + 8 + file.read(after, 8) != ends[block]).any():
                raise InputError(_DAMAGED)
            parts.append((owner[block][walk.subset], walk.levels[walk.subset], walk.places))
        message, levels, places = zip(*parts, strict=True)
        joined = {name: np.concatenate([own[name] for own in places]) for name in places[0]}
        return Slots(np.concatenate(message), np.concatenate(levels), joined, self.entries)


def _subsets(file: Bits, messages: list[Message]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The message of each, and the bits at which it starts and ends."""
    counts, at, limit = np.array(
        [
            (m.subsets, 8 * (m.start + m.data_at + 4), 8 * (m.start + len(m.content)))
            for m in messages
        ]
    ).T
    first, (starts, ends) = np.cumsum(counts) - counts, np.empty((2, counts.sum()), np.int64)
    for number in range(counts.max()):
        left = np.flatnonzero(counts > number)
        starts[first[left] + number] = at[left]
        at[left] += 8 * file.read(at[left], 16)
        ends[first[left] + number] = at[left]
        if (at[left] > limit[left] - 32).any():
            raise InputError(_DAMAGED)
    return np.repeat(np.arange(len(messages)), counts), starts, ends


class _Walk:
    """Some subsets on their way through a layout. Until the levels are met, each is one row."""

    def __init__(self, file: Bits, ends: np.ndarray, names: Iterable[str]) -> None:
        self._file, self._ends = file, ends
        self.subset, self.levels = np.arange(len(ends)), np.zeros(len(ends), np.int64)
        self.places = {name: np.full(len(ends), ABSENT) for name in names}
        self._has_levels = False

    def require_within(self, at: np.ndarray, subsets: np.ndarray) -> None:
        if (at >= self._ends[subsets]).any():
            raise InputError(_DAMAGED)

    def through(
        self, layout: list[_Stretch], at: np.ndarray, rows: np.ndarray | None
    ) -> np.ndarray:
        """The bits after the layout. Places are noted in `rows`, unless that is `None`."""
        for stretch in layout:
            for offset, entry in stretch.fields if rows is not None else ():
                if (places := self.places.get(entry.mnemonic)) is not None:
                    places[rows] = np.where(places[rows] == ABSENT, at + offset, places[rows])
            at = at + stretch.bits
            if stretch.body is None:
                continue
            if at.max() + stretch.counter > 8 * self._file.size:
                raise InputError(_DAMAGED)
            counts = self._file.read(at, stretch.counter)
            at += stretch.counter
            if stretch.are_levels and not self._has_levels:
                self._through_levels(stretch.body, at, counts)
                rows = None
            else:
                self._repeat(stretch.body, at, counts, rows)
        return at

    def _repeat(
        self, body: list[_Stretch], at: np.ndarray, counts: np.ndarray, rows: np.ndarray | None
    ) -> None:
        if len(body) == 1:
            if rows is not None and body[0].fields:
                self.through(body, at[counts > 0], rows[counts > 0])
            at += counts * body[0].bits
            return
        for number in range(counts.max()):
            left = np.flatnonzero(counts > number)
            at[left] = self.through(body, at[left], None if number or rows is None else rows[left])

    def _through_levels(self, body: list[_Stretch], at: np.ndarray, counts: np.ndarray) -> None:
        self.require_within(at + counts * sum(part.bits for part in body), self.subset)
        sizes = np.maximum(counts, 1)
        self.subset, self.levels = np.repeat(self.subset, sizes), counts
        self.places = {name: places[self.subset] for name, places in self.places.items()}
        first, self._has_levels = np.cumsum(sizes) - sizes, True
        for number in range(counts.max()):
            left = np.flatnonzero(counts > number)
            at[left] = self.through(body, at[left], first[left] + number)
            self.require_within(at[left], left)
