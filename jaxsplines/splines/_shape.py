"""Just enough tension in each interval to keep the data's shape (Schweikert 1966; Renka 1987).

Tension draws a spline towards its chords, which have that shape. Intervals that lack it are
tightened by a small step, and the spline is solved again, until none does. Where the data leave a
slope no freedom it is pinned, and only there may the curvature jump.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._numerics._implicit import frozen
from ._slopes import Intervals, Terms, sides

_MOST_ROUNDS = 1000


class _Demands(NamedTuple):
    """By node, the slopes that are `pinned` and their `pins`. `sense` is the sign that each
    interval's slope, or each node's curvature, must have. `taut` intervals end in a corner."""

    pinned: Array
    pins: Array
    sense: Array
    taut: Array


def keep_shape(
    data: Intervals, values: Array, least: Array, end_slopes: Array | None, shape: str
) -> tuple[Array, Array, Array]:
    """The slopes, a tension of at `least` so much for each interval, and whether they keep it."""
    first, last = data.ends
    given = jnp.nan if end_slopes is None else jnp.where(first, end_slopes[0], end_slopes[1])
    demands = _monotone(data) if shape == "monotone" else _convex(data, values, given)
    if end_slopes is not None:
        pins = jnp.where(first | last, given, demands.pins)
        demands = demands._replace(pinned=demands.pinned | first | last, pins=pins)
    tightness, is_kept = _tighten(*frozen((data, demands, least * data.width)), shape)
    tension = jnp.where(tightness > frozen(least * data.width), tightness / data.width, least)
    return Terms.of(data, tension).slopes(pins=demands[:2]), tension, is_kept


def _monotone(data: Intervals) -> _Demands:
    """The curve is level at each turn of the data, and at both ends of a level interval."""
    sense = jnp.sign(frozen(data.chord))
    pinned = (jnp.multiply(*sides(sense)) < 0) | jnp.logical_or(*sides(data.real & (sense == 0)))
    return _Demands(pinned, jnp.zeros(pinned.shape, sense.dtype), sense, pinned[1:] & False)


def _convex(data: Intervals, values: Array, given: Any) -> _Demands:
    """Three nodes in line make both intervals straight, unless the bend changes sign there."""
    (first, last), (before, after) = data.ends, sides(data.chord)
    bend = frozen(jnp.where(last, given, after) - jnp.where(first, given, before))
    size = jnp.where(data.real, (jnp.abs(values[:-1]) + jnp.abs(values[1:])) / data.width, 0)
    rounding = 4 * jnp.finfo(bend.dtype).eps * jnp.add(*sides(frozen(size)))
    sense = jnp.where(jnp.abs(bend) > rounding, jnp.sign(bend), 0)
    inflects = sides(sense[:-1])[0] * sides(sense[1:])[1] < 0
    in_line = (jnp.abs(bend) <= rounding) & ~inflects & jnp.logical_or(*sides(data.real))
    straight = data.real & (in_line[:-1] | in_line[1:])
    from_left, from_right = sides(straight)
    pins = (jnp.where(from_left, before, after) + jnp.where(from_right, after, before)) / 2
    is_corner = (sense != 0) & (from_left | first) & (from_right | last)
    taut = straight & (is_corner[:-1] | is_corner[1:])
    return _Demands(from_left | from_right, pins, jnp.where(is_corner, 0, sense), taut)


def _tighten(data: Intervals, demands: _Demands, least: Array, shape: str) -> tuple[Array, Array]:
    """Tightness is tension times width, and rises by about a tenth at a time, at first."""
    most = float(jnp.finfo(least.dtype).eps) ** -0.75
    is_faulty = _overshoots if shape == "monotone" else _bends_wrongly

    def step(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        rounds, tightness, faulty, _ = state
        raised = tightness * jnp.minimum(1.1 + tightness / 1000, 2) + 0.1
        tightness = jnp.where(faulty & (tightness < most), raised, tightness)
        terms = Terms.of(data, tightness / data.width)
        slopes = terms.slopes(pins=demands[:2])
        faulty = is_faulty(data, terms, slopes, tightness, demands.sense) & data.real
        return rounds + 1, tightness, faulty, jnp.any(faulty & (tightness < most))

    start = jnp.where(demands.taut, jnp.maximum(least, most), least)
    _, tightness, faulty, _ = jax.lax.while_loop(
        lambda state: state[3] & (state[0] < _MOST_ROUNDS),
        step,
        (jnp.int32(0), start, data.real & False, jnp.asarray(True)),
    )
    return tightness, ~faulty.any()


def _rounding(data: Intervals, slopes: Array) -> Array:
    size = jnp.abs(slopes[:-1]) + jnp.abs(slopes[1:]) + jnp.abs(data.chord)
    return 16 * jnp.finfo(size.dtype).eps * size


def _overshoots(data: Intervals, terms: Terms, slopes: Array, tight: Array, sense: Array) -> Array:
    """The slope is least at an end, or where the curvature passes through zero."""
    start, end = (jnp.abs(curvature) for curvature in terms.curvatures(slopes))
    tight, tiny = jnp.maximum(tight, 0.01), jnp.finfo(start.dtype).tiny
    decay = jnp.exp(-tight)
    odds = jnp.log(start + end * decay + tiny) - jnp.log(end + start * decay + tiny)
    behind = data.width * jnp.clip(0.5 + odds / (2 * tight), 0, 1)
    segments = data.segments(jnp.where(tight > 0.01, tight, 0) / data.width, slopes)
    candidates = slopes[:-1], slopes[1:], segments.evaluate(behind, data.width - behind, 1)
    signed = [jnp.where(sense == 0, -jnp.abs(slope), sense * slope) for slope in candidates]
    return jnp.min(jnp.stack(signed), axis=0) < -_rounding(data, slopes)


def _bends_wrongly(data: Intervals, terms: Terms, slopes: Array, _: Array, sense: Array) -> Array:
    """Within an interval the curvature is a sum of those at its ends, with positive weights."""
    (start, end), slack = terms.curvatures(slopes), terms.own * _rounding(data, slopes)
    wrong = sides(sense[1:] * end < -slack)[0] | sides(sense[:-1] * start < -slack)[1]
    return wrong[:-1] | wrong[1:]
