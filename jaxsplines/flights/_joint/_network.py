"""The small network that adapts the joint estimator's priors to each stretch of a flight."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.nn import soft_sign
from jaxtyping import Array, Float, PRNGKeyArray

from ..._numerics._arrays import Checked
from ..._numerics._native import stored
from .._lanes import Lane

# These sizes are part of the parameter format.
ROUNDS = 4
COURSE_FEATURES = 59
SWEEP_FEATURES = 28
PRIOR_ADJUSTMENTS = 15
FINAL_ADJUSTMENTS = 15

_WIDTH = 32
# How many of the units are passed to the adjoining reports, and how many are relayed each way.
_ADJOINING = 10
_RELAYED = 6


class Network(eqx.Module):
    """Weights shared by all reports. Each report keeps a memory, revised after every sweep."""

    course: Float[Array, "width course"] | Checked
    round_bias: Float[Array, "rounds width"] | Checked
    recall: Float[Array, "width width"] | Checked
    sweep: Float[Array, "width sweep"] | Checked
    relay: Float[Array, "relay width"] | Checked
    heed: Float[Array, "width heard"] | Checked
    mix: Float[Array, "width width"] | Checked
    prior: Float[Array, "prior width"] | Checked
    final: Float[Array, "final width"] | Checked

    @classmethod
    def neutral(cls, key: PRNGKeyArray) -> "Network":
        """Random inner weights and zero outputs, so that it adjusts nothing until trained."""
        keys = iter(jax.random.split(key, 6))

        def random(rows: int, columns: int) -> Array:
            return jax.random.normal(next(keys), (rows, columns)) / (1.5 * columns) ** 0.5

        return cls(
            course=2 * random(_WIDTH, COURSE_FEATURES),
            round_bias=jnp.zeros((ROUNDS, _WIDTH)),
            recall=random(_WIDTH, _WIDTH),
            sweep=random(_WIDTH, SWEEP_FEATURES),
            relay=random(4 * _RELAYED, _WIDTH),
            heed=random(_WIDTH, 2 * _ADJOINING + 2 * _RELAYED),
            mix=random(_WIDTH, _WIDTH),
            prior=jnp.zeros((PRIOR_ADJUSTMENTS, _WIDTH)),
            final=jnp.zeros((FINAL_ADJUSTMENTS, _WIDTH)),
        )

    def survey(self, features: Float[Array, "course n"]) -> Float[Array, "n width"]:
        """What the reports alone suggest; also the first memory."""
        return _apply(self.course, features.T)

    def remember(
        self,
        lane: Lane,
        context: Array,
        memory: Array,
        features: Float[Array, "sweep n"],
        present: Array,
    ) -> Float[Array, "n width"]:
        """The memory after a sweep, from the one before and what each report's neighbours know."""
        own = context + _apply(self.recall, memory) + _apply(self.sweep, features.T)
        own = jnp.where(present[:, None], _activate(own), 0)
        values, gates = jnp.split(_apply(self.relay, own), 2, axis=1)
        # Gated running means carry news along a stretch of flight, and can stop at its end.
        carry = 0.5 + 0.5 * soft_sign(3 + 4 * gates)
        values = values * (1 - carry)
        heard = [
            jnp.where(lane.starts[:, None], 0, _rolled(own[:, :_ADJOINING], 1)),
            jnp.where(lane.ends[:, None], 0, _rolled(own[:, -_ADJOINING:], -1)),
            lane.accumulate(values[:, :_RELAYED].T, carry[:, :_RELAYED].T).T,
            lane.accumulate(values[:, _RELAYED:].T, carry[:, _RELAYED:].T, reverse=True).T,
        ]
        mixed = own + _activate(
            _apply(self.mix, own) + _apply(self.heed, jnp.hstack(stored(heard)))
        )
        return 8 * soft_sign(mixed / 8)

    def adjust_priors(self, memory: Float[Array, "n width"]) -> Float[Array, "prior n"]:
        """The adjustments to the model for the next sweep."""
        return stored(_apply(self.prior, memory).T)

    def adjust_estimates(self, memory: Float[Array, "n width"]) -> Float[Array, "final n"]:
        """The adjustments to the last sweep's estimates."""
        return stored(_apply(self.final, memory).T)


def _apply(weights: Float[Array, "out in"], inputs: Float[Array, "n in"]) -> Float[Array, "n out"]:
    return jnp.matmul(inputs, weights.T, precision="highest")


def _rolled(rows: Array, shift: int) -> Array:
    return stored(jnp.concatenate(stored([rows[-shift:], rows[:-shift]])))


def _activate(values: Array) -> Array:
    return values * jnp.clip(0.5 + values / 4, 0, 1)
