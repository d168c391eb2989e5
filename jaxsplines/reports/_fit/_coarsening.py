"""Making coarse reports with known answers from finely timed flights, to fit the joint estimator.

Schedules, rounding and faults are all drawn at random from wide ranges, so that a fit learns how
aircraft fly and not how one fleet reports. Every report is one of the flight's own samples.
"""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from numpy.random import Generator

from ...flights import Profile, standard_pressure

LANE_SIZE = 48  # Examples are laid end to end in lanes of this many reports.
REPORTED = ("height", "latitude", "longitude", "wind_direction", "wind_speed")
TRUTHS = ("time", "vertical_speed", "airspeed", "ground_speed")
FOOT = 0.3048
_MINUTE = 60.0


class Samples(NamedTuple):
    """One flight at its true times, in order, in the canonical units; NaN where unknown."""

    time: np.ndarray
    height: np.ndarray
    latitude: np.ndarray
    longitude: np.ndarray
    wind_direction: np.ndarray
    wind_speed: np.ndarray
    vertical_speed: np.ndarray
    airspeed: np.ndarray
    ground_speed: np.ndarray

    @classmethod
    def of(cls, rows: pd.DataFrame) -> "Samples":
        """From the columns of these names; one that is absent is unknown."""
        return cls(*rows.reindex(columns=cls._fields).to_numpy(float).T)

    def take(self, index: np.ndarray | slice) -> "Samples":
        """The chosen samples."""
        return Samples(*(column[index] for column in self))


class Example(NamedTuple):
    """Coarse reports, and the truth at each."""

    stated_time: np.ndarray
    half_gate: np.ndarray
    reports: Samples  # Its time and speeds are true; the rest is as reported.


def coarsen(flight: Samples, rng: Generator) -> Example:
    """Up to `LANE_SIZE` reports that an aircraft flying `flight` might have sent."""
    reports = excerpt(flight.take(choose_samples(flight, rng)), rng)
    return state_times(add_faults(round_values(reports, rng), rng), rng)


def pack_examples(examples: Sequence[Example]) -> tuple[Profile, dict[str, Any]]:
    """Float32 lanes of the examples, and the truth as arguments of `fit_joint_parameters`."""
    # Each example goes to the fullest lane that has room for it.
    lanes_with_room: list[list[int]] = [[] for _ in range(LANE_SIZE + 1)]
    places, lanes = [], 0
    for example in examples:
        count = len(example.stated_time)
        room = next((r for r in range(count, LANE_SIZE) if lanes_with_room[r]), LANE_SIZE)
        lane = lanes_with_room[room].pop() if room < LANE_SIZE else lanes
        lanes = max(lanes, lane + 1)
        lanes_with_room[room - count].append(lane)
        places.append((lane + 1) * LANE_SIZE - room + np.arange(count))
    place = np.concatenate(places)

    def lay(parts: Iterable[np.ndarray], filler: Any = np.nan, dtype: type = np.float32) -> Any:
        laid = np.full(lanes * LANE_SIZE, filler, dtype)
        laid[place] = np.concatenate(list(parts))
        return laid.reshape(lanes, LANE_SIZE)

    reported, truth = (
        {name: lay(getattr(example.reports, name) for example in examples) for name in names}
        for names in (REPORTED, TRUTHS)
    )
    reported["time"] = lay(example.stated_time for example in examples)
    reported["half_gate"] = lay(example.half_gate for example in examples)
    reported["number"] = lay((np.full(len(p), i) for i, p in enumerate(places)), -1, np.int32)
    reported["mask"] = reported["number"] >= 0
    return jax.vmap(lambda columns: Profile(**columns))(reported), truth


def choose_samples(flight: Samples, rng: Generator) -> np.ndarray:
    """The indices of the samples that a random reporting schedule would send."""
    kind = rng.random()
    if np.median(np.diff(flight.time)) > 15 and rng.random() < 0.7:
        # These are reports already, and their own schedule is the most real one.
        return np.arange(len(flight.time))
    if kind < 0.42:
        times = _timed(flight, rng)
    elif kind < 0.93:
        times = _triggered(flight, rng)
    else:
        steps = _between(rng, 10, 300) * rng.gamma(2, 0.5, 4 * LANE_SIZE)
        times = flight.time[0] + np.cumsum(steps)
    index = np.unique(np.searchsorted(flight.time, times[times <= flight.time[-1]] - 1e-6))
    if rng.random() < 0.1:
        index = index[rng.random(len(index)) > rng.uniform(0.03, 0.25)]
    if rng.random() < 0.04 and len(index) > 4:  # A long silence.
        index = np.delete(index, slice(*np.sort(rng.integers(1, len(index), 2))))
    return index if len(index) > 1 else np.array([0, len(flight.time) - 1])


def excerpt(reports: Samples, rng: Generator) -> Samples:
    """A run of reports that fits an example; often a very short one."""
    count = len(reports.time)
    size = min(count, rng.integers(2, 9) if rng.random() < 0.3 else rng.integers(28, LANE_SIZE + 1))
    # Both ends of a flight are drawn often, since whole profiles have them.
    start = round(np.clip(rng.uniform(-0.4, 1.4), 0, 1) * (count - size))
    return reports.take(slice(start, start + size))


def round_values(reports: Samples, rng: Generator) -> Samples:
    """Heights and positions rounded in one of the ways that fleets use."""
    step = _pick(rng, {10.0: 0.42, 3.048: 0.42, 1.0: 0.08, 30.48: 0.08})
    position = np.stack([reports.latitude, reports.longitude])
    way = rng.random()
    if way < 0.33:
        position = np.round(position * 60) / 60
    if way < 0.04:
        position = np.trunc(position * 100 + np.sign(position) * 1e-6) / 100
    else:
        position = np.round(position, 3 if 0.28 < way < 0.47 else 1 if way > 0.99 else 2)
    return reports._replace(
        height=np.round(reports.height / step) * step, latitude=position[0], longitude=position[1]
    )


def add_faults(reports: Samples, rng: Generator) -> Samples:
    """At times: missing, stale or wrong positions, missing winds, a wrong height, a duplicate."""
    count = len(reports.time)
    index = np.arange(count)
    height, position = reports.height.copy(), np.stack([reports.latitude, reports.longitude])
    fault = rng.random()
    if fault < 0.08:
        position[:] = np.nan
    elif fault < 0.11:
        position[:, rng.random(count) < rng.uniform(0.05, 0.6)] = np.nan
    elif fault < 0.15:
        position[:, rng.integers(count)] += np.round(_between(rng, 0.03, 2) * rng.normal(size=2), 2)
    elif fault < 0.17:
        stale = (rng.random(count) < 0.5) & (np.diff(reports.time, prepend=-np.inf) < 25)
        position = position[:, np.maximum.accumulate(np.where(stale, 0, index))]
    elif fault < 0.2:
        # Some fleets fix one position in several, and their processing interpolates the rest.
        fixes = (index % rng.integers(2, 8) == 0) | (index == count - 1)
        if np.ptp(reports.longitude) < 180:
            position = np.stack(
                [np.interp(reports.time, reports.time[fixes], row[fixes]) for row in position]
            ).round(3)
    if rng.random() < 0.03 and count > 5:
        height[rng.integers(count)] += rng.choice([-1, 1]) * _between(rng, 150, 4000)
    windless = rng.random(count) < _pick(rng, {0.0: 0.8, 0.2: 0.12, 1.0: 0.08})
    wind_speed = np.where(windless, np.nan, reports.wind_speed)
    reports = reports._replace(
        height=height, latitude=position[0], longitude=position[1], wind_speed=wind_speed
    )
    if rng.random() < 0.03 and count < LANE_SIZE:
        reports = reports.take(np.sort(np.append(index, rng.integers(count))))
    return reports


def state_times(reports: Samples, rng: Generator) -> Example:
    """Times stated to the minute, or now and then more or less finely, for some or all reports."""
    count = len(reports.time)
    time = reports.time - reports.time[0] + rng.uniform(-_MINUTE / 2, _MINUTE / 2)
    stated, gate = np.round(time / _MINUTE) * _MINUTE, np.full(count, _MINUTE / 2)
    way = 0 if time[-1] - time[0] < 3 * count else rng.random()
    if way < 0.26:
        other_stated, other_gate = (_to_the_second if way < 0.16 else _otherwise)(time, rng)
        other, mixture = np.ones(count, bool), rng.random() if way else 1
        if mixture < 0.3:
            other = (np.arange(count) < rng.integers(count)) ^ (rng.random() < 0.5)
        if mixture < 0.15:
            other = rng.random(count) < rng.uniform(0.3, 0.9)
        if way > 0.16 and rng.random() < 0.3:
            stated, gate = np.round(time), np.full(count, 0.5)
        stated, gate = np.where(other, other_stated, stated), np.where(other, other_gate, gate)
    order = np.argsort(stated, kind="stable")
    return Example(stated[order], gate[order], reports._replace(time=time).take(order))


def _to_the_second(time: np.ndarray, rng: Generator) -> tuple[np.ndarray, float]:
    gate = _pick(rng, {0.0: 0.1, 0.5: 0.7, 3.0: 0.2})
    # A clock that shows seconds is usually better than the gate it is given.
    scatter = min(gate, _pick(rng, {0.0: 0.5, 0.5: 0.42, 3.0: 0.08}))
    return time + scatter * rng.uniform(-1, 1, len(time)) + _clock_fault(time, rng), gate


def _otherwise(time: np.ndarray, rng: Generator) -> tuple[np.ndarray, float]:
    """Times on another grid, such as decimal hours; or minutes that were only interpolated."""
    if rng.random() < 0.55:
        gate = _between(rng, 1.5, 120)
        origin = rng.uniform(-gate, gate)
        return origin + 2 * gate * np.round((time - origin) / (2 * gate)), gate
    gate = _pick(rng, {45.0: 0.25, 60.0: 0.55, 90.0: 0.1, 120.0: 0.1})
    knots = np.linspace(time[0], time[-1] + 1, 2 + len(time) // 5)
    drift = np.interp(time, knots, rng.uniform(-1, 1, len(knots))) * (gate - _MINUTE / 2)
    return np.round((time + drift) / _MINUTE) * _MINUTE, gate


def _clock_fault(time: np.ndarray, rng: Generator) -> np.ndarray:
    """Usually zero; else the errors of a second feed's clock, or of times clamped at the start."""
    fault, count = rng.random(), len(time)
    if fault > 0.15 or count < 6:
        return np.zeros(count)
    if fault < 0.03:
        return np.maximum(time[rng.integers(1, count // 3)] - time, 0).clip(max=150)
    wrong = rng.random(count) < rng.uniform(0.03, 0.35)
    return wrong * rng.choice([-1, 1]) * rng.uniform(10, 60)


def _timed(flight: Samples, rng: Generator) -> np.ndarray:
    """A steady cadence, often quicker near the ground and slower aloft."""
    cadences = [_cadence(rng, 3, 15), _cadence(rng, 12, 70), _cadence(rng, 45, 300)]
    if rng.random() < 0.3:  # AMDAR's usual cadences.
        cadences = [6, 20, 60]
    if rng.random() < (0.25 if flight.height[-1] > flight.height[0] else 0.8):
        cadences[:2] = [_cadence(rng, 15, 130)] * 2
        if rng.random() < 0.5:
            cadences[2] = cadences[0]
    if rng.random() < 0.06:
        cadences = [_cadence(rng, 1, 12)] * 3
    cadences.append(_cruise_cadence(rng) if rng.random() < 0.75 else cadences[2])
    low = flight.height.min() + rng.uniform(300, 1600)
    zone = np.digitize(flight.height, [low, max(low, rng.uniform(4500, 9000))])
    # In cruise, which is a long while near the greatest height.
    aloft = flight.height > max(flight.height.max() - 700, 3000)
    if np.mean(aloft) * np.ptp(flight.time) > 600:
        zone[aloft] = 3
    jitter = _pick(rng, {0.0: 0.85, 0.7: 0.15})
    times, last_zone = [flight.time[0] + rng.integers(0, 8)], zone[0]
    while times[-1] <= flight.time[-1]:
        this_zone = zone[flight.time.searchsorted(times[-1])]
        step = cadences[this_zone]
        # A new phase may begin part of the way through an interval.
        if step != cadences[last_zone] and rng.random() < 0.35:
            step = max(1, round(cadences[last_zone] * rng.random()))
        times.append(times[-1] + step)
        last_zone = this_zone
    return np.array(times) + np.round(jitter * rng.normal(size=len(times)))


def _triggered(flight: Samples, rng: Generator) -> np.ndarray:
    """A report at each even step of height or pressure, and on a timer if none comes."""
    by_pressure = rng.random() < 0.5
    # Pressure is scaled to change by about 1 a metre near the ground.
    level = -standard_pressure(flight.height) / 11.5 if by_pressure else flight.height
    fine, coarse = _between(rng, 50, 170), _between(rng, 200, 750)
    lowest = level.min() - rng.uniform(0, 60)
    if not by_pressure and rng.random() < 0.4:  # Round numbers of feet, at times from sea level.
        fine, coarse = 300 * FOOT, rng.choice([1000, 1500, 2000]) * FOOT
        if rng.random() < 0.3:
            lowest = np.floor(lowest / (100 * FOOT)) * 100 * FOOT
    fine_count = 0 if rng.random() < 0.15 else rng.integers(5, 15)
    marks = lowest + np.cumsum(np.where(np.arange(100) < fine_count, fine, coarse))
    band = np.searchsorted(marks, level)
    crossings = np.flatnonzero(np.diff(band)) + 1
    # Wavering about one mark sends one report.
    mark = np.maximum(band[crossings], band[crossings - 1])
    times = flight.time[crossings[np.diff(mark, prepend=-1) != 0]]
    timer = _cruise_cadence(rng) if rng.random() < 0.3 or len(times) < 4 else 900
    edges = np.concatenate([flight.time[:1], times, flight.time[-1:]])
    long = np.flatnonzero(np.diff(edges) > timer)
    extra = [np.arange(edges[i] + timer, edges[i + 1], timer) for i in long]
    ends = edges[[0, -1]][rng.random(2) < 0.25]
    return np.concatenate([times, ends, *extra])


def _cruise_cadence(rng: Generator) -> int:
    return int(rng.choice([180, 420])) if rng.random() < 0.5 else _cadence(rng, 50, 900)


def _cadence(rng: Generator, least: float, most: float) -> int:
    """Whole seconds, and as often as not a round number of them."""
    seconds = _between(rng, least, most)
    unit = 1 if seconds < 15 or rng.random() < 0.5 else 10 if seconds < 45 else 60
    return unit * max(1, round(seconds / unit))


def _between(rng: Generator, least: float, most: float) -> float:
    """A draw that is uniform in its logarithm."""
    return least * (most / least) ** rng.random()


def _pick(rng: Generator, chances: dict[float, float]) -> float:
    return list(chances)[np.searchsorted(np.cumsum(list(chances.values()))[:-1], rng.random())]
