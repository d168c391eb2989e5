"""The host side: files and tables of reports in, tables of estimates out."""

from typing import TYPE_CHECKING

from .._host._lazy import lazy_attributes

if TYPE_CHECKING:
    from ._annotate import annotate
    from ._archive._recover import recover_files
    from ._bias._correct import correct_temperatures
    from ._bias._correction import BiasCorrection
    from ._fit._training import fit_parameters
    from ._formats._coefficients._files import load_coefficients, save_coefficients
    from ._formats._coefficients._record import BiasCoefficients
    from ._formats._levels import read_levels
    from ._formats._operators import load_operators, save_operators
    from ._formats._parameters import load_parameters, save_parameters
    from ._parsing._reports import Reports
    from ._reading import interpret_reports, read_reports
    from ._recover import recover
    from ._simulated import simulated_reports
    from ._writing import write_reports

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
    "recover_files",
    "save_coefficients",
    "save_operators",
    "save_parameters",
    "simulated_reports",
    "write_reports",
]

__getattr__ = lazy_attributes(
    __name__,
    {
        "BiasCoefficients": "._formats._coefficients._record",
        "BiasCorrection": "._bias._correction",
        "Reports": "._parsing._reports",
        "annotate": "._annotate",
        "correct_temperatures": "._bias._correct",
        "fit_parameters": "._fit._training",
        "interpret_reports": "._reading",
        "load_coefficients": "._formats._coefficients._files",
        "load_operators": "._formats._operators",
        "load_parameters": "._formats._parameters",
        "read_levels": "._formats._levels",
        "read_reports": "._reading",
        "recover": "._recover",
        "recover_files": "._archive._recover",
        "save_coefficients": "._formats._coefficients._files",
        "save_operators": "._formats._operators",
        "save_parameters": "._formats._parameters",
        "simulated_reports": "._simulated",
        "write_reports": "._writing",
    },
)


def __dir__() -> list[str]:
    return list(__all__)
