import json
from dataclasses import replace

import jax
import numpy as np
import pytest

from jaxsplines import InputError
from jaxsplines.flights import JointParameters
from jaxsplines.reports import load_parameters, save_parameters


@pytest.fixture
def saved(tmp_path):
    save_parameters(JointParameters.default(), tmp_path / "parameters.json")
    return tmp_path / "parameters.json"


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_no_digit_is_lost(tmp_path, dtype):
    default = JointParameters.default()
    parameters = jax.tree.map(lambda leaf: (np.asarray(leaf) * np.pi).astype(dtype), default)
    save_parameters(parameters, tmp_path / "p.json")
    loaded = jax.tree.map(lambda leaf: leaf.astype(dtype), load_parameters(tmp_path / "p.json"))
    jax.tree.map(np.testing.assert_array_equal, loaded, parameters)


def test_layout_of_version_2(saved):
    """Users keep these files: a change here needs a new version number."""
    document = json.loads(saved.read_text())
    assert (document.pop("format"), document.pop("version")) == ("jaxsplines joint parameters", 2)
    assert {name: np.shape(value) for name, value in document.pop("network").items()} == {
        "course": (32, 59),
        "round_bias": (4, 32),
        "recall": (32, 32),
        "sweep": (32, 28),
        "relay": (24, 32),
        "heed": (32, 32),
        "mix": (32, 32),
        "prior": (15, 32),
        "final": (15, 32),
    }
    assert list(document) == [
        "climb_sd",
        "climb_timescale",
        "airspeed_sd",
        "airspeed_timescale",
        "height_sd",
        "position_sd",
        "heading_timescale",
    ]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            {"version": 3},
            "format version is 3, but this release of jaxsplines reads versions 1 and 2",
        ),
        ({"version": 1}, r"`course` must be finite numbers in shape \(32, 49\)"),
        ({"format": "other"}, "does not hold the joint estimator's parameters"),
        ({"climb_sd": -1}, "`climb_sd` must be positive"),
        ({"climb_sd": "fast"}, "`climb_sd` must be a finite number"),
        ({"height_sd": float("nan")}, "`height_sd` must be a finite number"),
        ({"network": None}, "`course` is missing"),
        ({"network": {"course": [[1, 2], [3]]}}, r"`course` must be finite numbers in shape \(32"),
    ],
)
def test_a_damaged_file_is_refused(saved, change, message):
    saved.write_text(json.dumps({**json.loads(saved.read_text()), **change}))
    with pytest.raises(InputError, match=message):
        load_parameters(saved)


@pytest.mark.parametrize("content", [b"", b"aircraft,time\n", b"\xff\xfe\x00", b"[1]"])
def test_another_kind_of_file_is_refused(tmp_path, content):
    (tmp_path / "other.json").write_bytes(content)
    with pytest.raises(InputError, match=r"cannot use .*other\.json"):
        load_parameters(tmp_path / "other.json")


def test_unusable_parameters_do_not_replace_a_good_file(saved):
    before = saved.read_text()
    with pytest.raises(InputError, match="cannot be saved"):
        save_parameters(replace(JointParameters.default(), climb_sd=np.nan), saved)
    assert saved.read_text() == before
