import pytest
from typer.main import get_command
from typer.testing import CliRunner

from jaxsplines.cli._app import app


@pytest.mark.parametrize("command", get_command(app).commands)
def test_help_fits_80_columns_and_shows_an_example(command):
    text = CliRunner().invoke(app, [command, "--help"], env={"COLUMNS": "80"}).output
    assert any(line.strip().startswith(f"jaxsplines {command} ") for line in text.splitlines())
    assert "…" not in text
    assert "bool" not in text.lower()
