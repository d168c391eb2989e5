"""Finding the messages in a BUFR file, and their sections, whatever lies between them."""

import re
from collections.abc import Iterator
from typing import NamedTuple

# The word BUFR in a bulletin's heading is followed by text; a message has a binary length.
_START = re.compile(rb"BUFR(?![\t\n\r -~]{4})")
_END = b"7777"
_BINARY = re.compile(rb"[\x80-\xff]")


class Message(NamedTuple):
    """One whole message. `layout` is equal for messages whose data are encoded alike."""

    content: bytes
    layout: tuple[bytes, bytes]
    category: int
    subsets: int
    compressed: bool
    version_at: int
    data_at: int

    @property
    def data(self) -> bytes:
        return self.content[self.data_at : -len(_END)]

    @property
    def table_version(self) -> int:
        return self.content[self.version_at]

    def with_table_version(self, version: int) -> bytes:
        at = self.version_at
        return self.content[:at] + bytes([version]) + self.content[at + 1 :]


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
    originator = whole[11 : flags_at - 1]
    tables = whole[7:8] + originator + whole[version_at : version_at + 2]
    descriptors = whole[description_at + 7 : data_at - (description - 7) % 2]
    return Message(
        content=whole,
        layout=(tables, descriptors),
        category=whole[category_at],
        subsets=int.from_bytes(whole[description_at + 4 : description_at + 6]),
        compressed=bool(whole[description_at + 6] & 0x40),
        version_at=version_at,
        data_at=data_at + 4,
    )


def _length(content: bytes, at: int) -> int:
    return int.from_bytes(content[at : at + 3])
