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
from ._constraints import Constraints

Pair = tuple[Array, Array]

_MOST_REFINEMENTS = 40
# A gap value is reported only if less than this share of a first guess would survive in it.
_SURVIVING_SHARE = 1e-3


def _largest(array: Array) -> Array:
    return jnp.max(jnp.abs(array))


def _approximate_solver(
    constraints: Constraints, weights: Array, reach: int
) -> Callable[[Pair], Pair]:
    """A direct solver of the two equations, for positive weights."""
    factor = _banded.factorise(constraints.normal_band(1 / weights, reach))

    def solve(right: Pair) -> Pair:
        force, misfit = right
        reduced = constraints.in_sweep_order(constraints.apply(force / weights) - misfit)
        multipliers = constraints.from_sweep_order(factor.solve(reduced))
        return (force - constraints.transpose(multipliers)) / weights, multipliers

    return solve


def _refine(
    system: Callable[[Pair], Pair], approximate: Callable[[Pair], Pair], right: Pair, start: Pair
) -> Pair:
    """Correct `start` towards the solution of `system(x) = right`, until only rounding is left."""
    eps = jnp.finfo(start[0].dtype).eps

    def improve(state: tuple) -> tuple:
        solution, change, _, count = state
        residual = jax.tree.map(jnp.subtract, right, system(solution))
        correction = approximate(residual)
        return (
            jax.tree.map(jnp.add, solution, correction),
            _largest(correction[0]),
            change,
            count + 1,
        )

    def unfinished(state: tuple) -> Array:
        solution, change, previous, count = state
        size = jnp.maximum(_largest(solution[0]), _largest(start[0]))
        at_rounding = (change <= 100 * eps * size) | (change < eps**0.5 * size) & (
            change > previous
        )
        return ~at_rounding & jnp.isfinite(size) & (count < _MOST_REFINEMENTS)

    # With nothing to solve for and nothing to remove, no step is taken.
    scale = _largest(right[0]) + _largest(right[1]) + _largest(start[0])
    unknown = jnp.where(scale == 0, scale, jnp.inf)
    return jax.lax.while_loop(unfinished, improve, (start, unknown, unknown, 0))[0]


def sweep_increments(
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
    held_constraints, held_weights = jax.lax.stop_gradient((constraints, weights))
    # Small enough for fast refinement, large enough for an accurate factor.
    floor = eps ** (1 / 3)
    approximate = _approximate_solver(held_constraints, jnp.maximum(held_weights, floor), reach)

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
    held_system = system_of(held_constraints, held_weights)
    survivor = _refine(held_system, approximate, nothing, guess)[0]

    increments = solution[0]
    unmet = _largest(constraints.apply(increments) - misfit)
    converged = unmet <= eps**0.5 * jnp.maximum(_largest(misfit), _largest(increments))
    return increments, jnp.abs(survivor) < _SURVIVING_SHARE, converged
