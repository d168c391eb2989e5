"""Refuse a reading of a table that its rough rates of change, or the air, show to be wrong."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ...._errors import InputError
from ...._numerics._limits import FASTEST_FLIGHT, HEIGHT_LIMITS
from ..._parsing._columns import option_hint
from ..._parsing._units import UNITS, could_be_radians
from .._cells import Cells

_FOOT = UNITS["height"]["ft"].size
# What a height must be multiplied by, if it is in another unit than it was taken for.
_FACTORS = (_FOOT, 1 / _FOOT, 100 * _FOOT, 1 / (100 * _FOOT), 1000 * _FOOT, 1000.0, 100.0, 0.01)
_SLOWEST_FLIGHT = 25.0  # m/s
_DEGREE = 111_200.0  # m
_LAPSE_RATE = 0.0065  # K/m
_WARMEST_AT_10_KM = 248.0  # K
_TOP_LEVEL = 700.0  # no height in kilometres or flight levels is more
_FEWEST, _SAMPLE = 4, 20_000


class Steps:
    """Pairs of rows of canonical `values`, and the `seconds` and `metres` between them."""

    def __init__(self, values: Mapping[str, Any], start: np.ndarray, end: np.ndarray) -> None:
        self.start, self.end = start, end
        self.seconds = self.change(values["time"]) / np.timedelta64(1, "s")
        self.metres = start * np.nan
        if "latitude" in values and "longitude" in values:
            with np.errstate(invalid="ignore", over="ignore"):
                east = (self.change(values["longitude"]) + 180) % 360 - 180
                east *= np.cos(np.radians(values["latitude"][start]))
                self.metres = _DEGREE * np.hypot(east, self.change(values["latitude"]))

    def change(self, values: Any) -> np.ndarray:
        """How much a column grows over each step."""
        return values[self.end] - values[self.start] if np.ndim(values) else self.start * np.nan

    def ground_speed(self) -> float | None:
        """The typical speed, m/s, if there are positions."""
        speeds = (self.metres / self.seconds)[np.isfinite(self.metres)]
        return float(np.median(speeds)) if len(speeds) else None


def steps_between(values: Mapping[str, Any], least: float = 1.0) -> Steps:
    """Each aircraft's steps of about `least` seconds or more, among the first rows."""
    aircraft = pd.factorize(values["aircraft"][:_SAMPLE])[0]
    seconds = (values["time"][:_SAMPLE] - np.datetime64(0, "s")) / np.timedelta64(1, "s")
    rows = np.lexsort([seconds, aircraft])
    rows = rows[(aircraft[rows] >= 0) & np.isfinite(seconds[rows])]
    keys = np.stack([aircraft[rows], seconds[rows] // least])
    rows = rows[np.diff(keys, prepend=np.nan).any(axis=0)]
    follows = (np.diff(aircraft[rows]) == 0) & (np.diff(seconds[rows]) < 4000 * least)
    return Steps(values, rows[:-1][follows], rows[1:][follows])


def require_hours(table: Cells, values: Mapping[str, Any]) -> None:
    """As a number 00:05:00 is 500, which also reads as 05:00 and makes flight 60 times too slow."""
    steps = steps_between(values)
    if (speed := steps.ground_speed()) is not None:
        too_slow = 0 < speed < 10
    else:
        climb = np.abs(steps.change(values.get("height", np.nan))) / steps.seconds
        slow = (steps.seconds >= 1200) | ((climb > 0.03) & (climb < 0.5))
        too_slow = slow.sum() > len(slow) / 2
    if too_slow:
        raise InputError(
            f"the numbers in column {table.column('time').name!r} could be hhmm, or hhmmss just "
            f"after midnight; say which with {option_hint('units', 'time', 'hhmmss')}"
        )


def require_degrees(table: Cells, values: Mapping[str, Any]) -> None:
    """Radians, taken for degrees, make a crawl in the Gulf of Guinea."""
    if {"latitude", "longitude"} & table.options.units.keys():
        return
    if not could_be_radians(values.get("latitude", np.nan), values.get("longitude", np.nan)):
        return
    speed = steps_between(values, 30.0).ground_speed()
    if speed is not None and _SLOWEST_FLIGHT < np.degrees(speed) < 2 * FASTEST_FLIGHT:
        raise InputError(
            f"its positions look like radians, since as degrees they move at {speed:.1f} m/s; "
            f"give rad or deg with {option_hint('units', 'latitude', 'rad')}"
        )


def require_metres(table: Cells, values: Mapping[str, Any], temperature: Any) -> None:
    """The heights, once converted, must agree with the range of flight and with the air."""
    if "height" not in values:
        return
    height = values["height"][:_SAMPLE]
    doubt = _beyond_flight(height)
    if not doubt and "pressure" in values:
        doubt = _against_pressure(height, values["pressure"][:_SAMPLE])
    if not doubt and temperature is not None:
        doubt = _against_temperature(values, temperature)
    if doubt:
        raise InputError(
            f"column {table.column('height').name!r} cannot be in the unit that it is taken for, "
            f"since {doubt}; give the right one with {option_hint('units', 'height', 'UNIT')}"
        )


def _beyond_flight(height: np.ndarray) -> str | None:
    high = height[(height > HEIGHT_LIMITS[1]) & (height < 60_000)]
    if len(high) > 0.1 * np.isfinite(height).sum() and len(np.unique(high)) >= _FEWEST:
        return f"it reaches {high.max():g} m, which looks like feet"
    return None


def rough_height(pressure: np.ndarray) -> np.ndarray:
    """In metres, from Pa: near enough to tell one unit from another."""
    return 44_330 * (1 - (pressure / 101_325) ** 0.19)


def _against_pressure(height: np.ndarray, pressure: np.ndarray) -> str | None:
    aloft = (pressure > 1e4) & (pressure < 85_000) & (height > 0) & (height < 1e7)
    expected = rough_height(pressure[aloft])
    # A height above high ground differs by a constant, so the changes must be out of scale too.
    if aloft.sum() < _FEWEST or (
        np.ptp(expected) > 500 and _is_near(np.ptp(height[aloft]), np.ptp(expected))
    ):
        return None
    for factor in _FACTORS:
        if np.mean(_is_near(factor * height[aloft], expected)) > 0.8:
            return (
                f"the pressure shows heights {factor:.3g} times as great (if it is the pressure "
                "that is wrong, give its unit, or ignore it with --column pressure=)"
            )
    return None


def _against_temperature(values: Mapping[str, Any], temperature: np.ndarray) -> str | None:
    """Air cools upwards at a known rate, and is never warm in the stratosphere."""
    steps = steps_between(values, 30.0)
    rise, cooling = steps.change(values["height"]), -steps.change(temperature)
    telling = (np.abs(cooling) > 0.5) & (np.abs(cooling) < 30) & (np.abs(rise) > 0)
    if telling.sum() < 2 * _FEWEST:
        return None
    lapse = cooling[telling] / rise[telling]
    rows, ignore = steps.end[telling], " (or ignore the temperature, with --column temperature=)"
    is_shallow = np.max(values["height"][rows]) < _TOP_LEVEL and np.ptp(temperature[rows]) > 5
    if is_shallow and np.mean(lapse > 12 * _LAPSE_RATE) > 0.8:
        return f"the air would cool by {1000 * np.median(lapse):.0f} K in a kilometre{ignore}"
    high = temperature[:_SAMPLE][values["height"][:_SAMPLE] > 10_000]
    is_warm = len(high) >= _FEWEST and np.mean(high > _WARMEST_AT_10_KM) > 0.5
    if is_warm and _is_near(np.median(lapse), _FOOT * _LAPSE_RATE):
        return f"the air above 10 km would be as warm as it is above 10,000 feet{ignore}"
    return None


def _is_near(values: Any, expected: Any) -> Any:
    return np.abs(values / expected - 1) < 0.35
