"""The reports of one profile, as every flight kernel takes them."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._numerics._arrays import (
    as_flags,
    as_floats,
    broadcast_argument,
    real_array,
    require_shape,
    require_type,
)


class Profile(eqx.Module):
    """One aircraft's reports over one stretch of flight, sorted by stated time.

    Reports that share a stated time may come in any order. Stack profiles of one padded length
    leaf by leaf to `vmap` a kernel over them. Masked entries of a NumPy masked array count as NaN.

    **Arguments:**

    - `time`: stated times, s, counted from an origin near the profile.
    - `height`: m.
    - `latitude`, `longitude`: degrees; NaN or omitted where unknown.
    - `wind_direction`: degrees from north that the wind blows from; NaN or omitted where unknown.
    - `wind_speed`: m/s; NaN or omitted where unknown.
    - `half_gate`: each true time lies within this many seconds of the stated one.
    - `mask`: false for padding, which comes last and may hold any values.
    - `number`: integers, to lay several profiles end to end in one *lane*. A new profile begins
      wherever the number changes, and all of the above then holds within each.
      `joint_estimate` and `order_reports` take a lane, and treat each profile as if it were alone.
    """

    time: Float[Array, " n"]
    height: Float[Array, " n"]
    latitude: Float[Array, " n"]
    longitude: Float[Array, " n"]
    wind_direction: Float[Array, " n"]
    wind_speed: Float[Array, " n"]
    half_gate: Float[Array, " n"]
    mask: Bool[Array, " n"]
    number: Int[Array, " n"] | None

    def __init__(
        self,
        time: Any,
        height: Any,
        latitude: Any = np.nan,
        longitude: Any = np.nan,
        wind_direction: Any = np.nan,
        wind_speed: Any = np.nan,
        *,
        half_gate: Any = 30.0,
        mask: Any = True,
        number: Any = None,
    ) -> None:
        given = {
            "time": time,
            "height": height,
            "latitude": latitude,
            "longitude": longitude,
            "wind_direction": wind_direction,
            "wind_speed": wind_speed,
            "half_gate": half_gate,
        }
        arrays = dict(zip(given, as_floats(**given, missing=given), strict=True))
        require_shape("time", arrays["time"], ("n",))
        shape = arrays["time"].shape
        require_shape("height", arrays["height"], shape)
        for name, array in arrays.items():
            setattr(self, name, broadcast_argument(name, array, shape))
        self.mask = broadcast_argument("mask", as_flags("mask", mask), shape)
        if number is not None:
            number = real_array("number", number)
            if not jnp.issubdtype(number.dtype, jnp.integer):
                raise TypeError(f"`number` must hold integers, not {number.dtype}")
            number = broadcast_argument("number", jnp.asarray(number), shape)
        self.number = number


def require_one_profile(profile: Any) -> None:
    """Refuse anything but a `Profile` that is not a lane."""
    require_type("profile", profile, Profile, "a Profile")
    if profile.number is not None:
        raise ValueError("this function takes one profile at a time; leave out `number`")
