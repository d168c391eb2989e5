"""What GSI takes from us: the patched profile file, and coefficients that it applies as we do."""

import io

import numpy as np
import pandas as pd
import pytest

pytest.importorskip("eccodes")
pytest.importorskip("earth2bufr")

from jaxsplines import InputError, correct_temperatures, read_reports, recover
from jaxsplines.cli import main
from jaxsplines.reports import annotate, save_coefficients
from jaxsplines.reports._formats._bufr._messages import split_messages
from tests.reports.bias.fleets import airport, later
from tests.reports.centres.files import with_estimates
from tests.reports.formats import prepbufr_messages
from tests.reports.formats.bufr_messages import amdar
from tests.reports.formats.prepbufr_messages import header, level, message, table_messages

OWN = [1.234, None, 1.234, None, -3.0, None, 2.5]


def profiles(rates=OWN, single=(331, 333), markers=None):
    """Levels of unlike lengths, in messages of both types with another between them."""
    levels = [
        level(
            [(300 * n, 1)] * (1 + n % 3),
            events=[(15 - n, 1, 15)] * (n % 4),
            wind=[(1, 2)] * (n % 2),
            drift=(10, 50 + n / 10, n / 60),
            rate=rate,
        )
        for n, rate in enumerate(rates)
    ]
    climb = [*header(kind=433, restriction=128), 3, *levels[0], *levels[1], *levels[2]]
    descent = [*header("N3", kind=533), 2, *levels[5], *levels[6]]
    records = [
        *table_messages(),
        message("AIRCAR", climb),
        message("AIRCFT", header("N2", kind=single[0]) + levels[3]),
        message("ADPSFC", header()),
        message("AIRCAR", [*header("N4", kind=single[1]), 1, *levels[4]], descent),
    ]
    if markers:
        records = [record + b"\0" * (-len(record) % 8) for record in records]
        records = [r.join([len(r).to_bytes(4, markers)] * 2) for r in records]
    return b"".join(records)


def patched(tmp_path, content, rates, **options):
    (source := tmp_path / "in").write_bytes(content)
    result = with_estimates(read_reports(source)).assign(vertical_speed=rates)
    annotate(result.drop(columns="RSRD", errors="ignore"), source, tmp_path / "copy", **options)
    return (tmp_path / "copy").read_bytes()


@pytest.mark.parametrize("markers", [None, "big", "little"])
def test_the_copy_is_the_file_that_would_be_encoded_with_our_rates(markers, tmp_path):
    ours = [10.0004, 65.534, np.nan, -0.0006, np.nan, -65.536, 0]
    expected = [10, 65.534, 1.234, -0.001, -3, -65.536, 0]
    assert patched(tmp_path, profiles(markers=markers), ours) == profiles(expected, markers=markers)


def test_only_single_levels_that_get_a_rate_are_retyped(tmp_path):
    for rates, types in ((4, -5), (431, 533)), ((-4, np.nan), (531, 333)):
        ours = [1, 2, 3, *rates, 6, 7]
        found = patched(tmp_path, profiles(), ours, retype_single_levels=True)
        assert found == profiles(np.nan_to_num(ours, nan=-3).tolist(), types)


def test_widths_and_scales_come_from_the_files_own_tables(tmp_path, monkeypatch):
    ours = [1.25, -2.5, 3, 4, 5, 6, 7]
    before = profiles(), profiles(ours)
    monkeypatch.setitem(prepbufr_messages.TABLE_B, "IALR", [10082, 13, 2, -4096])
    monkeypatch.setitem(prepbufr_messages.TABLE_B, "ZOB", [10007, 19, 0, -1000])
    assert patched(tmp_path, before[0] + profiles(), ours * 2) == before[1] + profiles(ours)


def test_what_stays_wrong_for_gsi_is_warned_of(tmp_path):
    with pytest.warns(UserWarning, match="no room for 1 rate|1 level of profiles") as caught:
        found = patched(tmp_path, profiles(), [70, np.nan, 3, 4, 5, 6, 7])
    assert len(caught) == 2
    assert found == profiles([1.234, None, 3, 4, 5, 6, 7])
    ordinary = b"".join([*table_messages(), prepbufr_messages.single()])
    with pytest.warns(UserWarning, match="not a file of aircraft profiles"):
        patched(tmp_path, ordinary, [1.0])


def with_byte(content, offset, change):
    """Changed in the last message, counting from the start of its data."""
    last = list(split_messages(content))[-1]
    at = last.start + last.data_at + offset
    return content[:at] + bytes([content[at] ^ change]) + content[at + 1 :]


@pytest.mark.parametrize(
    ("damage", "reason"),
    [
        (lambda good: good[:-9], "damaged or truncated"),
        (lambda good: with_byte(good, 5, 1), "does not fit"),
        (lambda good: with_byte(good, 24, 255), "does not fit"),
        (lambda good: good.replace(b"IALR", b"XXXX"), "have no IALR"),
        (lambda good: good.replace(b"+0  -1000      17 ", b"+0  -1000      18 "), "does not fit"),
        (lambda good: good.replace(b"010007ZOB", b"010008ZOB"), "tables are damaged"),
        (lambda good: good.replace(b"\x80?\x00", b"\xc0?\x00"), "compressed"),
        (lambda _: amdar("W", 1, 600), "not PREPBUFR"),
    ],
)
def test_a_file_that_cannot_be_patched_is_refused_before_the_work(damage, reason, tmp_path):
    (source := tmp_path / "in").write_bytes(damage(profiles()))
    with pytest.raises(InputError, match=reason):
        annotate(None, source, tmp_path / "copy")
    assert list(tmp_path.iterdir()) == [source]


def test_a_result_in_another_order_is_refused(tmp_path):
    (source := tmp_path / "in").write_bytes(profiles())
    with pytest.raises(InputError, match="differs from the result's"):
        annotate(with_estimates(read_reports(source))[::-1], source, tmp_path / "copy")
    assert list(tmp_path.iterdir()) == [source]


@pytest.mark.parametrize("backwards", [False, True])
def test_the_command_on_a_file_that_nceps_library_wrote(backwards, shared_data, tmp_path):
    content = (shared_data.parent / "cases" / "centres" / "profiles.prepbufr").read_bytes()
    if backwards:
        messages = list(split_messages(content))
        data = [m.content for m in messages if m.layout.category != 11]
        content = b"".join([m.content for m in messages if m.layout.category == 11] + data[::-1])
    source, output, copy = (tmp_path / name for name in ("in", "out.csv", "copy"))
    source.write_bytes(content)
    with pytest.raises(SystemExit, match="0"):
        main(f"recover {source} -o {output} --annotate {copy} --method slalom -q".split())
    before, after = read_reports(source), read_reports(copy)
    ours = pd.read_csv(output)["vertical_speed"]
    assert ours.notna().sum() > 290
    np.testing.assert_allclose(after["IALR"], ours.fillna(before["IALR"]), atol=0.00051)
    rates = ["IALR", "reported_vertical_speed"]
    pd.testing.assert_frame_equal(after.drop(columns=rates), before.drop(columns=rates))


def test_an_interpolated_level_gets_a_rate_and_changes_no_other():
    def climb(kinds):
        levels = [
            level(
                [(h, 1)],
                [(15 - h / 150 + 9 * (kind == 7), 1, 15)],
                drift=(10, 50, t / 60),
                kind=kind,
            )
            for h, t, kind in kinds
        ]
        subset = [*header(kind=433), len(levels), *(value for own in levels for value in own)]
        return read_reports(io.BytesIO(b"".join([*table_messages(), message("AIRCAR", subset)])))

    measured = [(600 * n + 20 * n**2, n, 6) for n in range(6)]
    expected = recover(climb(measured), "slalom")
    found = recover(climb([*measured, (1630, 2, 7), (9000, 3, 7)]), "slalom")
    np.testing.assert_array_equal(found["vertical_speed"][:6], expected["vertical_speed"])
    assert found["vertical_speed"][6] == pytest.approx(expected["vertical_speed"][2:4].mean())
    assert found["status"][6].startswith("ok; interpolated level, not fitted")
    assert found["status"][7].startswith("no neighbour")
    corrected = correct_temperatures(found.assign(omb=0.0), departure="omb")
    assert corrected.aircraft["reports"].tolist() == [6]


def as_gsi_applies(text, table):
    """By the rules of its `read_prepbufr` and `setupt`; NaN for a tail that it would not find."""
    rows = [line.split() for line in text.splitlines() if not line.startswith("!")]
    listed = pd.DataFrame({row[0]: map(float, row[2:5]) for row in rows}).T
    b = listed.reindex(table.aircraft.str[:8].mask(table.TYP % 100 == 30, "KX130")).to_numpy().T
    w = table.vertical_speed.mask(table.TYP // 10 == 33, 0)
    return b[0] + b[1] * w + b[2] * w**2


def test_gsi_applies_the_bias_that_we_report(tmp_path):
    table, bias = airport(12, 4)
    table["TYP"] = np.select([table.aircraft < "00003", table.index % 5 == 0], [430, 331], 431)
    table["aircraft"] += np.where(table.aircraft > "00008", "-and-more", "")
    prior = None
    for cycle in range(2):
        found = correct_temperatures(later(table, bias, 99 * cycle), departure="omb", prior=prior)
        save_coefficients(found.coefficients, prior := tmp_path / "abias")
        applied = as_gsi_applies(prior.read_text(), table)
        np.testing.assert_allclose(applied, found.table.temperature_bias, atol=2e-3)
    assert found.aircraft.change.notna().all()


def test_long_ids_that_gsi_would_confuse_are_left_out(tmp_path):
    table, _ = airport(6, 2)
    table["aircraft"] = table.aircraft.replace({"00001": "ABCDEFGH1", "00002": "ABCDEFGH2"})
    with pytest.warns(UserWarning, match="2 ids that it would misread or take for another"):
        save_coefficients(correct_temperatures(table).coefficients, tmp_path / "abias")
    assert "ABC" not in (tmp_path / "abias").read_text()
