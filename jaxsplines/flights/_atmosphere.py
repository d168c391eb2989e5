"""The ICAO standard atmosphere (Doc 7488), which ties an aircraft's pressure to its height.

JAX arrays give JAX arrays. Anything else is computed by NumPy, so that the host can convert whole
tables in float64 without compiling.
"""

from math import exp
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._numerics._arrays import as_floats, real_array

SEA_LEVEL_PRESSURE = 101_325.0
SEA_LEVEL_TEMPERATURE = 288.15

# Gravity over the gas constant of dry air, K/m.
_G_OVER_R = 9.80665 / 287.05287
# Where each layer starts (geopotential m), and how its temperature changes with height (K/m).
_GRADIENTS = (
    (0.0, -6.5e-3),
    (11_000.0, 0.0),
    (20_000.0, 1e-3),
    (32_000.0, 2.8e-3),
    (47_000.0, 0.0),
    (51_000.0, -2.8e-3),
    (71_000.0, -2e-3),
)


class _Layer(NamedTuple):
    height: Any
    pressure: Any
    temperature: Any
    gradient: Any


def _stack_layers() -> list[_Layer]:
    layers = [_Layer(0.0, SEA_LEVEL_PRESSURE, SEA_LEVEL_TEMPERATURE, _GRADIENTS[0][1])]
    for height, gradient in _GRADIENTS[1:]:
        below = layers[-1]
        rise = height - below.height
        temperature = below.temperature + below.gradient * rise
        if below.gradient:
            ratio = (temperature / below.temperature) ** (-_G_OVER_R / below.gradient)
        else:
            ratio = exp(-_G_OVER_R * rise / temperature)
        layers.append(_Layer(height, below.pressure * ratio, temperature, gradient))
    return layers


_LAYERS = _stack_layers()


def pressure_altitude(pressure: Any) -> Any:
    """The height, m, at which the ICAO standard atmosphere has `pressure`, Pa.

    It is NaN unless the pressure is positive and finite. A JAX array gives a JAX array; anything
    else gives a NumPy array.
    """
    xp, pressure = _namespace("pressure", pressure)
    valid = xp.isfinite(pressure) & (pressure > 0)
    pressure = xp.where(valid, pressure, SEA_LEVEL_PRESSURE)
    base = _layer(xp, [pressure < layer.pressure for layer in _LAYERS[1:]], pressure.dtype)
    isothermal_rise = (xp.log(base.pressure) - xp.log(pressure)) * base.temperature / _G_OVER_R
    rate = xp.where(base.gradient == 0, 1e-3, base.gradient) / base.temperature
    rise = xp.where(base.gradient == 0, isothermal_rise, xp.expm1(rate * isothermal_rise) / rate)
    return xp.where(valid, base.height + rise, np.nan)


def standard_pressure(height: Any) -> Any:
    """The pressure, Pa, of the ICAO standard atmosphere at `height`, m.

    The inverse of `pressure_altitude`. It is NaN more than 5 km below sea level or above 80 km,
    where the standard ends. A JAX array gives a JAX array; anything else gives a NumPy array.
    """
    xp, valid, base, rise = _locate(height)
    rate = xp.where(base.gradient == 0, 1e-3, base.gradient) / base.temperature
    isothermal_rise = xp.where(base.gradient == 0, rise, xp.log1p(rate * rise) / rate)
    pressure = base.pressure * xp.exp(-_G_OVER_R * isothermal_rise / base.temperature)
    return xp.where(valid, pressure, np.nan)


def standard_temperature(height: Any) -> Any:
    """The temperature, K, of the ICAO standard atmosphere at `height`, m; NaN outside it."""
    xp, valid, base, rise = _locate(height)
    return xp.where(valid, base.temperature + base.gradient * rise, np.nan)


def _namespace(name: str, values: Any) -> tuple[Any, Any]:
    values = real_array(name, values, missing=True)
    if isinstance(values, jax.Array):
        return jnp, as_floats(values=values)[0]
    return np, values if values.dtype == np.float32 else values.astype(np.float64)


def _layer(xp: Any, passed: list, dtype: Any) -> _Layer:
    index = sum(flags.astype(np.int32) for flags in passed)
    return _Layer(*(xp.asarray(column, dtype)[index] for column in zip(*_LAYERS, strict=True)))


def _locate(height: Any) -> tuple[Any, Any, _Layer, Any]:
    """The array namespace, which heights the standard covers, their layers and the rise in each."""
    xp, height = _namespace("height", height)
    valid = (height >= -5_000) & (height <= 80_000)
    height = xp.where(valid, height, 0)
    base = _layer(xp, [height > layer.height for layer in _LAYERS[1:]], height.dtype)
    return xp, valid, base, height - base.height
