import jax
import numpy as np
import pandas as pd
import pytest

from jaxsplines import InputError, read_reports, recover
from jaxsplines.flights import JointParameters
from jaxsplines.splines import fit_slalom

METHODS = ["slalom", "joint"]
RESULTS = "profile recovered_time vertical_speed vertical_speed_sd airspeed airspeed_sd status"


def climb(rate=10.0, count=4, **columns):
    time = 60.0 * np.arange(count)
    return pd.DataFrame({"aircraft": "A", "time": time, "height": rate * time, **columns})


def test_the_result_follows_the_input_row_by_row():
    reports = climb(note=list("abcd")).iloc[[2, 0, 3, 1]].set_axis([7, 7, 5, 1])
    before = reports.copy()
    result = recover(reports, "slalom")
    pd.testing.assert_frame_equal(reports, before)
    pd.testing.assert_frame_equal(result[reports.columns], reports)
    assert list(result.columns[4:11]) == RESULTS.split()
    np.testing.assert_allclose(result.vertical_speed, [8.12817, 5.711956, 5.711956, 8.12817], 1e-7)
    assert result.recovered_time.iloc[1:3].tolist() == [-30, 210]
    assert result.airspeed.isna().all()
    assert set(result.status) == {"ok; no airspeed: no position"}


@pytest.mark.parametrize("method", METHODS)
def test_every_row_stays_with_a_reason(method):
    rows = [
        (None, 0, 100, "no aircraft id"),
        ("B", np.nan, 100, "no time"),
        ("A", 60, np.nan, "no height or pressure"),
        ("A", 60, 1e11, "impossible height: out of range"),
        ("C", 0, 100, "no neighbour at another time"),
        ("A", 60, 600, "ok; repeated report; no airspeed: no position"),
    ]
    odd = pd.DataFrame([row[:3] for row in rows], columns=["aircraft", "time", "height"])
    calls = []
    table = pd.concat([climb(), odd], ignore_index=True)
    result = recover(table, method, progress=lambda *counts: calls.append(counts))
    assert result.status[4:].tolist() == [row[3] for row in rows]
    alone = recover(climb(), method).vertical_speed
    np.testing.assert_array_equal(result.vertical_speed, [*alone, *[np.nan] * 5, alone[1]])
    assert calls == [(0, 4), (4, 4)]


@pytest.mark.parametrize("method", METHODS)
def test_tables_with_nothing_to_fit(method):
    assert recover(climb().iloc[:0], method).empty
    assert recover(climb(height=np.nan), method).vertical_speed.isna().all()


def test_ground_speed_has_its_own_name_and_capping_is_flagged():
    track = {"latitude": 0.0, "longitude": np.degrees(350 * 60 * np.arange(4) / 6.371e6)}
    calm = recover(climb(0, **track), "slalom")
    np.testing.assert_allclose(calm.ground_speed, 350, rtol=1e-3)
    assert calm.airspeed.isna().all()
    assert set(calm.status) == {"ok; no airspeed: no wind"}
    windy = recover(climb(0, **track, wind_direction=270.0, wind_speed=20.0), "slalom")
    np.testing.assert_allclose(windy.uncapped_airspeed, 330, rtol=1e-3)
    assert set(zip(windy.airspeed, windy.status, strict=True)) == {(300, "ok; airspeed capped")}


def test_an_input_column_is_never_overwritten():
    with pytest.warns(UserWarning, match="results are in status_recovered"):
        result = recover(climb(status="mine"), "slalom")
    assert set(result.status) == {"mine"}
    assert result.status_recovered.str.startswith("ok").all()


def test_timing_can_be_overridden():
    assert recover(climb(), "slalom", timing="second").time_offset.abs().max() == 3
    assert recover(climb(), "slalom", half_gate=12).time_offset.abs().max() == 12
    late = climb().assign(time=lambda table: table.time + 7)
    assert recover(late, "slalom", timing="minute").time_offset.abs().max() == 30


def test_a_failed_joint_fit_falls_back_to_slalom():
    broken = jax.tree.map(lambda leaf: leaf * np.nan, JointParameters.default())
    result = recover(climb(), parameters=broken)
    assert result.status.str.startswith("ok; joint failed, fell back to slalom").all()
    np.testing.assert_array_equal(result.vertical_speed, recover(climb(), "slalom").vertical_speed)


def test_precision_is_recovers_own_affair():
    epoch = climb().assign(time=lambda table: table.time + 1.7e9 + 40)
    with jax.enable_x64(False):
        result = recover(epoch, "slalom")
        assert not jax.config.jax_enable_x64
    np.testing.assert_array_equal(result.vertical_speed, recover(climb(), "slalom").vertical_speed)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"method": "spline"}, "`method` must be one of"),
        ({"timing": "hour"}, "`timing` must be one of"),
        ({"half_gate": 0}, "half_gate must be a positive"),
        ({"half_gate": 5, "timing": "minute"}, "not both"),
        ({"time_scale": np.nan}, "time_scale must be a positive"),
        ({"airspeed_method": "centred"}, "needs the method slalom"),
        ({"precision": "float16"}, "`precision` must be one of"),
        ({"device": "abacus"}, "no abacus device"),
    ],
)
def test_bad_options_are_named(options, cause):
    with pytest.raises(InputError, match=cause):
        recover(climb(), **options)


@pytest.fixture(scope="module")
def truth_set(shared_data):
    return [
        pd.read_csv(shared_data / "truth" / f"{name}.csv") for name in ("reports", "ncep", "truth")
    ]


@pytest.mark.slow
def test_vertical_speeds_equal_nceps_on_clear_profiles(truth_set):
    reports, ncep, _ = truth_set
    result = recover(reports, "slalom")
    assert result.groupby("aircraft").profile.nunique().eq(1).all()
    assert (result.vertical_speed - ncep.vertical_speed)[ncep.clear == 1].abs().max() < 0.01
    assert result.status.str.startswith("ok").all()


@pytest.mark.optimised
def test_energies_and_route_counts_equal_nceps_and_every_gate_is_met(truth_set):
    reports, ncep, _ = truth_set
    seconds = (pd.to_datetime(reports.time) - pd.Timestamp("2021", tz="UTC")).dt.total_seconds()
    member, place = pd.factorize(reports.aircraft)[0], reports.groupby("aircraft").cumcount()
    time, height = np.full((2, 690, 57), np.nan)
    time[member, place], height[member, place] = seconds, reports.height

    @jax.jit
    @jax.vmap
    def fit_and_evaluate(time, height):
        fit = fit_slalom(time, height, mask=time == time)
        return fit, fit.spline(fit.time)

    fit, reached = fit_and_evaluate(time, height)
    assert not fit.status.any()
    np.testing.assert_array_equal(np.asarray(fit.routes)[member], ncep.routes)
    clear = ncep.clear == 1
    np.testing.assert_allclose(
        np.asarray(fit.energy)[member][clear], ncep.energy[clear], rtol=1e-10
    )
    assert np.nanmax(np.abs(fit.time - time)) <= 30
    np.testing.assert_allclose(reached, height, atol=1e-6)


def test_float32_slalom_is_as_accurate_as_float64(truth_set):
    reports, _, truth = truth_set
    short = reports.groupby("aircraft").height.transform("size") < 32
    single, double = (
        recover(reports[short], "slalom", precision=precision)
        for precision in ("float32", "float64")
    )
    for name in ("vertical_speed", "airspeed"):
        errors = [np.linalg.norm(result[name] - truth[name][short]) for result in (single, double)]
        assert errors[0] == pytest.approx(errors[1], rel=0.01)


@pytest.mark.parametrize(
    ("name", "rows", "estimated"),
    [("bufr/perf_aircraft.bufr", 6698, 5000), ("madis/2005082600_acars.nc.gz", 11_854, 8500)],
)
def test_real_files(shared_data, name, rows, estimated):
    result = recover(read_reports(shared_data / name), "slalom")
    assert len(result) == rows
    assert result.vertical_speed.count() >= estimated
    assert result.vertical_speed.notna().equals(result.status.str.startswith("ok"))
    assert not result.status.str.contains("failed").any()
    assert not (result.time_offset.abs() > result.half_gate).any()
