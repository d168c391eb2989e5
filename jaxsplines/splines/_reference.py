"""The A/B active-set iteration of Office Note 480, section 2b, written to be read.

It uses dense NumPy on the host and switches constraints on one at a time. `fit_bounded` is the
solver to use; this is the one to check it against.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float

from .._numerics._arrays import Given, real_array
from .._status import Status
from ._segment import stiffness
from ._spline import Spline


def _energy_matrix(nodes: np.ndarray, tension: float) -> np.ndarray:
    """The Hessian of the energy (2.10) in the nodal values p followed by the slopes q."""
    size, width = len(nodes), np.diff(nodes)
    carry, shear, stretch, bend = map(
        np.asarray, stiffness(jnp.asarray(width), jnp.asarray(tension))
    )
    p, q = np.eye(size, 2 * size), np.eye(size, 2 * size, size)
    slope_sum, slope_change = q[1:] + q[:-1], q[1:] - q[:-1]
    misfit = (p[1:] - p[:-1]) / width[:, None] - carry[:, None] * slope_sum / 2
    terms = (shear, misfit), (stretch, slope_sum), (bend, slope_change), (tension, q[[0, -1]])
    return np.sum([(weight * rows.T) @ rows for weight, rows in terms], axis=0)


def _held_spline(hessian: np.ndarray, state: np.ndarray, on: np.ndarray) -> np.ndarray:
    """The least-energy state that keeps the present values of the nodes switched `on`."""
    free = np.concatenate([~on, np.ones_like(on)])
    held = state.copy()
    # Least squares, because too few constraints leave a level or a straight line undecided.
    held[free] -= np.linalg.lstsq(hessian[np.ix_(free, free)], (hessian @ state)[free])[0]
    return held


def fit_bounded_reference(
    nodes: Float[ArrayLike, " m"] | Given,
    lower: Float[ArrayLike, " m"] | Given,
    upper: Float[ArrayLike, " m"] | Given,
    *,
    time_scale: float | None = None,
) -> Spline:
    """The spline of `fit_bounded`, by the paper's own iteration. Host only; use float64.

    **Arguments:** as for `fit_bounded`. Bad ones raise `ValueError`.

    **Returns:** the `Spline`.
    """
    nodes, lower, upper = (
        np.asarray(real_array(name, array), float)
        for name, array in {"nodes": nodes, "lower": lower, "upper": upper}.items()
    )
    if nodes.ndim != 1 or len(nodes) < 2 or not np.all(np.diff(nodes) > 0):
        raise ValueError("`nodes` must be two or more strictly increasing numbers")
    if not nodes.shape == lower.shape == upper.shape or not np.all(lower <= upper):
        raise ValueError("`lower` and `upper` must hold one ordered pair for each node")
    if time_scale is not None and not real_array("time_scale", time_scale) > 0:
        raise ValueError(f"`time_scale` must be positive, not {time_scale}")
    size, tension = len(nodes), 0.0 if time_scale is None else 1 / time_scale
    # A unit of length and a level of the data's own keep the tests of rank and sign free of units.
    unit, edges = np.diff(nodes).mean(), np.concatenate([lower, upper])
    level = min(edges[np.isfinite(edges)], key=abs, default=0.0)
    lower, upper = lower - level, upper - level
    hessian = _energy_matrix((nodes - nodes[0]) / unit, tension * unit)

    # Start with one constraint on at every node. `sign` is the paper's b, and 0 for "off".
    sign = np.where(np.isfinite(lower), 1, np.where(np.isfinite(upper), -1, 0))
    values = np.where(sign > 0, lower, np.where(sign < 0, upper, 0))
    feasible = np.concatenate([values, np.zeros(size)])
    while True:
        # B iteration: move towards the held spline, switching on the first bound in the way.
        while True:
            step = _held_spline(hessian, feasible, sign != 0) - feasible
            rise = step[:size]
            room = np.where(rise < 0, lower, upper) - feasible[:size]
            reach = np.divide(room, rise, out=np.full(size, np.inf), where=rise != 0)
            blocking = np.argmin(reach)
            feasible += np.clip(reach[blocking], 0, 1) * step  # (2.14) and (2.15)
            if reach[blocking] >= 1:
                break
            sign[blocking] = 1 if rise[blocking] < 0 else -1

        # A iteration: switch off every constraint whose jump has the wrong sign.
        jumps = (hessian @ feasible)[:size]
        rounding = 1e-13 * (np.abs(hessian) @ np.abs(feasible))[:size]
        wrong = (sign * jumps < -rounding) & np.less(lower, upper)
        if not wrong.any():
            break
        sign[wrong] = 0

    arrays = map(jnp.asarray, (nodes, level + feasible[:size], feasible[size:] / unit, tension))
    return Spline(*arrays, count=jnp.int32(size), status=jnp.int32(Status.OK))
