"""One round of the fit: discount gross errors, solve, and learn the variances from the result.

Everything here is in units of the prior's guesses, so each guess is 1. The variances are updated
as by MacKay (1992): a sum of squares over the degrees of freedom that it holds. The fixed point
maximises the restricted likelihood, with each guess counted as a few more observations.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ._comparisons import Rows
from ._cost import ErrorModel, Profiles, normal_equations, summarise, whiten
from ._posterior import Belief, Draws, Posterior, find_posterior, product
from ._prior import BiasPrior

_GROSS = 3.0  # standard deviations
_KEPT_VARIANCE = 0.97  # what the squared discount leaves of the variance of Gaussian errors
_GUESS_WORTH = 3.0  # observations
_PROFILE_GUESS = 0.16  # the variance of a profile's offset, for each aircraft in it
_ROOT_MEAN = 0.822  # the mean square root of the size of a standard Gaussian


class Problem(NamedTuple):
    """`new` is 1 for aircraft from the fleet. The others' earlier precision is `root @ root.T`."""

    rows: Rows
    prior: BiasPrior
    new: Array
    root: Array
    draws: Draws | None


class State(NamedTuple):
    """`level` and `size` are each profile's mean residual, and the rows which that is worth."""

    posterior: Posterior
    spread: Array
    errors: ErrorModel
    level: Array
    size: Array


def discount(*squares: Array) -> Array:
    """A weight near 1 until an error is gross, which then falls as its inverse square.

    It never reaches zero, so that an aircraft that is consistently far out is still followed.
    """
    largest = 1e4  # keeps the powers within float32
    excess = sum(jnp.minimum(square / _GROSS**2, largest) ** 4 for square in squares)
    beyond = sum(jnp.maximum(square / _GROSS**2 / largest - 1, 0) for square in squares)
    return jax.lax.rsqrt(jnp.sqrt(1 + excess)) / (1 + beyond)


def first_state(problem: Problem) -> State:
    """The prior, with errors as large as a measure of the differences that resists outliers."""
    rows, prior, new = problem.rows, problem.prior, problem.new
    count, p = prior.coefficients.shape
    residual = rows.residual(prior.coefficients)
    typical = jnp.sum(jnp.sqrt(abs(residual))) / jnp.maximum(jnp.sum(rows.present), 1)
    scale = jnp.maximum((typical / _ROOT_MEAN) ** 2, 0.1)
    weight = rows.present * discount((residual / scale) ** 2)
    size = rows.total(weight)
    samples = 0 if problem.draws is None else problem.draws.aircraft.shape[2]
    identity = jnp.eye(p, dtype=scale.dtype)
    posterior = Posterior(
        coefficients=prior.coefficients,
        covariance=prior.covariance,
        own_variance=jnp.ones_like(prior.coefficients),
        profile_variance=jnp.full_like(size, 1e4) * scale**2,  # no profile is discounted at first
        shift=jnp.zeros_like(prior.mean),
        shift_covariance=identity,
        columns=jnp.zeros((count, p, 1 + p + samples), new.dtype),
    )
    errors = ErrorModel(scale, jnp.zeros_like(scale), scale / 4)
    level = rows.total(weight * residual) / jnp.where(size > 0, size, 1)
    return State(posterior, jnp.ones_like(prior.spread), errors, level, size)


def scatter(rows: Rows, state: State) -> Array:
    """Each row's residual less its profile's."""
    return rows.residual(state.posterior.coefficients) - rows.present * state.level[rows.profile]


def fleet_mean(prior: BiasPrior, posterior: Posterior) -> Array:
    return prior.mean + prior.mean_sd * posterior.shift


def _weigh(rows: Rows, state: State) -> tuple[Profiles, ErrorModel, Array]:
    """The profiles with gross rows discounted, their errors, and the trust in each one's mean."""
    weight, errors = _learn_report_errors(rows, state)
    profiles = summarise(rows, errors.correlation, weight)
    precision, before = rows.weight * profiles.precision(errors), state.posterior
    surprise = profiles.residual(rows, before.coefficients) ** 2 * precision
    return profiles, errors, discount(surprise / (1 + precision * before.profile_variance))


def cautious_posterior(problem: Problem, state: State, tolerance: Array) -> Posterior:
    """The posterior if all the meetings of a profile with other aircraft share its errors.

    The rounds count each meeting's mean in full, which predicts other meetings best but claims
    too much precision. The errors of their coefficients are judged by this instead.
    """
    rows = problem.rows
    profiles, errors, trust = _weigh(rows, state)
    equations = normal_equations(rows, profiles, errors, trust * profiles.share(rows, errors))
    belief = _belief(problem, state)[0]
    return find_posterior(
        rows, equations, profiles.design, belief, problem.draws, tolerance=tolerance
    )


def one_round(problem: Problem, state: State, *, rough: bool) -> State:
    """The next state. A `rough` round has the same fixed point, but cannot be differentiated."""
    rows = problem.rows
    profiles, errors, trust = _weigh(rows, state)
    belief, conformity = _belief(problem, state)
    posterior = find_posterior(
        rows,
        normal_equations(rows, profiles, errors, trust),
        profiles.design,
        belief,
        problem.draws,
        start=state.posterior.columns if rough else None,
    )

    level = profiles.residual(rows, posterior.coefficients)
    precision = profiles.precision(errors)
    shared = errors.profile_sd**2 * precision
    leverage = rows.weight * trust * precision * posterior.profile_variance
    profile_variance = _variance(
        jnp.sum(rows.weight * (trust * shared * level) ** 2) / _KEPT_VARIANCE,
        jnp.sum(trust**2 * shared * (1 - leverage)),
        _PROFILE_GUESS * rows.aircraft.shape[1],
        _GUESS_WORTH,
    )
    counted = problem.new[:, None] * conformity**2
    deviation = posterior.coefficients - fleet_mean(problem.prior, posterior)[None]
    determined = 1 - conformity * posterior.own_variance / state.spread[None] ** 2
    fleet_variance = _variance(
        jnp.sum(counted * deviation**2, axis=0) / _KEPT_VARIANCE,
        jnp.sum(counted * determined, axis=0),
        1.0,
        problem.prior.confidence,
    )
    errors = ErrorModel(errors.report_sd, errors.correlation, jnp.sqrt(profile_variance))
    # A level and the weights that it sets can chase each other; half a step lets them settle.
    level += (state.level - profiles.residual(rows, state.posterior.coefficients)) / 2
    return State(posterior, jnp.sqrt(fleet_variance), errors, level, profiles.size)


def _variance(squares: Array, freedom: Array, guess: float, worth: Array | float) -> Array:
    return (squares + worth * guess) / (jnp.maximum(freedom, 0) + worth)


def _learn_report_errors(rows: Rows, state: State) -> tuple[Array, ErrorModel]:
    """The weight of each whitened row, and the errors along profiles that the residuals show."""
    variance = state.errors.report_sd**2
    now = scatter(rows, state)
    last = rows.follows * now[rows.previous]
    # A row is judged against its own profile, so its weight can safely fall faster.
    weight = rows.present * discount(now**2 / variance, last**2 / variance) ** 2
    counted = (rows.weight * rows.share)[rows.profile] * weight

    # Taking out a profile's mean has removed this much from every product of its residuals.
    size = jnp.where(state.size > 0, state.size, 1)[rows.profile]
    removed = variance / jnp.maximum(size, 1)
    linked = counted * rows.follows
    correlation = jnp.sum(linked * (now * last + removed)) / (
        jnp.sum(linked * ((now**2 + last**2) / 2 + removed)) + _GUESS_WORTH * variance
    )
    white = whiten(rows, now[:, None], correlation)[:, 0]
    carried = rows.follows * state.errors.correlation
    leverage = weight * (1 - carried) / (1 + carried) / size
    variance = _variance(
        jnp.sum(counted * white**2) / _KEPT_VARIANCE,
        jnp.sum(rows.share[rows.profile] * weight * (1 - leverage)),
        1.0,
        _GUESS_WORTH,
    )
    return weight, ErrorModel(jnp.sqrt(variance), correlation, state.errors.profile_sd)


def _belief(problem: Problem, state: State) -> tuple[Belief, Array]:
    """Each aircraft's prior, with a constant that is grossly contradicted loosened, and how much.

    Loosening the other coefficients would let them follow the weather, and then extrapolate it.
    """
    prior, new, posterior = problem.prior, problem.new[:, None], state.posterior
    freedom = new * prior.mean_sd[None]
    deviation = posterior.coefficients - prior.coefficients - freedom * posterior.shift[None]
    scale = new * state.spread[None] + (1 - new)
    variance = scale**2 * jnp.diagonal(prior.covariance, axis1=1, axis2=2)
    conformity = discount(deviation**2 / variance).at[:, 1:].set(1)
    root = (jnp.sqrt(conformity) / scale)[:, :, None] * problem.root
    return Belief(prior.coefficients, product(root, root.mT), root, freedom), conformity
