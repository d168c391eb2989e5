"""Batched, differentiable variational methods for weather data assimilation."""

from typing import TYPE_CHECKING

from ._host._lazy import lazy_attributes
from ._host._version import __version__ as __version__

if TYPE_CHECKING:
    from . import bias, checks, control, flights, plots, reports, splines, thompson, vertical
    from ._errors import InputError, MissingExtraError
    from ._numerics._batching import map_batch
    from ._status import Status
    from .reports import correct_temperatures, read_reports, recover

__all__ = [
    "InputError",
    "MissingExtraError",
    "Status",
    "bias",
    "checks",
    "control",
    "correct_temperatures",
    "flights",
    "map_batch",
    "plots",
    "read_reports",
    "recover",
    "reports",
    "splines",
    "thompson",
    "vertical",
]

__getattr__ = lazy_attributes(
    __name__,
    dict.fromkeys(__all__)
    | {
        "InputError": "._errors",
        "MissingExtraError": "._errors",
        "Status": "._status",
        "correct_temperatures": ".reports",
        "map_batch": "._numerics._batching",
        "read_reports": ".reports",
        "recover": ".reports",
    },
)


def __dir__() -> list[str]:
    return list(__all__)
