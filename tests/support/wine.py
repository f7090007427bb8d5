"""Runs the Windows build of the command from Linux. .ci/windows sets Wine up."""

import os

import pytest

from support.command import run_program

_PYTHON = os.environ.get("FOUNTAIN_TEST_WINE")
PYTHON = ["wine", f"{_PYTHON}/python.exe", "-P"]
needs_wine = pytest.mark.skipif(not _PYTHON, reason=".ci/windows runs it")


def windows(*arguments, code=0, input=b"", env=None, **options):
    """As `support.command.fountain`."""
    argv = ["wine", f"{_PYTHON}/Scripts/fountain.exe", *map(str, arguments)]
    return run_program(argv, code, input, env, **options)
