"""New histories of height and speed, made from recorded ones.

Aircraft, airfields and procedures are drawn afresh, so that a fit learns no one day at one city.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.ndimage import gaussian_filter1d
from scipy.signal import lfilter

from jaxsplines.reports._fit._coarsening import FOOT

GRAVITY = 9.81
FLIGHT_LEVELS = 1000 * FOOT  # apart


class Motion(NamedTuple):
    """Height, vertical speed and airspeed at every second."""

    height: np.ndarray
    climb: np.ndarray
    speed: np.ndarray

    def reversed(self) -> "Motion":
        return Motion(self.height[::-1], -self.climb[::-1], self.speed[::-1])


class Leg(NamedTuple):
    """A recorded motion, and how many seconds each moment lies from a recorded one."""

    motion: Motion
    unknown: np.ndarray


def vary(leg: Leg, rng: Generator) -> Motion:
    """The leg as another aircraft might have flown it, on another day, from another airfield."""
    motion = leg.motion
    if motion.speed[0] < 105 and motion.climb[:60].mean() > 3:
        motion = _depart_otherwise(motion, rng)
    height, climb, speed = motion
    count = len(height)
    # Between its known seconds a rebuilt leg is too smooth, and some days are rougher than others.
    ripple = 0.1 * wander(rng, count, 6) * np.minimum(leg.unknown / 8, 1)
    swell = gaussian_filter1d(wander(rng, count, 15), rng.uniform(3, 8))
    roughness = rng.uniform(0, 0.3) * (rng.random() < 0.5)
    ripple += swell * (roughness + np.minimum(leg.unknown / 100, 0.2))
    ripple *= np.clip(climb, -6, 12)
    drift = integrate(ripple)
    trend = gaussian_filter1d(drift, 30, mode="nearest")
    # Height that is gained early is paid for in speed.
    speed = speed - rng.uniform(0.3, 1) * GRAVITY * (drift - trend) / np.maximum(speed, 60)
    height, climb = height + drift - trend, climb + ripple - np.gradient(trend)

    taller, slower, faster = np.exp(rng.normal(0, [0.08, 0.1, 0.045]))
    kind = rng.random()
    if kind < 0.11:  # A turboprop, or something slower still.
        speed = np.interp(speed, [0, 80, 150, 280], [0, 70, 110, 145]) * rng.uniform(0.7, 1.2)
        # At a set power, it flies slower in a climb and faster in a descent.
        lagging: Any = lfilter([1 / 40], [1, 1 / 40 - 1], np.clip(climb, -8, 8) - 4)
        aloft = np.minimum((height - height.min()) / 1000, 1)
        speed -= rng.uniform(0, 4) * lagging * aloft * speed / 120
        taller, slower = taller * rng.uniform(0.6, 0.9), slower * rng.uniform(1, 1.6)
    elif kind < 0.21:  # A regional jet, or a heavy one.
        faster, slower = faster * rng.uniform(0.82, 1.08), slower * rng.uniform(1.1, 1.6)
    elif kind < 0.25:  # A business jet, or something steeper still.
        slower /= 1.2 + rng.exponential(0.5)
    elif kind < 0.35:
        slower *= np.exp(rng.normal(-0.05, 0.2))
    elevation = rng.normal(-30, 90) + (rng.exponential(600) if rng.random() < 0.25 else 0)
    if kind > 0.11 and rng.random() < 0.5:  # Level-offs stay at flight levels.
        taller, elevation = 1, FLIGHT_LEVELS * round(elevation / FLIGHT_LEVELS)
    speed = speed * faster * (1 + 5e-5 * elevation)
    speed *= 1 + rng.uniform(0.01, 0.045) * gaussian_filter1d(wander(rng, count, 150), 8)
    seconds, moments = np.arange(count), np.arange(0, count - 1, 1 / slower)
    return Motion(
        np.interp(moments, seconds, height) * taller + elevation,
        np.interp(moments, seconds, climb) * taller / slower,
        np.interp(moments, seconds, speed),
    )


def fly_by_hand(motion: Motion, rng: Generator) -> Motion:
    """The motion with changes of speed that no procedure sets, and often in a slower aircraft."""
    height, climb, speed = motion
    count = len(height)
    if rng.random() < 0.55:
        speed = speed * rng.uniform(80, 135) / speed.mean()
        height = height.min() + (share := rng.uniform(0.6, 1)) * (height - height.min())
        climb = share * climb * (1 + rng.uniform(0, 0.3) * wander(rng, count, 12))
        drift = gaussian_filter1d(integrate(climb) + height[0] - height, 40, mode="nearest")
        height, climb = height[0] + integrate(climb) - drift, climb - np.gradient(drift)
    swings = gaussian_filter1d(wander(rng, count, rng.uniform(60, 250)), rng.uniform(8, 20))
    return Motion(height, climb, speed * np.exp(rng.uniform(0.05, 0.2) * swings))


def _depart_otherwise(motion: Motion, rng: Generator) -> Motion:
    """A departure at another take-off thrust, which may also gather speed lower down.

    Of ICAO's two noise abatement procedures, one accelerates from 3,000 ft and the other from as
    low as 800 ft. Any one airport sees mostly one of them.
    """
    height, climb, speed = motion
    above = height - height[0]
    takeoff = gaussian_filter1d(1.0 * (above < rng.uniform(250, 600)), 4)
    boost = climb * takeoff * rng.uniform(-0.2, 0.45)
    # The height that this gains fades away, so that later level-offs keep their levels.
    height = height + integrate(boost) * np.exp(-above / 2000)
    if rng.random() < 0.55:
        kinetic = speed**2 / (2 * GRAVITY)
        energy, start = height + kinetic, np.argmax(above > rng.uniform(220, 600))
        sooner = kinetic[start] + rng.uniform(0.45, 0.7) * (energy - energy[start])
        limit = (rng.uniform(108, 132) * (1 + 5e-5 * above)) ** 2 / (2 * GRAVITY)
        gain = np.maximum(np.minimum(sooner, limit) - kinetic, 0) * np.clip(3 - above / 1200, 0, 1)
        gain = gaussian_filter1d(gain, 5)
        height, speed = height - gain, np.sqrt(2 * GRAVITY * (kinetic + gain))
    return Motion(height, climb + np.gradient(height - motion.height), speed)


def continue_to(
    motion: Motion, level: float, speed: float, rng: Generator, *, descent: bool = False
) -> Motion:
    """An outward leg carried on by simulation up to a cruising level and speed.

    A `descent` is one that has been reversed. Unlike a climb, it does not slacken aloft.
    """
    gap = level - motion.height[-1]
    count = int(gap / 1.5 + 400)
    seconds = np.arange(count)
    rate = np.clip(motion.climb[-120:].mean(), 5, 14) * rng.uniform(0.8, 1.15)
    rate, slackening = (rng.uniform(6, 14), 1e4) if descent else (rate, rng.uniform(700, 3500))
    unrest = rng.uniform(0.1, 0.35) * gaussian_filter1d(wander(rng, count, 25), 4)
    climb = rate * np.exp(unrest) / (1 + seconds / slackening)
    climb += (motion.climb[-1] - climb[0]) * np.exp(-seconds / 20)
    # Each stage ends by capturing its level.
    stops = level - FLIGHT_LEVELS * rng.integers(1, 12, rng.poisson(0.6))
    stages, start, height = [], 0, motion.height[-1]
    for stop in np.unique([*stops[stops > height + 200], level]):
        gained = np.cumsum(np.maximum(climb[start:], 0.5))
        length = np.searchsorted(gained, stop - height) + 1
        hold = int(30 + rng.exponential(100))
        moments = np.arange(length + hold).clip(max=min(length, len(gained)) - 1)
        stages.append(np.minimum(height + gained[moments], stop))
        start, height = min(start + length, count - 1), stages[-1][-1]
    heights = np.concatenate([motion.height[-1:], *stages])
    eased = gaussian_filter1d(heights, rng.uniform(4, 10), mode="nearest")
    seconds = np.arange(len(heights))
    heights = eased + (heights - eased) * np.exp(-((seconds / 20) ** 2))
    progress = np.clip((heights - heights[0]) / max(min(level, 9000) - heights[0], 300), 0, 1)
    progress = gaussian_filter1d(np.maximum(progress, 1 - np.exp(-seconds / 900)), 30)
    speeds = speed * progress + motion.speed[-1] * (1 - progress)
    speeds += 3 * wander(rng, len(heights), 250)
    speeds += (motion.speed[-1] - speeds[0]) * np.exp(-seconds / 100)
    # Even in level flight, a recorded vertical speed wavers.
    climb = np.gradient(heights) + rng.uniform(0.1, 0.35) * wander(rng, len(heights), 5)
    return join(motion, Motion(heights, climb, speeds))


def follow(motion: Motion, cruise: Motion, speed: float) -> Motion:
    """A motion followed by a stretch of `cruise`, which is moved to its height and to `speed`."""
    speeds = speed * (1 + 0.6 * (cruise.speed / cruise.speed.mean() - 1))
    speeds += (motion.speed[-1] - speeds[0]) * np.exp(-np.arange(len(speeds)) / 120)
    heights = cruise.height - cruise.height[0] + motion.height[-1]
    return join(motion, Motion(heights, cruise.climb, speeds))


def add_runway(motion: Motion, rng: Generator) -> Motion:
    """An outward leg preceded by its rotation, and perhaps by the take-off run and taxiing."""
    seconds = np.arange(-rng.choice([rng.integers(3, 10), rng.integers(50, 200)]), 1)
    climb = motion.climb[0] * np.clip(1 + seconds / 8, 0, 1)
    speed = np.maximum(motion.speed[0] + 2 * np.minimum(seconds + 6, 0), rng.uniform(3, 12))
    height = integrate(climb)
    return join(Motion(height - height[-1] + motion.height[0], climb, speed), motion)


def join(first: Motion, second: Motion) -> Motion:
    return Motion(*(np.concatenate([a, b[1:]]) for a, b in zip(first, second, strict=True)))


def steady_motion(rng: Generator) -> Motion:
    """A constant rate of climb or descent, or none, at a constant airspeed."""
    rate = rng.uniform(3, 16) if rng.random() < 0.7 else rng.uniform(0, 60) * (rng.random() < 0.8)
    seconds = np.arange(int(min(rng.uniform(130, 1300), 13_000 / (rate + 1))))
    base = rng.uniform(0, 13_000 - rate * seconds[-1]) * rng.choice([0, 0.1, 1])
    ones = np.ones(len(seconds))
    motion = Motion(base + rate * seconds, rate * ones, rng.uniform(45, 280) * ones)
    return motion if rng.random() < 0.6 else motion.reversed()


def wander(rng: Generator, count: int, timescale: float) -> np.ndarray:
    """Red noise of unit variance, one value a second."""
    decay = np.exp(-1 / timescale)
    shocks = rng.normal(size=count) * np.sqrt(1 - decay**2)
    shocks[0] = rng.normal()
    return np.asarray(lfilter([1], [1, -decay], shocks))


def integrate(rate: np.ndarray) -> np.ndarray:
    return np.cumsum(rate) - (rate + rate[0]) / 2
