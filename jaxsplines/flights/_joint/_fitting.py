"""Fitting the joint estimator's parameters by gradient descent through the estimator itself."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from ..._numerics._arrays import Checked, Given, as_integer, real_array, require_shape, require_type
from ..._numerics._compiling import QUICK_OPTIONS
from .._profile import Profile
from ._estimate import joint_estimate
from ._parameters import SCALARS, JointParameters

# An error of this size, in s or m/s, costs the same in each quantity.
_UNITS = {"time": 25.0, "vertical_speed": 1.0, "airspeed": 6.0, "ground_speed": 30.0}
# Beyond this many standard deviations an error's cost grows only linearly.
_ROBUST_LIMIT = 8.0


class JointFit(eqx.Module):
    """The outcome of `fit_joint_parameters`.

    **Attributes:**

    - `parameters`: the fitted `JointParameters`.
    - `losses`: the loss on each step's batch, before that step.
    """

    parameters: JointParameters
    losses: Float[Array, " steps"]


def fit_joint_parameters(
    profiles: Profile | Checked,
    *,
    key: PRNGKeyArray,
    time: Float[ArrayLike, "profiles n"] | Given | None = None,
    vertical_speed: Float[ArrayLike, "profiles n"] | Given | None = None,
    airspeed: Float[ArrayLike, "profiles n"] | Given | None = None,
    ground_speed: Float[ArrayLike, "profiles n"] | Given | None = None,
    initial: JointParameters | None = None,
    steps: int = 500,
    batch_size: int = 64,
    optimizer: Any = None,
    on_step: Callable[[int, JointParameters], object] | None = None,
) -> JointFit:
    """Fit the joint estimator to coarse profiles whose true values are known.

    Each known value costs `(error**2 / sd + sd) / 2`, which is least when the estimate is the mean
    and `sd` the standard deviation of the truth, so both are fitted at once. This is a loop on the
    host around one compiled step.

    **Arguments:**

    - `profiles`: the coarse reports, as profiles or lanes stacked along a first axis.
    - `key`: draws the batches.
    - `time`, `vertical_speed`, `airspeed`, `ground_speed`: the truth at each report, NaN where
      unknown. Give at least one.
    - `initial`: where to start; `JointParameters.default()` if omitted.
    - `steps`, `batch_size`: how many steps to take, and how many profiles or lanes each sees.
    - `optimizer`: any Optax optimiser. It sees the logarithms of the seven positive numbers. The
      default is Adam at a rate gentle enough for adapting fitted parameters.
    - `on_step`: called after each step with the number taken and the parameters so far.

    **Returns:**

    A `JointFit`.
    """
    import optax  # Here, since estimating alone should not wait for it.

    require_type("profiles", profiles, Profile, "a stacked Profile")
    require_shape("profiles.time", profiles.time, ("profiles", "n"))
    count, dtype = len(profiles.time), profiles.time.dtype
    given = zip(_UNITS, (time, vertical_speed, airspeed, ground_speed), strict=True)
    truth = {
        name: jnp.asarray(real_array(name, value, missing=True), dtype)
        for name, value in given
        if value is not None
    }
    if not truth:
        raise ValueError(f"give the true values of at least one of {', '.join(_UNITS)}")
    for name, value in truth.items():
        require_shape(name, value, profiles.time.shape)
    if not count:
        raise ValueError("`profiles` must number at least 1")
    steps = as_integer("steps", steps, least=1)
    batch_size = min(as_integer("batch_size", batch_size, least=1), count)
    if optimizer is None:
        optimizer = optax.adam(optax.cosine_decay_schedule(5e-4, steps))
    optimizer = optax.chain(optax.zero_nans(), optax.clip_by_global_norm(2.0), optimizer)

    @jax.jit
    def update(free: Any, state: Any, gradient: Any) -> tuple[Any, Any]:
        with jax.numpy_dtype_promotion("standard"):  # Optax mixes its step count with floats.
            updates, state = optimizer.update(gradient, state, free)
            return optax.apply_updates(free, updates), state

    initial = JointParameters.default() if initial is None else initial
    free: Any = _map_scalars(jnp.log, jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), initial))
    state = optimizer.init(free)
    examples = jax.tree.map(np.asarray, (profiles, truth))
    generator = np.random.default_rng(np.asarray(jax.random.bits(key, (4,), jnp.uint32)))
    losses = []
    for step in range(steps):
        chosen = generator.choice(count, batch_size, replace=False)
        batch = jax.tree.map(lambda leaf, chosen=chosen: leaf[chosen], examples)
        loss, gradient = _loss_and_gradient(free, *batch)
        free, state = update(free, state, gradient)
        losses.append(float(loss))
        if on_step is not None:
            on_step(step + 1, _map_scalars(jnp.exp, free))
    return JointFit(_map_scalars(jnp.exp, free), jnp.asarray(losses, dtype))


@partial(jax.jit, compiler_options=QUICK_OPTIONS or None)
@jax.value_and_grad
def _loss_and_gradient(free: JointParameters, profiles: Profile, truth: dict[str, Array]) -> Array:
    estimate = jax.vmap(joint_estimate, (0, None))(profiles, _map_scalars(jnp.exp, free))
    total = jnp.zeros((), profiles.time.dtype)
    for name, true in truth.items():
        value, sd = getattr(estimate, name), getattr(estimate, f"{name}_sd")
        known = jnp.isfinite(value) & jnp.isfinite(true) & (sd > 0)
        error, sd = jnp.where(known, value - true, 0), jnp.where(known, sd, 1)
        score = jnp.abs(error / sd)
        near = jnp.minimum(score, _ROBUST_LIMIT)
        cost = sd * (near * (score - near / 2) + 0.5)
        total += jnp.sum(jnp.where(known, cost, 0)) / _UNITS[name]
    return total / jnp.maximum(jnp.sum(profiles.mask, dtype=total.dtype), 1)


def _map_scalars(
    function: Callable[[Array], Array], parameters: JointParameters
) -> JointParameters:
    return replace(parameters, **{name: function(getattr(parameters, name)) for name in SCALARS})
