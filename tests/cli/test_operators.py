import numpy as np
import pytest
import typer
from numpy.testing import assert_allclose, assert_array_equal
from typer.testing import CliRunner

from jaxsplines._errors import InputError
from jaxsplines.cli._operators import operators
from jaxsplines.reports import load_operators, read_levels, save_operators
from jaxsplines.vertical import (
    UnstableOperatorsWarning,
    integral_operators,
    semi_implicit_operators,
)
from tests.vertical.reference import stretched, uniform

app = typer.Typer()
app.command()(operators)


@pytest.fixture
def run(tmp_path):
    def invoke(text, *options):
        (tmp_path / "levels.csv").write_text(text)
        arguments = [str(tmp_path / "levels.csv"), "-o", str(tmp_path / "out.txt"), *options]
        return CliRunner().invoke(app, arguments)

    return invoke


def column(values):
    return "\n".join(map(str, values))


def read_back(path):
    """The file as docs/vertical.md specifies it."""
    lines = iter(path.read_text().splitlines())
    assert next(lines) == "jaxsplines-operators 1"
    *header, count = map(int, next(lines).split())
    arrays = {}
    for _ in range(count):
        name, rows, columns = next(lines).split()
        values = [float(next(lines)) for _ in range(int(rows) * int(columns))]
        arrays[name] = np.reshape(values, (int(rows), int(columns)), order="F")
    assert next(lines, None) is None
    return header, arrays


def test_a_hybrid_table_becomes_a_file_of_exact_matrices(run, tmp_path):
    half = np.linspace(0, 1, 13)
    rows = [f"{n},{80000 * (h - h**2)},{h**2}" for n, h in enumerate(half)]
    result = run(
        column(["# a and b of a test model", "n,a_Pa,b", *rows]), "--surface-pressure", "8e4"
    )
    assert result.exit_code == 0
    assert "real and positive" in result.output
    header, arrays = read_back(tmp_path / "out.txt")
    t = arrays["levels"][:, 0]
    assert header == [12, 4, 1]
    assert_allclose(t, uniform(12))
    assert_array_equal(arrays["G"], semi_implicit_operators(t).G)
    assert_allclose(arrays["half_integral"] @ t, half**2 / 2, atol=1e-14)
    assert_allclose(arrays["L_star"] @ t, 2 * t)


def test_an_unstable_set_is_written_only_on_request(run, tmp_path):
    table, output = column(stretched(12)), tmp_path / "out.txt"
    output.write_text("earlier")
    refused = run(table)
    assert "UNSTABLE" in refused.output
    assert "--optimise-knots" in str(refused.exception)
    assert output.read_text() == "earlier"
    assert run(table, "--allow-unstable").exit_code == 0
    assert read_back(output)[0] == [12, 4, 0]
    assert run(table, "--optimise-knots").exit_code == 0
    assert read_back(output)[0] == [12, 4, 1]


def test_the_papers_form(run, tmp_path):
    run(column(uniform(12)), "--no-repair", "--copy-top", "--optimise-knots", "--allow-unstable")
    arrays = read_back(tmp_path / "out.txt")[1]
    assert abs(arrays["G"][0].sum() + np.log(1 / 24)) > 0.05
    assert abs(arrays["S"][0] @ uniform(12) - 1 / 48) > 1e-3


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("t\n0.1\n0.5\n0.3\n0.9", "unsorted"),
        ("t\n0.1\n0.3\n0.3\n0.9", "repeated"),
        ("t\n0.1\n0.5", "too few levels"),
        ("t\n", "no levels"),
        ("a,b\nhPa,-\n", "no levels"),
        ("a,b\n0,-0.1\n0,0.5\n0,1", "half level 0 is negative"),
        ("t\n0.1\nO.5", "line 3 has 'O.5'"),
        ("a,b\n0,0\n5000,0,5\n0,1", "line 3 has 3 cells"),
        ("a,b\n0,0\n200,0.3\n0,1", "may not be in Pa"),
        ("a,b\n0,0\n20000,0.3", "cut short"),
        ("a,b\n0,1\n20000,0.3\n0,0", "unsorted"),
        ("a,a_hPa,b\n0,0,0", "both 'a' and 'a_hPa'"),
        ("t\n0.1\n#DIV/0!\n0.5", "line 3 has '#DIV/0!'"),
        ("t\n0.1\n\n0.5", "line 3 is empty"),
        ("t\n0.1\nt\n0.5", "line 3 has 't'"),
        ("x,y\n0,0", "no header names the levels"),
    ],
)
def test_a_bad_table_is_refused_with_its_cause(run, tmp_path, text, message):
    error = run(text).exception
    assert isinstance(error, InputError)
    assert "levels.csv: " in str(error) and message in str(error)
    assert not (tmp_path / "out.txt").exists()


@pytest.mark.parametrize(
    "content",
    [
        "n,a [Pa],b\r\n0,0,0\r\n1,2500.5,0.25\r\n,,\r\n2,0,1\r\n".encode("utf-16"),
        "Modèle à 2 niveaux\nA;B\n0;0\n2.500,5;0,25\n0;1".encode("cp1252"),
        b"#  bk   ak (hPa)\n 0 0\n 2.5D-1  25.005\n 1 0",
        b"n,a,b\n-,-,-\n0,0,0\n1,2500.5,0.25\n2,0,1",
        b"a\tb\nhPa\t-\n0\t0\n25.005\t.25\n0\t1",
    ],
)
def test_tables_as_people_save_them(tmp_path, content):
    (tmp_path / "levels").write_bytes(content)
    half = read_levels(tmp_path / "levels", surface_pressure=1e5).half
    assert_allclose(half, [0, 0.275005, 1])


@pytest.mark.parametrize("text", ["# model levels\n0,25\n# levels\n0,5\n\n", "sigma\n0.25,\n0.5,"])
def test_a_lone_column_of_levels(tmp_path, text):
    (tmp_path / "levels").write_text(text)
    assert read_levels(tmp_path / "levels").full.tolist() == [0.25, 0.5]


def test_python_saves_a_sound_set_and_refuses_others(tmp_path):
    path, built = tmp_path / "out.txt", semi_implicit_operators(uniform(12))
    with pytest.warns(UnstableOperatorsWarning):
        unstable = semi_implicit_operators(stretched(12))
    with pytest.raises(InputError, match="not real and positive"):
        save_operators(unstable, path)
    with pytest.raises(InputError, match="`integrals` must be"):
        save_operators(built, path, integrals=integral_operators(stretched(12)))
    assert not path.exists()
    save_operators(built, path)
    assert_array_equal(load_operators(path)["G"], built.G)
    assert_array_equal(load_operators(path)["integral"], integral_operators(uniform(12)).integral)

    whole = path.read_text()
    for damaged in whole[:-4], whole[:999] + "\n", whole + whole, whole.replace("s 1", "s 2", 1):
        path.write_text(damaged)
        with pytest.raises(InputError, match="cannot use"):
            load_operators(path)
