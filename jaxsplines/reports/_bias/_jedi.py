"""JEDI's netCDF file of aircraft bias coefficients, as ioda-converters makes it from GSI's."""

from pathlib import Path
from typing import Any

import numpy as np

from ..._errors import InputError
from ..._host._extras import import_extra
from ._coefficients import GSI_PREDICTORS, NO_TIME, BiasCoefficients, as_polynomial, diagonal

_VALUES, _VARIANCES = "BiasCoefficients", "BiasCoefficientErrors"
_IDS, _TIMES, _COUNTS = "stationIdentification", "lastUpdateTime", "numberObservationsUsed"
_TEMPERATURE = "airTemperature"
_EPOCH = "seconds since 1970-01-01T00:00:00Z"
# The converter's configuration names the predictors, and has used both of these.
_NAMINGS = [
    ("constant", rate, f"{rate}_order_2")
    for rate in ("aircraftAscentRate", "instantaneousAltitudeRate")
]


def read_jedi(content: bytes) -> BiasCoefficients:
    netcdf = import_extra("netCDF4", "netcdf", "reading JEDI's coefficients")
    try:
        with netcdf.Dataset("coefficients", memory=content) as file:
            return _read(file, netcdf)
    except InputError:
        raise
    except (OSError, RuntimeError, ValueError, IndexError, TypeError) as error:
        raise InputError(f"it is a damaged or truncated netCDF file ({error})") from error


def _read(file: Any, netcdf: Any) -> BiasCoefficients:
    if _VALUES not in file.groups or _IDS not in file.variables:
        raise InputError(f"it is netCDF, but lacks JEDI's group {_VALUES} or its variable {_IDS}")

    def texts(name: str) -> list[str]:
        stored = file[name][:]
        stored = netcdf.chartostring(stored) if stored.dtype == "S1" else stored
        return [str(text).strip() for text in np.ravel(stored)]

    ids = texts(_IDS)
    variables = texts("Variables") if "Variables" in file.variables else [_TEMPERATURE]
    if _TEMPERATURE not in variables and len(variables) > 1:
        raise InputError(f"it has no coefficients for {_TEMPERATURE}")
    which = variables.index(_TEMPERATURE) if len(variables) > 1 else 0

    def by_record(group: Any, name: str) -> np.ndarray:
        if group is None or name not in group.variables:
            return np.zeros(len(ids))
        values = np.ma.filled(group[name][:].astype(float), np.nan)
        if values.ndim == 2:  # early files have the two dimensions the other way round
            values = values[:, which] if group[name].dimensions[0] == "Record" else values[which]
        if values.shape != (len(ids),):
            raise InputError(f"its {name} does not have one value for each of {len(ids)} aircraft")
        return np.where(np.abs(values) < 1e30, values, np.nan)  # JEDI's own mark of a gap

    present = set(file[_VALUES].variables)
    names = next((names for names in _NAMINGS if "constant" in present <= set(names)), None)
    if names is None:
        raise InputError(
            f"its predictors are {', '.join(sorted(present)) or 'missing'}, where "
            f"{', '.join(_NAMINGS[0])} are known"
        )
    values, variance = (
        np.stack([by_record(file.groups.get(group), name) for name in names], axis=1)
        for group in (_VALUES, _VARIANCES)
    )
    seconds = by_record(file, _TIMES)
    dated = (seconds > 0) & (seconds < 1e11)
    updated = np.where(dated, np.where(dated, seconds, 0).astype(np.int64).view("M8[s]"), NO_TIME)
    count = np.nan_to_num(by_record(file, _COUNTS))
    return BiasCoefficients(
        tuple(ids),
        GSI_PREDICTORS,
        values,
        diagonal(variance),
        count,
        updated,
        origin="jedi",
        _jedi_names=names,
    )


def write_jedi(coefficients: BiasCoefficients, path: Path) -> None:
    values, variance = as_polynomial(coefficients, "JEDI's format")
    netcdf = import_extra("netCDF4", "netcdf", "writing JEDI's coefficients")
    both, size = ("Variable", "Record"), len(coefficients)
    seconds = coefficients.updated.astype("M8[s]").view(np.int64)
    try:
        with netcdf.Dataset(path, "w") as file:
            file._ioda_layout, file._ioda_layout_version = "ObsGroup", np.int32(0)
            for name, length in zip(both, (1, size), strict=True):
                file.createDimension(name, length)
                file.createVariable(name, "i4", name)[:] = np.arange(length)
            file.createVariable(_IDS, str, "Record")[:] = np.array(coefficients.aircraft, object)
            file.createVariable("Variables", str, "Variable")[0] = _TEMPERATURE
            times = file.createVariable(_TIMES, "i8", "Record")
            times.units = _EPOCH
            times[:] = np.where(np.isnat(coefficients.updated), 0, seconds)
            file.createVariable(_COUNTS, "i4", both)[:] = np.rint(coefficients.count)[None]
            names = coefficients._jedi_names or _NAMINGS[0]
            for title, columns in ((_VALUES, values.T), (_VARIANCES, variance.T)):
                group = file.createGroup(title)
                for name, column in zip(names, columns, strict=True):
                    group.createVariable(name, "f4", both)[:] = column[None]
    except RuntimeError as error:  # how the library reports a full disk
        raise OSError(f"cannot write netCDF: {error}") from error
