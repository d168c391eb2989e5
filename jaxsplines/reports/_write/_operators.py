"""The operator file: named matrices as text that Fortran's list-directed `read` takes.

docs/vertical.md specifies it. Adding an array needs no new version, since readers skip names they
do not know; any other change does.
"""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from jaxtyping import ArrayLike

FORMAT_VERSION = 1


def write_operator_file(
    path: Path, arrays: Mapping[str, ArrayLike], *, levels: int, order: int, stable: bool
) -> None:
    """Write `arrays` column by column, with digits enough to read back every float64 exactly."""
    with path.open("w", encoding="ascii", newline="\n") as file:
        file.write(f"jaxsplines-operators {FORMAT_VERSION}\n")
        file.write(f"{levels} {order} {int(stable)} {len(arrays)}\n")
        for name, array in arrays.items():
            values = np.asarray(array, np.float64)
            rows, columns = (*values.shape, 1, 1)[:2]
            file.write(f"{name} {rows} {columns}\n")
            np.savetxt(file, values.ravel(order="F"), fmt="% .16e")
