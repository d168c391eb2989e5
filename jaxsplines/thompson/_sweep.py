"""The weighted adjustment by banded sweeps along the contour.

The increments d minimise `sum(w d^2)` subject to `A d = r`, so with multipliers m

    w d + A' m = 0,    A d = r.

Eliminating d leaves the banded matrix `A (1 / w) A'`. A gap has w = 0 and no reciprocal, so the
matrix is factored with a small weight there, and iterative refinement removes its effect.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._numerics import _banded
from .._numerics._linalg import fixed_noise
from ._constraints import SPAN, Constraints, Contour, build_constraints

Pair = tuple[Array, Array]

_MOST_REFINEMENTS = 40
# A gap value is reported only if less than this share of a first guess would survive in it.
_SURVIVING_SHARE = 1e-3


def adjust_by_sweeps(
    values: Array, courant: Array, weights: Array, mask: Array | None, contour: Contour
) -> tuple[Array, Array, Array]:
    """The adjustment of any contour, where it is determined, and whether the solve converged."""
    values, courant, weights = values.T, courant.T, weights.T
    length, order = len(values), None
    if mask is not None:
        length, order = mask.sum(), jnp.argsort(~mask, stable=True)
        values, courant, weights = values[order], courant[order], weights[order]

    observed = weights > 0
    constraints = build_constraints(courant, observed, length, contour)
    weights = weights / _typical(jax.lax.stop_gradient(weights))
    weights = jnp.where((jnp.arange(len(values)) < length)[:, None], weights, 1)

    # A constant obeys the constraints. Starting gaps from the mean keeps a large one, such as a
    # height's, out of the increments and their rounding.
    mean = jax.lax.stop_gradient(values.sum() / jnp.maximum(observed.sum(dtype=values.dtype), 1))
    anomalies = jnp.where(observed, values - mean, 0)
    misfit = -constraints.apply(anomalies)
    if contour.ends == "fixed":
        misfit = misfit.at[:, -1].set(0)  # Kappa is a sum of increments, not of analyses.
    reach = SPAN[contour.scheme] * (2 if contour.closed else 1)
    increments, determined, converged = _increments(constraints, misfit, weights, reach)

    adjusted = mean + anomalies + increments
    if order is not None:
        undo = jnp.argsort(order)
        adjusted, determined = adjusted[undo], determined[undo]
    return adjusted.T, determined.T, converged


def _typical(weights: Array) -> Array:
    """The median of the positive weights, to a few per cent, by bisection: a sort is slow."""
    positive = weights > 0
    wanted = positive.sum() // 2

    def halve(ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = jnp.sqrt(ends[0]) * jnp.sqrt(ends[1])
        above = jnp.sum(weights >= middle) > wanted
        return jnp.where(above, middle, ends[0]), jnp.where(above, ends[1], middle)

    def is_wide(ends: tuple[Array, Array]) -> Array:
        return (ends[1] > 1.05 * ends[0]) & jnp.isfinite(ends[1])

    ends = jnp.where(positive, weights, jnp.inf).min(), weights.max()
    median, _ = jax.lax.while_loop(is_wide, halve, ends)
    return jnp.where(positive.any(), median, 1)


def _largest(array: Array) -> Array:
    return jnp.max(jnp.abs(array))


def _refine(
    system: Callable[[Pair], Pair], approximate: Callable[[Pair], Pair], right: Pair, start: Pair
) -> Pair:
    """Correct `start` towards the solution of `system(x) = right`, until only rounding is left."""
    eps = jnp.finfo(start[0].dtype).eps

    def improve(state: tuple) -> tuple:
        solution, change, _, count = state
        correction = approximate(jax.tree.map(jnp.subtract, right, system(solution)))
        solution = jax.tree.map(jnp.add, solution, correction)
        return solution, _largest(correction[0]), change, count + 1

    def unfinished(state: tuple) -> Array:
        solution, change, previous, count = state
        size = jnp.maximum(_largest(solution[0]), _largest(start[0]))
        stalled = (change < eps**0.5 * size) & (change > previous)
        at_rounding = (change <= 100 * eps * size) | stalled
        return ~at_rounding & jnp.isfinite(size) & (count < _MOST_REFINEMENTS)

    # With nothing to solve for and nothing to remove, no step is taken.
    scale = _largest(right[0]) + _largest(right[1]) + _largest(start[0])
    unknown = jnp.where(scale == 0, scale, jnp.inf)
    return jax.lax.while_loop(unfinished, improve, (start, unknown, unknown, 0))[0]


def _increments(
    constraints: Constraints,
    misfit: Float[Array, "n rows"],
    weights: Float[Array, "n k"],
    reach: int,
) -> tuple[Float[Array, "n k"], Bool[Array, "n k"], Bool[Array, ""]]:
    """The least increments with `A d = misfit`, which of them are determined, and convergence.

    Typical weights must be near 1. `reach` is how many points apart, in `sweep_order`, two
    constraints that share a point can be. Derivatives are taken implicitly, at the solution.
    """
    eps = jnp.finfo(weights.dtype).eps
    held, held_weights = jax.lax.stop_gradient((constraints, weights))
    # Small enough for fast refinement, large enough for an accurate factor.
    floor = eps ** (1 / 3)
    floored = jnp.maximum(held_weights, floor)
    factor = _banded.factorise(held.normal_band(1 / floored, reach))

    def approximate(right: Pair) -> Pair:
        force, misfit = right
        reduced = held.in_sweep_order(held.apply(force / floored) - misfit)
        multipliers = held.from_sweep_order(factor.solve(reduced))
        return (force - held.transpose(multipliers)) / floored, multipliers

    def system_of(constraints: Constraints, weights: Array) -> Callable[[Pair], Pair]:
        return lambda x: (weights * x[0] + constraints.transpose(x[1]), constraints.apply(x[0]))

    def solve(system: Callable[[Pair], Pair], right: Pair) -> Pair:
        return _refine(system, approximate, right, jax.tree.map(jnp.zeros_like, right))

    system = system_of(constraints, weights)
    nothing = jnp.zeros_like(weights), jnp.zeros_like(misfit)
    solution = jax.lax.custom_linear_solve(system, (nothing[0], misfit), solve, symmetric=True)

    # With no data the answer is zero, so what is left of an irregular first guess in the gaps
    # marks the values that the data do not decide.
    irregular = fixed_noise(weights.shape, weights.dtype)
    guess = jnp.where(held_weights < floor, 1 + irregular / 2, 0), nothing[1]
    survivor = _refine(system_of(held, held_weights), approximate, nothing, guess)[0]

    increments = solution[0]
    unmet = _largest(constraints.apply(increments) - misfit)
    converged = unmet <= eps**0.5 * jnp.maximum(_largest(misfit), _largest(increments))
    return increments, jnp.abs(survivor) < _SURVIVING_SHARE, converged
