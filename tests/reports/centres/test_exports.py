import io

import numpy as np
import pandas as pd
import pytest

from jaxsplines.reports import interpret_reports, read_reports, write_reports

TIMES = pd.to_datetime(["2024-01-23 00:05:00", "2024-01-23 00:06:00"]).tolist()
EXPORTS = {
    "IODA": """MetaData/stationIdentification,MetaData/dateTime,MetaData/height,\
MetaData/stationElevation,MetaData/latitude,ObsValue/airTemperature,ObsValue/windSpeed
A1,1705968300,-3.3687953e+38,1524,48.5,270.15,5
A1,1705968360,-3.3687953e+38,3048,48.5,260.15,5
""",
    "IODA, older": """station_id@MetaData,datetime@MetaData,height@MetaData,latitude@MetaData,\
air_temperature@hofx,air_temperature@ObsValue,eastward_wind@ObsValue,northward_wind@ObsValue
A1,2024-01-23T00:05:00Z,1524,48.5,1,270.15,3,4
A1,2024-01-23T00:06:00Z,3048,48.5,1,260.15,3,4
""",
    "IODA, without groups": """stationIdentification,dateTime,stationElevation,latitude,\
airTemperature,windSpeed
A1,2024-01-23 00:05,1524,48.5,270.15,5
A1,2024-01-23 00:06,3048,48.5,260.15,5
""",
    "GSI": """Station_ID,Observation_Type,date_time,Time,Height,Latitude,Observation,wspd
A1,133,2024012303,-2.916666667,1524,48.5,270.15,5
A1,133,2024012303,-2.9,3048,48.5,260.15,5
""",
    "ODB-2": """  statid@hdr  date@hdr  time@hdr  stalt@hdr  lat@hdr  varno@body  obsvalue@body ff
  'A1      '  20240123  500  1524.000000  48.500000  2  270.150000  5
  'A1      '  20240123  600  3048.000000  48.500000  2  260.150000  5
""".replace("      '", "'"),
    "ODB-2, with types": """statid:STRING;date:INTEGER;time:INTEGER;stalt:REAL;lat:REAL;\
varno:INTEGER;initial_obsvalue:REAL;ff
A1;20240123;500;1524;48,5;2;270,15;5
A1;20240123;600;3048;48,5;2;260,15;5
""",
    "PREPBUFR": """cycle,SID,DHR,TYP,ELV,ZOB,YOB,TOB,UOB,VOB
2024012300,A1,0.083333333,133,1524,10e10,48.5,-3,3,4
2024012300,A1,0.1,133,0,3048,48.5,-13,3,4
""",
    "EMADDC": """# obs_id,date,time,Mid,lat,long,fl,wspd (m/s),wdir,temp,phase
1,20240123,000500,A1,48.5,8,50,5,270,270.15,5
2,20240123,000600,A1,48.5,8,100,5,270,260.15,5
""",
    "IAGOS": """tail,UTC_time,lat,baro_alt_AC,air_temp_AC,zon_wind_AC,mer_wind_AC
A1,2024-01-23T00:05:00Z,48.5,1524,270.15,3,4
A1,2024-01-23T00:06:00Z,48.5,3048,260.15,3,4
""",
}


def assert_is_the_climb(reports):
    found = reports.canonical
    assert found["aircraft"].tolist() == ["A1", "A1"]
    assert found["time"].dt.round("ms").tolist() == TIMES
    np.testing.assert_allclose(found[["height", "latitude"]], [[1524, 48.5], [3048, 48.5]])
    np.testing.assert_allclose(found["wind_speed"], 5)
    np.testing.assert_allclose(reports._details["temperature"], [270.15, 260.15])


def read(text, **options):
    return interpret_reports(io.StringIO(text), **options)


@pytest.mark.parametrize("layout", EXPORTS)
def test_exports_and_what_is_written_from_them(layout, tmp_path):
    assert_is_the_climb(reports := read("An export, of today\n" + EXPORTS[layout]))
    assert f"in the names of {layout.split(',')[0]}" in reports.notes[0]
    for name in ("out.csv", "out.parquet", "out.nc"):
        pytest.importorskip({"csv": "pandas", "parquet": "pyarrow", "nc": "xarray"}[name[4:]])
        write_reports(reports.table, tmp_path / name, as_given=reports)
        assert_is_the_climb(interpret_reports(tmp_path / name))


@pytest.mark.parametrize("layout", ["IODA", "GSI", "PREPBUFR", "IAGOS"])
def test_data_frames(layout):
    table = pd.read_csv(io.StringIO(EXPORTS[layout])).set_axis([7, 3])
    assert_is_the_climb(interpret_reports(table))
    assert_is_the_climb(interpret_reports(table.set_index(table.columns[1])))


def test_options_overrule_a_layout():
    reports = read(EXPORTS["GSI"], units={"height": "ft", "time": "hours since 2001-01-01 03:00"})
    np.testing.assert_allclose(reports.canonical["height"], [464.5152, 929.0304])
    assert reports.canonical["time"][1] == pd.Timestamp("2001-01-01 00:06")
    reports = read(EXPORTS["PREPBUFR"], columns={"height": "ELV"}, units={"height": "m"})
    assert reports.canonical["height"].tolist() == [1524, 0]
    pascals = "SID,DHR,POB\nA,0,85000\nA,0.1,80000\n"
    assert read(pascals, units={"pressure": "Pa"}).canonical["pressure"].tolist() == [85000, 80000]


def test_hours_with_no_analysis_time_still_give_the_intervals():
    reports = read("SID,DHR,POB\nA,-0.05,850\nA,0.1,800\n")
    assert reports.canonical["time"].diff()[1] == pd.Timedelta(minutes=9)
    assert reports.canonical["pressure"].tolist() == [85000, 80000]


def test_other_observing_systems_keep_their_rows_and_get_no_meaning():
    reports = read(EXPORTS["GSI"] + "72469,120,2024012303,0,1700,39.75,275,5\n")
    assert reports.table["Station_ID"].tolist()[2] == "72469"
    assert reports.canonical.loc[2, ["aircraft", "time", "height"]].isna().all()


def test_everyday_names_are_not_taken_for_a_layout():
    reports = read("Station_ID,Observation_Type,Time,Height\nA,AMDAR,2024-01-23T00:05:00Z,100\n")
    assert reports.canonical["time"][0] == TIMES[0]
    assert "IODA" not in read("id,time,height,metadata_a,metadata_b\nA,0,1,x,y\n").notes[0]


def test_an_export_whose_heights_were_turned_to_feet_is_questioned():
    with pytest.raises(ValueError, match="feet"):
        read("SID,DHR,POB,ZOB\nA,0,843,5000\nA,0.1,697,10000\n")


def test_typographic_minus_signs_do_not_hide_gsi():
    assert_is_the_climb(read(EXPORTS["GSI"].replace(",-", ",\u2212")))


def test_iagos_flights_are_told_apart_and_their_flags_kept(tmp_path):
    xarray = pytest.importorskip("xarray")
    variables = {
        "baro_alt_AC": [500.0, -9999.0],
        "air_temp_AC": [270.0, 269.0],
        "air_temp_AC_validity_flag": [0, 3],
    }
    for name, longitude in (("a.nc", 8.0), ("b.nc", 120.0)):
        columns = {
            key: ("UTC_time", v) for key, v in (variables | {"lon": [longitude] * 2}).items()
        }
        xarray.Dataset(columns, {"UTC_time": TIMES}).to_netcdf(tmp_path / name)
    reports = read_reports([tmp_path / "a.nc", tmp_path / "b.nc"])
    assert pd.factorize(reports["aircraft"])[0].tolist() == [0, 0, 1, 1]
    np.testing.assert_array_equal(reports["height"], [500, np.nan] * 2)
    assert reports["temperature_quality"].tolist() == ["good", "rejected"] * 2
