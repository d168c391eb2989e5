"""Process-wide JAX settings, which only the command may change."""

import atexit
import gc
import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import typer

from .._errors import InputError
from .._host._cache import evict

# Up to this many reports, optimising a kernel takes seconds and saves hundredths of a second.
_FEW_REPORTS = 15_000


def start_jax(*, load_early: bool = False) -> None:
    """Turn on the compilation cache, and join the other hosts of a distributed run.

    With `load_early`, a stored kernel then loads on another core while the caller goes on.
    """
    import jax

    # Collecting JAX's objects on the way out would take a tenth of a short run.
    atexit.register(gc.freeze)
    if jax.config.values["jax_compilation_cache_dir"] is None and (folder := _cache_folder()):
        jax.config.update("jax_compilation_cache_dir", str(folder))
        evict(folder, "*-cache")  # JAX's own entries; `recover` sees to its kernels
    # JAX would otherwise skip whatever compiles in under a second.
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)

    coordinator = os.environ.get("JAXSPLINES_COORDINATOR")
    if coordinator and not jax.distributed.is_initialized():
        jax.distributed.initialize(
            coordinator,
            num_processes=_count("JAXSPLINES_PROCESSES", "SLURM_NTASKS"),
            process_id=_count("JAXSPLINES_PROCESS", "SLURM_PROCID"),
            # The default would listen on every interface.
            coordinator_bind_address=coordinator,
            cluster_detection_method="deactivate",
        )
    if load_early and jax.device_count() == 1:
        from .._host._compiled import load_latest_early

        load_latest_early(jax.devices()[0])


@contextmanager
def compiling_for(reports: int | None, *, shown: bool, device: str | None = None) -> Iterator[None]:
    """Compile with the effort that so many reports deserve, and say so if there is a wait."""
    import jax

    from .._host._devices import Placement

    option = "jax_disable_most_optimizations"
    log, notice = logging.getLogger("jaxsplines"), _Notice()
    was_quick, level = jax.config.values[option], log.level
    is_few = reports is not None and reports <= _FEW_REPORTS
    if is_few and Placement.choose(device, None).platform == "cpu":
        jax.config.update(option, True)
    if shown:
        log.addHandler(notice)
        log.setLevel(logging.INFO)
    try:
        yield
    finally:
        jax.config.update(option, was_quick)
        log.removeHandler(notice)
        log.setLevel(level)


class _Notice(logging.Handler):
    """Prints the library's word that it is compiling, once however many shapes it compiles."""

    given = False

    def emit(self, record: logging.LogRecord) -> None:
        if not self.given:
            typer.echo(record.getMessage(), err=True)
        self.given = True


def _cache_folder() -> Path | None:
    """The user's cache folder, or `None` if it cannot be written: the cache is only a saving."""
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxsplines"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return None
    return folder if os.access(folder, os.W_OK) else None


def _count(name: str, slurm_name: str) -> int:
    text = os.environ.get(name, os.environ.get(slurm_name, ""))
    if not text.isdecimal():
        raise InputError(f"JAXSPLINES_COORDINATOR is set, so {name} must be a number, not {text!r}")
    return int(text)
