"""One segment of a tension spline (Purser, Zhu and Ballish 2014, appendix A).

X is half the segment's width over the time scale T, and X = 0 is the cubic. Below X = 1 power
series avoid cancellation; above it everything is divided by cosh X and cannot overflow.
"""

from collections.abc import Callable
from math import factorial
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from .._numerics._batch_last import unfused


def _series(order: int, square: Array) -> Array:
    """The sum over j of x^2j / (2j + order)!: cosh x, sinh x / x, (cosh x - 1) / x^2, ..."""
    terms = 10 if square.dtype == jnp.float64 else 6
    total = jnp.zeros_like(square)
    for j in reversed(range(terms)):
        total = total * square + 1 / factorial(2 * j + order)
    return total


def tanh_ratios(x: Array) -> tuple[Array, Array]:
    """tanh X / X and (X - tanh X) / X^3, which tend to 1 and 1/3."""
    is_small = x < 1
    square = jnp.where(is_small, x, 0) ** 2
    large = jnp.where(is_small, 1, x)
    even, odd = _series(2, square), _series(3, square)
    cosh = 1 + square * even
    decay = jnp.exp(-2 * large)
    ratio = (1 - decay) / (1 + decay) / large
    return (
        jnp.where(is_small, (1 + square * odd) / cosh, ratio),
        jnp.where(is_small, (even - odd) / cosh, (1 - ratio) / large / large),
    )


class Stiffness(NamedTuple):
    """A segment's energy (A.15), rearranged as a sum of squares so that nothing cancels.

    With mean slope s and end slopes q0, q1, twice the energy is
    `shear * (s - carry * (q0 + q1) / 2)^2 + stretch * (q0 + q1)^2 + bend * (q1 - q0)^2`.
    """

    carry: Array
    shear: Array
    stretch: Array
    bend: Array


@unfused
def stiffness(width: Array, tension: Array) -> Stiffness:
    """The energy's coefficients for segments of these widths, with `tension` = 1 / T."""
    x = tension * width / 2
    ratio, defect = tanh_ratios(x)
    return Stiffness(ratio, 4 / width / defect, tension * x * ratio / 2, 1 / width / ratio)


def _hyperbolic_powers(x: Array, behind: Array, ahead: Array) -> Callable[[int], Array]:
    """Repeated integrals (order > 0) and derivatives of cosh(X u) in u, up to one common factor.

    u runs from -1 to 1 along the segment. It comes as `behind` = 1 + u and `ahead` = 1 - u, which
    keep their precision inside the thin layers at the ends of a long segment.
    """
    u = (behind - ahead) / 2
    is_small = x < 1
    square = jnp.where(is_small, x * u, 0) ** 2
    large = jnp.where(is_small, 1, x)
    rising, falling = jnp.exp(-large * ahead), jnp.exp(-large * behind)
    inverse = 1 / large

    def exponential(order: int) -> Array:
        if order < 2:
            return rising + falling if order == 0 else (rising - falling) * inverse
        polynomial = 2 * jnp.exp(-large) * u ** (order - 2) / factorial(order - 2)
        return (exponential(order - 2) - polynomial) * inverse**2

    def power(order: int) -> Array:
        if order < 0:
            return x**2 * power(order + 2)
        return jnp.where(is_small, u**order * _series(order, square), exponential(order))

    return power


class Segment(NamedTuple):
    """Segments given by their end values and slopes. Fields and positions share one shape."""

    width: Array
    tension: Array
    left_value: Array
    right_value: Array
    left_slope: Array
    right_slope: Array

    def evaluate(self, behind: Array, ahead: Array, derivative: int = 0) -> Array:
        """A derivative (A.8) at distance `behind` from the left end and `ahead` from the right.

        Derivative -1 is the integral from the midpoint.
        """
        half = self.width / 2
        x = self.tension * half
        behind, ahead = behind / half, ahead / half
        here = _hyperbolic_powers(x, behind, ahead)
        end = _hyperbolic_powers(x, jnp.full_like(x, 2), jnp.zeros_like(x))
        u = (behind - ahead) / 2

        def monomial(degree: int) -> Array:
            degree -= derivative
            return u**degree / factorial(degree) if degree >= 0 else jnp.zeros_like(u)

        odd = (end(2) * monomial(1) - here(3 - derivative)) / (end(2) - end(3))
        even = (here(2 - derivative) - end(2) * monomial(0)) / end(1)
        mean_slope = (self.left_slope + self.right_slope) / 2
        chord = (self.right_value - self.left_value) / self.width
        shape = (
            mean_slope * monomial(1)
            + (chord - mean_slope) * odd
            + (self.right_slope - self.left_slope) / 2 * even
        )
        if derivative > 0:
            for _ in range(derivative - 1):
                shape = shape / half
            return shape
        value = (self.left_value + self.right_value) / 2 * monomial(0) + half * shape
        return value if derivative == 0 else half * value

    def as_cubic(self) -> list[Array]:
        """With no tension: the value and three derivatives at the left end."""
        per_width = 1 / self.width
        chord = (self.right_value - self.left_value) * per_width
        early, late = self.left_slope - chord, self.right_slope - chord
        second, third = -2 * (2 * early + late) * per_width, 6 * (early + late) * per_width**2
        return [self.left_value, self.left_slope, second, third]

    def energy_and_shear(self) -> tuple[Array, Array]:
        """The energy, and its derivative in the rise across the segment: y'/T^2 - y'''."""
        weights = stiffness(self.width, self.tension)
        slope_sum = self.left_slope + self.right_slope
        misfit = (self.right_value - self.left_value) / self.width - weights.carry * slope_sum / 2
        energy = (
            weights.shear * misfit**2
            + weights.stretch * slope_sum**2
            + weights.bend * (self.right_slope - self.left_slope) ** 2
        )
        return energy / 2, weights.shear * misfit / self.width


def decay_ratio(order: int, z: Array) -> Array:
    """(1 - e^-z) / z for order 1 and (z - 1 + e^-z) / z^2 for order 2, as the exteriors need."""
    is_small = z < 1
    small, large = jnp.where(is_small, z, 0), jnp.where(is_small, 1, z)
    series = _series(order, small**2) - small * _series(order + 1, small**2)
    direct = (1 - jnp.exp(-large)) / large
    return jnp.where(is_small, series, direct if order == 1 else (1 - direct) / large)
