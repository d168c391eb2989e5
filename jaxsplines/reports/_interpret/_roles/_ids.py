"""Which aircraft made each report, judged by what the id columns hold as well as by their names."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...._numerics._limits import FASTEST_FLIGHT
from ..._parsing._columns import role_of
from ..._parsing._numbers import MISSING, distinct_texts, text_array
from .._cells import Cells
from ._checks import Steps

_SHORTEST_FLIGHT, _LONGEST_SILENCE = 10, 1800.0  # reports, and s
_STEEP_CLIMB, _SCALE_HEIGHT = 30.0, 7500.0  # m/s, and m
_PLACEHOLDER = re.compile(
    r"(?![a-lo-tvwy13-8])"  # which rules out most ids at their first letter
    r"[\W_]*(?:missing|unknown|unkn?|masked|no[ _-]?(?:id|reg|tail|flight|call ?sign))?[\W_]*"
    r"|xx+9{3,}|xx+0{3,}|x{4,}|z{4,}|0{4,}|-?9{4,}(?:\.0*)?|-999|-?214748364\d",
    re.IGNORECASE,
)


class _Ids(NamedTuple):
    """A column as each row's place among its distinct `texts`, or -1 for no aircraft."""

    name: str
    codes: np.ndarray
    texts: np.ndarray
    as_typed: bool


def read_ids(table: Cells, time: np.ndarray, lone_id: str) -> Any:
    """Each row's id, from the best column and, where that has none, from the next."""
    if not table.has("aircraft"):
        table.notes.append("all rows taken as one aircraft")
        platform = str(table.source.attributes.get("platform_name", "")).strip()
        return text_array([platform or lone_id], np.zeros(len(time), int))
    columns = [table.column("aircraft"), *table.spare.get("aircraft", [])]
    best, *others = (_clean(table, table.at(column)) for column in columns)
    used = [best.name]
    for other in others:
        if _pools(best, other, time):
            table.notes.append(f"{best.name!r} gives one id to several aircraft at once")
            best, used = other._replace(as_typed=False), [other.name]
        elif ((best.codes < 0) & (other.codes >= 0)).any() and not _is_dummy(other, best):
            used = [*used, other.name] if (best.codes >= 0).any() else [other.name]
            best = _filled(best, other)
    table.describe("aircraft", used, "the first that a row has" if len(used) > 1 else "")
    if best.as_typed and used == ["aircraft"]:
        table.verbatim.add("aircraft")
    return text_array(best.texts, best.codes)


def require_one_flight(table: Cells, values: Mapping[str, Any]) -> None:
    """A table with no ids must say that it is one flight, or its rows must show that."""
    if table.source.is_one_flight:
        return
    rows = np.flatnonzero(~np.isnat(values["time"]))
    steps = Steps(values, rows[:-1], rows[1:])
    seconds = steps.seconds
    climb = np.abs(steps.change(values.get("height", np.nan)))
    if np.isnan(climb).all() and "pressure" in values:
        climb = _SCALE_HEIGHT * np.abs(steps.change(np.log(np.maximum(values["pressure"], 1))))
    longest = seconds + (60 if (seconds % 60 == 0).all() else 1)
    breaks = (seconds < 0) | (seconds > _LONGEST_SILENCE) | (climb > _STEEP_CLIMB * longest + 30)
    breaks |= steps.metres > FASTEST_FLIGHT * longest + 2000
    unused = (cells for name, cells in table.table.items() if not role_of(str(name)))
    may_be_ids = (1 < c.nunique() <= len(c) / 2 for c in unused if _is_words(c))
    if len(rows) < _SHORTEST_FLIGHT or breaks.any() or any(may_be_ids):
        raise table.missing(["aircraft"])


def _is_words(cells: pd.Series) -> bool:
    return cells.dtype.kind == "O" and any(map(str.isalpha, str(cells.iloc[0])))


def _clean(table: Cells, cells: pd.Series) -> _Ids:
    codes, typed = distinct_texts(cells)
    ids = [text if text[:1].isalnum() and text[-1].isalnum() else _bare(text) for text in typed]
    known = set(ids)
    gaps = {text for text in filter(_PLACEHOLDER.fullmatch, known) if not _is_numbered(text, known)}
    missing = {text for text in known if text.lower() in MISSING}
    gaps |= {text for text in missing if not text.isalpha()}
    # NA could be an aircraft. It is a gap only if the table writes gaps that way elsewhere.
    if doubtful := missing - gaps:
        elsewhere = {text.strip() for texts in table.distinct_numbers for text in texts}
        gaps |= {text for text in doubtful if text in elsewhere or len(text) > 3}
    for text in sorted((gaps | doubtful) - {""}):
        meaning = "no aircraft" if text in gaps else "an id; leave the cell empty if there is none"
        table.notes.append(f"{text!r} in {cells.name!r} taken as {meaning}")
    places, texts = pd.factorize(np.array([None if t in gaps else t for t in ids], object))
    return _Ids(str(cells.name), places[codes], np.asarray(texts, object), ids == typed)


def _bare(text: str) -> str:
    """Without quotes or padding."""
    text = text.strip()
    return (text[1:-1] if text[:1] in "'\"" and text[1:].endswith(text[:1]) else text).strip(" \0")


def _is_numbered(text: str, known: set[str]) -> bool:
    """Whether an id such as 0000 or 9999 is one of a series."""
    neighbours = (str(int(text) + step).zfill(len(text)) for step in (-1, 1) if text.isdecimal())
    return any(neighbour in known for neighbour in neighbours)


def _is_dummy(other: _Ids, ids: _Ids) -> bool:
    """Whether `other` is one number throughout, or one text for several aircraft."""
    if len(other.texts) != 1:
        return False
    return other.texts[0].isdecimal() or len(set(ids.codes[other.codes >= 0]) - {-1}) > 1


def _pools(ids: _Ids, other: _Ids, time: np.ndarray) -> bool:
    """Whether `other` tells apart aircraft that fly at once under most of `ids`."""
    if not 1 < len(other.texts) <= len(time) / 2 or len(ids.texts) > len(other.texts) / 2:
        return False
    if np.sum(other.codes >= 0) < 0.9 * np.sum(ids.codes >= 0):
        return False
    rows: Any = pd.DataFrame({"id": ids.codes, "other": other.codes, "time": time}).dropna()
    rows = rows[(rows["id"] >= 0) & (rows["other"] >= 0)]
    spans: Any = (
        rows.groupby(["id", "other"])["time"].agg(["min", "max", "size"]).sort_values("min")
    )
    latest = spans.groupby("id")["max"].cummax().groupby("id").shift()
    overlapping = spans["min"] < latest
    return bool(overlapping.any() if len(ids.texts) == 1 else overlapping.mean() > 0.4)


def _filled(ids: _Ids, other: _Ids) -> _Ids:
    """A flight number that goes with one tail number stands for it."""
    both = (ids.codes >= 0) & (other.codes >= 0)
    partners: Any = pd.Series(ids.codes[both]).groupby(other.codes[both]).agg(["min", "max"])
    partners = partners["min"][partners["min"] == partners["max"]]
    stand_in = np.array([*other.texts, None], object)
    stand_in[partners.index.to_numpy()] = ids.texts[partners.to_numpy()]
    places, texts = pd.factorize(np.concatenate([ids.texts, stand_in]))
    codes = np.where(ids.codes >= 0, ids.codes, places[len(ids.texts) :][other.codes])
    return _Ids(ids.name, codes, np.asarray(texts, object), as_typed=False)
