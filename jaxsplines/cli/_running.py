"""What the commands on reports share: checks before the work, and words during and after it."""

import sys
import time
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import combinations
from pathlib import Path
from typing import TYPE_CHECKING, Any

import typer

from .._errors import InputError
from .._host._destinations import STREAM, check_figure_path, check_table_path
from .._host._files import check_output, same_file

if TYPE_CHECKING:
    import pandas as pd

_LOG_SECONDS = 15.0
_MOST_NOTES = 12


def protected_paths(inputs: Sequence[str], *others: Path | None) -> list[str]:
    """The files that no output may replace."""
    paths = ["/dev/stdin" if path == STREAM else path for path in inputs]
    return paths + [str(path) for path in others if path]


def check_destinations(
    table: Path,
    protected: Sequence[str],
    *,
    figures: Sequence[Path | None] = (),
    others: Sequence[Path | None] = (),
) -> None:
    """Refuse, before any work is done, outputs that could not be written. `None` is no output."""
    check_table_path(table, inputs=protected)
    for first, second in combinations(filter(None, [table, *figures, *others]), 2):
        if same_file(first, second):
            raise InputError(f"{second} is named for two outputs")
    for path in filter(None, figures):
        check_figure_path(path, inputs=protected)
    for path in filter(None, others):
        if str(path) == STREAM:
            raise InputError("only --output can be -, for standard output")
        check_output(path, inputs=protected)


@contextmanager
def plain_warnings() -> Iterator[None]:
    """Print each of the library's warnings, such as that on restricted reports, as one line."""
    shown: set[str] = set()

    def show(message: Warning | str, *_: object, **__: object) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            typer.echo(f"warning: {message}", err=True)

    with warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        warnings.filterwarnings("ignore", "the input keeps its own")  # the summary says so
        warnings.showwarning = show
        yield


@contextmanager
def progress_bar(*, shown: bool) -> Iterator[Callable[[int, int], None] | None]:
    """A bar on a terminal. A log gets a line now and then, once the run has proved long."""
    if not shown:
        yield None
    elif sys.stderr.isatty():
        from rich.console import Console
        from rich.progress import Progress

        with Progress(console=Console(stderr=True), transient=True) as bar:
            task = bar.add_task("Recovering", total=None)
            yield lambda done, total: bar.update(task, completed=done, total=total)
    else:
        last = time.monotonic()

        def log(done: int, total: int) -> None:
            nonlocal last
            if time.monotonic() - last >= _LOG_SECONDS and 0 < done < total:
                typer.echo(f"Recovering: {done / total:.0%}", err=True)
                last = time.monotonic()

        yield log


def say(lines: Iterable[str], *, on_stderr: bool = False) -> None:
    """Print the lines, escaping any character that the locale lacks."""
    encoding = (sys.stderr if on_stderr else sys.stdout).encoding or "utf-8"
    text = "\n".join(lines).rstrip().encode(encoding, "backslashreplace").decode(encoding)
    typer.echo(text, err=on_stderr)


def summary(result: "pd.DataFrame") -> list[str]:
    """How many reports got an estimate, and how many have each status."""
    settings = result.attrs["recover"]
    ours = {name: result[used] for name, used in settings["names"].items()}
    lines = [
        f"{len(result):,} reports in {ours['profile'].nunique():,} profiles, method "
        f"{settings['method']}: {ours['vertical_speed'].count():,} with a vertical speed, "
        f"{ours['airspeed'].count():,} with an airspeed"
    ]
    counts = ours["status"].value_counts()
    lines += [f"{count:>11,}  {status}" for status, count in counts.items()]
    if renamed := [used for name, used in settings["names"].items() if used != name]:
        lines.append(f"The input keeps its own column names; results are in {', '.join(renamed)}")
    return lines + [f"Estimated {where_run(settings)}"] * bool(settings["devices"])


def archive_summary(listing: "pd.DataFrame", folder: Path) -> list[str]:
    """The same for a process's share of an archive."""
    settings, counts = listing.attrs["recover"], listing.sum(numeric_only=True).to_dict()
    kept = counts.get("kept", 0)
    # A note begins with its file's name and size.
    notes = Counter(
        part for note in listing["notes"] for part in note.partition("\n")[0].split("; ")[1:]
    )
    lines = [f"{count:>7,} of the inputs: {note}" for note, count in notes.most_common(_MOST_NOTES)]
    lines += [
        f"{counts.get('reports', 0):,} reports, method {settings['method']}: "
        f"{counts.get('with_vertical_speed', 0):,} with a vertical speed, "
        f"{counts.get('with_airspeed', 0):,} with an airspeed"
    ]
    lines += [f"Estimated {where_run(settings)}"] * bool(settings["devices"])
    return [
        *lines,
        f"Results in {folder}: {len(listing) - kept:,} written, {kept:,} already up to date",
    ]


def where_run(settings: dict[str, Any]) -> str:
    """The precision, and each device with its number of reports."""
    devices = ", ".join(f"{name} ({count:,})" for name, count in settings["devices"].items())
    return f"in {settings['precision']} on {devices}"
