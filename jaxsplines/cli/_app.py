"""The commands, and the one place where a user's mistake becomes a line and an exit code."""

import gc
import re
import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Annotated, Any

import typer
from typer.core import TyperCommand, TyperGroup

from .._errors import InputError, MissingExtraError
from .._host._version import __version__
from ._bias import bias
from ._demo import demo
from ._fit import fit
from ._operators import operators
from ._recover import recover
from ._verify import verify

_NO_MEMORY = re.compile("RESOURCE_EXHAUSTED|out of memory|can't start new thread", re.IGNORECASE)


class _PlainSwitches:
    """Typer would print a type beside an option that takes no value."""

    def get_params(self, ctx: Any) -> list[Any]:
        params = super().get_params(ctx)  # pyright: ignore[reportAttributeAccessIssue]
        for param in params:
            if getattr(param, "is_flag", False):
                param.metavar = ""
        return params


class _Group(_PlainSwitches, TyperGroup): ...


class _Command(_PlainSwitches, TyperCommand): ...


app = typer.Typer(
    cls=_Group,
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for command in (recover, bias, demo, fit, operators, verify):
    app.command(cls=_Command)(command)


def _show_version(asked: bool) -> None:
    if asked:
        typer.echo(f"jaxsplines {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option("--version", help="Show the version.", callback=_show_version, is_eager=True),
    ] = False,
) -> None:
    """Recover the speeds behind aircraft weather reports, and correct their temperatures.

    \b
    Examples:
      jaxsplines demo
      jaxsplines recover reports.bufr -o speeds.csv
      jaxsplines bias speeds.csv -o corrected.csv
    """


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command with these arguments, or with those of the process."""
    # Imports and tracing make millions of lasting objects, which Python would keep examining.
    gc.set_threshold(100_000)
    try:
        with _tidy_on_termination():
            app(arguments, prog_name="jaxsplines")
    except (InputError, MissingExtraError, OSError) as error:
        message = " ".join(str(error).splitlines())
    except (MemoryError, RuntimeError) as error:
        if not (isinstance(error, MemoryError) or _NO_MEMORY.search(str(error))):
            raise
        message = "out of memory; give fewer reports at once, or for recover use --output-dir"
    else:
        return
    typer.echo(f"jaxsplines: {message}", err=True)
    sys.exit(1)


@contextmanager
def _tidy_on_termination() -> Iterator[None]:
    """A scheduler's SIGTERM unwinds as an error does, so that no draft is left."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)
