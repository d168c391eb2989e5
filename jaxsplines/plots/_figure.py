"""What the figures share: their making, their colours and the treatment of users' text."""

from typing import TYPE_CHECKING

from .._host._extras import import_extra

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

ESTIMATE_COLOUR = "#0072b2"
GATE_COLOUR = "#737373"
# Told apart under the common kinds of colour blindness.
OTHER_COLOURS = ("#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")
TRUTH_COLOUR = "black"

_LONGEST_LABEL = 40


def new_figure(width: float, height: float) -> "Figure":
    """A figure of that many inches, which pyplot does not know of."""
    import_extra("matplotlib", "plots", "plotting")
    from matplotlib.figure import Figure

    return Figure(figsize=(width, height), layout="constrained")


def tidy_axes(axes: "Axes") -> None:
    """A faint grid, and no frame on two sides."""
    axes.grid(alpha=0.25, linewidth=0.6)
    axes.set_axisbelow(True)
    axes.spines[["top", "right"]].set_visible(False)


def say_empty(axes: "Axes", reason: str) -> None:
    """Put the reason for an empty panel in its place."""
    axes.set_axis_off()
    axes.text(0.5, 0.5, reason, ha="center", va="center", transform=axes.transAxes)


def plain(text: object) -> str:
    """A user's text as a short label that is not mathtext and that the default font can draw."""
    from matplotlib.font_manager import FontProperties, findfont, get_font

    font = get_font(findfont(FontProperties()))
    text = str(text)
    if len(text) > _LONGEST_LABEL:
        text = text[: _LONGEST_LABEL - 3] + "..."
    drawn = (c if c.isprintable() and font.get_char_index(ord(c)) else ascii(c)[1:-1] for c in text)
    return "".join(drawn).replace("$", r"\$")
