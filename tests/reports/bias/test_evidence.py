"""Evidence of either kind adds up, and the figures say what it cannot show."""

import numpy as np
import pandas as pd
import pytest

from jaxsplines import correct_temperatures
from jaxsplines.reports import load_coefficients, save_coefficients
from tests.reports.bias.fleets import airport, gsi_line, later, rms, warmed


def fitted(table, **options):
    return correct_temperatures(table, departure="omb", **options)


@pytest.mark.parametrize("reference", ["departures", "neighbours"])
@pytest.mark.parametrize("turns", [1, 2, 6])
@pytest.mark.slow
def test_the_90_percent_intervals_are_honest(reference, turns):
    inside = []
    for seed in range(24 // turns):
        table, bias = airport(30, turns, seed=seed, shared=0.3, gap=400)
        result = fitted(table, reference=reference).table
        error = result.temperature_bias - bias
        error -= error.mean() * (reference == "neighbours")
        inside.append(error.abs() < 1.645 * result.temperature_bias_sd)
    assert 0.85 < np.mean(inside) < 0.95


@pytest.mark.slow
def test_cycles_of_neighbours_do_as_well_as_the_mean_of_their_fits():
    (table, bias), prior, alone = airport(20, 3, gap=400), None, []
    for cycle in range(10):
        given = later(table, bias, cycle)
        found = fitted(given, reference="neighbours", prior=prior)
        prior = found.coefficients
        alone.append(fitted(given, reference="neighbours").table.temperature_bias)
    cycled = np.std(found.table.temperature_bias - bias)
    assert cycled < 1.3 * np.std(np.mean(alone, axis=0) - bias)
    assert cycled < np.std(alone[-1] - bias) / 2


def test_one_cycle_of_neighbours_does_not_spoil_a_good_prior():
    (table, bias), prior = airport(20, 3, gap=400), None
    for cycle in range(8):
        before = fitted(later(table, bias, cycle), prior=prior)
        prior = before.coefficients
    after = fitted(later(table, bias, 8), prior=prior, reference="neighbours")
    assert not after.coefficients.relative
    errors = [rms(found.table.temperature_bias - bias) for found in (before, after)]
    assert errors[1] < 1.05 * errors[0]


def test_neighbours_serve_the_aircraft_that_lack_departures():
    table, bias = airport(12, 4, gap=300)
    lacking = table.aircraft >= "00006"
    found = fitted(table.assign(omb=table.omb.mask(lacking)))
    assert rms((found.table.temperature_bias - bias)[lacking]) < 0.2 < bias[lacking].mean()
    assert "departures from the model and" in str(found)
    only = fitted(table.assign(omb=table.omb.mask(lacking)), reference="departures").table
    assert only.bias_status[lacking].str.contains("nothing to compare").all()


def test_a_lone_departure_changes_nothing():
    table, _ = airport(12, 4, gap=300)
    lone = fitted(table.assign(omb=table.omb.where(table.index == 3) + 2))
    expected = fitted(table, reference="neighbours").table.temperature_bias
    np.testing.assert_allclose(lone.table.temperature_bias, expected, atol=1e-9)


def two_fleets(turn=0):
    """The second reads 1.8 K warmer, and flies from elsewhere."""
    parts = [airport(10, 3, gap=400, seed=seed, longitude=8 + 30 * seed) for seed in range(2)]
    table = pd.concat([later(*part, turn) for part in parts], ignore_index=True)
    second = (table.longitude > 20).to_numpy()
    bias = np.concatenate([bias - bias.mean() for _, bias in parts]) + 1.8 * second
    table = warmed(table, bias - np.concatenate([bias for _, bias in parts]))
    table["aircraft"] += np.where(second, "b", "a")
    return table.assign(profile=table.profile + 100 * second).drop(columns="omb"), bias, second


@pytest.mark.slow
def test_the_offset_between_fleets_is_in_the_deviation_until_they_meet(tmp_path):
    prior = None
    for turn in range(4):
        table, bias, second = two_fleets(turn)
        found = correct_temperatures(table, prior=prior)
        save_coefficients(found.coefficients, prior := tmp_path / "prior.json")
        error = found.table.temperature_bias - bias
        error -= error.mean()
        assert 0.8 < error[~second].mean() < 1.645 * found.table.temperature_bias_sd.min()
    table, _, _ = two_fleets(4)
    visiting = table.aircraft.isin(["00000b", "00001b", "00002b"])
    table.loc[visiting, "longitude"] -= 30
    after = correct_temperatures(table[visiting | ~second], prior=prior).coefficients.to_frame()
    absent, home = after.loc["00003b"::2], after.iloc[::2]
    expected = bias[second & ~visiting].mean()
    assert absent.constant.mean() - home.constant.mean() == pytest.approx(expected, abs=0.35)
    assert absent.constant_sd.max() < 0.35


def test_one_aircraft_that_visits_does_not_hide_the_offset():
    table, bias, second = two_fleets()
    table.loc[(table.aircraft == "00000b") & (table.profile == 110), "longitude"] -= 30
    result = correct_temperatures(table).table
    error = result.temperature_bias - bias
    assert abs(error[second].mean() - error[~second].mean()) < 0.8


@pytest.mark.parametrize("name", ["prior.json", "abias", "prior.nc"])
def test_every_format_remembers_that_a_prior_is_relative(name, tmp_path):
    table, bias = airport(12, 4, gap=400)
    save_coefficients(fitted(table, reference="neighbours").coefficients, tmp_path / name)
    assert load_coefficients(tmp_path / name).relative
    found = fitted(later(table, bias, 200), prior=tmp_path / name)
    assert abs(np.mean(found.table.temperature_bias - bias)) < 0.1 < bias.mean() / 4


def test_a_step_of_the_whole_fleet_is_followed_and_blames_no_aircraft():
    table, bias = airport(12, 4)
    found = fitted(warmed(later(table, bias, 1), 1.0), prior=fitted(table).coefficients)
    assert np.mean(found.table.temperature_bias - bias) == pytest.approx(1, abs=0.1)
    assert set(found.aircraft.verdict) == {"ok"}
    assert "whole fleet has moved" in str(found)


@pytest.mark.parametrize("reference", ["departures", "neighbours"])
@pytest.mark.slow
def test_the_scores_are_those_of_flights_that_were_left_out(reference):
    table, _ = airport(16, 2, gap=300, shared=0.5)
    found, unseen = fitted(table, reference=reference), np.empty(len(table))
    for fold in range(16):
        held = (table.profile + table.profile // 16) % 16 == fold
        rest = table.assign(temperature=table.temperature.mask(held), omb=table.omb.mask(held))
        unseen[held] = fitted(rest, reference=reference).table.temperature_bias[held]

    def scatter(correction):
        left = warmed(table, -correction)
        return fitted(left, reference=reference).scores.before.scatter

    # A neighbour's own coefficients are not fitted again, which flatters so small a fleet.
    tolerance = 0.15 if reference == "neighbours" else 0.08
    assert found.scores.after.scatter == pytest.approx(scatter(unseen), rel=tolerance)
    assert found.scores.after.scatter > 1.3 * scatter(found.table.temperature_bias)


def test_virtual_temperatures_meet_only_each_other():
    table, bias = airport(12, 4, gap=300)
    virtual = (table.aircraft < "00004") & (table.profile >= 12) | (table.profile == 20)
    moist = table.drop(columns="omb").assign(temperature_is_virtual=virtual)
    moist["temperature"] += 2.0 * virtual
    assert np.std(correct_temperatures(moist).table.temperature_bias - bias) < 0.25


def test_serial_numbers_are_corrected_and_not_carried_on():
    table, bias = airport(12, 4)
    serial = table.aircraft >= "00008"
    found = fitted(table.assign(aircraft=table.aircraft.mask(serial, "##" + table.aircraft)))
    assert rms(found.table.temperature_bias - bias) < 0.1
    assert found.coefficients.aircraft == tuple(sorted(set(table.aircraft[~serial])))


def test_gsis_conventions_hold_where_the_table_has_its_types(tmp_path):
    table, _ = airport(12, 4)
    table["TYP"] = np.select([table.aircraft < "00003", table.aircraft == "00003"], [430, 331], 431)
    found = fitted(table)
    assert found.coefficients.aircraft[0] == "00003"
    assert found.coefficients.aircraft[-1] == "KX130"
    lines = gsi_line("00003", 1, (0.5, 0.1, 0)), gsi_line("KX130", 2, (1.2, 0, 0))
    (tmp_path / "abias").write_text("".join(lines))
    applied = fitted(table, prior=tmp_path / "abias", fit=False).table
    by_type = applied[table.TYP != 431].groupby("TYP").temperature_bias.unique()
    assert by_type.map(list).to_dict() == {331: [0.5], 430: [1.2]}
