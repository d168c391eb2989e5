"""Estimates that cannot be right are withdrawn, and fast flight is not."""

import numpy as np
import pytest

from jaxsplines import recover
from tests.reports.profiles.tables import flight, to_the_minute

pytestmark = pytest.mark.parametrize("method", ["slalom", "joint"])
SECONDS = 5 + 20.0 * np.arange(12)


def test_a_true_50_metres_a_second_is_kept(method):
    result = recover(flight(SECONDS, 50), method)
    assert result["status"].str.startswith("ok").all()
    np.testing.assert_allclose(result["vertical_speed"][2:-2], 50, rtol=0.1)


def test_a_climb_that_no_aircraft_could_keep_up(method):
    result = recover(flight(SECONDS, 100), method)
    assert set(result["status"]) == {"implausible profile: no aircraft could fly it"}
    assert result[["recovered_time", "vertical_speed", "airspeed"]].isna().all(axis=None)


@pytest.mark.parametrize("step", [10.0, 20.0, 30.0])
def test_minutes_wrongly_said_to_be_exact(method, step):
    result = recover(to_the_minute(5 + step * np.arange(18)), method, timing="second")
    assert not ((result["vertical_speed"] - 10).abs() > 5).any()
    assert result["vertical_speed"].notna().equals(result["status"].str.startswith("ok"))


def test_positions_too_far_apart_cost_only_the_airspeed(method):
    reports = flight(SECONDS)
    result = recover(reports.assign(longitude=4 * reports["longitude"]), method)
    assert result[["airspeed", "ground_speed"]].isna().all(axis=None)
    assert result["status"].str.match("ok; .*no airspeed").all()
