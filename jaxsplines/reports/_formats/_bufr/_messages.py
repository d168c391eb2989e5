"""Finding the messages in a BUFR file, and their sections, whatever lies between them."""

import re
import struct
from collections.abc import Iterator
from typing import NamedTuple

# The word BUFR in a bulletin's heading is followed by text; a message has a binary length.
_START = re.compile(rb"BUFR(?![\t\n\r -~]{4})")
_END = b"7777"
_BINARY = re.compile(rb"[\x80-\xff]")


class Structure(NamedTuple):
    """What is equal for messages whose data are encoded alike."""

    edition: int
    origin: bytes  # the master table, the centre and the sub-centre
    version: int
    local_version: int
    category: int
    compressed: bool
    descriptors: bytes

    @property
    def codes(self) -> list[int]:
        """The descriptors as the numbers FXXYYY."""
        return [as_code(packed) for (packed,) in struct.iter_unpack(">H", self.descriptors)]


class Message(NamedTuple):
    """One whole message, where in it two of its sections begin, and its `start` in the file."""

    content: bytes
    layout: Structure
    subsets: int
    description_at: int
    data_at: int
    start: int = 0

    @property
    def data(self) -> bytes:
        return self.content[self.data_at + 4 : -len(_END)]

    def rewritten(self, version: int, codes: list[int] | None = None) -> bytes:
        """The message, declaring another version of the tables and perhaps other descriptors."""
        head = bytearray(self.content[: self.description_at])
        head[21 if self.layout.edition == 4 else 18] = version
        description = self.content[self.description_at : self.data_at]
        if codes is not None:
            packed = [c // 100_000 << 14 | c // 1000 % 100 << 8 | c % 1000 for c in codes]
            rest = description[3:7] + struct.pack(f">{len(codes)}Hx", *packed)
            description = (len(rest) + 3).to_bytes(3) + rest
        tail = description + self.content[self.data_at :]
        head[4:7] = (len(head) + len(tail)).to_bytes(3)
        return bytes(head) + tail


def as_code(packed: int) -> int:
    """A descriptor's sixteen bits as the number FXXYYY."""
    return 100_000 * (packed >> 14) + 1000 * (packed >> 8 & 63) + (packed & 255)


def split_messages(content: bytes) -> Iterator[Message | None]:
    """Each message in turn, and `None` for each that is cut short or damaged."""
    position, in_damage = 0, False
    while True:
        found = _START.search(content, position)
        start = found.start() if found else len(content)
        # A message that lost its beginning still leaves its end between its neighbours.
        if not in_damage and _BINARY.search(content, position, start):
            yield from [None] * content.count(_END, position, start)
        if not found:
            return
        message = _message_at(content, start)
        yield message
        in_damage = message is None
        position = start + (len(message.content) if message else 4)


def _message_at(content: bytes, start: int) -> Message | None:
    end = start + _length(content, start + 4)
    if end - start < 40 or content[end - 4 : end] != _END or content[start + 7] not in (2, 3, 4):
        return None
    # The end mark of a later message can fall just where a truncated one should have ended.
    inner = _START.search(content, start + 4, end)
    if inner and inner.start() + _length(content, inner.end()) == end:
        return None
    whole = content[start:end]
    flags_at, category_at, version_at = (17, 18, 21) if whole[7] == 4 else (15, 16, 18)
    description_at = 8 + _length(whole, 8)
    if whole[flags_at] & 0x80:
        description_at += _length(whole, description_at)
    description = _length(whole, description_at)
    data_at = description_at + description
    if description < 9 or data_at + _length(whole, data_at) != len(whole) - len(_END):
        return None
    layout = Structure(
        edition=whole[7],
        origin=whole[11 : flags_at - 1],
        version=whole[version_at],
        local_version=whole[version_at + 1],
        category=whole[category_at],
        compressed=bool(whole[description_at + 6] & 0x40),
        descriptors=whole[description_at + 7 : data_at - (description - 7) % 2],
    )
    subsets = int.from_bytes(whole[description_at + 4 : description_at + 6])
    return Message(whole, layout, subsets, description_at, data_at, start)


def _length(content: bytes, at: int) -> int:
    return int.from_bytes(content[at : at + 3])
