"""`recover`: a table of reports in, the same table with estimates out."""

from collections.abc import Callable, Hashable, Mapping
from functools import cache
from numbers import Real
from typing import Any

import jax
import numpy as np
import pandas as pd

from .._errors import InputError, require_one_of
from ..flights import AIRSPEED_METHODS, JointParameters
from ._interpret._table import interpret
from ._parsing._options import Options
from ._profiles._outcomes import Outcome
from ._profiles._splitting import MAX_GAP, split_in_blocks
from ._profiles._timing import TIMINGS, Timing
from ._result import attach, result_columns
from ._run._kernels import JointKernel, SlalomKernel
from ._run._packing import Estimates
from ._run._plausibility import withdraw_implausible
from ._run._runner import Runner

_READING = ("columns", "units", "date_order", "decimal")
_PRECISIONS = {"float64": np.float64, "float32": np.float32}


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
    precision: str = "float64",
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
    - `precision`: `"float64"` or `"float32"`, whatever JAX's own setting is.
    - `device`: `"cpu"`, `"gpu"` or `"tpu"`; by default JAX's choice. All devices of the kind are
      used.
    - `progress`: called with the number of reports done and the number to do.

    **Returns:** one row for each report, in order and with the same index: the input's columns,
    then `profile, recovered_time, vertical_speed, vertical_speed_sd, airspeed, airspeed_sd, status,
    ground_speed, ground_speed_sd, uncapped_airspeed, time_offset, half_gate`. What cannot be
    estimated is empty, and `status` says why. If the input already has one of these names it
    keeps it, and ours gains the suffix `_recovered`, with a warning; `attrs["recover"]["names"]`
    maps the usual names to those used.

    **Raises:** `InputError` if the table is ambiguous or an option is invalid.
    """
    require_one_of("method", method, ("joint", "slalom"))
    require_one_of("timing", timing, TIMINGS)
    require_one_of("airspeed_method", airspeed_method, AIRSPEED_METHODS)
    require_one_of("precision", precision, tuple(_PRECISIONS))
    _require_positive("time_scale", time_scale)
    if max_gap != np.inf:
        _require_positive("max_gap", max_gap)
    if parameters is not None and method != "joint":
        raise InputError("parameters belong to the joint method, not to slalom")
    if airspeed_method != AIRSPEED_METHODS[0] and method != "slalom":
        raise InputError(f"the airspeed method {airspeed_method} needs the method slalom")
    if half_gate is not None:
        _require_positive("half_gate", half_gate)
        if timing != "auto":
            raise InputError("give either timing or half_gate, not both")
    devices = _find_devices(device)

    reports = interpret(reports, Options(columns or {}, units or {}, date_order, decimal))
    splitting = split_in_blocks(reports, Timing.choose(method, timing, half_gate), max_gap)
    values = Estimates(*np.full((len(Estimates._fields), len(reports)), np.nan))
    kernel = slalom = SlalomKernel(np.asarray(time_scale), airspeed_method)
    if method == "joint":
        kernel = JointKernel(_default_parameters() if parameters is None else parameters)
    with Runner(values, _PRECISIONS[precision], devices) as runner:
        # Each block of aircraft is being estimated while the next is split.
        started = [(block, runner.start(kernel, block.reports)) for block in splitting]
        advance = _counter(progress, total=sum(len(block.reports.row) for block, _ in started))
        for block, job in started:
            outcome = job.finish(advance)
            if method == "joint" and (failed := outcome & Outcome.FAILED > 0).any():
                outcome[failed] = runner.start(slalom, block.reports.without(~failed)).finish()
                outcome[failed] |= Outcome.FELL_BACK
            block.outcome[block.reports.row] |= outcome
            withdraw_implausible(block, values)
    blocks = [block for block, _ in started]
    result, names = attach(
        reports.table, result_columns(reports, blocks, values), list(reports.notes)
    )
    reading = {name: getattr(reports._form.options, name) or None for name in _READING}
    settings = {"method": method, "time_scale": time_scale, "reading": reading, "names": names}
    result.attrs["recover"] = settings
    return result


def _counter(progress: Callable[[int, int], None] | None, total: int) -> Callable[[int], None]:
    """A function that adds to the count of reports done, and tells `progress`, first of none."""
    done = 0

    def advance(count: int) -> None:
        nonlocal done
        done += count
        if progress is not None:
            progress(done, total)

    advance(0)
    return advance


@cache
def _default_parameters() -> JointParameters:
    with jax.enable_x64(True):
        return jax.tree.map(np.asarray, JointParameters.default())


def _require_positive(name: str, value: Any) -> None:
    if not (isinstance(value, Real) and 0 < float(value) < np.inf):
        raise InputError(f"{name} must be a positive number of seconds, not {value!r}")


def _find_devices(kind: str | None) -> tuple[Any, ...]:
    try:
        return tuple(jax.devices(kind))
    except RuntimeError as error:
        raise InputError(
            f"JAX finds no {kind or 'usable'} device; use cpu, or install the cuda or tpu extra"
        ) from error
