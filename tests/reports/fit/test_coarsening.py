import numpy as np
import pandas as pd

from jaxsplines.reports._fit._coarsening import LANE_SIZE, Samples, coarsen, pack_examples


def test_examples_are_varied_and_keep_their_truth():
    t = np.arange(900.0)
    one = np.ones_like(t)
    # The "airspeed" is the sample's number, which tells each report's origin.
    track = Samples(
        5000 + t, 10 * t, 40 + t / 900, 5 + t / 700, 270 * one, 9 * one, 10 * one, t, one
    )
    rng = np.random.default_rng(0)
    examples = [coarsen(track, rng) for _ in range(400)]
    lanes, truth = pack_examples(examples)
    mask = np.asarray(lanes.mask)
    assert mask.shape[1] == LANE_SIZE
    assert mask.mean() > 0.9
    names = ("number", "time", "half_gate", "height", "latitude")
    table = pd.DataFrame({name: np.asarray(getattr(lanes, name))[mask] for name in names})
    table = table.assign(true_time=truth["time"][mask], sample=truth["airspeed"][mask])
    each = table.groupby("number")

    assert each.size().tolist() == [len(example.stated_time) for example in examples]
    assert (table["number"].diff() != 0).sum() == len(examples)
    assert each.size().min() == 2
    assert 0.25 < (each.size() <= 8).mean() < 0.6
    assert each["time"].is_monotonic_increasing.all()
    assert (table["true_time"] - table["sample"]).groupby(table["number"]).agg(np.ptp).max() < 1e-3
    by_minute, gate = table["half_gate"] == 30, table["half_gate"]
    assert 0.6 < by_minute.mean() < 0.9
    assert not (table["time"][by_minute] % 60).any()
    assert gate.between(4, 29).any()
    assert (gate > 60).any()
    assert ((table["time"] - table["true_time"]).abs() <= gate + 1e-3)[gate > 3].all()
    assert ((table["height"] - 10 * table["sample"]).abs() <= 15.3).mean() > 0.99
    assert 0.02 < table["latitude"].isna().mean() < 0.2
    assert each["sample"].agg(lambda sample: sample.diff().median()).nunique() > 40
