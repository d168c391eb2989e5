"""The figures of Purser and Zhu (2016): the methods on one flight, and the histogram of speeds."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import jax
import numpy as np
import pandas as pd
from jaxtyping import ArrayLike, Float

from .._numerics._arrays import require_shape
from ..flights import AIRSPEED_LIMITS, AIRSPEED_METHODS, Profile, airspeed_estimate
from ..reports import Reports
from ._figure import ESTIMATE_COLOUR, GATE_COLOUR, TRUTH_COLOUR, new_figure, say_empty, tidy_axes
from ._table import ResultTable, padded

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The note's own methods keep the colours that it gives them, but for its black steps.
_ROUGH = {
    "two-point": (GATE_COLOUR, "-"),
    "centred": ("magenta", "-"),
    "distinct-positions": ("red", "--"),
    "position-spline": ("saddlebrown", "-"),
}
_SMOOTH = {
    "smoothed-speed": ("green", "-"),
    "smoothed-velocity": ("blue", "-"),
    "uniform-speed": ("darkorange", "-"),
    "uniform-velocity": ("darkorange", ":"),
    "varying-time": ("darkviolet", "--"),
    "standard-profile": ("crimson", "--"),
    "b-spline": ("darkturquoise", "--"),
}
_BIN = 10.0
# Speeds beyond this, m/s, run off the top of a panel, or share the histogram's last bin.
_FASTEST_DRAWN = 450.0


def plot_airspeed_methods(
    profile: Profile,
    *,
    methods: Sequence[str] = AIRSPEED_METHODS,
    truth: Float[ArrayLike, " n"] | None = None,
) -> "Figure":
    """Compare the uncapped airspeeds of several methods on one flight.

    Differences and the spline share one panel, and the smoothers another. A flight without wind
    shows ground speed.

    **Arguments:**

    - `profile`: as for `airspeed_estimate`.
    - `methods`: names from `AIRSPEED_METHODS`.
    - `truth`: the true speed at each report, m/s.

    **Returns:** a matplotlib `Figure`.
    """
    groups = _grouped(methods)
    if truth is not None:
        truth = np.asarray(truth, float)
        require_shape("truth", truth, profile.time.shape)  # pyright: ignore[reportArgumentType]
    figure = new_figure(9, 0.6 + 3.2 * len(groups))
    panels = figure.subplots(len(groups), sharex=True, squeeze=False)[:, 0]
    _draw_methods(list(panels), groups, profile, truth, "truth")
    return figure


def plot_airspeed_histogram(airspeed: Float[ArrayLike, " n"]) -> "Figure":
    """Count airspeeds in bins of 10 m/s, and give the shares below 70 and above 300 m/s.

    **Arguments:**

    - `airspeed`: uncapped, m/s. NaN is left out.

    **Returns:** a matplotlib `Figure`.
    """
    figure = new_figure(6.5, 4)
    _draw_histogram(figure.subplots(), np.asarray(airspeed, float).ravel(), "airspeed")
    return figure


def plot_airspeeds(
    result: pd.DataFrame,
    *,
    profile: int | None = None,
    methods: Sequence[str] = AIRSPEED_METHODS,
    reports: Reports | None = None,
) -> "Figure":
    """Draw the airspeed methods on one profile, beside the histogram of the whole result's speeds.

    The methods run on the result's recovered times. A result without wind shows ground speed.

    **Arguments:**

    - `result`: what `recover` returned.
    - `profile`: a value of its `profile` column. By default, the climb that best combines depth
      with number of reports.
    - `methods`: names from `AIRSPEED_METHODS`.
    - `reports`: the `Reports` that `result` came from, to save interpreting its columns again.

    **Returns:** a matplotlib `Figure`, which says so if there is nothing to draw.
    """
    groups, table = _grouped(methods), ResultTable(result, reports)
    name = "airspeed" if table.reports["airspeed"].notna().any() else "ground_speed"
    chosen = table.telling_profiles(1, name) if profile is None else [profile]
    if not chosen:
        figure = new_figure(6, 3)
        say_empty(figure.subplots(), "No profile has an airspeed or a ground speed to draw.")
        return figure
    flight = table.flight(chosen[0])
    figure = new_figure(14, 0.6 + 3.2 * len(groups))
    grid = figure.add_gridspec(len(groups), 2, width_ratios=[1.4, 1])
    panels = [figure.add_subplot(grid[row, 0]) for row in range(len(groups))]
    histogram = figure.add_subplot(grid[:, 1])
    rows = flight.reports[flight.reports["time"].notna()]
    if len(rows) < 2:
        for axes in panels:
            say_empty(axes, "No estimates in this profile.")
    else:
        fields = ("time", "height", "latitude", "longitude", "wind_direction", "wind_speed")
        columns = [padded(rows[field].to_numpy()) for field in fields]
        timed = Profile(*columns, mask=np.arange(columns[0].size) < len(rows))
        own = padded(rows["airspeed" if flight.has("airspeed") else "ground_speed"].to_numpy())
        _draw_methods(panels, groups, timed, own, f"result ({table.method})")
    panels[0].set_title(flight.title, fontsize="medium")
    speeds = table.reports["uncapped_airspeed"].fillna(table.reports[name])
    _draw_histogram(histogram, speeds.to_numpy(), name.replace("_", " "))
    return figure


def _grouped(methods: Sequence[str]) -> list[dict[str, tuple[str, str]]]:
    """The colour and line style of the chosen methods, for each panel that has any."""
    if isinstance(methods, str) or not methods or set(methods) - set(AIRSPEED_METHODS):
        known = ", ".join(AIRSPEED_METHODS)
        raise ValueError(f"`methods` must be a list of some of {known}, not {methods!r}")
    groups = [{m: group[m] for m in group if m in methods} for group in (_ROUGH, _SMOOTH)]
    return [group for group in groups if group]


def _draw_methods(
    panels: list["Axes"],
    groups: list[dict[str, tuple[str, str]]],
    profile: Profile,
    reference: np.ndarray | None,
    reference_label: str,
) -> None:
    estimates = {
        method: jax.tree.map(np.asarray, airspeed_estimate(profile, method=method))
        for group in groups
        for method in group
    }
    windy = any(np.isfinite(estimate.airspeed).any() for estimate in estimates.values())
    time, real = np.asarray(profile.time), np.asarray(profile.mask)
    for axes, group in zip(panels, groups, strict=True):
        for method, (colour, style) in group.items():
            speed = estimates[method].uncapped_airspeed if windy else estimates[method].ground_speed
            known = np.isfinite(speed)
            steps = "steps-pre" if method == "two-point" else "default"
            axes.plot(
                time[known],
                speed[known],
                style,
                color=colour,
                lw=1.2,
                drawstyle=steps,
                label=method,
            )
        if reference is not None:
            axes.plot(time[real], reference[real], ".", color=TRUTH_COLOUR, label=reference_label)
        low, high = axes.get_ylim()
        if windy:
            for limit in AIRSPEED_LIMITS:
                axes.axhline(limit, color=GATE_COLOUR, linestyle=":", linewidth=1)
        axes.set_ylim(max(low, 0), min(high, _FASTEST_DRAWN) if low < AIRSPEED_LIMITS[1] else high)
        axes.set_ylabel("airspeed (m/s)" if windy else "ground speed (m/s)")
        axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False, fontsize="small")
        tidy_axes(axes)
    panels[-1].set_xlabel("time (s)")


def _draw_histogram(axes: "Axes", speeds: np.ndarray, name: str) -> None:
    speeds = speeds[~np.isnan(speeds)]
    if not speeds.size:
        say_empty(axes, f"No {name} to count.")
        return
    edges = np.arange(0, _FASTEST_DRAWN + 2 * _BIN, _BIN)
    counts, _ = np.histogram(np.clip(speeds, 0, _FASTEST_DRAWN), edges)
    colours = np.full(counts.size, ESTIMATE_COLOUR)
    title = f"{speeds.size:,} reports"
    if name == "airspeed":
        low, high = AIRSPEED_LIMITS
        colours[(edges[:-1] < low) | (edges[:-1] >= high)] = GATE_COLOUR
        for limit in AIRSPEED_LIMITS:
            axes.axvline(limit, color=GATE_COLOUR, linestyle=":", linewidth=1)
        below, above = np.mean(speeds < low), np.mean(speeds > high)
        title += f": {below:.1%} below {low:.0f} m/s, {above:.1%} above {high:.0f} m/s"
    axes.bar(edges[:-1], counts, _BIN, align="edge", color=colours, edgecolor="white", lw=0.4)
    beyond = f"; the last bin holds all from {_FASTEST_DRAWN:.0f}" if counts[-1] else ""
    axes.set(xlabel=f"{name} (m/s){beyond}", ylabel="reports", xlim=(0, edges[-1]))
    axes.set_title(title, fontsize="medium")
    tidy_axes(axes)
