"""The operator file: named matrices as text that Fortran's list-directed `read` takes.

docs/vertical.md specifies it. Adding an array needs no new version, since readers skip names they
do not know; any other change does.
"""

from pathlib import Path
from typing import Any

import jax
import numpy as np

from ... import vertical
from ..._errors import InputError
from ..._host._files import PathLike, atomic_write
from ..._numerics._arrays import Given, require_type
from ..._status import Status

_HEADING = "jaxsplines-operators 1"


def save_operators(
    operators: vertical.SemiImplicitOperators,
    path: PathLike,
    *,
    integrals: vertical.IntegralOperators | None = None,
    half_levels: Given | None = None,
    allow_unstable: bool = False,
) -> list[str]:
    """Write the file of `jaxsplines operators`, and return the names of its arrays.

    **Arguments:**

    - `operators`: from `vertical.semi_implicit_operators`, best in float64.
    - `path`: the file to write. It appears whole or not at all.
    - `integrals`: unstaggered, for the same levels and order; by default with the default knots.
    - `half_levels`: adds the staggered integral and derivative.
    - `allow_unstable`: write an unstable set too, marked as such, rather than raise `InputError`.
    """
    require_type("operators", operators, vertical.SemiImplicitOperators, "`SemiImplicitOperators`")
    with jax.enable_x64(True):
        t, order = np.asarray(operators.levels, np.float64), operators.order
        integrals = vertical.integral_operators(t, order) if integrals is None else integrals
        status = Status(int(vertical.operator_report(operators, integrals).status))
        if status != Status.OK and not (allow_unstable and status == Status.UNSTABLE):
            raise InputError(f"these operators cannot be saved: {status.message}")
        if integrals.order != order or not np.array_equal(integrals.integrand_levels[1:], t):
            raise InputError("`integrals` must be unstaggered, for the operators' levels and order")
        arrays = _named(operators, "levels knots kappa G S N")
        arrays |= _named(vertical.derivative_operators(t, max(order, 3)), "d_star L_star")
        arrays |= _named(integrals, "integral derivative")
        if half_levels is not None:
            staggered = vertical.integral_operators(t, order, half_levels=half_levels)
            arrays["half_levels"] = staggered.integral_levels
            arrays |= _named(staggered, "integral derivative", prefix="half_")
    with atomic_write(path) as draft, draft.open("w", encoding="ascii", newline="\n") as file:
        file.write(f"{_HEADING}\n{len(t)} {order} {int(status == Status.OK)} {len(arrays)}\n")
        for name, array in arrays.items():
            rows, columns = (*array.shape, 1, 1)[:2]
            file.write(f"{name} {rows} {columns}\n")
            # Digits enough to read back every float64 exactly.
            np.savetxt(file, np.asarray(array, np.float64).ravel(order="F"), fmt="% .16e")
    return list(arrays)


def _named(result: Any, names: str, prefix: str = "") -> dict[str, Any]:
    return {prefix + name: getattr(result, name) for name in names.split()}


def load_operators(path: PathLike) -> dict[str, Any]:
    """An operator file's `order`, whether it is `stable`, and its float64 NumPy arrays, by name.

    `kappa` is a number and single columns are vectors. Any other file raises `InputError`.
    """
    heading, _, body = Path(path).expanduser().read_text("latin-1").partition("\n")
    if heading != _HEADING:
        raise InputError(f"cannot use {path}: it does not begin with {_HEADING!r}")
    words = iter(body.split())
    try:
        _, order, stable, count = [int(next(words)) for _ in range(4)]
        found: dict[str, Any] = {"order": order, "stable": stable == 1}
        for _ in range(count):
            name, rows, columns = next(words), int(next(words)), int(next(words))
            values = np.array([float(next(words)) for _ in range(rows * columns)])
            found[name] = values if columns == 1 else values.reshape(columns, rows).T
        if not body.endswith("\n") or next(words, None):
            raise ValueError
        return found | {"kappa": found["kappa"].item()}
    except (StopIteration, ValueError, KeyError):
        raise InputError(f"cannot use {path}: it is cut short or damaged") from None
