"""Tracking by Riccati sweeps: one for a linear model, and repeated ones for any other."""

from ._linear import Gains, track, track_with_gains, tracking_gains
from ._nonlinear import track_nonlinear
from ._results import NonlinearTracking, Tracking
from ._sweep import merge_stretches

__all__ = [
    "Gains",
    "NonlinearTracking",
    "Tracking",
    "merge_stretches",
    "track",
    "track_nonlinear",
    "track_with_gains",
    "tracking_gains",
]
