"""Times, vertical speeds and airspeeds of aircraft reports: arrays in, arrays out."""

from ._airspeed._estimate import (
    AIRSPEED_LIMITS,
    AIRSPEED_METHODS,
    AirspeedEstimate,
    airspeed_estimate,
    standard_airspeed,
)
from ._atmosphere import pressure_altitude, standard_pressure
from ._geodesy import EARTH_RADIUS, displacement, east_north, unit_position, wind_vector
from ._joint._estimate import joint_estimate
from ._joint._fitting import JointFit, fit_joint_parameters
from ._joint._parameters import JointParameters
from ._joint._readout import JointEstimate
from ._ordering import order_reports
from ._profile import Profile
from ._simulate import FlightPath, SimulatedFlight, simulate_flight
from ._slalom import SlalomEstimate, slalom_estimate

__all__ = [
    "AIRSPEED_LIMITS",
    "AIRSPEED_METHODS",
    "EARTH_RADIUS",
    "AirspeedEstimate",
    "FlightPath",
    "JointEstimate",
    "JointFit",
    "JointParameters",
    "Profile",
    "SimulatedFlight",
    "SlalomEstimate",
    "airspeed_estimate",
    "displacement",
    "east_north",
    "fit_joint_parameters",
    "joint_estimate",
    "order_reports",
    "pressure_altitude",
    "simulate_flight",
    "slalom_estimate",
    "standard_airspeed",
    "standard_pressure",
    "unit_position",
    "wind_vector",
]
