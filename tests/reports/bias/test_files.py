from dataclasses import replace

import netCDF4
import numpy as np
import pytest

from jaxsplines import InputError
from jaxsplines.reports import load_coefficients, save_coefficients
from tests.reports.bias.fleets import gsi_line

LINES = [
    gsi_line("00000500", 1, (0.671394, -0.0, 0.002692), (12, 0, 0), (0.1, 0.001, 2.6e-5), 202010),
    gsi_line("EU0001", 2, (-1.25, 0.02, 0), (0, 0, 0), (0, 0, 0), 111111),
]
# Version 1 of our own format, which every later release must open.
VERSION_1 = """\
{"format": "jaxsplines bias coefficients", "version": 1, "predictors": ["constant", "airspeed"], \
"time": "2024-03-01T05:59:00Z", "relative": true, "origin": "jaxsplines", "aircraft": [
{"id": "a long id, 007", "values": [0.25, 0.001], "covariance": [[0.04, -0.0001], \
[-0.0001, 1e-06]], "count": 31, "updated": null}
]}
"""


def loaded(folder, content):
    (folder / "given").write_bytes(content if isinstance(content, bytes) else content.encode())
    return load_coefficients(folder / "given")


def test_a_gsi_file_comes_back_unchanged(tmp_path):
    text = "! cycle 12\n" + gsi_line("ZZ", 7, (1, 2, 3), (4, 5, 6)) + "!\n" + "".join(LINES)
    found = loaded(tmp_path, text)
    assert found.aircraft == ("ZZ", "00000500", "EU0001")
    np.testing.assert_array_equal(found.variance[1], [0.1, 0.001, 2.6e-5])
    save_coefficients(found, tmp_path / "out.txt")
    assert (tmp_path / "out.txt").read_text() == text


@pytest.mark.parametrize("through", ["between.nc", "between.json"])
def test_gsi_coefficients_survive_the_other_formats_and_are_sorted(tmp_path, through):
    save_coefficients(loaded(tmp_path, "".join(reversed(LINES))), tmp_path / through)
    save_coefficients(loaded(tmp_path, (tmp_path / through).read_bytes()), tmp_path / "out")
    assert (tmp_path / "out").read_text() == "".join(LINES)


def test_jedis_file_has_the_converters_layout(tmp_path):
    save_coefficients(loaded(tmp_path, "".join(LINES)), tmp_path / "out.nc")
    with netCDF4.Dataset(tmp_path / "out.nc") as file:
        assert list(file["stationIdentification"][:]) == ["00000500", "EU0001"]
        assert file["Variables"][0] == "airTemperature"
        assert file["lastUpdateTime"][0] == 1_601_510_400
        assert file["numberObservationsUsed"][:].tolist() == [[12], [0]]
        slope = file["BiasCoefficients/instantaneousAltitudeRate"]
        assert (slope.dimensions, slope.dtype) == (("Record", "Variable"), np.float32)
        variance = file["BiasCoefficientErrors/instantaneousAltitudeRate_order_2"]
        np.testing.assert_allclose(variance[:], [[2.6e-5], [0]], rtol=1e-6)


def test_jedis_newer_names_and_older_order_are_read_and_a_gap_is_refused(tmp_path):
    def write(slopes):
        with netCDF4.Dataset(tmp_path / "in.nc", "w") as file:
            file.createDimension("Record", 2)
            file.createDimension("Variable", 1)
            ids = file.createVariable("stationIdentification", str, "Record")
            ids[:] = np.array(["007 ", "B"], object)
            group = file.createGroup("BiasCoefficients")
            for name, values in {"constant": [1, 2], "instantaneousAltitudeRate": slopes}.items():
                group.createVariable(name, "f4", ("Record", "Variable"))[:, 0] = values
        return load_coefficients(tmp_path / "in.nc")

    found = write([0.5, 0.25])
    assert (found.aircraft, found.values.tolist()) == (("007", "B"), [[1, 0.5, 0], [2, 0.25, 0]])
    save_coefficients(found, tmp_path / "out.nc")
    with netCDF4.Dataset(tmp_path / "out.nc") as file:
        assert "instantaneousAltitudeRate_order_2" in file["BiasCoefficients"].variables
    with pytest.raises(InputError, match="'B' has a number that is missing"):
        write([0.5, -3.3687953e38])
    with pytest.raises(InputError, match="damaged or truncated"):
        loaded(tmp_path, (tmp_path / "out.nc").read_bytes()[:900])


def test_version_1_opens_whole_and_is_written_the_same(tmp_path):
    found = loaded(tmp_path, VERSION_1)
    assert found.relative
    assert found.to_frame().loc["a long id, 007", "airspeed_sd"] == 0.001
    save_coefficients(found, tmp_path / "out.json")
    assert (tmp_path / "out.json").read_text() == VERSION_1


def test_what_a_format_cannot_hold_is_refused(tmp_path):
    for coefficients, name, cause in [
        (loaded(tmp_path, LINES[0]), "out.json.xz", "only as .gz"),
        (loaded(tmp_path, VERSION_1), "out.nc", "predictor airspeed"),
    ]:
        with pytest.raises(InputError, match=cause):
            save_coefficients(coefficients, tmp_path / name)
    assert [path.name for path in tmp_path.iterdir()] == ["given"]


@pytest.mark.parametrize("name", ["N1 2", "!N1", "N/1"])
def test_an_id_that_gsi_would_misread_is_left_out(tmp_path, name):
    both = replace(loaded(tmp_path, "".join(LINES)), aircraft=(name, "EU0001"), _gsi=None)
    with pytest.warns(UserWarning, match=name):
        save_coefficients(both, tmp_path / "out")
    assert (tmp_path / "out").read_text() == LINES[1].replace(" 2 ", " 1 ")


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "empty"),
        (LINES[0] + LINES[1][:70], "line 2 has 6 fields"),
        (LINES[0][:-3], "not in a month"),
        (LINES[0].replace("0.671394", "********"), "line 1 .* not a number"),
        (LINES[0].replace("0.671394", "NaN"), "not finite"),
        (LINES[0].replace("0.100000", "-0.10000"), "negative variance"),
        ("MetaData/stationIdentification,ObsBias/airTemperature\n", "UFO"),
        (LINES[0] * 2, "listed twice"),
        (b"\xff\xfe\x00\x80", "not GSI's text"),
        (VERSION_1[:-9], "cut short"),
        (VERSION_1.replace('"version": 1', '"version": 2'), "version 2"),
        (VERSION_1.replace("0.25, ", ""), "wrong type or length"),
        (VERSION_1.replace("-0.0001", "-0.1"), "positive definite"),
    ],
)
def test_a_damaged_file_is_refused_by_name(tmp_path, content, cause):
    with pytest.raises(InputError, match=f"given: .*{cause}"):
        loaded(tmp_path, content)


def test_damaged_text_in_jedis_file_is_refused_and_does_not_hang(tmp_path):
    pytest.importorskip("netCDF4")
    (tmp_path / "gsi").write_text(gsi_line("N1", 1, (0.5, 0.01, 0)))
    save_coefficients(load_coefficients(tmp_path / "gsi"), tmp_path / "jedi.nc")
    content = bytearray((tmp_path / "jedi.nc").read_bytes())
    heap = content.index(b"GCOL") + 16
    content[heap : heap + 16] = bytes(16)
    (tmp_path / "jedi.nc").write_bytes(content)
    with pytest.raises(InputError, match="damaged"):
        load_coefficients(tmp_path / "jedi.nc")
