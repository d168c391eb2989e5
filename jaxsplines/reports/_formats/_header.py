"""Finding the header among the first rows of a text file or a sheet, and tidying what is below."""

import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..._errors import InputError
from .._layouts import is_known_header
from .._parsing._columns import header_score, role_of
from .._parsing._numbers import as_text, distinct_texts, is_numeric
from .._parsing._source import Source, counted
from .._parsing._times._counts import is_numeric_unit
from .._parsing._units import UNITS, find_unit

HEADER_ROWS = 200
"""How far down a header is looked for."""

_CONVINCING = 3  # roles named in one row


def find_header(
    rows: Iterable[Sequence[str]], columns: Mapping[str, Hashable | None]
) -> tuple[int, int]:
    """The row above the data that names the most roles, and how many it names."""
    best_at, best, widths = 0, 0, []
    for at, row in enumerate(rows):
        widths.append(sum(bool(cell.strip()) for cell in row))
        score = 0 if len(row) < 2 or _is_data(row) else header_score(row, columns)
        if score < _CONVINCING <= len(row) and not _is_data(row) and is_known_header(row):
            score = _CONVINCING
        if best >= _CONVINCING and score < _CONVINCING and any(map(_starts_as_number, row)):
            break
        # A title may list the columns too, in any order; the header is the later of the two.
        if score > best or score == best >= _CONVINCING:
            best_at, best = at, score
    if best > 1:
        return best_at, best
    # Nothing is recognised: take the first full row, so that the error can list its names.
    return widths.index(max(widths)), 0


def _is_data(row: Sequence[str]) -> bool:
    return 2 * sum(map(_starts_as_number, row)) > len(row)


def _starts_as_number(cell: str) -> bool:
    return cell.lstrip("+-. ")[:1].isdigit()


def units_in_row(names: Sequence[str], row: Sequence[str]) -> dict[str, str]:
    """The units, by column name, if `row` is a line of units under the header."""
    cells = {name: cell.strip(" ()[]#") for name, cell in zip(names, row, strict=False)}
    roles = {name: role_of(name) for name in cells}
    measured = {name: role for name, role in roles.items() if role in UNITS}
    timed = [cells[name] for name, role in roles.items() if role in ("time", "date")]
    dated = any(re.search(r"\d:\d", cell) and not is_numeric_unit(cell) for cell in timed)
    if dated or _is_data(row) or any(_starts_as_number(cells[n]) for n in cells if roles[n]):
        return {}

    named = any(cells[name] and find_unit(role, cells[name]) for name, role in measured.items())
    named = named or any(map(is_numeric_unit, timed))
    named = named or any(find_unit("height", cell) for cell in cells.values())
    return {name: cell for name, cell in cells.items() if cell.strip("-")} if named else {}


def column_names(header: Sequence[str]) -> list[str]:
    """The headings, trimmed. A column without one is named by its place."""
    names = [" ".join(cell.replace("\ufeff", "").split()) for cell in header]
    return [name or f"column_{place}" for place, name in enumerate(names, 1)]


def drop_padding(source: Source, header: Sequence[str]) -> None:
    """Remove blank and ruled rows, repeats of the header, and empty columns with no name."""
    table = source.table
    columns: list[Any] = [cells for _, cells in table.items()]
    blank = np.ones(len(table), bool)
    for cells in sorted(columns, key=is_numeric, reverse=True):
        if is_numeric(cells):
            blank &= pd.isna(cells.array)
        elif blank.any():
            codes, texts = distinct_texts(cells[blank])
            blank[blank] = np.array([is_rule(text) for text in texts])[codes]
    named = np.array([bool(cell.strip()) for cell in header])
    repeats = np.full(len(table), named.any())
    for cells, heading in sorted(
        zip(columns, header, strict=True), key=lambda p: not is_numeric(p[0])
    ):
        if heading.strip() and repeats.any():
            spellings = [heading, heading.strip(), f"#{heading}", f"# {heading}"]
            repeats &= not is_numeric(cells) and cells.isin(spellings).to_numpy()
    if repeats.any():
        source.notes.append(f"{counted(int(repeats.sum()), 'repeat')} of the header skipped")
    keep = ~(blank | repeats)
    _refuse_other_headers(table, columns, keep)
    used = np.array(
        [n or cells[keep].notna().any() for n, cells in zip(named, columns, strict=True)]
    )
    if not (keep.all() and used.all()):
        source.table = table.iloc[keep, used].reset_index(drop=True)
        if source.spelt is not None:
            source.spelt = source.spelt.iloc[keep, used].reset_index(drop=True)


def _refuse_other_headers(table: pd.DataFrame, columns: list[pd.Series], keep: np.ndarray) -> None:
    """Files joined end to end may order their columns differently, or use other units."""
    for cells in columns:
        if is_numeric(cells) or role_of(str(cells.name)) not in UNITS:
            continue
        codes, texts = distinct_texts(cells)
        words = [at for at, text in enumerate(texts) if text[:1].isalpha() and role_of(text)]
        for row in np.flatnonzero(np.isin(codes, words) & keep)[:10]:
            heading = [as_text(cell) for cell in table.iloc[row].dropna()]
            if header_score(heading, {}) >= _CONVINCING:
                raise InputError(
                    f"row {row + 1} is a second, different header ({', '.join(heading[:8])}); "
                    "give each table as a file of its own"
                )


def is_rule(text: str) -> bool:
    """Whether text is blank, or only a line drawn across a table."""
    return not text.strip(" \t\xa0-=:`")


def unique_names(table: pd.DataFrame) -> pd.DataFrame:
    """The table with text for names, and `_2`, `_3` after those that are repeated."""
    names: list[str] = []
    for name in map(str, table.columns):
        names.append(free_name(name, [*names, *map(str, table.columns)]) if name in names else name)
    return table if names == list(table.columns) else table.set_axis(names, axis=1)


def free_name(name: str, taken: Sequence[Hashable]) -> str:
    """`name`, numbered if need be to differ from those taken."""
    numbered = (f"{name}_{number}" for number in range(2, len(taken) + 3))
    return next(candidate for candidate in (name, *numbered) if candidate not in taken)
