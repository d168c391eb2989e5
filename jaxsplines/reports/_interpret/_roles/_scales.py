"""Refuse positions and heights that show, whatever unit is stated for them, another one."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ...._errors import InputError
from ...._numerics._limits import FASTEST_FLIGHT, HEIGHT_LIMITS
from ..._parsing._columns import option_hint
from ..._parsing._units import UNITS, could_be_radians
from .._cells import Cells
from ._heights import rough_height
from ._steps import steps_between

_FOOT = UNITS["height"]["ft"].size
# What a height must be multiplied by, if it is in another unit than it was taken for.
_FACTORS = (_FOOT, 1 / _FOOT, 100 * _FOOT, 1 / (100 * _FOOT), 1000 * _FOOT, 1000.0, 100.0, 0.01)
_SLOWEST_FLIGHT = 25.0  # m/s
_LAPSE_RATE = 0.0065  # K/m
_WARMEST_AT_10_KM = 248.0  # K
_TOP_LEVEL = 700.0  # no height in kilometres or flight levels is more
_FEWEST, _SAMPLE = 4, 20_000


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
