"""Operations along profiles that are laid end to end. Reports run along the last axis.

Nothing passes from one profile to the next, not even a NaN: values are selected, never multiplied
by zero.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._numerics._native import run_loop, stored
from .._numerics._platform import by_platform
from ._profile import Profile


class Lane(NamedTuple):
    """Where each report's profile begins and ends."""

    starts: Bool[Array, " n"]
    ends: Bool[Array, " n"]
    first: Int[Array, " n"]

    @classmethod
    def of(cls, profile: Profile) -> "Lane":
        index = jnp.arange(len(profile.time), dtype=jnp.int32)
        if profile.number is None:
            return cls(index == 0, index == len(index) - 1, jnp.zeros_like(index))
        starts = (index == 0) | (profile.number != jnp.roll(profile.number, 1))
        return cls(starts, jnp.roll(starts, -1), last_where(starts))

    def previous(self, values: Array) -> Array:
        """Each report's predecessor's value; zero for the first."""
        widths = [(0, 0)] * (values.ndim - 1) + [(1, 0)]
        return keep(~self.starts, stored(jnp.pad(stored(values)[..., :-1], widths)))

    def following(self, values: Array) -> Array:
        """Each report's successor's value; zero for the last."""
        widths = [(0, 0)] * (values.ndim - 1) + [(0, 1)]
        return keep(~self.ends, stored(jnp.pad(stored(values)[..., 1:], widths)))

    def total(self, values: Array) -> Array:
        """The sum over each report's profile."""
        return self._reduce(jax.ops.segment_sum, values)

    def most(self, values: Array) -> Array:
        """The greatest value in each report's profile."""
        return self._reduce(jax.ops.segment_max, values)

    def tally(self, flags: Array) -> Array:
        return self.total(flags.astype(jnp.int32))

    def any(self, flags: Array) -> Array:
        return self.tally(flags) > 0

    def nearest(self, flags: Bool[Array, " n"]) -> tuple[Array, Array]:
        """The indices of the nearest flags up to and from each report in its profile, or -1."""
        before, after = last_where(flags), next_where(flags)
        within = (after < len(flags)) & (self.first[after] == self.first)
        return jnp.where(before >= self.first, before, -1), jnp.where(within, after, -1)

    def accumulate(self, values: Array, carry: Array, *, reverse: bool = False) -> Array:
        """Running sums `total[i] = values[i] + carry[i] * total[i - 1]`, or those from the end."""

        carry = jnp.broadcast_to(carry, values.shape)
        return _accumulate(values, keep(~(self.ends if reverse else self.starts), carry), reverse)

    def running_max(self, values: Float[Array, " n"]) -> Float[Array, " n"]:
        def join(earlier: Array, value: Array, linked: Array) -> Array:
            return jnp.where(linked & ~(value >= earlier), earlier, value)

        return _scan_along(join, jnp.logical_and, values, ~self.starts)

    def fill_gaps(
        self, values: Float[Array, "c n"], known: Bool[Array, " n"], time: Float[Array, " n"]
    ) -> Float[Array, "c n"]:
        """Unknown values interpolated in time and held beyond the ends; zero if none is known."""
        before, after = self.nearest(known)
        own = jnp.arange(len(time), dtype=before.dtype)
        before = jnp.where(before < 0, jnp.where(after < 0, own, after), before)
        after, values = jnp.where(after < 0, before, after), keep(known, values)
        share = divide(time - take(time, before), take(time, after) - take(time, before), 0)
        return take(values, before) + share[None] * (take(values, after) - take(values, before))

    def _reduce(self, reduce: Callable[..., Array], values: Array) -> Array:
        options = {"indices_are_sorted": True, "mode": "promise_in_bounds"}
        reduced = reduce(stored(values).T, self.first, len(self.first), **options)
        return take(reduced.T, self.first)


def _scan_along(
    join: Callable[[Array, Array, Array], Array],
    chain: Callable[[Array, Array], Array],
    values: Array,
    links: Array,
    reverse: bool = False,
) -> Array:
    """`found[i] = join(found[i - 1], values[i], links[i])`, or the same from the end.

    Two links in a row act as their `chain`. A link of zero, as the first must be, passes nothing.
    """

    def in_turn(values: Array, links: Array) -> Array:
        def step(earlier: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
            return (found := join(earlier, *inputs)), found

        inputs = jnp.moveaxis(values, -1, 0), jnp.moveaxis(links, -1, 0)
        found = jax.lax.scan(step, jnp.zeros_like(values[..., 0]), inputs, reverse=reverse)[1]
        return jnp.moveaxis(found, 0, -1)

    def by_doubling(values: Array, links: Array) -> Array:
        """Hillis and Steele (1986): log n steps, each reaching twice as far as the last."""

        def step(state: tuple[Array, Array], reach: Array) -> tuple[tuple[Array, Array], None]:
            earlier, further = (jnp.roll(part, -reach if reverse else reach, -1) for part in state)
            return (join(earlier, *state), chain(further, state[1])), None

        reaches = 2 ** jnp.arange((values.shape[-1] - 1).bit_length(), dtype=jnp.int32)
        return jax.lax.scan(step, (values, links), reaches)[0][0]

    return by_platform(values, links, cpu=partial(run_loop, in_turn), accelerator=by_doubling)


@partial(jax.jit, static_argnames="reverse")
def _accumulate(values: Array, carry: Array, reverse: bool) -> Array:
    def passed(earlier: Array, carry: Array) -> Array:
        return carry * jnp.where(carry == 0, 0, earlier)

    return _scan_along(
        lambda sum_, value, carry: value + passed(sum_, carry), passed, values, carry, reverse
    )


def keep(mask: Bool[Array, " n"], values: Array) -> Array:
    """`values` where `mask` holds and zero elsewhere."""
    return jax.lax.select(jnp.broadcast_to(mask, values.shape), values, jnp.zeros_like(values))


def take(values: Array, index: Int[Array, " m"]) -> Array:
    """`values[..., index]`, for indices that need no checking."""
    values, index = stored((values, index))
    return stored(values.at[..., index].get(mode="promise_in_bounds", wrap_negative_indices=False))


def last_where(flags: Bool[Array, " n"]) -> Int[Array, " n"]:
    """For each entry, the last index up to its own where `flags` holds, or -1."""
    return jax.lax.cummax(jnp.where(flags, jnp.arange(flags.size, dtype=jnp.int32), -1))


def next_where(flags: Bool[Array, " n"]) -> Int[Array, " n"]:
    """For each entry, the first index from its own where `flags` holds, or `n`."""
    index = jnp.arange(flags.size, dtype=jnp.int32)
    return jax.lax.cummin(jnp.where(flags, index, flags.size), reverse=True)


def divide(amount: Array, duration: Array, otherwise: ArrayLike) -> Array:
    """`amount / duration` where the duration is positive, with a finite gradient elsewhere."""
    return jnp.where(duration > 0, amount / jnp.where(duration > 0, duration, 1), otherwise)
