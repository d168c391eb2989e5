"""A tension or cubic spline, as every fit returns it."""

from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._numerics._arrays import as_integer, as_switch, real_array
from .._status import Status
from . import _roots
from ._curves import Layout, for_each, in_blocks, last_at_or_before, take, taylor, taylor_limit
from ._segment import Segment, decay_ratio


def has_curve(status: Array) -> Array:
    """Whether a fit that ended so has a result."""
    return (status == Status.OK) | (status == Status.ROUTE_NOT_PROVEN)


class Spline(eqx.Module):
    """A spline in tension: a + b x + c exp(x / T) + d exp(-x / T) between nodes.

    By default it has the least energy, the integral of y'^2 / (2 T^2) + y''^2 / 2 over the whole
    line, for its nodal values, and so levels off beyond its ends. With no tension it is the natural
    cubic spline, straight beyond its ends. This is the hyperbolic tension of Schweikert (1966), not
    the "tension" of cardinal cubics. Call it to evaluate it. A failed fit evaluates to NaN.

    A batch of splines, as `vmap` returns it, can be used as one. Each result has the batch's axes,
    then those of the points, and then those of the values.

    **Attributes:**

    - `nodes`, `values`, `slopes`: the first `count` entries are real; the rest repeat the last.
    - `tension`: 1 / T, or that of each interval; zero for a cubic.
    - `count`: the number of real nodes.
    - `status`: how the fit ended.
    - `beyond`: how it goes on past its ends: `"level"`, `"straight"`, `"periodic"`, or as the
      `"cubic"` that has the end's derivatives.
    """

    nodes: Float[Array, " m"]
    values: Float[Array, "m *channels"]
    slopes: Float[Array, "m *channels"]
    tension: Float[Array, "..."]
    count: Int[Array, ""]
    status: Int[Array, ""]
    beyond: str = eqx.field(static=True, default="level")

    def __call__(
        self, x: Any, derivative: int = 0, *, extrapolate: bool = True
    ) -> Float[Array, "..."]:
        """The value, or a `derivative` up to the third, at `x` of any shape, infinity included.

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
        def evaluate(spline: "Spline", is_cubic: bool) -> Array:
            result = in_blocks(lambda x: spline._evaluate(x, derivative, is_cubic), x)
            outside = (x < spline.nodes[0]) | (x > spline.nodes[-1])
            return result if extrapolate else jnp.where(outside, jnp.nan, result)

        forms = (partial(self._each, evaluate, is_cubic) for is_cubic in (True, False))
        return jax.lax.cond(jnp.all(self.tension == 0), *forms)

    def integral(self, start: Any, end: Any) -> Float[Array, "..."]:
        """The integral from `start` to `end`, which may lie beyond the end nodes."""
        limits = jnp.broadcast_arrays(self._points("start", start), self._points("end", end))
        return self._compiled(Spline._integral, jnp.stack(limits))

    def solve(self, y: Any) -> Float[Array, "..."]:
        """Every x between the end nodes at which the spline equals `y`, rising, padded with NaN.

        They lie along a new axis, after those of `y`, of length 3 m - 2. A stretch that is level
        at `y` gives its nodes. They are differentiable wherever the spline crosses `y`.
        """
        return self._compiled(_roots.solutions_for, self._points("y", y))

    def extrema(self) -> tuple[Array, Array]:
        """The x and value of each maximum and minimum between the ends, padded as by `solve`."""
        return self._compiled(_roots.extrema)

    def energy(self) -> Float[Array, "..."]:
        """The energy (2.1), with that of exteriors which level off.

        Times T^3, it is that for x in units of T.
        """
        return self._compiled(Spline._energy)

    def energy_density(self, x: Any) -> Float[Array, "..."]:
        """y'^2 / (2 T^2) + y''^2 / 2 at `x`."""
        return self._compiled(Spline._energy_density, self._points("x", x))

    def jumps(self) -> Float[Array, "..."]:
        """The jump (2.9) in the third derivative at each node; zero at padding.

        It is the force that holds the spline there, the energy's derivative in that node's value.
        """
        return self._compiled(Spline._jumps)

    def _points(self, name: str, x: Any) -> Array:
        return jnp.asarray(real_array(name, x, missing=True), self.values.dtype)

    def _layout(self) -> Layout:
        names = ["values", "slopes", *["tension"] * (self.tension.ndim > 1)]
        return self.nodes, self.values.shape[self.nodes.ndim :], names

    def _each(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """`function` of each curve, and NaN for a failed one. The methods below take one curve."""

        def unless_failed(spline: "Spline") -> Any:
            exists = has_curve(spline.status)
            # A failed fit's NaN would spoil a shared gradient.
            zeroed = [jnp.where(exists, array, 0) for array in (spline.values, spline.slopes)]
            found = function(
                eqx.tree_at(lambda s: [s.values, s.slopes], spline, zeroed), *arguments
            )
            return jax.tree.map(lambda array: jnp.where(exists, array, jnp.nan), found)

        return for_each(self, unless_failed)

    _compiled = eqx.filter_jit(_each)

    def _integral(self, limits: Array) -> Array:
        segments, real = self._all_segments()
        zero = jnp.zeros_like(segments.width)
        first_half = -segments.evaluate(zero, segments.width, -1)
        whole = jnp.where(real, first_half + segments.evaluate(segments.width, zero, -1), 0)
        limits, periods = self._wrapped(limits)
        index = self._segment_index(limits)
        before = (jnp.cumsum(whole) - whole)[index] + periods * whole.sum()
        within = first_half[index] + self._evaluate(limits, -1)
        return (before[1] - before[0]) + (within[1] - within[0])

    def _energy(self) -> Array:
        segments, real = self._all_segments()
        interior = jnp.sum(jnp.where(real, segments.energy_and_shear()[0], 0))
        if self.beyond != "level":
            return interior
        tension = self._end_segments().tension
        return interior + jnp.sum(tension * self.slopes[jnp.array([0, -1])] ** 2) / 2

    def _energy_density(self, x: Array) -> Array:
        tension = self._tension_in(self._segment_index(self._wrapped(x)[0]))
        return ((tension * self._evaluate(x, 1)) ** 2 + self._evaluate(x, 2) ** 2) / 2

    def _jumps(self) -> Array:
        segments, real = self._all_segments()
        return -jnp.diff(jnp.pad(jnp.where(real, segments.energy_and_shear()[1], 0), 1))

    def _pieces(self) -> _roots.Pieces:
        segments, real = self._all_segments()
        rows = Segment(*(jnp.broadcast_to(field, real.shape)[:, None] for field in segments))
        slopes = jnp.abs(rows.left_slope) + jnp.abs(rows.right_slope)
        size = jnp.abs(rows.left_value) + jnp.abs(rows.right_value) + rows.width * slopes

        def at(behind: Array, derivative: int) -> Array:
            return rows.evaluate(behind, rows.width - behind, derivative)

        return _roots.Pieces(
            self.nodes[:-1, None], self.nodes[1:, None], real[:, None], size, at, 2
        )

    def _tension_in(self, index: Array) -> Array:
        return take(self.tension, index) if self.tension.ndim else self.tension

    def _segments(self, pick: Callable[[Array, int], Array], tension: Array) -> Segment:
        """`pick(array, side)` gives an array's values at their left ends, 0, or their right, 1."""
        width = pick(self.nodes, 1) - pick(self.nodes, 0)
        ends = (pick(array, side) for array in (self.values, self.slopes) for side in (0, 1))
        return Segment(jnp.where(width > 0, width, 1), tension, *ends)

    def _segments_at(self, index: Array) -> Segment:
        return self._segments(
            lambda array, side: take(array, index + side), self._tension_in(index)
        )

    def _end_segments(self) -> Segment:
        index = jnp.maximum(self.count - 2, 0).astype(jnp.int32) * jnp.arange(2, dtype=jnp.int32)
        segments = self._segments_at(index)
        return segments._replace(tension=jnp.broadcast_to(segments.tension, 2))

    def _all_segments(self) -> tuple[Segment, Array]:
        index = jnp.arange(len(self.nodes) - 1, dtype=jnp.result_type(self.count))
        segments = self._segments(
            lambda array, side: array[1:] if side else array[:-1], self.tension
        )
        return segments, index < self.count - 1

    def _segment_index(self, x: Array) -> Array:
        last = jnp.maximum(self.count - 2, 0).astype(jnp.int32)
        return jnp.minimum(last_at_or_before(self.nodes[:-1], x), last)

    def _wrapped(self, x: Array) -> tuple[Array, Any]:
        """For a periodic spline, the same place between the ends, and how many periods away."""
        if self.beyond != "periodic":
            return x, 0
        first, last = self.nodes[0], self.nodes[-1]
        periods = jnp.where((x < first) | (x > last), jnp.floor((x - first) / (last - first)), 0)
        return x - periods * (last - first), periods

    def _evaluate(self, x: Array, derivative: int, is_cubic: bool = False) -> Array:
        """As `Segment.evaluate`, continued beyond the ends."""
        x = self._wrapped(x)[0]
        before, after = x < self.nodes[0], x > self.nodes[-1]
        inside = jnp.where(before, self.nodes[0], jnp.where(after, self.nodes[-1], x))
        index = self._segment_index(inside)
        segments, behind = self._segments_at(index), inside - take(self.nodes, index)
        if is_cubic:
            interior = taylor(segments.as_cubic(), behind, derivative)
        else:
            interior = segments.evaluate(behind, take(self.nodes, index + 1) - inside, derivative)
        exterior = self._exterior(x - inside, before, derivative, is_cubic)
        return jnp.where(
            before | after, exterior + interior if derivative < 0 else exterior, interior
        )

    def _exterior(self, offset: Array, before: Array, derivative: int, is_cubic: bool) -> Array:
        """So far from an end; an integral counts from there. Levelling off is (A.1) and (A.3)."""
        ends, outward = self._end_segments(), jnp.array([-1, 1], offset.dtype)
        terms = [array[jnp.array([0, -1])] for array in (self.values, self.slopes)]
        if self.beyond == "cubic":
            behind = ends.width * (outward + 1) / 2
            terms += [ends.evaluate(behind, ends.width - behind, order) for order in (2, 3)]
        limit = taylor_limit(terms, outward * ends.width, derivative)
        is_far = jnp.isinf(offset)
        offset = jnp.where(is_far, 0, offset)

        def own(pair: Array) -> Array:
            return jnp.where(before, pair[0], pair[1])

        if is_cubic or self.beyond != "level":
            return jnp.where(is_far, own(limit), taylor(list(map(own, terms)), offset, derivative))
        rate = outward * ends.tension
        reach = 1 / jnp.where(rate == 0, 1, rate)
        level = terms[0] + terms[1] * reach
        settled = taylor_limit([level], outward, derivative)
        settled -= terms[1] * reach**2 if derivative < 0 else 0
        limit = jnp.where(rate == 0, limit, settled)
        value, slope, z = own(terms[0]), own(terms[1]), own(rate) * offset
        if derivative == -1:
            near = offset * (value + slope * offset * decay_ratio(2, z))
        elif derivative == 0:
            near = value + slope * offset * decay_ratio(1, z)
        else:
            near = slope * (-own(rate)) ** (derivative - 1) * jnp.exp(-z)
        return jnp.where(is_far, own(limit), near)


def finish_spline(
    nodes: Array,
    values: Array,
    slopes: Array,
    tension: Array,
    count: Array,
    status: Array,
    beyond: str = "level",
) -> Spline:
    """A `Spline` from a fit's arrays, whatever their padding holds."""
    real = jnp.arange(len(nodes), dtype=count.dtype) < count

    def padded(array: Array) -> Array:
        return jnp.where(real.reshape(-1, *(1,) * (array.ndim - 1)), array, array[count - 1][None])

    values, slopes = (jnp.where(has_curve(status), padded(a), jnp.nan) for a in (values, slopes))
    return Spline(padded(nodes), values, slopes, tension, count, status, beyond)
