"""The figure that monitors temperature bias."""

from typing import TYPE_CHECKING

import numpy as np

from ..reports import BiasCorrection
from ._figure import (
    ESTIMATE_COLOUR,
    GATE_COLOUR,
    OTHER_COLOURS,
    new_figure,
    plain,
    say_empty,
    tidy_axes,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_STAGES = {"before": OTHER_COLOURS[0], "after": ESTIMATE_COLOUR}
_SHOWN = 12
_NINETY_PERCENT = 1.645
_FEWEST = 0.005  # a band with a smaller share of the differences is mostly noise


def plot_bias(correction: BiasCorrection) -> "Figure":
    """Draw the bias against vertical speed, the scores, and the aircraft most out of line.

    **Arguments:**

    - `correction`: the result of `correct_temperatures`.

    **Returns:** a figure of three panels. One with nothing to show says so.
    """
    if not isinstance(correction, BiasCorrection):
        raise TypeError(f"`correction` must be a BiasCorrection, not {type(correction).__name__}")
    figure = new_figure(12, 4.2)
    speeds, scores, aircraft = figure.subplots(1, 3, width_ratios=[5, 3, 4])
    for axes in (speeds, scores, aircraft):
        tidy_axes(axes)
    if correction.reference == "departures":
        figure.suptitle("Temperature less the model's background")
    else:
        figure.suptitle("Temperature less that of nearby aircraft; a bias shared by all is unseen")
    _draw_speeds(speeds, correction)
    _draw_scores(scores, correction)
    _draw_aircraft(aircraft, correction)
    return figure


def _draw_speeds(axes: "Axes", correction: BiasCorrection) -> None:
    bands = correction.by_speed
    if bands.empty:
        return say_empty(axes, "no comparison has a vertical speed")
    bands = bands[bands["count"] >= _FEWEST * bands["count"].sum()]
    axes.axhline(0, color=GATE_COLOUR, linewidth=0.8)
    for stage, colour in _STAGES.items():
        axes.plot(bands["vertical_speed"], bands[stage], "o-", color=colour, label=stage)
    axes.set(xlabel="vertical speed, m/s", ylabel="mean difference, K", title="By vertical speed")
    axes.legend(frameon=False)


def _draw_scores(axes: "Axes", correction: BiasCorrection) -> None:
    scores = correction.scores.dropna()
    if scores.empty:
        return say_empty(axes, "nothing was compared")
    places = np.arange(len(scores))
    for shift, (stage, colour) in zip((-0.2, 0.2), _STAGES.items(), strict=True):
        bars = axes.bar(places + shift, scores[stage], 0.38, color=colour)
        axes.bar_label(bars, fmt="{:z.2f}", fontsize="small")
    axes.set_xticks(places, [str(name).replace("_less_", " less\n") for name in scores.index])
    axes.set(ylabel="K", title="Before and after")
    axes.margins(y=0.1)


def _draw_aircraft(axes: "Axes", correction: BiasCorrection) -> None:
    table = correction.aircraft
    worst = table.loc[table["reports"] > 0].dropna(subset="bias").head(_SHOWN).sort_values("excess")
    if worst.empty:
        return say_empty(axes, "no aircraft was compared")
    places, reach = np.arange(len(worst)), _NINETY_PERCENT * worst["bias_sd"]
    axes.axvline(0, color=GATE_COLOUR, linewidth=0.8)
    axes.errorbar(worst["excess"], places, xerr=reach, fmt="o", color=_STAGES["before"])
    axes.set_yticks(places, [plain(name) for name in worst.index], fontsize="small")
    axes.set(xlabel="bias less the fleet's, K, with 90% interval", title="Most out of line")
