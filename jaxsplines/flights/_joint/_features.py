"""What the network is shown: bounded, local measures of the reports and of the latest sweep.

It never sees a place, a heading, a time of day or a wind, so it cannot learn them. Regular
reporting shows only as the contrast between one step and the next, whatever their size. The
order of the features and every scale in them are part of the parameter format.
"""

import jax.numpy as jnp
from jax.nn import soft_sign
from jaxtyping import Array, Float

from .._lanes import keep
from ._course import Course, typical_airspeed
from ._model import Iterate, Solution, Strain
from ._path import Path
from ._sequences import contrast
from ._steady import Steady


def course_features(course: Course, path: Path, steady: Steady) -> Float[Array, "49 n"]:
    """The features that no sweep changes."""
    lane = course.lane
    linked, rise, stated = course.has_interval, course.rise, course.stated_interval
    paired = linked & lane.previous(linked)
    rise_change = contrast(rise, lane.previous(rise), 10)
    of_pair = [
        contrast(stated, lane.previous(stated), 20),
        1 / (1 + (stated - lane.previous(stated)) ** 2),
        2 * contrast(course.interval, lane.previous(course.interval), 0.1),
        rise_change,
        soft_sign(10 * jnp.abs(rise_change)),
        *(unevenness - 1 for unevenness in course.unevenness),
        contrast(path.advance, lane.previous(path.advance), 1000),
    ]
    overrun = path.advance - (path.speed + path.mean_tailwind) * course.interval
    of_interval = [
        jnp.ones_like(rise),
        path.has_advance.astype(rise.dtype),
        soft_sign(rise / 200),
        1 / (1 + (rise / 10) ** 2),
        soft_sign(stated / 60),
        2 * soft_sign((rise - course.climb * course.interval) / (100 + 5 * course.interval)),
        keep(path.has_advance, 2 * soft_sign(overrun / (1500 + 40 * course.interval))),
        soft_sign(path.sidestep / (200 + 2 * path.position_sd)),
    ]
    before = jnp.vstack([keep(paired, jnp.stack(of_pair)), keep(linked, jnp.stack(of_interval))])

    height = jnp.clip(course.height, -500, 15_000)
    lowest = -lane.most(-jnp.where(course.present, height, 15_000))
    of_report = [
        1.0,
        height / 4000 - 1,
        2 * soft_sign(height / 1000) - 1,
        soft_sign((height - 3048) / 400),  # Most airspace limits speed below 10,000 ft.
        2 * soft_sign((height - lowest) / 700) - 1,
        soft_sign(course.gate / 10),
        course.height_spike,
        path.located & ~path.spike,
        4 * soft_sign(path.position_sd / 800) - 1,
        soft_sign(10 * path.bend),
        soft_sign(10 * lane.previous(path.bend)),
        path.bend,
        course.coarse_heights,
        lane.any(path.has_wind),
        steady.weight,
        2 / (1 + steady.misfit**4),
        jnp.where(lane.any(path.has_advance), 2 / (1 + steady.path_misfit), 0),
    ]
    of_report = [jnp.broadcast_to(jnp.asarray(f, rise.dtype), rise.shape) for f in of_report]
    return jnp.vstack([before, lane.following(before), jnp.stack(of_report)])


def sweep_features(
    course: Course, steady: Steady, iterate: Iterate, solution: Solution, strain: Strain
) -> Float[Array, "25 n"]:
    """The features of the latest sweep."""
    lane = course.lane
    linked, climb, speed = course.has_interval, solution.climb, solution.speed
    climb_scale = 1.5 + jnp.abs(climb.value) / 6
    log_interval = keep(linked, jnp.log(iterate.interval / 30))
    features = [
        2 * soft_sign(strain.cavity_mean / 2),
        2 * soft_sign(3 * strain.cavity_sd) - 1,
        solution.place,
        2 * soft_sign(strain.beyond_gate / 5),
        log_interval / 1.5,
        lane.following(log_interval) / 1.5,
        keep(
            linked & lane.previous(linked),
            soft_sign(3 * (log_interval - lane.previous(log_interval))),
        ),
        2 * soft_sign(3 * strain.interval_sd / iterate.interval),
        jnp.clip(strain.interval_leverage, 0, 1),
        *(3 * soft_sign(score / 3) for score in (*strain.pushes, *strain.residuals)),
        3 * soft_sign(climb.value / 15),
        2 * soft_sign(jnp.abs(climb.value) / 2) - 1,
        2 * soft_sign(climb.sd / 2) - 1,
        *(2 * soft_sign(step / climb_scale) for step in (climb.before, climb.after)),
        soft_sign((steady.climb - climb.value) / climb_scale),
        4 * soft_sign(speed.value / typical_airspeed(course.height) - 1),
        2 * soft_sign(speed.sd / 8) - 1,
        *(2 * soft_sign(step / 15) for step in (speed.before, speed.after)),
        soft_sign((steady.speed - speed.value) / 15),
    ]
    return jnp.stack(features)
