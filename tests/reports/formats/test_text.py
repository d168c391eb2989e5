"""The same few reports, saved as people save them, must all read alike."""

import bz2
import csv
import gzip
import io
import lzma
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest

from jaxsplines._errors import InputError
from jaxsplines.reports import interpret_reports
from jaxsplines.reports._formats import _content
from jaxsplines.reports._formats._text import _reading
from jaxsplines.reports._reading import read_reports
from jaxsplines.reports._writing import write_reports

HEADER = "aircraft,time,height,latitude,longitude,wind_direction,wind_speed,remark"
ROWS = [
    "007,2021-01-23T13:07:00Z,3968.5,48.52,-3.76,19,18.7,Zürich",
    "7,2021-01-23T13:08:00Z,1200,48.57,-3.66,20,17.8,1.10",
    "1E10,2021-01-23T13:08:30Z,825.2,-48.55,3.71,,,fine",
]
CLEAN = "\n".join([HEADER, *ROWS]) + "\n"
EXPECTED = {
    "aircraft": ["007", "7", "1E10"],
    "time": list(pd.Timestamp("2021-01-23 13:07Z") + pd.to_timedelta([0, 60, 90], "s")),
    "height": [3968.5, 1200, 825.2],
    "latitude": [48.52, 48.57, -48.55],
    "longitude": [-3.76, -3.66, 3.71],
    "wind_direction": [19, 20, -1],
    "wind_speed": [18.7, 17.8, -1],
    "remark": ["Zürich", "1.10", "fine"],
}


def read(content, **options):
    return read_reports(
        io.BytesIO(content.encode() if isinstance(content, str) else content), **options
    )


def zipped(**members):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return stream.getvalue()


def quoted(text):
    stream = io.StringIO()
    csv.writer(stream, quoting=csv.QUOTE_ALL).writerows(csv.reader(io.StringIO(text)))
    return stream.getvalue()


def numbered(heading):
    return "\n".join([heading + HEADER, *(f"{n},{row}" for n, row in enumerate(ROWS, 1))])


EUROPEAN = CLEAN.replace(",", ";").replace(".", ",").replace("1,10", "1.10")
SAVED = {
    "clean": CLEAN,
    **{
        name: CLEAN.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")
    },
    "windows line ends": CLEAN.replace("\n", "\r\n") + "\x1a",
    "doubled line ends": CLEAN.replace("\n", "\r\r\n"),
    "old mac line ends": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "tabs in utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "bars": CLEAN.replace(",", "|"),
    "aligned": "# " + CLEAN.replace(",,,", ",NaN,NaN,").replace(",", "   "),
    "spaces after commas": CLEAN.replace(",", ", "),
    "decimal commas": EUROPEAN,
    "thousands points": EUROPEAN.replace("3968", "3.968").replace("1200", "1.200"),
    "thousands spaces": EUROPEAN.replace("3968", "3\u202f968").replace("1200", "1 200"),
    "thousands commas": CLEAN.replace("3968.5", '"3,968.5"').replace("1200", '"1,200"'),
    "separator hint": "sep=;\n" + EUROPEAN,
    "quoted": quoted(CLEAN),
    "title": "Aircraft reports, by time\n# made 2021-01-24\n\n" + CLEAN,
    "title that lists the columns": "# time, aircraft, height, lon, lat, wspd, wdir\n" + CLEAN,
    "padded title": "Aircraft time and height,,,,,,,\n,,,,,,,\n" + CLEAN,
    "blank rows": CLEAN.replace("\n", "\n\n,,,,,,,\n  \n"),
    "ruled rows": "```\n" + CLEAN.replace("remark\n", "remark\n-,-,-,-,-,-,-,-\n") + "```\n",
    "comments": CLEAN + "# checked, twice\n",
    "units row": CLEAN.replace("remark\n", "remark\n,UTC,m,deg,deg,deg,m/s,\n"),
    "index": numbered(","),
    "row names": numbered(""),
    "trailing separators": "\n".join([HEADER, *(row + "," for row in ROWS)]),
    "joined files": "\n".join([HEADER, ROWS[0], "\ufeff" + HEADER, *ROWS[1:]]),
    "capitals": CLEAN.replace(HEADER[:-7], HEADER[:-7].upper()),
    "typographic minus": CLEAN.replace(",-", ",\u2212"),
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "zip": zipped(reports=CLEAN),
}


@pytest.mark.parametrize("form", SAVED)
def test_saved_forms(form):
    reports = read(SAVED[form])[list(EXPECTED)]
    assert reports.fillna({"wind_direction": -1, "wind_speed": -1}).to_dict("list") == EXPECTED


def test_a_canonical_file_gains_and_loses_no_column():
    assert list(read(CLEAN)) == HEADER.split(",")


def test_the_table_can_be_edited():
    reports = read(CLEAN)
    reports.loc[0, ["time", "height"]] = [reports["time"][1], 5.0]
    assert reports["height"].tolist() == [5.0, *EXPECTED["height"][1:]]


def test_numbers_are_read_to_the_last_digit():
    heights = np.random.default_rng(0).uniform(0, 1e4, 200).tolist()
    text = "aircraft,time,height\n" + "".join(f"A,{60 * n},{z!r}\n" for n, z in enumerate(heights))
    assert read(text)["height"].tolist() == heights


def test_a_column_that_gives_up_its_name_is_kept():
    text = "aircraft,time,height,height_as_given\nA,23/01/2021 13:07,1000,x\n"
    first = read(text, units={"height": "ft"}).iloc[0]
    assert first.to_dict() == {
        "aircraft": "A",
        "time_as_given": "23/01/2021 13:07",
        "height_as_given_2": 1000,
        "height_as_given": "x",
        "time": pd.Timestamp("2021-01-23 13:07Z"),
        "height": 304.8,
    }


def test_other_columns_become_numbers_only_if_nothing_is_lost():
    reports = read("aircraft,time,height,a,b,c,c\nA,0,0,250.5,012,1,1E5\nA,60,9,,13,2,2\n")
    np.testing.assert_array_equal(reports["a"], [250.5, np.nan])
    kept = {"b": ["012", "13"], "c": [1, 2], "c_2": ["1E5", "2"]}
    assert reports[list(kept)].to_dict("list") == kept


def test_units_under_the_header_or_across_lines_are_applied():
    assert read("id,time,altitude\n,s,ft\nA,0,1000\n")["height"].tolist() == [304.8]
    assert read('id,time,"altitude\n(ft)"\nA,0,1000\n')["height"].tolist() == [304.8]


def test_a_column_of_units_is_applied_once(tmp_path):
    reports = read("id,time,height,height_unit\nA,0,1000,ft\nA,60,1000,m\n")
    write_reports(reports, tmp_path / "again.csv")
    for table in (
        reports,
        interpret_reports(reports).canonical,
        read_reports(tmp_path / "again.csv"),
    ):
        assert table["height"].tolist() == [304.8, 1000]


def test_another_code_page_is_noted_and_can_be_named():
    content = CLEAN.replace("Zürich", "Москва").encode("cp1251")
    assert "--encoding" in read(content).attrs["notes"][0]
    assert read(content, encoding="cp1251")["remark"][0] == "Москва"


@pytest.mark.parametrize(
    "line", ["B,2021-01-23T13:09:00Z,1,200,48.5,3.7,20,9,ok\n", "B,2021-01-23T13:09:00Z,12"]
)
def test_a_line_that_does_not_fit_is_kept_but_not_believed(line):
    with pytest.warns(UserWarning, match="line 5"):
        reports = read(CLEAN + line)
    np.testing.assert_array_equal(reports["height"], [*EXPECTED["height"], np.nan])
    assert reports["unread_line"][3] == line.strip()


def test_several_files_and_standard_input(tmp_path, monkeypatch):
    first = tmp_path / "first.csv"
    first.write_text("Reg;Date;Time;Alt [ft]\nA;23.01.2021;13:06;1000\n")
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(SAVED["gzip"])))
    reports = read_reports([first, "-"])
    assert reports["aircraft"].tolist() == ["A", *EXPECTED["aircraft"]]
    assert reports["height"].tolist() == [304.8, *EXPECTED["height"]]
    assert reports["time"][0] == pd.Timestamp("2021-01-23 13:06Z")
    assert "height from 'Alt [ft]' (ft)" in reports.attrs["notes"][0]
    assert reports.attrs["notes"][1].startswith("standard input: 3 reports")


def test_a_unit_for_one_file_cannot_rescale_another():
    files = [io.StringIO(f"id,time,{name}\nA,0,1000\n") for name in ("altitude", "altitude_m")]
    with pytest.raises(InputError, match="marked as 'm', but height=ft"):
        read_reports(files, units={"height": "ft"})


def test_files_without_ids_are_one_aircraft_each(tmp_path):
    paths = [tmp_path / name for name in ("a.csv", "b.csv")]
    for path in paths:
        path.write_text("time,height\n0,0\n60,600\n")
    reports = read_reports(paths, columns={"aircraft": None})
    assert pd.factorize(reports["aircraft"])[0].tolist() == [0, 0, 1, 1]


REFUSED = [
    (b"", "is empty"),
    (b"\xef\xbb\xbf\r\n", "is empty"),
    (b"GRIB\0\0\0\x02" + bytes(40), "GRIB"),
    (b"\xd0\xcf\x11\xe0" + bytes(40), r"\.xls"),
    (b'[{"aircraft": "A"}]', "JSON"),
    (bytes(range(256)) * 4, "not text"),
    (SAVED["gzip"][:-20], "cut short"),
    (zipped(a=CLEAN, b=CLEAN), "several files"),
    (b"x" * 200_000, "not a table"),
    (CLEAN.replace("fine", "\0"), "line 4 holds a zero byte"),
    (CLEAN.replace("Zürich", '"open'), "quotation mark on line 2"),
    (CLEAN.replace(".", ","), "header's 8 cells, the first being line 2"),
    ("\n".join(ROWS), "no column for time or height or aircraft"),
    ("aircraft,time,level\nA,0,0\n", "--column height=NAME.*'aircraft', 'time', 'level'"),
    (CLEAN + CLEAN.replace("height", "alt_ft"), "row 4 is a second, different header"),
    ("aircraft,time,height\n" + "A,0,0\n" * 5 + CLEAN.replace(",height", ",alt_ft"), "line 7"),
    ("time,height\n0,0\n", "--column aircraft="),
    ("aircraft,time,height,height\nA,0,1,2\n", "could both be height"),
    ('aircraft,time,height\nA,0,"1,200"\nA,60,900\n', "--decimal"),
    ("aircraft;time;height\nA;0;900\nA;60;1.500\n", "'1.500'.*--decimal"),
    ("Heights in feet\naircraft,time,height\nA,0,900\n", "mentions feet"),
]


@pytest.mark.parametrize(("content", "cause"), REFUSED, ids=[cause for _, cause in REFUSED])
def test_refusals_name_their_cause_in_one_line(content, cause):
    with pytest.raises(InputError, match=cause) as refusal:
        read(content)
    assert "\n" not in str(refusal.value)


@pytest.mark.parametrize(("mark", "height"), [(".", 1200), (",", 1.2)])
def test_the_decimal_mark_can_be_given(mark, height):
    assert read("aircraft;time;height\nA;0;1,200\n", decimal=mark)["height"][0] == height


@pytest.mark.parametrize("pack", [bytes, gzip.compress, lambda content: zipped(a=content)])
def test_the_size_limit_holds_after_decompression(pack, monkeypatch):
    monkeypatch.setattr(_content, "MAX_BYTES", 10_000)
    assert len(read(pack((CLEAN + "\n" * 9000).encode()))) == 3
    with pytest.raises(InputError, match="limit"):
        read(pack((CLEAN + "\n" * 10_000).encode()))


@pytest.mark.parametrize(
    ("name", "rows", "second"),
    [
        ("JL516_3376ab31.csv", 305, ("JAL516", "2024-01-02 07:27:38Z", 550, 42.770142)),
        ("flight_a319_opensky.csv", 116, ("3946e9", "2018-01-02 19:54Z", 9475, 49.15342712402346)),
    ],
)
def test_real_tracks(shared_data, name, rows, second):
    reports = read_reports(shared_data / "tracks" / name)
    aircraft, time, feet, latitude = second
    assert len(reports) == rows
    assert reports.loc[1, ["aircraft", "time", "height", "latitude"]].tolist() == [
        aircraft,
        pd.Timestamp(time),
        pytest.approx(feet * 0.3048),
        latitude,
    ]


@pytest.mark.parametrize("mark", [b"", b"\xef\xbb\xbf"])
def test_a_stray_byte_does_not_spoil_the_rest_of_utf8(mark):
    text = mark + "aircraft,time,height,remark\nŁódź,0,1,Zürich\nŁódź,60,2,".encode() + b"5\xb0\n"
    reports = read(text)
    assert reports["aircraft"].tolist() == ["Łódź"] * 2
    assert reports["remark"].tolist() == ["Zürich", "5°"]
    assert "UTF-8 but for 1 byte" in reports.attrs["notes"][0]


@pytest.mark.parametrize(
    "odd", ["7", "-0", "007", "1.", ".5", "", "1e3", "-", "1.2.3", "9" * 25, " 4", "é"]
)
def test_arrow_and_pandas_split_cells_alike(odd, monkeypatch):
    body = f"A,1,0.1,x\nB,{odd},0.30000000000000004,\n,3,2,{odd}\n".encode()
    arguments = body, ",", ["id", "height", "lat", "note"], {1, 2}
    quick = _reading.split_cells(*arguments, spelt=True)
    monkeypatch.setattr(_reading, "_split_by_arrow", lambda *_: None)
    for found, expected in zip(quick, _reading.split_cells(*arguments, spelt=True), strict=True):
        pd.testing.assert_frame_equal(found, expected, check_exact=True, check_column_type=False)
