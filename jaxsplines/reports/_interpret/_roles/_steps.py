"""Rough rates between the reports of a table, against which a guess at its meaning is checked."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

_SAMPLE = 20_000
_DEGREE = 111_200.0  # m


class Steps(NamedTuple):
    """Pairs of rows of one aircraft at successive times, and the metres between their positions."""

    start: np.ndarray
    end: np.ndarray
    seconds: np.ndarray
    metres: np.ndarray

    @classmethod
    def of(
        cls, start: np.ndarray, end: np.ndarray, seconds: np.ndarray, values: Mapping[str, Any]
    ) -> "Steps":
        steps = cls(start, end, seconds, start * np.nan)
        if "latitude" not in values or "longitude" not in values:
            return steps
        with np.errstate(invalid="ignore", over="ignore"):
            east = (steps.change(values["longitude"]) + 180) % 360 - 180
            east *= np.cos(np.radians(values["latitude"][start]))
            return steps._replace(metres=_DEGREE * np.hypot(east, steps.change(values["latitude"])))

    def change(self, values: Any) -> np.ndarray:
        """How much a column grows over each step."""
        return values[self.end] - values[self.start] if np.ndim(values) else self.seconds * np.nan

    def ground_speed(self) -> float | None:
        """The typical speed, m/s, if there are positions."""
        speeds = (self.metres / self.seconds)[np.isfinite(self.metres)]
        return float(np.median(speeds)) if len(speeds) else None


def steps_between(values: Mapping[str, Any], least: float = 1.0) -> Steps:
    """Steps of about `least` seconds or more, among the first rows of canonical `values`."""
    aircraft = pd.factorize(values["aircraft"][:_SAMPLE])[0]
    seconds = (values["time"][:_SAMPLE] - np.datetime64(0, "s")) / np.timedelta64(1, "s")
    rows = np.lexsort([seconds, aircraft])
    rows = rows[(aircraft[rows] >= 0) & np.isfinite(seconds[rows])]
    keys = np.stack([aircraft[rows], seconds[rows] // least])
    rows = rows[np.diff(keys, prepend=np.nan).any(axis=0)]
    follows = (np.diff(aircraft[rows]) == 0) & (np.diff(seconds[rows]) < 4000 * least)
    start, end = rows[:-1][follows], rows[1:][follows]
    return Steps.of(start, end, seconds[end] - seconds[start], values)
