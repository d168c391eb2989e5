"""ICARTT, the text of NASA's airborne campaigns, whose header says what its numbers mean."""

import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._errors import InputError
from .._parsing._numbers import read_numbers
from .._parsing._options import Options
from .._parsing._source import Source
from .._parsing._times._calendar import from_seconds
from .._parsing._units import DURATIONS, squash
from ._text._reading import read_text, to_utf8

FIRST_LINE = re.compile(rb"(?:\xef\xbb\xbf)? *(\d+) *, *(1001|2110|2310) *(?:,[^\n]*)?\r?\n")
_BEYOND_DETECTION = (-7777.0, -8888.0)
_NO_UNIT = ("", "none", "na", "unitless")


class _Variable(NamedTuple):
    name: str
    unit: str
    scale: float = 1.0
    fill: float = np.nan


def read_icartt(content: bytes, options: Options, encoding: str | None) -> Source:
    """One flight, with each variable scaled, its fill values missing, and a `time` in UTC."""
    content, _ = to_utf8(content, encoding)
    first = FIRST_LINE.match(content)
    if first is None or first[2] != b"1001":
        raise InputError("it is ICARTT with several dimensions; only format 1001 is read")
    *header, body = content.split(b"\n", min(int(first[1]), 100_000))
    try:
        day, variables = _read_header([line.decode().split(",") for line in header])
    except (ValueError, IndexError) as error:
        raise InputError(f"it is ICARTT, but its header is damaged ({error})") from error
    clock = variables[0]
    second = DURATIONS.get(squash(re.split("[ _]", clock.unit)[0]), DURATIONS["s"])
    names = ",".join(variable.name for variable in variables)
    source = read_text(names.encode() + b"\n" + body, replace(options, decimal="."), None)
    if source.title or len(source.table.columns) < len(variables):
        raise InputError("it is ICARTT, but its rows do not have the variables that it lists")
    table = {}
    for (name, cells), variable in zip(source.table.items(), variables, strict=False):
        values, _, unreadable = read_numbers(cells, "", ".", set)
        is_fill = np.isin(values, (variable.fill, *_BEYOND_DETECTION))
        values = np.where(is_fill, np.nan, (values * variable.scale).round(12))
        table[name] = cells if unreadable is not None and unreadable.any() else values
    table = source.table.assign(**table).reset_index(drop=True)
    seconds = second.size * read_numbers(table.iloc[:, 0], "", ".", set).values
    table = table.rename(columns={"time": "time_as_given"})
    table.insert(0, "time", pd.Series(from_seconds(seconds, day)))
    units = {v.name: v.unit for v in variables[1:] if squash(v.unit) not in _NO_UNIT}
    return Source(table, units, ["ICARTT"], source.losses, is_one_flight=True)


def _read_header(lines: list[list[str]]) -> tuple[np.datetime64, list[_Variable]]:
    """Line 7 has the date, 9 the clock, and 10 to 12 the count, scales and fills of the rest."""
    year, month, day = map(int, lines[6][:3])
    count = int(lines[9][0])
    scales, fills = ([float(cell) for cell in lines[at][:count]] for at in (10, 11))
    described = [(line[0].strip(), "".join(line[1:2]).strip()) for line in lines[12 : 12 + count]]
    variables = [_Variable(*d, s, f) for d, s, f in zip(described, scales, fills, strict=True)]
    clock = _Variable(lines[8][0].strip(), "".join(lines[8][1:2]).strip())
    return np.datetime64(f"{year:04d}-{month:02d}-{day:02d}", "us"), [clock, *variables]
