"""A result of `recover` as plain numbers in SI units, and the choice of profiles worth drawing."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._errors import InputError
from ..reports import Reports, interpret_reports
from ..reports._formats._estimates import saved_numbers
from ..reports._profiles._sorting import MEASURED
from ..reports._profiles._stated import Stated
from ..reports._run._kernels import Estimates
from ..reports._run._recovery import Recovery, result_names
from ._figure import plain

# A DataFrame. The types that pandas infers for indexing one are too wide to check against.
Frame = Any


class Flight(NamedTuple):
    """One profile's rows in flight order; `stated` and the recovered `time` count seconds."""

    title: str
    reports: Frame

    def has(self, name: str) -> bool:
        """Whether any report has a value of `name`."""
        return bool(self.reports[name].notna().any())


class ResultTable:
    """The canonical columns, `profile` and the estimates of a result, on a `RangeIndex`."""

    def __init__(self, result: pd.DataFrame, source: Reports | None) -> None:
        names = result_names(result)
        for name in ("profile", "time_offset", "half_gate", "vertical_speed"):
            if name not in names:
                raise InputError(f"the table has no column {name}; plot the result of recover")
        run = result.attrs.get("recover", {})
        if source is None:
            given = result.drop(columns=list(names.values()))
            source = interpret_reports(given)
        elif len(source) != len(result):
            raise InputError(f"`reports` has {len(source)} rows, but the result has {len(result)}")
        times = result[names.get("recovered_time", names["time_offset"])]
        self._is_dated = times.dtype.kind not in "fm"
        recovery = Recovery.saved(result, Stated.of(source))
        trusted = {name: getattr(recovery.checked, name) for name in MEASURED}
        profile = pd.arrays.IntegerArray(recovery.profile, recovery.profile < 0)
        self.reports: Frame = source.canonical.assign(
            **trusted, **recovery.found._asdict(), half_gate=recovery.half_gate, profile=profile
        )
        self.method = "joint" if self.reports["vertical_speed_sd"].notna().any() else "slalom"
        self.time_scale = float(run.get("time_scale", 120))

    def estimates_in(self, table: pd.DataFrame) -> pd.DataFrame:
        """The estimates in a table with the same rows, on a `RangeIndex`; NaN if it lacks them."""
        return pd.DataFrame(saved_numbers(table, Estimates._fields))

    def telling_profiles(self, count: int, having: str) -> list[int]:
        """Climbs and descents by turns, the deep and well reported first, then level flight."""
        reports = self.reports[self.reports[having].notna()]
        groups = reports.sort_values("time", kind="stable").groupby("profile")[["time", "height"]]
        change, size = groups.last() - groups.first(), groups.size()
        rise, minutes = change["height"], change["time"].dt.total_seconds() / 60
        # Past some 40 reports or 20 minutes, the gates get too small to make out.
        legibility = np.minimum(size, 40**2 / size) * 20 / np.maximum(minutes, 20)
        table = pd.DataFrame({"merit": (rise.abs() + 1) * legibility, "down": rise < 0})
        table = table.sort_values("merit", ascending=False, kind="stable")
        table["turn"] = table.groupby("down").cumcount()
        return list(table.sort_values(["turn", "down"], kind="stable").index[:count])

    def flight(self, profile: int) -> Flight:
        """The rows of one profile."""
        reports = self.reports[self.reports["profile"].isin([profile])]
        if reports.empty:
            raise InputError(f"the result has no profile {profile!r}")
        start = reports["time"].min()
        stated = (reports["time"] - start).dt.total_seconds()
        reports = reports.assign(stated=stated, time=stated + reports["time_offset"])
        aircraft = plain(reports["aircraft"].iloc[0])
        title = f"{aircraft}\nprofile {profile}"
        if self._is_dated:
            title += f", {start:%Y-%m-%d %H:%M} UTC"
        return Flight(title, reports.sort_values("time", kind="stable"))


def padded(values: np.ndarray) -> np.ndarray:
    """The values with the last repeated up to a power of 4, so that few lengths are compiled."""
    size = 64
    while size < len(values):
        size *= 4
    return np.pad(values, (0, size - len(values)), mode="edge")
