"""The recorded flights behind the shipped parameters, each rebuilt at every second.

docs/accuracy.md describes the sources. Of Paris and of the cruise flights, those whose number is a
multiple of `HELD_OUT_EVERY` are left out here, so that they can score the fit.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.interpolate import CubicHermiteSpline, PchipInterpolator, make_smoothing_spline

from jaxsplines.reports._fit._coarsening import FOOT, Samples

from .flying import METRES_PER_DEGREE
from .variations import Leg, Motion, integrate

HELD_OUT_EVERY = 5


class Recordings(NamedTuple):
    """What one source offers a fit."""

    legs: list[Leg]  # Histories of height and speed, to be varied and flown afresh.
    flights: list[Samples]  # Flights or profiles with their real turns.


def read_paris(folder: Path) -> Recordings:
    """Climbs and descents that are known only at the reports of three schedules."""
    table = pd.read_csv(folder / "reports.csv")
    table = table.join(pd.read_csv(folder / "truth.csv").drop(columns="aircraft"))
    table["time"] = _seconds(table["time"]) + table["time_offset"]
    found = Recordings([], [])
    for _, leg in table.loc[table["leg"] % HELD_OUT_EVERY > 0].sort_values("time").groupby("leg"):
        profiles = [Samples.of(rows) for _, rows in leg.groupby("aircraft")]
        profiles = [p._replace(time=np.round(p.time - p.time[0])) for p in profiles]
        merged = _merge(profiles)
        found.legs.append(_rebuild(merged._replace(ground_speed=_ground_speed(merged))))
        found.flights.extend(profiles)
    return found


def read_amsterdam(path: Path) -> Recordings:
    """Climbs with a sample every second or two."""
    table = pd.read_parquet(path)
    table["time"] = _seconds(table["time"])
    table = table.loc[(table["ground_speed"] > 60) & is_sound(table, 15)]
    found = Recordings([], [])
    for rows in _stretches(table, "aircraft", gap=40):
        if np.ptp(rows["height"]) > 1000:
            found.flights.append(_every_second(rows))
            found.legs.append(_as_leg(found.flights[-1]))
    return found


def read_cruise(path: Path) -> Recordings:
    """Flight above 9 km, with a sample every ten seconds."""
    table = pd.read_parquet(path)
    table["time"] = _seconds(table["time"])
    fitted = table["aircraft"].str[1:].astype(int) % HELD_OUT_EVERY > 0
    stretches = _stretches(table.loc[fitted & is_sound(table, 7)], "aircraft", gap=30)
    flights = [_every_second(rows) for rows in stretches if len(rows) > 50]
    return Recordings([_as_leg(flight) for flight in flights], flights)


def read_mode_s(path: Path) -> tuple[Recordings, list[np.ndarray]]:
    """Climbs and descents in measured wind, and that wind, north + i east, at every 10 m."""
    names = {"ts": "time", "icao": "aircraft", "lat": "latitude", "lon": "longitude"}
    table = pd.read_csv(path).rename(columns=names).query("vw < 90")
    table = table.assign(time=table["time"].round(), height=table["alt"] * FOOT)
    table = table.groupby(["aircraft", "time"], as_index=False).median()
    legs, soundings = [], []
    for rows in _stretches(table, "aircraft", gap=45):
        if np.ptp(rows["height"]) < 1500 or len(rows) < 60:
            continue
        time, height = rows["time"].to_numpy(), rows["height"].to_numpy()
        wind = (rows["vwy"] + 1j * rows["vwx"]).to_numpy()
        east = rows["longitude"] * np.cos(np.radians(rows["latitude"].mean()))
        velocity = _slope(time, rows["latitude"], 3e4) + 1j * _slope(time, east, 3e4)
        speed = np.abs(METRES_PER_DEGREE * velocity - wind)
        rows = rows.assign(vertical_speed=_slope(time, height, 40), ground_speed=speed)
        if (
            speed.min() > 50
            and speed.max() < 280
            and np.abs(rows["vertical_speed"].to_numpy()).max() < 30
        ):
            legs.append(_rebuild(Samples.of(rows)))
            order = np.argsort(height)
            levels = np.arange(height.min(), height.max(), 10)
            soundings.append(np.interp(levels, height[order], wind[order]))
    return Recordings(legs, []), soundings


def is_sound(table: pd.DataFrame, window: int) -> Any:
    """Whether each ADS-B sample agrees with the `window` of samples around it."""
    limits = pd.Series({"height": 100, "vertical_speed": 6, "ground_speed": 10})
    values = table[limits.index]
    usual = values.groupby(table["aircraft"]).rolling(window, 1, center=True).median().droplevel(0)
    return ((values - usual).abs() <= limits).all(axis=1)


def _seconds(times: Any) -> pd.Series:
    times = pd.to_datetime(times, utc=True)
    return (times - times.min()).dt.total_seconds()


def _stretches(table: pd.DataFrame, by: str, gap: float) -> Iterator[pd.DataFrame]:
    table = table.sort_values([by, "time"])
    starts = ~(table.groupby(by)["time"].diff() <= gap)
    return (rows for _, rows in table.groupby(starts.cumsum()))


def _every_second(rows: pd.DataFrame) -> Samples:
    known = Samples.of(rows)
    seconds = np.arange(known.time[0], known.time[-1])
    flight = Samples(*(np.interp(seconds, known.time, column) for column in known))
    # Interpolating would hide some of the scatter of a recorded vertical speed.
    nearest = np.searchsorted((known.time[1:] + known.time[:-1]) / 2, seconds)
    return flight._replace(vertical_speed=known.vertical_speed[nearest])


def _as_leg(flight: Samples) -> Leg:
    motion = Motion(flight.height, flight.vertical_speed, flight.ground_speed)
    return Leg(motion, np.zeros(len(flight.time)))


def _slope(time: np.ndarray, values: Any, stiffness: float) -> np.ndarray:
    knots, group = np.unique(time - time[0], return_inverse=True)
    count = np.bincount(group)
    spline = make_smoothing_spline(knots, np.bincount(group, values) / count, count, stiffness)
    return spline(knots, 1)[group]


def _ground_speed(leg: Samples) -> np.ndarray:
    """The recorded speed, from an airspeed that has a simulated wind in it."""
    east = _slope(leg.time, leg.longitude * np.cos(np.radians(leg.latitude.mean())), 1e4)
    angle = np.radians(leg.wind_direction) - np.arctan2(east, _slope(leg.time, leg.latitude, 1e4))
    across = leg.wind_speed * np.sin(angle)
    return np.sqrt(leg.airspeed**2 - across**2) - leg.wind_speed * np.cos(angle)


def _rebuild(merged: Samples) -> Leg:
    """A leg at every second, from its height and speeds at whole seconds."""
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
        missing = np.diff(at_knots(merged.height) - integrate(climb)[knots.astype(int)])
        climb[:-1] += bump * (missing * lengths**2 / (lengths**3 + 28**3))[step]
        # An unseen pause is a level-off, not a reversal.
        climb = sense * np.maximum(sense * climb, floor)
    height = integrate(climb)
    height += smooth(merged.height - height[knots.astype(int)][group], 60)(seconds)
    nearest = knots[np.searchsorted((knots[1:] + knots[:-1]) / 2, seconds)]
    motion = Motion(height, climb, smooth(merged.ground_speed, 300)(seconds))
    return Leg(motion, np.abs(seconds - nearest))


def _merge(profiles: list[Samples]) -> Samples:
    """A leg's profiles on one clock. Each has its own origin, which matching heights reveals."""
    merged, *others = sorted(profiles, key=lambda profile: -len(profile.time))
    for profile in others:
        times, first = np.unique(merged.time, return_index=True)
        path = CubicHermiteSpline(times, merged.height[first], merged.vertical_speed[first])
        shifts = np.arange(-900, 900)
        moments = np.clip(profile.time + shifts[:, None], times[0] - 30, times[-1] + 30)
        nearest = np.abs(moments[..., None] - times).min(axis=-1)
        misfit = np.log1p(((path(moments) - profile.height) / (6 + nearest)) ** 2).sum(axis=1)
        profile = profile._replace(time=profile.time + shifts[np.argmin(misfit)])
        merged = Samples(*map(np.concatenate, zip(merged, profile, strict=True)))
        merged = merged.take(np.argsort(merged.time, kind="stable"))
    return merged
