"""Times from plain numbers: seconds, Unix time, spreadsheet days and packed calendar digits."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...._errors import InputError
from .._columns import option_hint
from .._units import DURATIONS, squash
from ._calendar import EPOCH, NOT_A_TIME, clock_seconds, from_parts, from_seconds

_EXCEL_ORIGIN = np.datetime64("1899-12-30", "us")
_SAMPLE = 4096
# Unix times from 1985 to 2100; the ranges of no two units overlap.
_UNIX = (4.7e8, 4.1e9)
_PACKED = ("yyyymmddhhmmss", "yyyymmddhhmm", "yymmddhhmmss", "yymmddhhmm", "yyyymmddhh")


class Count(NamedTuple):
    """Times counted in steps of `seconds` from `origin`; `relative` if that origin is arbitrary."""

    seconds: float
    origin: np.datetime64
    description: str
    relative: bool = False

    def times(self, values: np.ndarray) -> np.ndarray:
        seconds = values * self.seconds
        if self.seconds >= 60:
            seconds = _snap(seconds, self.seconds * _last_digit(values))
        return from_seconds(seconds, self.origin)


_EXCEL = Count(86400.0, _EXCEL_ORIGIN, "spreadsheet days")


def _last_digit(values: np.ndarray) -> float:
    """The value of the last decimal place in use."""
    sample = values[np.abs(values) < 1e9][:_SAMPLE]
    places = (place for place in range(12) if (np.round(sample, place) == sample).all())
    return 10.0 ** -next(places, 12)


def _snap(seconds: np.ndarray, resolution: float) -> np.ndarray:
    """Undo the rounding of fractions of a day or hour, lest 13:07 become 13:06:59.8."""
    seconds = np.where(np.isfinite(seconds), seconds, np.nan)
    for step in (60.0, 1.0):
        whole = step * np.rint(seconds / step)
        if resolution < step and not (np.abs(seconds - whole) > resolution / 2 + 1e-3).any():
            return whole
    return seconds


def is_numeric_unit(unit: str) -> bool:
    """Whether `unit` says how numbers stand for times."""
    word = squash(unit)
    named = word in (*DURATIONS, *_PACKED, "excel", "epoch", "unix", "posix", "hhmm", "hhmmss")
    return named or _since(unit) is not None


def numeric_times(
    values: np.ndarray, name: str, unit: str | None
) -> tuple[np.ndarray, Count | str]:
    """The times, and the count or the pattern of digits that they were read as."""
    word = squash(unit or "")
    sample = values[np.isfinite(values)][:_SAMPLE]
    typical = float(np.median(sample)) if len(sample) else 0.0
    if word in _PACKED:
        return packed_times(values, word), word
    if word in ("hhmm", "hhmmss"):
        return from_seconds(packed_clock(values, word)), word
    if word == "excel":
        count = _EXCEL
    elif word in DURATIONS:
        step = DURATIONS[word]
        if _UNIX[0] < typical * step.size < _UNIX[1]:
            count = Count(step.size, EPOCH, f"Unix time in {step.name}")
        else:
            count = Count(step.size, EPOCH, f"a count of {step.name}", relative=True)
    elif not (count := _since(unit or "")):
        for pattern in ("yyyymmddhhmmss", "yyyymmddhhmm"):
            if 1950 <= typical / 10 ** (len(pattern) - 4) < 2070:
                return packed_times(values, pattern), pattern
        count = _infer_count(np.unique(sample), typical, name)
    if count.origin == EPOCH and typical * count.seconds > _UNIX[0]:
        values = np.where(values * count.seconds > 1e8, values, np.nan)  # 0 and -9999 mean missing
    return count.times(values), count


def only_dates(name: object) -> InputError:
    """The error for a column of times that holds only days."""
    return InputError(
        f"column {name!r} holds dates with no time of day; name the column of clock times with "
        f"{option_hint('columns', 'time', 'NAME')}, and this one as date"
    )


def _since(unit: str) -> Count | None:
    found = re.fullmatch(r"\s*(\w+)[ _](?:since|from|after)[ _](.+)", unit, re.IGNORECASE)
    if not found or squash(found[1]) not in DURATIONS:
        return None
    step = DURATIONS[squash(found[1])].size
    if squash(found[2]) in ("epoch", "theepoch"):
        return Count(step, EPOCH, unit)
    if re.match(r"\d{4}(-|$)", found[2]):
        origin = pd.to_datetime(found[2], utc=True, errors="coerce")
        known = not pd.isna(origin)
        return Count(step, origin.tz_convert(None).as_unit("us").asm8, unit) if known else None
    return Count(step, EPOCH, unit, relative=True)  # since midnight, since take-off


def _infer_count(distinct: np.ndarray, typical: float, name: str) -> Count:
    def refuse(meanings: str, unit: str) -> InputError:
        return InputError(
            f"numbers such as {typical:.15g} in column {name!r} could be {meanings}; "
            f"say which with {option_hint('units', 'time', unit)}, or time=s for seconds"
        )

    if len(distinct) > 1 and 1e8 < typical < 1e10:
        if not np.isnat(packed_times(distinct, "yymmddhhmm")).any():
            raise refuse("Unix times or packed dates", "yymmddhhmm")
        if typical > 1.9e9 and not np.isnat(packed_times(distinct, "yyyymmddhh")).any():
            raise refuse("Unix times far in the future or dates that lack minutes", "yyyymmddhh")
    for step in (DURATIONS[word] for word in ("s", "ms", "us", "ns")):
        if _UNIX[0] < typical * step.size < _UNIX[1]:
            return Count(step.size, EPOCH, f"Unix time in {step.name}")
    if typical > _UNIX[1]:
        raise refuse("packed dates or a count of small steps", "yymmddhhmmss")
    if not np.isnat(packed_dates(distinct)).any() and len(distinct):
        raise only_dates(name)
    step = float(np.median(np.diff(distinct))) if len(distinct) > 1 else np.inf
    if step < 0.01 and 25569 < typical < 51544:  # 1970 to 2040; beyond lie modified Julian dates
        return _EXCEL
    if step < 0.2 and np.ptp(distinct) < 40:
        raise refuse("hours or days", "days" if typical > 48 else "h")
    if _resembles_clock(distinct):
        raise refuse("seconds or clock times", "hhmmss" if distinct[-1] > 2400 else "hhmm")
    return Count(1.0, EPOCH, "seconds from an unknown origin", relative=True)


def _resembles_clock(distinct: np.ndarray) -> bool:
    """Counts of seconds soon end in 60 to 99, which hhmm and hhmmss never do."""
    if len(distinct) < 3 or distinct[0] < 100 or (distinct % 1).any() or not (distinct % 60).any():
        return False
    if np.isnan(packed_clock(distinct, "hhmmss" if distinct[-1] > 2400 else "hhmm")).any():
        return False
    if not (distinct % 50).any():
        return distinct[0] >= 10_000 and np.diff(distinct).min() == 100
    if distinct[0] // 100 == distinct[-1] // 100:
        return distinct[0] >= 1000 and np.diff(distinct).min() == 1
    return bool((distinct % 10).any()) or len(distinct) > 7


def _pairs(values: np.ndarray, count: int) -> list[np.ndarray]:
    """The last `count - 1` pairs of digits, after whatever comes before them."""
    values = np.where(np.isfinite(values), values, np.nan)
    parts = []
    for _ in range(count - 1):
        values, last = np.divmod(values, 100)
        parts.insert(0, last)
    return [values, *parts]


def packed_times(values: np.ndarray, pattern: str) -> np.ndarray:
    """Times from numbers such as 202101011307."""
    return from_parts(*_pairs(values * {"ss": 1, "mm": 100, "hh": 10_000}[pattern[-2:]], 6))


def packed_dates(values: np.ndarray) -> np.ndarray:
    """Midnights from numbers such as 20210101."""
    return np.where(values > 1e7, from_parts(*_pairs(values * 1e6, 6)), NOT_A_TIME)


def packed_clock(values: np.ndarray, pattern: str) -> np.ndarray:
    """Seconds since midnight from numbers such as 1307 or 130700."""
    return clock_seconds(*_pairs(values if pattern == "hhmmss" else values * 100, 3))
