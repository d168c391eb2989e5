"""NCEP's files, written bit by bit from a cut-down copy of the layout in its table."""

import io

import numpy as np
import pandas as pd
import pytest

pytest.importorskip("eccodes")
pytest.importorskip("earth2bufr")

from jaxsplines._errors import InputError
from jaxsplines.reports import read_reports
from jaxsplines.reports._formats import _content
from jaxsplines.reports._formats._bufr._reader import read_bufr
from jaxsplines.reports._layouts._ncep import is_prepbufr, plain_columns
from tests.reports.formats.bufr_messages import amdar, bits, framed, listed

# Mnemonic, descriptor, width, scale and reference.
ELEMENTS = """BYTCNT 63000 16 0 0, BITPAD 63255 1 0 0, DRF1BIT 31000 1 0 0, DRF8BIT 31001 8 0 0,
    SID 1194 64 0 0, XOB 6240 16 2 -18000, YOB 5002 15 2 -9000, DHR 4215 23 5 -2400000,
    ELV 10199 17 0 -1000, TYP 55007 10 0 0, RSRD 35200 9 0 0, IALR 10082 17 3 -65536,
    CAT 8193 6 0 0, ZOB 10007 17 0 -1000, ZQM 10246 5 0 0, TOB 12245 14 1 -2732, TQM 12246 5 0 0,
    TPC 12247 5 0 0, TFC 12249 14 1 -2732, QFC 13249 16 0 0, UOB 11003 13 1 -4096,
    VOB 11004 13 1 -4096, XDR 6241 16 2 -18000, YDR 5241 15 2 -9000, HRDR 4218 23 5 -2400000,
    ACRN 1008 64 0 0, YEAR 4001 12 0 0, MNTH 4002 4 0 0, DAYS 4003 6 0 0, HOUR 4004 5 0 0,
    MINU 4005 6 0 0, HMSL 7002 16 -1 -40, FLVLST 7010 16 0 -1024, TMDB 12101 16 2 0,
    QMAT 33193 4 0 0"""
# As in NCEP's tables, <X> is optional, {X} is a list and [X] is a stack of events.
SEQUENCES = {
    "AIRCAR": (348103, "HEADR {PRSLEVLA}"),
    "AIRCFT": (348104, "HEADR PRSLEVLA"),
    "ADPSFC": (348109, "HEADR"),
    "NC004010": (348110, "ACRN YEAR MNTH DAYS HOUR MINU FLVLST HMSL TMDB QMAT <RSRD_SEQ>"),
    "HEADR": (348001, "SID XOB YOB DHR ELV TYP <RSRD_SEQ>"),
    "RSRD_SEQ": (348081, "RSRD"),
    "PRSLEVLA": (348040, "IALR CAT [Z__EVENT] <T___INFO> [W__EVENT] <DRFTINFO>"),
    "Z__EVENT": (348174, "ZOB ZQM"),
    "T___INFO": (348143, "[T__EVENT] TFC QFC"),
    "T__EVENT": (348173, "TOB TQM TPC"),
    "W__EVENT": (348175, "UOB VOB"),
    "DRFTINFO": (348155, "XDR YDR HRDR"),
    "VIRTMP": (363008, ""),
}
TABLE_B = {name: list(map(int, rest)) for name, *rest in map(str.split, ELEMENTS.split(","))}
CODES = {name: entry[0] for name, entry in (TABLE_B | SEQUENCES).items()}
BRACKETS = {"{": (360002, 31001), "[": (360003, 31001), "<": (360004, 31000)}


def members(text, stored):
    """A sequence as the table messages hold it, or as plain BUFR descriptors."""
    for word in text.split():
        if word[0] in BRACKETS:
            yield from [BRACKETS[word[0]][0]] if stored else [101000, BRACKETS[word[0]][1]]
        yield CODES[word.strip("{}[]<>")]


def units(name):
    return "CCITT IA5" if name in ("SID", "ACRN") else "NUMERIC"


def table_messages():
    def counted(entries):
        return bytes([len(entries)]) + "".join(entries).encode()

    types = [f"{code % 1000:03}{name:64}" for name, (code, _) in list(SEQUENCES.items())[:4]]
    elements = [
        f"{code:06}{name:64}{units(name):24}{scale:<+4}{reference:<+11}{width:<3}"
        for name, (code, width, scale, reference) in TABLE_B.items()
    ]
    named = {name: (code, list(members(text, True))) for name, (code, text) in SEQUENCES.items()}
    for name, (code, factor) in zip(
        ("DRP8BIT", "DRPSTAK", "DRP1BIT"), BRACKETS.values(), strict=True
    ):
        named[name] = (code, [101000, factor])
    sequences = [
        f"{code}{name:64}{chr(len(inner))}" + "".join(f"{member:06}" for member in inner)
        for name, (code, inner) in named.items()
    ]
    layout = [103000, 31001, 1, 2, 3, 101000, 31001, 300004]
    layout += [105000, 31001, 300003, 205064, 101000, 31001, 30]
    parts = [(types, elements[:12], []), ([], elements[12:], []), ([], [], sequences)]
    return [
        framed(layout, b"".join(map(counted, part)), 1, category=11, version=13, edition=3)
        for part in parts
    ]


def message(name, *subsets, date=(2021, 1, 1, 0, 0), edition=3):
    tables = {code: (*rest, units(mnemonic)) for mnemonic, (code, *rest) in TABLE_B.items()}
    tables |= {code: list(members(text, False)) for code, text in SEQUENCES.values()}
    data = ""
    for values in subsets:
        body = bits([listed([CODES[name]], values, tables)])
        padding = 8 - len(body) % 8
        data += f"{(len(body) + padding) // 8 + 3:016b}{body}{padding:08b}" + "0" * padding
    layout = [63000, CODES[name], 102000, 31001, 206001, 63255]
    header = {"category": CODES[name] % 1000, "version": 13, "date": date, "edition": edition}
    return framed(layout, data, len(subsets), **header)


def header(name="N1", hours=-0.5, kind=130, restriction=None):
    return [name, 255.5, 40, hours, 1500, kind, *([1, restriction] if restriction else [0])]


def level(
    heights=((1500, 1),), events=(), wind=(), drift=(), rate=None, kind=6, guess=(None, None)
):
    def stack(entries):
        return [len(entries), *(value for entry in entries for value in entry)]

    mass = [1, *stack(events), *guess] if events else [0]
    return [rate, kind, *stack(heights), *mass, *stack(wind), *stack([drift] if drift else [])]


def single(**given):
    return message("AIRCFT", header() + level(**given))


def read(*messages):
    return read_bufr(b"".join([*table_messages(), *messages]))


@pytest.mark.parametrize("markers", [None, "big", "little"])
def test_mass_and_wind_rows_in_the_order_of_the_file(markers):
    mass = header(restriction=256) + level(events=[(-5.5, 13, 15), (-4, 2, 1)], rate=-6.25)
    wind = header(kind=230) + level([(1510, 3), (1500, 2)], wind=[(3, -4), (9, 9)])
    other = [*header("N2", 1.25, 133), 1, *level(events=[(10, 1, 15)])]
    records = [*table_messages(), message("AIRCFT", mass), message("ADPSFC", header())]
    records += [message("AIRCAR", other), message("AIRCFT", wind)]
    if markers:
        records = [record + b"\0" * (-len(record) % 8) for record in records]
        records = [r.join([len(r).to_bytes(4, markers)] * 2) for r in records]
    reports = read_reports(io.BytesIO(b"".join(records)))
    assert "PREPBUFR, 3 aircraft messages; 1 message not from" in reports.attrs["notes"][0]
    assert reports["aircraft"].tolist() == ["N1", "N2", "N1"]
    assert reports["time"].dt.strftime("%y %H:%M").tolist() == ["20 23:30", "21 01:15", "20 23:30"]
    expected = {
        "height": [1500, 1500, 1510],
        "longitude": [-104.5] * 3,
        "temperature": [267.65, 283.15, np.nan],
        "wind_speed": [np.nan, np.nan, 5],
        "reported_vertical_speed": [-6.25, np.nan, np.nan],
        "RSRD": [256, np.nan, np.nan],
        "TQM": [13, 1, np.nan],
    }
    for name, values in expected.items():
        np.testing.assert_array_equal(reports[name], values, name)
    assert reports["temperature_quality"].fillna("").tolist() == ["rejected", "good", ""]
    assert reports["height_quality"].tolist() == ["good", "good", "suspect"]


def test_each_level_of_a_profile_has_its_own_time_and_place():
    levels = level([(300, 1)], drift=(10, 50, 0.1), rate=8, events=[(15, 1, 15)])
    levels += level([(700, 1)], drift=(10.1, 50.2, 0.125), kind=7, wind=[(1, 2)])
    levels += level([])
    profile, empty = [*header(kind=433), 3, *levels], [*header("N2", kind=333), 0]
    table = read(message("AIRCAR", empty, profile, [*header("N3", kind=333), 1, *level()])).table
    assert table["aircraft"].tolist() == ["N2", "N1", "N1", "N1", "N3"]
    seconds = (table["time"] - pd.Timestamp("2021-01-01")).dt.total_seconds()
    np.testing.assert_array_equal(seconds, [-1800, 360, 450, np.nan, -1800])
    np.testing.assert_array_equal(table["height"], [1500, 300, 700, np.nan, 1500])
    np.testing.assert_array_equal(table["latitude"], [40, 50, 50.2, np.nan, 40])
    np.testing.assert_array_equal(table["IALR"], [np.nan, 8, np.nan, np.nan, np.nan])
    np.testing.assert_array_equal(table["temperature"], [np.nan, 288.15, np.nan, np.nan, np.nan])
    assert table["time_interpolated"].tolist() == [False, False, True, False, False]


def test_temperature_and_background_are_sensible():
    stacks = [[(22, 2, 8), (20, 2, 1)], [(22, 1, 15), (22, 2, 8), (20, 2, 1)], [(22, 2, 8)]]
    rows = [header() + level(events=stack, guess=(21, 10000)) for stack in [*stacks, [(20, 2, 1)]]]
    table = read(message("AIRCFT", *rows)).table
    assert table["TOB"].tolist() == [22, 22, 22, 20]
    np.testing.assert_array_equal(table["temperature"], [293.15, 293.15, np.nan, 293.15])
    background = 294.15 / (1 + (461.5 / 287.05 - 1) * 0.01)
    np.testing.assert_allclose(table["background_temperature"], background, atol=2e-3)
    np.testing.assert_allclose(table["temperature_departure"][0], 293.15 - background, atol=2e-3)


@pytest.mark.parametrize("edition", [3, 4])
@pytest.mark.parametrize("date", [(1958, 3, 1, 6, 0), (2000, 1, 1, 12, 0), (2024, 2, 29, 3, 45)])
def test_the_cycle_is_the_date_of_the_message(date, edition):
    table = read(message("AIRCFT", header(hours=0) + level(), date=date, edition=edition)).table
    assert table["time"].tolist() == [pd.Timestamp(*date)]


def test_joined_files_each_use_their_own_tables():
    wider = b"".join(table_messages()).replace(b"+0  -1000      17 ", b"+0  -2000      17 ")
    table = read(single(), wider, single(), amdar("W", 1, 600)).table
    assert table["height"].tolist() == [1500, 500, 600]


@pytest.mark.parametrize(
    "damage",
    [
        lambda good: good[:-9],
        lambda good: good[:50] + b"\xff" + good[51:],  # the length of the subset
        lambda good: good[:31] + b"\x05" + good[32:],  # the number of subsets
        lambda good: good[:65] + b"\xff" * 9 + good[74:],  # the depth of a stack
    ],
)
def test_a_damaged_message_is_counted(damage):
    source = read(single(), damage(single(heights=[(9, 1)])), single())
    assert source.table["height"].tolist() == [1500, 1500]
    assert [loss[:2] for loss in source.losses] == ["1 "]


@pytest.mark.parametrize("lost", [0, 1, 2])
def test_nothing_is_read_with_part_of_the_tables(lost):
    tables = table_messages()
    tables[lost] = tables[lost][:-20]
    with pytest.raises(InputError, match=r"1 corrupt .* tables that are missing"):
        read_bufr(b"".join([*tables, single()]))


def test_a_file_with_no_aircraft_says_so():
    with pytest.raises(InputError, match=r"no aircraft report.*1 message not from aircraft"):
        read(message("ADPSFC", header()))


def test_levels_count_towards_the_size_limit(monkeypatch):
    monkeypatch.setattr(_content, "MAX_ROWS", 100)
    with pytest.raises(InputError, match="more than the limit"):
        read(message("AIRCAR", [*header(kind=433), 200, *level([]) * 200]))


def test_a_dump_of_tamdar_takes_the_pressure_altitude():
    source = read(message("NC004010", ["T1", 2021, 1, 1, 0, 5, 1560, 1500, 270, 14, 1, 128]))
    assert source.notes[0].startswith("NCEP BUFR dump")
    expected = {"aircraft": "T1", "time": pd.Timestamp("2021-01-01 00:05"), "height": 1500}
    expected |= {"temperature": 270, "RSRD": 128, "QMAT": 14, "temperature_quality": "rejected"}
    assert source.table.to_dict("records") == [expected]


def test_an_exported_table_has_the_same_meaning():
    export = {"SID": "A", "DHR": 1, "ZOB": [10e10, 900], "ELV": 800, "DDO": 90, "FFO": 36}
    export |= {"TOB": 22, "TPC": [8, 1], "QOB": 10000, "POAF": [7, 6]}
    assert is_prepbufr(export) and not is_prepbufr(["SID", "ZOB"])
    plain = plain_columns(pd.DataFrame(export, index=[7, 3]))
    assert plain["height"].to_dict() == {7: 800, 3: 900}
    assert plain["flight_phase"].fillna("").tolist() == ["", "descending"]
    np.testing.assert_allclose(plain["wind_speed"], 18.52)
    np.testing.assert_allclose(plain["temperature"], [293.367, 295.15], atol=1e-3)


def test_the_real_file(shared_data):
    reports = read_reports(shared_data / "prepbufr" / "prepqm89010112.gz")
    expected = pd.read_csv(shared_data / "prepbufr" / "aircraft_rows.csv")
    assert len(expected) == 2794
    pd.testing.assert_frame_equal(reports[list(expected)], expected, check_exact=True)
    assert reports["time"][0] == pd.Timestamp("1989-01-01 09:12Z")


def test_a_count_that_runs_off_a_long_message_costs_only_that_message():
    good = message("AIRCAR", *[[*header(), 1, *level()]] * 300)
    source = read(good, good[:71] + b"\xff" * 4 + good[75:], good)
    assert len(source.table) == 600
    assert source.losses[0].startswith("1 message skipped as corrupt")


def test_tables_that_do_not_fit_the_data_give_an_error():
    tables = b"".join(table_messages()).replace(b"+0  -1000      17 ", b"+0  -1000      47 ")
    with pytest.raises(InputError, match="40 messages skipped as corrupt"):
        read_bufr(tables + single() * 40)
