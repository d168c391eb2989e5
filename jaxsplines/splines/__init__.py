"""Tension, cubic, smoothing and B-splines, bounded fits, slalom routes and kernel smoothers."""

from .._numerics._projection import Projection
from ._bounded import BoundedFit, fit_bounded
from ._bspline import BSpline, BSplineIntegrals, bspline_basis, bspline_integrals, clamped_knots
from ._bspline_fit import BSplineFit, bspline_projection, fit_bspline, schoenberg_whitney
from ._interpolate import fit_spline
from ._reference import fit_bounded_reference
from ._slalom import SlalomFit, fit_slalom
from ._smoothing import Smoothed, smooth_steps
from ._smoothing_spline import SmoothingFit, fit_smoothing
from ._spline import Spline

__all__ = [
    "BSpline",
    "BSplineFit",
    "BSplineIntegrals",
    "BoundedFit",
    "Projection",
    "SlalomFit",
    "Smoothed",
    "SmoothingFit",
    "Spline",
    "bspline_basis",
    "bspline_integrals",
    "bspline_projection",
    "clamped_knots",
    "fit_bounded",
    "fit_bounded_reference",
    "fit_bspline",
    "fit_slalom",
    "fit_smoothing",
    "fit_spline",
    "schoenberg_whitney",
    "smooth_steps",
]
