"""Figures of recovered flights. Each function returns a matplotlib `Figure` and shows nothing."""

from ._airspeeds import plot_airspeed_histogram, plot_airspeed_methods, plot_airspeeds
from ._bias import plot_bias
from ._profiles import plot_profiles, plot_slalom

__all__ = [
    "plot_airspeed_histogram",
    "plot_airspeed_methods",
    "plot_airspeeds",
    "plot_bias",
    "plot_profiles",
    "plot_slalom",
]
