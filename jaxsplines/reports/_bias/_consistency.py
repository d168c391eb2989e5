"""Whether a table's departures belong to its temperatures.

A background is smooth. So where a temperature stands out from its neighbours', or from those before
and after it, its departure stands out too, and in the same direction.
"""

import numpy as np

from ._evidence import detrended, from_neighbours
from ._legs import Legs
from ._observed import Observed

_SAMPLE = 10_000  # reports
_FEWEST = 30
_SHIFTS = (-2, -1, 1, 2)  # rows
_PLAIN, _CERTAIN = 0.15, 4.0  # a correlation, and that in standard deviations of a chance one


def contradiction(observed: Observed, legs: Legs) -> str | None:
    """What the temperatures say against the departures, if anything."""
    both = ~np.isnan(observed.temperature + observed.departure + observed.speeds.height)
    legs = legs.take(both[legs.rows])
    if len(legs.rows) < _FEWEST:
        return None
    if len(legs.rows) > _SAMPLE:  # a window of time keeps each report's neighbours
        apart = np.abs(observed.time[legs.rows] - np.median(observed.time[legs.rows]))
        legs = legs.take(apart <= np.partition(apart, _SAMPLE)[_SAMPLE])
    pairs, inside = from_neighbours(observed, legs, legs.leg), legs.leg[2:] == legs.leg[:-2]
    pairs = pairs.take(np.arange(pairs.size) % (pairs.size // len(legs.rows) + 1) == 0)

    def contrasts(values: np.ndarray) -> np.ndarray:
        return np.append(pairs.across(values), np.diff(values[legs.rows], 2)[inside])

    of_temperature = contrasts(detrended(observed.temperature, observed.speeds.height))
    agreement = {
        shift: _agreement(of_temperature, contrasts(np.roll(observed.departure, shift)))
        for shift in (0, *_SHIFTS)
    }
    plain = max(_PLAIN, _CERTAIN / max(len(of_temperature), 1) ** 0.5)
    best = max(agreement, key=lambda shift: abs(agreement[shift]))
    if best and agreement[best] > max(plain, abs(agreement[0]) + plain):
        return f"the departures seem to be shifted by {abs(best)} against the rows of their reports"
    if agreement[0] < -plain:
        return (
            "the departures seem to have the opposite sign: neighbours and the reports themselves "
            "contradict them, and they must be observed less background"
        )
    return None


def _agreement(first: np.ndarray, second: np.ndarray) -> float:
    """The correlation of their signs. A temperature that never varies but with height has none."""
    signs = np.sign(np.round(first, 3)) * np.sign(np.round(second, 3))
    return float(np.nansum(signs)) / max(len(signs), 1)
