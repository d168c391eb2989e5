"""Decoding by ecCodes, of what earth2bufr refuses or would misread. It runs in a child process."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from itertools import accumulate, islice, takewhile
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from ...._host._extras import import_extra
from ._child_process import CrashError, Isolated
from ._messages import Message
from ._tree import Decoded, Element, Nodes, Repeat, clean_text

_CHILD = Isolated(patience=30)
_MOST_CRASHES = 3  # in a row, for one layout; each costs the start of a process
_DECIMALS = 8  # beyond any scale in use; removes the noise of ecCodes' multiplication by 10**-scale
_LAST_OLD_TABLE = 13  # versions up to this one only added entries; the next changed some widths
_ASSOCIATED = 999999  # ecCodes lists this before an element that has an associated field
_OPEN, _CLOSE = 31011, 31012  # two elements that no operator affects
_BITMAP_OPERATORS = (222000, 223000, 224000, 225000, 232000, 236000, 237000, 237255)
_IDS = {
    1006: "aircraftFlightNumber",
    1008: "aircraftRegistrationNumberOrOtherIdentification",
    1110: "aircraftTailNumber",
}


class _Entry(NamedTuple):
    """An expanded descriptor. A replication has a `body`, and a factor or else `times`."""

    place: int
    code: int
    times: int = 0
    body: "list[_Entry] | None" = None


class Template(NamedTuple):
    """The expanded descriptors, and the version of the WMO tables that has them all."""

    codes: list[int]
    entries: list[_Entry]
    version: int


def is_trusted(codes: list[int]) -> bool:
    """It misreads nested associated fields, and some values for a bitmap that is not reusable."""
    depths = accumulate(1 if code % 1000 else -1 for code in codes if code // 1000 == 204)
    unsafe = {224255, 225255, 232255}.intersection(codes) and 236000 not in codes
    return max(depths, default=0) < 2 and not unsafe


def expand(message: Message) -> Template | None:
    """The message's template, or `None` if no table has it."""
    with suppress(CrashError):
        return _CHILD.call(_expand, message)
    return None


def decode(messages: dict[int, Message], template: Template) -> Iterator[Decoded]:
    """Those of the messages that it can decode, which have one layout."""
    numbers, columns, crashes = [], defaultdict(list), 0
    for number, message in messages.items():
        try:
            found, crashes = _CHILD.call(_unpack, message, template), 0
        except CrashError:
            if (crashes := crashes + 1) == _MOST_CRASHES:
                break
            continue
        if found is not None:
            numbers += [number] * message.subsets
            for place, values in found.items():
                columns[place] += values
    if numbers:
        yield Decoded(np.array(numbers), _nodes(template.entries, columns))


def _nodes(entries: list[_Entry], columns: dict[int, list[Any]]) -> Nodes:
    nodes = []
    associated = None
    for place, code, _, body in entries:
        values = np.array(columns[place], object if code in _IDS else float)
        if body is not None:
            parents = np.repeat(np.arange(len(values)), values.astype(int))
            nodes.append(Repeat(code, parents, _nodes(body, columns)))
        elif code == _ASSOCIATED:
            associated = values
        elif code not in _BITMAP_OPERATORS:
            nodes.append(Element(code, values, associated))
            associated = None
    return nodes


def _library() -> ModuleType:
    return import_extra("eccodes", "bufr", "reading this BUFR file")


@contextmanager
def _opened(content: bytes) -> Iterator[int]:
    """A handle. If the message proves faulty, the rest of the block is skipped."""
    eccodes = _library()
    handle = eccodes.codes_new_from_message(content)
    try:
        with suppress(
            eccodes.CodesInternalError, ValueError, LookupError, StopIteration, MemoryError
        ):
            yield handle
    finally:
        eccodes.codes_release(handle)


def _expand(message: Message) -> Template | None:
    """Bulletins often use descriptors that are newer than the version they declare."""
    eccodes, replications, declared = _library(), [], message.layout.version
    versions = [declared, max(declared, _LAST_OLD_TABLE)]
    with _opened(message.content) as handle:
        versions.append(eccodes.codes_get(handle, "masterTablesVersionNumberLatest"))
    bracketed = list(_bracketed(iter(message.layout.codes), replications))
    for version in versions:
        with _opened(message.rewritten(version, bracketed)) as handle:
            codes = eccodes.codes_get_long_array(handle, "expandedCodes").tolist()
            return Template(codes, _nest(enumerate(codes), replications), version)
    return None


def _bracketed(codes: Iterator[int], replications: list[tuple[int, int]]) -> Iterator[int]:
    """The descriptors with brackets for each replication, whose factor and count are noted.

    Otherwise ecCodes writes out a fixed replication, and loses the extent of a long one.
    """
    for code in codes:
        if code // 100_000 == 1:
            size, count = divmod(code - 100_000, 1000)
            replications.append((0 if count else next(codes, 0), count))
            yield from (_OPEN, *_bracketed(islice(codes, size), replications), _CLOSE)
        else:
            yield code


def _nest(codes: Iterator[tuple[int, int]], replications: list[tuple[int, int]]) -> list[_Entry]:
    entries = []
    for place, code in takewhile(lambda entry: entry[1] != _CLOSE, codes):
        if code == _OPEN:
            entries.append(_Entry(place, *replications.pop(0), _nest(codes, replications)))
        elif code // 100_000 == 1:  # within a sequence
            entries.append(
                _Entry(place, next(codes)[1], 0, _nest(islice(codes, code // 1000 - 100), []))
            )
        elif code // 1000 == 203:  # new reference values, up to 203255, are not data
            while code not in (203000, 203255):
                code = next(codes)[1]
        else:
            entries.append(_Entry(place, code))
    return entries


def _unpack(message: Message, template: Template) -> dict[int, list[Any]] | None:
    """The values at each place of the template, or `None` unless they fill it exactly."""
    eccodes, found, seen = _library(), defaultdict(list), Counter()

    @cache
    def texts(key: str) -> list[str]:
        return eccodes.codes_get_string_array(handle, key)

    def visit(entries: list[_Entry], subset: int) -> None:
        for place, code, times, body in entries:
            value = times or next(values)
            if code in _IDS:  # a compressed one has a text for each subset, or one for them all
                seen[key := (code, subset * message.layout.compressed)] += 1
                own = texts(f"#{seen[key]}#{_IDS[code]}")
                value = clean_text(own[subset if len(own) > 1 else 0])
            found[place].append(value)
            for _ in range(int(value or 0) if body else 0):
                visit(body or [], subset)

    with _opened(message.rewritten(template.version)) as handle:
        eccodes.codes_set(handle, "skipExtraKeyAttributes", 1)
        eccodes.codes_set(handle, "unpack", 1)
        numbers = eccodes.codes_get_double_array(handle, "numericValues")
        numbers[numbers < eccodes.CODES_MISSING_DOUBLE / 2] = np.nan
        values = iter(numbers.round(_DECIMALS).tolist())
        for subset in range(message.subsets):
            visit(template.entries, subset)
        return found if next(values, None) is None else None
    return None
