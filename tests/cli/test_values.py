"""Every ordinary spelling of a value gives the same result, or a message that names the cause."""

import re

import click
import pytest
from click.testing import CliRunner
from hypothesis import given, settings
from hypothesis import strategies as st

from fountain.cli import options, values
from fountain.cli.grouped import GroupedCommand
from support.systems import IS_WINDOWS

SPELLINGS = [
    (options.COUNT, 1000, ["1000", "1_000", "1e3", "+1000", " 1000\r"]),
    (options.COUNT, 2**64 - 1, [str(2**64 - 1)]),
    (options.SIZE, 4096, ["4096", "4k", "4K", "4 KiB", "4096 bytes", "4.096kB"]),
    (options.SIZE, 3 << 19, ["1.5M", "1.5 MiB", "1536K", "1.500M"]),
    (options.SIZE, 4_700_000_000, ["4.7GB", "4.7 gb", "4700MB", "4700000KB", "4.7 Gbytes"]),
    (options.SIZE, 2**53 - 1, [str(2**53 - 1)]),
    (options.RATE, 112500000, ["900Mbit", "900 Mbit/s", "900Mbps", "0.9gbit", "900000 kbits"]),
    (options.RATE, 2 << 20, ["2M", "2MiB/s", "16Mibit", "2M/s"]),
    (options.RATE, 2_000_000, ["2MB", "2MB/s", "2MBps"]),
    (options.PERCENT, 12.5, ["12.5", "12.5%", "12.5 %", "1/8"]),
    (options.PERCENT, 0.5, ["0.5%", "1/200"]),
    (options.SHARE, 0.05, ["0.05", ".05", "5%", "5 %", "1/20", "5e-2"]),
    (options.TARGET, 1e-6, ["1e-6", "1E-06", "0.0001%", "1/1000000"]),
    (options.PERCENT_OR_SIZE, (10, None), ["10", "10%", "1/10"]),
    (options.PERCENT_OR_SIZE, (None, 2 << 30), ["2G", "2 GiB", "2048m", "2147483648B"]),
    (options.DURATION, 5400, ["5400", "90min", "90m", "1.5h", "1.5 Hours", "1h 30m", "1:30:00"]),
    (options.DURATION, 0.2, ["0.2", ".2", "200ms", "0.2 s", "2e-1"]),
    (options.BYTE_RANGE, (1024, 2048), ["1024-2048", "1K-2K", "1k - 2k", "1K:2K", "1K..2K"]),
    (options.BYTE_RANGE, (0, 4096), ["-4096", "0-4K"]),
    (options.BYTE_RANGE, (1 << 30, None), ["1G-"]),
    (options.CODE, "equal-weight", ["Equal_Weight", "equal weight"]),
]


def parse(kind, text, *flags):
    """Return what an option of this type makes of the text, and what it writes to stderr."""
    seen = []

    @click.command()
    @click.option("--value", type=kind)
    @options.common
    def command(value, **_):
        seen.append(value)

    result = CliRunner().invoke(command, [f"--value={text}", *flags], catch_exceptions=False)
    return (seen[0] if seen else None), result.stderr


@pytest.mark.parametrize(("kind", "value", "texts"), SPELLINGS)
def test_ordinary_spellings_give_one_value_and_no_warning(kind, value, texts):
    assert {text: parse(kind, text) for text in texts} == dict.fromkeys(texts, (value, ""))


@pytest.mark.parametrize(
    ("kind", "text", "cause"),
    [
        (options.COUNT, "1.000", "ambiguous; write 1000"),
        (options.COUNT, "2.5", "not a whole number"),
        (options.COUNT, "1,000", "like 1000, with no comma"),
        (options.COUNT, "\uff11", "in ASCII"),
        (options.SIZE, "4.096", "ambiguous; write 4096"),
        (options.SIZE, "1,5M", "with no comma"),
        (options.SIZE, "-4K", "not a size"),
        (options.SIZE, "1.5", "is a unit such as M missing"),
        (options.SIZE, "2Mb", "write 2MB for bytes, or 2Mbit"),
        (options.RATE, "2mb/s", "or 2mbit"),
        (options.SHARE, "0,05", "with no comma"),
        (options.SIZE, "1e999", "too large"),
        (options.SIZE, "5000P", "too large"),
        (options.SIZE, "10%", "not a size"),
        (options.RATE, "100pps", "not a rate"),
        (options.PERCENT, "0.1", "write 10% or 0.1%"),
        (options.PERCENT, "2G", "not a share"),
        (options.PERCENT_OR_SIZE, "lots", "or a size like 2G"),
        (options.SHARE, "5", "did you mean 5%"),
        (options.SHARE, "3/2", "more than all"),
        (options.SHARE, "1/0", "divides by zero"),
        (options.SHARE, "nan", "not a share"),
        (options.DURATION, "1:30", "write 1h30m or 1m30s"),
        (options.DURATION, "2 fortnights", "not a duration"),
        (options.DURATION, "1h30", "not a duration"),
        (options.BYTE_RANGE, "4096", "write START-END"),
        (options.BYTE_RANGE, "1G-4K", "not a length"),
    ],
)
def test_a_refusal_names_the_cause(kind, text, cause):
    value, said = parse(kind, text)
    assert value is None
    assert cause in said


@pytest.mark.parametrize(
    ("kind", "text", "value", "warning"),
    [
        (options.RATE, "900", 900, "900 bytes a second"),
        (options.SHARE, "1", 1, "write 1%"),
        (options.TARGET, "99.9%", 0.999, "for that chance of success write 0.1%"),
        (options.BYTE_RANGE, "1-2G", (1, 2 << 30), "did you mean 1G-2G"),
        (options.BYTE_RANGE, "5-5", (5, 5), "is empty"),
        (options.PATH, "$HOME/x", "$HOME/x", "did not expand $HOME"),
        (options.OUTPUT, "out\r", "out\r", r"out\r ends in a carriage return"),
    ],
)
def test_a_likely_mistake_is_obeyed_with_a_warning(kind, text, value, warning):
    parsed, said = parse(kind, text)
    assert parsed == value
    assert warning in said


def test_quiet_silences_warnings_except_for_a_target_that_protects_nothing():
    assert parse(options.RATE, "900", "-q")[1] == ""
    assert "accepts failure 99.9% of the time" in parse(options.TARGET, "99.9%", "-q")[1]


@pytest.mark.parametrize("kind", [options.PATH, options.OUTPUT])
def test_a_tilde_is_the_home_folder_unless_a_file_has_that_name(kind, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("USERPROFILE" if IS_WINDOWS else "HOME", "/home/someone")
    assert parse(kind, "~/backup/") == ("/home/someone/backup/", "")
    assert parse(kind, "~$report.docx") == ("~$report.docx", "")
    (tmp_path / "~").mkdir()
    path, said = parse(kind, "~/backup/")
    assert path == "~/backup/"
    assert "not in your home folder" in said


@settings(max_examples=300, derandomize=True, deadline=None)
@given(st.text("0123456789.,_' e+-%/:^xKMibtshn\u00b2\u0663", max_size=10))
def test_any_text_is_parsed_or_refused_in_our_own_words(text):
    for name in dir(values):
        if name.startswith("parse_") and name != "parse_name":
            try:
                getattr(values, name)(text)
            except ValueError as error:
                assert str(error).startswith("'"), name


def test_a_very_long_value_is_refused():
    for text in ("1" * 100_000, "1 " * 50_000 + "?", "1," * 50_000):
        for kind in (options.COUNT, options.SIZE, options.SHARE, options.DURATION):
            with pytest.raises(click.BadParameter):
                kind.convert(text, None, None)


def test_help_lists_options_under_their_headings_and_the_rest_last():
    @click.command(cls=GroupedCommand, groups={"Output": ["--json", "-q"], "Speed": ["--threads"]})
    @options.common
    def command(**_):
        pass

    text = CliRunner().invoke(command, ["--help"]).output
    order = re.findall(r"^\w[\w ]+:$|--\w+", text, re.MULTILINE)
    expected = "Output: --json --quiet Speed: --threads Other options: --verbose --help"
    assert " ".join(order) == expected
