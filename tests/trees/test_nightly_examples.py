"""The manual's cron line and systemd units do the nightly routine."""

import os
import re
import shutil
import subprocess
from pathlib import Path

import pytest

from support.archives import decay, snapshot
from support.command import FOUNTAIN, ROOT, fountain, shell

PAGE = (ROOT / "docs/archives.md").read_text()


def blocks(language):
    return re.findall(rf"^```{language}\n(.*?)^```", PAGE, re.MULTILINE | re.DOTALL)


def cron_command():
    """Return the command as cron runs it: a % that is not escaped ends it."""
    (table,) = blocks("cron")
    command = table.splitlines()[-1].split(None, 5)[5]
    return re.split(r"(?<!\\)%", command)[0]


def systemd_commands():
    service, _ = blocks("ini")
    return " && ".join(re.findall(r"^ExecStart=(.*)", service, re.MULTILINE)).replace("%h", "$PWD")


@pytest.mark.parametrize("routine", [cron_command, systemd_commands])
def test_a_night_mends_rot_and_protects_edits(true_rot, photos, routine):
    Path("photos/notes/03.txt").write_text("edited")
    wanted = snapshot("photos")
    decay("photos/big.bin", 0)
    assert "big.bin.damaged" in shell(routine()).err
    assert snapshot("photos") == wanted
    fountain("verify", "photos.repair", "--strict")


def test_a_quiet_night_sends_no_mail(photos):
    done = shell(cron_command())
    assert done.out + done.err == ""


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="systemd is not installed")
def test_systemd_accepts_the_units():
    paths = []
    for unit in blocks("ini"):
        paths.append(os.path.abspath(unit.splitlines()[0].removeprefix("# ")))
        Path(paths[-1]).write_text(unit.replace("=fountain ", f"={FOUNTAIN} "))
    done = subprocess.run(["systemd-analyze", "verify", *paths], capture_output=True, text=True)
    assert (done.returncode, [line for line in done.stderr.splitlines() if "photos." in line]) == (
        0,
        [],
    )
