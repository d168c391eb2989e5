"""Profiles as Purser et al. (2014) draw them: gates, the curve through them, vertical speed."""

from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import ArrayLike, Float

from .._errors import InputError
from .._status import Status
from ..reports import Reports
from ..splines import SlalomFit, Spline
from ._figure import (
    ESTIMATE_COLOUR,
    GATE_COLOUR,
    OTHER_COLOURS,
    TRUTH_COLOUR,
    new_figure,
    plain,
    say_empty,
    tidy_axes,
)
from ._table import Flight, ResultTable, padded

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_PROFILES = 12
_CURVE_POINTS = 600
# The curve that joins joint estimates is drawn this taut, s, so that it does not bulge in a gap.
_JOINT_TIME_SCALE = 30.0
# Standard deviations to each side of a 90% interval.
_INTERVAL = 1.645
_LABELS = {
    "height": "height (m)",
    "vertical_speed": "vertical speed (m/s)",
    "airspeed": "airspeed (m/s)",
    "ground_speed": "ground speed (m/s)",
}


def plot_profiles(
    result: pd.DataFrame,
    *,
    profiles: Sequence[int] | None = None,
    compare: Mapping[str, pd.DataFrame] | None = None,
    reports: Reports | None = None,
) -> "Figure":
    """Draw profiles side by side: gates and curve, then vertical speed, then airspeed.

    Bands are 90% intervals, where the result has standard deviations. Without wind the last row is
    ground speed. The curve is the spline in tension with each report's time, height and slope.

    **Arguments:**

    - `result`: what `recover` returned.
    - `profiles`: up to 12 values of its `profile` column. By default, the two climbs and the two
      descents that best combine depth with number of reports.
    - `compare`: other tables with the same rows, by the label to give them: another method's
      result, or the truth. Their `vertical_speed` and `airspeed` are drawn too, at their
      own `time_offset` if they have one. The label `"truth"` is drawn in black.
    - `reports`: the `Reports` that `result` came from, to save interpreting its columns again.

    **Returns:** a matplotlib `Figure`, which says so if there is nothing to draw.
    """
    table = ResultTable(result, reports)
    chosen = table.telling_profiles(4, "vertical_speed") if profiles is None else list(profiles)
    if len(chosen) > _MOST_PROFILES:
        raise InputError(f"at most {_MOST_PROFILES} profiles fit in a figure, not {len(chosen)}")
    others = {}
    for label, other in (compare or {}).items():
        if len(other) != len(result):
            raise InputError(f"{label!r} has {len(other)} rows, but the result has {len(result)}")
        others[label] = table.estimates_in(other)
    flights = [table.flight(profile) for profile in chosen]
    if not flights:
        figure = new_figure(6, 3)
        say_empty(figure.subplots(), "No profile has a vertical speed to draw.")
        return figure

    horizontal = [
        name for name in ("airspeed", "ground_speed") if any(f.has(name) for f in flights)
    ]
    rows = ["height", "vertical_speed", *horizontal[:1]]
    figure = new_figure(max(3.5 * len(flights), 6.5), 1.8 + 2.1 * len(rows))
    ratios = [1.6] + [1] * (len(rows) - 1)
    grid = figure.subplots(
        len(rows), len(flights), sharex="col", squeeze=False, height_ratios=ratios
    )
    for flight, column in zip(flights, grid.T, strict=True):
        column[0].set_title(flight.title, fontsize="medium")
        _draw_heights(column[0], flight, table)
        for name, axes in zip(rows[1:], column[1:], strict=True):
            _draw_speed(axes, flight, name, others)
        column[-1].set_xlabel("time (s)")
    _finish(figure, grid, rows)
    return figure


def plot_slalom(fit: SlalomFit, height: Float[ArrayLike, " n"]) -> "Figure":
    """Draw a slalom spline with its gates, its vertical speed and the segments beyond its ends.

    **Arguments:**

    - `fit`: what `fit_slalom` returned for one profile.
    - `height`: the heights that it was given.

    **Returns:** a matplotlib `Figure`, which gives the status if the fit failed.
    """
    time, height = np.asarray(fit.time), np.asarray(height, float)
    if time.ndim != 1 or height.shape != time.shape:
        raise ValueError(
            f"`fit` and `height` must be of one profile, not {time.shape}, {height.shape}"
        )
    figure = new_figure(6.5, 6)
    real = np.isfinite(time)
    if not real.any():
        say_empty(figure.subplots(), f"No curve: {Status(int(fit.status)).message}.")
        return figure
    start, end = np.asarray(fit.gate_start)[real], np.asarray(fit.gate_end)[real]
    margin = 0.08 * (end.max() - start.min())
    fine = np.linspace(start.min() - margin, end.max() + margin, _CURVE_POINTS)
    grid = figure.subplots(2, 1, sharex=True, squeeze=False, height_ratios=[1.6, 1])
    _draw_gates(grid[0, 0], start, end, height[real])
    for derivative, values in enumerate((height, np.asarray(fit.vertical_speed))):
        axes = grid[derivative, 0]
        axes.plot(fine, fit.spline(fine, derivative), color=ESTIMATE_COLOUR, label="slalom spline")
        axes.plot(time[real], values[real], ".", color=ESTIMATE_COLOUR, label="reports")
    grid[1, 0].set_xlabel("time (s)")
    _finish(figure, grid, ["height", "vertical_speed"])
    return figure


def _draw_gates(axes: "Axes", start: np.ndarray, end: np.ndarray, height: np.ndarray) -> None:
    """A bar over the times that each report allows, and a box round those that share them."""
    axes.hlines(height, start, end, color=GATE_COLOUR, linewidth=0.9, label="time gates")
    gates = pd.Series(height).groupby([start, end]).agg(["min", "max"])
    left, right = (gates.index.get_level_values(level).to_numpy() for level in (0, 1))
    low, high = gates.to_numpy().T
    boxes = axes.bar(
        left, high - low, right - left, low, align="edge", color=GATE_COLOUR, alpha=0.3
    )
    for box in boxes:
        box.sticky_edges.y.clear()


def _draw_heights(axes: "Axes", flight: Flight, table: ResultTable) -> None:
    reports = flight.reports[flight.reports["vertical_speed"].notna()]
    if reports.empty:
        say_empty(axes, "No estimates in this profile.")
        return
    stated, time, height, half_gate = (
        reports[name].to_numpy() for name in ("stated", "time", "height", "half_gate")
    )
    _draw_gates(axes, stated - half_gate, stated + half_gate, height)
    axes.plot(time, height, ".", color=ESTIMATE_COLOUR, markersize=4)
    knots = reports.groupby("time")[["height", "vertical_speed"]].mean().reset_index().to_numpy()
    if len(knots) > 1:
        nodes, values, slopes = (jnp.asarray(padded(column)) for column in knots.T)
        time_scale = _JOINT_TIME_SCALE if table.method == "joint" else table.time_scale
        tension, count = jnp.asarray(1 / time_scale), jnp.asarray(len(knots))
        curve = Spline(nodes, values, slopes, tension, count, jnp.asarray(Status.OK))
        fine = np.linspace(knots[0, 0], knots[-1, 0], _CURVE_POINTS)
        axes.plot(fine, curve(fine), color=ESTIMATE_COLOUR, linewidth=1.3, label=table.method)


def _draw_speed(
    axes: "Axes", flight: Flight, name: str, others: Mapping[str, pd.DataFrame]
) -> None:
    if not flight.has(name):
        axes.text(0.5, 0.5, "unknown", ha="center", color=GATE_COLOUR, transform=axes.transAxes)
        axes.set_yticks([])
        return
    reports = flight.reports[flight.reports[name].notna()]
    time, speed, spread = reports["time"], reports[name], _INTERVAL * reports[f"{name}_sd"]
    axes.plot(time, speed, ".-", color=ESTIMATE_COLOUR, linewidth=1.3, markersize=4, zorder=3)
    if spread.notna().any():
        band: dict[str, Any] = {"color": ESTIMATE_COLOUR, "alpha": 0.2, "linewidth": 0}
        axes.fill_between(time, speed - spread, speed + spread, label="90% interval", **band)
    colours = cycle(OTHER_COLOURS)
    for label, other in others.items():
        colour = TRUTH_COLOUR if label == "truth" else next(colours)
        rows = other.loc[flight.reports.index]
        at = (flight.reports["stated"] + rows["time_offset"]).fillna(flight.reports["time"])
        at = at[rows[name].notna()].sort_values()
        axes.plot(at, rows[name][at.index], color=colour, linewidth=1, label=plain(label))


def _finish(figure: "Figure", grid: np.ndarray, rows: Sequence[str]) -> None:
    """Label the rows, and give the whole figure one legend."""
    entries = {}
    for name, row in zip(rows, grid, strict=True):
        row[0].set_ylabel(_LABELS[name])
        for axes in row:
            tidy_axes(axes)
            handles, labels = axes.get_legend_handles_labels()
            entries |= dict(zip(labels, handles, strict=True))
    figure.align_ylabels()
    if entries:
        figure.legend(entries.values(), entries, loc="outside lower center", ncols=6, frameon=False)
