"""`recover`: a table of reports in, the same table with estimates out."""

import warnings
from collections.abc import Callable, Hashable, Mapping
from numbers import Real
from typing import Any

import jax
import numpy as np
import pandas as pd

from .._errors import InputError
from ..flights import AIRSPEED_METHODS, JointParameters
from ..flights._joint._parameters import shipped_parameters
from ._interpret._table import Interpretation, interpret
from ._outcomes import NO_AIRSPEED, Outcome, describe, mark
from ._run._kernels import FIELDS, JointKernel, Runner, SlalomKernel
from ._split._profiles import MAX_GAP, Profiles, split_profiles

MINUTE_HALF_GATE = 30.0
# Slalom takes heights as exact, so it needs the paper's slack of 3 s to absorb their rounding.
SECOND_HALF_GATES = {"joint": 0.5, "slalom": 3.0}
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
      pressure for each report, and optionally a position and a wind. It is not changed.
    - `method`: `"joint"`, or `"slalom"` for NCEP's operational method.
    - `columns`, `units`, `date_order`, `decimal`: as for `read_reports`.
    - `timing`: `"minute"` or `"second"` says how finely times are given; `"auto"` detects it.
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
    _require_one_of("method", method, tuple(SECOND_HALF_GATES))
    _require_one_of("timing", timing, ("auto", "minute", "second"))
    _require_one_of("airspeed_method", airspeed_method, AIRSPEED_METHODS)
    _require_one_of("precision", precision, tuple(_PRECISIONS))
    _require_positive("time_scale", time_scale)
    if max_gap != np.inf:
        _require_positive("max_gap", max_gap)
    if parameters is not None and method != "joint":
        raise InputError("parameters belong to the joint method, not to slalom")
    if airspeed_method != AIRSPEED_METHODS[0] and method != "slalom":
        raise InputError(f"the airspeed method {airspeed_method} needs the method slalom")
    minute, second = _half_gates(method, timing, half_gate)
    devices = _find_devices(device)

    reading = {"columns": columns, "units": units, "date_order": date_order, "decimal": decimal}
    understood = interpret(reports, **reading)
    profiles = split_profiles(
        understood.canonical, minute_half_gate=minute, second_half_gate=second, max_gap=max_gap
    )
    done, total = 0, len(profiles.reports.row)

    def advance(count: int) -> None:
        nonlocal done
        done += count
        if progress is not None:
            progress(done, total)

    advance(0)
    runner = Runner(_PRECISIONS[precision], devices, advance)
    slalom = SlalomKernel(np.asarray(time_scale), airspeed_method)
    values = np.full((len(FIELDS), len(understood.canonical)), np.nan)
    if method == "slalom":
        outcome = runner.run(slalom, profiles.reports, values)
    else:
        joint = JointKernel(shipped_parameters() if parameters is None else parameters)
        outcome = runner.run(joint, profiles.reports, values)
        if (failed := outcome & Outcome.FAILED > 0).any():
            quiet = runner._replace(advance=lambda _: None)
            outcome[failed] = quiet.run(slalom, profiles.reports.without(~failed), values)
            outcome[failed] |= Outcome.FELL_BACK
    profiles.outcome[profiles.reports.row] |= outcome
    settings = {"method": method, "time_scale": time_scale, "reading": reading}
    return _attach(understood, _result_columns(understood, profiles, values), settings)


def _require_one_of(name: str, value: str, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r}")


def _require_positive(name: str, value: Any) -> None:
    if not (isinstance(value, Real) and 0 < float(value) < np.inf):
        raise InputError(f"{name} must be a positive number of seconds, not {value!r}")


def _half_gates(method: str, timing: str, half_gate: float | None) -> tuple[float, float]:
    """The half-gates for reports that look minute-timed and second-timed."""
    if half_gate is not None:
        _require_positive("half_gate", half_gate)
        if timing != "auto":
            raise InputError("give either timing or half_gate, not both")
        return float(half_gate), float(half_gate)
    minute, second = MINUTE_HALF_GATE, SECOND_HALF_GATES[method]
    return second if timing == "second" else minute, minute if timing == "minute" else second


def _find_devices(kind: str | None) -> tuple[Any, ...]:
    try:
        return tuple(jax.devices(kind))
    except RuntimeError as error:
        raise InputError(
            f"JAX finds no {kind or 'usable'} device; use cpu, or install the cuda or tpu extra"
        ) from error


def _result_columns(
    understood: Interpretation, profiles: Profiles, values: np.ndarray
) -> dict[str, Any]:
    outcome, number = profiles.outcome, profiles.number
    half_gate = np.full(len(number), np.nan)
    half_gate[profiles.reports.row] = profiles.reports.half_gate
    found = dict(zip(FIELDS, values, strict=True))
    outcome |= mark(np.isnan(found["airspeed"]) & (outcome & NO_AIRSPEED == 0), Outcome.NO_TRACK)

    repeats = np.flatnonzero(profiles.original != np.arange(len(number)))
    for column in (outcome, number, half_gate, *values):
        column[repeats] = column[profiles.original[repeats]]
    outcome[repeats] |= Outcome.REPEATED

    stated = understood.canonical["time"].to_numpy("datetime64[us]")
    # Cutting to whole milliseconds, towards the stated time, cannot leave the gate.
    milliseconds = np.trunc(np.round(found["time_offset"] * 1000, 4))
    return {
        "profile": pd.arrays.IntegerArray(number, number < 0),
        "recovered_time": understood.restore_time(stated + milliseconds.astype("timedelta64[ms]")),
        **{name: found[name] for name in FIELDS[1:5]},
        "status": describe(outcome),
        **{name: found[name] for name in FIELDS[5:]},
        "time_offset": milliseconds / 1000,
        "half_gate": half_gate,
    }


def _attach(
    understood: Interpretation, results: dict[str, Any], settings: dict[str, Any]
) -> pd.DataFrame:
    table, names = understood.table, {}
    for name in results:
        names[name] = name
        while names[name] in table.columns:
            names[name] += "_recovered"
    notes = [*table.attrs.get("notes", []), *understood.notes]
    if renamed := [used for name, used in names.items() if used != name]:
        notes.append(
            f"the input keeps its own column names, so results are in {', '.join(renamed)}"
        )
        warnings.warn(notes[-1], stacklevel=3)
    added = pd.DataFrame({names[name]: column for name, column in results.items()}, copy=False)
    result = pd.concat([table.reset_index(drop=True), added], axis=1)
    result.index = table.index
    result.attrs = {**table.attrs, "notes": notes, "recover": {**settings, "names": names}}
    return result
