"""Varied one-second flights, rebuilt from a folder of reports with known answers.

Only each leg's history of height and ground speed is kept. Places, headings and winds are drawn
afresh, so that a fit can learn neither the folder's geography nor its simulated wind.
"""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy.interpolate import CubicHermiteSpline, PchipInterpolator, make_smoothing_spline
from scipy.ndimage import gaussian_filter1d
from scipy.signal import lfilter

from ...flights import EARTH_RADIUS
from ._coarsening import Samples

METRES_PER_DEGREE = EARTH_RADIUS * np.pi / 180


class Motion(NamedTuple):
    """Height, vertical speed and airspeed at every second."""

    height: np.ndarray
    climb: np.ndarray
    speed: np.ndarray

    def reversed(self) -> "Motion":
        return Motion(self.height[::-1], -self.climb[::-1], self.speed[::-1])


def read_legs(folder: Path) -> dict[int, list[Samples]]:
    """Each leg's profiles at their true times."""
    reports = pd.read_csv(folder / "reports.csv")
    table = reports.join(pd.read_csv(folder / "truth.csv").drop(columns="aircraft"))
    stated = pd.to_datetime(table.time, utc=True)
    table["time"] = (stated - stated.min()).dt.total_seconds() + table.time_offset
    table["ground_speed"] = np.nan
    legs = {}
    for (leg, _), rows in table.sort_values("time").groupby(["leg", "aircraft"]):
        track = Samples(*rows[list(Samples._fields)].to_numpy().T)
        legs.setdefault(leg, []).append(track._replace(time=np.round(track.time - track.time[0])))
    return legs


def rebuild(profiles: list[Samples]) -> tuple[Motion, np.ndarray]:
    """One leg at every second from all its profiles, and the seconds at which it is known."""
    merged = _merge(profiles)
    knots, group = np.unique(merged.time - merged.time[0], return_inverse=True)
    count, seconds = np.bincount(group), np.arange(knots[-1] + 1)

    def at_knots(values: np.ndarray) -> np.ndarray:
        return np.bincount(group, values) / count

    def smooth(values: np.ndarray, stiffness: float):  # noqa: ANN202
        return make_smoothing_spline(knots, at_knots(values), count, stiffness)

    climb = PchipInterpolator(knots, at_knots(merged.vertical_speed))(seconds)
    # What the recorded rates leave unexplained of a long step happened inside it.
    lengths = np.diff(knots)
    step = np.searchsorted(knots, seconds[:-1], "right") - 1
    bump = np.pi / 2 * np.sin(np.pi * (seconds[:-1] - knots[step]) / lengths[step])
    sense = np.sign(climb.mean())
    floor = np.minimum(sense * climb, 0)
    for _ in range(3):
        missing = np.diff(at_knots(merged.height) - _integrate(climb)[knots.astype(int)])
        climb[:-1] += bump * (missing * lengths**2 / (lengths**3 + 28**3))[step]
        # An unseen pause is a level-off, not a reversal.
        climb = sense * np.maximum(sense * climb, floor)
    height = _integrate(climb)
    height += smooth(merged.height - height[knots.astype(int)][group], 60)(seconds)

    # The recorded ground speed is real, whereas the airspeed has a simulated wind in it.
    east = smooth(merged.longitude * np.cos(np.radians(merged.latitude.mean())), 1e4)(knots, 1)
    track = np.arctan2(east, smooth(merged.latitude, 1e4)(knots, 1))[group]
    angle = np.radians(merged.wind_direction) - track
    across = merged.wind_speed * np.sin(angle)
    ground = np.sqrt(merged.airspeed**2 - across**2) - merged.wind_speed * np.cos(angle)
    return Motion(height, climb, smooth(ground, 300)(seconds)), knots


def vary(motion: Motion, knots: np.ndarray, rng: Generator) -> Motion:
    """The leg as another aircraft might have flown it, from another airfield."""
    height, climb, speed = motion
    seconds = np.arange(len(height))
    # Between its known seconds the rebuilt leg is too smooth.
    unknown = np.abs(seconds - knots[np.searchsorted((knots[1:] + knots[:-1]) / 2, seconds)])
    ripple = wander(rng, len(height), 6) * np.minimum(unknown / 8, 1)
    ripple *= 0.1 * np.minimum(np.abs(climb), 10)
    drift = _integrate(ripple)
    height, climb = height + drift - gaussian_filter1d(drift, 30, mode="nearest"), climb + ripple

    taller, slower, faster = np.exp(rng.normal(0, [0.08, 0.1, 0.04]))
    kind = rng.random()
    if kind < 0.1:  # A turboprop, or something slower still.
        speed = np.interp(speed, [0, 80, 150, 280], [0, 70, 105, 145]) * rng.uniform(0.7, 1.2)
        taller, slower = taller * rng.uniform(0.6, 0.9), slower * rng.uniform(1, 1.6)
    elif kind < 0.12:
        slower /= rng.uniform(1.3, 3.5)
    elif kind < 0.3:
        slower *= np.exp(rng.normal(-0.05, 0.2))
    elevation = rng.normal(-30, 90) + (rng.exponential(600) if rng.random() < 0.25 else 0)
    speed = speed * faster * (1 + 5e-5 * elevation) + wander(rng, len(height), 200) * 2.5
    moments = np.arange(0, seconds[-1], 1 / slower)
    return Motion(
        np.interp(moments, seconds, height) * taller + elevation,
        np.interp(moments, seconds, climb) * taller / slower,
        np.interp(moments, seconds, speed),
    )


def continue_to_cruise(motion: Motion, level: float, speed: float, rng: Generator) -> Motion:
    """A climb carried on by simulation to a cruising level and speed, and then held."""
    gap = level - motion.height[-1]
    rate = rng.uniform(5, 14)
    count = int(2.5 * abs(gap) / rate + rng.uniform(100, 1500))
    seconds = np.arange(count)
    climb = rate * np.exp(0.25 * wander(rng, count, 40) - seconds / rng.uniform(900, 4000))
    for _ in range(rng.poisson(0.8)):
        start = rng.integers(count)
        climb[start : start + int(rng.exponential(150))] = 0
    climb = np.sign(gap) * climb * (_integrate(climb) < abs(gap))
    if rng.random() < 0.3:  # A step to the next flight level.
        start = rng.integers(count)
        climb[start : start + rng.choice([60, 120])] += rng.choice([-5.08, 5.08])
    climb = gaussian_filter1d(climb, 5) + 0.1 * wander(rng, count, 5)
    climb += (motion.climb[-1] - climb[0]) * np.exp(-seconds / 20)
    height = motion.height[-1] + _integrate(climb)
    progress = np.clip(np.abs(height - height[0]) / (min(level, 9000) - height[0] + 1e-9), 0, 1)
    progress = gaussian_filter1d(np.maximum(progress, 1 - np.exp(-seconds / 900)), 30)
    speeds = speed * progress + motion.speed[-1] * (1 - progress) + 4 * wander(rng, count, 250)
    speeds += (motion.speed[-1] - speeds[0]) * np.exp(-seconds / 100)
    return join(motion, Motion(height, climb, speeds))


def add_runway(motion: Motion, rng: Generator) -> Motion:
    """An outward leg preceded by taxiing, the take-off run and the rotation."""
    seconds = np.arange(-rng.integers(50, 200), 1)
    climb = motion.climb[0] * np.clip(1 + seconds / 8, 0, 1)
    speed = np.maximum(motion.speed[0] + 2 * np.minimum(seconds + 6, 0), rng.uniform(3, 12))
    height = _integrate(climb)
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


def fly(motion: Motion, rng: Generator, *, straight: bool = False) -> Samples:
    """The motion flown somewhere on Earth, through random turns and a random wind."""
    height, climb, speed = motion
    count = len(height)
    turn_rate = np.zeros(count)
    for start in rng.integers(0, count, 0 if straight else rng.poisson(count / 190)):
        above = height[start] - height.min()
        if (climb[start] < 0 and above < 700) or rng.random() < height[start] / 14_000:
            continue
        rate = min(9.81 * np.tan(np.radians(rng.uniform(12, 26))) / speed[start], 0.052)
        angle = min(rng.exponential(1.1 if height[start] < 4000 else 0.45), 3.6)
        turn_rate[start : start + int(angle / rate)] = rng.choice([-rate, rate])
    heading = rng.uniform(0, 2 * np.pi) + np.cumsum(gaussian_filter1d(turn_rate, 3))

    # Velocities are complex numbers: north + i east.
    low, high = rng.normal(0, 1, (2, 2)) @ [1, 1j] * [4, 14]
    wind = low + (high - low) * height / 10_000
    gusts = (wander(rng, count, 60) + 1j * wander(rng, count, 60)) * (0 if straight else 1.2)
    velocity = speed * np.exp(1j * heading) + wind + gusts
    if not straight and rng.random() < 0.3:
        # The wind that changed a recorded ground speed is unknown, so either speed may be its kin.
        velocity = speed * np.exp(1j * heading)
        speed = np.abs(velocity - wind - gusts)
    # A position is a second or so old when it is reported.
    lag = 0 if straight else rng.uniform(0, 1) * rng.normal(size=count)
    north = _integrate(velocity.real) + lag * velocity.real
    latitude = rng.uniform(-65, 65) + north / METRES_PER_DEGREE
    eastward = velocity.imag / np.cos(np.radians(latitude)) / METRES_PER_DEGREE
    longitude = (rng.uniform(0, 360) + _integrate(eastward) + lag * eastward) % 360 - 180
    measured = wind + gusts + (0 if straight else 0.7 * rng.normal(size=(count, 2)) @ [1, 1j])
    direction = np.degrees(np.angle(-measured)) % 360
    return Samples(
        np.arange(count, dtype=float),
        *(height, latitude, longitude, direction, np.abs(measured)),
        *(climb, speed, np.abs(velocity)),
    )


def wander(rng: Generator, count: int, timescale: float) -> np.ndarray:
    """Red noise of unit variance, one value a second."""
    decay = np.exp(-1 / timescale)
    shocks = rng.normal(size=count) * np.sqrt(1 - decay**2)
    shocks[0] = rng.normal()
    return lfilter([1], [1, -decay], shocks)


def _integrate(rate: np.ndarray) -> np.ndarray:
    return np.cumsum(rate) - (rate + rate[0]) / 2


def _merge(profiles: list[Samples]) -> Samples:
    """A leg's profiles on one clock. Each has its own origin, which matching heights reveals."""
    merged, *others = sorted(profiles, key=lambda track: -len(track.time))
    for track in others:
        times, first = np.unique(merged.time, return_index=True)
        path = CubicHermiteSpline(times, merged.height[first], merged.vertical_speed[first])
        shifts = np.arange(-900, 900)
        moments = np.clip(track.time + shifts[:, None], times[0] - 30, times[-1] + 30)
        nearest = np.abs(moments[..., None] - times).min(axis=-1)
        misfit = np.log1p(((path(moments) - track.height) / (6 + nearest)) ** 2).sum(axis=1)
        track = track._replace(time=track.time + shifts[np.argmin(misfit)])
        merged = Samples(*map(np.concatenate, zip(merged, track, strict=True)))
        merged = merged.take(np.argsort(merged.time, kind="stable"))
    return merged
