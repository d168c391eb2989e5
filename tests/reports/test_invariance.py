"""Changes to a table that must change no estimate."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from jaxsplines import recover

ESTIMATES = ["vertical_speed", "vertical_speed_sd", "airspeed", "airspeed_sd", "time_offset"]
START = pd.Timestamp("2021-01-31 23:55Z")

pytestmark = pytest.mark.parametrize("method", ["slalom", "joint"])
seeds = st.integers(0, 2**32 - 1)
few = settings(max_examples=6, phases=[Phase.generate])


def flight(generator, name):
    """A climb or descent with a level stretch, several reports a minute, rounded as AMDAR is."""
    count = generator.integers(6, 28)
    steps = generator.choice([7.0, 20.0, 45.0, 70.0], count)
    rates = generator.uniform(4, 14, count) * (generator.random(count) > 0.25)
    seconds, heading = np.cumsum(steps), generator.uniform(0, 2 * np.pi)
    degrees = 130 * seconds / 111e3
    return pd.DataFrame(
        {
            "aircraft": name,
            "time": START + pd.to_timedelta(np.round(seconds / 60), "min"),
            "height": np.round(np.cumsum(rates * steps)[:: generator.choice([1, -1])], -1),
            "latitude": np.round(45 + degrees * np.cos(heading), 2),
            "longitude": np.round(3 + 1.4 * degrees * np.sin(heading), 2),
            "wind_direction": generator.integers(250, 290, count),
            "wind_speed": np.round(generator.uniform(10, 20, count), 1),
        }
    )


def flights(seed):
    generator = np.random.default_rng(seed)
    return pd.concat([flight(generator, name) for name in "ABC"], ignore_index=True), generator


def assert_same_estimates(changed, original):
    assert original["vertical_speed"].notna().mean() > 0.8
    changed = changed.loc[original.index]
    np.testing.assert_allclose(changed[ESTIMATES], original[ESTIMATES], rtol=1e-7, atol=1e-7)
    assert changed["status"].tolist() == original["status"].tolist()


@few
@given(seed=seeds)
def test_shuffling_the_rows(method, seed):
    reports, generator = flights(seed)
    shuffled = reports.iloc[generator.permutation(len(reports))]
    assert_same_estimates(recover(shuffled, method), recover(reports, method))


@few
@given(seed=seeds, minutes=st.integers(-(10**7), 10**7))
def test_shifting_by_whole_minutes(method, seed, minutes):
    reports, _ = flights(seed)
    shift = pd.Timedelta(minutes=minutes)
    shifted = recover(reports.assign(time=reports["time"] + shift), method)
    original = recover(reports, method)
    assert_same_estimates(shifted, original)
    pd.testing.assert_series_equal(shifted["recovered_time"] - shift, original["recovered_time"])


@few
@given(seed=seeds, broken=st.booleans())
def test_adding_an_unrelated_aircraft(method, seed, broken):
    reports, generator = flights(seed)
    other = flight(generator, "AA")
    other.index += len(reports)
    other["time"] += pd.to_timedelta(generator.integers(60, size=len(other)), "s")
    if broken:
        other["height"] = generator.choice([0, 9000, np.inf, 1e11, np.nan], len(other))
    together = pd.concat([other, reports]).sort_values("time", kind="stable")
    assert_same_estimates(recover(together, method), recover(reports, method))


def test_other_names_units_and_containers(method):
    xarray = pytest.importorskip("xarray")
    reports, _ = flights(0)
    blowing = np.radians(reports["wind_direction"])
    foreign = pd.DataFrame(
        {
            "Tail No": reports["aircraft"],
            "Date": reports["time"].dt.strftime("%d/%m/%Y"),
            "Time": reports["time"].dt.strftime("%H:%M"),
            "Altitude (ft)": reports["height"] / 0.3048,
            "LAT": reports["latitude"].astype(str).str.replace(".", ","),
            "LON": reports["longitude"],
            "u": -reports["wind_speed"] * np.sin(blowing),
            "v": -reports["wind_speed"] * np.cos(blowing),
        }
    )
    original = recover(reports, method)
    assert_same_estimates(recover(foreign, method), original)
    assert_same_estimates(recover(xarray.Dataset.from_dataframe(foreign), method), original)


@few
@given(seed=seeds, places=st.sampled_from([2, 3, 5, None]), cut=st.booleans())
def test_passing_the_times_through_hours(method, seed, places, cut):
    reports, _ = flights(seed)
    cycle = START + pd.Timedelta(minutes=5)
    hours = ((reports["time"] - cycle) / pd.Timedelta(hours=1)).to_numpy()
    seconds = 3600 * (np.float32(hours).astype(float) if places is None else hours.round(places))
    stored = cycle + pd.to_timedelta(np.trunc(seconds) if cut else seconds, "s")
    changed, original = recover(reports.assign(time=stored), method), recover(reports, method)
    assert_same_estimates(changed.assign(time_offset=original["time_offset"]), original)
    assert (changed["recovered_time"] == original["recovered_time"]).all()
    assert (changed["time_offset"].abs() <= changed["half_gate"]).all()


@few
@given(seed=seeds)
def test_splitting_each_report_into_rows(method, seed):
    reports, generator = flights(seed)
    # Rows alike in all of these could be parts of either report.
    reports = reports.drop_duplicates(["aircraft", "time", "height", "latitude", "longitude"])
    mass = reports.drop(columns=["wind_direction", "wind_speed"])
    parts = [mass, reports.drop(columns="wind_speed"), reports.drop(columns="wind_direction")]
    rows = pd.concat(parts, keys=range(3))
    changed = recover(rows.iloc[generator.permutation(len(rows))], method)
    changed["status"] = changed["status"].str.replace("; repeated report", "")
    for part in range(3):
        assert_same_estimates(changed.loc[part], recover(reports, method))


@few
@given(seed=seeds, degrees=st.floats(8, 100))
def test_pooling_distant_aircraft_under_one_id(method, seed, degrees):
    reports, _ = flights(seed)
    reports["longitude"] += degrees * (reports["aircraft"].map({"A": -1, "B": 0, "C": 1}))
    assert_same_estimates(recover(reports.assign(aircraft="P"), method), recover(reports, method))
