"""The manual's Python and `jaxsplines` commands run, and its links lead somewhere."""

import re
import shlex
import shutil
import subprocess
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

from jaxsplines.cli import main
from jaxsplines.reports import simulated_reports, write_reports
from tests.reports.centres.files import gsi_variables, write_netcdf
from tests.reports.centres.test_gsi import profiles
from tests.reports.formats.bufr_messages import DATE, encode

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]
FENCE = re.compile(r"^```(\w*)\n(.*?)^```", re.S | re.M)


def examples(page):
    blocks = FENCE.findall(page.read_text(encoding="utf-8"))
    return [block for block in blocks if block[0] in ("python", "sh", "fortran")]


@pytest.fixture(scope="module")
def readers_files(tmp_path_factory):
    """Small files under the names that the manual takes a reader to have."""
    folder = tmp_path_factory.mktemp("files")
    reports, _ = simulated_reports(60, seed=0, fleet=10)
    for name, hours in {"aircraft": 0, "06z": 6, "12z": 12, "18z": 18}.items():
        later = reports.assign(time=reports["time"] + pd.Timedelta(hours=hours))
        write_reports(later, folder / f"{name}.nc", layout="ioda")
    (folder / "archive").mkdir()
    for name, first in {"reports": 0, "archive/a": 0, "archive/b": 4}.items():
        values = (
            {"aircraftFlightNumber": flight, "minute": k, "height": 500 * k}
            | {"latitude": 50 + k / 20, "longitude": 8, "airTemperature": 288 - 3.25 * k}
            for flight in ("EU1", "EU2")
            for k in range(first, first + 4)
        )
        messages = (encode([311001], DATE | report) for report in values)
        (folder / f"{name}.bufr").write_bytes(b"".join(messages))
    (folder / "prepbufr.acft_profiles").write_bytes(profiles())
    write_netcdf(folder / "diag_conv_t_ges.nc4", gsi_variables(), date_time=2024012315)
    pd.DataFrame({"t": (np.arange(30) + 0.5) / 30}).to_csv(folder / "levels.csv", index=False)
    seconds = np.arange(1, 600, 2.0)
    flight = {"time": seconds, "height": 200 + 8 * seconds, "latitude": 50 + seconds / 1000}
    flight |= {"longitude": 8, "wind_direction": 0, "wind_speed": 0, "true_airspeed": 111.2}
    flights = (pd.DataFrame(flight | {"aircraft": name}) for name in "ABCDE")
    pd.concat(flights).to_csv(folder / "flights.csv", index=False)
    return folder


@pytest.fixture
def default_settings():
    """JAX as a reader has it. An example may turn x64 on, so this is no context manager."""
    settings = {
        "jax_enable_x64": False,
        "jax_numpy_rank_promotion": "allow",
        "jax_numpy_dtype_promotion": "standard",
    }
    before = {name: jax.config.values[name] for name in settings}
    for name, value in settings.items():
        jax.config.update(name, value)
    yield
    for name, value in before.items():
        jax.config.update(name, value)


def run_command(line):
    words = shlex.split(line, comments=True)[1:]
    words = [
        str(p) for word in words for p in (sorted(Path().glob(word)) if "*" in word else [word])
    ]
    with pytest.raises(SystemExit, match=r"^0$"):
        main([*words, "--steps", "2"] if words[0] == "fit" else words)


def run_fortran(program):
    if not shutil.which("gfortran"):
        pytest.skip("the rest ran, but the page's Fortran needs gfortran")
    Path("example.f90").write_text(program)
    subprocess.run(["gfortran", "example.f90", "-o", "example"], check=True)
    assert float(subprocess.check_output(["./example"]).split()[-1]) < 1e-12


@pytest.mark.slow
@pytest.mark.usefixtures("default_settings")
@pytest.mark.filterwarnings("ignore:.*(RSRD|restricted|no rate)")
@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
def test_examples_run(page, readers_files, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(readers_files, tmp_path / "work"))
    namespace = {"__name__": "example"}
    for language, block in examples(page):
        if language == "python":
            exec(compile(block, page.name, "exec"), namespace)
        elif language == "fortran":
            run_fortran(block)
        else:
            for line in re.findall(r"^jaxsplines .*", block, re.M):
                run_command(line)


def prose(page):
    return FENCE.sub("", page.read_text(encoding="utf-8"))


def test_no_example_is_hidden_from_the_tests_by_indenting_it():
    for page in PAGES:
        assert not re.search(r"^    (jaxsplines|from|import) ", prose(page), re.M), page.name


def anchors(page):
    for heading in re.findall(r"^#+ (.*)", prose(page), re.M):
        yield re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-")


def test_links_lead_somewhere():
    for page in PAGES:
        for name, anchor in re.findall(
            r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", re.sub(r"`[^`\n]*`", "", prose(page))
        ):
            target = page.parent / name if name else page
            assert target.exists(), f"{page.name} links to {name}"
            assert not anchor or anchor in anchors(target), f"{page.name} links to {name}#{anchor}"
