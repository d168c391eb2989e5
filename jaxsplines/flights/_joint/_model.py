"""The joint estimator's model of flight, linearised about the latest estimate.

The clock's level is true less stated time, and its rate the change in the interval. The levels of
height and path are true less reported; their rates are vertical speed and airspeed less a local
mean, and relax toward it as in a tension spline (Purser, Zhu and Ballish 2014).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.nn import soft_sign
from jaxtyping import Array, Float

from ..._numerics._native import stored
from .._lanes import Lane, keep
from ._course import Course, shortest_interval, typical_airspeed
from ._gates import Site, fit_gate
from ._parameters import JointParameters
from ._path import Path
from ._sequences import scaled
from ._sweep import CLOCK, HEIGHT, PATH, Channel, Posterior, solve_posterior

# Every constant in this module is part of the parameter format.
# The prior standard deviations of the three levels (s, m, m), which only need to be wide.
_UNKNOWN_TIME, _UNKNOWN_HEIGHT, _UNKNOWN_PATH = 300.0, 1e3, 1e4
_CLOCK_SD = 0.1  # s; how wrong a stated time may be, unadjusted
_COARSE_HEIGHT_SD = 5.0  # m; what rounding to 100 ft adds
_TURN_VARIANCE = 30.0  # of the mean airspeed, m²/s², for each unit of `Path.bend`


class Adjustments(NamedTuple):
    """What the network asks at each report, in stored order. Zeros leave the model as it is."""

    steady_cadence: Array
    interval_freedom: Array
    interval_shift: Array
    climb_shift: Array
    climb_roughness: Array
    climb_slip: Array
    rise_shift: Array
    height_error: Array
    speed_shift: Array
    speed_roughness: Array
    speed_slip: Array
    advance_shift: Array
    position_error: Array
    site_step: Array
    clock_error: Array


class Iterate(NamedTuple):
    """The point about which the next sweep is linearised, and the stand-ins for the gates."""

    interval: Float[Array, " n"]
    mean_climb: Float[Array, " n"]
    mean_speed: Float[Array, " n"]
    site: Site


class Rate(NamedTuple):
    """Vertical speed or airspeed at each report."""

    value: Float[Array, " n"]
    sd: Float[Array, " n"]
    before: Float[Array, " n"]  # The mean over the interval before, less `value`.
    after: Float[Array, " n"]


class SweepEstimate(NamedTuple):
    """What one sweep estimates."""

    place: Float[Array, " n"]  # True less stated time, in half-gates.
    place_sd: Float[Array, " n"]
    height_shift: Float[Array, " n"]  # True less reported, m.
    path_shift: Float[Array, " n"]
    climb: Rate
    speed: Rate


class Strain(NamedTuple):
    """How well the reports suit the model that one sweep assumed."""

    cavity_mean: Float[Array, " n"]
    cavity_sd: Float[Array, " n"]
    beyond_gate: Float[Array, " n"]  # How far, s, a time that was doubted has left its gate.
    interval_sd: Float[Array, " n"]
    interval_leverage: Float[Array, " n"]  # 0 if the cadence sets an interval, 1 if the data do.
    pushes: tuple[Array, ...]  # Against the three rates' noise, in standard deviations.
    residuals: tuple[Array, ...]  # Of height and position, in standard deviations.


class _Usual(NamedTuple):
    """The local mean toward which a rate relaxes."""

    at_report: Array
    mean: Array  # Over the interval.
    weight: Array  # As in `_Relaxation`.


class _Relaxation(NamedTuple):
    decay: Array
    noise_variance: Array
    weight: Array  # Of the rate at either end, in the mean rate over the interval.
    mean_variance: Array  # Of that mean, given the rate at both ends.


def first_iterate(course: Course, path: Path) -> Iterate:
    """Reports spread evenly through their gates, each with the variance of a uniform time."""
    precision = jnp.full_like(course.gate, 3)
    site = Site(precision, precision * course.offset / course.gate)
    return Iterate(course.interval, course.climb, path.speed, site)


def solve_model(
    course: Course, path: Path, iterate: Iterate, adjust: Adjustments, parameters: JointParameters
) -> tuple[Iterate, SweepEstimate, Strain]:
    """Solve the model once, and linearise it afresh."""
    lane = course.lane
    # A stated time can be wrong, as where two feeds with different clocks are merged. This
    # adjustment counts twice, to reach from nothing to a minute.
    doubt = scaled(scaled(_CLOCK_SD / course.gate, adjust.clock_error), adjust.clock_error) ** 2
    trusted = Site(*(part / (1 + doubt * iterate.site.precision) for part in iterate.site))
    clock = _clock_channel(course, iterate.interval, trusted, adjust)
    height, climb = _height_channel(course, iterate, adjust, parameters)
    along, speed = _path_channel(course, path, iterate, adjust, parameters)
    posterior = solve_posterior(stored((clock, height, along)), lane.starts)

    offset = posterior.level[CLOCK]
    gate_fit = fit_gate(offset / course.gate, posterior.clock_variance / course.gate**2, trusted)
    # Refitting all the sites at once overshoots, so each goes only part of the way.
    step = 0.5 + 0.5 * soft_sign(0.5 + adjust.site_step)
    site = jax.tree.map(lambda old, new: old + step * (new - old), iterate.site, gate_fit.site)
    interval = jnp.maximum(
        iterate.interval + keep(course.has_interval, posterior.rate[CLOCK]),
        jnp.maximum(iterate.interval / 4, shortest_interval(course.gate)),
    )
    mean_climb = climb.mean + 2 * climb.weight * _over_interval(lane, posterior.rate[HEIGHT])
    mean_speed = speed.mean + 2 * speed.weight * _over_interval(lane, posterior.rate[PATH])

    air_advance = path.advance - path.mean_tailwind * interval
    solution = SweepEstimate(
        place=gate_fit.mean,
        place_sd=jnp.sqrt(gate_fit.variance),
        height_shift=posterior.level[HEIGHT],
        path_shift=posterior.level[PATH],
        climb=_rate(lane, posterior, HEIGHT, climb, course.rise, interval, course.has_interval),
        speed=_rate(lane, posterior, PATH, speed, air_advance, interval, path.has_advance),
    )
    strain = Strain(
        cavity_mean=gate_fit.cavity_mean,
        cavity_sd=gate_fit.cavity_sd,
        beyond_gate=offset - jnp.clip(offset, -course.gate, course.gate),
        interval_sd=_root(posterior.rate_variance[CLOCK]),
        interval_leverage=posterior.push_variance[CLOCK] * clock.noise_variance,
        pushes=tuple(
            push * jax.lax.rsqrt(jnp.maximum(variance, 0) + 1e-9)
            for push, variance in zip(posterior.push, posterior.push_variance, strict=True)
        ),
        residuals=(
            solution.height_shift * jnp.sqrt(height.precision + 1e-12),
            solution.path_shift * jnp.sqrt(along.precision + 1e-12),
        ),
    )
    return Iterate(interval, mean_climb, mean_speed, site), solution, strain


def _clock_channel(course: Course, interval: Array, site: Site, adjust: Adjustments) -> Channel:
    """An interval either repeats the one before, or is free to move about its latest estimate."""
    lane, linked, zero = course.lane, course.has_interval, jnp.zeros_like(interval)
    freedom = jax.nn.sigmoid(2 - 16 * soft_sign(adjust.steady_cadence / 3))
    freedom = jnp.where(linked & lane.previous(linked), freedom, 1)
    repeat = 1 - freedom
    drive = (
        repeat * (lane.previous(interval) - interval)
        + freedom * interval * adjust.interval_shift / 4
    )
    free_sd = scaled(0.5 * interval + 0.3 * course.gate + 1, adjust.interval_freedom)
    return Channel(
        decay=repeat,
        drive=keep(linked, drive),
        noise_variance=freedom * free_sd**2,
        span=zero,
        coupling=linked.astype(interval.dtype),
        forcing=keep(linked, interval - course.stated_interval),
        slip_variance=jnp.where(linked, zero, _UNKNOWN_TIME**2),
        precision=keep(course.present, site.precision / course.gate**2),
        information=keep(course.present, site.information / course.gate),
    )


def _height_channel(
    course: Course, iterate: Iterate, adjust: Adjustments, parameters: JointParameters
) -> tuple[Channel, _Usual]:
    lane, linked, interval = course.lane, course.has_interval, iterate.interval
    local = _at_reports(lane, course.climb, linked)
    usual = local + (2 + jnp.abs(local) / 4) * adjust.climb_shift
    mean = _over_interval(lane, usual) + jnp.abs(iterate.mean_climb) * adjust.rise_shift / 4
    sd = scaled(parameters.climb_sd, adjust.climb_roughness)
    rate = _relax(interval / parameters.climb_timescale, sd, linked)
    slip_variance = scaled(interval, adjust.climb_slip) ** 2 * rate.mean_variance
    error_sd = parameters.height_sd + _COARSE_HEIGHT_SD * course.coarse_heights
    channel = Channel(
        decay=rate.decay,
        drive=jnp.zeros_like(interval),
        noise_variance=rate.noise_variance,
        span=keep(linked, interval * rate.weight),
        coupling=keep(linked, iterate.mean_climb),
        forcing=keep(linked, interval * mean - course.rise),
        slip_variance=jnp.where(linked, slip_variance, _UNKNOWN_HEIGHT**2),
        precision=keep(
            course.present & ~course.height_spike, scaled(error_sd, adjust.height_error) ** -2
        ),
        information=jnp.zeros_like(interval),
    )
    return channel, _Usual(usual, mean, rate.weight)


def _path_channel(
    course: Course, path: Path, iterate: Iterate, adjust: Adjustments, parameters: JointParameters
) -> tuple[Channel, _Usual]:
    lane, linked, interval = course.lane, path.has_advance, iterate.interval
    usual = typical_airspeed(course.height) * (1 + adjust.speed_shift / 4)
    mean = _over_interval(lane, usual)
    sd = scaled(parameters.airspeed_sd, adjust.speed_roughness)
    rate = _relax(interval / parameters.airspeed_timescale, sd, course.has_interval)
    # The path through a turn is longer than its chord, by an amount that is only roughly known.
    turning = path.bend + lane.previous(path.bend)
    shortfall = turning / 12 + (0.02 + turning / 4) * adjust.advance_shift
    advance = path.advance + shortfall * iterate.mean_speed * interval
    mean_variance = rate.mean_variance + _TURN_VARIANCE * turning
    slip_variance = scaled(interval, adjust.speed_slip) ** 2 * mean_variance
    error_sd = scaled(jnp.hypot(path.position_sd, parameters.position_sd), adjust.position_error)
    channel = Channel(
        decay=rate.decay,
        drive=jnp.zeros_like(interval),
        noise_variance=rate.noise_variance,
        span=keep(linked, interval * rate.weight),
        coupling=keep(linked, iterate.mean_speed + path.mean_tailwind),
        forcing=keep(linked, interval * (mean + path.mean_tailwind) - advance),
        slip_variance=jnp.where(linked, slip_variance, _UNKNOWN_PATH**2),
        precision=keep(path.located & ~path.spike, error_sd**-2),
        information=jnp.zeros_like(interval),
    )
    return channel, _Usual(usual, mean, rate.weight)


def _rate(
    lane: Lane,
    posterior: Posterior,
    channel: int,
    usual: _Usual,
    change: Array,
    interval: Array,
    usable: Array,
) -> Rate:
    """A channel's rate, beside the plain differences of its smoothed level on either side."""
    value, level = usual.at_report + posterior.rate[channel], posterior.level[channel]
    mean = (change + level - lane.previous(level)) / interval
    # A wrongly stamped interval can imply any rate at all.
    limit = 10 + jnp.abs(value)
    before = keep(usable, limit * soft_sign((mean - value) / limit))
    after = keep(lane.following(usable), limit * soft_sign((lane.following(mean) - value) / limit))
    return Rate(value, _root(posterior.rate_variance[channel]), before, after)


def _over_interval(lane: Lane, values: Array) -> Array:
    return (values + lane.previous(values)) / 2


def _root(variance: Array) -> Array:
    """The root of a variance that rounding may have pushed just below zero."""
    return jnp.sqrt(jnp.maximum(variance, 0) + 1e-4)


def _relax(elapsed: Array, sd: Array, linked: Array) -> _Relaxation:
    """An Ornstein-Uhlenbeck rate over `elapsed` timescales, started afresh where not `linked`.

    The rational forms have the exact ones' limits for short intervals, and never cancel.
    """
    growth = elapsed * (1 + elapsed / 2)
    decay = keep(linked, 1 / (1 + growth))
    return _Relaxation(
        decay=decay,
        noise_variance=sd**2 * jnp.where(linked, growth * decay * (1 + decay), 1),
        weight=jax.lax.rsqrt(4 + 2 / 3 * elapsed**2),
        mean_variance=sd**2 * elapsed / (6 + elapsed**2 / 2),
    )


def _at_reports(lane: Lane, values: Array, linked: Array) -> Array:
    """The mean of a quantity over the intervals on either side of each report."""
    values, count = keep(linked, values), linked.astype(values.dtype)
    return (values + lane.following(values)) / jnp.maximum(count + lane.following(count), 1)
