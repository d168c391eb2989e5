"""Broken sensors, wrong reports and wrong departures, each made in a sound fleet."""

import numpy as np
import pandas as pd
import pytest

from jaxsplines import correct_temperatures, recover
from tests.reports.bias.fleets import airport, gsi_line, rms, warmed

REFERENCES = ["departures", "neighbours"]
FAULTS = {
    "stuck": lambda t: 280.0 + 0 * t,
    "stuck, with noise": lambda t: 285 + 0.3 * np.sin(np.arange(len(t))),
    "minus sign lost": lambda t: 273.15 + np.abs(t - 273.15),
    "far too warm": lambda t: t + 9,
    "wrong gain": lambda t: 285 + 2.5 * (t - 285),
    "fill value": lambda t: 174.15 + 0 * t,
}


def fitted(table, reference="auto", **options):
    return correct_temperatures(table, departure="omb", reference=reference, **options)


@pytest.fixture(scope="module")
def fleet():
    table, bias = airport(12, 4, gap=300, shared=0.2)
    return table.assign(temperature=table.temperature - 8), bias


@pytest.mark.parametrize("reference", REFERENCES)
@pytest.mark.parametrize("fault", FAULTS)
def test_a_broken_sensor_is_marked_and_spoils_no_other(fleet, fault, reference):
    table, broken = fleet[0], fleet[0].aircraft == "00005"
    error = (FAULTS[fault](table.temperature) - table.temperature) * broken
    found = fitted(warmed(table, error), reference)
    status = found.table.bias_status
    assert (error.abs() > 6).sum() > 10
    assert not (status[error.abs() > 6] == "ok").any()
    assert (status[~broken] == "ok").all()
    assert (found.aircraft.index[0], found.aircraft.verdict.iloc[0]) == ("00005", "fault")
    assert status.str.startswith("ok").equals(found.table.corrected_temperature.notna())
    without = fitted(table[~broken], reference).table.temperature_bias
    assert rms(found.table.temperature_bias[~broken] - without) < 0.05


@pytest.mark.parametrize("reference", REFERENCES)
@pytest.mark.parametrize("place", [0, 5, 11])
def test_one_wrong_report_is_marked_at_any_place_in_a_flight(fleet, reference, place):
    wrong = fleet[0].index == 12 * 14 + place
    found = fitted(warmed(fleet[0], 8 * wrong), reference).table
    assert list(found.bias_status != "ok") == list(wrong)
    assert rms(found.temperature_bias - fitted(fleet[0], reference).table.temperature_bias) < 0.03


def test_a_flight_with_no_neighbour_checks_itself(fleet):
    table = fleet[0].drop(columns="omb")
    lone = table[table.profile < 2].assign(latitude=0.0, aircraft="L" + table.aircraft)
    lone.loc[lone.profile == 0, "temperature"] = 270.0
    lone.loc[lone.profile == 1, "longitude"] = 90.0
    lone.loc[17, "temperature"] += 7
    status = correct_temperatures(pd.concat([lone, table])).table.bias_status[:24]
    assert status[:12].str.startswith("sensor fault").all()
    assert list(status[12:].str.contains("gross")) == list(np.arange(12) == 5)


@pytest.mark.parametrize("apart", [4.5, 28.0])
def test_two_that_disagree_with_no_third_are_both_marked(fleet, apart):
    table = fleet[0].drop(columns="omb")
    pair = table.iloc[[5, 5]].assign(aircraft=["GOOD", "TYPO"], latitude=0.0, profile=[90, 91])
    pair["temperature"] += [0, apart]
    for given in pair, pd.concat([pair, table]):
        found = correct_temperatures(given)
        assert found.table.bias_status[:2].str.contains("either may be wrong").all()
        assert found.table.temperature_bias[:2].abs().max() < 0.5
        assert list(found.aircraft.verdict[:2]) == ["disputed"] * 2


@pytest.mark.parametrize("reference", REFERENCES)
def test_a_large_bias_needs_more_than_one_flight(fleet, reference):
    table, bias = fleet
    table = table.assign(aircraft=table.aircraft.mask(table.profile == 3, "ONCE"))
    once, always = table.aircraft == "ONCE", table.aircraft == "00006"
    found = fitted(warmed(table, 4.5 * (once | always) - bias * (once | always)), reference)
    result = found.table
    assert (result.temperature_bias[once] - result.temperature_bias.median()).max() < 3 * 0.7
    assert result.bias_status[once].str.contains("out of line").all()
    assert result.temperature_bias_sd[once].min() > 2
    assert (result.temperature_bias[always] - result.temperature_bias[~always].mean()).min() > 3.3
    assert dict(found.aircraft.verdict[:2]) == {"ONCE": "out of line", "00006": "large bias"}


@pytest.mark.parametrize("reference", REFERENCES)
def test_noise_alone_is_no_fault(fleet, reference):
    noise = np.random.default_rng(0).normal(0, 3, len(fleet[0]))
    assert (fitted(warmed(fleet[0], noise), reference).table.bias_status != "ok").mean() < 0.01


@pytest.mark.parametrize(
    ("spoil", "cause"), [(lambda omb: -omb, "opposite sign"), (pd.Series.shift, "shifted by 1")]
)
def test_departures_that_the_temperatures_contradict_are_set_aside(fleet, spoil, cause):
    table = fleet[0].assign(omb=spoil(fleet[0].omb))
    with pytest.warns(UserWarning, match=cause):
        found = fitted(table)
    expected = fitted(fleet[0], "neighbours").table.temperature_bias
    np.testing.assert_allclose(found.table.temperature_bias, expected)
    with pytest.warns(UserWarning, match=cause):
        assert fitted(table, "departures").table.bias_status.str.contains("contradict").all()


def test_a_wild_prior_is_applied_with_a_remark(fleet, tmp_path):
    (tmp_path / "abias").write_text(
        gsi_line("00000", 1, (9, 0, 0)) + gsi_line("00001", 2, (1, 0, 0))
    )
    result = fitted(fleet[0], prior=tmp_path / "abias", fit=False).table
    wild = result[result.aircraft == "00000"]
    assert (wild.temperature_bias == 9).all()
    assert wild.bias_status.str.match("ok; .*unusually large").all()


@pytest.mark.parametrize("unit", ["C", "F"])
def test_the_corrected_temperature_comes_in_the_inputs_unit_too(fleet, unit):
    def degrees(kelvins):
        return (kelvins - 273.15) * (1.8 if unit == "F" else 1) + 32 * (unit == "F")

    table = fleet[0].assign(temperature=degrees(fleet[0].temperature))
    found = fitted(table, units={"temperature": unit})
    own = found.table[f"corrected_temperature_{unit}"]
    np.testing.assert_allclose(
        own, degrees(fitted(fleet[0]).table.corrected_temperature), atol=1e-6
    )
    assert f"degrees {unit}" in str(found)


def test_9999_is_no_height_unless_it_is_one_among_its_like(fleet):
    table = fleet[0].loc[:11, "aircraft":"longitude"].assign(aircraft="A1")
    assert recover(table.assign(height=9999), "slalom").vertical_speed.isna().all()
    wavering = table.assign(height=9999 + np.arange(12) % 4 - 1)
    assert recover(wavering, "slalom").vertical_speed.notna().all()
