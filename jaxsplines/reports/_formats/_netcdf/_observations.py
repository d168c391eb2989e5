"""IODA files and GSI's diagnostics, which are netCDF with one row for each observation."""

from collections import Counter
from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

from ..._layouts._decoding import Decoded, decode
from ..._layouts._fields import Fields
from ..._layouts._gsi import GSI
from ..._layouts._ioda import IODA
from ..._parsing._options import Options
from ._file import all_variables, column_of


def is_ioda(file: Any) -> bool:
    """Whether an open netCDF file has IODA's groups, or the flat names that came before them."""
    return "MetaData" in file.groups or any(name.endswith("@MetaData") for name in file.variables)


def row_dimension(file: Any) -> Any:
    """The dimension that counts the observations, or `None`."""
    variables = [variable for variable in all_variables(file).values() if variable.ndim]
    counts = Counter(variable.dimensions[0] for variable in variables)
    usual = [name for name in ("Location", "nlocs", "nobs") if name in counts]
    name = next(iter(usual or [name for name, _ in counts.most_common(1)]), None)
    return next((v.get_dims()[0] for v in variables if v.dimensions[0] == name), None)


def read_observations(file: Any, columns: Mapping[str, Hashable | None]) -> Decoded | None:
    """The aircraft reports of an open IODA or GSI file, or `None` if it is neither."""
    layout = IODA if is_ioda(file) else GSI
    # A result keeps GSI's names, but has the plain ones too.
    if layout is GSI and ("Station_ID" not in file.variables or "time" in file.variables):
        return None
    if (rows := row_dimension(file)) is None:
        return None
    variables = {name: v for name, v in all_variables(file).items() if _is_column(v, rows.name)}
    fields = Fields(
        list(variables),
        lambda name: column_of(variables[name]),
        layout.key,
        {name: str(v.units) for name, v in variables.items() if "units" in v.ncattrs()},
        {name: file.getncattr(name) for name in file.ncattrs() if name == "date_time"},
    )
    if layout is GSI and not GSI.matches(fields):
        return None
    fields = replace(fields, options=Options(columns))
    return decode(layout, fields, len(rows), keep=fields.names if layout is GSI else ())


def _is_column(variable: Any, rows: str) -> bool:
    """One value for each row; or the letters of a text, or a stack of events."""
    if variable.dimensions[:1] != (rows,) or variable.ndim > 2:
        return False
    if variable.ndim == 1 or variable.dtype == "S1":
        return True
    return variable.shape[1] == 1 or variable.dimensions[1].endswith("Event")
