"""Dates and clock times from text, with the order of day and month proved and never guessed."""

import re
import unicodedata
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...._errors import InputError
from ._calendar import NOT_A_TIME, clock_seconds, from_parts, from_seconds, utc_values, zone_offset

DATE_ORDERS = ("dmy", "mdy", "ymd")

_NAMES = "january february march april may june july august september october november december"
_MONTHS = {
    spelling: number
    for number, name in enumerate(_NAMES.split(), 1)
    for spelling in (name, name[:3], name[:4])
}
_ISO_UTC = re.compile(
    r"((?:19|20|21)\d\d-\d\d-\d\d[T ]\d\d:\d\d(?::\d\d(?:\.\d{1,6})?)?)(Z|\+00:00)?", re.ASCII
)
_CLOCK = (
    r"(?P<hour>\d\d?)(?P<mark>[:.h])(?P<minute>\d\d?)(?:(?:(?P=mark)|m)(?P<second>\d\d?(?:[.,]\d+)?)s?)?"
    r"|(?P<packed>\d{4}(?:\d\d(?:[.,]\d+)?)?)"
)
_DATE = (
    r"(?P<a>[12]\d{3}|\d\d?|[a-z]{3,9})(?P<separator>[-/., ]{1,2})(?P<b>\d\d?|[a-z]{3,9})"
    r"[-/., ]{1,2}(?P<c>[12]\d{3}|\d\d?)\.?(?!\d)"
    r"|(?P<ymd>[12]\d{7})"
    r"|(?P<year>\d{4})[-/](?P<ordinal>\d{3})(?!\d)"
)
_STAMP = re.compile(
    rf"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*[., ]+)?(?:{_DATE})?"
    rf"(?:(?:^|[-t_,:/ ]+|(?<=\d{{8}}))(?:at )?(?:{_CLOCK})"
    r" ?(?:(?P<half>[ap])\.? ?m\.?)? ?(?P<zone>[a-z+(-][a-z\d:+() -]*)?)?"
)
_ENDS_IN_YEAR = re.compile(r"^([a-z]{3} [a-z]{3} \d\d?) ([\d:]+(?: [a-z]+)?) (\d{4})$")
# Rewrites that bring other spellings to the form above.
_RESPELL = [
    (re.compile(r"(?<=\d)(st|nd|rd|th)\b"), ""),
    (re.compile(r"^(\d\d?)([a-z]{3})(\d{4}|\d\d)"), r"\1 \2 \3"),
    (_ENDS_IN_YEAR, r"\1 \3 \2"),
    (re.compile(r"^(\d{4})年(\d\d?)月(\d\d?)日 ?"), r"\1-\2-\3 "),
    (re.compile(r"^([\d]{1,2}:[\d:.]+(?: ?[ap]m)?),? (\S+[-/.]\S+)$"), r"\2 \1"),
    (re.compile(r"^(\d{4}-\d\d-\d\d[t_ ]\d\d)-(\d\d)-(\d\d)"), r"\1:\2:\3"),
    (re.compile(r"\[.*\]$"), ""),
    (re.compile(r"z(\.\d+)$"), r"\1z"),
]


class Stamps(NamedTuple):
    """For each text: its date (or NaT), seconds since midnight and zone offset (or NaN)."""

    date: np.ndarray
    clock: np.ndarray
    offset: np.ndarray
    order: str | None = None


def parse_stamps(texts: list[str], name: str, date_order: str | None) -> Stamps:
    """Split each text into date, clock and zone. What is absent or unreadable is left missing."""
    date = np.full(len(texts), NOT_A_TIME)
    clock, offset = np.full((2, len(texts)), np.nan)
    # Nearly every file is in ISO 8601 and UTC, which libraries read much faster than we can.
    found = [_ISO_UTC.fullmatch(text) for text in texts]
    rows = [row for row, parts in enumerate(found) if parts]
    times = _iso_times([parts[1] for parts in found if parts])
    date[rows] = times.astype("M8[D]")
    clock[rows] = (times - date[rows]) / np.timedelta64(1, "s")
    offset[rows] = [0 if parts[2] else np.nan for parts in found if parts]

    rest = np.array([row for row in np.flatnonzero(np.isnat(date)) if texts[row]], int)
    if not len(rest):
        return Stamps(date, clock, offset)
    fields = np.full((len(rest), 7), np.nan)
    orders = np.zeros(len(rest), "U3")
    for row, index in enumerate(rest.tolist()):
        if found := _match(texts[index]):
            orders[row], *fields[row, :3] = _date_fields(found)
            fields[row, 3:] = *_clock_fields(found), _zone(found, name)
    dotted = orders == "d.m"
    month_first = (dotted & (fields[:, 0] <= 12) & (fields[:, 1] > 12)).any()
    orders[dotted] = "?" if month_first or date_order == "mdy" else "dmy"
    open_rows = np.isin(orders, ("?", "??"))
    order = None
    if open_rows.any():
        doubtful = [texts[index] for index in rest[open_rows]]
        order = date_order or _prove_order(fields[open_rows], orders[open_rows], doubtful, name)
        orders[open_rows] = order
    for known in (*DATE_ORDERS, "yj"):
        rows = orders == known
        date[rest[rows]] = _dates(fields[rows], known)
    clock[rest] = clock_seconds(*fields[:, 3:6].T)
    offset[rest] = fields[:, 6]
    clock[rest[(orders != "") & np.isnat(date[rest])]] = np.nan  # an impossible date spoils it all
    return Stamps(date, clock, offset, order)


def _iso_times(texts: list[str]) -> np.ndarray:
    try:
        return np.array(texts, "M8[us]")
    except ValueError:  # one of them does not exist
        return utc_values(pd.to_datetime(pd.Series(texts), format="ISO8601", errors="coerce"))


def _match(text: str) -> re.Match[str] | None:
    text = " ".join(unicodedata.normalize("NFKC", text).lower().split()).lstrip("'")
    text = text.replace("\u2212", "-").replace("\u2013", "-")
    if (found := _STAMP.fullmatch(text)) and not _ENDS_IN_YEAR.fullmatch(text):
        return found
    for pattern, replacement in _RESPELL:
        text = pattern.sub(replacement, text)
    return _STAMP.fullmatch(text.strip())


def _date_fields(found: re.Match[str]) -> tuple[str, float, float, float]:
    """Three numbers and their order: `?` if day and month could swap, `??` if the year could."""
    if packed := found["ymd"]:
        return "ymd", int(packed[:4]), int(packed[4:6]), int(packed[6:])
    if found["year"]:
        return "yj", int(found["year"]), int(found["ordinal"]), 0
    if not found["a"]:
        return "", np.nan, np.nan, np.nan
    a, b, c = found["a"], found["b"], found["c"]
    if a.isalpha():
        order = "mdy"
    elif len(a) == 4:
        order = "ymd"
    elif b.isalpha():
        order = "dmy"
    elif found["separator"].startswith(".") and len(c) == 4:
        order = "d.m"  # day first, unless the dates prove otherwise
    else:
        order = "??" if len(a) == len(c) == 2 else "?"
    first, second = (_MONTHS.get(v, np.nan) if v.isalpha() else int(v) for v in (a, b))
    return order, first, second, int(c)


def _clock_fields(found: re.Match[str]) -> tuple[float, float, float]:
    if packed := found["packed"]:
        hour, minute, second = packed[:2], packed[2:4], packed[4:]
    elif found["hour"]:
        hour, minute, second = found["hour"], found["minute"], found["second"]
    else:
        return np.nan, np.nan, np.nan
    hours = float(hour)
    if found["half"]:
        hours = hours % 12 + 12 * (found["half"] == "p") if hours <= 12 else np.nan
    return hours, int(minute), float((second or "0").replace(",", "."))


def _zone(found: re.Match[str], name: str) -> float:
    if not found["zone"]:
        return np.nan
    offset = zone_offset(found["zone"].strip("() "))
    if offset is None and re.fullmatch("[a-z]{2,3}t", found["zone"]):
        raise InputError(
            f"the time zone {found['zone'].upper()} in column {name!r} is unknown or has several "
            "meanings; replace it with an offset such as +01:00"
        )
    return np.inf if offset is None else offset  # which makes this one time unreadable


def _dates(fields: np.ndarray, order: str) -> np.ndarray:
    if order == "yj":
        return day_of_year(fields[:, 0], fields[:, 1])
    return from_parts(*(fields[:, order.index(part)] for part in "ymd"))


def day_of_year(year: np.ndarray, day: np.ndarray) -> np.ndarray:
    """Midnight on the given day of each year, counting from 1."""
    first = from_parts(year, 1, 1)
    dates = from_seconds(86400.0 * (day - 1), first)
    return np.where(dates.astype("M8[Y]") == first.astype("M8[Y]"), dates, NOT_A_TIME)


def _prove_order(fields: np.ndarray, kinds: np.ndarray, texts: list[str], name: str) -> str:
    """The only order under which every readable date exists."""
    orders = DATE_ORDERS if (kinds == "??").all() else DATE_ORDERS[:2]
    dates = {order: _dates(fields, order) for order in orders}
    readable = ~np.all([np.isnat(found) for found in dates.values()], axis=0)
    possible = [order for order in orders if not np.isnat(dates[order][readable]).any()]
    if possible and all((dates[o] == dates[possible[0]])[readable].all() for o in possible):
        return possible[0]
    if possible:
        differs = readable & np.any([dates[o] != dates[possible[0]] for o in possible], axis=0)
        problem = f"{texts[differs.argmax()]!r} could be read as {' or '.join(possible)}"
    else:
        first, second = (texts[(np.isnat(dates[o]) & readable).argmax()] for o in orders[:2])
        problem = f"{first!r} and {second!r} put day and month in different orders"
    choices = " or ".join(f"--date-order {order}" for order in possible or orders)
    raise InputError(
        f'in column {name!r}, {problem}; choose with {choices} (in Python, date_order="dmy")'
    )
