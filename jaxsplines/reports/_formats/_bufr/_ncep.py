"""NCEP's files, which carry their own tables: PREPBUFR, and the dumps that it is made from."""

import re
from collections import Counter
from itertools import islice
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._layouts._ncep import VIRTUAL_STEP, plain_columns, quality
from ..._parsing._columns import LEVEL_COLUMN
from ..._parsing._times._calendar import from_parts
from .._content import check_size
from . import _earth2bufr
from ._messages import Message
from ._reports import FIELDS, Reading
from ._tree import Decoded, Element, Nodes, Repeat, elements, ranks

PREPARED_TYPES = ("AIRCAR", "AIRCFT")
AIRCRAFT_TYPES = re.compile(r"AIRCAR|AIRCFT|NC004\d{3}")
_SEQUENCE = re.compile(rb"(3\d{5})([A-Z][\w. ]{7})")
BYTE_COUNT = 63000  # opens each subset of an uncompressed message
_FIRST_LOCAL = 348000
_FIRST_TRIAL = 16  # subsets
_PADDING = 16  # bytes; messages are padded to whole words

_MNEMONICS = """SID ACID TYP T29 CAT XOB YOB DHR ELV XDR YDR HRDR RCT POB PQM ZOB ZQM TOB TQM TPC
    TFC QOB QFC UOB VOB WQM DDO FFO SOB IALR POAF ROLF RSRD EXPRSRD"""
# Heights in the order in which NCEP's PREPDATA takes them: IALT PSAL FLVL HEIT HMSL FLVLST.
_DUMP_FIELDS = FIELDS | {"height": (10070, 7196, 7197, 7007, 7002, 7010), "RSRD": (35200,)}
_DUMP_FIELDS |= {"aircraft": (*FIELDS["aircraft"], 1198), "EXPRSRD": (35201,)}
_DUMP_FIELDS |= {"QMAT": (33193,), "QMWN": (33195,), "QMPR": (33207,), "QMGP": (33192,)}
_DUMP_MARKS = {"temperature": "QMAT", "wind": "QMWN", "pressure": "QMPR", "height": "QMGP"}


class Tables(NamedTuple):
    """A run of table messages, and the name that they give to each sequence."""

    messages: list[Message]
    content: bytes
    names: dict[int, str]

    def type_of(self, codes: list[int]) -> str | None:
        """The name of a message's type, such as `AIRCAR`, if these tables define it."""
        code = next((code for code in codes if code != BYTE_COUNT), 0)
        return self.names.get(code) if code >= _FIRST_LOCAL else None


def read_tables(messages: list[Message]) -> Tables:
    """The tables in a run of messages."""
    content = b"".join(message.content for message in messages)
    names = {int(code): name.decode().strip() for code, name in _SEQUENCE.findall(content)}
    return Tables(messages, content, names)


def read(messages: dict[int, Message], tables: Tables) -> list[tuple[pd.DataFrame, bool]]:
    """The reports in messages of one type, as for `Reading`: its `table` and `understood`."""
    virtual = next((code % 1000 for code, n in tables.names.items() if n == "VIRTMP"), VIRTUAL_STEP)
    pieces = ((number, piece) for number, m in messages.items() for piece in _pieces(m))
    found, counts, size = [], Counter(), _FIRST_TRIAL
    while trial := list(islice(pieces, size)):
        numbers, own = zip(*trial, strict=True)
        left = set(range(len(trial)))
        for decoded in _earth2bufr.decode(dict(enumerate(own)), tables.content):
            left -= set(decoded.messages.tolist())
            decoded = decoded._replace(messages=np.take(numbers, decoded.messages))
            counts.update(decoded.messages.tolist())
            is_prepared = any(element.mnemonic == "DHR" for element in elements(decoded.nodes))
            found.append(
                (_prepared(decoded, messages, virtual), True) if is_prepared else _dump(decoded)
            )
            check_size(rows=sum(len(table) for table, _ in found))
        # Damaged tables make most subsets fail, and each failure is slow.
        if len(left) > max(_FIRST_TRIAL // 2, len(trial) // 50):
            return []
        size = min(_FIRST_TRIAL * size, _FIRST_TRIAL**4)
    whole = [number for number, count in counts.items() if count == messages[number].subsets]
    return [(table.loc[table.index.isin(whole)], understood) for table, understood in found]


def _pieces(message: Message) -> list[Message]:
    """A message for each subset, so that damage stays in it; none unless their lengths add up."""
    if message.layout.codes[0] != BYTE_COUNT:
        return [message]
    head = bytearray(message.content[8 : message.data_at])
    head[message.description_at - 4 : message.description_at - 2] = (1).to_bytes(2)
    data, end, pieces = message.data, 0, []
    for _ in range(message.subsets):
        if not (length := int.from_bytes(data[end : end + 2])):
            return []
        start = b"BUFR" + (len(head) + length + 16).to_bytes(3) + message.content[7:8] + head
        content = start + (length + 4).to_bytes(3) + b"\0" + data[end : end + length] + b"7777"
        pieces.append(Message(content, message.layout, 1, message.description_at, message.data_at))
        end += length
    return pieces if 0 <= len(data) - end < _PADDING else []


def _dump(decoded: Decoded) -> tuple[pd.DataFrame, bool]:
    dump = Reading(decoded, _DUMP_FIELDS)
    for name, own in _DUMP_MARKS.items():
        marks = quality(dump.table[own].replace(4, 1)).to_numpy()  # 4 is corrected, and good
        key = f"{name}_quality"
        dump.table[key] = np.where(pd.isna(marks), dump.table[key], marks)
    return dump.table, dump.understood


def _prepared(decoded: Decoded, messages: dict[int, Message], virtual: int) -> pd.DataFrame:
    """A row for each level: the plain columns, then the newest event under each mnemonic."""
    subsets = np.arange(len(decoded.messages))
    raw, under = _first_values(decoded.nodes, subsets, virtual)
    for node in decoded.nodes:
        if isinstance(node, Repeat) and any(e.mnemonic == "CAT" for e in elements(node.body)):
            counts = np.bincount(node.parents, minlength=len(subsets))
            subsets = np.repeat(subsets, np.maximum(counts, 1))
            rows = np.where(counts[subsets] > 0, np.cumsum(counts[subsets] > 0) - 1, -1)
            own, under = _first_values(node.body, rows, virtual)
            raw = {name: values[subsets] for name, values in raw.items()} | own
            break
    table = pd.DataFrame({name: raw[name] for name in _MNEMONICS.split() if name in raw})
    numbers, inverse = np.unique(decoded.messages[subsets], return_inverse=True)
    cycles = from_parts(*np.array([_cycle(messages[number]) for number in numbers], float).T)

    meant = table.assign(TPC=np.where(raw.get("TPC", np.nan) == virtual, VIRTUAL_STEP, np.nan))
    if under is not None:  # later steps copy a virtual temperature under their own codes
        was_virtual = ~np.isinf(under)
        meant["TOB"] = np.where(was_virtual & ~np.isnan(under), under, meant["TOB"])
        meant["TPC"] = np.where(np.isnan(under), VIRTUAL_STEP, np.nan)
    if (several := np.bincount(subsets)[subsets] > 1).any():
        meant.loc[several, meant.columns.intersection(["ELV", "XOB", "YOB"])] = np.nan
        meant.loc[several & ("HRDR" in meant), "DHR"] = np.nan
    plain = plain_columns(meant, cycles[inverse])
    if "HRDR" not in meant:
        plain[LEVEL_COLUMN] = np.where(several, ranks(subsets) + 1, np.nan)
    return pd.concat([plain, table], axis=1).set_axis(numbers[inverse])


def _first_values(
    nodes: Nodes, rows: np.ndarray, virtual: int
) -> tuple[dict[str, np.ndarray], np.ndarray | None]:
    """Each mnemonic in these `rows` (-1 for none), from the first repetition of every stack.

    Also the temperature under the oldest virtual one: NaN if there is none under it, and
    infinity if the stack has no virtual temperature.
    """
    found, under = {}, None
    for node in nodes:
        if isinstance(node, Element):
            if node.mnemonic in _MNEMONICS.split():
                found.setdefault(node.mnemonic, np.append(node.values, np.nan)[rows])
            continue
        parents = np.append(node.parents, -1)
        first = np.searchsorted(node.parents, rows)
        first = np.where((parents[first] == rows) & (rows >= 0), first, -1)
        inner, deeper = _first_values(node.body, first, virtual)
        found = inner | found
        under = deeper if under is None else under
        stack = {e.mnemonic: e.values for e in node.body if isinstance(e, Element)}
        if "TOB" in stack and "TPC" in stack:
            at = np.flatnonzero(stack["TPC"] == virtual)
            below = np.where(
                parents[at + 1] == parents[at], np.append(stack["TOB"], 0)[at + 1], np.nan
            )
            by_parent = np.full(max(parents.max(), rows.max(initial=0)) + 2, np.inf)
            by_parent[parents[at]] = below
            under = by_parent[rows]
    return found, under


def _cycle(message: Message) -> tuple[int, ...]:
    """The date in a message's header. NCEP puts the century after the minute in edition 3."""
    header = message.content
    if message.layout.edition == 4:
        return (int.from_bytes(header[23:25]), *header[25:29], 0)
    year, century = header[20], header[25]
    if century not in (19, 20, 21):
        century = 20 if year > 40 else 21
    return (100 * (century - 1) + year, *header[21:25], 0)
