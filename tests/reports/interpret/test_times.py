import datetime

import numpy as np
import pandas as pd
import pytest

from jaxsplines._errors import InputError
from jaxsplines.reports import interpret_reports

# Across midnight and the end of a month.
TIMES = pd.Series(pd.to_datetime(["2021-01-31 23:58", "2021-01-31 23:59", "2021-02-01 00:07"]))
EPOCH = np.array([1612137480, 1612137540, 1612138020])
PARIS = TIMES + pd.Timedelta(hours=1)


def understand(columns, **options):
    table = pd.DataFrame(columns)
    return interpret_reports(table.assign(aircraft="A", height=1.0), **options)


def read(columns, **options):
    return understand(columns, **options).canonical["time"].tolist()


def spelt(pattern, times=TIMES):
    return times.dt.strftime(pattern)


@pytest.mark.parametrize(
    "pattern",
    [
        "%Y-%m-%dT%H:%M:%SZ",
        "%Y-%m-%d %H:%M",
        "%Y-%m-%d %H:%M:%S.%f000 UTC",
        "%Y/%m/%d %H:%M:%S,000",
        "%Y-%m-%d_%H:%M:%S",
        "%Y-%m-%d_%H-%M-%S",
        "%Y-%jT%H:%M",
        "%d/%m/%Y %H:%M",
        "%m/%d/%Y %I:%M:%S %p",
        "%m/%d/%y, %I:%M\u202f%p",
        "%d.%m.%Y %H.%M",
        "%m.%d.%Y %H:%M",
        "%d-%b-%Y %Hh%M",
        "%d%b%Y:%H:%M:%S",
        "%B %d, %Y at %I:%M %p",
        "%a, %d %b %Y %H:%M:%S GMT",
        "%a %b %d %H:%M:%S UTC %Y",
        "%H:%M %d/%m/%Y",
        "%Y年%m月%d日 %H:%M",
        "%Y%m%d%H%M",
        "%Y%m%d%H%M%S",
        "%Y%m%dT%H%M%SZ",
        "%Y%m%d %H%M",
        " %Y-%m-%d  %H:%M ",
    ],
)
def test_text(pattern):
    assert read({"time": spelt(pattern)}) == TIMES.tolist()


FORMS = {
    "offset": {"time": spelt("%Y-%m-%dT%H:%M:%S+01:00", PARIS)},
    "western offset": {"time": spelt("%Y-%m-%d %H:%M -0330", TIMES - pd.Timedelta(hours=3.5))},
    "zone name": {"time": spelt("%Y-%m-%d %H:%M CET", PARIS)},
    "zone in heading": {"Time (UTC+1)": spelt("%Y-%m-%d %H:%M", PARIS)},
    "zone column": {"time": spelt("%Y-%m-%d %H:%M", PARIS), "tz": "Europe/Paris"},
    "zone column by datetimes": {"time": PARIS, "timezone": "+01:00"},
    "mixed": {"time": ["2021-02-01T00:58+01:00", "31 Jan 2021 23:59Z", "2021-02-01T00:07Z"]},
    "aware": {"time": PARIS.dt.tz_localize("Europe/Paris")},
    "objects": {"time": pd.Series([time.to_pydatetime() for time in TIMES], dtype=object)},
    "categories": {"time": spelt("%Y-%m-%d %H:%M").astype("category")},
    "periods": {"time": TIMES.dt.to_period("min")},
    "unix": {"timestamp": EPOCH},
    "unix text": {"timestamp": EPOCH.astype(str)},
    "unix ms": {"time": EPOCH * 1000},
    "unix ns": {"time": EPOCH * 10**9},
    "since": {"time (minutes since 2021-01-31 23:00)": [58, 59, 67]},
    "spreadsheet days": {"time": np.round(EPOCH / 86400 + 25569, 8)},
    "packed": {"time": spelt("%Y%m%d%H%M").astype(int)},
    "only a date column": {"Date": spelt("%Y-%m-%d %H:%M")},
    "date and time": {"date": spelt("%d/%m/%Y"), "time": spelt("%H:%M:%S")},
    "date and hhmm": {"date": spelt("%Y%m%d").astype(int), "time": [2358, 2359, 7]},
    "date and hhmmss": {"date": spelt("%Y%m%d"), "time": spelt("%H%M%S")},
    "date and seconds": {"date": spelt("%Y-%m-%d"), "time_s": EPOCH % 86400},
    "date and duration": {"date": TIMES.dt.normalize(), "time": TIMES - TIMES.dt.normalize()},
    "date and clock objects": {"date": TIMES.dt.date, "time": TIMES.dt.time},
    "clock in 1900": {"date": TIMES.dt.date, "time": pd.to_datetime(spelt("1900-01-01 %H:%M"))},
    "spreadsheet parts": {"date": EPOCH // 86400 + 25569, "time": EPOCH % 86400 / 86400},
    "parts": {"YEAR": 2021, "Month": [1, 1, 2], "day": [31, 31, 1], "hour": [23, 23, 0]}
    | {"minute": [58, 59, 7]},
    "short parts": {
        "YY": 21,
        "MM": [1, 1, 2],
        "DD": [31, 31, 1],
        "hh": [23, 23, 0],
        "mm": [58, 59, 7],
    },
    "coarse spreadsheet days": {"time": np.round(EPOCH / 86400 + 25569, 4)},
    "decimal hours": {"time (hours since 2021-01-31)": [23.967, 23.983, 24.117]},
    "day of year": {"year": 21, "doy": [31, 31, 32], "time": spelt("%H:%M")},
}


@pytest.mark.parametrize("form", FORMS)
def test_forms(form):
    assert read(FORMS[form]) == TIMES.tolist()


def test_times_in_the_index():
    table = pd.DataFrame({"aircraft": "A", "height": [1, 2, 3]}, index=pd.DatetimeIndex(TIMES))
    assert interpret_reports(table).canonical["time"].tolist() == TIMES.tolist()


def test_midnight_as_24_00():
    assert read({"time": ["2021-01-31 24:00"]}) == [pd.Timestamp("2021-02-01")]


@pytest.mark.parametrize(
    ("order", "expected"), [("dmy", "2003-02-01"), ("mdy", "2003-01-02"), ("ymd", "2001-02-03")]
)
def test_the_date_order_can_be_given(order, expected):
    assert read({"time": ["01/02/03 00:00"]}, date_order=order) == [pd.Timestamp(expected)]


def test_a_pattern_in_the_heading_gives_the_date_order():
    columns = {"Date (mm/dd/yyyy)": ["01/02/2021"], "Time (hh:mm)": ["00:00"]}
    assert read(columns) == [pd.Timestamp("2021-01-02")]


def test_a_named_zone_follows_summer_time_and_never_guesses_the_repeated_hour():
    local = ["2021-10-31 01:30", "2021-10-31 02:30", "2021-10-31 03:30"]
    expected = [pd.Timestamp("2021-10-30 23:30"), pd.NaT, pd.Timestamp("2021-10-31 02:30")]
    assert read({"time": local}, units={"time": "Europe/Paris"}) == expected


@pytest.mark.parametrize(
    ("columns", "cause"),
    [
        ({"time": ["01/02/2021 10:00"]}, "could be read as dmy or mdy.*--date-order dmy"),
        ({"time": ["21/01/23 10:00"]}, "dmy or ymd"),
        ({"time": ["13/02/2021 10:00", "02/14/2021 10:00"]}, "different orders"),
        ({"time": ["2021-01-01 10:00+02:00", "2021-01-01 10:01"]}, "some have none"),
        ({"time": ["2021-01-01 10:00 IST"]}, "IST"),
        ({"time": ["2021-01-01", "2021-01-02"]}, "no time of day"),
        ({"date": TIMES.dt.normalize()}, "no time of day"),
        ({"time": [20210101, 20210102]}, "no time of day"),
        ({"time": ["23:59", "00:01"]}, "span midnight"),
        ({"day": [1, 2], "time": ["10:00", "10:00"]}, "part of a date"),
        ({"time": [1258, 1259, 1300, 1301]}, "time=hhmm"),
        ({"time": [130700, 130800, 130900]}, "time=hhmmss"),
        ({"time": [13.0, 13.0167, 13.0333]}, "hours or days"),
        ({"time": [1501312358, 1501312359]}, "yymmddhhmm"),
        ({"time": [2021013122, 2021013123]}, "lack minutes"),
        ({"time": [59237.54653, 59237.54722]}, "time=days"),
        ({"date": "2021-01-01", "time": [13, 14]}, "not clearly clock times"),
        ({"time (fortnights)": [0, 1, 2]}, "'fortnights'.*unknown"),
        ({"date": "2021-01-01", "time": [0, 60, 180]}, "time=s"),
        ({"time": EPOCH.astype(np.float32)}, "float32"),
        ({"time": ["1.61214E+09", "1.61214E+09"]}, "rounded"),
        ({"time": ["07:00.0", "08:00.0"]}, "cannot be read as time"),
    ],
)
def test_ambiguous_times_are_refused(columns, cause):
    with pytest.raises(InputError, match=cause):
        read(columns)


@pytest.mark.parametrize(
    "bad", ["soon", "0001-01-01T00:00Z", "2021-02-30T10:00:00Z", "2021-02-01 25:00", "2021-02-01"]
)
def test_one_bad_time_costs_one_row(bad):
    understood = understand({"time": [*spelt("%Y-%m-%dT%H:%MZ"), bad, None]})
    assert understood.canonical["time"].tolist() == [*TIMES, pd.NaT, pd.NaT]
    assert any("1 unreadable cell" in note and bad in note for note in understood.notes)


def test_markers_among_unix_times_are_missing():
    assert read({"time": [*EPOCH, 0, -9999]}) == [*TIMES, pd.NaT, pd.NaT]


@pytest.mark.parametrize(
    ("column", "later"),
    [
        ({"time": [0, 60, 120]}, [1.5, 61.5, 121.5]),
        ({"time": [600, 720, 840]}, [601.5, 721.5, 841.5]),
        ({"time_min": [0, 1, 2]}, [0.025, 1.025, 2.025]),
        ({"time": EPOCH * 1000}, list(EPOCH * 1000 + 1500)),
        ({"time": pd.to_timedelta([0], "s")}, [pd.Timedelta(seconds=1.5)]),
        ({"time": ["2021-01-01 10:00"]}, [pd.Timestamp("2021-01-01 10:00:01.5")]),
        ({"time": ["2021-01-01T10:00Z"]}, [pd.Timestamp("2021-01-01 10:00:01.5Z")]),
    ],
)
def test_times_are_given_back_in_kind(column, later):
    understood = understand(column)
    shifted = understood.canonical["time"].to_numpy() + np.timedelta64(1500, "ms")
    assert pd.Series(understood._form.time_style.restore(shifted)).tolist() == later


def test_aware_times_come_back_in_their_zone():
    zone = datetime.timezone(datetime.timedelta(hours=9))
    given = TIMES.dt.tz_localize(zone).dt.as_unit("us")
    understood = understand({"time": given})
    restored = understood._form.time_style.restore(understood.canonical["time"].to_numpy())
    pd.testing.assert_series_equal(pd.Series(restored), given)
