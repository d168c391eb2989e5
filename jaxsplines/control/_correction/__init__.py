"""The correction matrix: model error as a linear function of the state. Section 6, appendix C."""

from ._form import Correction, is_automatic
from ._regression import correction_gradient, correction_matrix
from ._training import train_correction

__all__ = [
    "Correction",
    "correction_gradient",
    "correction_matrix",
    "is_automatic",
    "train_correction",
]
