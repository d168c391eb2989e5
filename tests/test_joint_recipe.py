"""The flights that are made up for the shipped fit obey the truths that come with them."""

import numpy as np
import pytest

from scripts.joint_recipe import fitting
from scripts.joint_recipe.flying import fly
from scripts.joint_recipe.recordings import Recordings
from scripts.joint_recipe.variations import Leg, Motion, integrate

SECONDS = np.arange(600.0)
CLIMB = 10 + 3 * np.sin(SECONDS / 40)
UP = Motion(integrate(CLIMB), CLIMB, 80 + SECONDS / 5)
LEVEL = Motion(11_000 + 0 * SECONDS, 0 * SECONDS, 230 + 0 * SECONDS)
SOUNDINGS = [10 * np.exp(1j * np.arange(500) / 80)]


def recordings(*motions):
    rng = np.random.default_rng(0)
    legs = [Leg(motion, 0 * SECONDS) for motion in motions]
    return Recordings(legs, [fly(motion, SOUNDINGS, rng) for motion in motions])


@pytest.fixture(scope="module")
def flights():
    legs = recordings(UP, UP.reversed())
    sources = fitting.Sources(legs, recordings(LEVEL), legs, SOUNDINGS, None)
    rng = np.random.default_rng(0)
    return [fitting.draw_flight(sources, rng) for _ in range(150)]


def test_vertical_speed_is_the_slope_of_the_height(flights):
    for flight in flights:
        assert np.abs(np.gradient(flight.height) - flight.vertical_speed).mean() < 0.3
        assert np.abs(np.diff(flight.height)).max() < np.abs(flight.vertical_speed).max() + 5


def test_airspeed_is_the_speed_of_the_positions_through_the_reported_wind(flights):
    errors = []
    for flight in flights:
        longitude = np.unwrap(flight.longitude, period=360)
        east = np.gradient(longitude) * np.cos(np.radians(flight.latitude))
        ground = 111_195 * (np.gradient(flight.latitude) + 1j * east)
        air = ground + flight.wind_speed * np.exp(1j * np.radians(flight.wind_direction))
        # Positions lag at random, so single steps are noisy.
        mean_air = np.abs(np.convolve(air, np.hanning(21) / 10, "valid"))
        errors.append(np.median(mean_air - flight.airspeed[10:-10]))
    assert np.sqrt(np.mean(np.square(errors))) < 2


def test_there_are_whole_flights_and_slow_and_steep_ones(flights):
    assert any(max(f.height[[0, -1]]) < 1500 and f.height.max() > 7000 for f in flights)
    assert any(f.airspeed.max() < 130 for f in flights)
    assert any(f.vertical_speed.max() > 25 for f in flights)
