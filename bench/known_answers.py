"""Coarse reports with known answers, for the flights that docs/accuracy.md describes.

The data folder holds:

- `truth/`, `truth-amsterdam/` and `truth-slow-aircraft/`: Paris, Amsterdam and Slow. In each,
  `reports.csv` has the canonical columns and one id for each profile. Row for row, `truth.csv` has
  `aircraft, leg, schedule, ascent, time_offset` (true less stated), `vertical_speed, airspeed`.
  `truth/ncep.csv` has `time_offset, vertical_speed, airspeed_on485`.
- `tracks/amsterdam_climbs.parquet` and `tracks/switzerland_cruise.parquet`: `aircraft, time,
  height, latitude, longitude, ground_speed, track, vertical_speed`, in SI units.
- `tracks/modes_wind.csv.gz`: `ts, icao, lat, lon, alt` (ft), and the wind `vw, vwx, vwy` (m/s).
- `madis/2005082600_acars.nc.gz`: the MADIS reports.
"""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxsplines import read_reports
from scripts.joint_recipe.recordings import HELD_OUT_EVERY, is_sound

CANONICAL = ["aircraft", "time", "height", "latitude", "longitude", "wind_direction", "wind_speed"]


class Known(NamedTuple):
    """Two tables with the same rows."""

    reports: pd.DataFrame
    truth: pd.DataFrame

    def where(self, chosen: pd.Series) -> "Known":
        return Known(self.reports[chosen], self.truth[chosen])


def legs(folder: Path) -> Known:
    return Known(read_reports(folder / "reports.csv")[CANONICAL], pd.read_csv(folder / "truth.csv"))


def held_out_legs(folder: Path) -> Known:
    known = legs(folder)
    return known.where(known.truth["leg"] % HELD_OUT_EVERY == 0)


def held_out_cruise(path: Path) -> Known:
    """Each held-out flight reported every 1, 3 and 7 minutes, in a steady simulated wind."""
    table = pd.read_parquet(path)
    table = table[
        (table["aircraft"].str[1:].astype(int) % HELD_OUT_EVERY == 0) & is_sound(table, 7)
    ]
    rng, parts = np.random.default_rng(0), []
    for name, rows in table.groupby("aircraft"):
        seconds = (rows["time"] - rows["time"].iloc[0]).dt.total_seconds()
        for cadence in (60, 180, 420):
            sent = rows[(seconds % cadence == 10 * rng.integers(cadence // 10)) & (seconds < 3600)]
            if len(sent) > 1:
                parts.append(
                    sent.assign(
                        aircraft=f"{name}-{cadence}",
                        cadence=cadence,
                        time=sent["time"] + pd.Timedelta(seconds=rng.integers(10)),
                        wind_direction=float(rng.integers(360)),
                        wind_speed=float(rng.integers(5, 35)),
                    )
                )
    table = pd.concat(parts, ignore_index=True)
    ground = table["ground_speed"] * np.exp(1j * np.radians(table["track"]))
    table["airspeed"] = abs(
        ground + table["wind_speed"] * np.exp(1j * np.radians(table["wind_direction"]))
    )
    return _rounded(table.round({"height": -1}), ["cadence", "vertical_speed", "airspeed"])


def madis(path: Path) -> Known:
    """The climbs and descents that have seconds in their times, and recorded airspeeds."""
    table = read_reports(path)
    table = table[~table["time_interpolated"]].dropna(subset=CANONICAL[:5])
    table = table.sort_values(["aircraft", "time"]).drop_duplicates(["aircraft", "time"])
    gap = table.groupby("aircraft")["time"].diff().dt.total_seconds()
    table["aircraft"] = (~(gap <= 600)).cumsum()
    has_wind = table[["wind_direction", "wind_speed"]].notna().all(axis=1)
    table["airspeed"] = table["true_airspeed"].where(has_wind)
    flights = table.groupby("aircraft")
    keep = (
        (flights["time"].transform(lambda time: (time.dt.second != 0).mean()) > 0.75)
        & (flights["height"].transform(np.ptp) > 1000)
        & (flights["height"].transform("size") >= 6)
        & (flights["airspeed"].transform("count") > 0)
    )
    return _rounded(table[keep].reset_index(drop=True), ["airspeed"])


def _rounded(table: pd.DataFrame, truths: list[str]) -> Known:
    reports = table[CANONICAL].round({"latitude": 2, "longitude": 2})
    reports["time"] = (table["time"] + pd.Timedelta(seconds=30)).dt.floor("min")
    offset = (table["time"] - reports["time"]).dt.total_seconds()
    return Known(reports, table[truths].assign(time_offset=offset))
