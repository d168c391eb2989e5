"""The time and memory that the command takes to read, recover and annotate a large IODA file.

python -m bench.annotate [--size 1000000] [--reports reports.csv]
"""

import argparse
import tempfile
from pathlib import Path

import netCDF4

from jaxsplines.reports import write_reports

from .command import measure
from .flights import add_reports_option, load_reports, repeated
from .timing import describe_machine, print_table


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_reports_option(parser)
    parser.add_argument("--size", type=int, default=1_000_000, help="the number of reports")
    options = parser.parse_args()
    print(describe_machine())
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
            rates = file["MetaData/instantaneousAltitudeRate"][:].count()
        row = [f"{len(table):,}", f"{source.stat().st_size / 1e6:.0f}", f"{rates:,}"]
    header = ["reports", "file, MB", "rates in the copy", "first run, s", "peak memory, MB"]
    print_table(header, [[*row, f"{seconds:.0f}", f"{megabytes:,.0f}"]])


if __name__ == "__main__":
    main()
