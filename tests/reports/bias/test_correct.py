import numpy as np
import pandas as pd
import pytest

from jaxsplines import InputError, correct_temperatures, recover
from jaxsplines.reports import load_coefficients, save_coefficients
from jaxsplines.reports._bias import _evidence
from tests.reports.bias.fleets import airport, gsi_line, rms

ADDED = ["temperature_bias", "temperature_bias_sd", "corrected_temperature", "bias_status"]


def fitted(table, **options):
    return correct_temperatures(table, departure="omb", **options)


@pytest.fixture(scope="module")
def plain():
    table, bias = airport()
    return table, bias, fitted(table)


@pytest.mark.optimised
def test_departures_give_the_bias_and_leave_the_table_as_it_was(plain):
    table, bias, found = plain
    result = found.table
    pd.testing.assert_frame_equal(result[list(table)], table)
    assert list(result)[-4:] == ADDED
    assert rms(result.temperature_bias - bias) < 0.08
    np.testing.assert_allclose(
        result.corrected_temperature, table.temperature - result.temperature_bias
    )
    up = table.vertical_speed > 0
    contrast = table.omb[up].mean() - table.omb[~up].mean()
    assert found.scores.before.ascent_less_descent == pytest.approx(contrast)
    assert abs(found.scores.after.ascent_less_descent) < 0.02
    worst = pd.Series(bias - bias.mean()).groupby(table.aircraft).mean().abs().idxmax()
    assert found.aircraft.index[0] == worst
    assert worst in str(found)


@pytest.mark.parametrize("reference", ["departures", "neighbours"])
def test_intervals_allow_for_errors_that_a_profile_shares(reference):
    scores = []
    for seed in range(3):
        table, bias = airport(20, 3, seed=seed, shared=0.4, gap=600)
        result = fitted(table, reference=reference).table
        error = result.temperature_bias - bias
        error += 0.5 * (reference == "neighbours")  # the fleet's mean, which they cannot see
        scores.append(error / result.temperature_bias_sd)
    assert 0.75 < rms(scores) < 1.25


def test_gross_errors_are_discounted_but_a_large_bias_is_followed(plain):
    table, bias, _ = plain
    gross, broken = np.arange(len(table)) % 23 == 5, table.aircraft == "00003"
    result = fitted(table.assign(omb=table.omb + 12 * gross + 3.5 * broken)).table
    assert rms(result.temperature_bias - bias - 3.5 * broken) < 0.1
    assert list(result.bias_status.str.contains("gross")) == list(gross)


def test_repeats_split_rows_and_order_change_nothing(plain):
    table, _, found = plain
    winds = table.assign(temperature=np.nan, omb=np.nan)
    copies = table.assign(status="ok; repeated report")
    rows = pd.concat([winds, copies, copies]).sample(frac=1, random_state=0)
    result = fitted(rows).table
    assert result.index.equals(rows.index)
    for name in ADDED[:2]:
        np.testing.assert_allclose(result[name], found.table[name][rows.index], rtol=1e-9)
    assert set(result.bias_status[rows.temperature.isna()]) == {"no temperature"}


def test_every_row_gets_what_can_be_said_of_it(plain):
    table, _, found = plain
    table = table.assign(temperature_quality="good", on_ground=False)
    rejected = (table.aircraft == "00004") & (table.profile > 30)
    table.loc[rejected, "temperature_quality"] = "rejected"
    table.loc[rejected, "omb"] += 1.0
    table.loc[0, ["vertical_speed", "vertical_speed_sd"]] = np.nan
    table.loc[1, "aircraft"] = None
    table.loc[2, "temperature"] = 9999.0
    table.loc[3, "on_ground"] = True
    table.loc[4, "temperature_quality"] = "suspect"
    table.loc[table.aircraft == "00007", "omb"] = np.nan
    result = fitted(table, reference="departures").table
    status, sd = result.bias_status, result.temperature_bias_sd
    assert list(status[:5]) == [
        "ok; vertical speed unknown",
        "ok; fleet's estimate: aircraft unknown",
        "impossible temperature",
        "on the ground",
        "ok; temperature marked suspect by the source",
    ]
    assert status.str.startswith("ok").equals(result.corrected_temperature.notna())
    assert sd[0] > 1.5 * sd[5]
    assert min(sd[1], sd[table.aircraft == "00007"].min()) > 0.4
    assert (result.temperature_bias - found.table.temperature_bias)[rejected].abs().max() < 0.2


@pytest.mark.parametrize("crowded", [False, True])
def test_neighbours_give_the_bias_less_the_fleets_across_the_date_line(crowded, monkeypatch):
    if crowded:  # as in a large table, fewer levels, neighbours and meetings are used
        monkeypatch.setattr(_evidence, "_MOST_CROSSINGS", 400)
        monkeypatch.setattr(_evidence, "_MOST_PAIRS", 400)
        monkeypatch.setattr(_evidence, "_MOST_MEETINGS", 50)
    table, bias = airport(12, 3, gap=20 if crowded else 900)
    moved, _ = airport(12, 3, gap=20 if crowded else 900, longitude=180)
    found, across = correct_temperatures(table), correct_temperatures(moved)
    assert found.reference == "neighbours"
    assert "bias that all aircraft share" in str(found)
    assert np.std(found.table.temperature_bias - bias) < 0.2 < np.std(bias) / 2
    assert abs(found.coefficients.values[:, 0].mean()) < 0.05
    np.testing.assert_allclose(across.table[ADDED[:2]], found.table[ADDED[:2]], atol=1e-6)


def test_heights_from_a_local_barometer_are_not_compared_with_pressure_altitudes():
    table, _ = airport(12, 3, gap=900)
    local = table.aircraft == "00003"
    mixed = table.assign(height=table.height.mask(local), baro_height=table.height + 180)
    found = correct_temperatures(mixed)
    assert found.table.corrected_temperature.notna().all()
    assert set(found.aircraft.query("reports > 0").index) == set(table.aircraft[~local])


def test_with_nothing_to_fit_the_rows_are_kept_and_say_why(plain):
    table = plain[0]
    apart = table.assign(latitude=table.aircraft.astype(int) * 2.0)
    for given, warning, status in [
        (apart, "no two aircraft overlap", "no two aircraft overlap"),
        (table.assign(temperature=np.nan), "no report has a usable temperature", "no temperature"),
    ]:
        with pytest.warns(UserWarning, match=warning):
            found = correct_temperatures(given)
        assert len(found.table) == len(table)
        assert found.table.temperature_bias.isna().all()
        assert found.table.bias_status.str.startswith(status).all()
        assert "0 of 960" in str(found)


def test_two_cycles_agree_with_one_and_age_the_absent(plain):
    table, _, whole = plain
    early = fitted(table[table.profile < 40]).coefficients
    late = table[(table.profile >= 40) & (table.aircraft != "00000")]
    after = fitted(late, prior=early).coefficients
    sd = np.sqrt(whole.coefficients.variance)
    assert rms(((after.values - whole.coefficients.values) / sd)[1:, :2]) < 0.4
    assert (after.variance[1:, 0] < 0.7 * early.variance[1:, 0]).all()
    np.testing.assert_array_equal(after.values[0], early.values[0])
    np.testing.assert_allclose(after.variance[0], 1.005 * early.variance[0] + [1e-5, 1e-6, 1e-7])
    assert (after.count[0], after.count[1]) == (0, 24)
    month = fitted(late.assign(time=late.time + pd.Timedelta(days=30)), prior=early).coefficients
    assert month.variance[0, 0] > 1.8 * early.variance[0, 0]
    with pytest.warns(UserWarning, match="count twice"):
        fitted(late, prior=after)


def test_a_model_supplies_the_shared_bias_that_a_prior_from_neighbours_lacks():
    table, bias = airport(12, 4, gap=900)
    early = correct_temperatures(table[table.profile < 36]).coefficients
    late = fitted(table[table.profile >= 36], prior=early)
    assert early.relative
    assert not late.coefficients.relative
    shared = bias[table.profile >= 36].mean()
    assert late.table.temperature_bias.mean() == pytest.approx(shared, rel=0.2)


def test_a_gsi_file_applies_as_its_polynomial(plain, tmp_path):
    table = plain[0].copy()
    table.loc[:1, "vertical_speed"] = [-31.0, 80.0]
    path = tmp_path / "abias"
    path.write_text(gsi_line("00000", 1, (0.5, 0.02, -0.001)) + gsi_line("00001", 2, (0, 0, 0)))
    result = correct_temperatures(table, prior=load_coefficients(path), fit=False).table
    w = table.vertical_speed.mask(table.vertical_speed.abs() >= 30, 30)
    first = table.aircraft == "00000"
    np.testing.assert_allclose(
        result.temperature_bias[first], (0.5 + 0.02 * w - 0.001 * w**2)[first]
    )
    assert (result.temperature_bias[table.aircraft == "00001"] == 0).all()
    assert "+30 m/s" in result.bias_status[0]
    unlisted = result[table.aircraft == "00002"]
    assert unlisted.bias_status.str.contains("not in the prior").all()
    assert unlisted.temperature_bias_sd.min() > 0.5


def test_other_predictors_can_be_chosen(plain):
    table, _, _ = plain
    airspeed = np.random.default_rng(0).uniform(90, 230, len(table))
    bias = 0.3 + 0.004 * (airspeed - 180) + 1e-4 * (table.height - 5000)
    given = table.assign(airspeed=airspeed, airspeed_sd=1.0, omb=bias + table.omb - plain[1])
    found = fitted(given, predictors="height, airspeed").coefficients.to_frame()
    np.testing.assert_allclose(found[["airspeed", "height"]].mean(), [0.004, 1e-4], rtol=0.2)


@pytest.mark.parametrize(
    ("dropped", "options", "cause"),
    [
        (["temperature"], {}, "no column for temperature"),
        ([], {"reference": "departures"}, "no column for the departures"),
        ([], {"departure": "height"}, "height"),
        ([], {"predictors": "mach"}, "mach"),
        ([], {"fit": False}, "prior"),
    ],
)
def test_mistakes_name_their_cause(plain, dropped, options, cause):
    with pytest.raises(InputError, match=cause):
        correct_temperatures(plain[0].drop(columns=dropped), **options)


def test_backgrounds_given_as_departures_are_refused(plain):
    with pytest.raises(InputError, match="observed less background"):
        fitted(plain[0].assign(omb=plain[0].temperature - plain[0].omb))


def test_a_result_keeps_the_columns_and_units_that_recover_was_given(plain):
    table = plain[0].loc[:, "aircraft":"omb"]
    foreign = table.assign(probe=table.temperature - 273.15, temperature=300.0)
    foreign["height"] /= 1000
    reading = {"columns": {"temperature": "probe"}, "units": {"temperature": "C", "height": "km"}}
    result, expected = recover(foreign, "slalom", **reading), fitted(table, method="slalom").table
    for found in (
        fitted(result),
        fitted(result.rename(columns={"probe": "x"}), columns={"temperature": "x"}),
    ):
        np.testing.assert_allclose(found.table[ADDED[:3]], expected[ADDED[:3]], atol=1e-6)


@pytest.mark.parametrize("reference", ["departures", "neighbours"])
@pytest.mark.slow
def test_float32_gives_the_same_bias_and_coefficients_that_can_be_saved(plain, reference, tmp_path):
    double, single = (fitted(plain[0], reference=reference, precision=p) for p in (None, "float32"))
    assert [found.table.attrs["bias"]["precision"] for found in (double, single)] == [
        "float64",
        "float32",
    ]
    difference = single.table.temperature_bias - double.table.temperature_bias
    assert 0 < rms(difference) < 0.2 * double.table.temperature_bias_sd.min()
    save_coefficients(single.coefficients, tmp_path / "next.json")
    again = fitted(plain[0], prior=tmp_path / "next.json", fit=False, precision="float32").table
    np.testing.assert_allclose(again.temperature_bias, single.table.temperature_bias, atol=1e-5)
