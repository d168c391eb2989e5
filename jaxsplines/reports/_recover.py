"""`recover`: a table of reports in, the same table with estimates out."""

from collections.abc import Callable, Hashable, Mapping
from typing import Any

import pandas as pd

from .._host._devices import Placement
from ..flights import JointParameters
from ._interpret._table import interpret
from ._parsing._options import Options
from ._profiles._splitting import MAX_GAP
from ._profiles._stated import Stated
from ._run._estimator import Estimator


def recover(
    reports: Any,
    method: str = "joint",
    *,
    columns: Mapping[str, Hashable | None] | None = None,
    units: Mapping[str, str] | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    timing: str = "auto",
    half_gate: float | None = None,
    max_gap: float = MAX_GAP,
    time_scale: float = 120.0,
    airspeed_method: str = "smoothed-speed",
    parameters: JointParameters | None = None,
    precision: str | None = None,
    device: str | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> pd.DataFrame:
    """Recover each report's true time, vertical speed and airspeed.

    **Arguments:**

    - `reports`: a pandas DataFrame or an xarray Dataset with an aircraft, a time and a height or
      pressure for each report, and optionally a position and a wind; or `Reports`. It is not
      changed.
    - `method`: `"joint"`, or `"slalom"` for NCEP's operational method.
    - `columns`, `units`, `date_order`, `decimal`: as for `read_reports`.
    - `timing`: `"minute"` or `"second"` says how finely times are given; `"auto"` detects it.
      `"truncated"` detects it too, for a source that cuts times down to the minute rather than
      rounding them. `"ncep"` rounds every time to the minute, as NCEP's code does.
    - `half_gate`: how far, s, a true time may lie from the stated one, in place of `timing`.
    - `max_gap`: a longer gap, s, starts a new profile.
    - `time_scale`: the slalom spline's T, s.
    - `airspeed_method`: the slalom method's way to airspeed, one of `flights.AIRSPEED_METHODS`.
    - `parameters`: the joint estimator's, if not the shipped ones.
    - `precision`: `"float64"` or `"float32"`, whatever JAX's own setting is. By default float64,
      but float32 on a TPU.
    - `device`: `"cpu"`, `"gpu"` or `"tpu"`; all devices of the kind are used. By default the
      one that `jax.default_device` names, or else all those of JAX's default kind.
    - `progress`: called with the number of reports done and the number to do.

    **Returns:** one row for each report, in order and with the same index: the input's columns,
    then `profile, recovered_time, vertical_speed, vertical_speed_sd, airspeed, airspeed_sd, status,
    ground_speed, ground_speed_sd, uncapped_airspeed, time_offset, half_gate`. What cannot be
    estimated is empty, and `status` says why. If the input already has one of these names it
    keeps it, and ours gains the suffix `_recovered`, with a warning; `attrs["recover"]["names"]`
    maps the usual names to those used. `attrs["recover"]["devices"]` maps the name of each device
    used to the number of reports that it estimated, and `"precision"` names the precision.

    **Raises:** `InputError` if the table is ambiguous or an option is invalid.
    """
    estimator = Estimator(
        method, timing, half_gate, max_gap, time_scale, airspeed_method, parameters
    )
    placement = Placement.choose(device, precision)
    reports = interpret(reports, Options(columns or {}, units or {}, date_order, decimal))
    return estimator.result(reports, estimator(Stated.of(reports), placement, progress), placement)
