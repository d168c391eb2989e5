"""What is believed of a fleet's coefficients before its reports are seen."""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._numerics._arrays import (
    Checked,
    Given,
    as_floats,
    as_integer,
    broadcast_argument,
    require_shape,
)
from ._predictors import GSI_PREDICTORS, TYPICAL_SPREAD, check_names


class BiasPrior(eqx.Module):
    """Earlier coefficients of some aircraft, and a first guess at the fleet that the rest are from.

    The fleet's mean and spread are learned by `fit_bias`, so the guess matters only while there
    are few aircraft. `BiasPrior.typical` makes one.

    **Arguments:**

    - `coefficients`: a row for each aircraft; NaN for one that is new.
    - `covariance`: of each row that is not NaN.
    - `spread`: a guess at the standard deviation of each coefficient among aircraft. The first,
      the constant's, is also the first guess at the size of a report's error.
    - `mean`, `mean_sd`: a guess at the fleet's mean, and how far off it may be; by default zero
      and twice `spread`. A `mean_sd` of zero holds that mean fixed.
    - `confidence`: how many aircraft the guess at `spread` is worth.
    - `shared`: errors that aircraft have in common, beside `covariance`. Each has unit variance,
      and moves every aircraft's coefficients by one slice along the last axis.
    """

    coefficients: Float[Array, "aircraft p"]
    covariance: Float[Array, "aircraft p p"]
    spread: Float[Array, " p"]
    mean: Float[Array, " p"]
    mean_sd: Float[Array, " p"]
    confidence: Float[Array, ""]
    shared: Float[Array, "aircraft p k"]

    def __init__(
        self,
        coefficients: Given,
        covariance: Given,
        *,
        spread: Given,
        mean: Given = 0.0,
        mean_sd: Given | None = None,
        confidence: Given = 2.0,
        shared: Given | None = None,
    ) -> None:
        self.coefficients, self.covariance, self.spread, *rest = as_floats(
            coefficients=coefficients,
            covariance=covariance,
            spread=spread,
            mean=mean,
            mean_sd=mean_sd,
            confidence=confidence,
            shared=shared,
            missing=("coefficients", "covariance"),
            optional=("mean_sd", "shared"),
        )
        mean, mean_sd, self.confidence, common = rest
        require_shape("coefficients", self.coefficients, ("aircraft", "p"))
        aircraft, p = self.coefficients.shape
        if not (aircraft and p):
            raise ValueError("`coefficients` must have at least one aircraft and one predictor")
        require_shape("covariance", self.covariance, (aircraft, p, p))
        require_shape("spread", self.spread, (p,))
        require_shape("confidence", self.confidence, ())
        self.mean = broadcast_argument("mean", mean, (p,))
        mean_sd = 2 * self.spread if mean_sd is None else mean_sd
        self.mean_sd = broadcast_argument("mean_sd", mean_sd, (p,))
        self.shared = jnp.zeros((aircraft, p, 0), self.spread.dtype) if common is None else common
        require_shape("shared", self.shared, (aircraft, p, "k"))

    @classmethod
    def typical(
        cls, aircraft: Given, names: Sequence[str] | Checked = GSI_PREDICTORS
    ) -> "BiasPrior":
        """A prior for this many new aircraft, in K, with the predictors of `bias_predictors`."""
        spread = [TYPICAL_SPREAD[name] for name in check_names(names)]
        shape = as_integer("aircraft", aircraft, least=1), len(spread)
        return cls(jnp.full(shape, jnp.nan), jnp.full((*shape, shape[1]), jnp.nan), spread=spread)
