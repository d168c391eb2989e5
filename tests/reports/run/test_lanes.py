import numpy as np
import pandas as pd
import pytest

from jaxsplines import recover
from jaxsplines._host._devices import Placement
from jaxsplines.flights import JointParameters
from jaxsplines.reports._profiles import _splitting
from jaxsplines.reports._profiles._outcomes import Outcome
from jaxsplines.reports._profiles._sorting import SortedReports
from jaxsplines.reports._run._kernels import Estimates, JointKernel, SlalomKernel
from jaxsplines.reports._run._planning import capacity
from jaxsplines.reports._run._runner import run_kernel

KERNELS = {
    "joint": JointKernel(JointParameters.default()),
    "slalom": SlalomKernel(np.asarray(120.0), "smoothed-speed"),
}


def climbs(sizes):
    """Minute-timed climbs of so many reports each; all but the heights of one time are sorted."""
    rng, count = np.random.default_rng(0), sum(sizes)
    run = np.repeat(np.arange(len(sizes)), sizes)
    seconds = 40 * np.concatenate([np.arange(size) for size in sizes]) + rng.uniform(0, 5, count)
    return SortedReports(
        row=np.arange(count),
        run=run,
        time=(1_700_000_040 + 60 * (run + np.rint(seconds / 60).astype(int))) * 10**6,
        height=np.round(300 + seconds * (2 + run % 5)),
        latitude=np.round(run % 60 + seconds / 900, 2),
        longitude=np.round(seconds / 1500, 2),
        wind_direction=rng.uniform(250, 290, count),
        wind_speed=rng.uniform(5, 20, count),
        half_gate=np.full(count, 30.0),
    )


def estimates(method, reports, rows):
    values = Estimates(*np.full((len(Estimates._fields), rows), np.nan))
    outcome, _ = run_kernel(KERNELS[method], reports, Placement.choose("cpu", None), values)
    return np.transpose(values)[reports.row], outcome


def reports_by_device(chunks, sizes, devices):
    counts = np.zeros(devices)
    for profiles, start, shape in chunks:
        np.add.at(counts, start * devices // np.prod(shape), np.take(sizes, profiles))
    return counts


@pytest.mark.parametrize("platform", ["cpu", "gpu"])
@pytest.mark.parametrize("devices", [1, 3])
@pytest.mark.parametrize("method", KERNELS)
def test_chunks_hold_every_profile_whole_and_once(method, devices, platform):
    sizes = np.array([*np.random.default_rng(0).integers(2, 90, 1600), 272, 273, 700, 20_000])
    chunks = KERNELS[method].plan(climbs(sizes), capacity(platform), devices)
    assert sorted(np.concatenate([chunk.profiles for chunk in chunks])) == [*range(len(sizes))]
    for profiles, start, (lanes, length) in chunks:
        order = np.argsort(start)
        first, last = start[order], (start + sizes[profiles] - 1)[order]
        assert lanes % devices == 0
        assert (first // length == last // length).all()
        assert (np.append(first[1:], lanes * length) > last).all()
        assert method == "joint" or not (first % length).any()


@pytest.mark.parametrize("devices", [1, 8])
@pytest.mark.parametrize(("method", "least"), [("joint", 0.85), ("slalom", 0.4)])
def test_every_accelerator_gets_an_equal_share_of_full_lanes(method, least, devices):
    sizes = np.random.default_rng(0).lognormal(3.2, 0.7, 20_000).astype(int).clip(3, 250)
    sizes = np.append(sizes, [400] * 60)
    chunks = KERNELS[method].plan(climbs(sizes), capacity("gpu"), devices)
    assert sizes.sum() > least * sum(np.prod(chunk.shape) for chunk in chunks)
    np.testing.assert_allclose(
        reports_by_device(chunks, sizes, devices), sizes.sum() / devices, 0.01
    )
    assert method == "slalom" or len(chunks) == 1


def test_a_profile_just_too_long_for_a_lane_takes_a_slightly_longer_one():
    chunks = KERNELS["joint"].plan(climbs([273] + [30] * 900), capacity("cpu"), 1)
    assert [chunk.shape[1] for chunk in chunks] == [408] + [272] * 6


def test_a_table_of_no_profiles_has_no_chunks():
    nothing = climbs([3]).take(np.arange(0))
    assert [kernel.plan(nothing, capacity("cpu"), 2) for kernel in KERNELS.values()] == [[], []]


def test_the_joint_method_fills_chunks_of_one_shape():
    reports = climbs(np.random.default_rng(0).geometric(1 / 12, 9000) + 1)
    chunks = KERNELS["joint"].plan(reports, capacity("cpu"), 1)
    (shape,) = {chunk.shape for chunk in chunks}
    assert (len(chunks) - 1) * np.prod(shape) < 1.01 * len(reports.row)


def test_slalom_has_one_shape_for_a_small_table_and_room_for_every_gate_edge():
    reports = climbs([2, 20, 40, 100])
    assert len(KERNELS["slalom"].plan(reports, capacity("cpu"), 1)) == 1
    apart = reports._replace(time=reports.row * 10**8)
    assert max(chunk.shape[1] for chunk in KERNELS["slalom"].plan(apart, capacity("cpu"), 1)) >= 200


@pytest.mark.parametrize("method", KERNELS)
def test_a_profile_gives_what_it_gives_alone_even_beside_bad_ones(method):
    reports = climbs([9, 30, 4, 17, 9, 12, 25, 6, 9, 30])
    reports.height[reports.run == 1] = np.nan
    reports.time[reports.run == 3] *= -1
    reports.half_gate[reports.run == 5] = np.inf
    for column in (reports.latitude, reports.wind_speed, reports.height):
        column[reports.run == 7] = 1e300
    rows = len(reports.row)
    together, outcome = estimates(method, reports, rows)
    bad = np.isin(reports.run, [1, 3, 5, 7])
    np.testing.assert_array_equal(outcome & Outcome.FAILED > 0, bad)
    np.testing.assert_array_equal(np.isnan(together[:, 1]), bad)
    for run in (0, 2, 4, 6, 9):
        alone, _ = estimates(method, reports.without(reports.run != run), rows)
        np.testing.assert_allclose(together[reports.run == run], alone, rtol=1e-10, atol=1e-10)


@pytest.mark.parametrize("method", KERNELS)
def test_a_table_in_blocks_gives_what_it_gives_whole(method, monkeypatch):
    reports = climbs([9, 1, 30, 4, 60, 1, 1, 12])
    table = pd.DataFrame(reports._asdict()).drop(columns=["row", "half_gate"])
    table = table.assign(aircraft=table.pop("run"), time=reports.time.view("datetime64[us]"))
    table.loc[20, "height"] = 9000
    table.loc[80:103, "time"] += pd.Timedelta(hours=2)
    table = pd.concat([table, table[::11]]).sample(frac=1, random_state=0)
    whole, blocks = recover(table, method), []
    monkeypatch.setattr(_splitting, "_BLOCK_REPORTS", 10)
    monkeypatch.setattr(_splitting, "on_cores", lambda f, rows: blocks.extend(rows) or map(f, rows))
    pd.testing.assert_frame_equal(recover(table, method), whole, rtol=1e-10, atol=1e-10)
    assert whole["profile"].max() == 8
    assert len(blocks) > 3


def test_progress_counts_up_to_the_reports_to_fit():
    reports, calls = climbs([100] * 100), []
    table = pd.DataFrame(
        {"aircraft": reports.run, "time": reports.time // 10**6, "height": reports.height}
    )
    recover(table, "slalom", progress=lambda *counts: calls.append(counts))
    assert len(calls) > 3
    assert calls == sorted(calls)
    assert (calls[0], calls[-1]) == ((0, 10_000), (10_000, 10_000))
