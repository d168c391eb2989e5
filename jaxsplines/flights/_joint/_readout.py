"""From the last sweep to the estimates, with the network's corrections and standard deviations."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._status import Status
from .._profile import Profile
from ._course import Course
from ._model import Rate, SweepEstimate
from ._path import Path
from ._sequences import scaled
from ._steady import Steady

# Every constant in this module is part of the parameter format.
# A report is an outlier if the estimate leaves it by this many metres, in height or along the path.
_HEIGHT_OUTLIER, _PATH_OUTLIER = 100.0, 3000.0
# No standard deviation of a speed is smaller than these, m/s.
_LEAST_CLIMB_SD, _LEAST_SPEED_SD = 0.05, 0.3


class JointEstimate(eqx.Module):
    """The state of the aircraft at each report, in the profile's own order.

    Padding is NaN, and so is every report unless `status` is `Status.OK`.

    **Attributes:**

    - `time`, `time_sd`: the true time, s, which lies within its gate.
    - `height`: m, with noise and spikes removed.
    - `vertical_speed`, `vertical_speed_sd`: m/s, positive upward.
    - `airspeed`, `airspeed_sd`: horizontal, m/s; NaN without a position and a wind.
    - `ground_speed`, `ground_speed_sd`: m/s; NaN without a position.
    - `outlier`: true where a height or position was discounted.
    - `status`: a `Status` code. For a lane there is one for each report, which is its profile's.
    """

    time: Float[Array, " n"]
    time_sd: Float[Array, " n"]
    height: Float[Array, " n"]
    vertical_speed: Float[Array, " n"]
    vertical_speed_sd: Float[Array, " n"]
    airspeed: Float[Array, " n"]
    airspeed_sd: Float[Array, " n"]
    ground_speed: Float[Array, " n"]
    ground_speed_sd: Float[Array, " n"]
    outlier: Bool[Array, " n"]
    status: Int[Array, "*profiles"]


class _RateCorrections(NamedTuple):
    shift: Array
    toward_before: Array
    toward_after: Array
    stretch: Array
    toward_steady: Array
    widen: Array


def read_out(
    profile: Profile,
    course: Course,
    path: Path,
    steady: Steady,
    solution: SweepEstimate,
    rows: Array,
) -> JointEstimate:
    """The estimates in flight order, with the status `DIVERGED` if any overflowed.

    `rows` are the network's corrections in stored order. Zeros leave the sweep's estimates alone.
    """
    stored = iter(rows)
    time_shift, time_widen = next(stored), next(stored)
    of_climb, of_speed = (
        _RateCorrections(*(next(stored) for _ in _RateCorrections._fields)) for _ in range(2)
    )
    wind_widen = next(stored)

    lane, stated, gate = course.lane, profile.time, profile.half_gate
    offset = gate * (solution.place + solution.place_sd * time_shift)
    time = lane.running_max(stated + jnp.clip(offset, -gate, gate))
    time = jnp.clip(time, stated - gate, stated + gate)
    climb, climb_sd = _correct(solution.climb, steady.climb, of_climb)
    airspeed, airspeed_sd = _correct(solution.speed, steady.speed, of_speed)
    airspeed, airspeed_sd = jnp.maximum(airspeed, 0), airspeed_sd + _LEAST_SPEED_SD
    ground_square = airspeed * (airspeed + 2 * path.tailwind) + path.wind_speed**2
    # An uncertain heading leaves the tailwind uncertain.
    tailwind_sd = scaled(path.wind_speed / 10, wind_widen)

    has_speed = path.located & path.moves
    estimates = {
        "time": (time, course.present),
        "time_sd": (gate * scaled(solution.place_sd, time_widen), course.present),
        "height": (course.height + solution.height_shift, course.present),
        "vertical_speed": (climb, course.present),
        "vertical_speed_sd": (climb_sd + _LEAST_CLIMB_SD, course.present),
        "airspeed": (airspeed, has_speed & path.has_wind),
        "airspeed_sd": (airspeed_sd, has_speed & path.has_wind),
        "ground_speed": (jnp.sqrt(jnp.maximum(ground_square, 1e-6)), has_speed),
        "ground_speed_sd": (jnp.sqrt(airspeed_sd**2 + tailwind_sd**2), has_speed),
    }
    overflows = jnp.stack([known & ~jnp.isfinite(x) for x, known in estimates.values()])
    sound = ~lane.any(jnp.any(overflows, axis=0))
    outlier = (
        course.height_spike
        | path.spike
        | (has_speed & ~path.has_advance & ~lane.following(path.has_advance))
        | (jnp.abs(solution.height_shift) > _HEIGHT_OUTLIER)
        | (path.located & (jnp.abs(solution.path_shift) > _PATH_OUTLIER))
    )
    return JointEstimate(
        **{name: jnp.where(known & sound, x, jnp.nan) for name, (x, known) in estimates.items()},
        outlier=outlier & course.present & sound,
        status=jnp.where(sound, jnp.int32(Status.OK), jnp.int32(Status.DIVERGED)),
    )


def _correct(rate: Rate, steady: Array, by: _RateCorrections) -> tuple[Array, Array]:
    """A rate and its standard deviation, once what no Gaussian model can know is allowed for.

    An aircraft that reports on crossing a height is not level just then, for example, whatever its
    mean rate since the last report.
    """
    value = rate.value * (1 + by.stretch / 8) + rate.sd * by.shift
    value += (rate.before * by.toward_before + rate.after * by.toward_after) / 2
    share = jnp.clip(by.toward_steady, -0.5, 1) ** 3
    return value + share * (steady - value), scaled(rate.sd, by.widen)
