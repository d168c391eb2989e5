"""The time of each report, from one column or from several, and the way back to the user's kind."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, tzinfo
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from ...._errors import InputError
from .._columns import option_hint
from .._numbers import distinct_texts, is_missing, is_numeric
from .._units import DURATIONS, squash
from ._calendar import (
    EPOCH,
    clock_seconds,
    find_zone,
    from_parts,
    from_seconds,
    local_to_utc,
    utc_values,
)
from ._counts import (
    Count,
    is_numeric_unit,
    numeric_times,
    only_dates,
    packed_clock,
    packed_dates,
)
from ._stamps import Stamps, day_of_year, parse_stamps, to_utc

_NUMBER = re.compile(r"\s*[+-]?(\d+[.,]?\d*([eE][+-]?\d+)?|\d{1,3}([., '\xa0\u202f]\d{3})+)\s*")
_ORDERS = {"ddmmyy": "dmy", "mmddyy": "mdy", "yymmdd": "ymd", "yyyymmdd": "ymd"}
_ROUNDED = re.compile(r"\d([.,]\d{1,5})?[eE]\+?\d+")
_NO_SECOND = re.compile(r"[^:]*\d:\d\d(?![:\d])")
_DAY = 86400.0


@dataclass(frozen=True)
class TimeStyle:
    """The kind of the user's times: datetimes in `zone`, durations, or numbers as in `count`."""

    kind: Literal["datetime", "duration", "number"] = "datetime"
    zone: tzinfo | None = None
    count: Count | None = None

    def restore(self, times: np.ndarray) -> Any:
        """Naive UTC `datetime64` values as an array of the user's kind."""
        if self.count is not None:
            return (times - self.count.origin) / np.timedelta64(1, "s") / self.count.seconds
        if self.kind == "duration":
            return times - EPOCH
        if self.zone is None:
            return times
        return pd.DatetimeIndex(times).tz_localize(UTC).tz_convert(self.zone).array


def order_in_pattern(text: str) -> str | None:
    """The date order that a pattern such as `dd/mm/yyyy` shows."""
    return next((order for start, order in _ORDERS.items() if squash(text).startswith(start)), None)


class Times(NamedTuple):
    """Naive UTC times, their style, the roles of the columns used, and how they were read.

    `lacks_second` marks times given without a second among others that have one.
    `may_lack_hours` says that numbers were taken as hhmm, though they could be hhmmss.
    """

    values: np.ndarray
    style: TimeStyle
    roles: tuple[str, ...]
    description: str = ""
    lacks_second: np.ndarray | None = None
    may_lack_hours: bool = False


class TimeReader:
    """Reads the time from `columns`, keyed by role; `numbers(role)` reads one of them as numbers.

    `hints` are what the options and the file say of the time, best first: a unit, a zone or a
    pattern such as `dd/mm/yyyy`.
    """

    def __init__(
        self,
        columns: dict[str, pd.Series],
        numbers: Callable[[str], np.ndarray],
        hints: list[str],
        date_order: str | None,
    ) -> None:
        self.columns, self.numbers = columns, numbers
        self.unit = next(filter(is_numeric_unit, hints), None)
        self.zone = next(filter(None, map(find_zone, hints)), None)
        self.unknown_hint = next((hint for hint in hints if not find_zone(hint)), None)
        self.date_order = date_order or next(filter(None, map(order_in_pattern, hints)), None)
        self.remarks: list[str] = []
        self.lacks_second: np.ndarray | None = None
        self.may_lack_hours = False

    def read(self) -> Times | None:
        """The times, or `None` if the columns do not amount to any."""
        has = self.columns.keys()
        if "time" in has:
            times = self._whole("time")
        elif has >= {"hour", "minute"}:
            parts = tuple(part for part in ("hour", "minute", "second") if part in has)
            second = self.numbers("second") if "second" in has else np.zeros(())
            self.lacks_second, second = np.isnan(second), np.nan_to_num(second)
            clock = clock_seconds(self.numbers("hour"), self.numbers("minute"), second)
            times = self._on_dates(clock, np.full(len(clock), np.nan), parts)
        elif "date" in has:
            times = self._whole("date")
        elif has == {"second"}:
            self.unit = self.unit or "s"
            times = self._from_numbers("second", [])
        else:
            return None
        return times._replace(
            description=", ".join(self.remarks),
            lacks_second=self.lacks_second,
            may_lack_hours=self.may_lack_hours,
        )

    def _whole(self, role: str) -> Times:
        column = self.columns[role]
        if isinstance(column.dtype, pd.PeriodDtype):
            column = column.dt.to_timestamp()
        if column.dtype.kind == "M":
            return self._from_datetimes(column, role)
        if column.dtype.kind == "m":
            elapsed = column.to_numpy("m8[us]")
            if self._date_roles(role):
                seconds = elapsed / np.timedelta64(1, "s")
                return self._on_dates(seconds, np.full(len(seconds), np.nan), (role,))
            return Times(EPOCH + elapsed, TimeStyle("duration"), (role,))
        if is_numeric(column):
            return self._from_numbers(role, [])
        codes, texts = distinct_texts(column)
        if _are_numbers(texts):
            return self._from_numbers(role, texts)
        stamps = self._stamps(texts, role)
        dated, timed = ~np.isnat(stamps.date), np.isfinite(stamps.clock)
        on_minute = stamps.clock % 60 == 0
        if (timed & ~on_minute).any():
            short = np.zeros(len(texts), bool)
            short[on_minute] = [bool(_NO_SECOND.match(texts[i])) for i in np.flatnonzero(on_minute)]
            self.lacks_second = short[codes]
        if (timed & ~dated).sum() > (timed & dated).sum():
            clock = np.where(dated, np.nan, stamps.clock)
            return self._on_dates(clock[codes], stamps.offset[codes], (role,))
        if dated.any() and not timed.any():
            raise only_dates(column.name)
        if "zone" in self.columns:
            return self._instants(
                Stamps(stamps.date[codes], stamps.clock[codes], stamps.offset[codes]), (role,)
            )
        times = self._instants(stamps, (role,))
        return times._replace(values=times.values[codes])

    def _from_datetimes(self, column: pd.Series, role: str) -> Times:
        zone = column.dt.tz
        values = utc_values(column)
        known = values[~np.isnat(values)]
        if role == "date" and len(known) > 1 and (known == known.astype("M8[D]")).all():
            raise only_dates(column.name)
        # Spreadsheets and pandas put a bare clock time on a day in 1899 or 1900.
        undated = self._date_roles(role) and (known < np.datetime64("1901")).all()
        if undated or (zone is None and "zone" in self.columns):
            days = values.astype("M8[D]").astype("M8[us]")
            clock = (values - days) / np.timedelta64(1, "s")
            if undated:
                return self._on_dates(clock, clock * np.nan, (role,))
            return self._instants(Stamps(days, clock, clock * np.nan), (role,))
        if zone is None and self.zone is not None:
            return Times(self._localised(values), TimeStyle(zone=self.zone), (role,))
        return Times(values, TimeStyle(zone=zone), (role,))

    def _from_numbers(self, role: str, texts: list[str]) -> Times:
        values, name = self.numbers(role), str(self.columns[role].name)
        _require_digits(self.columns[role], values, texts)
        typed = [text.strip() for text in texts[:4096] if text.strip().isdigit()]
        padded = {len(text) for text in typed} in ({4}, {6}) and min(typed) < "1"
        unit = self.unit or (("hhmm" if len(typed[0]) == 4 else "hhmmss") if padded else None)
        finite = values[np.isfinite(values)]
        if self._date_roles(role) and len(finite) and np.median(finite) < 1e6:
            return self._on_dates(self._clock(values, unit, name), values * np.nan, (role,))
        if squash(unit or "") in ("hhmm", "hhmmss"):
            return self._on_dates(self._clock(values, unit, name), values * np.nan, (role,))
        times, form = numeric_times(values, name, unit)
        if isinstance(form, str):
            self.remarks.append(form)
            return Times(self._localised(times), TimeStyle(zone=self.zone), (role,))
        if form.relative and not unit and self.unknown_hint:
            raise InputError(
                f"the unit {self.unknown_hint!r} of column {name!r} is unknown; give s, min, h or "
                f"days with {option_hint('units', 'time', 'UNIT')}"
            )
        # Beyond this many seconds, float32 is coarser than 4 s.
        _require_digits(self.columns[role], values * form.seconds / 4, [])
        self.remarks.append(form.description)
        if form.origin != EPOCH and self.zone is not None:
            return Times(self._localised(times), TimeStyle(zone=self.zone), (role,))
        return Times(times, TimeStyle("number", count=form), (role,))

    def _clock(self, values: np.ndarray, unit: str | None, name: str) -> np.ndarray:
        """Seconds since midnight, from numbers that stand beside a date."""
        word = squash((unit or "").split(" since ")[0])
        if word in DURATIONS:
            self.remarks.append(f"{DURATIONS[word].name} since midnight")
            return values * DURATIONS[word].size
        known = values[np.isfinite(values)]
        if word not in ("hhmm", "hhmmss"):
            if word == "excel" or (known.max() < 1 and known.any()):
                self.remarks.append("fractions of a day")
                return np.round(values * _DAY, 2)
            word = "hhmmss" if known.max() > 2400 else "hhmm"
            self.may_lack_hours = word == "hhmm"
            if (
                (known % 1).any()
                or known.max() < 60
                or np.isnan(packed_clock(known, word)).mean() > 0.01
            ):
                raise InputError(
                    f"the numbers in column {name!r} are not clearly clock times; give hhmm, "
                    f"hhmmss, or s, min or h of the day with {option_hint('units', 'time', 's')}"
                )
        self.remarks.append(word)
        return packed_clock(values, word)

    def _date_roles(self, other_than: str) -> tuple[str, ...]:
        for roles in (("date",), ("year", "month", "day"), ("year", "day_of_year")):
            if self.columns.keys() >= set(roles) and other_than not in roles:
                return roles
        return ()

    def _on_dates(self, clock: np.ndarray, offset: np.ndarray, roles: tuple[str, ...]) -> Times:
        date_roles = self._date_roles(roles[0])
        zero = np.zeros(())
        if date_roles == ("date",):
            dates = self._dates()
        elif date_roles == ("year", "day_of_year"):
            dates = day_of_year(self.numbers("year"), self.numbers("day_of_year"))
        elif date_roles:
            dates = from_parts(*map(self.numbers, date_roles), zero, zero, zero)
        else:
            partial = self.columns.keys() & {"year", "month", "day", "day_of_year"}
            if partial or ((clock < 3600).any() and (clock > _DAY - 3600).any()):
                cause = "only part of a date" if partial else "no date, and span midnight"
                raise InputError(
                    f"the times in column {self.columns[roles[0]].name!r} have {cause}; name the "
                    f"dates with {option_hint('columns', 'date', 'NAME')}, or year, month and day"
                )
            self.remarks.append("clock times with no date, all put on 1970-01-01")
            dates = np.full(len(clock), EPOCH)
        return self._instants(Stamps(dates, clock, offset), date_roles + roles)

    def _dates(self) -> np.ndarray:
        column = self.columns["date"]
        if column.dtype.kind == "M":
            return column.dt.tz_localize(None).dt.normalize().to_numpy("M8[us]")
        codes, texts = distinct_texts(column)
        if not _are_numbers(texts):
            return self._stamps(texts, "date").date[codes]
        values = self.numbers("date")
        if self.date_order is None and np.nanmedian(values) < 73050:
            return numeric_times(np.floor(values), str(column.name), "excel")[0]
        if self.date_order in (None, "ymd") and not np.isnat(packed_dates(values)).all():
            return packed_dates(values)
        digits = [text.strip().zfill(len(text.strip()) + len(text.strip()) % 2) for text in texts]
        return self._stamps([f"{d[:2]}/{d[2:4]}/{d[4:]}" for d in digits], "date").date[codes]

    def _stamps(self, texts: list[str], role: str) -> Stamps:
        stamps = parse_stamps(texts, str(self.columns[role].name), self.date_order)
        if stamps.order:
            self.remarks.append(f"dates in the order {stamps.order}")
        return stamps

    def _instants(self, stamps: Stamps, roles: tuple[str, ...]) -> Times:
        name = str(self.columns[roles[-1]].name)
        unzoned = np.isnan(stamps.offset) & np.isfinite(stamps.clock)
        if "zone" in self.columns and unzoned.any():
            times = from_seconds(stamps.clock - np.nan_to_num(stamps.offset), stamps.date)
            codes, texts = distinct_texts(self.columns["zone"])
            for code in np.unique(codes[unzoned]):
                rows = unzoned & (codes == code)
                times[rows] = local_to_utc(times[rows], self._zone_in_cell(texts[code]))
            return Times(times, TimeStyle(zone=UTC), (*roles, "zone"))
        if unzoned.any():
            self.remarks.append(f"in {self.zone}" if self.zone else "no zone, so taken as UTC")
        aware = self.zone is not None or np.isfinite(stamps.offset).any()
        return Times(to_utc(stamps, self.zone, name), TimeStyle(zone=UTC if aware else None), roles)

    def _zone_in_cell(self, text: str) -> tzinfo:
        text = text.strip()
        zone = find_zone(text) or find_zone(f"+{text}") if text else self.zone or UTC
        if zone is None:
            raise InputError(
                f"{text!r} in column {self.columns['zone'].name!r} is not a known time zone; "
                f"to ignore that column, give --column zone= (in Python, columns={{'zone': None}})"
            )
        return zone

    def _localised(self, times: np.ndarray) -> np.ndarray:
        if self.zone is None:
            return times
        self.remarks.append(f"in {self.zone}")
        return local_to_utc(times, self.zone)


def _require_digits(column: pd.Series, values: np.ndarray, texts: list[str]) -> None:
    """Large counts in float32, or as a spreadsheet shows them, no longer tell reports apart."""
    single = str(column.dtype).lower().startswith("float32")
    rounded = bool(texts) and all(map(_ROUNDED.fullmatch, texts[:-1]))
    if (single or rounded) and (np.abs(values) > 2**24).any():
        form = "are float32" if single else f"are rounded, like {texts[0]}"
        raise InputError(
            f"the times in column {column.name!r} {form}, which has lost their last digits; "
            "export them again as whole numbers, float64 or dates"
        )


def _are_numbers(texts: list[str]) -> bool:
    """Whether most of the cells are plain numbers, judging by the first few distinct ones."""
    filled = [text for text in texts[:200] if not is_missing(text)]
    return 2 * sum(bool(_NUMBER.fullmatch(text)) for text in filled) > len(filled)
