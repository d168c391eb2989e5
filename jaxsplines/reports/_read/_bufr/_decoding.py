"""From BUFR messages to reports.

ecCodes expands every template and decodes its first message, and every compressed one. It spends
most of its time building keys that we never ask for. So once it has shown how each element is
encoded, later uncompressed messages of that layout are read straight from their bits. That
shortcut is taken only after it has reproduced ecCodes' answer, and only for a message whose
elements fill its data section exactly; any other message goes to ecCodes.
"""

from dataclasses import dataclass, field
from importlib.util import find_spec
from typing import Any

from ._child_process import CrashError
from ._eccodes import (
    ECCODES,
    Encoding,
    UndecodableError,
    clean_text,
    expand,
    import_eccodes,
    unpack,
)
from ._messages import Message
from ._templates import TEXT, Element, Report, Template

_PADDING_BITS = 72  # encoders pad a message to a multiple of at most eight bytes
_MOST_CRASHES = 3  # for one layout; each costs the start of a process


@dataclass
class _Layout:
    template: Template
    table_version: int
    encodings: dict[int, Encoding] = field(default_factory=dict)
    direct: bool = True
    crashes: int = 0


class Decoder:
    """Decodes the messages of one file. `direct=False` sends every message through ecCodes."""

    def __init__(self, *, direct: bool = True) -> None:
        if find_spec("eccodes") is None:
            import_eccodes()
        self._direct = direct
        self._layouts: dict[tuple[bytes, bytes], _Layout | None] = {}
        self.with_newer_tables = 0

    def reports(self, message: Message) -> list[Report] | None:
        """The message's reports, or `None` if it is not from an aircraft."""
        layout = self._layout(message)
        if not layout.template.describes_aircraft(message.category):
            return None
        direct = self._direct and layout.direct and not message.compressed
        reports = _read_bits(message, layout) if direct else None
        if reports is None:
            reports = _unpack(message, layout, learn=direct)
        self.with_newer_tables += layout.table_version != message.table_version
        return reports

    def _layout(self, message: Message) -> _Layout:
        if message.layout not in self._layouts:
            try:
                self._layouts[message.layout] = _Layout(*ECCODES.call(expand, message))
            except (UndecodableError, CrashError):
                self._layouts[message.layout] = None
        if (layout := self._layouts[message.layout]) is None:
            raise UndecodableError
        return layout


def _unpack(message: Message, layout: _Layout, *, learn: bool) -> list[Report]:
    if layout.crashes >= _MOST_CRASHES:
        raise UndecodableError
    try:
        reports, found = ECCODES.call(unpack, message, layout.template, layout.table_version, learn)
    except CrashError as error:
        layout.crashes += 1
        raise UndecodableError from error
    layout.crashes = 0
    if learn:
        layout.encodings |= found
        layout.direct = _read_bits(message, layout) == reports
    return reports


def _read_bits(message: Message, layout: _Layout) -> list[Report] | None:
    """The reports, or `None` unless elements of known encoding exactly fill the message."""
    data, encodings = message.data, layout.encodings
    size = 8 * len(data)
    end = 0

    def read(element: Element, wanted: bool) -> Any:
        nonlocal end
        skip, width, scale, reference = encodings[element.place]
        end += skip + width
        if end > size:
            raise LookupError
        if not wanted:
            return None
        ones = (1 << width) - 1
        bits = int.from_bytes(data[(end - width) >> 3 : (end + 7) >> 3]) >> (-end & 7) & ones
        if element.code in TEXT:
            return clean_text(bits.to_bytes((width + 7) >> 3).decode("ascii", "replace"))
        if bits == ones and element.code // 1000 != 31:  # class 31, the counts, is never missing
            return None
        return (bits + reference) / 10**scale if scale > 0 else (bits + reference) * 10**-scale

    try:
        subsets = range(message.subsets)
        reports = [report for _ in subsets for report in layout.template.reports(read)]
    except (LookupError, ValueError, OverflowError):  # the last two, from absurd encodings
        return None
    return reports if size - end < _PADDING_BITS else None
