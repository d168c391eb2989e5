"""JEDI's netCDF file of aircraft bias coefficients, as ioda-converters makes it from GSI's."""

from pathlib import Path
from typing import Any

import numpy as np

from ...._errors import InputError
from ..._layouts._ioda import EPOCH_UNITS, OBS_GROUP, PREDICTOR_NAMINGS, STATION, TEMPERATURE
from .._netcdf._file import column_of, netcdf_file, opened
from ._record import GSI_PREDICTORS, NO_TIME, BiasCoefficients, as_polynomial, diagonal

_VALUES, _VARIANCES = "BiasCoefficients", "BiasCoefficientErrors"
_TIMES, _COUNTS = "lastUpdateTime", "numberObservationsUsed"
_RELATIVE = {"reference": "neighbours"}


def read_jedi(content: bytes) -> BiasCoefficients:
    with opened(content) as file:
        return _read(file)


def _read(file: Any) -> BiasCoefficients:
    if _VALUES not in file.groups or STATION not in file.variables:
        raise InputError(
            f"it is netCDF, but lacks JEDI's group {_VALUES} or its variable {STATION}"
        )

    def texts(name: str) -> list[str]:
        return column_of(file[name]).fillna("").astype(str).tolist()

    ids = texts(STATION)
    variables = texts("Variables") if "Variables" in file.variables else [TEMPERATURE]
    if TEMPERATURE not in variables and len(variables) > 1:
        raise InputError(f"it has no coefficients for {TEMPERATURE}")
    which = variables.index(TEMPERATURE) if len(variables) > 1 else 0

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
    names = next(
        (names for names in PREDICTOR_NAMINGS if "constant" in present <= set(names)), None
    )
    if names is None:
        raise InputError(
            f"its predictors are {', '.join(sorted(present)) or 'missing'}, where "
            f"{', '.join(PREDICTOR_NAMINGS[0])} are known"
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
        relative=str(getattr(file, "reference", "")) == _RELATIVE["reference"],
        origin="jedi",
        # A file in the early order is no use to today's UFO, so neither are its names.
        _jedi_names=names if file[_VALUES]["constant"].dimensions[0] == "Record" else None,
    )


def write_jedi(coefficients: BiasCoefficients, path: Path) -> None:
    values, variance = as_polynomial(coefficients, "JEDI's format")
    both, size = ("Record", "Variable"), len(coefficients)
    seconds = coefficients.updated.astype("M8[s]").view(np.int64)
    with netcdf_file(path, "w") as file:
        file.setncatts(OBS_GROUP | (_RELATIVE if coefficients.relative else {}))
        for name, length in zip(both, (size, 1), strict=True):
            file.createDimension(name, length)
            file.createVariable(name, "i4", name)[:] = np.arange(length)
        file.createVariable(STATION, str, "Record")[:] = np.array(coefficients.aircraft, object)
        file.createVariable("Variables", str, "Variable")[0] = TEMPERATURE
        times = file.createVariable(_TIMES, "i8", "Record")
        times.units = EPOCH_UNITS
        times[:] = np.where(np.isnat(coefficients.updated), 0, seconds)
        file.createVariable(_COUNTS, "i4", both)[:] = np.rint(coefficients.count)[:, None]
        names = coefficients._jedi_names or PREDICTOR_NAMINGS[0]
        for title, columns in ((_VALUES, values.T), (_VARIANCES, variance.T)):
            group = file.createGroup(title)
            for name, column in zip(names, columns, strict=True):
                group.createVariable(name, "f4", both)[:] = column[:, None]
