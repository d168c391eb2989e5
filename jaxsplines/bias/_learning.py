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
from ._posterior import Draws, Posterior, find_posterior
from ._prior import BiasPrior
from ._system import Belief, Effort, Equations, System

_ROUGH = 0.1  # the fall in a residual that is enough while the weights are still changing
_GROSS = 3.0  # standard deviations
_KEPT_VARIANCE = 0.97  # what the squared discount leaves of the variance of Gaussian errors
_GUESS_WORTH = 3.0  # observations
# Guesses at the variance of a leg's offset, and of what the weather adds between two legs. With one
# flight an aircraft, only the first says how much of its offset is bias.
_LEG_GUESS, _WEATHER_GUESS = 0.45, 0.3
_ROOT_MEAN = 0.822  # the mean square root of the size of a standard Gaussian


class Problem(NamedTuple):
    """`new` is 1 for aircraft from the fleet. The others' earlier precision is `root @ root.T`."""

    rows: Rows
    prior: BiasPrior
    new: Array
    root: Array
    draws: Draws | None
    has_legs: Array  # 1 if the legs have offsets of their own

    @property
    def profile_guess(self) -> Array:
        own = _LEG_GUESS * self.rows.leg.shape[1]
        return jnp.asarray(own + self.has_legs * (_WEATHER_GUESS - own))


class State(NamedTuple):
    """`level` and `size` are each profile's mean residual, and the rows which that is worth."""

    posterior: Posterior
    spread: Array
    errors: ErrorModel
    leg_sd: Array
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
    residual = rows.residual(prior.coefficients[rows.owner])
    typical = jnp.sum(jnp.sqrt(abs(residual))) / jnp.maximum(jnp.sum(rows.present), 1)
    scale = jnp.maximum((typical / _ROOT_MEAN) ** 2, 0.1)
    weight = rows.present * discount((residual / scale) ** 2)
    size = rows.total(weight)
    samples = 0 if problem.draws is None else problem.draws.aircraft.shape[2]
    legs, shifts = len(rows.owner), p + prior.shared.shape[2]
    posterior = Posterior(
        coefficients=prior.coefficients,
        offsets=jnp.zeros(legs, new.dtype),
        covariance=prior.covariance,
        own_variance=jnp.ones_like(prior.coefficients),
        offset_variance=jnp.ones(legs, new.dtype),
        profile_variance=jnp.full_like(size, 1e4) * scale**2,  # no profile is discounted at first
        shift=jnp.zeros(shifts, new.dtype),
        shift_covariance=jnp.eye(shifts, dtype=new.dtype),
        solved=jnp.zeros((count * p + legs, 1 + shifts + samples), new.dtype),
    )
    errors = ErrorModel(scale, jnp.zeros_like(scale), jnp.sqrt(problem.profile_guess))
    level = rows.total(weight * residual) / jnp.where(size > 0, size, 1)
    leg_sd = jnp.full_like(scale, _LEG_GUESS**0.5)
    return State(posterior, jnp.ones_like(prior.spread), errors, leg_sd, level, size)


def scatter(rows: Rows, state: State) -> Array:
    """Each row's residual less its profile's."""
    return rows.residual(state.posterior.on_legs(rows)) - rows.present * state.level[rows.profile]


class Weighed(NamedTuple):
    """The data with gross errors discounted, and the `trust` in each profile's mean."""

    profiles: Profiles
    errors: ErrorModel
    trust: Array
    counted: Array  # the whole weight on that mean
    equations: Equations


def weigh(problem: Problem, state: State) -> Weighed:
    rows = problem.rows
    weight, errors = _learn_report_errors(rows, state)
    profiles = summarise(rows, errors.correlation, weight)
    precision, before = rows.weight * profiles.precision(errors), state.posterior
    surprise = profiles.residual(rows, before.on_legs(rows)) ** 2 * precision
    trust = discount(surprise / (1 + precision * before.profile_variance))
    # What the means of a leg's profiles have in common is in its offset, if it has one.
    counted = trust * jnp.where(problem.has_legs > 0, 1, profiles.share(rows, errors))
    equations = Equations(*normal_equations(rows, profiles, errors, counted), profiles.design)
    return Weighed(profiles, errors, trust, rows.weight * counted, equations)


def one_round(problem: Problem, state: State, *, rough: bool) -> State:
    """The next state. A `rough` round has the same fixed point, but cannot be differentiated."""
    rows = problem.rows
    profiles, errors, trust, counted, equations = weigh(problem, state)
    belief, conformity, leg_conformity = believe(problem, state)
    effort = Effort(_ROUGH, state.posterior.solved) if rough else Effort()
    posterior = find_posterior(System(rows, equations, belief), problem.draws, effort)

    level = profiles.residual(rows, posterior.on_legs(rows))
    precision = profiles.precision(errors)
    shared = errors.profile_sd**2 * precision
    profile_variance = _variance(
        jnp.sum(rows.weight * (trust * shared * level) ** 2) / _KEPT_VARIANCE,
        jnp.sum(trust**2 * shared * (1 - counted * precision * posterior.profile_variance)),
        problem.profile_guess,
        _GUESS_WORTH,
    )
    leg_variance = _variance(
        jnp.sum((leg_conformity * posterior.offsets) ** 2) / _KEPT_VARIANCE,
        jnp.sum(leg_conformity**2 * (1 - posterior.offset_variance)),
        _LEG_GUESS,
        _GUESS_WORTH,
    )
    typical = problem.new[:, None] * conformity**2
    determined = 1 - conformity * posterior.own_variance / state.spread[None] ** 2
    fleet_variance = _variance(
        jnp.sum(typical * _deviation(problem, posterior) ** 2, axis=0) / _KEPT_VARIANCE,
        jnp.sum(typical * determined, axis=0),
        1.0,
        problem.prior.confidence,
    )
    errors = ErrorModel(errors.report_sd, errors.correlation, jnp.sqrt(profile_variance))
    # A level and the weights that it sets can chase each other; half a step lets them settle.
    level += (state.level - profiles.residual(rows, state.posterior.on_legs(rows))) / 2
    spread, leg_sd = jnp.sqrt(fleet_variance), jnp.sqrt(leg_variance)
    return State(posterior, spread, errors, leg_sd, level, profiles.size)


def _variance(squares: Array, freedom: Array, guess: Array | float, worth: Array | float) -> Array:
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


def _loadings(problem: Problem) -> Array:
    """Of the error in the fleet's mean, which moves new aircraft, and then of the prior's own."""
    prior = problem.prior
    of_fleet = problem.new[:, None, None] * jnp.diag(prior.mean_sd)[None]
    return jnp.concatenate([of_fleet, prior.shared], axis=2)


def _deviation(problem: Problem, posterior: Posterior) -> Array:
    """How far each aircraft is from its prior, apart from what it shares with others."""
    shifted = jnp.sum(_loadings(problem) * posterior.shift[None, None], axis=2)
    return posterior.coefficients - problem.prior.coefficients - shifted


def believe(problem: Problem, state: State) -> tuple[Belief, Array, Array]:
    """The prior with gross constants and offsets loosened, and the weight left on each of those.

    Loosening the other coefficients would let them follow the weather, and then extrapolate it.
    """
    prior, new, posterior = problem.prior, problem.new[:, None], state.posterior
    scale = new * state.spread[None] + (1 - new)
    variance = scale**2 * jnp.diagonal(prior.covariance, axis1=1, axis2=2)
    conformity = discount(_deviation(problem, posterior) ** 2 / variance).at[:, 1:].set(1)
    leg_conformity = discount((posterior.offsets / state.leg_sd) ** 2)
    root = (jnp.sqrt(conformity) / scale)[:, :, None] * problem.root
    offset_sd = problem.has_legs * state.leg_sd * jax.lax.rsqrt(leg_conformity)
    belief = Belief(prior.coefficients, root, _loadings(problem), offset_sd)
    return belief, conformity, leg_conformity
