"""From files to one table with the canonical columns."""

import os
import re
import warnings
from collections.abc import Hashable, Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from datetime import UTC
from typing import Any

import numpy as np
import pandas as pd

from .._errors import InputError, NoReportsError
from ._formats._header import free_name, unique_names
from ._formats._readers import Input, read_sources
from ._interpret._table import interpret, interpret_source, without_level_times
from ._parsing._columns import CANONICAL, role_of
from ._parsing._numbers import distinct_texts, is_numeric, text_array
from ._parsing._options import Options
from ._parsing._reports import Form, Reports
from ._parsing._source import Source, counted
from ._parsing._times._reader import TimeStyle
from ._parsing._units import CANONICAL_UNITS, DETAIL_UNITS, convert, find_unit

_ISO_UTC = re.compile(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\dZ")
_PLAIN_NUMBER = re.compile(r"-?(0|[1-9]\d{0,14})(\.\d+)?")


def read_reports(
    paths: Input | Iterable[Input],
    *,
    columns: Mapping[str, Hashable | None] | None = None,
    units: Mapping[str, str] | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Read aircraft reports from BUFR, netCDF (MADIS too), delimited text, Parquet or Excel.

    The format is told from the content, which may be compressed. Whatever is ambiguous raises a
    `ValueError` that names the option which settles it. A corrupt BUFR message or a line that
    does not fit its header gives a warning, and the rest is read.

    **Arguments:**

    - `paths`: a path, an open file or `"-"` for standard input, or several of them.
    - `columns`: the column for each role whose name is not a usual one, such as
        `{"aircraft": "plane", "height": "level"}`. `None` for a role means that no column has it;
        for `aircraft`, that each file holds one aircraft.
    - `units`: the unit for each role, such as `{"height": "ft", "wind_speed": "kt"}`. For `time`,
        the unit of numbers (`"ms"`, `"hours since 2021-01-01"`) or a zone (`"Europe/Paris"`).
    - `date_order`: `"dmy"`, `"mdy"` or `"ymd"`, for dates such as 01/02/2024.
    - `decimal`: `"."` or `","`, for numbers such as 1,234.
    - `encoding`: of text that is neither Unicode nor Windows-1252.

    **Returns:**

    One row per report, in file order. `aircraft` (text), `time` (UTC) and `height` (m) are always
    there, and `pressure` (Pa), `latitude`, `longitude`, `wind_direction` and `wind_speed` (m/s)
    if the input has them. Every column of a table is kept; one whose name is needed for other
    values is kept as `<name>_as_given`. `attrs["notes"]` lists how each file was understood, and
    `attrs["losses"]` what could not be read.
    """
    options = Options(columns or {}, units or {}, date_order, decimal)
    reports = _read_files(paths, options, encoding)
    for loss in reports.losses:
        warnings.warn(loss, stacklevel=2)
    return reports.table


def interpret_reports(
    source: Any,
    *,
    columns: Mapping[str, Hashable | None] | None = None,
    units: Mapping[str, str] | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Reports:
    """Work out once what a table means, for `recover`, fitting, writing and the plots to share.

    **Arguments:**

    - `source`: a DataFrame, an xarray Dataset, or files as for `read_reports`.
    - `columns`, `units`, `date_order`, `decimal`, `encoding`: as for `read_reports`.

    **Returns:** `Reports`. What could not be read is in its `losses`, with no warning.
    """
    options = Options(columns or {}, units or {}, date_order, decimal)
    if isinstance(source, pd.DataFrame | Reports) or hasattr(source, "data_vars"):
        return interpret(source, options)
    return _read_files(source, options, encoding)


def _read_files(paths: Input | Iterable[Input], options: Options, encoding: str | None) -> Reports:
    single = isinstance(paths, str | os.PathLike) or hasattr(paths, "read")
    inputs: list[Any] = [paths] if single else list(paths)  # pyright: ignore
    if not inputs:
        raise InputError("no input file was given")
    joined = _join([read_input(path, options, encoding, len(inputs) == 1) for path in inputs])
    joined.table.attrs |= {"notes": list(joined.notes), "losses": list(joined.losses)}
    return joined


def read_input(path: Any, options: Options, encoding: str | None, alone: bool) -> Reports:
    """The reports of one input, which is named in any error. It may be `alone` or one of many.

    One of many that has no reports is only a loss.
    """
    named = path if isinstance(path, str | os.PathLike) else getattr(path, "name", "input")
    label, parts = "standard input" if path == "-" else str(named), []
    try:
        for source in read_sources(path, options, encoding):
            parts.append(_understand(source, options, alone, label))
    except NoReportsError as error:
        if alone:
            raise NoReportsError(f"{label}: {error}") from error
        nothing = Source(pd.DataFrame(columns=pd.Index(CANONICAL[:3])), losses=[str(error)])
        return _assemble(nothing, Options(), label)
    except InputError as error:
        raise InputError(f"{label}: {' '.join(str(error).split())}") from error
    return _join(parts)


def _understand(source: Source, options: Options, alone: bool, label: str) -> Reports:
    """Options meant for one of the inputs must not rescale another that states its units."""
    if source.kind != "decoded":
        return _assemble(source, replace(options, overrule=alone), label)
    ids = [name for name in source.table if role_of(str(name)) == "aircraft"]
    has_ids = source.table[ids].notna().to_numpy().any()
    columns = {
        role: name
        for role, name in options.columns.items()
        if (role != "aircraft" or not has_ids if name is None else alone or name in source.table)
    }
    if options.units and not alone:
        with suppress(InputError):  # its own units cannot be right, so the options are for it too
            noted = replace(source, notes=[*source.notes, "in the format's own units"])
            return _assemble(noted, Options(columns), label)
    source, units = _unconverted(source, options.units)
    return _assemble(source, Options(columns, units), label)


def _unconverted(source: Source, units: Mapping[str, str]) -> tuple[Source, dict[str, str]]:
    """The file's own numbers where other units are given for them, and the units still to apply."""
    units, table, stated = dict(units), source.table, dict(source.units)
    for role in units.keys() & source.converted.keys() & set(table):
        own = find_unit(role, source.converted[role])
        if own is None or own == find_unit(role, units[role]):
            del units[role]
        else:
            table = table.assign(**{role: convert(table[role].to_numpy() - own.zero, 1 / own.size)})
            stated[role] = source.converted[role]
    return replace(source, table=table, units=stated), units


def _assemble(source: Source, options: Options, label: str) -> Reports:
    """The input's columns in their places, then the canonical ones that it lacks."""
    found, stored, verbatim = interpret_source(source, options, label)
    table = unique_names(source.table)
    stored["time"] = pd.DatetimeIndex(stored["time"]).tz_localize(UTC).array
    reports, given, renamed = {}, {}, {}
    spelt = None if source.spelt is None else [cells for _, cells in source.spelt.items()]
    for place, (name, cells) in enumerate(table.items()):
        kept = name
        same = name in verbatim and _loses_nothing(cells)
        if same and name == "aircraft":  # placeholders stay as typed, and are known again
            reports[name] = _as_texts(cells)
        elif same and name in CANONICAL:
            reports[name] = stored[name]
        else:
            if not same and (name in CANONICAL or name in stored):
                kept = renamed[name] = free_name(f"{name}_as_given", list(table.columns))
            reports[kept] = _numbers_if_exact(cells) if source.kind == "typed" else cells
        if is_numeric(cells) and spelt is not None:
            cells = spelt[place]
        if is_numeric(reports[kept]) and reports[kept].dtype != cells.dtype:
            given[name] = cells
    reports |= {name: cells for name, cells in stored.items() if name not in reports}
    frame = pd.DataFrame(reports)
    units = {renamed.get(name, name): unit for name, unit in source.units.items() if unit}
    units |= CANONICAL_UNITS | {name: unit for name, unit in DETAIL_UNITS.items() if name in stored}
    frame.attrs["units"] = {
        name: units[name] for name in reports if name in units and name != "time"
    }
    # Columns whose role the user left empty are kept, so must be ignored again.
    ignored = [r for r, name in options.columns.items() if name is None and r != "aircraft"]
    as_given = found._form.time_style, given, renamed, found._form.temperature_unit
    form = Form(TimeStyle(zone=UTC), Options(dict.fromkeys(ignored)), *as_given)
    told = "; ".join([counted(len(source.table), "report"), *source.notes, *found.notes])
    notes, losses = (f"{label}: {told}",), tuple(f"{label}: {loss}" for loss in source.losses)
    return without_level_times(replace(found, table=frame, notes=notes, losses=losses, _form=form))


def _as_texts(cells: pd.Series) -> Any:
    codes, typed = distinct_texts(cells)
    return text_array([text or None for text in typed], codes)


def _loses_nothing(cells: pd.Series) -> bool:
    """Times typed as text come back the same only from the form in which we write them."""
    if cells.name != "time" or cells.dtype.kind == "M":
        return True
    return all(map(_ISO_UTC.fullmatch, distinct_texts(cells)[1][:-1]))


def _numbers_if_exact(cells: pd.Series) -> pd.Series:
    """Text as numbers, if every cell would be written back as it was typed: not 007 or 1.10."""
    if cells.dtype.kind != "O" or not _PLAIN_NUMBER.fullmatch(str(cells.dropna().head(1).max())):
        return cells
    codes, texts = distinct_texts(cells)
    if not all(map(_PLAIN_NUMBER.fullmatch, texts[:-1])):
        return cells
    values = [float(text) if "." in text else int(text) for text in texts[:-1]]
    if list(map(repr, values)) != texts[:-1]:
        return cells
    return pd.Series(np.array(values + [np.nan] * bool((codes < 0).any()))[codes])


def _join(parts: list[Reports]) -> Reports:
    notes = tuple(note for part in parts for note in part.notes)
    losses = tuple(loss for part in parts for loss in part.losses)
    parts = [part for part in parts if len(part)] or parts[:1]
    if len(parts) == 1:
        return replace(parts[0], notes=notes, losses=losses)
    table = pd.concat([part.table for part in parts], ignore_index=True)
    canonical = pd.concat([part.canonical for part in parts], ignore_index=True)
    details = pd.concat([part._details for part in parts], ignore_index=True)
    doubts = {role: doubt for part in parts for role, doubt in part._doubts.items()}
    stated = [part.table.attrs["units"] for part in parts]
    units = {name: unit for own in stated for name, unit in own.items()}
    agreed = {
        n: unit for n, unit in units.items() if all(own.get(n, unit) == unit for own in stated)
    }
    table.attrs = {"units": agreed}
    return Reports(table, canonical, notes, losses, _shared_form(parts), details, doubts)


def _shared_form(parts: list[Reports]) -> Form:
    form, given = parts[0]._form, {}
    layouts = [(list(p.table), p.table.attrs, replace(p._form, given={})) for p in parts]
    if any(layout != layouts[0] for layout in layouts):
        return Form(form.time_style, form.options)
    for name in dict.fromkeys(name for part in parts for name in part._form.given):
        kept = form.renamed.get(name, name)
        cells: list[Any] = [part._form.given.get(name, part.table[kept]) for part in parts]
        given[name] = pd.concat(cells, ignore_index=True)
    return replace(form, given=given)
