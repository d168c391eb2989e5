"""Tables of simulated reports, with the truth behind them."""

from functools import partial

import jax
import numpy as np
import pandas as pd

from .._errors import InputError
from ..flights import FlightPath, SimulatedFlight, simulate_flight

_START = np.datetime64("2020-01-01T00:00:00", "us")
# Flights are simulated this many at a time: one compilation and bounded memory for any count.
_CHUNK = 64
_SCHEDULES = ("time", "pressure", "height")  # as `SimulatedFlight.schedule` numbers them
_AIRPORT = (50.0, 8.0)  # degrees north and east
_ROTATION, _QUEUE = 3 * 3600.0, 180.0  # s between one aircraft's flights, and between aircraft


def simulated_reports(
    count: int,
    *,
    seed: int = 0,
    time_resolution: float = 60.0,
    position_resolution: float = 0.01,
    fleet: int | None = None,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Simulate climbs and descents as a table that `recover` accepts.

    **Arguments:**

    - `count`: how many flights. Each has its own id: `simulated-0000`, `simulated-0001`, ...
    - `seed`: the same seed gives the same flights, and a larger `count` adds to them.
    - `time_resolution`: stated times are rounded to this, s. Zero leaves them exact.
    - `position_resolution`: positions are rounded to this, degrees. Zero leaves them exact.
    - `fleet`: if given, this many aircraft take turns to make the flights, at one airport. Each
      has a temperature bias of its own, which is linear in its vertical speed. `reports` then has
      `temperature` and `temperature_departure`, and `truth` has `temperature_bias`.

    **Returns:** `(reports, truth)`, with the same rows in the same order. `reports` has the
    columns `aircraft, time, height, latitude, longitude, wind_direction, wind_speed`. `truth` has
    `aircraft, schedule, ascent`, the true `time`, `time_offset` (true less stated, s), and the true
    `height, latitude, longitude, vertical_speed, airspeed, ground_speed`.
    """
    if count < 1:
        raise InputError(f"the number of flights must be at least 1, not {count}")
    if not 0 <= seed < 2**32:
        raise InputError(f"the seed must be from 0 to {2**32 - 1}, not {seed}")
    if fleet is not None and fleet < 1:
        raise InputError(f"the fleet must have at least 1 aircraft, not {fleet}")
    for name, resolution in (("time", time_resolution), ("position", position_resolution)):
        if not 0 <= resolution < np.inf:
            raise InputError(f"the {name} resolution must be zero or positive, not {resolution}")
    with jax.enable_x64(True):
        chunks = [
            _simulate_chunk(seed, first, float(time_resolution), float(position_resolution))
            for first in range(0, count, _CHUNK)
        ]
    profile, true, ascent, schedule = jax.tree.map(
        lambda *parts: np.concatenate(parts)[:count], *chunks
    )
    mask = profile.mask
    flight = np.nonzero(mask)[0]
    tail = flight if fleet is None else flight % fleet
    aircraft = np.array([f"simulated-{number:04d}" for number in range(count)], object)[tail]
    # Rounding to 10 decimals only removes the binary dust of a product such as 4852 * 0.01.
    stated = ("height", "latitude", "longitude", "wind_direction", "wind_speed")
    reports = {
        "aircraft": aircraft,
        "time": _timestamps(profile.time[mask]),
        **{name: getattr(profile, name)[mask].round(10) for name in stated},
    }
    known = ("height", "latitude", "longitude", "vertical_speed", "airspeed", "ground_speed")
    truth = {
        "aircraft": aircraft,
        "schedule": np.array(_SCHEDULES, object)[schedule[flight]],
        "ascent": ascent[flight],
        "time": _timestamps(true.time[mask]),
        "time_offset": (true.time - profile.time)[mask],
        **{name: getattr(true, name)[mask] for name in known},
    }
    if fleet is not None:
        turn = flight // fleet * _ROTATION + tail * min(_QUEUE, _ROTATION / fleet)
        delay = pd.to_timedelta(_rounded(turn, time_resolution or 1), "s").as_unit("us")
        reports["time"], truth["time"] = reports["time"] + delay, truth["time"] + delay
        for name, moved in zip(("latitude", "longitude"), _at_airport(true, mask), strict=True):
            reports[name], truth[name] = _rounded(moved, position_resolution), moved
        truth["temperature_bias"], departure = _temperature_errors(
            seed, flight, tail, true.vertical_speed[mask]
        )
        background = 288.15 - 0.0065 * np.minimum(truth["height"], 11_000)
        reports["temperature"] = (background + departure).round(2)
        reports["temperature_departure"] = (reports["temperature"] - background).round(2)
    return pd.DataFrame(reports), pd.DataFrame(truth)


def _rounded(values: np.ndarray, resolution: float) -> np.ndarray:
    return (resolution * np.rint(values / resolution)).round(10) if resolution else values


def _at_airport(true: FlightPath, mask: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The latitudes and longitudes of the same steps, with each flight's lowest at the airport."""
    lowest = np.argmin(np.where(mask, true.height, np.inf), axis=1)[:, None]
    latitude, longitude = np.asarray(true.latitude), np.asarray(true.longitude)
    moved = _AIRPORT[0] + latitude - np.take_along_axis(latitude, lowest, 1)
    steps = (np.diff(longitude, prepend=longitude[:, :1]) + 180) % 360 - 180
    east = np.cumsum(steps * np.cos(np.radians(latitude)) / np.cos(np.radians(moved)), axis=1)
    return moved[mask], (_AIRPORT[1] + east - np.take_along_axis(east, lowest, 1))[mask]


def _temperature_errors(
    seed: int, flight: np.ndarray, tail: np.ndarray, vertical_speed: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each report's bias, and that plus noise of 0.3 K for the flight and 0.5 K of its own."""
    aircraft, flights, reports = np.random.default_rng(seed).spawn(3)
    offset, slope = aircraft.normal([0.4, 0.015], [0.6, 0.02], (tail.max() + 1, 2))[tail].T
    bias = offset + slope * vertical_speed
    shared = flights.normal(0, 0.3, flight.max() + 1)[flight]
    return bias, bias + shared + reports.normal(0, 0.5, len(flight))


def _timestamps(seconds: np.ndarray) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(_START + np.round(seconds * 1e6).astype("timedelta64[us]"), tz="UTC")


@jax.jit
def _simulate_chunk(
    seed: int, first: int, time_resolution: float, position_resolution: float
) -> tuple:
    keys = jax.vmap(partial(jax.random.fold_in, jax.random.key(seed)))(first + np.arange(_CHUNK))
    simulate = partial(
        simulate_flight, time_resolution=time_resolution, position_resolution=position_resolution
    )
    flights: SimulatedFlight = jax.vmap(simulate)(keys)
    return flights.profile, flights.truth, flights.ascent, flights.schedule
