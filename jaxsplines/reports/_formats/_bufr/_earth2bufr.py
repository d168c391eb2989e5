"""Decoding by earth2bufr, of the layouts on which it agrees with ecCodes."""

import json
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from ...._host._extras import import_extra
from ._messages import Message, Structure, as_code, split_messages
from ._tree import FACTORS, Decoded, Element, Nodes, Repeat, clean_text

_OPERATORS = (201, 202, 204, 207, 222, 223, 224, 232, 236, 237)
# It has only the latest tables. Up to version 18 these classes and entries were different.
_OLD_CLASSES = (0, 14, 15, 21, 22, 25, 29, 40, *range(302, 311), *range(312, 341))
_OLD_ENTRIES = (1022, 1099, 1103, 2007, 2028, 2147, 2160, 4024, 8006, 8027, 8065, 8066, 13118)
_OLD_ENTRIES += (33024, 33066, 301059, 301075, 311010)
_UNTRUSTED = (15083, 31011, 31012)
# ECMWF's archived reports have this one local element.
_ECMWF = (b"\0\0b", b"\0\0b\0\0")
_APPLICATION = {"units": "CODE TABLE", "scale": 0, "reference_value": 0, "bit_width": 8}
_LOCAL = json.dumps({"table_b": {"0-01-201": {"mnemonic": "B001201", "name": "", **_APPLICATION}}})
_OPTIONS = {"fixed_replication": "structural", "skip_truncated_messages": True}
_OPTIONS |= {"messages_per_batch": 2048, "target_decoded_bytes": 2**26}
_MOST_VALUES = 2**24  # that one message could give
_LARGEST_COUNTS: dict[int, int] = dict(zip(FACTORS, (1, 255, 65535), strict=True))


def _library() -> ModuleType:
    return import_extra("earth2bufr", "bufr", "reading BUFR")


@cache
def _tables() -> dict[int, list[int]]:
    """Every descriptor that it knows, with its members."""
    entries = [entry for table in _library().load_tables() for entry in json.loads(table).items()]
    return {int(code): list(map(as_code, entry.get("descriptors", ()))) for code, entry in entries}


def expand(codes: list[int]) -> list[int]:
    """The descriptors, each sequence followed by its members."""
    return [inner for code in codes for inner in (code, *expand(_tables().get(code, [])))]


def is_trusted(layout: Structure) -> bool:
    """It skips a descriptor that it lacks, and so misreads what follows, without an error."""
    for code in expand(layout.codes):
        known = code in _tables() or code // 100_000 == 1 or code // 1000 in _OPERATORS
        local = code == 1201 and layout.origin in _ECMWF
        old = layout.version <= 18 and (code // 1000 in _OLD_CLASSES or code in _OLD_ENTRIES)
        if not (known or local) or old or code in _UNTRUSTED:
            return False
    return layout.edition > 2 and layout.origin[0] == 0


def decode(messages: dict[int, Message], tables: bytes = b"") -> Iterator[Decoded]:
    """Those of the messages that it can decode, which have one layout, after any NCEP `tables`."""
    with tempfile.TemporaryDirectory() as folder:  # it reads only from a path
        path = Path(folder, "messages")
        one = next(iter(messages.values()))
        sequences = _embedded(path, tables, one) if tables else _tables()
        # Past the end of a damaged message it reads every count as the largest, for every subset.
        most = _MOST_VALUES / _most_values(one.layout.codes, sequences) if sequences else 0
        parts = [[number for number, message in messages.items() if message.subsets <= most]]
        first = len(list(split_messages(tables)))
        while parts and (numbers := parts.pop()):
            path.write_bytes(tables + b"".join(messages[number].content for number in numbers))
            done = 0
            with _tolerant(), _library().open_bufr(path, local_tables_json=_LOCAL) as file:
                for batch in file.iter_batches(**_OPTIONS):
                    places = batch["_source_message_index"].to_numpy().astype(int) - first
                    done = places.max(initial=done - 1) + 1
                    yield Decoded(np.take(numbers, places), _nodes(batch.schema, batch.columns))
                continue
            # One bad message fails its whole batch, so halve the rest until it stands alone.
            if half := len(numbers[done:]) // 2:
                parts += [numbers[done + half :], numbers[done : done + half]]


@contextmanager
def _tolerant() -> Iterator[None]:
    """Skips the rest of the block if the input proves faulty. A Rust panic is no `Exception`."""
    try:
        yield
    except BaseException as error:
        if not isinstance(error, ValueError) and type(error).__name__ != "PanicException":
            raise


def _embedded(path: Path, tables: bytes, message: Message) -> dict[int, list[int]]:
    """The message's sequences in NCEP's tables; none unless those are sound."""
    path.write_bytes(tables + message.content)
    # Strict mode checks that the tables are whole. It is too strict on text to decode with.
    with _tolerant(), _library().open_bufr(path, strict=True) as file:
        found = file.source_structure(len(file.info.messages) - 1)
        widths = {_code(e["descriptor"]): e["base_width"] for e in found["active_elements"]}
        if all(2 ** widths.get(code, 0) <= most + 1 for code, most in _LARGEST_COUNTS.items()):
            sequences = found["active_sequences"]
            return {_code(e["descriptor"]): list(map(_code, e["members"])) for e in sequences}
    return {}


def _code(text: str) -> int:
    return int(text.replace("-", ""))


def _most_values(codes: list[int], sequences: dict[int, list[int]]) -> float:
    """A bound on the number of values in a subset."""
    total = 1.0
    while codes:
        code, *codes = codes
        if code // 100_000 != 1:
            total, codes = total + (code < 300_000), sequences.get(code, []) + codes
            continue
        size, count = divmod(code - 100_000, 1000)
        if not count:
            count = _LARGEST_COUNTS.get(codes.pop(0) if codes else 0, np.inf)
        total, codes = total + count * _most_values(codes[:size], sequences), codes[size:]
    return total


def _nodes(fields: Any, columns: list[Any]) -> Nodes:
    nodes = []
    associated = None
    for field, column in zip(fields, columns, strict=True):
        described = field.metadata or {}
        code = _code(described.get(b"bufr.descriptor", b"0").decode())
        if hasattr(column, "value_lengths"):
            counts = column.value_lengths().fill_null(0).to_numpy()
            body = column.flatten()
            parents = np.repeat(np.arange(len(counts)), counts)
            factor = code if code in FACTORS else 0
            nodes.append(Repeat(factor, parents, _nodes(body.type, body.flatten())))
        elif field.name == f"A{code:06}":  # all ones is a mark like any other, not a missing one
            associated = column.fill_null(2 ** int(described[b"bufr.bit_width"]) - 1).to_numpy()
        elif code:
            values = column.to_numpy(zero_copy_only=False)
            if values.dtype == object:
                values = np.array([clean_text(text) for text in values], object)
            nodes.append(Element(code, values, associated, field.name))
            associated = None
    return nodes
