"""Small tables, and what the kernels would be given for them."""

import numpy as np
import pandas as pd

from jaxsplines.reports import interpret_reports
from jaxsplines.reports._profiles._outcomes import STATUS
from jaxsplines.reports._profiles._splitting import split_profiles
from jaxsplines.reports._profiles._stated import Stated
from jaxsplines.reports._profiles._timing import Timing

CYCLE = pd.Timestamp("2024-01-23 12:00")
FITTED = ["time", "height", "latitude", "longitude", "wind_direction", "wind_speed", "half_gate"]


def after_cycle(seconds):
    return CYCLE + pd.to_timedelta(np.round(np.asarray(seconds, float) * 1e6), "us")


def flight(seconds, rate=10.0, *, start=500.0, latitude=50.0, stated=None, aircraft="A"):
    """A steady flight eastward at 150 m/s, reported at `seconds` after the cycle."""
    seconds = np.asarray(seconds, float)
    elapsed = seconds - seconds[0]
    east = 150 * elapsed / (111_200 * np.cos(np.radians(latitude)))
    return pd.DataFrame(
        {
            "aircraft": aircraft,
            "time": after_cycle(seconds if stated is None else stated),
            "height": start + rate * elapsed,
            "latitude": latitude,
            "longitude": np.round(8 + east, 2),
            "wind_direction": 270.0,
            "wind_speed": 10 + np.arange(len(seconds)) / 10,
        }
    )


def to_the_minute(seconds, *arguments, **options):
    return flight(seconds, *arguments, stated=60 * np.round(np.asarray(seconds) / 60), **options)


def fitted(table, timing="auto", **options):
    """For each row, the report that is fitted for it; `time` counts seconds from the cycle."""
    profiles = split_profiles(
        Stated.of(interpret_reports(table, **options)), Timing.choose("joint", timing)
    )
    (reports,) = profiles.blocks
    found = pd.DataFrame({name: getattr(reports, name) for name in FITTED}, reports.row)
    found["time"] = (found["time"] - CYCLE.value // 1000) / 1e6
    found["profile"] = reports.run
    found = found.reindex(profiles.original).set_axis(table.index)
    return found.assign(
        report=profiles.original, status=STATUS.describe(profiles.outcome[profiles.original])
    )


def assert_fitted_alike(found, expected):
    np.testing.assert_allclose(found[FITTED], expected[FITTED], rtol=0, atol=1e-6)
    for grouping in ("profile", "report"):
        groups = [pd.factorize(table[grouping])[0] for table in (found, expected)]
        np.testing.assert_array_equal(*groups)
