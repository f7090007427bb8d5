"""Every function checks its arguments in the same way, and names the one at fault."""

import io
import warnings
from fractions import Fraction
from pathlib import Path

import pytest

import fountain
from support.command import chunks, make_file


@pytest.mark.parametrize(
    ("call", "named"),
    [
        (lambda: fountain.protect(None), "path"),
        (lambda: fountain.protect("x", 5), "output"),
        (lambda: fountain.protect("x", keep=3.0), "keep"),
        (lambda: fountain.protect("x", accept=[5], update=True), "accept"),
        (lambda: fountain.encode(5), "source"),
        (lambda: fountain.encode("x", [5]), "dest"),
        (lambda: fountain.encode("x", k=3.0), "k"),
        (lambda: fountain.encode("x", redundancy="30"), "redundancy"),
        (lambda: fountain.send(io.BytesIO(), 5), "sources"),
        (lambda: fountain.send(io.BytesIO(), watch=5), "watch"),
        (lambda: fountain.scrub("x", share="10"), "share"),
        (lambda: fountain.simulate(k=3.0), "k"),
    ],
)
def test_a_wrong_type_is_named(call, named, here):
    make_file("x", 100)
    with pytest.raises(TypeError, match=f"^{named} takes "):
        call()


@pytest.mark.parametrize(
    ("call", "nearest"),
    [
        (lambda: fountain.protect("x", keep=5000), "keep=1000"),
        (lambda: fountain.verify("x", threads=999), "threads=256"),
        (lambda: fountain.scrub("x", share=101), "share=100"),
        (lambda: fountain.encode("x", k=0), "k=1"),
    ],
)
def test_a_value_past_a_limit_comes_with_the_nearest_that_works(call, nearest, here):
    with pytest.raises(fountain.UsageError, match=f"the nearest is {nearest}$"):
        call()


def test_any_real_number_is_taken(here):
    make_file("x", 100)
    assert fountain.encode("x", redundancy=Fraction(50)).m == 5


def test_a_warning_goes_to_the_warnings_module_unless_it_is_taken(here, recwarn):
    make_file("x", 100)
    fountain.encode("x")
    chunks()[0].write_bytes(b"")
    heard = []
    fountain.info("chunks", warn=heard.append)
    assert not recwarn
    fountain.info("chunks")
    assert [str(warning.message) for warning in recwarn] == heard != []


@pytest.mark.parametrize(
    "call",
    [
        lambda amount: fountain.encode("data", "chunks", redundancy=amount),
        lambda amount: fountain.protect("data", redundancy=amount),
        lambda amount: fountain.send(io.BytesIO(), "data", redundancy=amount),
        lambda amount: fountain.Encoder(b"data", redundancy=amount),
    ],
)
def test_a_redundancy_below_one_must_say_that_it_is_in_percent(call, here):
    Path("data").write_bytes(bytes(5000))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        call(fountain.Percent(0.3))
    with pytest.raises(fountain.UsageError, match=r"redundancy=0.3 is ambiguous; write 30 for"):
        call(0.3)
