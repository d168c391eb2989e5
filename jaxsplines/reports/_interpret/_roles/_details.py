"""What a table says beside ids, times and heights: positions, winds, temperatures and flags."""

from typing import Any

import numpy as np
import pandas as pd

from ...._errors import InputError
from ...._numerics._limits import FASTEST_WIND
from ..._parsing._columns import FLAGS, QUALITIES
from ..._parsing._numbers import distinct_texts
from .._cells import Cells

_YES = ("true", "t", "yes", "y", "1", "-1")
_VERDICTS = ("good", "suspect", "rejected")


def read_position(table: Cells) -> dict[str, np.ndarray]:
    roles = ("latitude", "longitude")
    found = {role: table.measure(role) for role in roles if table.has(role)}
    if not found and table.has("position"):
        cells = table.cells("position")
        codes, texts = distinct_texts(cells)
        pairs = np.array([_split_position(text) for text in texts], object)[codes]
        for role, half in zip(roles, pairs.T, strict=True):
            found[role] = table.numbers(role, pd.Series(half, name=cells.name)).values
        table.describe("latitude and longitude", [str(cells.name)])
    if "longitude" in found:
        east = found["longitude"]
        if (wraps := (east > 180) & (east <= 360)).any():
            found["longitude"] = np.where(wraps, np.round(east - 360, 10), east)
            table.verbatim.discard("longitude")
            table.notes.append("longitudes beyond 180 degrees east taken as west")
    return found


def read_wind(table: Cells) -> dict[str, np.ndarray]:
    """Direction and speed, and the components too where a row has one without the other."""
    roles = ("wind_direction", "wind_speed")
    mapped = {"wind_u", "wind_v"} & table.options.columns.keys()
    components = table.has("wind_u", "wind_v")
    polar = not components or (table.has(*roles) and not mapped)
    found = {role: table.measure(role) for role in roles if polar and table.has(role)}
    lacking = np.isnan(found[roles[0]] + found[roles[1]]) if len(found) == 2 else np.True_
    if not components or not lacking.any():
        return found
    u, v = table.measure("wind_u"), table.measure("wind_v")
    # A far larger component is a missing-value marker.
    u, v = (np.where(np.abs(part) < 1.5 * FASTEST_WIND, part, np.nan) for part in (u, v))
    whole = lacking & ~np.isnan(u + v)
    for role, values in zip(roles, polar_wind(u, v), strict=True):
        if whole.any() or role not in found:
            found[role] = np.where(whole, values, found.get(role, np.nan))
            table.verbatim.discard(role)
    return found | ({"wind_u": u, "wind_v": v} if (np.isnan(u) != np.isnan(v)).any() else {})


def polar_wind(u: np.ndarray, v: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The direction that a wind blows from, and its speed."""
    return np.degrees(np.arctan2(-u, -v)) % 360, np.hypot(u, v)


def read_flags(table: Cells) -> dict[str, Any]:
    """The flags as booleans, and the source's verdicts on its values as categories."""
    found: dict[str, Any] = {}
    for role in filter(table.has, (*FLAGS, *QUALITIES)):
        cells = table.cells(role)
        codes, texts = distinct_texts(cells)
        words = [text.strip().lower() for text in texts]
        if role in FLAGS:
            found[role] = np.isin(words, _YES)[codes]
        elif set(words) & set(_VERDICTS):
            verdicts = np.array([_VERDICTS.index(w) if w in _VERDICTS else -1 for w in words])
            found[role] = pd.Categorical.from_codes(verdicts[codes], pd.Index(_VERDICTS))
        table.describe(role, [str(cells.name)])
        if cells.name == role:
            table.verbatim.add(role)
    return found


def read_temperatures(table: Cells) -> tuple[dict[str, np.ndarray], dict[str, str]]:
    """Temperatures and departures, K, and why any cannot be read: speeds do not need them."""
    found, doubts = {}, {}
    roles = ("temperature", "background_temperature", "temperature_departure")
    for role in filter(table.has, roles):
        try:
            found[role] = table.measure(role)
        except InputError as error:
            doubts[role] = str(error)
    return found, doubts


def _split_position(text: str) -> tuple[str, str]:
    text = text.strip("()[] ")
    for separator in (";", ", ", "/", None, ","):
        if len(halves := text.split(separator)) == 2:
            return halves[0], halves[1]
    return text and f"{text} (not a pair)", ""
