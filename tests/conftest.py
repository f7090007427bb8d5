"""Makes the tests run on the installed package, seeded, and each in a folder of its own."""

import sys
from pathlib import Path

import pytest
from hypothesis import settings

# `python -m pytest` puts the checkout first, where it would hide the compiled modules.
sys.path[:] = [entry for entry in sys.path if Path(entry).resolve() != Path(__file__).parents[1]]

settings.register_profile("fountain", derandomize=True, deadline=None, database=None)
settings.load_profile("fountain")


@pytest.fixture
def here(tmp_path, monkeypatch):
    """An empty folder, which is the current one."""
    monkeypatch.chdir(tmp_path)
    return tmp_path
