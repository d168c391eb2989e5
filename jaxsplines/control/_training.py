"""The correction matrix fitted end to end, through the run of the corrected model."""

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, ArrayLike, Bool, Float

from .._arrays import require_shape
from .._status import Status, first_failure
from ._arguments import (
    InverseCovariance,
    all_finite,
    apply,
    as_series,
    as_state,
    invert_covariance,
    matrix_per_step,
    named_floats,
)
from ._correction import Correction, Structure, allowed_entries, window_of_step
from ._isolation import isolated
from ._minimise import minimise
from ._models import forecast
from ._problem import Map
from ._tracking import observation_matrices


def train_correction(
    transition: Float[ArrayLike, "... n n"],
    observations: Float[ArrayLike, "N+1 m"],
    x0: Float[ArrayLike, " n"],
    *,
    observation_cov: Float[ArrayLike, "..."],
    observation_matrix: Float[ArrayLike, "... m n"] | None = None,
    forcing: Float[ArrayLike, "... n"] | None = None,
    ridge: Float[ArrayLike, ""] = 0.0,
    structure: Structure = "full",
    mask: Bool[ArrayLike, "n n"] | None = None,
    windows: int | None = None,
    initial_matrix: Float[ArrayLike, "... n n"] | None = None,
    optimizer: optax.GradientTransformation | None = None,
    max_steps: int = 1000,
    tolerance: float | None = None,
) -> Correction:
    """Find the `S` for which the free run of `transition + S` best fits the observations.

    `correction_matrix` fits each step on its own, and its errors compound in a run. This minimises
    the run's own `sum e[k]' R^-1 e[k] / 2 + ridge |S|^2 / 2` with Optax. Derivatives are implicit,
    and need a minimum that is unique nearby, which a ridge provides. Take second derivatives under
    `vmap`: inside `map_batch` or any `scan`, JAX drops the implicit rule and they are wrong.

    **Arguments:**

    - `ridge`: the inverse of a prior variance for each entry of `S`.
    - `structure`, `mask`, `windows`: as for `correction_matrix`.
    - `initial_matrix`: the first guess, shaped as the result's `matrix`; zero if omitted.
    - `optimizer`, `max_steps`, `tolerance`: as for `four_d_var`.
    - The rest are as for `track`.

    **Returns:**

    A `Correction`, at a local minimum.
    """
    arrays = named_floats(
        transition=transition,
        observations=observations,
        x0=x0,
        observation_cov=observation_cov,
        observation_matrix=observation_matrix,
        forcing=forcing,
        ridge=ridge,
        initial_matrix=initial_matrix,
    )
    mask = None if mask is None else jnp.asarray(mask)
    return _train(arrays, structure, mask, windows, (optimizer, max_steps, tolerance))


@eqx.filter_jit
@isolated
def _train(
    arrays: dict, structure: Structure, mask: Array | None, windows: int | None, options: tuple
) -> Correction:
    observations = as_series("observations", arrays["observations"])
    x0, ridge, guess = as_state("x0", arrays["x0"]), arrays["ridge"], arrays["initial_matrix"]
    steps, size, present = len(observations) - 1, len(x0), ~jnp.isnan(observations)
    require_shape("ridge", ridge, ())
    transition = matrix_per_step("transition", arrays["transition"], steps, size, size)
    observe = observation_matrices(arrays["observation_matrix"], present, size)
    precision, finite, definite = invert_covariance(
        "observation_cov", arrays["observation_cov"], present
    )
    observations = jnp.where(present, observations, 0)
    finite &= all_finite(transition, observations, x0, observe, arrays["forcing"], ridge, guess)
    window, shape = window_of_step(steps, windows), (windows or 1, size, size)
    allowed = allowed_entries(size, structure, mask)[None]
    if guess is not None:
        require_shape("initial_matrix", guess, shape[1:], shape)

    def cost(unknowns: Array) -> Array:
        matrices = jnp.where(allowed, unknowns, 0)
        states = forecast(transition + matrices[window], x0, steps, forcing=arrays["forcing"])
        errors = observations - jax.vmap(apply)(observe, states)
        # Entries that are ruled out cost something too, which keeps the Hessian regular.
        penalty = jnp.sum(jnp.where(allowed, ridge, 1) * unknowns**2) / 2
        return jax.vmap(InverseCovariance.cost)(precision, errors).sum() + penalty

    start = jnp.zeros(shape, x0.dtype) if guess is None else guess.reshape(-1, size, size)
    start = jnp.broadcast_to(jnp.where(allowed, start, 0), shape)
    search = jax.value_and_grad(cost)
    found, _, status = jax.lax.stop_gradient(minimise(search, start, *options))
    found = jax.lax.custom_root(jax.grad(cost), found, lambda _, root: root, _solve_densely)
    matrices = jnp.where(allowed, found, 0)
    status = first_failure(
        (~finite, Status.INVALID_INPUT),
        (~definite | (ridge < 0), Status.INDEFINITE),
        (status != Status.OK, status),
    )
    matrix = matrices[0] if windows is None else matrices
    return Correction(matrix, matrices[window], cost(matrices), status)


def _solve_densely(linear: Map, right: Array) -> Array:
    matrix = jax.jacfwd(linear)(jnp.zeros_like(right)).reshape(right.size, right.size)
    return jnp.linalg.solve(matrix, right.ravel()).reshape(right.shape)
