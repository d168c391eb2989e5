"""A least-squares cost of a model's run, with what rounding error does to it."""

from abc import abstractmethod
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._numerics._linalg import fixed_noise
from ..._status import Status
from .._krylov import Product, inner
from .._problem._covariance import InverseCovariance
from .._problem._mechanics import ControlProblem

_PROBES = 16


class Evaluation(NamedTuple):
    """The cost at a point, its gradient, and the change of cost that rounding could explain."""

    point: Array
    value: Array
    gradient: Array
    noise: Array


class Gauge(NamedTuple):
    """How sharply the observations see the unknowns, and how rounding blurs that.

    `sensitivity` estimates the diagonal of the misfit's Gauss-Newton Hessian. Measured in the
    observations' deviations, rounding errors have the sum of squares `blur`, and reach `worst`.
    """

    sensitivity: Array
    blur: Array
    worst: Array


class Objective(eqx.Module):
    """`sum weight point^2 / 2` plus the misfit of the run that the unknowns, `point`, set up."""

    problem: ControlProblem
    weight: Array

    @abstractmethod
    def run(self, point: Array) -> Array:
        """The states."""

    @abstractmethod
    def pull_back(self, point: Array, states: Array, weighted: Array) -> tuple[Array, Array]:
        """The misfit's gradient and the costates, where `R^-1 e` is `weighted`."""

    @property
    def whitened(self) -> Array:
        """The unknowns of unit prior variance. If that is all, the gradient bounds their error."""
        return jnp.zeros(self.weight.shape, bool)

    @property
    def separable(self) -> bool:
        """Whether each unknown is a variable of its own, so that scaling them one by one helps."""
        return True

    def resolution(self) -> Array:
        """The largest rounding error of a state, in units of whitened unknowns."""
        return jnp.zeros((), self.weight.dtype)

    def observed(self) -> Array:
        """The number of observations, or one if there are none."""
        return jnp.maximum(self.problem.data.precision.present.sum(dtype=self.weight.dtype), 1)

    def evaluate(self, point: Array) -> Evaluation:
        """The cost, which is NaN for a problem whose inputs were refused."""
        problem, states = self.problem, self.run(point)
        errors = problem.errors(states)
        weighted = problem.weigh(errors)
        gradient, costates = self.pull_back(point, states, weighted)
        value = (inner(errors, weighted) + inner(self.weight * point, point)) / 2
        # Rounding a state moves the cost by its costate times that error.
        sizes = value + abs(costates * states).sum() + abs(weighted * problem.data.value).sum()
        return Evaluation(
            point,
            jnp.where((problem.status == Status.OK) & jnp.isfinite(sizes), value, jnp.nan),
            self.weight * point + gradient,
            4 * jnp.finfo(point.dtype).eps * sizes,
        )

    def gauss_newton(self, point: Array) -> Product:
        """The Hessian's product without the model's curvature: a tangent run, then an adjoint."""
        problem, states = self.problem, self.run(point)

        def product(change: Array) -> Array:
            errors = jax.jvp(lambda point: problem.errors(self.run(point)), (point,), (change,))[1]
            return self.weight * change + self.pull_back(point, states, problem.weigh(errors))[0]

        return product

    def hessian(self, here: Evaluation, scale: Array, worst: Array) -> Product:
        """The Hessian's product: exact if JAX can give it, and otherwise by differences."""
        operators = self.problem.operators
        own = operators.model_adjoint is not None or operators.observation_adjoint is not None

        def gradient(point: Array) -> Array:
            return self.evaluate(point).gradient

        def by_differences(change: Array) -> Array:
            rounding = jnp.maximum(worst, jnp.finfo(change.dtype).eps)
            length = jnp.sqrt(rounding) / abs(change / scale).max()
            return (gradient(here.point + length * change) - here.gradient) / length

        if own or not all(rules.second for rules in operators.rules.values()):
            return by_differences
        return lambda change: jax.jvp(gradient, (here.point,), (change,))[1]

    def gauge(self, point: Array, probe: Array | None) -> Gauge:
        """From adjoint runs on white noise; or, unless `probe`, from the observations alone."""
        data, epsilon = self.problem.data, jnp.finfo(point.dtype).eps
        sharpness = jax.vmap(InverseCovariance.sharpness)(data.precision)

        def add(seed: Array, gauge: Gauge) -> Gauge:
            states = self.run(point)
            noise = sharpness * fixed_noise(sharpness.shape, point.dtype, seed)
            gradient, costates = self.pull_back(point, states, noise)
            effects = epsilon * costates * states, epsilon * gradient * point
            return Gauge(
                gauge.sensitivity + gradient**2 / _PROBES,
                gauge.blur + sum(inner(effect, effect) for effect in effects) / _PROBES,
                jnp.maximum(gauge.worst, jnp.maximum(*(abs(effect).max() for effect in effects))),
            )

        direct = epsilon * abs(data.value) * sharpness
        first = Gauge(jnp.zeros_like(point), inner(direct, direct), direct.max())
        if probe is None:
            return first
        return jax.lax.fori_loop(jnp.int32(0), jnp.where(probe, jnp.int32(_PROBES), 0), add, first)

    def scale(self, gauge: Gauge) -> Array:
        """A unit for each unknown in which the Hessian's diagonal is moderate."""
        if not self.separable:
            return jnp.ones_like(self.weight)
        # Whitened unknowns cluster the spectrum at one; only stiff ones are worth moving from it.
        seen = jnp.where(self.whitened.all(), gauge.sensitivity / 100, gauge.sensitivity)
        diagonal = self.weight + seen
        return jnp.where((diagonal > 0) & (diagonal < jnp.inf), diagonal, 1) ** -0.5
