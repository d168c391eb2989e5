"""What a bias depends on, and the bias that given coefficients imply."""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
from jax.scipy.special import ndtr
from jaxtyping import Array, ArrayLike, Float

from .._errors import InputError, require_one_of
from .._numerics._arrays import (
    Checked,
    Given,
    as_floats,
    broadcast_argument,
    require_shape,
    require_type,
)

# How much aircraft are first supposed to differ in each coefficient, K per unit of its predictor.
TYPICAL_SPREAD = {
    "constant": 0.5,
    "w": 0.015,
    "w2": 0.0005,
    "ascent": 0.2,
    "descent": 0.2,
    "airspeed": 0.002,
    "height": 3e-5,
}
PREDICTORS = tuple(TYPICAL_SPREAD)
"""The names of the predictors that a bias can have."""
GSI_PREDICTORS = PREDICTORS[:3]

_LEVEL_FLIGHT = 2.0  # m/s; slower than this is neither ascent nor descent
_SHARPEST_PHASE = 0.1  # m/s; keeps the phase of an exact speed differentiable
_USUAL_AIRSPEED = 180.0  # m/s
_USUAL_HEIGHT = 5000.0  # m


class Predictors(eqx.Module):
    """The predictors of `n` reports whose speeds are uncertain.

    **Attributes:**

    - `mean`: their expected values; NaN in a report that lacks something they need.
    - `covariance`: what the uncertainty of the speeds leaves in them. That between a phase and
      `w2`, or the other phase, is only to first order.
    """

    mean: Float[Array, "n p"]
    covariance: Float[Array, "n p p"]


class BiasEstimate(eqx.Module):
    """The bias of each report, to be subtracted from its temperature.

    **Attributes:**

    - `bias`: K; NaN where a predictor or a coefficient is.
    - `sd`: its standard deviation, from the coefficients and the speeds together.
    """

    bias: Float[Array, " n"]
    sd: Float[Array, " n"]


def check_names(names: Sequence[str]) -> tuple[str, ...]:
    """The names as a tuple, if they are distinct predictors that begin with the constant."""
    require_type("names", names, list | tuple, "a list or tuple of predictors")
    for name in names:
        require_one_of("names", name, PREDICTORS)
    if tuple(names[:1]) != ("constant",) or len(set(names)) < len(names):
        raise InputError(f"`names` must begin with constant and repeat none, not {tuple(names)}")
    return tuple(names)


def bias_predictors(
    vertical_speed: Float[ArrayLike, " n"] | Given,
    vertical_speed_sd: Float[ArrayLike, "*#n"] | Given = 0.0,
    *,
    airspeed: Float[ArrayLike, "*#n"] | Given | None = None,
    airspeed_sd: Float[ArrayLike, "*#n"] | Given = 0.0,
    height: Float[ArrayLike, "*#n"] | Given | None = None,
    names: Sequence[str] | Checked = GSI_PREDICTORS,
) -> Predictors:
    """The predictors of the bias, averaged over Gaussian errors in the speeds.

    | Name | Predictor |
    |---|---|
    | `constant` | 1 |
    | `w`, `w2` | the vertical speed and its square, whose mean includes the speed's variance |
    | `ascent`, `descent` | the chance of climbing, or of sinking, at over 2 m/s |
    | `airspeed` | the airspeed less 180 m/s |
    | `height` | the height less 5,000 m |

    **Arguments:**

    - `vertical_speed`, `vertical_speed_sd`: m/s, positive upward; NaN where unknown.
    - `airspeed`, `airspeed_sd`, `height`: m/s and m; needed only by their own predictors.
    - `names`: which predictors, beginning with `"constant"`. The default is GSI's.

    **Returns:** `Predictors`, with a column for each name.
    """
    names = check_names(names)
    given = {
        "vertical_speed": vertical_speed,
        "vertical_speed_sd": vertical_speed_sd,
        "airspeed": airspeed if "airspeed" in names else 0.0,
        "airspeed_sd": airspeed_sd if "airspeed" in names else 0.0,
        "height": height if "height" in names else 0.0,
    }
    arrays = as_floats(**given, missing=tuple(given), optional=())
    require_shape("vertical_speed", arrays[0], ("n",))
    named = zip(given, arrays, strict=True)
    inputs = jnp.stack([broadcast_argument(name, x, arrays[0].shape) for name, x in named])
    known = jnp.isfinite(inputs).all(axis=0)
    w, sd, speed, speed_sd, level = jnp.where(known[None], inputs, 0)
    zero, blur = jnp.zeros_like(w), jnp.sqrt(sd**2 + _SHARPEST_PHASE**2)

    def phase(sign: int) -> tuple[Array, Array, Array]:
        margin = (sign * w - _LEVEL_FLIGHT) / blur
        chance = ndtr(margin)
        following = sign * sd / blur * jnp.exp(-(margin**2) / 2) / (2 * jnp.pi) ** 0.5
        return chance, following, jnp.maximum(chance * (1 - chance) - following**2, 0)

    # Each has a mean, a part that follows the error in w, and a variance of its own besides.
    parts = {
        "constant": lambda: (zero + 1, zero, zero),
        "w": lambda: (w, sd, zero),
        "w2": lambda: (w**2 + sd**2, 2 * w * sd, 2 * sd**4),
        "ascent": lambda: phase(1),
        "descent": lambda: phase(-1),
        "airspeed": lambda: (speed - _USUAL_AIRSPEED, zero, speed_sd**2),
        "height": lambda: (level - _USUAL_HEIGHT, zero, zero),
    }
    columns = zip(*(parts[name]() for name in names), strict=True)
    mean, following, own = (jnp.stack(column, axis=1) for column in columns)
    covariance = outer(following) + own[:, :, None] * jnp.eye(len(names), dtype=w.dtype)[None]
    return Predictors(jnp.where(known[:, None], mean, jnp.nan), covariance)


def bias_estimate(
    predictors: Predictors | Checked,
    coefficients: Float[ArrayLike, "*n p"] | Given,
    covariance: Float[ArrayLike, "*n p p"] | Given,
) -> BiasEstimate:
    """The bias of each report, and its standard deviation.

    **Arguments:**

    - `predictors`: from `bias_predictors`.
    - `coefficients`, `covariance`: those of one aircraft, or of each report's aircraft, as in
      `fit.coefficients[aircraft]` and `fit.covariance[aircraft]`.

    **Returns:** a `BiasEstimate`.
    """
    require_type("predictors", predictors, Predictors, "the result of bias_predictors")
    x, scatter, b, covariance = as_floats(
        mean=predictors.mean,
        scatter=predictors.covariance,
        coefficients=coefficients,
        covariance=covariance,
        missing=("coefficients", "covariance"),
    )
    n, p = x.shape
    require_shape("coefficients", b, (p,), (n, p))
    require_shape("covariance", covariance, (p, p), (n, p, p))
    b, covariance = jnp.broadcast_to(b, (n, p)), jnp.broadcast_to(covariance, (n, p, p))
    known = (jnp.isfinite(x) & jnp.isfinite(b) & jnp.isfinite(covariance).all(axis=2)).all(axis=1)
    x, b = jnp.where(known[:, None], x, 0), jnp.where(known[:, None], b, 0)
    covariance = jnp.where(known[:, None, None], covariance, 0)
    variance = jnp.sum(covariance * (outer(x) + scatter) + outer(b) * scatter, axis=(1, 2))
    sd = jnp.where(variance > 0, jnp.sqrt(jnp.where(variance > 0, variance, 1)), 0)
    bias = jnp.sum(x * b, axis=1)
    return BiasEstimate(jnp.where(known, bias, jnp.nan), jnp.where(known, sd, jnp.nan))


def outer(rows: Array) -> Array:
    """Each row's outer product with itself."""
    return rows[:, :, None] * rows[:, None, :]
