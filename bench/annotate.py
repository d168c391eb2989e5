"""What it takes to annotate a large IODA file, or to patch a large PREPBUFR file of profiles.

python -m bench.annotate [--size 1000000] [--reports reports.csv | --prepbufr FILE]
"""

import argparse
import tempfile
import time
from datetime import datetime, timedelta
from pathlib import Path

import netCDF4

from jaxsplines.reports import annotate, interpret_reports, recover, write_reports
from jaxsplines.reports._formats._bufr._messages import split_messages

from .command import measure
from .flights import add_reports_option, load_reports, repeated
from .timing import best_seconds, describe_machine, print_table


def many_cycles(sample: Path, size: int) -> bytes:
    """The sample's messages, of edition 3, again and again under later dates."""
    messages = [message for message in split_messages(sample.read_bytes()) if message]
    parts = [message.content for message in messages if message.layout.category == 11]
    data = [message.content for message in messages if message.layout.category != 11]
    for copy in range(-(-size // len(interpret_reports(sample)))):
        date = datetime(2001, 1, 1) + timedelta(hours=12 * copy)
        stamp = bytes([date.year - 2000, date.month, date.day, date.hour])
        parts += [content[:20] + stamp + content[24:] for content in data]
    return b"".join(parts)


def patch_prepbufr(sample: Path, size: int) -> None:
    with tempfile.TemporaryDirectory() as name:
        source, copy = Path(name, "profiles"), Path(name, "copy")
        source.write_bytes(many_cycles(sample, size))
        start = time.perf_counter()
        reports = interpret_reports(source)
        reading, result = time.perf_counter() - start, recover(reports)
        calls = (lambda: recover(reports)), (lambda: annotate(result, source, copy))
        turns = [[best_seconds(call, 1) for call in calls] for _ in range(3)]
        estimating, patching = map(min, zip(*turns, strict=True))
    row = [f"{len(result):,}", *(f"{seconds:.2f}" for seconds in (reading, estimating, patching))]
    header = ["levels", "reading, s", "estimating, s", "patching, s", "over estimating"]
    print_table(header, [[*row, f"{patching / estimating:.2f}"]])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_reports_option(parser)
    parser.add_argument("--size", type=int, default=1_000_000, help="the number of reports")
    parser.add_argument("--prepbufr", type=Path, help="a small file of profiles, to be repeated")
    options = parser.parse_args()
    print(describe_machine())
    if options.prepbufr:
        return patch_prepbufr(options.prepbufr, options.size)
    reports = load_reports(options.reports)
    table = repeated(reports, -(-options.size // len(reports))).iloc[: options.size]
    table = table.assign(temperature=288.15 - 0.0065 * table["height"])
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        source, copy = folder / "aircraft.nc", folder / "copy.nc"
        write_reports(table, source, layout="ioda")
        command = ["recover", source, "-o", folder / "out.csv", "--annotate", copy, "--quiet"]
        seconds, megabytes = measure("-m", "jaxsplines", *command, cache=folder)
        with netCDF4.Dataset(copy) as file:
            rates = (file["MetaData/instantaneousAltitudeRateSource"][:] == 2).sum()
        row = [f"{len(table):,}", f"{source.stat().st_size / 1e6:.0f}", f"{rates:,}"]
    header = ["reports", "file, MB", "rates in the copy", "first run, s", "peak memory, MB"]
    print_table(header, [[*row, f"{seconds:.0f}", f"{megabytes:,.0f}"]])


if __name__ == "__main__":
    main()
