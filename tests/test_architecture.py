"""Imports point one way, and importing costs and changes as little as it can."""

import ast
import subprocess
import sys
from importlib.util import resolve_name
from pathlib import Path

import pytest

import jaxsplines

ROOT = Path(jaxsplines.__file__).parent
KERNELS = {"splines", "control", "vertical", "thompson", "flights", "bias"}
SHARED = {"_numerics", "_host"}
MAY_IMPORT = {
    "_numerics": set(),
    "_host": {"_numerics"},
    "splines": {"_numerics"},
    "control": {"_numerics"},
    "thompson": {"_numerics"},
    "vertical": {"_numerics", "splines"},
    "flights": {"_numerics", "splines"},
    "bias": {"_numerics"},
    "checks": {"_numerics", *KERNELS},
    "reports": {*SHARED, "vertical", "flights", "bias"},
    "plots": {*SHARED, "reports", "flights", "splines"},
    "cli": {*SHARED, "reports", "plots", "checks", *KERNELS},
}
HOST_LIBRARIES = {
    "pandas",
    "matplotlib",
    "xarray",
    "netCDF4",
    "eccodes",
    "earth2bufr",
    "pyarrow",
    "h5py",
    "pyodc",
    "codc",
    "typer",
    "rich",
}


def imported_names(path):
    package = ".".join(path.relative_to(ROOT.parent).parts[:-1])
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("layer", MAY_IMPORT)
def test_imports_point_one_way(layer):
    paths = list((ROOT / layer).rglob("*.py"))
    assert paths
    for path in paths:
        for name in imported_names(path):
            top, second, *_ = *name.split("."), ""
            if top == "jaxsplines" and second in MAY_IMPORT:
                assert second in {layer, *MAY_IMPORT[layer]}, f"{path.name} imports {name}"
            if layer not in ("reports", "plots", "cli"):
                assert top not in HOST_LIBRARIES, f"{path.name} imports {name}"


@pytest.mark.parametrize("layer", sorted(MAY_IMPORT))
def test_a_subpackage_uses_only_the_public_names_of_others(layer):
    for path in (ROOT / layer).rglob("*.py"):
        for name in imported_names(path):
            top, second, third, *_ = *name.split("."), "", ""
            if top == "jaxsplines" and second in MAY_IMPORT.keys() - {layer, *SHARED} and third:
                public = getattr(jaxsplines, second).__all__
                # The plots draw from the record of a result, which is no promise to users.
                assert third in public or (layer, second) == ("plots", "reports"), (
                    f"{path.relative_to(ROOT)} imports {name}"
                )


STAGES = ["_parsing", "_layouts", "_formats", "_interpret", "_profiles", "_run"]


@pytest.mark.parametrize("stage", STAGES)
def test_a_stage_of_the_reports_imports_only_earlier_ones(stage):
    for path in (ROOT / "reports" / stage).rglob("*.py"):
        for name in imported_names(path):
            if name.startswith("jaxsplines.reports."):
                assert name.split(".")[2] in STAGES[: STAGES.index(stage) + 1], f"{path} has {name}"


def test_nothing_imports_the_inside_of_jax_or_the_package_itself():
    for path in ROOT.glob("*/**/*.py"):
        for name in imported_names(path):
            assert not name.startswith(("jax._src", "jaxsplines.__")), f"{path} imports {name}"


def test_every_subpackage_has_a_layer():
    assert {path.parent.name for path in ROOT.glob("*/__init__.py")} == set(MAY_IMPORT)


def test_only_the_errors_and_statuses_stand_outside_a_layer():
    loose = list(ROOT.glob("_[a-z]*.py"))
    assert {path.name for path in loose} == {"_errors.py", "_status.py"}
    assert not [name for path in loose for name in imported_names(path) if "jaxsplines" in name]


def test_help_loads_no_heavy_library_and_importing_changes_no_setting():
    script = """
import contextlib, sys
import jaxsplines.cli
with contextlib.suppress(SystemExit):
    jaxsplines.cli.main(["recover", "--help"])
assert not {"jax", "pandas", "numpy", "matplotlib"} & set(sys.modules)
import jax
before = dict(jax.config.values)
for name in jaxsplines.__all__:
    getattr(jaxsplines, name)
assert all(jax.config.values[name] == value for name, value in before.items())
"""
    subprocess.run([sys.executable, "-c", script], check=True, stdout=subprocess.DEVNULL)
