"""Put a mapped batch on the axis that the hardware vectorises, which is the last.

`vmap` puts it first. A batch of 4 x 4 matrices then fills half of a CPU's vector and a 64th of a
TPU's tile. `batch_last` leaves a kernel as a program for one problem through every transformation,
and lays the batch out only when that program is compiled:

- `_primitive` carries the program through `vmap`, `jvp` and `grad`;
- `_derivatives` finds the programs that the last two need;
- `_lowering` fits the batch to the platform, in chunks on a CPU;
- `_evaluate` runs the program's loops and branches on the batch;
- `_operations` gives each plain operation one more axis, and `_matrices` the library's algebra;
- `_values` holds what those rules are written with;
- `_programs` reads JAX's programs, and finds which values differ between members.
"""

from ._primitive import batch_last
from ._values import LARGEST_MATRIX, unfused

__all__ = ["LARGEST_MATRIX", "batch_last", "unfused"]
