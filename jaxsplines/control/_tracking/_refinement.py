"""A linear problem's optimal path, checked against the conditions that define it.

Riccati matrices hold the squares of the problem's sensitivities, so a sweep can lose digits that
the problem keeps: with cheap controls and few observations, with few controls and an unstable
model, and sooner in parallel. So the law is applied again to what the path leaves unmet, until that
changes nothing that matters. Derivatives come from the same conditions and the same law.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool

from ..._numerics._implicit import frozen, implicit, jvp_of
from ..._numerics._linalg import matvec
from .._problem._mechanics import ControlProblem, Drive
from ._quadratic import control_price, start_mean, start_spread, transitions
from ._spread import Spread
from ._sweep import ControlLaw, Path, control_slopes, each_times, path_change

_MOST_PASSES = 10
# How many times its own rounding error the largest variable may spill into another.
_SPILL = 30


class Refined(NamedTuple):
    """A path; whether it settled; and whether the law alone came near it, as covariances need."""

    path: Path
    settled: Bool[Array, ""]
    law_is_sound: Bool[Array, ""]


class _Pass(NamedTuple):
    """`change` is the most that a pass moved a variable for its size; `second` is the second's."""

    path: Path
    number: Array
    change: Array
    second: Array
    going: Array


def optimal_path(problem: ControlProblem, law: ControlLaw, parallel: bool) -> Refined:
    """The path of a linear problem, differentiable in that and not in the law."""
    held, law = frozen((problem, law))
    epsilon = float(jnp.finfo(held.x0.dtype).eps)
    tolerance = epsilon**0.45
    # Multiplied by these, variables can be compared whatever their units.
    riccati = law.later if len(law.later) else law.first[None]
    sharpness = jnp.sqrt(abs(riccati.diagonal(axis1=1, axis2=2)).max(axis=0))

    def improve(now: _Pass) -> _Pass:
        step = path_change(law, _residuals(held, now.path), parallel)
        path, count = jax.tree.map(jnp.add, now.path, step), now.number + 1
        errors, sizes = abs(step.states).max(axis=0), abs(path.states).max(axis=0)
        spilt = errors * sharpness <= _SPILL * epsilon * jnp.max(sizes * sharpness)
        change = jnp.where(spilt, 0, errors / sizes).max()
        # The first pass finds the path, and the second is the first to measure an error.
        shrinking = (count < 3) | (change < now.change / 2)
        going = (change > tolerance) & shrinking & (count < _MOST_PASSES)
        return _Pass(path, count, change, jnp.where(count == 2, change, now.second), going)

    states = jnp.zeros((len(law.later) + 1, len(held.x0)), held.x0.dtype)
    nothing, zero = Path(states, jnp.zeros_like(held.first_controls), states), states[0, 0]
    first = _Pass(nothing, jnp.int32(0), zero, zero, jnp.asarray(True))
    last = jax.lax.while_loop(lambda now: now.going, improve, first)
    path = implicit(last.path, (problem, law, last.number), partial(_change_of_path, parallel))
    return Refined(path, last.change <= tolerance, last.second <= epsilon**0.25)


def _residuals(problem: ControlProblem, path: Path) -> Path:
    """How far `path` is from meeting the conditions of a minimum."""
    drives, price, start = problem.drives, control_price(problem), start_spread(problem)
    # Weighing the errors, not the states and the data apart, keeps their small difference.
    adjoint = jax.vmap(problem.misfit_gradient)(problem.data, path.states) - path.costates
    carried = each_times(transitions(problem), path.costates[1:], transpose=True)
    adjoint += jnp.pad(carried, ((0, 1), (0, 0)))
    slopes = control_slopes(drives.control_matrix, path.costates[1:])
    if isinstance(price, Spread):
        stationarity = path.controls + each_times(price.matrix, slopes)
    else:
        stationarity = jax.vmap(Drive.weigh)(drives, path.controls) + slopes
    defects = each_times(transitions(problem), path.states[:-1]) - path.states[1:] + drives.forcing
    defects += each_times(drives.control_matrix, path.controls)
    first = start_mean(problem) - path.states[0]
    if start is not None:
        first = jnp.where(start.diffuse, 0, first - matvec(start.matrix, path.costates[0]))
        # A diffuse variable's condition is that its first costate is zero.
        unmet = jnp.where(start.diffuse, path.costates[0], 0)
        adjoint += jnp.pad(unmet[None], ((0, len(defects)), (0, 0)))
    return Path(adjoint, stationarity, jnp.concatenate([first[None], defects]))


def _change_of_path(parallel: bool, path: Path, given: tuple, changes: tuple) -> Path:
    problem, law, passes = given
    # Its slices of the path are cheaper to take again than to keep for a gradient.
    residuals = eqx.filter_checkpoint(_residuals, prevent_cse=False)
    drift = jvp_of(lambda problem: residuals(problem, path), problem, changes[0])

    def conditions(change: Path) -> Path:
        return jax.jvp(partial(_residuals, problem), (path,), (change,))[1]

    def inverse(right: Path) -> Path:
        return path_change(law, jax.tree.map(jnp.negative, right), parallel)

    def transposed_inverse(right: Path) -> Path:
        return jax.linear_transpose(inverse, right)(right)[0]

    def solve(approximate: Callable, product: Callable, right: Path) -> Path:
        def improve(_: Array, found: Path) -> Path:
            left = jax.tree.map(jnp.subtract, right, product(found))
            return jax.tree.map(jnp.add, found, approximate(left))

        # The path's last pass only showed that the others were enough.
        nothing = jax.tree.map(jnp.zeros_like, right)
        return jax.lax.fori_loop(jnp.int32(0), jnp.maximum(passes - 1, 1), improve, nothing)

    # JAX cannot transpose the solve if a part of this is a constant zero, so the parts are joined.
    joined, parted = ravel_pytree(drift)
    solves = partial(solve, inverse), partial(solve, transposed_inverse)
    return jax.lax.custom_linear_solve(conditions, parted(-joined), *solves)
