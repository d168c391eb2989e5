"""What times and heights say before any estimation: first-guess times, steps and rates."""

from typing import NamedTuple

import jax.numpy as jnp
from jax.nn import soft_sign
from jaxtyping import Array, Bool, Float

from .._lanes import Lane, keep
from .._profile import Profile
from ._sequences import on_grid, remove_spikes, sums_either_side, window_sums

# Every constant in this module is part of the parameter format.
_NARROWEST_GATE = 0.05  # s; no stated time is trusted further
_SCALE_HEIGHT = 9500.0  # m over which air thins by a factor of e
_LEAP, _LEAP_RATE = 150.0, 25.0  # A spike leaps this many m, plus this many m/s.
_HUNDRED_FEET = 30.48


class Course(NamedTuple):
    """One entry a report. An interval belongs to the report that ends it."""

    lane: Lane
    present: Bool[Array, " n"]
    has_interval: Bool[Array, " n"]
    gate: Float[Array, " n"]
    stated_interval: Float[Array, " n"]
    offset: Float[Array, " n"]  # First-guess time less stated time.
    interval: Float[Array, " n"]  # Between first-guess times.
    height: Float[Array, " n"]  # With spikes interpolated over.
    height_spike: Bool[Array, " n"]
    rise: Float[Array, " n"]
    unevenness: tuple[Array, Array]  # Of steps in height and in pressure, from 0 to 1.
    climb: Float[Array, " n"]  # First-guess vertical speed.
    coarse_heights: Float[Array, " n"]  # 1 if they are rounded to 100 ft.


def lay_course(profile: Profile, lane: Lane) -> Course:
    """The course of a profile in flight order whose times, heights and gates are all finite."""
    present = profile.mask
    has_interval = present & lane.previous(present)

    def step(values: Array) -> Array:
        return keep(has_interval, values - lane.previous(values))

    gate = jnp.maximum(profile.half_gate, _NARROWEST_GATE)
    stated_interval = step(profile.time)
    offset = gate * _spread_ties(lane, has_interval & (stated_interval == 0), gate.dtype)
    interval = jnp.maximum(stated_interval + step(offset), shortest_interval(gate))

    reach = _LEAP + _LEAP_RATE * interval
    (height,), spike = remove_spikes(lane, profile.height[None], present, interval, reach=reach)
    rise = step(height)
    risen, duration = window_sums(lane, jnp.stack([rise, keep(has_interval, interval)]), interval)
    coarse = on_grid(lane, profile.height[None] / _HUNDRED_FEET, present, 0.04)
    return Course(
        lane=lane,
        present=present,
        has_interval=has_interval,
        gate=gate,
        stated_interval=stated_interval,
        offset=offset,
        interval=interval,
        height=height,
        height_spike=spike,
        rise=rise,
        unevenness=_unevenness(lane, height, rise),
        climb=risen / (duration + 1e-3),
        coarse_heights=coarse.astype(gate.dtype),
    )


def typical_airspeed(height: Array) -> Array:
    """A rough airspeed, m/s, of an airliner at `height`; only ever a starting point."""
    height = jnp.clip(height, 0, 10_000)
    return 70 + 80 * height / (height + 1500) + 0.01 * height


def shortest_interval(gate: Array) -> Array:
    """The least interval, s, about which the model is linearised."""
    return 0.05 + 0.03 * gate


def _spread_ties(lane: Lane, tied: Bool[Array, " n"], dtype: jnp.dtype) -> Float[Array, " n"]:
    """Even places between -1 and 1 for the reports of each stated time."""
    link = tied.astype(dtype)
    earlier, later = sums_either_side(lane, jnp.ones_like(link)[None], link)
    return ((earlier - later) / (earlier + later - 1))[0]


def _unevenness(lane: Lane, height: Array, rise: Array) -> tuple[Array, Array]:
    """How each step differs from the last: one half where rounding could just explain it."""
    middle = jnp.clip(height - rise / 2, 0, 20_000)
    pressure_step = rise * jnp.exp(-middle / _SCALE_HEIGHT)

    def change(step: Array) -> Array:
        return soft_sign(((step - lane.previous(step)) / (12 + 0.02 * jnp.abs(step))) ** 2)

    return change(rise), change(pressure_step)
