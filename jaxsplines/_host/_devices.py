"""Where a job's kernels run, and in what precision."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import jax

from .._errors import InputError, require_one_of

_PRECISIONS = ("float64", "float32")


class Placement(NamedTuple):
    """Devices of one platform, and the name of a dtype."""

    devices: tuple[Any, ...]
    precision: str

    @classmethod
    def choose(cls, kind: str | None, precision: str | None) -> "Placement":
        """All devices of a `kind`; or else JAX's default device if one is set, or all it has.

        A TPU only emulates float64.
        """
        default = None if kind else jax.config.jax_default_device  # pyright: ignore
        try:
            if isinstance(default, str):
                default = jax.local_devices(backend=default)[0]
            devices = tuple(jax.devices(kind)) if default is None else (default,)
        except RuntimeError as error:
            raise InputError(
                f"JAX finds no {kind or default or 'usable'} device; use cpu, or install the cuda "
                "or tpu extra"
            ) from error
        if precision is None:
            precision = "float32" if devices[0].platform == "tpu" else "float64"
        require_one_of("precision", precision, _PRECISIONS)
        return cls(devices, precision)

    @property
    def platform(self) -> str:
        return self.devices[0].platform

    def local(self) -> "Placement":
        """Without the devices of other processes."""
        own = (d for d in self.devices if d.process_index == jax.process_index(d.client))
        return self._replace(devices=tuple(own))

    @contextmanager
    def scope(self) -> Iterator[None]:
        """This precision and the first local device, for the calling thread alone."""
        with (
            jax.enable_x64(self.precision == "float64"),
            jax.default_device(self.local().devices[0]),
        ):
            yield
