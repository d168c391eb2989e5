"""A smoothing spline as the Kalman smoother of a noisy series (Wecker and Ansley 1983).

The series spans 1, and `noise` is the variance of a value of unit weight beside the path's. The
filter's innovations give the restricted likelihood. A filter from each side gives the variances.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._numerics._arrays import choose
from .._numerics._implicit import frozen, implicit, jvp_of
from ._curves import last_at_or_before
from ._sweep import Belief, Chain, chain_over, first_belief, outward, predict, steps_over, sweep

_TRIALS, _REFINEMENTS = 32, 10


class Series(NamedTuple):
    """By node: the `width` of the interval before it, and the `mean` and total `weight` of its
    values. They number `points` in all, and have this `scatter` about their means."""

    width: Array
    mean: Array
    weight: Array
    tension: Array
    scatter: Array
    points: Array

    def scaled(self, noise: Array) -> tuple[Chain, Array, Array]:
        """The chain, the path's share of the variance, and each node's compliance.

        The two shares add up to one, so that a vague prior stays vague however large the noise.
        """
        share, level = 1 / (1 + noise), jnp.sum(self.weight * self.mean) / self.weight.sum()
        chain = chain_over(self.width, self.tension, jnp.ones_like(noise), level, share)
        return chain, share, noise * share / jnp.where(self.weight > 0, self.weight, 1)


class Uncertainty(NamedTuple):
    """What the filters know at each node, from the left and from the right, and their `start`.

    `unit` is the variance of a value of unit weight, and `share` is as in `Series.scaled`.
    """

    from_left: Belief
    from_right: Belief
    start: Belief
    tension: Array
    span: Array
    share: Array
    unit: Array

    def variance(self, nodes: Array, count: Array, x: Array) -> Array:
        """Of the curve at `x`, over that of a value of unit weight."""
        before = last_at_or_before(nodes, x)
        is_early, is_late = x < nodes[0], before >= count - 1
        after = jnp.where(is_early, 0, jnp.minimum(before + 1, len(nodes) - 1))

        def carried(beliefs: Belief, node: Array, is_none: Array, distance: Array) -> Belief:
            known = choose(is_none, self.start, Belief(*(part[node] for part in beliefs)))
            width = jnp.where(is_none, 0, distance) / self.span
            return predict(known, steps_over(width, self.tension, self.share))

        left = carried(self.from_left, jnp.minimum(before, count - 1), is_early, x - nodes[before])
        right = carried(self.from_right, after, is_late, nodes[after] - x)
        return _joined(left, right, self.start) / self.unit


def _joined(left: Belief, right: Belief, start: Belief) -> Array:
    """The variance of the value given both, whose slopes are measured in opposite directions."""
    mixed = left.value * right.slope + left.slope * right.value + 2 * left.cross * right.cross
    total = left.determinant + right.determinant + mixed
    of_left, of_right = right.determinant / total, left.determinant / total
    cross = of_left * left.cross - of_right * right.cross
    slope = of_left * left.slope + of_right * right.slope
    # Both have counted the prior on the slope.
    return of_left * left.value + of_right * right.value + cross * (cross / (start.slope - slope))


def _filter(
    chain: Chain, series: Series, compliance: Array, reverse: bool = False
) -> tuple[Array, Belief, Belief]:
    """The energy, and the beliefs at each node before and after its value."""

    def step(carry: tuple[Belief, Array], node: tuple[Any, ...]) -> tuple[Any, Any]:
        following = outward(carry, node)[0]
        return following, (predict(carry[0], node[0]), following[0])

    start = first_belief(chain), jnp.zeros_like(chain.span)
    nodes = chain.steps, series.weight > 0, series.mean, compliance
    (_, energy), beliefs = jax.lax.scan(step, start, nodes, reverse=reverse)
    return energy, *beliefs


def smooth(series: Series, noise: Array, span: Array) -> tuple[Any, ...]:
    """Values, slopes, the variance of the noise, the degrees of freedom, and the `Uncertainty`."""
    (chain, share, compliance), held = series.scaled(noise), series.weight > 0
    values, slopes, forces, _ = sweep(chain, held, series.mean, compliance)
    _, early, from_left = _filter(chain, series, compliance)
    leftward = chain._replace(steps=jax.tree.map(lambda part: jnp.roll(part, -1), chain.steps))
    _, late, from_right = _filter(leftward, series, compliance, reverse=True)

    start = first_belief(chain)
    of_others = _joined(early, late, start)
    unused = jnp.sum(jnp.where(held, compliance / (of_others + compliance), 0))
    left_over = series.points - held.sum(dtype=noise.dtype) + unused
    squares = series.scatter + jnp.sum(series.weight * (compliance * forces) ** 2)
    variance = jnp.where(left_over > 0, squares / jnp.where(left_over > 0, left_over, 1), jnp.nan)
    uncertainty = Uncertainty(
        from_left, from_right, start, series.tension, span, share, noise * share
    )
    return values, slopes, variance, series.points - left_over, uncertainty


def _score(rule: str, log_noise: Array, series: Series) -> Array:
    """What the choice minimises, per point."""
    noise, held = jnp.exp(log_noise), series.weight > 0
    tiny = jnp.finfo(noise.dtype).tiny ** 0.5
    if rule == "gcv":
        variance, freedom = smooth(series, noise, noise)[2:4]
        return jnp.log(variance + tiny) - jnp.log(series.points - freedom)
    chain, share, compliance = series.scaled(noise)
    energy, before, _ = _filter(chain, series, compliance)
    free = series.points - jnp.where(series.tension > 0, 1, 2).astype(noise.dtype)
    repeats = series.points - held.sum(dtype=noise.dtype)
    spread = jnp.sum(jnp.log(jnp.where(held, before.value + compliance, 1)))
    squares = 2 * energy + series.scatter / (noise * share) + tiny
    return (free * jnp.log(squares) + spread + repeats * jnp.log(noise * share)) / series.points


def _score_and_slope(rule: str, log_noise: Array, series: Series) -> tuple[Array, Array]:
    return jax.jvp(lambda at: _score(rule, at, series), (log_noise,), (jnp.ones_like(log_noise),))


def choose_noise(series: Series, rule: str) -> Array:
    """The best of a ladder that runs from interpolation to a line, then the slope's zero by it."""
    held, dtype = frozen(series), series.mean.dtype
    points, tension = held.points, held.tension
    least = jnp.log(1e-4 / points**3) - 2 * jnp.log1p(tension / points)
    least = jnp.maximum(least, 0.4 * jnp.log(jnp.finfo(dtype).tiny))
    ladder = jnp.linspace(least, jnp.log(1e4 * points) - 2 * jnp.log1p(tension), _TRIALS)
    scores = jax.lax.map(partial(_score, rule, series=held), ladder)
    best = jnp.argmin(jnp.nan_to_num(scores, nan=jnp.inf))
    bracket = ladder[jnp.maximum(best - 1, 0)], ladder[jnp.minimum(best + 1, _TRIALS - 1)]

    def refine(_: Any, state: tuple[Array, ...]) -> tuple[Array, ...]:
        at, earlier, earlier_slope, low, high = state
        slope = _score_and_slope(rule, at, held)[1]
        low, high = jnp.where(slope < 0, at, low), jnp.where(slope < 0, high, at)
        secant = at - slope * (at - earlier) / (slope - earlier_slope)
        is_settled = jnp.abs(at - earlier) < jnp.finfo(dtype).eps ** 0.6
        following = jnp.where((secant >= low) & (secant <= high), secant, (low + high) / 2)
        return jnp.where(is_settled, at, following), at, slope, low, high

    unknown = jnp.full_like(least, jnp.nan)
    start = ladder[best], unknown, unknown, *bracket
    found = jax.lax.fori_loop(0, _REFINEMENTS, refine, start)[0]
    is_inside = (best > 0) & (best < _TRIALS - 1)
    found = jnp.where(is_inside, found, ladder[best])
    return jnp.exp(implicit(found, (series, is_inside), partial(_change_of_choice, rule)))


def _change_of_choice(rule: str, found: Array, problem: tuple, change: tuple) -> Array:
    """At an end of the ladder the choice stays put."""
    series, is_inside = problem
    drift = jvp_of(lambda moved: _score_and_slope(rule, found, moved)[1], series, change[0])
    slope_at = partial(_score_and_slope, rule, series=series)
    curvature = jax.jvp(slope_at, (found,), (jnp.ones_like(found),))[1][1]
    moves = is_inside & (curvature > 0)
    return drift * jnp.where(moves, -1 / jnp.where(moves, curvature, 1), 0)
