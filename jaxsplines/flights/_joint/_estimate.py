"""The joint estimator: each report's true time, found together with the path flown."""

from dataclasses import fields, replace
from functools import partial

import jax
import jax.numpy as jnp
from jax.nn import soft_sign
from jaxtyping import Array, Int

from ..._numerics._arrays import Checked, require_shape, require_type
from ..._numerics._limits import is_valid_height
from ..._status import Status
from .._lanes import Lane, keep, take
from .._ordering import invert_permutation, order_reports
from .._profile import Profile
from ._course import Course, lay_course
from ._features import course_features, sweep_features
from ._model import Adjustments, Rate, SweepEstimate, first_iterate, solve_model
from ._parameters import JointParameters, shipped_parameters
from ._path import Path, lay_path
from ._readout import JointEstimate, read_out
from ._steady import Steady, fit_steady

# Times must be representable to this many seconds.
_COARSEST_TIME = 0.1


def joint_estimate(
    profile: Profile | Checked, parameters: JointParameters | Checked | None = None
) -> JointEstimate:
    """Estimate each report's true time together with its vertical speed and airspeed.

    Heights, positions and a steady cadence all help to time a report within its gate. The cost is
    four Riccati sweeps, linear in the number of reports.

    **Arguments:**

    - `profile`: one profile, or a lane of them. Positions and winds may be missing at any report;
      one that is out of range counts as missing.
    - `parameters`: `JointParameters.default()` if omitted.

    **Returns:**

    A `JointEstimate`. Its status is `INVALID_INPUT` if a time, height or gate is not finite or is
    out of range, `IMPRECISE_TIMES` if the times are too large for their dtype, `NOT_INCREASING` if
    they are unsorted, `TOO_FEW_POINTS` without two distinct stated times, and `DIVERGED` if the
    arithmetic overflowed.
    """
    parameters = shipped_parameters() if parameters is None else parameters
    require_type("profile", profile, Profile, "a Profile")
    require_shape("profile.time", profile.time, ("n",))
    require_type("parameters", parameters, JointParameters, "JointParameters")
    return _joint_estimate(profile, parameters)


@jax.jit
def _joint_estimate(profile: Profile, parameters: JointParameters) -> JointEstimate:
    lane = Lane.of(profile)
    status = _check(profile, lane)
    if len(status) < 2:
        unknown = {field.name: jnp.nan * profile.time for field in fields(JointEstimate)}
        estimate = JointEstimate(**unknown | {"outlier": profile.mask & False, "status": status})
    else:
        estimate = _estimate(profile, lane, status == Status.OK, parameters)
        status = jnp.where(status == Status.OK, estimate.status, status)
    if profile.number is None:
        status = status[0] if len(status) else jnp.int32(Status.TOO_FEW_POINTS)
    return replace(estimate, status=status)


def _check(profile: Profile, lane: Lane) -> Int[Array, " n"]:
    """The status of each report's profile."""
    mask, time, gate = profile.mask, profile.time, profile.half_gate
    if not len(mask):
        return jnp.zeros(0, jnp.int32)
    valid = jnp.isfinite(time) & is_valid_height(profile.height)
    valid &= jnp.isfinite(gate) & (gate >= 0) & (lane.starts | lane.previous(mask))
    imprecise = jnp.finfo(time.dtype).eps * jnp.abs(time) > _COARSEST_TIME
    step = keep(~lane.starts, time - lane.previous(time))
    found = lane.any(keep(mask, jnp.stack([~valid, imprecise, step < 0, step > 0])))
    invalid, imprecise, unsorted, lasts = found
    failures = {
        Status.INVALID_INPUT: invalid,
        Status.IMPRECISE_TIMES: imprecise,
        Status.NOT_INCREASING: unsorted,
        Status.TOO_FEW_POINTS: ~lasts,
    }
    return jnp.select(
        list(failures.values()), [jnp.int32(code) for code in failures], jnp.int32(Status.OK)
    )


def _estimate(
    profile: Profile, lane: Lane, usable: Array, parameters: JointParameters
) -> JointEstimate:
    parameters = jax.tree.map(lambda leaf: jnp.asarray(leaf, profile.time.dtype), parameters)
    # A profile that cannot be used becomes all padding, so that its gradient is zero, not NaN.
    present, number = profile.mask & usable, profile.number
    profile = jax.tree.map(lambda leaf: leaf if leaf is number else keep(present, leaf), profile)
    order = order_reports(profile)
    profile = jax.tree.map(lambda leaf: take(leaf, order), profile)

    course = lay_course(profile, lane)
    path = lay_path(profile, course, parameters.heading_timescale)
    steady = fit_steady(course, path, profile.time - take(profile.time, lane.first))
    estimate = read_out(profile, course, path, steady, *_iterate(course, path, steady, parameters))
    place = invert_permutation(order)
    return jax.tree.map(lambda leaf: take(leaf, place), estimate)


def _iterate(
    course: Course, path: Path, steady: Steady, parameters: JointParameters
) -> tuple[SweepEstimate, Array]:
    """Alternate sweeps and the network; return the last solution and the network's corrections."""
    network = parameters.network
    context = network.survey(course_features(course, path, steady))

    @partial(jax.checkpoint, prevent_cse=False)  # Storing every term costs more than a rerun.
    def one_round(state: tuple, bias: Array) -> tuple[tuple, None]:
        iterate, memory, _ = state
        adjustments = Adjustments(*network.adjust_priors(memory))
        iterate, solution, strain = solve_model(course, path, iterate, adjustments, parameters)
        features = sweep_features(course, steady, iterate, solution, strain)
        memory = network.remember(
            course.lane, context + bias[None], memory, features, course.present
        )
        return (iterate, memory, solution), None

    zero = jnp.zeros_like(course.gate)
    no_rate = Rate(zero, zero, zero, zero)
    nothing = SweepEstimate(zero, zero, zero, zero, no_rate, no_rate)
    start = first_iterate(course, path), soft_sign(context), nothing
    (_, memory, solution), _ = jax.lax.scan(one_round, start, network.round_bias)
    return solution, network.adjust_estimates(memory)
