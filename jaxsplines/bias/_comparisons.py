"""Temperatures compared with a reference, and the same rows gathered into profiles."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._numerics._arrays import (
    Given,
    as_floats,
    as_integer,
    broadcast_argument,
    real_array,
    require_shape,
)


class Comparisons(eqx.Module):
    """Temperatures less a reference: a model's background, or another aircraft's temperature.

    A profile is a run of consecutive rows with the same `profile` and the same aircraft, in the
    order flown. A row with NaN in its difference or predictors is padding, wherever it stands.

    **Arguments:**

    - `difference`: the temperature less its reference, K, before any correction.
    - `predictors`: a row for each difference, as in `bias_predictors(...).mean`.
    - `aircraft`: each row's aircraft, numbered from zero.
    - `profile`: integers that change where a new profile begins.
    - `other_predictors`, `other_aircraft`: those of the reference, if it is another aircraft.
    - `weight`: the precision of a profile relative to the others, averaged over its rows.
    - `share`, `profile_share`: 2 / n, where a report, or the aircraft's whole profile, is one of n
      that are all compared with each other. They keep an error that enters many comparisons from
      counting many times, and are averaged over each profile.
    - `max_profiles`: at least the number of profiles. It only saves time and memory.
    - `leg`, `other_leg`: between aircraft, each side's flight, numbered from zero. All the
      comparisons of a leg then share an offset, which does what `profile_share` only approximates.
      The first predictor must be 1. An `other_leg` of -1 says that the reference is a model.
    - `max_legs`: more than the largest of those numbers. It only saves time and memory.
    """

    difference: Float[Array, " n"]
    predictors: Float[Array, "n p"]
    aircraft: Int[Array, " n"]
    profile: Int[Array, " n"]
    other_predictors: Float[Array, "n p"] | None
    other_aircraft: Int[Array, " n"] | None
    weight: Float[Array, " n"]
    share: Float[Array, " n"]
    profile_share: Float[Array, " n"]
    max_profiles: int = eqx.field(static=True)
    leg: Int[Array, " n"] | None
    other_leg: Int[Array, " n"] | None
    max_legs: int = eqx.field(static=True)

    def __init__(
        self,
        difference: Given,
        predictors: Given,
        aircraft: Given,
        profile: Given,
        *,
        other_predictors: Given | None = None,
        other_aircraft: Given | None = None,
        weight: Given = 1.0,
        share: Given = 1.0,
        profile_share: Given = 1.0,
        max_profiles: Given | None = None,
        leg: Given | None = None,
        other_leg: Given | None = None,
        max_legs: Given | None = None,
    ) -> None:
        self.difference, self.predictors, self.other_predictors, *factors = as_floats(
            difference=difference,
            predictors=predictors,
            other_predictors=other_predictors,
            weight=weight,
            share=share,
            profile_share=profile_share,
            missing=("difference", "predictors", "other_predictors"),
            optional=("other_predictors",),
        )
        require_shape("difference", self.difference, ("n",))
        if not (n := len(self.difference)):
            raise ValueError("`difference` must have at least one row, which may be NaN")
        require_shape("predictors", self.predictors, (n, "p"))
        if (other_predictors is None) != (other_aircraft is None):
            raise ValueError("give both `other_predictors` and `other_aircraft`, or neither")
        self.aircraft = _numbers("aircraft", aircraft, n)
        self.profile = _numbers("profile", profile, n)
        self.other_aircraft = None
        if self.other_predictors is not None:
            require_shape("other_predictors", self.other_predictors, self.predictors.shape)
            self.other_aircraft = _numbers("other_aircraft", other_aircraft, n)
        self.weight, self.share, self.profile_share = (
            broadcast_argument(name, factor, (n,))
            for name, factor in zip(("weight", "share", "profile_share"), factors, strict=True)
        )
        most = n if max_profiles is None else max_profiles
        self.max_profiles = as_integer("max_profiles", most, least=1)
        self.leg = self.other_leg = None
        if leg is not None or other_leg is not None:
            if leg is None or other_leg is None or other_aircraft is None:
                raise ValueError("give `leg` and `other_leg` together, and with `other_aircraft`")
            self.leg, self.other_leg = _numbers("leg", leg, n), _numbers("other_leg", other_leg, n)
        most = 2 * self.max_profiles if max_legs is None else max_legs
        self.max_legs = as_integer("max_legs", most, least=1)


def _numbers(name: str, value: Given | None, size: int) -> Array:
    array = real_array(name, value)
    if not jnp.issubdtype(array.dtype, jnp.integer):
        raise TypeError(f"`{name}` must hold integers, not {array.dtype}")
    return broadcast_argument(name, jnp.asarray(array, jnp.int32), (size,))


class Rows(NamedTuple):
    """Comparisons with padding zeroed. Each has one side, or two if it is between aircraft.

    By row: the `difference`; the `design`, which is the predictors of each side, the other's
    negated, less their mean over the profile; 1 if `present`; 1 if it `follows` another row of
    its profile, which is `previous`; and its `profile`. By profile: the `centre` taken from the
    design, the `leg` of each side, its `weight` and its two shares. By leg: the aircraft that is
    its `owner`. Where no legs are given, each profile is one, or between aircraft each aircraft.
    """

    difference: Array
    design: Array
    present: Array
    follows: Array
    previous: Array
    profile: Array
    centre: Array
    leg: Array
    weight: Array
    share: Array
    profile_share: Array
    owner: Array

    def total(self, values: Array) -> Array:
        """Sums over each profile."""
        return jax.ops.segment_sum(values, self.profile, len(self.centre), indices_are_sorted=True)

    def sides(self, coefficients: Array) -> Array:
        """The coefficients of each profile's legs, laid out as the design is."""
        return coefficients[self.leg].reshape(*self.centre.shape, *coefficients.shape[2:])

    def to_legs(self, values: Array) -> Array:
        """The transpose of `sides`."""
        split = values.reshape(self.leg.size, -1, *values.shape[2:])
        return jax.ops.segment_sum(split, self.leg.ravel(), len(self.owner))

    def residual(self, coefficients: Array) -> Array:
        """The differences that these coefficients of each leg leave."""
        own = self.sides(coefficients)
        level = jnp.sum(self.centre * own, axis=1)[self.profile]
        explained = jnp.sum(self.design * own[self.profile], axis=1) + level
        return self.present * (self.difference - explained)


def _both_sides(comparisons: Comparisons) -> tuple[Array, Array, Array | None, Array]:
    """Each row's design, aircraft and any legs, and whether its two sides are distinct.

    A model stands as the first side again, with a design of zero.
    """
    design, aircraft = comparisons.predictors, comparisons.aircraft
    other_design, other = comparisons.other_predictors, comparisons.other_aircraft
    if other_design is None or other is None:
        return design, aircraft[:, None], None, jnp.ones(len(aircraft), bool)
    leg, other_leg, legs = comparisons.leg, comparisons.other_leg, None
    distinct = aircraft != other
    if leg is not None and other_leg is not None:
        is_model = other_leg == -1
        other_design = jnp.where(is_model[:, None], 0, other_design)
        other, distinct = jnp.where(is_model, aircraft, other), distinct | is_model
        legs = jnp.stack([leg, jnp.where(is_model, leg, other_leg)], axis=1)
    return jnp.hstack([design, -other_design]), jnp.stack([aircraft, other], 1), legs, distinct


def gather_rows(comparisons: Comparisons, aircraft_count: int) -> tuple[Rows, Array]:
    """The rows, and whether they are valid. If they are not, all become padding."""
    difference = comparisons.difference
    design, aircraft, legs, distinct = _both_sides(comparisons)
    sides = aircraft if legs is None else legs
    factors = jnp.stack([comparisons.weight, comparisons.share, comparisons.profile_share], axis=1)
    present = ~jnp.isnan(difference) & ~jnp.isnan(design).any(axis=1)

    place = jnp.arange(len(difference), dtype=jnp.int32)
    previous = jnp.roll(jax.lax.cummax(jnp.where(present, place, -1)), 1).at[0].set(-1)
    follows = (previous >= 0) & (comparisons.profile == comparisons.profile[previous])
    follows &= (sides == sides[previous]).all(axis=1)
    profile = jnp.cumsum(present & ~follows, dtype=jnp.int32) - 1

    sound = jnp.isfinite(difference) & jnp.isfinite(design).all(axis=1)
    sound &= ((aircraft >= 0) & (aircraft < aircraft_count)).all(axis=1)
    sound &= (jnp.isfinite(factors) & (factors > 0)).all(axis=1)
    sound &= distinct
    owner = jnp.arange(aircraft_count, dtype=jnp.int32)
    if legs is not None:
        owner = jnp.zeros(comparisons.max_legs, jnp.int32)
        owner = owner.at[legs].max(jnp.where((present & sound)[:, None], aircraft, 0))
        sound &= ((legs >= 0) & (legs < len(owner)) & (owner[legs] == aircraft)).all(axis=1)
    size = comparisons.max_profiles
    valid = jnp.all(sound | ~present) & (profile[-1] < size)
    present &= valid
    profile = jnp.clip(profile, 0, size - 1)

    kept, dtype = present[:, None], difference.dtype
    values = jnp.where(
        kept, jnp.concatenate([jnp.ones_like(factors[:, :1]), factors, design], 1), 0
    )
    sums = jax.ops.segment_sum(values, profile, size, indices_are_sorted=True)
    means = sums / jnp.maximum(sums[:, :1], 1)
    centre = means[:, 4:]
    leg = jnp.zeros((size, sides.shape[1]), jnp.int32).at[profile].max(jnp.where(kept, sides, 0))
    if sides.shape[1] == 1:
        leg, owner = jnp.arange(size, dtype=jnp.int32)[:, None], leg[:, 0]
    rows = Rows(
        difference=jnp.where(present, difference, 0),
        design=jnp.where(kept, design - centre[profile], 0),
        present=present.astype(dtype),
        follows=(present & follows).astype(dtype),
        previous=jnp.maximum(previous, 0),
        profile=profile,
        centre=centre,
        leg=leg,
        weight=means[:, 1],
        share=means[:, 2],
        profile_share=means[:, 3],
        owner=owner,
    )
    return rows, valid
