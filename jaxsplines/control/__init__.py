"""Data assimilation as optimal tracking, after Lakshmivarahan, Lewis and Phan (2013)."""

from ._adjoint import AdjointRun, adjoint_run, hamiltonian
from ._burgers import (
    LowOrderModel,
    burgers_coefficients,
    burgers_solution,
    nonlinear_burgers_tendency,
)
from ._correction._form import Correction
from ._correction._regression import correction_gradient, correction_matrix
from ._correction._training import train_correction
from ._experiments import BurgersExperiments, burgers_experiments
from ._four_d_var import Analysis, four_d_var
from ._models import discretise, forecast, lorenz63_tendency, lorenz96_tendency
from ._problem._covariance import Covariance
from ._tracking._linear import Gains, track, track_with_gains, tracking_gains
from ._tracking._nonlinear import track_nonlinear
from ._tracking._results import NonlinearTracking, Tracking

__all__ = [
    "AdjointRun",
    "Analysis",
    "BurgersExperiments",
    "Correction",
    "Covariance",
    "Gains",
    "LowOrderModel",
    "NonlinearTracking",
    "Tracking",
    "adjoint_run",
    "burgers_coefficients",
    "burgers_experiments",
    "burgers_solution",
    "correction_gradient",
    "correction_matrix",
    "discretise",
    "forecast",
    "four_d_var",
    "hamiltonian",
    "lorenz63_tendency",
    "lorenz96_tendency",
    "nonlinear_burgers_tendency",
    "track",
    "track_nonlinear",
    "track_with_gains",
    "tracking_gains",
    "train_correction",
]
