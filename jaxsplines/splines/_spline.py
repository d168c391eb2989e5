"""A tension or cubic spline, as every fit returns it."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._numerics._arrays import as_integer, as_switch, real_array
from .._status import Status
from ._segment import Segment, decay_ratio


def has_curve(status: Array) -> Array:
    """Whether a fit that ended so has a result."""
    return (status == Status.OK) | (status == Status.ROUTE_NOT_PROVEN)


class Spline(eqx.Module):
    """A spline in tension: a + b x + c exp(x / T) + d exp(-x / T) between nodes.

    It has the least energy, the integral of y'^2 / (2 T^2) + y''^2 / 2 over the whole line, for
    its nodal values, and so levels off beyond its ends. With no tension it is the natural cubic
    spline, straight beyond its ends. This is the hyperbolic tension of Schweikert (1966), not the
    "tension" of cardinal cubics. Call it to evaluate it. A failed fit evaluates to NaN.

    **Attributes:**

    - `nodes`, `values`, `slopes`: the first `count` entries are real; the rest repeat the last.
    - `tension`: 1 / T; zero for a cubic.
    - `count`: the number of real nodes.
    - `status`: how the fit ended.
    """

    nodes: Float[Array, " m"]
    values: Float[Array, " m"]
    slopes: Float[Array, " m"]
    tension: Float[Array, ""]
    count: Int[Array, ""]
    status: Int[Array, ""]

    def __call__(
        self, x: Any, derivative: int = 0, *, extrapolate: bool = True
    ) -> Float[Array, "..."]:
        """The value, or a `derivative` up to the third, at `x` of any shape.

        At a node the third derivative is that of the segment to its right, except at the last
        node. With `extrapolate=False` the result is NaN beyond the end nodes.
        """
        derivative = as_integer("derivative", derivative)
        if derivative not in (0, 1, 2, 3):
            raise ValueError(f"`derivative` must be 0, 1, 2 or 3, not {derivative!r}")
        return self._derivative(
            self._points("x", x), derivative, as_switch("extrapolate", extrapolate)
        )

    @eqx.filter_jit
    def _derivative(self, x: Array, derivative: int, extrapolate: bool) -> Array:
        result = self._usable()._evaluate(x, derivative)
        if not extrapolate:
            result = jnp.where((x < self.nodes[0]) | (x > self.nodes[-1]), jnp.nan, result)
        return self._unless_failed(result)

    def integral(self, start: Any, end: Any) -> Float[Array, "..."]:
        """The integral from `start` to `end`, which may lie beyond the end nodes."""
        return self._integral(self._points("start", start), self._points("end", end))

    @eqx.filter_jit
    def _integral(self, start: Array, end: Array) -> Array:
        limits = jnp.stack(jnp.broadcast_arrays(start, end))
        spline = self._usable()
        segments, real = spline._all_segments()
        zero = jnp.zeros_like(segments.width)
        first_half = -segments.evaluate(zero, segments.width, -1)
        whole = jnp.where(real, first_half + segments.evaluate(segments.width, zero, -1), 0)
        index = spline._segment_index(limits)
        before = (jnp.cumsum(whole) - whole)[index]
        within = first_half[index] + spline._evaluate(limits, -1)
        return self._unless_failed((before[1] - before[0]) + (within[1] - within[0]))

    @eqx.filter_jit
    def energy(self) -> Float[Array, ""]:
        """The energy (2.1), exteriors included. Times T^3, it is that for x in units of T."""
        spline = self._usable()
        segments, real = spline._all_segments()
        interior = jnp.sum(jnp.where(real, segments.energy_and_shear()[0], 0))
        exterior = spline.tension * (spline.slopes[0] ** 2 + spline.slopes[-1] ** 2) / 2
        return self._unless_failed(interior + exterior)

    def energy_density(self, x: Any) -> Float[Array, "..."]:
        """y'^2 / (2 T^2) + y''^2 / 2 at `x`."""
        return self._energy_density(self._points("x", x))

    @eqx.filter_jit
    def _energy_density(self, x: Array) -> Array:
        spline = self._usable()
        slope, curvature = spline._evaluate(x, 1), spline._evaluate(x, 2)
        return self._unless_failed(((spline.tension * slope) ** 2 + curvature**2) / 2)

    @eqx.filter_jit
    def jumps(self) -> Float[Array, " m"]:
        """The jump (2.9) in the third derivative at each node; zero at padding.

        It is the force that holds the spline there, the energy's derivative in that node's value.
        """
        segments, real = self._usable()._all_segments()
        shear = jnp.where(real, segments.energy_and_shear()[1], 0)
        return self._unless_failed(-jnp.diff(jnp.pad(shear, 1)))

    def _points(self, name: str, x: Any) -> Array:
        return jnp.asarray(real_array(name, x, missing=True), self.values.dtype)

    def _unless_failed(self, result: Array) -> Array:
        return jnp.where(has_curve(self.status), result, jnp.nan)

    def _usable(self) -> "Spline":
        """This spline with zeros for a failed fit's NaN, which would spoil a shared gradient."""
        values, slopes = (
            jnp.where(has_curve(self.status), a, 0) for a in (self.values, self.slopes)
        )
        return Spline(self.nodes, values, slopes, self.tension, self.count, self.status)

    def _segments(self, left: Array | slice, right: Array | slice) -> Segment:
        width = self.nodes[right] - self.nodes[left]
        return Segment(
            jnp.where(width > 0, width, 1),
            self.tension,
            self.values[left],
            self.values[right],
            self.slopes[left],
            self.slopes[right],
        )

    def _all_segments(self) -> tuple[Segment, Array]:
        index = jnp.arange(len(self.nodes) - 1, dtype=jnp.result_type(self.count))
        return self._segments(slice(-1), slice(1, None)), index < self.count - 1

    def _segment_index(self, x: Array) -> Array:
        index = jnp.searchsorted(self.nodes, x, side="right") - 1
        return jnp.clip(index, 0, jnp.maximum(self.count - 2, 0).astype(index.dtype))

    def _evaluate(self, x: Array, derivative: int) -> Array:
        """As `Segment.evaluate`, continued through the exterior segments (A.1) and (A.3)."""
        before, after = x < self.nodes[0], x > self.nodes[-1]
        inside = jnp.where(before, self.nodes[0], jnp.where(after, self.nodes[-1], x))
        index = self._segment_index(inside)
        interior = self._segments(index, index + 1).evaluate(
            inside - self.nodes[index], self.nodes[index + 1] - inside, derivative
        )
        offset = x - inside
        outward = jnp.where(before, -jnp.ones_like(x), 1)
        z = self.tension * outward * offset
        value = jnp.where(before, self.values[0], self.values[-1])
        slope = jnp.where(before, self.slopes[0], self.slopes[-1])
        if derivative == -1:
            exterior = interior + offset * (value + slope * offset * decay_ratio(2, z))
        elif derivative == 0:
            exterior = value + slope * offset * decay_ratio(1, z)
        else:
            exterior = slope * (-outward * self.tension) ** (derivative - 1) * jnp.exp(-z)
        return jnp.where(before | after, exterior, interior)


def finish_spline(
    nodes: Array, values: Array, slopes: Array, tension: Array, count: Array, status: Array
) -> Spline:
    """A `Spline` from a fit's arrays, whatever their padding holds."""
    real = jnp.arange(len(nodes), dtype=count.dtype) < count
    nodes, values, slopes = (jnp.where(real, a, a[count - 1]) for a in (nodes, values, slopes))
    draft = Spline(nodes, values, slopes, tension, count, status)
    values, slopes = draft._unless_failed(values), draft._unless_failed(slopes)
    return Spline(nodes, values, slopes, tension, count, status)
