import logging

import pytest


@pytest.fixture(autouse=True)
def no_notice_of_compiling(monkeypatch):
    """Which test compiles first depends on which are run."""
    monkeypatch.setattr(logging.getLogger("jaxsplines"), "disabled", True)
