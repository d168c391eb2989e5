import os

from jaxsplines._host._cache import evict, load, store


def test_what_was_read_lately_outlasts_what_was_written_later(tmp_path):
    for age, name in enumerate("abc"):
        store(tmp_path / name, name.encode() * 1000)
        os.utime(tmp_path / name, (0, age))
    assert load(tmp_path / "a") == b"a" * 1000
    evict(tmp_path, "*", most_bytes=2500)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a", "c"]


def test_a_file_cannot_pass_for_another(tmp_path):
    store(tmp_path / "a", b"content")
    assert load((tmp_path / "a").rename(tmp_path / "b")) is None
    assert load(tmp_path / "a") is None
