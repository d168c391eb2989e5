"""NCEP's method from end to end: slalom times and vertical speeds, then airspeed on those times."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._numerics._arrays import Checked, Given, as_floats
from .._numerics._limits import is_valid_height
from ..splines import fit_slalom
from ._airspeed._estimate import airspeed_estimate
from ._ordering import invert_permutation, rank_by_time
from ._profile import Profile, require_one_profile


class SlalomEstimate(eqx.Module):
    """The state of the aircraft at each report, in the profile's own order; NaN where unknown.

    **Attributes:**

    - `time`: the recovered time, s, which lies within its gate.
    - `vertical_speed`: m/s, positive upward.
    - `airspeed`, `uncapped_airspeed`, `ground_speed`, `capped`: as in `AirspeedEstimate`.
    - `status`: that of `fit_slalom`, or `INVALID_INPUT` for a height that no aircraft reaches.
    """

    time: Float[Array, " n"]
    vertical_speed: Float[Array, " n"]
    airspeed: Float[Array, " n"]
    uncapped_airspeed: Float[Array, " n"]
    ground_speed: Float[Array, " n"]
    capped: Bool[Array, " n"]
    status: Int[Array, ""]


def slalom_estimate(
    profile: Profile | Checked,
    *,
    time_scale: Float[ArrayLike, ""] | Given = 120.0,
    softness: Float[ArrayLike, ""] | Given = 0.0,
    airspeed_method: str = "smoothed-speed",
    max_nodes: int | None = None,
) -> SlalomEstimate:
    """Each report's time and vertical speed by Office Note 480, and airspeed by Office Note 485.

    **Arguments:**

    - `profile`: the reports.
    - `time_scale`, `softness`, `max_nodes`: as for `splines.fit_slalom`.
    - `airspeed_method`: one of `AIRSPEED_METHODS`.

    **Returns:** a `SlalomEstimate`.
    """
    require_one_profile(profile)
    options = as_floats(time_scale=time_scale, softness=softness)
    scale, soft = (option.astype(profile.time.dtype) for option in options)
    return _slalom_estimate(profile, scale, soft, airspeed_method, max_nodes)


@eqx.filter_jit
def _slalom_estimate(
    profile: Profile, time_scale: Array, softness: Array, method: str, max_nodes: int | None
) -> SlalomEstimate:
    fit = fit_slalom(
        profile.time,
        jnp.where(is_valid_height(profile.height), profile.height, jnp.nan),
        half_gate=profile.half_gate,
        time_scale=time_scale,
        softness=softness,
        mask=profile.mask,
        max_nodes=max_nodes,
    )
    timed = ~jnp.isnan(fit.time)
    time = jnp.where(timed, fit.time, 0)
    rank = rank_by_time(profile, time)
    order = invert_permutation(rank)
    recovered = eqx.tree_at(lambda p: (p.time, p.mask), profile, (time, timed))
    speeds = airspeed_estimate(jax.tree.map(lambda leaf: leaf[order], recovered), method=method)
    return SlalomEstimate(
        fit.time,
        fit.vertical_speed,
        speeds.airspeed[rank],
        speeds.uncapped_airspeed[rank],
        speeds.ground_speed[rank],
        speeds.capped[rank],
        fit.status,
    )
