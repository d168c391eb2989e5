"""What a valid report is. The rules take NumPy or JAX arrays, and NaN meets none of them.

The rates are generous, since a fast flight is not a fault. Version 1 of the joint estimator's
parameters was fitted with these figures.
"""

from typing import Any

HEIGHT_LIMITS = (-900.0, 25_000.0)  # m; beyond them, a fault or a missing-value marker
FASTEST_CLIMB = 150.0  # m/s, up or down
FASTEST_FLIGHT = 450.0  # m/s over the ground
FASTEST_WIND = 200.0  # m/s
TEMPERATURE_LIMITS = (170.0, 335.0)  # K


def is_valid_height(height: Any) -> Any:
    return (height >= HEIGHT_LIMITS[0]) & (height <= HEIGHT_LIMITS[1])


def is_valid_position(latitude: Any, longitude: Any) -> Any:
    return (abs(latitude) <= 90) & (abs(longitude) <= 360)


def is_valid_wind(direction: Any, speed: Any) -> Any:
    """A calm needs no direction."""
    return (speed == 0) | ((speed > 0) & (speed <= FASTEST_WIND) & (abs(direction) <= 360))


def is_valid_temperature(temperature: Any) -> Any:
    return (temperature >= TEMPERATURE_LIMITS[0]) & (temperature <= TEMPERATURE_LIMITS[1])
