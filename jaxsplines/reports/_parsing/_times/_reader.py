"""The time of each report, from one column or from several, and the way back to the user's kind."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, tzinfo
from typing import Any, Literal, Self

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
from ._counts import Count, is_numeric_unit, numeric_times, only_dates, packed_clock, packed_dates
from ._stamps import Stamps, day_of_year, parse_stamps

_NUMBER = re.compile(r"\s*[+-]?(\d+[.,]?\d*([eE][+-]?\d+)?|\d{1,3}([., '\xa0\u202f]\d{3})+)\s*")
_ORDERS = {"ddmmyy": "dmy", "mmddyy": "mdy", "yymmdd": "ymd", "yyyymmdd": "ymd"}
_ROUNDED = re.compile(r"\d([.,]\d{1,5})?[eE]\+?\d+")
_NO_SECOND = re.compile(r"[^:]*\d:\d\d(?![:\d])")
_DAY = 86400.0
# The columns that can give the clock, and those that can give the date beside it, best first.
_CLOCKS = (("time",), ("hour", "minute", "second"), ("hour", "minute"), ("date",))
_DATES = (("date",), ("year", "month", "day"), ("year", "day_of_year"))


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


class TimeReader:
    """Reads the time from `columns`, keyed by role; `numbers(role)` reads one of them as numbers.

    `hints` are what the options and the file say of the time, best first: a unit, a zone or a
    pattern such as `dd/mm/yyyy`.

    `read` finds the naive UTC `values`, their `style`, the `roles` of the columns used, and
    `remarks` on how. `lacks_second` marks times given without a second among others that have one.
    `may_lack_hours` says that numbers were taken as hhmm, though they could be hhmmss.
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
        clocks = (roles for roles in _CLOCKS if columns.keys() >= set(roles))
        self.roles: tuple[str, ...] = next(clocks, ())
        dates = (roles for roles in _DATES if roles != self.roles and columns.keys() >= set(roles))
        self.date_roles = next(dates, ())
        self.style = TimeStyle()
        self.remarks: list[str] = []
        self.lacks_second: np.ndarray | None = None
        self.may_lack_hours = False

    def read(self) -> Self | None:
        """The reader with its findings, or `None` if the columns do not amount to any times."""
        if self.columns.keys() == {"second"}:
            self.roles, self.unit = ("second",), self.unit or "s"
            self.values = self._from_numbers("second", [])
        elif "hour" in self.roles:
            second = self.numbers("second") if "second" in self.roles else np.zeros(())
            self.lacks_second, second = np.isnan(second), np.nan_to_num(second)
            clock = clock_seconds(self.numbers("hour"), self.numbers("minute"), second)
            self.values = self._on_dates(clock)
        elif self.roles:
            self.values = self._whole(self.roles[0])
        else:
            return None
        return self

    def _whole(self, role: str) -> np.ndarray:
        column = self.columns[role]
        if isinstance(column.dtype, pd.PeriodDtype):
            column = column.dt.to_timestamp()
        if column.dtype.kind == "M":
            return self._from_datetimes(column, role)
        if column.dtype.kind == "m":
            elapsed = column.to_numpy("m8[us]")
            if self.date_roles:
                return self._on_dates(elapsed / np.timedelta64(1, "s"))
            self.style = TimeStyle("duration")
            return EPOCH + elapsed
        if is_numeric(column):
            return self._from_numbers(role, [])
        codes, texts = distinct_texts(column)
        if _are_numbers(texts):
            return self._from_numbers(role, texts)
        date, clock, offset, _ = self._stamps(texts, role)
        dated, timed, on_minute = ~np.isnat(date), np.isfinite(clock), clock % 60 == 0
        if (timed & ~on_minute).any():
            short = np.zeros(len(texts), bool)
            short[on_minute] = [bool(_NO_SECOND.match(texts[i])) for i in np.flatnonzero(on_minute)]
            self.lacks_second = short[codes]
        if (timed & ~dated).sum() > (timed & dated).sum():
            return self._on_dates(np.where(dated, np.nan, clock)[codes], offset[codes])
        if dated.any() and not timed.any():
            raise only_dates(column.name)
        if "zone" in self.columns:
            return self._instants(date[codes], clock[codes], offset[codes])
        return self._instants(date, clock, offset)[codes]

    def _from_datetimes(self, column: pd.Series, role: str) -> np.ndarray:
        zone = column.dt.tz
        values = utc_values(column)
        known = values[~np.isnat(values)]
        if role == "date" and len(known) > 1 and (known == known.astype("M8[D]")).all():
            raise only_dates(column.name)
        # Spreadsheets and pandas put a bare clock time on a day in 1899 or 1900.
        undated = self.date_roles and (known < np.datetime64("1901")).all()
        if undated or (zone is None and "zone" in self.columns):
            days = values.astype("M8[D]").astype("M8[us]")
            clock = (values - days) / np.timedelta64(1, "s")
            return self._on_dates(clock) if undated else self._instants(days, clock)
        self.style = TimeStyle(zone=zone)
        return self._localised(values) if zone is None else values

    def _from_numbers(self, role: str, texts: list[str]) -> np.ndarray:
        values, name = self.numbers(role), str(self.columns[role].name)
        _require_digits(self.columns[role], values, texts)
        typed = [text.strip() for text in texts[:4096] if text.strip().isdigit()]
        padded = {len(text) for text in typed} in ({4}, {6}) and min(typed) < "1"
        unit = self.unit or (("hhmm" if len(typed[0]) == 4 else "hhmmss") if padded else None)
        finite = values[np.isfinite(values)]
        beside_date = self.date_roles and len(finite) and np.median(finite) < 1e6
        if beside_date or squash(unit or "") in ("hhmm", "hhmmss"):
            return self._on_dates(self._clock(values, unit, name))
        times, form = numeric_times(values, name, unit)
        if isinstance(form, str):
            self.remarks.append(form)
            return self._localised(times)
        if form.relative and not unit and self.unknown_hint:
            raise InputError(
                f"the unit {self.unknown_hint!r} of column {name!r} is unknown; give s, min, h or "
                f"days with {option_hint('units', 'time', 'UNIT')}"
            )
        # Beyond this many seconds, float32 is coarser than 4 s.
        _require_digits(self.columns[role], values * form.seconds / 4, [])
        self.remarks.append(form.description)
        if form.origin != EPOCH and self.zone is not None:
            return self._localised(times)
        self.style = TimeStyle("number", count=form)
        return times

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

    def _on_dates(self, clock: np.ndarray, offset: np.ndarray | float = np.nan) -> np.ndarray:
        if self.date_roles == ("date",):
            dates = self._dates()
        elif self.date_roles:
            combine = day_of_year if "day_of_year" in self.date_roles else from_parts
            dates = combine(*map(self.numbers, self.date_roles))
        else:
            partial = self.columns.keys() & {"year", "month", "day", "day_of_year"}
            if partial or ((clock < 3600).any() and (clock > _DAY - 3600).any()):
                cause = "only part of a date" if partial else "no date, and span midnight"
                name = self.columns[self.roles[0]].name
                raise InputError(
                    f"the times in column {name!r} have {cause}; name the "
                    f"dates with {option_hint('columns', 'date', 'NAME')}, or year, month and day"
                )
            self.remarks.append("clock times with no date, all put on 1970-01-01")
            dates = np.full(len(clock), EPOCH)
        self.roles = self.date_roles + self.roles
        return self._instants(dates, clock, offset)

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

    def _instants(self, date: np.ndarray, clock: np.ndarray, offset: Any = np.nan) -> np.ndarray:
        """Those with no `offset` are in the zone of their row, or of the hints, or else in UTC."""
        times = from_seconds(clock - np.nan_to_num(offset), date)
        unzoned = np.isnan(offset) & np.isfinite(clock)
        if "zone" in self.columns and unzoned.any():
            codes, texts = distinct_texts(self.columns["zone"])
            for code in np.unique(codes[unzoned]):
                rows = unzoned & (codes == code)
                times[rows] = local_to_utc(times[rows], self._zone_in_cell(texts[code]))
            self.style, self.roles = TimeStyle(zone=UTC), (*self.roles, "zone")
            return times
        if unzoned.any():
            self.remarks.append(f"in {self.zone}" if self.zone else "no zone, so taken as UTC")
        if self.zone is not None:
            times[unzoned] = local_to_utc(times[unzoned], self.zone)
        elif (unzoned & ~np.isnat(times)).any() and np.nan_to_num(offset).any():
            name = str(self.columns[self.roles[-1]].name)
            raise InputError(
                f"some times in column {name!r} have a zone other than UTC and some have none; "
                f"give the zone of the latter with {option_hint('units', 'time', 'UTC')}"
            )
        if self.zone is not None or np.isfinite(offset).any():
            self.style = TimeStyle(zone=UTC)
        return times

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
        self.style = TimeStyle(zone=self.zone)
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
