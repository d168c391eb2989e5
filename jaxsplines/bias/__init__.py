"""The temperature bias of each aircraft, from its speeds: arrays in, arrays out."""

from ._comparisons import Comparisons
from ._cost import ErrorModel, bias_cost
from ._fit import BiasFit, fit_bias
from ._predictors import PREDICTORS, BiasEstimate, Predictors, bias_estimate, bias_predictors
from ._prior import BiasPrior

__all__ = [
    "PREDICTORS",
    "BiasEstimate",
    "BiasFit",
    "BiasPrior",
    "Comparisons",
    "ErrorModel",
    "Predictors",
    "bias_cost",
    "bias_estimate",
    "bias_predictors",
    "fit_bias",
]
