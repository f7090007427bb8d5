"""The help, the man pages and the docs' examples describe the command as it is."""

import re
import runpy

import pytest

from fountain.cli.main import COMMANDS
from fountain.kernels.xor import kernel_names
from support.command import ROOT, fountain
from support.examples import examples, pages, run


def test_the_man_pages_are_current():
    """If not, run `python man/generate.py`."""
    current = runpy.run_path(str(ROOT / "man" / "generate.py"))["pages"]()
    assert current == {path.name: path.read_text() for path in (ROOT / "man").glob("*.1")}


@pytest.mark.parametrize("verb", COMMANDS)
def test_each_help_ends_with_an_example(verb):
    ending = fountain(verb, "-h").out.rpartition("Example")[2]
    assert f"fountain {verb}" in ending
    assert "\n\n" not in ending


@pytest.mark.parametrize("kernel", kernel_names())
def test_the_version_names_the_kernel(kernel):
    assert f"{kernel} kernel" in fountain("--version", env={"FOUNTAIN_KERNEL": kernel}).out


def test_the_version_names_the_formats_that_are_written():
    assert "format version 1 and repair file version 3" in fountain("--version").out


def test_the_shell_completes_commands_and_options():
    def complete(words):
        asking = {"COMP_WORDS": words, "COMP_CWORD": str(words.count(" "))}
        return fountain(env={"_FOUNTAIN_COMPLETE": "bash_complete", **asking}).out.split()

    assert complete("fountain dec") == ["plain,decode"]
    assert complete("fountain decode --par") == ["plain,--partial"]
    assert "Register-ArgumentC" in fountain(env={"_FOUNTAIN_COMPLETE": "powershell_source"}).out


@pytest.mark.parametrize("name", pages())
def test_links_lead_somewhere(name):
    page = ROOT / name
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in pages() if examples(page)])
def test_the_examples_run_in_order(page, here):
    run(examples(page), here)


def test_a_failing_example_is_named_by_its_line(here):
    page = here / "page.md"
    page.write_text("# A\n\n```text\nfalse\n```\n\n```sh\n# not a heading\nfalse | true\n```\n")
    (example,) = examples(page, "A")
    with pytest.raises(AssertionError, match=r"page\.md:8 exits 1"):
        run([example], here)
