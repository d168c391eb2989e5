"""The reports of one profile, as every flight kernel takes them."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float

from .._arrays import as_flags, as_floats, broadcast_argument, require_shape


class Profile(eqx.Module):
    """One aircraft's reports over one stretch of flight, sorted by stated time.

    Reports that share a stated time may come in any order. Stack profiles of one padded length
    leaf by leaf to `vmap` a kernel over them.

    **Arguments:**

    - `time`: stated times, s, counted from an origin near the profile.
    - `height`: m.
    - `latitude`, `longitude`: degrees; NaN or omitted where unknown.
    - `wind_direction`: degrees from north that the wind blows from; NaN or omitted where unknown.
    - `wind_speed`: m/s; NaN or omitted where unknown.
    - `half_gate`: each true time lies within this many seconds of the stated one.
    - `mask`: false for padding, which comes last and may hold any values.
    """

    time: Float[Array, " n"]
    height: Float[Array, " n"]
    latitude: Float[Array, " n"]
    longitude: Float[Array, " n"]
    wind_direction: Float[Array, " n"]
    wind_speed: Float[Array, " n"]
    half_gate: Float[Array, " n"]
    mask: Bool[Array, " n"]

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
        arrays = dict(
            zip(given, as_floats(**given, missing=given.keys() - {"half_gate"}), strict=True)
        )
        require_shape("time", arrays["time"], ("n",))
        shape = arrays["time"].shape
        require_shape("height", arrays["height"], shape)
        for name, array in arrays.items():
            setattr(self, name, broadcast_argument(name, array, shape))
        self.mask = broadcast_argument("mask", as_flags("mask", mask), shape)
