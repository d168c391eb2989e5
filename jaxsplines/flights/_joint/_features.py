"""What the network is shown: bounded, local measures of the reports and of the latest sweep.

It never sees a place, a heading, a time of day or a wind direction, so it cannot learn them. The
order of the features and every scale in them are part of the parameter format. New ones go last,
so that an older file maps onto the network by giving them no weight.
"""

import jax.numpy as jnp
from jax.nn import soft_sign
from jaxtyping import Array, Float

from ..._numerics._limits import HEIGHT_LIMITS
from ..._numerics._native import stored
from .._lanes import keep
from ._course import Course, typical_airspeed
from ._model import Iterate, Strain, SweepEstimate
from ._path import Path
from ._sequences import contrast
from ._steady import Steady

_FLIGHT_LEVELS = 304.8  # m apart


def course_features(course: Course, path: Path, steady: Steady) -> Float[Array, "course n"]:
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
    before = jnp.vstack(
        [keep(paired, jnp.stack(stored(of_pair))), keep(linked, jnp.stack(stored(of_interval)))]
    )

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
    of_report += _later_features(course, path, height - lowest)
    of_report = [jnp.broadcast_to(jnp.asarray(f, rise.dtype), rise.shape) for f in of_report]
    return jnp.vstack([before, lane.following(before), jnp.stack(stored(of_report))])


def _later_features(course: Course, path: Path, above_lowest: Array) -> list[Array]:
    """The course features that version 2 of the parameter format added."""
    lane, height = course.lane, course.height
    highest = lane.most(jnp.where(course.present, height, HEIGHT_LIMITS[0]))
    # Aircraft level off at whole thousands of feet.
    off_level = height - _FLIGHT_LEVELS * jnp.round(height / _FLIGHT_LEVELS)
    shear = keep(path.has_advance, path.tailwind - lane.previous(path.tailwind))
    return [
        2 / (1 + (off_level / 12) ** 2),
        2 * soft_sign((highest - height) / 300) - 1,
        2 * soft_sign(above_lowest / 100) - 1,
        2 * soft_sign(course.gate / 60) - 2 / 3,
        2 * soft_sign(lane.tally(course.present).astype(height.dtype) / 8) - 1,
        2 * soft_sign(course.climb / 10),
        soft_sign(path.wind_speed / 30),
        2 * soft_sign(shear / 10),
        2 * soft_sign(lane.following(shear) / 10),
        2 * soft_sign((jnp.clip(height, 0, 15_000) - 9000) / 1000) + 1,
    ]


def sweep_features(
    course: Course, steady: Steady, iterate: Iterate, solution: SweepEstimate, strain: Strain
) -> Float[Array, "sweep n"]:
    """The features of the latest sweep."""
    lane, height = course.lane, jnp.clip(course.height, 0, 15_000)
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
        # From version 2. Airliners hold a calibrated airspeed, and higher up a Mach number.
        2 * soft_sign((speed.value * (1 - height / 22_000 + (height / 48_000) ** 2) - 130) / 20),
        2 * soft_sign((speed.value / jnp.maximum(340 - height / 245, 295) - 0.78) / 0.08) + 1,
        2 * soft_sign((climb.value - course.climb) / climb_scale),
    ]
    return jnp.stack(stored(features))
