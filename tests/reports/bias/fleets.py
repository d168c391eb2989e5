"""Results of `recover` made by hand, so that tests of the bias need not run it."""

import numpy as np
import pandas as pd

LENGTH = 12


def airport(aircraft=20, turns=4, *, longitude=8.0, seed=0, gap=180, shared=0.0):
    """Climbs and descents at one airport with departures `omb`, and each report's true bias."""
    rng = np.random.default_rng(seed)
    flight, step = np.divmod(np.arange(aircraft * turns * LENGTH), LENGTH)
    tail, turn = flight % aircraft, flight // aircraft
    up = (tail + turn) % 2 == 0
    speed = (np.where(up, 11.0, -7.0) * rng.uniform(0.8, 1.2, flight.max() + 1)[flight]).round(2)
    age = 30.0 * np.where(up, step, LENGTH - 1 - step)
    height = 100 + np.abs(speed) * age
    bearing = rng.uniform(0, 2 * np.pi, flight.max() + 1)[flight]
    bias = rng.normal(0.5, 0.7, aircraft)[tail] + rng.normal(0.02, 0.015, aircraft)[tail] * speed
    noise = rng.normal(0, 0.3, len(flight)) + rng.normal(0, shared, flight.max() + 1)[flight]
    seconds = 4 * 3600 * turn + gap * tail + 30 * step
    time = pd.Timestamp("2024-03-01", tz="UTC") + pd.to_timedelta(seconds, "s")
    table = {
        "aircraft": [f"{number:05d}" for number in tail],
        "time": time,
        "height": height,
        "latitude": 50 + 7e-4 * age * np.cos(bearing),
        "longitude": (longitude + 1e-3 * age * np.sin(bearing) + 180) % 360 - 180,
        "temperature": 285 - 0.005 * height + bias + noise,
        "omb": bias + noise,
        "profile": flight,
        "recovered_time": time,
        "vertical_speed": speed,
        "vertical_speed_sd": 0.5,
        "status": "ok",
    }
    return pd.DataFrame(table), bias


def warmed(table, error):
    """With the error in both the temperatures and their departures."""
    return table.assign(temperature=table.temperature + error, omb=table.omb + error)


def later(table, bias, cycle):
    """The same flights so many half days on, with this bias and with new noise."""
    rng, delay = np.random.default_rng([cycle, len(table)]), pd.Timedelta(hours=12 * cycle)
    noise = rng.normal(0, 0.3, len(table)) + rng.normal(0, 0.3, 1000)[table.profile]
    table = table.assign(time=table.time + delay, recovered_time=table.recovered_time + delay)
    return warmed(table, bias + noise - table.omb)


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def gsi_line(tail, number, values, counts=(0, 0, 0), variances=(0.01, 1e-4, 1e-5), month=202402):
    """Fortran's (1x,a10,1x,i5,9(1x,f12.6),1x,i7)."""
    numbers = "".join(f" {x:12.6f}" for x in (*values, *counts, *variances))
    return f" {tail:<10} {number:5d}{numbers} {month:7d}\n"
