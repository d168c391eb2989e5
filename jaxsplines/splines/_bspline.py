"""B-splines of any order on knots that may repeat: values, derivatives and integrals.

Order k means degree k - 1. As in SciPy, n + k knots carry n B-splines, and column i of a basis is
the one supported on `knots[i]` to `knots[i + k]`. Equation numbers are those of Subias (2015).
"""

import warnings
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from .._numerics._arrays import Given, as_floats, as_integer, as_switch, require_shape
from .._numerics._projection import base_interval, knots_are_sorted
from . import _roots
from ._curves import Layout, for_each, last_at_or_before, taylor, taylor_limit


def checked_order(order: Any, knots: Array) -> int:
    """The order, if there are enough knots for one B-spline of it."""
    order = as_integer("order", order, least=1)
    require_shape("knots", knots, ("n",))
    if knots.size <= order:
        raise ValueError(f"order {order} needs at least {order + 1} `knots`, not {knots.size}")
    return order


def repeat_ends(knots: Array, before: int, after: int) -> Array:
    """The knots with more copies of the first and of the last."""
    return jnp.concatenate([jnp.repeat(knots[:1], before), knots, jnp.repeat(knots[-1:], after)])


def clamped_knots(
    internal: Float[ArrayLike, " i"] | Given,
    order: int,
    *,
    lower: Float[ArrayLike, ""] | Given = 0.0,
    upper: Float[ArrayLike, ""] | Given = 1.0,
) -> Float[Array, " knots"]:
    """The knots of a closed interval: each end repeated `order` times (2.17).

    **Arguments:**

    - `internal`: knots between the ends, in order. They may repeat.
    - `order`: degree plus one.
    - `lower`, `upper`: the ends of the interval.

    **Returns:** knots for `len(internal) + order` B-splines, which sum to one on the interval.
    """
    internal, lower, upper = as_floats(internal=internal, lower=lower, upper=upper)
    order = as_integer("order", order, least=1)
    require_shape("internal", internal, ("i",))
    return jnp.concatenate([jnp.full(order, lower), internal, jnp.full(order, upper)])


def nonzero_splines(
    knots: Array, x: Array, order: int, derivative: int, *, whole: bool = False
) -> tuple[Int[Array, " order"], Float[Array, " order"]]:
    """The columns and values of the B-splines on the knot interval of one point.

    The end pieces of the base interval continue beyond it, unless the B-splines are to be `whole`.
    Columns beyond the basis have value zero. Unsorted knots, or an empty base interval, give NaN.
    """
    reach = 1 if whole else order
    is_sorted = knots_are_sorted(knots) & jnp.less(*base_interval(knots, reach))
    knots = jnp.where(is_sorted, knots, jnp.arange(knots.size, dtype=knots.dtype))
    lower, upper = base_interval(knots, reach)
    # Only an interval of positive length is chosen, so no width below is zero: repeated knots
    # need no special case, and the last knot takes the limit from the left.
    first, last = (
        jnp.sum(knots <= lower, dtype=jnp.int32) - 1,
        jnp.sum(knots < upper, dtype=jnp.int32) - 1,
    )
    interval = jnp.clip(last_at_or_before(knots, x), first, last)
    near = repeat_ends(knots, order - 1, order - 1)[
        interval + jnp.arange(2 * order, dtype=jnp.int32)
    ]

    values = jnp.full(1, derivative < order, knots.dtype)
    for degree in range(1, order):
        left, right = near[order - degree : order], near[order : order + degree]
        scaled = values / (right - left)
        if degree < order - derivative:  # (2.10)
            rising, falling = (x - left) * scaled, (right - x) * scaled
        else:  # (2.12)
            rising, falling = degree * scaled, -degree * scaled
        values = jnp.pad(rising, (1, 0)) + jnp.pad(falling, (0, 1))

    columns = interval + jnp.arange(1 - order, 1, dtype=jnp.int32)
    values = jnp.where((columns >= 0) & (columns < knots.size - order), values, 0)
    return columns, jnp.where(is_sorted, values, jnp.nan)


def _move_inside(knots: Array, x: Array) -> Array:
    # Not `clip`, which halves the derivative at the end knots.
    return jnp.where(x < knots[0], knots[0], jnp.where(x > knots[-1], knots[-1], x))


@partial(jax.jit, static_argnums=(2, 3))
def _basis(knots: Array, x: Array, order: int, derivative: int) -> Array:
    count = knots.size - order

    def row(x: Array) -> Array:
        columns, values = nonzero_splines(
            knots, _move_inside(knots, x), order, derivative, whole=True
        )
        dense = jnp.sum(
            jnp.where(
                columns[:, None] == jnp.arange(count, dtype=jnp.int32)[None], values[:, None], 0
            ),
            0,
        )
        dense = jnp.where((x < knots[0]) | (x > knots[-1]), 0, dense)
        return jnp.where(jnp.isnan(x) | ~knots_are_sorted(knots), jnp.nan, dense)

    return jax.vmap(row)(x.ravel()).reshape(*x.shape, count)


def bspline_basis(
    knots: Float[ArrayLike, " n+order"] | Given,
    x: Float[ArrayLike, "*points"] | Given,
    order: int,
    *,
    derivative: int = 0,
) -> Float[Array, "*points n"]:
    """Every B-spline at every point: the matrix P of (3.1). Differentiable in knots and points.

    B-splines are continuous from the right, except at the last knot, and zero outside the knots.

    **Arguments:**

    - `knots`: in order; they may repeat. Unsorted knots give NaN.
    - `x`: points, of any shape.
    - `order`: degree plus one.
    - `derivative`: how many times to differentiate with respect to `x`.

    **Returns:** the values, with one B-spline per index of a new last axis.
    """
    knots, x = as_floats(knots=knots, x=x, missing=["x"])
    order = checked_order(order, knots)
    derivative = as_integer("derivative", derivative, least=0)
    return _basis(knots, x, order, derivative)


def _areas(knots: Array, order: int) -> Array:
    """The integral of each B-spline over its support (2.14)."""
    return (knots[order:] - knots[:-order]) / order


class BSplineIntegrals(eqx.Module):
    """The integrals of every B-spline, as `bspline_integrals` returns them.

    - `from_start`: from the first knot to `x`; the operator J of (2.16).
    - `from_end`: from the last knot to `x`, so never positive; the operator I of (2.14).
    - `total`: over all knots; the operator N of (2.14).
    """

    from_start: Float[Array, "*points n"]
    from_end: Float[Array, "*points n"]
    total: Float[Array, " n"]


@partial(jax.jit, static_argnums=2)
def _integrals(knots: Array, x: Array, order: int) -> BSplineIntegrals:
    count = knots.size - order
    higher = _basis(repeat_ends(knots, order, order), _move_inside(knots, x), order + 1, 0)
    # Each integral is its own partial sum, not the total less the other, so small ones are exact.
    before = jax.lax.cumsum(higher, x.ndim)[..., order - 1 : order - 1 + count]
    after = jax.lax.cumsum(higher, x.ndim, reverse=True)[..., order : order + count]
    total = _areas(knots, order)
    scale = jnp.broadcast_to(total, after.shape)
    return BSplineIntegrals(scale * after, -scale * before, total)


def bspline_integrals(
    knots: Float[ArrayLike, " n+order"] | Given, x: Float[ArrayLike, "*points"] | Given, order: int
) -> BSplineIntegrals:
    """The exact integrals of every B-spline, as sums of B-splines of the next order (2.19).

    **Arguments:** as for `bspline_basis`.

    **Returns:** a `BSplineIntegrals`.
    """
    knots, x = as_floats(knots=knots, x=x, missing=["x"])
    return _integrals(knots, x, checked_order(order, knots))


class BSpline(eqx.Module):
    """A sum of B-splines: a callable pytree, differentiable in its knots and coefficients.

    As in SciPy, it is that sum on the base interval, from `knots[order - 1]` to `knots[-order]`.
    With clamped knots, or fewer than `2 * order`, that is from the first knot to the last.
    Batches and arrays of values give results laid out as a `Spline`'s are.

    **Arguments:**

    - `knots`: in order; they may repeat.
    - `coefficients`: a number or an array for each B-spline, `len(knots) - order` in all.
    - `order`: degree plus one.
    """

    knots: Float[Array, " knots"]
    coefficients: Float[Array, "n *channels"]
    order: int = eqx.field(static=True)

    def __init__(self, knots: Any, coefficients: Any, order: int) -> None:
        self.knots, self.coefficients = as_floats(knots=knots, coefficients=coefficients)
        self.order = order = checked_order(order, self.knots)
        wanted = self.knots.size - order, *self.coefficients.shape[1:]
        require_shape("coefficients", self.coefficients, wanted)

    @classmethod
    def from_scipy(cls, spline: Any) -> "BSpline":
        """From SciPy's `BSpline`, or a tuple `(t, c, k)`, whose coefficients may be padded."""
        knots, coefficients, degree = getattr(spline, "tck", spline)
        if getattr(spline, "extrapolate", True) == "periodic":
            warnings.warn("beyond its base interval this spline will not be periodic", stacklevel=2)
        if isinstance(coefficients, list) and np.ndim(coefficients) == 2:  # as from `splprep`
            coefficients = np.transpose(coefficients)
        return cls(knots, coefficients[: len(knots) - degree - 1], degree + 1)

    def to_scipy(self) -> Any:
        """The same spline as SciPy's `BSpline`. It runs on the host, and takes no batch."""
        from scipy.interpolate import BSpline

        require_shape("knots", self.knots, ("n",))
        return BSpline(np.array(self.knots), np.array(self.coefficients), self.order - 1)

    def __call__(
        self,
        x: Float[ArrayLike, "*points"] | Given,
        derivative: int = 0,
        *,
        extrapolate: bool = True,
    ) -> Float[Array, "..."]:
        """Evaluate the spline, from the `order` B-splines that are not zero at each point.

        **Arguments:**

        - `x`: points, of any shape. Infinity gives the limit.
        - `derivative`: how many times to differentiate.
        - `extrapolate`: continue the first and last polynomial pieces beyond the base interval.
          If false, the value there is NaN. The ends themselves are inside.
        """
        derivative = as_integer("derivative", derivative, least=0)
        x, extrapolate = self._points("x", x), as_switch("extrapolate", extrapolate)
        return self._compiled(_evaluate, x, derivative, extrapolate)

    def antiderivative(self) -> "BSpline":
        """The spline of the next order that integrates the B-splines from the first knot."""
        if self.knots.ndim > 1:
            return jax.vmap(BSpline.antiderivative)(self)
        # As many more knots at each end as keep the base interval where it is.
        more = 1 if self.knots.size >= 2 * self.order else self.order

        def integrated(spline: "BSpline") -> Array:
            running = jnp.cumsum(spline.coefficients * _areas(self.knots, self.order))
            return jnp.pad(repeat_ends(running, 0, more - 1), (more, 0))

        knots = repeat_ends(self.knots, more, more)
        return BSpline(knots, for_each(self, integrated), self.order + 1)

    def integral(self, start: Any, end: Any) -> Float[Array, "..."]:
        """The integral from `start` to `end`, which may lie beyond the base interval."""
        start, end = jnp.broadcast_arrays(self._points("start", start), self._points("end", end))
        whole = self.antiderivative()
        return whole(end) - whole(start)

    def solve(self, y: Any) -> Float[Array, "..."]:
        """Every x in the base interval at which the spline equals `y`, as for `Spline.solve`."""
        return self._compiled(_roots.solutions_for, self._points("y", y).astype(self.knots.dtype))

    def extrema(self) -> tuple[Array, Array]:
        """The x and the value of each maximum and minimum inside the base interval, corners too."""
        return self._compiled(_roots.extrema)

    def _points(self, name: str, x: Any) -> Array:
        return as_floats(**{name: x}, knots=self.knots, missing=[name])[0]

    def _layout(self) -> Layout:
        return self.knots, self.coefficients.shape[self.knots.ndim :], ["coefficients"]

    _compiled = eqx.filter_jit(for_each)

    def _pieces(self) -> _roots.Pieces:
        lower, upper = base_interval(self.knots, self.order)
        start, end = self.knots[:-1, None], self.knots[1:, None]
        real = (start >= lower) & (end <= upper) & (start < end)
        terms = [_sums(self, start, order) for order in range(self.order)]
        size = taylor(list(map(jnp.abs, terms)), end - start)
        return _roots.Pieces(start, end, real, size, partial(taylor, terms), self.order - 2)


def _sums(spline: BSpline, x: Array, derivative: int) -> Array:
    def value(x: Array) -> Array:
        columns, values = nonzero_splines(spline.knots.astype(x.dtype), x, spline.order, derivative)
        coefficients = spline.coefficients[jnp.clip(columns, 0, spline.coefficients.size - 1)]
        return jnp.sum(coefficients.astype(x.dtype) * values)

    return jax.vmap(value)(x.ravel()).reshape(x.shape)


def _evaluate(spline: BSpline, x: Array, derivative: int, extrapolate: bool) -> Array:
    knots = spline.knots.astype(x.dtype)
    lower, upper = base_interval(knots, spline.order)
    known = jnp.isfinite(x) if extrapolate else (x >= lower) & (x <= upper)
    found = jnp.where(known, _sums(spline, jnp.where(known, x, lower), derivative), jnp.nan)
    if not extrapolate:
        return found
    ends = jnp.stack([lower, upper])
    second = knots.min(where=knots > lower, initial=jnp.inf)
    inner = jnp.stack([second, knots.max(where=knots < upper, initial=-jnp.inf)])
    terms = [_sums(spline, ends, order) for order in range(spline.order)]
    limits = taylor_limit(terms, jax.lax.stop_gradient(ends - inner), derivative)
    return jnp.where(jnp.isinf(x), jnp.where(x < 0, limits[0], limits[1]), found)
