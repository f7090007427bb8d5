"""Makes the tests run on the installed package, seeded, and each in a folder of its own."""

import os
import signal
import sys
import tempfile
from itertools import count
from pathlib import Path

import pytest
from hypothesis import settings

# `python -m pytest` puts the checkout first, where it would hide the compiled modules.
sys.path[:] = [entry for entry in sys.path if Path(entry).resolve() != Path(__file__).parents[1]]

# Under nohup, or in the background, commands would inherit these as ignored. A handler is not
# inherited, so they get the default, and the tests themselves go on ignoring the signal.
for number in (signal.SIGINT, getattr(signal, "SIGHUP", signal.SIGINT)):
    if signal.getsignal(number) == signal.SIG_IGN:
        signal.signal(number, lambda *_: None)

settings.register_profile("fountain", derandomize=True, deadline=None, database=None)
settings.load_profile("fountain")

_test_numbers = count()


def pytest_configure(config):
    config.addinivalue_line("markers", "needs(*features): see tests/support/systems.py")


def pytest_runtest_setup(item):
    from support.systems import need

    for marker in item.iter_markers("needs"):
        need(*marker.args)


@pytest.fixture(autouse=True)
def own_state_folder(tmp_path_factory, monkeypatch):
    """Keep what `scrub` remembers out of the user's home, and apart for each test."""
    folder = tmp_path_factory.getbasetemp() / f"state-{next(_test_numbers)}"
    monkeypatch.setenv("XDG_STATE_HOME", str(folder))


@pytest.fixture
def here(tmp_path, monkeypatch):
    """An empty folder, which is the current one."""
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def true_rot(here, monkeypatch):
    """Work on tmpfs, where `decay` can change a file and keep all its times. Ask for this first."""
    if not os.path.isdir("/dev/shm"):
        pytest.skip("there is no tmpfs")
    with tempfile.TemporaryDirectory(dir="/dev/shm") as folder:
        monkeypatch.chdir(folder)
        yield
        monkeypatch.chdir(here)
