"""Expectation propagation (Minka 2001) for a time that is equally likely anywhere in its gate.

Times are in units of the half-gate, so every gate runs from -1 to 1. A Gaussian *site* stands in
for each gate in the sweep, and is refitted so that the two give the same mean and variance.
"""

from math import pi, sqrt
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

# What the other reports say of a time is never taken as vaguer or sharper than these precisions,
# nor as lying more standard deviations than this beyond the gate. Part of the parameter format.
_VAGUEST, _SHARPEST = 0.04, 1e4
_FARTHEST = 3.0


class Site(NamedTuple):
    """A Gaussian factor, as its precision and its precision times its mean."""

    precision: Array
    information: Array


class GateFit(NamedTuple):
    """One time as the other reports see it (the cavity), and as it is once its gate is applied."""

    cavity_mean: Array
    cavity_sd: Array
    mean: Array
    variance: Array
    site: Site


def fit_gate(mean: Array, variance: Array, site: Site) -> GateFit:
    """Refit `site`, given the posterior `mean` and `variance` that it led to."""
    variance = jnp.maximum(variance, 1 / _SHARPEST)
    precision = jnp.clip(1 / variance - site.precision, _VAGUEST, _SHARPEST)
    centre = mean + (site.precision * mean - site.information) / precision
    sd = jax.lax.rsqrt(precision)
    limit = 1 + _FARTHEST * sd
    near = jnp.clip(centre, -limit, limit)
    gated_mean, gated_variance = truncated_moments(near, sd)
    site_precision = jnp.maximum(1 / gated_variance - precision, 0)
    information = gated_mean * (precision + site_precision) - near * precision
    return GateFit(centre, sd, gated_mean, gated_variance, Site(site_precision, information))


def truncated_moments(centre: Array, sd: Array) -> tuple[Array, Array]:
    """The mean and variance of a Gaussian restricted to the interval from -1 to 1."""
    # Reflect the centre to the negative side, where `erfc` keeps its relative accuracy.
    side = jnp.where(centre > 0, -1, 1).astype(centre.dtype)
    lower, upper = (-1 - side * centre) / sd, (1 - side * centre) / sd
    mass = (jax.lax.erfc(lower / sqrt(2)) - jax.lax.erfc(upper / sqrt(2))) * sqrt(pi / 2)
    at_lower, at_upper = jnp.exp(-(lower**2) / 2) / mass, jnp.exp(-(upper**2) / 2) / mass
    shift = at_lower - at_upper
    shrink = 1 + (lower - shift) * at_lower - (upper - shift) * at_upper
    return centre + side * sd * shift, sd**2 * jnp.maximum(shrink, 1e-3)
