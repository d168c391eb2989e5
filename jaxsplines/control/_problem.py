"""The nonlinear problem of section 2 of the paper, and its Hamiltonian mechanics by hand.

    x[k+1] = M(x[k]) + eta[k] + B u[k],    e[k] = z[k] - h(x[k])
    J = sum e[k]' R^-1 e[k] / 2 + sum u[k]' C u[k] / 2  (+ a background term in x[0])

Autodiff supplies at most the transposed Jacobians of one step of `M` and of `h`.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._linalg import dot, matvec
from ._arguments import (
    InverseCovariance,
    apply,
    at_time,
    half_square,
)

Map = Callable[[Array], Array]
Adjoint = Callable[[Array, Array], Array]


class Operators(eqx.Module):
    """The user's functions. No observation operator means the identity; no adjoint, autodiff."""

    model: Map
    observation_operator: Map | None = None
    model_adjoint: Adjoint | None = None
    observation_adjoint: Adjoint | None = None

    def prepared(self, state: Array, observation: Array) -> "Operators":
        """Check the functions' shapes, and lift what they close over into the tree."""
        if self.observation_operator is None and observation.shape != state.shape:
            raise ValueError(
                f"`observations` has {observation.size} components and the state has "
                f"{state.size}; give an `observation_operator`"
            )
        return Operators(
            prepare("model", self.model, state, state),
            prepare("observation_operator", self.observation_operator, observation, state),
            prepare("model_adjoint", self.model_adjoint, state, state, state),
            prepare("observation_adjoint", self.observation_adjoint, state, state, observation),
        )

    def observe(self, state: Array) -> Array:
        """`h(x)`."""
        return state if self.observation_operator is None else self.observation_operator(state)


def prepare(name: str, function: Callable | None, result: Array, *arguments: Array) -> Any:
    """`function` as a pytree without a closure, returning the shape and dtype of `result`."""
    if function is None:
        return None
    if not callable(function):
        raise TypeError(f"`{name}` must be a function, not {type(function).__name__}")

    def checked(*arguments: Array) -> Array:
        value = jnp.atleast_1d(jnp.asarray(function(*arguments), result.dtype))
        if value.shape != result.shape:
            raise ValueError(f"`{name}` must return shape {result.shape}, not {value.shape}")
        return value

    return eqx.filter_closure_convert(checked, *arguments)


def _pull_back(function: Map, adjoint: Adjoint | None, state: Array, vector: Array) -> Array:
    return jax.vjp(function, state)[1](vector)[0] if adjoint is None else adjoint(state, vector)


class Datum(eqx.Module):
    """An observation, zero where missing, with its precision: one, or a stack over time."""

    value: Float[Array, "... m"]
    precision: InverseCovariance


class Drive(eqx.Module):
    """`B` (`None` for the identity), `C` and `eta`: for one step, or a stack over steps."""

    control_matrix: Float[Array, "... n p"] | None
    control_weight: Float[Array, "... p p"]
    forcing: Float[Array, "... n"]


class ControlProblem(eqx.Module):
    """One problem, checked and with one array per time.

    With a `background` the initial state is free and `x0` is only a first guess.
    """

    operators: Operators
    x0: Float[Array, " n"]
    data: Datum
    drives: Drive
    background: Datum | None
    bounds: tuple[Float[Array, "N p"], Float[Array, "N p"]] | None
    first_controls: Float[Array, "N p"]
    status: Int[Array, ""]

    def advance(self, drive: Drive, state: Array, control: Array) -> Array:
        """The forced model, (2.2)."""
        return self.operators.model(state) + drive.forcing + apply(drive.control_matrix, control)

    def misfit(self, datum: Datum, state: Array) -> Array:
        """The energy of the forecast error, (2.6)."""
        return datum.precision.cost(datum.value - self.operators.observe(state))

    def misfit_gradient(self, datum: Datum, state: Array) -> Array:
        """`-Dh' R^-1 e`, (2.18)."""
        observe, adjoint = self.operators.observe, self.operators.observation_adjoint
        weighted = datum.precision.weigh(datum.value - observe(state))
        return -_pull_back(observe, adjoint, state, weighted)

    def hamiltonian(
        self, datum: Datum, drive: Drive, state: Array, control: Array, next_costate: Array
    ) -> Array:
        """(2.10)."""
        energy = self.misfit(datum, state) + half_square(drive.control_weight, control)
        return energy + dot(next_costate, self.advance(drive, state, control))

    def costate(self, datum: Datum, state: Array, next_costate: Array) -> Array:
        """The adjoint dynamics, (2.21): the Hamiltonian's gradient in the state."""
        model, adjoint = self.operators.model, self.operators.model_adjoint
        return _pull_back(model, adjoint, state, next_costate) + self.misfit_gradient(datum, state)

    @staticmethod
    def stationarity(drive: Drive, control: Array, next_costate: Array) -> Array:
        """`C u + B' costate`, (2.23): the Hamiltonian's gradient in the control."""
        pushed = apply(drive.control_matrix, next_costate, transpose=True)
        return matvec(drive.control_weight, control) + pushed

    def run(self, x0: Array, controls: Array) -> Float[Array, "N+1 n"]:
        """The states, forwards from `x0`."""

        def step(state: Array, stage: tuple[Drive, Array]) -> tuple[Array, Array]:
            return self.advance(stage[0], state, stage[1]), state

        last, states = jax.lax.scan(step, x0, (self.drives, controls))
        return jnp.concatenate([states, last[None]])

    def costates(self, states: Array) -> Float[Array, "N+1 n"]:
        """The costates, backwards from the end, where (2.27) holds if `z[N]` is absent."""

        def step(later: Array, stage: tuple[Datum, Array]) -> tuple[Array, Array]:
            return self.costate(*stage, later), later

        last = self.misfit_gradient(at_time(self.data, -1), states[-1])
        stages = at_time((self.data, states), slice(-1))
        first, costates = jax.lax.scan(step, last, stages, reverse=True)
        return jnp.concatenate([first[None], costates])

    def cost(self, states: Array, controls: Array) -> Float[Array, ""]:
        """(2.4), with the background term if there is one."""
        total = jax.vmap(self.misfit)(self.data, states).sum()
        total += jax.vmap(half_square)(self.drives.control_weight, controls).sum()
        if self.background is not None:
            total += self.background.precision.cost(states[0] - self.background.value)
        return total

    def gradients(self, states: Array, controls: Array, costates: Array) -> tuple[Array, Array]:
        """The cost's gradients in the initial state, (2.39), and in the controls."""
        initial = costates[0]
        if self.background is not None:
            initial += self.background.precision.weigh(states[0] - self.background.value)
        return initial, jax.vmap(self.stationarity)(self.drives, controls, costates[1:])
