"""The hypothesis that a whole profile is one steady climb or descent.

The network is shown the straight line and how well it fits, and may lean toward it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._lanes import keep
from ._course import Course
from ._path import Path

# These are part of the parameter format. Rounding moves a height by up to about this many metres.
_HEIGHT_ROUNDING = 6.0
# A high power of the residuals stands in for the largest, which suits errors bounded by a gate.
_POWER = 12
_NEWTON_STEPS = 10


class Steady(NamedTuple):
    """The steady flight that fits best, for each report's profile."""

    climb: Float[Array, " n"]
    speed: Float[Array, " n"]
    misfit: Float[
        Array, " n"
    ]  # Of times, as a share of the gate; at most 1 if the line is possible.
    path_misfit: Float[Array, " n"]  # About 1 if the speed is steady too.
    weight: Float[Array, " n"]  # 1 if the line is possible and the steps suggest it; down to 0.


def fit_steady(course: Course, path: Path, elapsed: Float[Array, " n"]) -> Steady:
    """Fit stated time, which holds the errors, as a straight line in height."""
    lane = course.lane
    count = jnp.maximum(lane.tally(course.present), 1).astype(elapsed.dtype)

    def mean(values: Array) -> Array:
        return lane.total(keep(course.present, values)) / count

    time, height = elapsed - mean(elapsed), course.height - mean(course.height)
    spread = jnp.sqrt(mean(height**2) + 1e-6)
    height = keep(course.present, height / spread)
    slope = mean(time * height)
    slack = course.gate + _HEIGHT_ROUNDING * jnp.abs(slope) / (spread + 1)

    def residual(line: Array) -> Array:
        return keep(course.present, (time - line[0] - line[1] * height) / slack)

    def newton_step(line: Array, _: None) -> tuple[Array, None]:
        error = residual(line)
        weight = keep(
            course.present, (error / (lane.most(jnp.abs(error)) + 1e-3)) ** (_POWER - 2) + 1e-4
        )
        weight, error = weight / slack**2, error * slack
        terms = jnp.stack([jnp.ones_like(height), height, height**2, error, error * height])
        total, first, second, level, tilt = lane.total(terms * weight[None])
        total = total + 1e-12
        turn = (tilt - first * level / total) / (second - first**2 / total + 1e-4 * total)
        return line + jnp.stack([(level - first * turn) / total, turn]) / (_POWER - 1), None

    line, _ = jax.lax.scan(newton_step, jnp.stack([0 * slope, slope]), length=_NEWTON_STEPS)
    misfit = lane.most(jnp.abs(residual(line)))
    climb = spread * line[1] / (line[1] ** 2 + 1e-4)

    duration = keep(path.has_advance, line[1] * course.rise / spread)
    flown = jnp.maximum(lane.total(duration), 1)
    ground_speed = lane.total(path.advance) / flown
    stray = (path.advance - ground_speed * duration) / (1.5 * path.position_sd + 60)

    path_misfit = mean(stray**2)

    possible = jnp.clip((1.08 - misfit) / 0.05, 0, 1)
    # In nearly level flight the heights say nothing about time.
    sloping = jnp.clip(spread / 20 - 1, 0, 1)
    return Steady(
        climb=sloping * climb,
        speed=ground_speed - lane.total(path.mean_tailwind * duration) / flown,
        misfit=misfit,
        path_misfit=path_misfit,
        weight=jnp.where(_looks_steady(course, path, path_misfit), sloping * possible, 0),
    )


def _looks_steady(course: Course, path: Path, path_misfit: Array) -> Bool[Array, " n"]:
    """Whether the steps suggest a steady climb.

    Even steps alone do not, since many aircraft report at even steps of height or pressure. They
    must be borne out by even times or a steady speed, or be all that there is to go on.
    """
    lane = course.lane
    paired = course.has_interval & lane.previous(course.has_interval)
    by_height, by_pressure = (unevenness > 0.5 for unevenness in course.unevenness)
    all_even = ~lane.any(paired & by_height)
    mostly_even = 10 * lane.tally(paired & by_height & by_pressure) <= 3 * lane.tally(paired)
    stated = course.stated_interval
    even_times = ~lane.any(paired & (jnp.abs(stated - lane.previous(stated)) > 1))
    return (all_even & (even_times | ~path.moves)) | (
        mostly_even & path.moves & (path_misfit < 2.5)
    )
