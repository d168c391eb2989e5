"""Discrete models from differential equations, and free runs of them."""

from collections.abc import Callable
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .._errors import require_one_of
from .._numerics._arrays import Checked, Given, as_floats, as_integer, require_shape, require_type
from .._numerics._batch_last import batch_last
from .._numerics._implicit import frozen, implicit, jvp_of
from .._numerics._linalg import matvec
from ._arguments import matrix_per_step, vector_per_step
from ._problem._builder import as_args
from ._problem._layout import TreeLayout, float_trees, with_counters
from ._problem._operators import Map, per_time, prepare

Method = Literal["euler", "rk4", "midpoint"]
_MOST_NEWTON_STEPS = 30
# The rate of change of a flat state, at some time after the start of the step.
_Rate = Callable[[Array, Array], Array]


def _euler(rate: _Rate, dt: Array, state: Array) -> Array:
    return state + dt * rate(state, jnp.zeros_like(dt))


def _rk4(rate: _Rate, dt: Array, state: Array) -> Array:
    first = rate(state, jnp.zeros_like(dt))
    second = rate(state + dt / 2 * first, dt / 2)
    third = rate(state + dt / 2 * second, dt / 2)
    fourth = rate(state + dt * third, dt)
    return state + dt / 6 * (first + 2 * (second + third) + fourth)


def _midpoint(rate: _Rate, dt: Array, state: Array) -> Array:
    residual = eqx.filter_closure_convert(
        lambda end: end - state - dt * rate((state + end) / 2, dt / 2), state
    )
    return implicit(_newton(frozen(residual), frozen(state)), residual, _change_of_root)


def _newton(residual: Callable[[Array], Array], start: Array) -> Array:
    """The root, or NaN. Each variable is judged against the terms of its own equation."""
    epsilon = jnp.finfo(start.dtype).eps

    def step(carry: tuple) -> tuple:
        end, old_slopes, _, count = carry
        error, jacobian = residual(end), jax.jacfwd(residual)(end)
        change, slopes = jnp.linalg.solve(jacobian, error), jacobian.diagonal()
        terms = abs(start) + abs(end) + matvec(abs(jacobian), abs(end))
        # Convergence is quadratic, so a step this small leaves only rounding error.
        done = (abs(error) <= 4 * epsilon * terms) | (
            abs(change) <= epsilon**0.6 * abs(end - start)
        )
        # A variable near zero may hold only the others' rounding; the Jacobian has then settled.
        steady = (abs(slopes - old_slopes) <= epsilon**0.5 * abs(slopes)).all()
        last = count == _MOST_NEWTON_STEPS - 1
        done |= last & steady & (abs(change) <= epsilon**0.6 * abs(end).max())
        return end - change, slopes, done.all(), count + 1

    end, _, done, _ = jax.lax.while_loop(
        lambda carry: ~carry[2] & (carry[3] < _MOST_NEWTON_STEPS),
        step,
        (start, jnp.zeros_like(start), jnp.asarray(False), 0),
    )
    return jnp.where(done, end, jnp.nan)


def _change_of_root(root: Array, residual: Any, change: Any) -> Array:
    drift = jvp_of(lambda residual: residual(root), residual, change)
    return -jnp.linalg.solve(jax.jacfwd(residual)(root), drift)


_METHODS = {"euler": _euler, "rk4": _rk4, "midpoint": _midpoint}


class _Stepper(eqx.Module):
    tendency: Map
    dt: Float[Array, ""]
    method: str = eqx.field(static=True)
    timed: bool = eqx.field(static=True)

    def __call__(self, state: Any, *args: Any) -> Any:
        if self.timed and not args:
            raise TypeError("a `timed` model needs the time; give the times as `model_args`")
        trees = {"state": state, "zero": 0.0}
        state, zero = float_trees(state, trees, {}, (), ["state"], ["state"]).values()
        # A differential equation has no counters, so an integer here is a variable's value.
        state = jax.tree.map(
            lambda leaf: leaf.astype(zero.dtype) if leaf.dtype.kind in "iu" else leaf, state
        )
        return _take_step(self, state, as_args("args", args))


@eqx.filter_jit
def _take_step(stepper: _Stepper, state: Any, args: tuple) -> Any:
    layout = TreeLayout.of("state", state)
    flat = layout.flatten("state", state)

    def rate(flat: Array, elapsed: Array) -> Array:
        given = args
        if stepper.timed:
            with jax.numpy_dtype_promotion("standard"):
                given = *args[:-1], args[-1] + elapsed
        result = stepper.tendency(layout.restore(flat), *given)
        return layout.padded(layout.variables.flatten_result("tendency", result, flat.dtype))

    return layout.restore(_METHODS[stepper.method](rate, stepper.dt.astype(flat.dtype), flat))


def discretise(
    tendency: Map | Checked,
    dt: Float[ArrayLike, ""] | Given,
    *,
    method: Method | Checked = "rk4",
    timed: bool = False,
) -> Map:
    """One time step of `dx/dt = tendency(x)`, as a model for the functions of this package.

    **Arguments:**

    - `tendency`: from a state, which may be a field or a pytree, real or complex, to its rate of
      change. Boolean leaves stay as they are. Any further arguments of the model are passed on to
      it, and held constant over the step.
    - `dt`: the step.
    - `method`: `"euler"`, as in the paper; `"rk4"`; or `"midpoint"`, the implicit midpoint rule,
      which conserves every quadratic energy that the equation does. It forms the Jacobian, and
      gives NaN if its Newton iteration fails, which calls for a shorter step.
    - `timed`: the last argument is the time at the start of the step, and advances within it.

    **Returns:**

    A function from state to state, which is also a pytree.
    """
    require_type("tendency", tendency, Callable, "a function")
    require_one_of("method", method, _METHODS)
    (step,) = as_floats(dt=dt)
    require_shape("dt", step, ())
    return _Stepper(tendency, step, method, bool(timed))


def forecast(
    model: Map | Float[ArrayLike, "... n n"] | Given,
    x0: Float[ArrayLike, " n"] | Given,
    steps: int | Checked,
    *,
    forcing: Float[ArrayLike, "... n"] | Given | None = None,
    model_args: Any = None,
) -> Any:
    """Run a model freely: `x[k+1] = model(x[k]) + forcing[k]`.

    **Arguments:**

    - `model`: a function from state to state, or a transition matrix as `track` takes it.
    - `x0`: the initial state: a vector, a field of any shape, or a pytree of them.
    - `steps`: the number of steps.
    - `forcing`: shaped as `x0`, with a leading axis of `steps` if it varies.
    - `model_args`: a pytree with a leading axis of `steps`, whose rows `model` takes in turn.

    **Returns:**

    The states, starting with `x0`, along a leading axis. An overflow shows in them as it happens.
    """
    steps = as_integer("steps", steps, least=0)
    function, matrix = (model, None) if callable(model) or model is None else (None, model)
    if matrix is None:
        require_type("model", model, Callable, "a function or a matrix")
    elif model_args is not None:
        raise ValueError("`model_args` need a `model` that is a function")
    trees = {"x0": x0, "forcing": 0.0 if forcing is None else forcing}
    allowed = (trees, ["x0"]) if matrix is None else ()
    floats = float_trees(x0, trees, {"model": matrix}, (), *allowed)
    return _forecast(function, steps, as_args("model_args", model_args), **floats)


@eqx.filter_jit
def _forecast(
    function: Map | None, steps: int, args: Any, x0: Any, forcing: Any, model: Array | None
) -> Any:
    now, dtype = per_time("model_args", args, steps), jax.tree.leaves(forcing)[0].real.dtype
    if function is not None:
        x0 = with_counters(x0, lambda x: function(x) if now is None else function(x, now), dtype)
    layout = TreeLayout.of("x0", x0)
    x0, size = layout.flatten("x0", x0), layout.size
    advance = prepare("model", function, layout, (layout,), x0, now)
    forcing = layout.padded(layout.variables.spread("forcing", forcing, steps))
    return layout.restore(batch_last(_run, size)(advance, steps, args, x0, forcing, model))


def _run(advance: Any, steps: int, args: Any, x0: Array, forcing: Array, model: Any) -> Array:
    size = len(x0)
    if model is not None:
        args = matrix_per_step("model", model, steps, size, size)

    def step(state: Array, stage: tuple) -> tuple[Array, Array]:
        args, forcing = stage
        return (matvec(args, state) if advance is None else advance(state, args)) + forcing, state

    forcing = vector_per_step("forcing", forcing, steps, size)
    last, states = jax.lax.scan(step, x0, (args, forcing))
    return jnp.concatenate([states, last[None]])


def lorenz63_tendency(
    state: Float[ArrayLike, " 3"] | Given,
    *,
    sigma: Float[ArrayLike, ""] | Given = 10.0,
    rho: Float[ArrayLike, ""] | Given = 28.0,
    beta: Float[ArrayLike, ""] | Given = 8 / 3,
) -> Float[Array, " 3"]:
    """The convection model of Lorenz (1963), for `discretise`.

    **Arguments:**

    - `state`: `(x, y, z)`.
    - `sigma`, `rho`, `beta`: the parameters; the defaults are Lorenz's chaotic ones.

    **Returns:**

    The rate of change of the state.
    """
    point, s, r, b = as_floats(state=state, sigma=sigma, rho=rho, beta=beta)
    require_shape("state", point, (3,))
    x, y, z = jnp.unstack(point)
    return jnp.stack([s * (y - x), x * (r - z) - y, x * y - b * z])


def lorenz96_tendency(
    state: Float[ArrayLike, " n"] | Given, *, forcing: Float[ArrayLike, "..."] | Given = 8.0
) -> Float[Array, " n"]:
    """The Lorenz-96 ring, `dx[i]/dt = (x[i+1] - x[i-2]) x[i-1] - x[i] + F`, for `discretise`.

    **Arguments:**

    - `state`: at least four values round a circle of latitude; 40 is usual.
    - `forcing`: `F`, a number or one for each value. The default is the usual chaotic one.

    **Returns:**

    The rate of change of the state.
    """
    ring, push = as_floats(state=state, forcing=forcing)
    require_shape("state", ring, ("n",))
    require_shape("forcing", push, (), ring.shape)
    if len(ring) < 4:
        raise ValueError(f"`state` needs at least 4 values, not {len(ring)}")
    return (jnp.roll(ring, -1) - jnp.roll(ring, 2)) * jnp.roll(ring, 1) - ring + push
