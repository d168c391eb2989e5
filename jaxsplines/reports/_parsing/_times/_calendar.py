"""Whole arrays of times from calendar parts, counts since an origin and time zones."""

import re
from datetime import timedelta, timezone, tzinfo
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

EPOCH = np.datetime64(0, "us")
NOT_A_TIME = np.datetime64("NaT", "us")

# Hours east of Greenwich. CST, IST, BST and the like have several meanings, so are left out.
_ZONES = {"z": 0, "ut": 0, "utc": 0, "gmt": 0, "zulu": 0, "wet": 0, "west": 1, "cet": 1, "cest": 2}
_ZONES |= {"mez": 1, "mesz": 2, "eet": 2, "eest": 3, "msk": 3, "jst": 9, "kst": 9, "aest": 10}
_ZONES |= {"aedt": 11, "nzst": 12, "nzdt": 13, "hst": -10, "pst": -8, "pdt": -7, "mst": -7}
_ZONES |= {"mdt": -6, "cdt": -5, "est": -5, "edt": -4}
_OFFSET = re.compile(r"(?:utc|gmt)? ?([+-])(\d\d?):?(\d\d)?(?: ?\(?[a-z]+\)?)?")


def from_parts(*parts: np.ndarray | int) -> np.ndarray:
    """Times from year, month, day and perhaps hour, minute and second; NaT if they do not exist."""
    year, month, day, *clock = np.broadcast_arrays(*parts)
    year = np.where(year <= 100, year + np.where(year < 70, 2000, 1900), year)
    valid = (year >= 1900) & (year < 2200) & (month >= 1) & (month <= 12) & (day >= 1) & (day <= 31)
    for whole in (year, month, day):
        valid &= whole == np.floor(whole)
    first = np.where(valid, (year - 1970) * 12 + month - 1, 0).astype("int64").view("M8[M]")
    date = first.astype("M8[D]") + np.where(valid, day - 1, 0).astype("int64")
    valid &= date.astype("M8[M]") == first
    return from_seconds(np.where(valid, clock_seconds(*clock) if clock else 0.0, np.nan), date)


def clock_seconds(hour: np.ndarray, minute: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Seconds since midnight, allowing 24:00 and a leap second; NaN if no clock shows that."""
    seconds = 3600.0 * hour + 60.0 * minute + second
    valid = (hour >= 0) & (minute >= 0) & (minute < 60) & (second >= 0) & (second < 61)
    return np.where(valid & (seconds <= 86400), seconds, np.nan)


def from_seconds(seconds: np.ndarray, origin: np.ndarray | np.datetime64 = EPOCH) -> np.ndarray:
    """Times to the microsecond; NaT for NaN and for counts that no report can have."""
    valid = np.abs(seconds) < 9e10
    elapsed = np.rint(np.where(valid, seconds, 0) * 1e6).astype("int64").view("m8[us]")
    return np.where(valid, origin + elapsed, NOT_A_TIME)


def zone_offset(text: str) -> float | None:
    """Seconds east of Greenwich for `Z`, `CET`, `+01:00`, `UTC-5` and so on."""
    text = text.strip().lower()
    if text in _ZONES:
        return 3600.0 * _ZONES[text]
    if (found := _OFFSET.fullmatch(text)) and int(found[2]) <= 14:
        return int(found[1] + "1") * (3600.0 * int(found[2]) + 60.0 * int(found[3] or 0))
    return None


def find_zone(text: str) -> tzinfo | None:
    """The zone named by an offset, an abbreviation or a place such as `Europe/Paris`."""
    if (offset := zone_offset(text)) is not None:
        return timezone(timedelta(seconds=offset))
    if re.fullmatch(r"[A-Z][A-Za-z]+(/[\w+-]+)+", text):
        try:
            return ZoneInfo(text)
        except (KeyError, OSError):
            return None
    return None


def local_to_utc(times: np.ndarray, zone: tzinfo) -> np.ndarray:
    """NaT for a clock time that a change to or from summer time skips or repeats."""
    local = pd.DatetimeIndex(times).tz_localize(zone, ambiguous="NaT", nonexistent="NaT")
    return local.tz_convert(None).to_numpy("M8[us]")


def utc_values(column: Any) -> np.ndarray:
    """A column of datetimes, with or without a zone, as naive UTC."""
    return (column if column.dt.tz is None else column.dt.tz_convert(None)).to_numpy("M8[us]")
