"""Runs the `sh` and `python` blocks of a Markdown page. Blocks in other languages are only shown.

Each `sh` block is a bash script of its own, with errexit and pipefail, and has in `$PORT` a UDP
port that is free on loopback. A page's `python` blocks share one namespace. All share one folder.
"""

import os
import re
import socket
import textwrap
from typing import NamedTuple

from support.command import ROOT, shell

LANGUAGES = ("sh", "python")
_TOKEN = re.compile(
    r"^(?P<fence> *`{3,})(?P<language>[^\n`]*)\n(?P<code>.*?)^(?P=fence) *$"
    r"|^#+ (?P<heading>[^\n]*)",
    re.MULTILINE | re.DOTALL,
)


class Example(NamedTuple):
    page: str
    line: int
    heading: str
    language: str
    code: str


def pages():
    """The README and every page of the manual, relative to the checkout."""
    return ["README.md", *sorted(f"docs/{path.name}" for path in ROOT.glob("docs/*.md"))]


def examples(page, *headings):
    """A page's runnable blocks in order; if headings are given, only those directly under them."""
    text = (ROOT / page).read_text(encoding="utf-8")
    found, heading = [], ""
    for token in _TOKEN.finditer(text):
        if token["heading"] is not None:
            heading = token["heading"].strip()
        elif (language := token["language"].strip()) in LANGUAGES:
            line = text.count("\n", 0, token.start("code")) + 1
            found.append(
                Example(str(page), line, heading, language, textwrap.dedent(token["code"]))
            )
    absent = set(headings) - {example.heading for example in found}
    assert not absent, f"{page} has no example under {sorted(absent)}"
    return [example for example in found if not headings or example.heading in headings]


def free_port():
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def run(blocks, folder, env=None):
    """Run examples in order in `folder`, and return what the `sh` ones printed."""
    env = {"PORT": str(free_port()), **(env or {})}
    namespace, printed, before = {"__name__": "__main__"}, "", os.getcwd()
    try:
        for example in blocks:
            os.chdir(folder)
            if example.language == "python":
                placed = "\n" * (example.line - 1) + example.code
                exec(compile(placed, str(ROOT / example.page), "exec"), namespace)
                continue
            done = shell(example.code, code=None, env=env)
            assert done.code == 0, f"{example.page}:{example.line} exits {done.code}: {done.err}"
            printed += done.out + done.err
    finally:
        os.chdir(before)
    return printed
