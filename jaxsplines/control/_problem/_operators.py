"""The user's functions: made flat, freed of closures, and differentiated as far as they allow."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._numerics._arrays import require_type
from ..._numerics._linalg import dot
from .._arguments import apply
from ._layout import TreeLayout

Map = Callable[..., Any]
Adjoint = Callable[..., Any]

_BOTH_MODES = (
    "write it with `lax.scan` or `jax.custom_jvp`, not `lax.while_loop`, `jax.custom_vjp` or a "
    "callback; with diffrax, pass `adjoint=diffrax.DirectAdjoint()`"
)


class Rules(NamedTuple):
    """Which derivatives JAX can take of a function. `second` means both modes, in any order."""

    forward: bool = True
    reverse: bool = True
    second: bool = True


def prepare(name: str, function: Any, result: TreeLayout, layouts: tuple, *arguments: Any) -> Any:
    """`function` on flat vectors, as a pytree without a closure.

    `layouts` restore its leading arguments. It is not handed those of the rest that are `None`.
    """
    if function is None:
        return None
    require_type(name, function, Callable, "a function")

    def flat(*arguments: Any) -> Array:
        trees = (layout.restore(array) for layout, array in zip(layouts, arguments, strict=False))
        rest = (argument for argument in arguments[len(layouts) :] if argument is not None)
        return result.flatten_result(name, function(*trees, *rest), arguments[0].dtype)

    return eqx.filter_closure_convert(flat, *arguments)


def per_time(name: str, args: Any, times: int) -> Any:
    """One time's `args`, to trace a function with, having checked that each time has its own."""
    for leaf in jax.tree.leaves(args):
        if leaf.shape[:1] != (times,):
            raise ValueError(
                f"`{name}` must have a leading axis of {times}, not shape {leaf.shape}"
            )
    return jax.tree.map(lambda leaf: leaf[0] if times else leaf.sum(0, leaf.dtype), args)


class Operators(eqx.Module):
    """The user's functions. No adjoint means autodiff.

    In place of an omitted function stands the matrix that is its `args`, or else the identity.
    A `controlled` model takes the control after the state.
    """

    model: Any = None
    observation_operator: Any = None
    model_adjoint: Any = None
    observation_adjoint: Any = None
    controlled: bool = eqx.field(default=False, static=True)
    model_rules: Rules = eqx.field(default=Rules(), static=True)
    observation_rules: Rules = eqx.field(default=Rules(), static=True)

    def prepared(
        self,
        states: TreeLayout,
        observed: TreeLayout,
        state: Array,
        control: Array | None,
        model_args: Any,
        observation_args: Any,
    ) -> "Operators":
        """Check the functions on one time's arguments, and lift their closures into the tree."""
        require_type("model", self.model, Callable, "a function")
        seen = jnp.zeros(observed.size, state.dtype)

        def flat(name: str, result: TreeLayout, others: tuple, *arguments: Any) -> Any:
            return prepare(name, getattr(self, name), result, (states, *others), state, *arguments)

        model = flat("model", states, (), control, model_args)
        observe = flat("observation_operator", observed, (), observation_args)
        return Operators(
            model,
            observe,
            flat("model_adjoint", states, (states,), state, model_args),
            flat("observation_adjoint", states, (observed,), seen, observation_args),
            self.controlled,
            _rules_of(lambda state: model(state, control, model_args), state),
            _rules_of(lambda x: observe(x, observation_args), state) if observe else Rules(),
        )

    @property
    def rules(self) -> dict[str, Rules]:
        return {"model": self.model_rules, "observation_operator": self.observation_rules}

    def step(self, state: Array, args: Any, control: Array | None = None) -> Array:
        """`M(x)`, or `f(x, u)` if the model is controlled."""
        if self.model is None:
            return apply(args, state)
        return self.model(state, control if self.controlled else None, args)

    def observe(self, state: Array, args: Any) -> Array:
        """`h(x)`."""
        if self.observation_operator is None:
            return apply(args, state)
        return self.observation_operator(state, args)

    def step_back(self, state: Array, args: Any, vector: Array) -> Array:
        """`DM' vector`."""
        if self.model_adjoint is not None:
            return self.model_adjoint(state, vector, args)
        return _pull_back("model", self.model_rules, lambda x: self.step(x, args), state, vector)

    def observe_back(self, state: Array, args: Any, vector: Array) -> Array:
        """`Dh' vector`."""
        if self.observation_adjoint is not None:
            return self.observation_adjoint(state, vector, args)
        name, rules = "observation_operator", self.observation_rules
        return _pull_back(name, rules, lambda x: self.observe(x, args), state, vector)

    def require_second_derivatives(self, purpose: str) -> None:
        """Raise `TypeError` unless JAX can differentiate the functions twice, in both modes."""
        for name, rules in self.rules.items():
            if not rules.second:
                raise TypeError(
                    f"{purpose} needs forward- and reverse-mode derivatives of `{name}`, to "
                    f"second order; {_BOTH_MODES}"
                )

    def require_tangents(self) -> None:
        """Raise `TypeError` unless JAX has the functions' tangent-linear versions."""
        for name, rules in self.rules.items():
            if not rules.forward:
                raise TypeError(
                    f"`incremental=True` needs the forward-mode derivative of `{name}`; leave "
                    f"it false, or {_BOTH_MODES}"
                )


def _rules_of(function: Callable[[Array], Array], state: Array) -> Rules:
    def traces(derivative: Callable) -> bool:
        # JAX has no way to ask, and its refusals come as several kinds of exception.
        try:
            jax.eval_shape(derivative, state)
        except Exception:
            return False
        return True

    def forward(function: Callable) -> Callable:
        # A `custom_vjp` lets forward mode trace, and refuses it only when batched or compiled.
        return lambda x: jax.vmap(lambda change: jax.jvp(function, (x,), (change,)))(x[None])

    def reverse(state: Array) -> tuple:
        value, pull_back = jax.vjp(function, state)
        return pull_back(value)

    if traces(forward(lambda state: (function(state), reverse(state)))):
        return Rules()
    return Rules(traces(forward(function)), traces(reverse), second=False)


def _pull_back(name: str, rules: Rules, function: Callable, state: Array, vector: Array) -> Array:
    if rules.reverse:
        return jax.vjp(function, state)[1](vector)[0]
    if not rules.forward:
        adjoint = name.removesuffix("_operator") + "_adjoint"
        raise TypeError(f"JAX cannot differentiate `{name}`; give `{adjoint}`, or {_BOTH_MODES}")

    def entry(index: Array) -> Array:
        change = jnp.zeros_like(state).at[index].set(1)
        return dot(vector, jax.jvp(function, (state,), (change,))[1])

    # One tangent run for each variable, a few at a time so that no Jacobian is held.
    return jax.lax.map(entry, jnp.arange(len(state)), batch_size=min(len(state), 32))
