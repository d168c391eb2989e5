import os
import sys
import time

import pytest

from jaxsplines.reports._formats._bufr._child_process import CrashError, Isolated


@pytest.fixture
def isolated():
    child = Isolated(patience=30)
    yield child
    child.stop()


def test_one_child_serves_until_a_call_ends_it(isolated):
    first = isolated.call(os.getpid)
    assert first != os.getpid()
    assert isolated.call(os.write, 1, b"noise") == 5
    with pytest.raises(ValueError, match="invalid literal"):
        isolated.call(int, "x")
    assert isolated.call(os.getpid) == first
    with pytest.raises(CrashError):
        isolated.call(os.abort)
    assert isolated.call(os.getpid) not in (first, os.getpid())


def test_calls_run_here_if_no_child_can_start(isolated, monkeypatch, tmp_path):
    monkeypatch.setattr(sys, "executable", str(tmp_path / "absent"))
    assert isolated.call(os.getpid) == os.getpid()


def test_a_call_that_hangs_is_ended():
    with pytest.raises(CrashError):
        Isolated(patience=0.2).call(time.sleep, 60)
