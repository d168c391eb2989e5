"""The least-energy spline held at some of its nodes, by one sweep out and one back.

The energy is minus the log density of a path whose slope relaxes over T under white noise, so the
banded solve can be written as a Kalman smoother. In that form a free node, a pinned one and one on
a spring are the same case, and short intervals are harmless. Carrying the covariance's determinant
removes the usual subtraction, which keeps float32 accurate.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._numerics._implicit import frozen, implicit
from ._loops import scan_first
from ._segment import tanh_ratios


class Steps(NamedTuple):
    """How value and slope pass over the interval that ends at each node.

    The transition is [[1, reach], [0, decay]]. The rest is the covariance that it adds.
    """

    reach: Array
    decay: Array
    value: Array
    cross: Array
    slope: Array
    determinant: Array


class Chain(NamedTuple):
    """What every sweep over one set of nodes shares. Abscissae are in units of `span`."""

    steps: Steps
    span: Array
    slope_variance: Array
    level: Array


class Sweep(NamedTuple):
    """A spline at the nodes, in the chain's units. Its energy includes that of the springs."""

    values: Array
    slopes: Array
    forces: Array
    energy: Array


def vague_variance(like: Array) -> float:
    """A prior variance too large to matter, whose square still fits the dtype."""
    return float(jnp.finfo(like.dtype).eps) ** -1.5


def build_chain(width: Array, real: Array, tension: Array, level: Array) -> Chain:
    """Evaluate the hyperbolic functions. A spline that nothing holds is flat at `level`."""
    has_interval = real & (jnp.arange(len(real)) > 0)
    span = jax.lax.stop_gradient(jnp.sum(jnp.where(has_interval, width, 0)))
    span = jnp.where(span > 0, span, 1)
    width = jnp.where(has_interval, width / span, jnp.where(real, 0, jnp.ones_like(width)))
    return chain_over(width, tension * span, span, level)


def chain_over(width: Array, tension: Array, span: Array, level: Array, share: Any = 1) -> Chain:
    """For widths and a tension in units of `span`. The path's variance is scaled by `share`."""
    slope_variance = reciprocal(2 * tension / share + 1 / vague_variance(span))
    return Chain(steps_over(width, tension, share), span, slope_variance, frozen(level))


def steps_over(width: Array, tension: Array, share: Any) -> Steps:
    x = tension * width / 2
    ratio, defect = tanh_ratios(x)
    damping = 1 / (1 + x * ratio)
    reach = width * ratio * damping
    slope = share * reach * damping
    return Steps(
        reach=reach,
        decay=(1 - x * ratio) * damping,
        value=share * width * (width**2 * defect + ratio * reach**2) / 4,
        cross=share * reach**2 / 2,
        slope=slope,
        determinant=share * slope * width**3 * defect / 4,
    )


def reciprocal(x: Array) -> Array:
    """1 / x, with derivatives that never square x, which could overflow here."""
    return implicit(1 / frozen(x), x, lambda inverse, _, change: -(inverse * change) * inverse)


class Belief(NamedTuple):
    """Mean and covariance of value and slope. The mean value is `anchor + offset`."""

    anchor: Array
    offset: Array
    mean_slope: Array
    value: Array
    cross: Array
    slope: Array
    determinant: Array


def first_belief(chain: Chain) -> Belief:
    zero, slope = jnp.zeros_like(chain.span), chain.slope_variance
    vague = zero + vague_variance(zero)
    return Belief(chain.level, zero, zero, vague, zero, slope, vague * slope)


def predict(belief: Belief, step: Steps) -> Belief:
    cross = belief.cross + step.reach * belief.slope
    value = belief.value + step.reach * (belief.cross + cross)
    cross, slope = step.decay * cross, step.decay**2 * belief.slope
    mixed = step.slope * value - 2 * step.cross * cross + step.value * slope
    return Belief(
        belief.anchor,
        belief.offset + step.reach * belief.mean_slope,
        step.decay * belief.mean_slope,
        value + step.value,
        cross + step.cross,
        slope + step.slope,
        step.decay**2 * belief.determinant + mixed + step.determinant,
    )


def outward(carry: tuple[Belief, Array], node: tuple[Any, ...]) -> tuple[Any, Any]:
    earlier, energy = carry
    step, held, target, compliance = node
    prior = predict(earlier, step)
    total = prior.value + compliance
    anchor = jnp.where(held, target, prior.anchor)
    surprise = (anchor - prior.anchor) - prior.offset
    gain = jnp.where(held, reciprocal(total), 0)
    kept = jnp.where(held, compliance * gain, 1)
    force = gain * surprise
    belief = Belief(
        anchor,
        -kept * surprise,
        prior.mean_slope + prior.cross * force,
        kept * prior.value,
        kept * prior.cross,
        kept * prior.slope + gain * prior.determinant,
        kept * prior.determinant,
    )
    update = force, gain * prior.value, gain * prior.cross, prior.value * force, prior.cross * force
    return (belief, energy + force * surprise / 2), (earlier, belief[:3], prior.determinant, update)


def _backward(carry: tuple[Array, ...], node: tuple[Any, ...]) -> tuple[Any, Any]:
    shear, moment, value_shift, slope_shift = carry
    step, (earlier, (anchor, offset, mean_slope), determinant, update) = node
    surprise_force, value_gain, slope_gain, value_update, slope_update = update
    force = surprise_force - value_gain * shear - slope_gain * moment
    output = anchor + (offset + value_shift), mean_slope + slope_shift, force

    # The Rauch-Tung-Striebel gain, by adjugates: (det P decay adj F + P F' adj Q) / det(prior).
    value_shift, slope_shift = value_shift + value_update, slope_shift + slope_update
    along_value = step.slope * value_shift - step.cross * slope_shift
    along_slope = step.reach * along_value + step.decay * (
        step.value * slope_shift - step.cross * value_shift
    )
    scale = reciprocal(determinant)
    rigid = earlier.determinant * scale * step.decay
    shifts = (
        rigid * (step.decay * value_shift - step.reach * slope_shift)
        + (earlier.value * along_value + earlier.cross * along_slope) * scale,
        rigid * slope_shift + (earlier.cross * along_value + earlier.slope * along_slope) * scale,
    )
    shear = shear + force
    return (shear, step.reach * shear + step.decay * moment, *shifts), output


def sweep(
    chain: Chain, held: Array, target: Array, compliance: Array, count: Array | None = None
) -> Sweep:
    """Minimise the energy plus (value - target)^2 / (2 compliance) at each `held` node.

    Zero compliance pins a node. With a `count`, nodes past it are skipped and come back as zero.
    """
    zero = jnp.zeros_like(chain.span)
    nodes = chain.steps, held, target, jnp.broadcast_to(compliance, held.shape)
    (_, energy), filtered = scan_first(count, outward, (first_belief(chain), zero), nodes)
    _, (values, slopes, forces) = scan_first(
        count, _backward, (zero,) * 4, (chain.steps, filtered), reverse=True
    )
    return Sweep(values, slopes, forces, energy)
