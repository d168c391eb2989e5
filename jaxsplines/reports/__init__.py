"""The host side: files and tables of reports in, tables of estimates out."""

from typing import TYPE_CHECKING

from .._host._lazy import lazy_attributes

if TYPE_CHECKING:
    from ._bias._coefficients import BiasCoefficients
    from ._bias._correct import correct_temperatures
    from ._bias._correction import BiasCorrection
    from ._bias._files import load_coefficients, save_coefficients
    from ._fit._parameters import load_parameters, save_parameters
    from ._fit._training import fit_parameters
    from ._interpret._reports import Reports
    from ._read._files import interpret_reports, read_reports
    from ._read._levels import read_levels
    from ._recover import recover
    from ._simulated import simulated_reports
    from ._write._annotate import annotate
    from ._write._operators import load_operators, save_operators
    from ._write._tables import write_reports

__all__ = [
    "BiasCoefficients",
    "BiasCorrection",
    "Reports",
    "annotate",
    "correct_temperatures",
    "fit_parameters",
    "interpret_reports",
    "load_coefficients",
    "load_operators",
    "load_parameters",
    "read_levels",
    "read_reports",
    "recover",
    "save_coefficients",
    "save_operators",
    "save_parameters",
    "simulated_reports",
    "write_reports",
]

__getattr__ = lazy_attributes(
    __name__,
    {
        "BiasCoefficients": "._bias._coefficients",
        "BiasCorrection": "._bias._correction",
        "Reports": "._interpret._reports",
        "annotate": "._write._annotate",
        "correct_temperatures": "._bias._correct",
        "fit_parameters": "._fit._training",
        "interpret_reports": "._read._files",
        "load_coefficients": "._bias._files",
        "load_operators": "._write._operators",
        "load_parameters": "._fit._parameters",
        "read_levels": "._read._levels",
        "read_reports": "._read._files",
        "recover": "._recover",
        "save_coefficients": "._bias._files",
        "save_operators": "._write._operators",
        "save_parameters": "._fit._parameters",
        "simulated_reports": "._simulated",
        "write_reports": "._write._tables",
    },
)


def __dir__() -> list[str]:
    return list(__all__)
