"""Each public function's docstring names its keywords."""

import inspect
import re

import pytest

import fountain

SHARED = {"sources", "set", "match", "cluster", "threads", "sync", "dry_run", "progress", "warn"}
"""docs/api.md explains these once."""
FUNCTIONS = [n for n in (*fountain.__all__, "open") if inspect.isfunction(getattr(fountain, n))]


@pytest.mark.parametrize("name", sorted({*FUNCTIONS, "Encoder", "Decoder"}))
def test_a_docstring_names_every_keyword(name):
    function = getattr(fountain, name)
    named = set(re.findall(r"`(\w+)", function.__doc__))
    assert set(inspect.signature(function).parameters) - SHARED - named == set()
