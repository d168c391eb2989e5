"""A report's whole way: checked, sorted, screened, estimated and judged, once each."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from numbers import Real
from typing import Any

import jax
import numpy as np
import pandas as pd

from ..._errors import InputError, require_one_of
from ..._host._cores import on_cores
from ..._host._devices import Placement
from ...flights import AIRSPEED_METHODS, JointParameters
from .._parsing._reports import Reports
from .._profiles._outcomes import NO_AIRSPEED, Outcome
from .._profiles._sorting import MICROSECONDS
from .._profiles._splitting import MAX_GAP, Profiles, split_profiles
from .._profiles._stated import Stated
from .._profiles._timing import TIMINGS, Timing
from ._interpolated import fill_interpolated
from ._kernels import Estimates, JointKernel, SlalomKernel
from ._plausibility import withdraw_implausible
from ._recovery import Recovery, attach, screened
from ._runner import run_kernel

_SCRATCH_BYTES = 32_000_000


@dataclass(frozen=True)
class Estimator:
    """The options of `recover` that are not about reading, checked."""

    method: str = "joint"
    timing: str = "auto"
    half_gate: float | None = None
    max_gap: float = MAX_GAP
    time_scale: float = 120.0
    airspeed_method: str = AIRSPEED_METHODS[0]
    parameters: JointParameters | None = None

    def __post_init__(self) -> None:
        require_one_of("method", self.method, ("joint", "slalom"))
        require_one_of("timing", self.timing, TIMINGS)
        require_one_of("airspeed_method", self.airspeed_method, AIRSPEED_METHODS)
        _require_positive("time_scale", self.time_scale)
        if self.max_gap != np.inf:
            _require_positive("max_gap", self.max_gap)
        if self.parameters is not None and self.method != "joint":
            raise InputError("parameters belong to the joint method, not to slalom")
        if self.airspeed_method != AIRSPEED_METHODS[0] and self.method != "slalom":
            raise InputError(f"the airspeed method {self.airspeed_method} needs the method slalom")
        if self.half_gate is not None:
            _require_positive("half_gate", self.half_gate)
            if self.timing != "auto":
                raise InputError("give either timing or half_gate, not both")

    def __call__(
        self,
        given: Stated,
        placement: Placement,
        progress: Callable[[int, int], None] | None = None,
    ) -> Recovery:
        # Once it has freed so large a block, the C library keeps scratch memory between steps
        # rather than have the system clear it each time. The block itself is never touched.
        np.empty(_SCRATCH_BYTES, np.uint8)
        timing = Timing.choose(self.method, self.timing, self.half_gate)
        profiles = split_profiles(given, timing, self.max_gap)
        reports = profiles.to_fit()
        found = Estimates(*np.full((len(Estimates._fields), len(given.time)), np.nan))
        kernel = slalom = SlalomKernel(np.asarray(self.time_scale), self.airspeed_method)
        if self.method == "joint":
            kernel = JointKernel(self.parameters or _default_parameters())
        advance = counter(progress, len(reports.row))
        outcome, device = run_kernel(kernel, reports, placement, found, advance)
        if kernel is not slalom and (failed := Outcome.FAILED.among(outcome)).any():
            second_try = run_kernel(slalom, reports.without(~failed), placement, found)
            outcome[failed], device[failed] = second_try[0] | int(Outcome.FELL_BACK), second_try[1]
        profiles.outcome[reports.row] |= outcome
        on_cores(lambda own: withdraw_implausible(own, profiles.outcome, found), profiles.blocks)
        used = np.full(len(given.time), -1, np.int32)
        used[reports.row] = device
        del reports
        recovery = _by_row(profiles, found, used)
        fill_interpolated(given.aircraft, recovery)
        return recovery

    def result(self, reports: Reports, recovery: Recovery, placement: Placement) -> pd.DataFrame:
        """The table that `recover` returns."""
        columns = recovery.columns(reports._form.time_style)
        result, names = attach(reports.table, columns, list(reports.notes))
        counts = np.bincount(recovery.device + 1)[1:].tolist()
        result.attrs["recover"] = {
            "method": self.method,
            "time_scale": self.time_scale,
            "reading": reports._form.options.as_arguments(),
            "names": names,
            "devices": {str(placement.devices[k]): n for k, n in enumerate(counts) if n},
            "precision": placement.precision,
        }
        return result


def _by_row(profiles: Profiles, found: Estimates, device: np.ndarray) -> Recovery:
    """With each repeat given the results of its original."""
    blocks, checked, outcome, number, original = profiles
    half_gate, middle = np.full(len(number), np.nan), checked.time.copy()
    while blocks:
        fitted = blocks.pop()
        half_gate[fitted.row], middle[fitted.row] = fitted.half_gate, fitted.time
    outcome |= Outcome.NO_TRACK.at(np.isnan(found.airspeed) & ~NO_AIRSPEED.among(outcome))
    repeats = np.flatnonzero(original != np.arange(len(number)))
    for column in (outcome, number, half_gate, middle, *found):
        column[repeats] = column[original[repeats]]
    outcome[repeats] |= Outcome.REPEATED

    # Cutting to whole milliseconds, towards the middle of the gate, cannot leave it.
    offset, shift = found.time_offset, (middle - checked.time) / MICROSECONDS
    np.trunc(np.round(offset * 1000, 4), out=offset)
    time = middle.view("M8[us]") + offset.astype("m8[ms]")
    np.round(offset / 1000 + shift, 6, out=offset)
    np.round(half_gate + np.abs(shift), 6, out=half_gate)
    return Recovery(screened(checked, outcome), outcome, number, time, half_gate, found, device)


def counter(progress: Callable[[int, int], None] | None, total: int) -> Callable[[int], None]:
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
