"""The nonlinear problem of section 2 of the paper, and its Hamiltonian mechanics by hand.

    x[k+1] = M(x[k]) + eta[k] + B u[k],    e[k] = z[k] - h(x[k])
    J = sum e[k]' R^-1 e[k] / 2 + sum u[k]' C u[k] / 2

Autodiff supplies at most the transposed Jacobians of one step of `M` and of `h`.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._numerics._arrays import choose
from ..._numerics._implicit import frozen
from ..._numerics._linalg import dot, matvec
from .._arguments import apply, at_time
from ._covariance import InverseCovariance, Root, invert_covariance, solve_with_root
from ._layout import TreeLayout
from ._operators import Operators


class Datum(eqx.Module):
    """An observation, zero where missing, with its precision: one, or a stack over time.

    `args` go to the observation operator; in a linear problem they are `H`.
    """

    value: Array
    precision: InverseCovariance
    args: Any = None


class Drive(eqx.Module):
    """`B` (`None` for the identity), `C` and `eta`: for one step, or a stack over steps.

    `C` is a diagonal or a matrix, or `None` if the controls have a covariance instead. `args` go to
    the model; in a linear problem they are `M`.
    """

    control_matrix: Array | None
    control_weight: Any
    forcing: Array
    args: Any = None

    def weigh(self, control: Array) -> Array:
        """`C u`."""
        weight = self.control_weight
        return weight * control if weight.ndim == 1 else matvec(weight, control)

    def cost(self, control: Array) -> Array:
        """`u' C u / 2`."""
        return dot(control, self.weigh(control)) / 2


class Prior(eqx.Module):
    """What is known of a free initial state."""

    mean: Array
    root: Root


class ControlProblem(eqx.Module):
    """One problem, checked, flat, and with one array per time.

    With a `background` the initial state is free and `x0` is only a first guess. Where `R` was
    given by a function, that is `observation_root`, and the data hold only a rough diagonal: the
    methods for one time then need `with_dense_observation_weights`.
    """

    operators: Operators
    x0: Array
    data: Datum
    drives: Drive
    background: Prior | None
    model_error: Root | None
    observation_root: Root | None
    bounds: tuple[Array, Array] | None
    first_controls: Array
    layout: TreeLayout
    status: Array
    steady_transition: Array | None = None  # `M`, if the drives only repeat one matrix

    def with_dense_observation_weights(self) -> "ControlProblem":
        """The problem with no function for `R`."""
        if self.observation_root is None:
            return self
        inverse, *_ = invert_covariance(self.observation_root.matrix(), self.data.precision.present)
        return replace(self, data=replace(self.data, precision=inverse), observation_root=None)

    def with_dense_weights(self) -> "ControlProblem":
        """The same, with `C` as matrices too."""
        drives = self.drives
        if drives.control_weight is not None and drives.control_weight.ndim == 2:
            drives = replace(drives, control_weight=jax.vmap(jnp.diag)(drives.control_weight))
        return replace(self.with_dense_observation_weights(), drives=drives)

    def advance(self, drive: Drive, state: Array, control: Array) -> Array:
        """The forced model, (2.2)."""
        free = self.operators.step(state, drive.args, control) + drive.forcing
        return free if self.operators.controlled else free + apply(drive.control_matrix, control)

    def observe(self, datum: Datum, state: Array) -> Array:
        """`h(x)`, or zero at a time without observations."""
        return self._if_observed(datum, Operators.observe, state, datum.args)

    def observe_back(self, datum: Datum, state: Array, vector: Array) -> Array:
        """`Dh' vector`."""
        return self._if_observed(datum, Operators.observe_back, state, datum.args, vector)

    def _if_observed(self, datum: Datum, method: Callable[..., Array], *arguments: Any) -> Array:
        if self.operators.observation_operator is None:
            return method(self.operators, *arguments)
        # Masking the result alone would not do: in reverse, zero times an infinite slope is NaN.
        seen = datum.precision.present.any()
        floats, rest = eqx.partition((self.operators, *arguments), eqx.is_inexact_array)
        return jnp.where(seen, method(*eqx.combine(choose(seen, floats, frozen(floats)), rest)), 0)

    def misfit(self, datum: Datum, state: Array) -> Array:
        """The energy of the forecast error, (2.6)."""
        return datum.precision.cost(datum.value - self.observe(datum, state))

    def misfit_gradient(self, datum: Datum, state: Array) -> Array:
        """`-Dh' R^-1 e`, (2.18)."""
        weighted = datum.precision.weigh(datum.value - self.observe(datum, state))
        return -self.observe_back(datum, state, weighted)

    def hamiltonian(
        self, datum: Datum, drive: Drive, state: Array, control: Array, next_costate: Array
    ) -> Array:
        """(2.10)."""
        energy = self.misfit(datum, state) + drive.cost(control)
        return energy + dot(next_costate, self.advance(drive, state, control))

    @staticmethod
    def stationarity(drive: Drive, control: Array, next_costate: Array) -> Array:
        """`C u + B' costate`, (2.23): the Hamiltonian's gradient in the control."""
        return drive.weigh(control) + apply(drive.control_matrix, next_costate, transpose=True)

    def run(self, x0: Array, controls: Array) -> Float[Array, "times n"]:
        """The states, forwards from `x0`."""

        def step(state: Array, stage: tuple[Drive, Array]) -> tuple[Array, Array]:
            return self.advance(stage[0], state, stage[1]), state

        last, states = jax.lax.scan(step, x0, (self.drives, controls))
        return jnp.concatenate([states, last[None]])

    def errors(self, states: Array) -> Float[Array, "times m"]:
        """`e` at every time, and zero where nothing is observed."""
        seen = self._each_time(self.observe, states)
        return jnp.where(self.data.precision.present, self.data.value - seen, 0)

    def weigh(self, errors: Array) -> Float[Array, "times m"]:
        """`R^-1 e` at every time."""
        if self.observation_root is not None:
            return solve_with_root(self.observation_root, self.data.precision, errors)
        return jax.vmap(InverseCovariance.weigh)(self.data.precision, errors)

    def costates(self, states: Array, weighted: Array) -> Float[Array, "times n"]:
        """(2.21) for `R^-1 e`, backwards from the end, where (2.27) holds without `z[N]`."""

        def step(later: Array, stage: tuple[Any, Array, Array]) -> tuple[Array, Array]:
            args, state, source = stage
            return self.operators.step_back(state, args, later) + source, later

        sources = -self._each_time(self.observe_back, states, weighted)
        stages = self.drives.args, *at_time((states, sources), slice(-1))
        first, costates = jax.lax.scan(step, sources[-1], stages, reverse=True)
        return jnp.concatenate([first[None], costates])

    def cost(self, states: Array, controls: Array) -> Float[Array, ""]:
        """(2.4). A background or a covariance of the controls is the solver's to add."""
        errors = self.errors(states)
        total = jnp.sum(errors * self.weigh(errors)) / 2
        if self.drives.control_weight is None:
            return total
        return total + jax.vmap(Drive.cost)(self.drives, controls).sum()

    def _each_time(self, function: Callable[..., Array], *stacks: Array) -> Array:
        if self.operators.observation_operator is None:
            return jax.vmap(function)(self.data, *stacks)
        # Under `vmap`, masking would copy the operator's own arrays for every time.
        return jax.lax.map(lambda stage: function(*stage), (self.data, *stacks))
