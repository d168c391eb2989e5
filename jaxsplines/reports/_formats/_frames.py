"""A DataFrame or an xarray Dataset as one flat table, with the units that it declares."""

import sys
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..._errors import InputError
from .._layouts import is_known_header
from .._parsing._columns import find_columns, list_columns, option_hint
from .._parsing._source import Source


def as_source(reports: Any, columns: Mapping[str, Hashable | None]) -> Source:
    """The table of `reports`, which is `reports` itself if that is a DataFrame."""
    if isinstance(reports, pd.DataFrame):
        units = reports.attrs.get("units")
        units = dict(units) if isinstance(units, dict) else {}
        return Source(reports, units, attributes=reports.attrs)
    xarray = sys.modules.get("xarray")  # whoever holds a Dataset has imported it
    if xarray is not None and isinstance(reports, xarray.Dataset):
        return _flatten(reports, columns)
    raise InputError(
        f"reports must be a pandas DataFrame or an xarray Dataset, not {type(reports).__name__}; "
        "read_reports(path) reads a file"
    )


def _flatten(dataset: Any, columns: Mapping[str, Hashable | None]) -> Source:
    """One row for each height: variables on other dimensions describe something else."""
    is_drone = "wmo__cf_profile" in dataset.attrs
    flat = _expand_ragged(dataset)
    dataset, is_ragged = _along_one_dimension(flat) if is_drone else flat, flat is not dataset
    names = list(dataset.variables)
    found = find_columns(names, columns)
    vertical = [*found.get("height", []), *found.get("pressure", [])]
    if vertical:
        height = names[vertical[0].position]
    elif is_known_header(list(map(str, names))):
        height = max(names, key=lambda name: dataset[name].size * (dataset[name].ndim == 1))
    else:
        raise InputError(
            f"no height or pressure variable; name one with "
            f"{option_hint('columns', 'height', 'NAME')}; {list_columns(names)}"
        )
    dimensions = list(dataset[height].dims)
    for role in found.keys() & {"aircraft", "time"}:
        name = names[found[role][0].position]
        if not set(dataset[name].dims) <= set(dimensions):
            raise InputError(
                f"variables {name!r} and {height!r} lie on different dimensions, as in a gridded "
                "field; each report needs its own aircraft, time and height"
            )
    others = [name for name in names if not set(dataset[name].dims) <= set(dimensions)]
    dataset = dataset.drop_vars(others)
    if not dimensions:
        raise InputError("the heights have no dimension, so there is only one report")
    table = dataset.to_dataframe(dim_order=dimensions)
    labelled = [name for name in table.index.names if name in names and name not in table]
    table = table.reset_index(labelled or None, drop=not labelled).reset_index(drop=True)
    units = {
        str(name): str(variable.attrs["units"])
        for name, variable in dataset.variables.items()
        if str(variable.attrs.get("units", "1")) != "1"  # which is written for want of a unit
    }
    is_path = is_drone or str(dataset.attrs.get("featureType")).lower() == "trajectory"
    is_one_flight = is_path and len(dimensions) == 1 and not is_ragged
    return Source(table, units, attributes=dict(dataset.attrs), is_one_flight=is_one_flight)


def _along_one_dimension(dataset: Any) -> Any:
    """WMO's files for drones may count the same reports twice, as `time` and as `obs`."""
    if "time" not in dataset.dims or dataset.sizes.get("obs") != dataset.sizes["time"]:
        return dataset
    variables = {
        name: (("obs",), own.values, own.attrs) if own.dims == ("time",) else own
        for name, own in dataset.variables.items()
        if own.ndim < 2
    }
    return sys.modules["xarray"].Dataset(variables, attrs=dataset.attrs)


def _expand_ragged(dataset: Any) -> Any:
    """Give each report the values of its trajectory, in the CF conventions' two ragged layouts."""
    for name, variable in dataset.variables.items():
        if reports := variable.attrs.get("sample_dimension"):
            flights = variable.dims[0]
            owner = np.repeat(np.arange(variable.size), variable.values.astype(int))
        elif flights := variable.attrs.get("instance_dimension"):
            reports, owner = variable.dims[0], variable.values.astype(int)
        else:
            continue
        indexer = sys.modules["xarray"].Variable(reports, owner)
        return dataset.drop_vars(name).isel({flights: indexer})
    return dataset
