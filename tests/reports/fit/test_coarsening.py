import numpy as np

from jaxsplines.reports._fit._coarsening import EXAMPLE_SIZE, Samples, coarsen, stack_examples


def test_examples_are_varied_and_keep_their_truth():
    t = np.arange(900.0)
    one = np.ones_like(t)
    # The "airspeed" is the sample's number, which tells each report's origin.
    track = Samples(
        5000 + t, 10 * t, 40 + t / 900, 5 + t / 700, 270 * one, 9 * one, 10 * one, t, one
    )
    rng = np.random.default_rng(0)
    profiles, truth = stack_examples([coarsen(track, rng) for _ in range(400)])
    mask, stated, gate = map(np.asarray, (profiles.mask, profiles.time, profiles.half_gate))
    sample = truth["airspeed"]

    assert mask.sum(axis=1).min() == 2
    assert mask.sum(axis=1).max() == EXAMPLE_SIZE
    assert not (np.diff(stated, axis=1) < 0).any()
    shift = truth["time"] - sample
    assert np.nanmax(np.abs(shift - shift[:, :1])) < 1e-3
    by_minute = gate == 30
    assert 0.7 < by_minute[mask].mean() < 0.95
    assert not (stated[by_minute] % 60).any()
    assert np.abs(stated - truth["time"])[by_minute].max() <= 30
    assert np.mean(np.abs(profiles.height - 10 * sample)[mask] <= 15.3) > 0.99
    assert 0.02 < np.isnan(profiles.latitude)[mask].mean() < 0.2
    assert len(np.unique(np.nanmedian(np.diff(sample, axis=1), axis=1))) > 40
