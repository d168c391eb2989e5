import re

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

from jaxsplines.cli import main
from jaxsplines.flights import JointParameters, Profile, fit_joint_parameters
from jaxsplines.flights._joint._fitting import _loss_and_gradient, _map_scalars
from jaxsplines.reports import load_parameters, save_parameters
from jaxsplines.reports._fit._coarsening import Samples, coarsen, pack_examples
from jaxsplines.reports._fit._training import BATCH_SIZE


@pytest.fixture
def flights(tmp_path):
    """Five slow aircraft whose positions and wavering climbs are given every two seconds."""
    t = np.arange(1, 900, 2.0)
    tables = [
        pd.DataFrame(
            {
                "aircraft": f"slow {i}",
                "time": pd.Timestamp("2022-03-01") + pd.to_timedelta(t, unit="s"),
                "height": 200 + 3 * t + 40 * np.sin(t / 40 + i),
                "latitude": 10 + i + 45 * t / 111_195,
                "longitude": 20.0,
                "wind_direction": 0.0,
                "wind_speed": 0.0,
                "indicator": 45.0,
                "knots": 450.0,
            }
        )
        for i in range(5)
    ]
    pd.concat(tables).to_csv(tmp_path / "flights.csv", index=False)
    return tmp_path / "flights.csv"


@pytest.mark.slow
def test_fitting_improves_on_held_out_flights(flights, tmp_path, capsys):
    start, fitted = tmp_path / "start.json", tmp_path / "fitted.json"
    save_parameters(JointParameters.untrained(jax.random.key(0)), start)
    options = ["--airspeed", "indicator", "--steps", "8", "--parameters", str(start)]
    with pytest.raises(SystemExit) as ending:
        main(["fit", str(flights), "-o", str(fitted), *options])
    printed = capsys.readouterr()
    assert ending.value.code == 0, printed.err
    assert "Flights: 4 fitted, 1 held out" in printed.out
    before, after = map(float, re.findall(r"airspeed, m/s +(\S+) +(\S+)", printed.out)[0])
    assert after < before - 0.2
    assert load_parameters(fitted).airspeed_sd != load_parameters(start).airspeed_sd


@pytest.mark.slow
def test_the_gradient_matches_differences_despite_a_bad_member():
    """This is here, in the command's shapes, to share the slow compilation of its gradient."""
    t = np.arange(900.0)
    climb, speed = 9 + 3 * np.cos(t / 50), 90 + t / 8
    north, zero = np.cumsum(speed) / 111_195, 0 * t
    track = Samples(t, np.cumsum(climb), north, zero, zero, zero, climb, speed, speed)
    rng = np.random.default_rng(0)
    lanes = pack_examples([coarsen(track, rng) for _ in range(250)])
    profiles, truth = jax.tree.map(lambda leaf: np.array(leaf)[:BATCH_SIZE], lanes)
    profiles.height[5, 1] = np.inf
    start = jax.tree.map(lambda leaf: jnp.asarray(leaf, np.float32), JointParameters.default())
    free = _map_scalars(jnp.log, start)
    slopes = jax.tree.leaves(_loss_and_gradient(free, profiles, truth)[1])
    leaves, layout = jax.tree.flatten(free)
    for i, slope in enumerate(map(np.asarray, slopes)):
        size = np.linalg.norm(slope)
        losses = []
        for step in (0.001, -0.001):  # A longer step crosses kinks, and a shorter one is rounding.
            moved = [*leaves[:i], leaves[i] + np.float32(step / size) * slope, *leaves[i + 1 :]]
            losses.append(float(_loss_and_gradient(layout.unflatten(moved), profiles, truth)[0]))
        assert (losses[0] - losses[1]) / 0.002 == pytest.approx(size, rel=0.02, abs=2e-3)


def refusal(capsys, *arguments):
    with pytest.raises(SystemExit) as ending:
        main(["fit", *map(str, arguments)])
    assert ending.value.code == 1
    return capsys.readouterr().err


@pytest.mark.parametrize(
    ("option", "message"),
    [
        (["--airspeed", "tas"], "there is no column 'tas'"),
        (["--airspeed", "knots"], "reaches 450; the recorded airspeed must be in m/s"),
        (["--vertical-speed", "aircraft"], "holds no number"),
    ],
)
def test_a_bad_recorded_column_is_named(flights, tmp_path, capsys, option, message):
    assert message in refusal(capsys, flights, "-o", tmp_path / "p.json", *option)
    assert not (tmp_path / "p.json").exists()


@pytest.mark.slow
def test_minute_timed_flights_are_refused(flights, tmp_path, capsys):
    table = pd.read_csv(flights, parse_dates=["time"])[::10]
    table.assign(time=table["time"].dt.round("min")).to_csv(flights, index=False)
    assert "needs times to the second" in refusal(capsys, flights, "-o", tmp_path / "p.json")


def test_the_input_is_never_overwritten(flights, capsys):
    assert "it is also an input" in refusal(capsys, flights, "-o", flights)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "give the true values"),
        ({"airspeed": np.zeros(3)}, r"`airspeed` must have shape \(2, 3\)"),
        ({"time": np.zeros((2, 3)), "steps": 0}, "at least 1"),
    ],
)
def test_the_array_fit_checks_its_arguments(arguments, message):
    profiles = jax.vmap(Profile)(np.zeros((2, 3)), np.zeros((2, 3)))
    with pytest.raises(ValueError, match=message):
        fit_joint_parameters(profiles, key=jax.random.key(0), **arguments)
