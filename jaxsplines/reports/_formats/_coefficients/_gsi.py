"""GSI's text file of aircraft bias coefficients (`aircftbias_in`, `abias_air`).

GSI writes `(1x,a10,1x,i5,9(1x,f12.6),1x,i7)`, and reads the fields in free format from column 2.
"""

import re
import warnings
from collections import Counter

import numpy as np

from ...._errors import InputError
from ..._layouts._ncep import ID_LENGTH
from ..._parsing._source import counted
from ._record import GSI_PREDICTORS, NO_TIME, BiasCoefficients, GsiLayout, as_polynomial, diagonal

_WIDTH, _FIELDS = 12, 12
_NO_MONTH = 111111  # what GSI itself starts with
# Fortran's free format would end an id at any of these, or take it for a repeat count.
_UNREADABLE = re.compile(r"[^!-~]|[,;/*]|^['\"!]")
_RELATIVE = "! relative: fitted to neighbours alone, so without any bias that all aircraft share"


def read_gsi(text: str) -> BiasCoefficients:
    ids, numbers, rows, months, comments = [], [], [], [], []
    for place, line in enumerate(text.splitlines(), 1):
        fields = line.split()
        if line.lstrip().startswith("!"):
            comments.append((len(ids), line))
        elif fields:
            if len(fields) != _FIELDS:
                raise InputError(
                    f"line {place} has {len(fields)} fields, where GSI's format has {_FIELDS}"
                )
            try:
                rows.append([float(field.upper().replace("D", "E")) for field in fields[2:-1]])
                numbers.append(int(fields[1]))
                months.append(int(fields[-1]))
            except ValueError:
                raise InputError(f"line {place} has a field that is not a number") from None
            if not np.isfinite(rows[-1]).all():
                raise InputError(f"line {place} has a number that is not finite")
            if months[-1] and len(fields[-1]) != 6:
                raise InputError(f"line {place} ends in {fields[-1]}, not in a month as YYYYMM")
            ids.append(fields[0])
    values, counts, variance = np.split(np.reshape(rows, (len(ids), 9)), 3, axis=1)
    return BiasCoefficients(
        tuple(ids),
        GSI_PREDICTORS,
        values,
        diagonal(variance),
        counts[:, 0],
        np.array([_first_of(month) for month in months], NO_TIME.dtype),
        relative=any(line.strip() == _RELATIVE for _, line in comments),
        origin="gsi",
        _gsi=GsiLayout(numbers, counts, months, comments),
    )


def _first_of(month: int) -> np.datetime64:
    if month == _NO_MONTH or not 1 <= month % 100 <= 12 or month < 0:
        return NO_TIME
    return np.datetime64(f"{month // 100:04d}-{month % 100:02d}")


def gsi_text(coefficients: BiasCoefficients) -> str:
    values, variance = as_polynomial(coefficients, "GSI's format")
    ids, layout = coefficients.aircraft, coefficients._gsi
    if layout is None or len(layout.number) != len(ids):
        ids, layout = _as_gsi_sees(ids), None
    order = [k for k, name in enumerate(ids) if name]
    if lost := [name for name, own in zip(coefficients.aircraft, ids, strict=True) if not own]:
        warnings.warn(
            f"GSI's format cannot hold {counted(len(lost), 'id')} that it would misread or take "
            f"for another, such as {min(lost)!r}, so those aircraft are left out; a name that ends "
            "in .json or .nc keeps them",
            stacklevel=3,
        )
    if layout is None:
        order.sort(key=ids.__getitem__)  # GSI searches by first letter
        months = [
            _NO_MONTH if np.isnat(time) else int(str(time.astype("M8[M]")).replace("-", ""))
            for time in coefficients.updated
        ]
        counts = np.pad(coefficients.count[:, None], ((0, 0), (0, 2)))
        comments = [(0, _RELATIVE)] * coefficients.relative + [(0, "! no aircraft")] * (not order)
        number = np.zeros(len(ids), int)
        number[order] = range(1, len(order) + 1)
        layout = GsiLayout(number.tolist(), counts, months, comments)
    numbers = np.concatenate([values, layout.counts, variance], axis=1)
    lines = [
        f" {ids[k]:<10} {layout.number[k]:5d} {' '.join(map(_field, numbers[k]))} "
        f"{layout.month[k]:7d}"
        for k in order
    ]
    for place, comment in reversed(layout.comments):
        lines.insert(place, comment)
    return "\n".join(lines) + "\n"


def _as_gsi_sees(ids: tuple[str, ...]) -> list[str]:
    """Each id cut to the characters that GSI compares; empty where that would not serve."""
    cut = [name[:ID_LENGTH] for name in ids]
    times = Counter(cut)
    return [
        "" if _UNREADABLE.search(short) or (short != name and times[short] > 1) else short
        for name, short in zip(ids, cut, strict=True)
    ]


def _field(number: float) -> str:
    """With fewer decimals where Fortran would print stars."""
    texts = (f"{number:{_WIDTH}.{decimals}f}" for decimals in range(6, -1, -1))
    return next((text for text in texts if len(text) == _WIDTH), f"{number:{_WIDTH}.4e}")
