"""`fit_bias`: rounds of learning until nothing moves, differentiated at their fixed point."""

from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from .._numerics._arrays import Checked, as_integer, require_shape, require_type
from .._numerics._implicit import frozen, implicit, jvp_of
from .._numerics._linalg import invert_definite
from .._status import Status, first_failure
from ._comparisons import Comparisons, gather_rows
from ._cost import ErrorModel
from ._learning import Problem, State, believe, discount, first_state, one_round, scatter, weigh
from ._posterior import Draws, find_posterior, still_shared, without_each_leg
from ._predictors import outer
from ._prior import BiasPrior
from ._system import Effort, System


class BiasFit(eqx.Module):
    """The coefficients of every aircraft, and what was learned on the way.

    The numbers are NaN if `status` is `INVALID_INPUT` or `DIVERGED`.

    **Attributes:**

    - `coefficients`, `covariance`: of each aircraft. A new one with no data has the fleet's. Those
      of a new one take in the offsets of its legs, and its covariance allows for that.
    - `fleet_mean`, `fleet_mean_covariance`: the mean coefficients of new aircraft.
    - `fleet_spread`: the standard deviation of each coefficient among them.
    - `errors`: the `ErrorModel` of the comparisons.
    - `weight`: of each row within its profile: near 1, near 0 if a gross error, NaN if padding.
    - `steps`: the rounds taken.
    - `status`: a `Status` code.
    - `leg_sd`: of the offset that each leg's comparisons share; zero if no legs were given.
    - `shared`: the part of `covariance` that is left of the prior's `shared`, in the same form.
    - `held_out`: what each difference becomes under coefficients that were fitted without its
      legs, or without its profile. The variances, and those of its neighbours, are not refitted.
    """

    coefficients: Float[Array, "aircraft p"]
    covariance: Float[Array, "aircraft p p"]
    fleet_mean: Float[Array, " p"]
    fleet_mean_covariance: Float[Array, "p p"]
    fleet_spread: Float[Array, " p"]
    errors: ErrorModel
    weight: Float[Array, " n"]
    steps: Int[Array, ""]
    status: Int[Array, ""]
    leg_sd: Float[Array, ""] | None = None
    shared: Float[Array, "aircraft p k"] | None = None
    held_out: Float[Array, " n"] | None = None


def fit_bias(
    comparisons: Comparisons | Checked,
    prior: BiasPrior | Checked,
    *,
    key: PRNGKeyArray | Checked | None = None,
    samples: int | Checked = 64,
    tolerance: float | Checked | None = None,
    max_steps: int | Checked = 500,
) -> BiasFit:
    """Fit every aircraft's bias coefficients, and learn the fleet's prior and the errors too.

    A report, a profile or an aircraft that is over three standard deviations out is discounted.
    Derivatives include the effect of the data on those weights and on all that is learned. One
    that does not settle within `max_steps` is NaN.

    **Arguments:**

    - `comparisons`: the data, whose dtype is that of the result.
    - `prior`: a `BiasPrior`, which also says how many aircraft there are.
    - `key`, `samples`: for comparisons between aircraft, which need a random key. The uncertainty
      that an aircraft inherits from its neighbours is estimated from this many samples.
    - `tolerance`: stop when a round moves no coefficient, and no standard deviation, by more than
      this fraction of that standard deviation. By default 1e-3 in float32 and 1e-6 in float64.
    - `max_steps`: the most rounds to take.

    **Returns:**

    A `BiasFit`. Its status is `INVALID_INPUT` if a value is infinite, a weight or an aircraft's
    number is out of range, an aircraft is compared with itself, a leg has two aircraft, there are
    more than `max_profiles` or `max_legs`, or the prior is not positive definite; `NOT_CONVERGED`
    after `max_steps`; and `DIVERGED` on overflow, or if a linear solve does not settle.
    """
    require_type("comparisons", comparisons, Comparisons, "Comparisons")
    require_type("prior", prior, BiasPrior, "a BiasPrior")
    require_shape("predictors", comparisons.predictors, ("n", len(prior.spread)))
    if comparisons.other_aircraft is not None and key is None:
        raise ValueError("comparisons between aircraft need a `key`, such as jax.random.key(0)")
    dtype = comparisons.difference.dtype
    if tolerance is None:
        tolerance = 1e-3 if dtype == jnp.float32 else 1e-6
    return _fit_bias(
        comparisons,
        jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), prior),
        key,
        jnp.asarray(tolerance, dtype),
        samples=as_integer("samples", samples, least=1),
        max_steps=as_integer("max_steps", max_steps, least=1),
    )


@partial(jax.jit, static_argnames=("samples", "max_steps"))
def _fit_bias(
    comparisons: Comparisons,
    prior: BiasPrior,
    key: Array | None,
    tolerance: Array,
    *,
    samples: int,
    max_steps: int,
) -> BiasFit:
    problem, units, valid = _pose(comparisons, prior, key, samples)
    state, steps, change = _iterate(frozen(problem), frozen(tolerance), max_steps)
    state = implicit(state, (problem, frozen(tolerance)), partial(_change_of_state, max_steps))

    posterior, errors, kelvin = state.posterior, state.errors, units[0]
    rows, belief, p = problem.rows, believe(problem, state)[0], len(units)
    system = System(rows, weigh(problem, state).equations, belief)
    coefficients, unseen = posterior.coefficients, without_each_leg(system, posterior)
    if comparisons.leg is not None:
        widened = _taking_offsets_for_bias(system, problem.new, state.leg_sd)
        whole = find_posterior(widened, None, Effort(frozen(tolerance) / 10))
        whole_unseen = without_each_leg(widened, whole)
        coefficients = jnp.where(problem.new[:, None] > 0, whole.coefficients, coefficients)
        unseen = jnp.where(problem.new[rows.owner, None] > 0, whole_unseen, unseen)
    covariance = posterior.covariance + outer(coefficients - posterior.coefficients)
    weight = discount((scatter(rows, state) / errors.report_sd) ** 2) ** 2
    is_finite = jnp.isfinite(change) & jnp.isfinite(coefficients).all()
    status = first_failure(
        (~valid, Status.INVALID_INPUT),
        (~is_finite, Status.DIVERGED),
        (~(change <= tolerance), Status.NOT_CONVERGED),
    )
    mean_sd = units * problem.prior.mean_sd
    fit = BiasFit(
        coefficients=coefficients * units[None],
        covariance=covariance * outer(units[None]),
        fleet_mean=problem.prior.mean * units + mean_sd * posterior.shift[:p],
        fleet_mean_covariance=posterior.shift_covariance[:p, :p] * outer(mean_sd[None])[0],
        fleet_spread=state.spread * units,
        errors=ErrorModel(
            errors.report_sd * kelvin, errors.correlation, errors.profile_sd * kelvin
        ),
        weight=jnp.where(rows.present > 0, weight, jnp.nan),
        steps=steps,
        status=status,
        leg_sd=problem.has_legs * state.leg_sd * kelvin,
        shared=still_shared(belief, posterior, p) * units[None, :, None],
        held_out=jnp.where(rows.present > 0, rows.residual(unseen) * kelvin, jnp.nan),
    )
    numbers, rest = eqx.partition(fit, eqx.is_inexact_array)
    usable = valid & is_finite
    return eqx.combine(jax.tree.map(lambda x: jnp.where(usable, x, jnp.nan), numbers), rest)


def _taking_offsets_for_bias(system: System, new: Array, leg_sd: Array) -> System:
    """The system in which the legs of `new` aircraft have no offsets.

    Such an offset is an error of those reports, whether or not it lasts, and removing it predicts
    their other meetings best. Only a prior can tell the two apart.
    """
    rows, belief = system.rows, system.belief
    widened = jax.lax.rsqrt(1 + new * (leg_sd * belief.root[:, 0, 0]) ** 2)
    belief = belief._replace(
        root=belief.root * widened[:, None, None],
        offset_sd=(1 - new[rows.owner]) * belief.offset_sd,
    )
    return System(rows, system.equations, belief)


def _pose(
    comparisons: Comparisons, prior: BiasPrior, key: Array | None, samples: int
) -> tuple[Problem, Array, Array]:
    """The problem in units of the prior's spread, those units, and whether the input is valid."""
    count, p = prior.coefficients.shape
    dtype = prior.spread.dtype
    identity = jnp.eye(p, dtype=dtype)[None]
    new = jnp.isnan(prior.coefficients).any(axis=1)
    earlier = jnp.where(new[:, None, None], identity, frozen(prior.covariance))
    guesses = jnp.concatenate([prior.spread, prior.confidence[None]])
    valid = jnp.all(jnp.isfinite(guesses) & (guesses > 0)) & ~jnp.isinf(prior.coefficients).any()
    valid &= jnp.all(jnp.isfinite(prior.mean + prior.mean_sd) & (prior.mean_sd >= 0))
    valid &= jnp.isfinite(earlier + jax.vmap(invert_definite)(earlier)).all()
    valid &= jnp.isfinite(prior.shared).all()

    new |= ~valid
    prior = jax.tree.map(lambda leaf: jnp.where(valid, leaf, 1), prior)
    units = prior.spread
    mean = jnp.where(new[:, None], prior.mean[None], prior.coefficients)
    covariance = jnp.where(new[:, None, None], identity * outer(units[None]), prior.covariance)
    scaled = BiasPrior(
        mean / units[None],
        covariance / outer(units[None]),
        spread=jnp.ones_like(units),
        mean=prior.mean / units,
        mean_sd=prior.mean_sd / units,
        confidence=prior.confidence,
        shared=prior.shared / units[None, :, None],
    )
    root = jnp.linalg.cholesky(jax.vmap(invert_definite)(scaled.covariance))

    rows, rows_valid = gather_rows(comparisons, count)
    sides = rows.leg.shape[1]
    factor = jnp.tile(units / units[0], sides)[None]
    rows = rows._replace(
        difference=rows.difference / units[0],
        design=rows.design * factor,
        centre=rows.centre * factor,
    )

    def signs(key: Array, *shape: int) -> Array:
        heads = jax.random.bernoulli(key, jnp.float32(0.5), (*shape, samples))
        return 2 * heads.astype(dtype) - 1

    draws = None
    if sides == 2 and key is not None:
        shapes = (count, p), rows.owner.shape, rows.centre.shape
        keys = jax.random.split(key, len(shapes))
        draws = Draws(*(signs(own, *shape) for own, shape in zip(keys, shapes, strict=True)))
    has_legs = jnp.asarray(comparisons.leg is not None, dtype)
    problem = Problem(rows, scaled, new.astype(dtype), root, draws, has_legs)
    return problem, units, valid & rows_valid


def _iterate(problem: Problem, tolerance: Array, max_steps: int) -> tuple[State, Array, Array]:
    def sd(state: State) -> Array:
        return jnp.sqrt(jnp.diagonal(state.posterior.covariance, axis1=1, axis2=2))

    def step(carry: tuple) -> tuple:
        old, steps, _ = carry
        new = one_round(problem, old, rough=True)
        moved = abs(new.posterior.coefficients - old.posterior.coefficients)
        return new, steps + 1, jnp.max(jnp.maximum(moved, abs(sd(new) - sd(old))) / sd(new))

    def unfinished(carry: tuple) -> Array:
        _, steps, change = carry
        # The first round's weights and errors are guesses, so it proves nothing by standing still.
        return (steps < max_steps) & ((change > tolerance) | (steps < 2))

    start = first_state(problem), jnp.zeros((), jnp.int32), jnp.zeros_like(tolerance)
    return jax.lax.while_loop(unfinished, step, start)


def _change_of_state(max_steps: int, state: State, given: tuple, changes: tuple) -> State:
    """The fixed point's change, by the same iteration made linear, which converges as that did."""
    problem, tolerance = given

    def size(tree: Any) -> Array:
        return jnp.max(jnp.stack([jnp.max(abs(leaf)) for leaf in jax.tree.leaves(tree)]))

    def solve(apply: Callable, right: State) -> State:
        def step(carry: tuple) -> tuple:
            solution, steps, _ = carry
            left = jax.tree.map(jnp.subtract, right, apply(solution))
            return jax.tree.map(jnp.add, solution, left), steps + 1, size(left)

        def is_unsettled(solution: State, _: Array, left: Array) -> Array:
            return left > tolerance / 10 * size(solution)

        last = jax.lax.while_loop(
            lambda carry: (carry[1] < max_steps) & is_unsettled(*carry),
            step,
            (right, jnp.int32(0), size(right)),
        )
        return jax.tree.map(lambda leaf: jnp.where(is_unsettled(*last), jnp.nan, leaf), last[0])

    linear = jax.linearize(lambda state: one_round(problem, state, rough=False), state)[1]
    push = jvp_of(lambda problem: one_round(problem, state, rough=False), problem, changes[0])
    return jax.lax.custom_linear_solve(
        lambda change: jax.tree.map(jnp.subtract, change, linear(change)), push, solve, solve
    )
