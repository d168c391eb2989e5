"""Flying a history of height and speed through random turns and a random wind.

Horizontal vectors are complex numbers: north + i east.
"""

from typing import Any

import numpy as np
from numpy.random import Generator
from scipy.ndimage import gaussian_filter1d

from jaxsplines.flights import EARTH_RADIUS
from jaxsplines.reports._fit._coarsening import Samples

from .variations import GRAVITY, Motion, integrate, wander

METRES_PER_DEGREE = EARTH_RADIUS * np.pi / 180


def fly(
    motion: Motion, soundings: list[np.ndarray], rng: Generator, *, straight: bool = False
) -> Samples:
    """The motion flown somewhere on Earth, through random turns and a random wind."""
    height, climb, speed = motion
    count, lowest = len(height), height.min()
    turn_rate = np.zeros(count)
    for start in rng.integers(0, count, 0 if straight else rng.poisson(count / 190)):
        on_approach = climb[start] < 0 and height[start] < lowest + 700
        if on_approach or rng.random() < min(height[start] / 14_000, 0.8):
            continue
        rate = min(GRAVITY * np.tan(np.radians(rng.uniform(12, 26))) / speed[start], 0.052)
        usual = np.interp(height[start], [3000, 5000, 9000], [1.1, 0.45, 0.25])
        angle = min(rng.exponential(usual), 3.6)
        turn_rate[start : start + int(angle / rate)] = rng.choice([-rate, rate])
    heading = rng.uniform(0, 2 * np.pi) + np.cumsum(gaussian_filter1d(turn_rate, 3))

    wind = _draw_wind(height, soundings, rng)
    velocity: Any = speed * np.exp(1j * heading)
    # The wind that changed a recorded ground speed is unknown, so either speed may be its kin.
    if straight or np.abs(wind).max() > 45 or rng.random() < 0.6:
        # An aircraft takes a while to follow the air, and its sensor shows the difference.
        velocity += gaussian_filter1d(wind, rng.uniform(3, 12), mode="nearest")
    # A position is a second or so old when it is reported.
    lag = 0 if straight else rng.uniform(0, 1) * rng.normal(size=count)
    north = integrate(velocity.real) + lag * velocity.real
    latitude = rng.uniform(-62, 62) + (north - north.mean()) / METRES_PER_DEGREE
    eastward = velocity.imag / np.cos(np.radians(latitude)) / METRES_PER_DEGREE
    longitude = (rng.uniform(0, 360) + integrate(eastward) + lag * eastward) % 360 - 180
    flight = Samples(
        time=np.arange(count, dtype=float),
        height=height,
        latitude=latitude,
        longitude=longitude,
        wind_direction=np.nan * height,
        wind_speed=np.nan * height,
        vertical_speed=climb,
        airspeed=np.nan * height,
        ground_speed=np.abs(velocity),
    )
    return _sense(flight, velocity, wind, rng)


def add_wind(flight: Samples, soundings: list[np.ndarray], rng: Generator) -> Samples:
    """A flight that was recorded every second over the ground, in a random wind."""
    eastward = np.gradient(flight.longitude) * np.cos(np.radians(flight.latitude))
    track = np.angle(gaussian_filter1d(np.gradient(flight.latitude) + 1j * eastward, 6))
    wind = 0.6 * _draw_wind(flight.height, soundings, rng)
    return _sense(flight, flight.ground_speed * np.exp(1j * track), wind, rng)


def _draw_wind(height: np.ndarray, soundings: list[np.ndarray], rng: Generator) -> np.ndarray:
    """A wind that strengthens aloft, with gusts, slow changes and often a sounding's layers."""
    count = len(height)
    low, high = rng.normal(0, 1, (2, 2)) @ [1, 1j] * [4, rng.choice([12, 24])]
    wind = low + (high - low) * height / 10_000
    if rng.random() < 0.6:
        sounding = soundings[rng.integers(len(soundings))]
        layers = sounding - np.linspace(sounding[0], sounding[-1], len(sounding))
        levels = 10 * np.arange(len(sounding))
        layers = np.interp(height + rng.uniform(0, 9000), levels, layers, period=levels[-1] + 10)
        wind += layers * rng.uniform(0.1, 0.8) * np.exp(2j * np.pi * rng.random())
    near_ground = np.exp(-np.abs(height - height.min()) / 1000) * (height < 3000)
    gustiness = rng.exponential(0.5) * (1 + near_ground)
    drift = rng.exponential(3) * height / 10_000
    for size, timescale in ((gustiness, 30), (drift, 3000)):
        wind += size * (wander(rng, count, timescale) + 1j * wander(rng, count, timescale))
    return wind


def _sense(flight: Samples, velocity: np.ndarray, wind: np.ndarray, rng: Generator) -> Samples:
    """The flight with its true airspeed, and with the wind as its instruments measure it."""
    air, count = velocity - wind, len(wind)
    # Errors of heading and of the airspeed sensor turn with the aircraft.
    bias = air * (rng.normal(0, [0.006, 0.006]) @ [1, 1j])
    measured = wind + rng.exponential(0.6) * (bias + 0.7 * rng.normal(size=(count, 2)) @ [1, 1j])
    return flight._replace(
        wind_direction=np.degrees(np.angle(-measured)) % 360,
        wind_speed=np.abs(measured),
        airspeed=np.abs(air),
    )
