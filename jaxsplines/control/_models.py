"""Discrete models from differential equations, and free runs of them."""

from collections.abc import Callable
from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .._arrays import as_floats, require_shape
from .._errors import require_one_of
from .._linalg import matvec
from ._arguments import as_state, matrix_per_step, named_floats, vector_per_step
from ._problem import Map, prepare

Method = Literal["euler", "rk4", "midpoint"]
_MOST_NEWTON_STEPS = 30


def _euler(tendency: Map, dt: Array, state: Array) -> Array:
    return state + dt * tendency(state)


def _rk4(tendency: Map, dt: Array, state: Array) -> Array:
    first = tendency(state)
    second = tendency(state + dt / 2 * first)
    third = tendency(state + dt / 2 * second)
    fourth = tendency(state + dt * third)
    return state + dt / 6 * (first + 2 * (second + third) + fourth)


def _midpoint(tendency: Map, dt: Array, state: Array) -> Array:
    def residual(end: Array) -> Array:
        return end - state - dt * tendency((state + end) / 2)

    def solve_linear(function: Map, right: Array, at: Array = state) -> Array:
        return jnp.linalg.solve(jax.jacfwd(function)(at), right)

    def newton(residual: Map, guess: Array) -> Array:
        # Convergence is quadratic, so a step this small leaves only rounding error.
        small = jnp.finfo(state.dtype).eps ** 0.6

        def step(carry: tuple) -> tuple:
            end, _, count = carry
            change = solve_linear(residual, residual(end), end)
            return end - change, abs(change).max() > small * abs(end).max(), count + 1

        end, unfinished, _ = jax.lax.while_loop(
            lambda carry: carry[1] & (carry[2] < _MOST_NEWTON_STEPS),
            step,
            (guess, jnp.asarray(True), 0),
        )
        return jnp.where(unfinished, jnp.nan, end)

    return jax.lax.custom_root(residual, state, newton, solve_linear)


_METHODS = {"euler": _euler, "rk4": _rk4, "midpoint": _midpoint}


class _Stepper(eqx.Module):
    tendency: Map
    dt: Float[Array, ""]
    method: str = eqx.field(static=True)

    def __call__(self, state: Float[ArrayLike, " n"]) -> Float[Array, " n"]:
        return _take_step(self, *as_floats(state))


@eqx.filter_jit
def _take_step(stepper: _Stepper, state: Array) -> Array:
    state = as_state("state", state)
    tendency = prepare("tendency", stepper.tendency, state, state)
    return _METHODS[stepper.method](tendency, stepper.dt.astype(state.dtype), state)


def discretise(
    tendency: Map, dt: Float[ArrayLike, ""], *, method: Method = "rk4"
) -> Callable[[Float[ArrayLike, " n"]], Float[Array, " n"]]:
    """One time step of `dx/dt = tendency(x)`, as a model for the functions of this package.

    **Arguments:**

    - `tendency`: from a state to its rate of change.
    - `dt`: the step.
    - `method`: `"euler"`, as in the paper; `"rk4"`; or `"midpoint"`, the implicit midpoint rule,
      which conserves every quadratic energy that the equation does. It gives NaN if its Newton
      iteration fails, which calls for a shorter step.

    **Returns:**

    A function from state to state, which is also a pytree.
    """
    require_one_of("method", method, _METHODS)
    (step,) = as_floats(dt)
    require_shape("dt", step, ())
    return _Stepper(tendency, step, method)


def forecast(
    model: Map | Float[ArrayLike, "... n n"],
    x0: Float[ArrayLike, " n"],
    steps: int,
    *,
    forcing: Float[ArrayLike, "... n"] | None = None,
) -> Float[Array, "steps+1 n"]:
    """Run a model freely: `x[k+1] = model(x[k]) + forcing[k]`.

    **Arguments:**

    - `model`: a function from state to state, or a transition matrix as `track` takes it.
    - `x0`: the initial state.
    - `steps`: the number of steps.
    - `forcing`: `(n,)` or `(steps, n)`.

    **Returns:**

    The states, starting with `x0`. An overflow shows in them as it happens.
    """
    if steps < 0:
        raise ValueError(f"`steps` must not be negative, not {steps}")
    function, matrix = (model, None) if callable(model) else (None, model)
    forcing = 0.0 if forcing is None else forcing
    return _forecast(function, int(steps), **named_floats(matrix=matrix, x0=x0, forcing=forcing))


@eqx.filter_jit
def _forecast(
    function: Map | None, steps: int, matrix: Array | None, x0: Array, forcing: Array
) -> Array:
    x0 = as_state("x0", x0)
    model = prepare("model", function, x0, x0)
    if matrix is not None:
        matrix = matrix_per_step("model", matrix, steps, len(x0), len(x0))

    def step(state: Array, stage: tuple) -> tuple[Array, Array]:
        matrix, forcing = stage
        return (model(state) if matrix is None else matvec(matrix, state)) + forcing, state

    stages = matrix, vector_per_step("forcing", forcing, steps, len(x0))
    last, states = jax.lax.scan(step, x0, stages)
    return jnp.concatenate([states, last[None]])


def lorenz63_tendency(
    state: Float[ArrayLike, " 3"],
    *,
    sigma: Float[ArrayLike, ""] = 10.0,
    rho: Float[ArrayLike, ""] = 28.0,
    beta: Float[ArrayLike, ""] = 8 / 3,
) -> Float[Array, " 3"]:
    """The convection model of Lorenz (1963), for `discretise`.

    **Arguments:**

    - `state`: `(x, y, z)`.
    - `sigma`, `rho`, `beta`: the parameters; the defaults are Lorenz's chaotic ones.

    **Returns:**

    The rate of change of the state.
    """
    point, s, r, b = as_floats(state, sigma, rho, beta)
    require_shape("state", point, (3,))
    x, y, z = point
    return jnp.stack([s * (y - x), x * (r - z) - y, x * y - b * z])
