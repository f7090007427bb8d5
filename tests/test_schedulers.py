"""The nightly jobs of docs/install.md, run as launchd and Task Scheduler would run them."""

import os
import plistlib
import re
import shutil
import subprocess

import pytest

from support.command import BIN, ROOT, fountain, make_file
from support.examples import examples, run

pytestmark = pytest.mark.slow


@pytest.fixture
def new_photo(here):
    """A file that only a night's update can have protected."""
    os.mkdir("photos")
    make_file("photos/old", 50_000)
    fountain("protect", "photos")
    make_file("photos/new", 500, seed=1)
    assert "new" not in fountain("ls", "photos.repair").out
    return "new"


@pytest.mark.needs("bash")
def test_the_job_for_launchd(here, new_photo):
    run(examples("docs/install.md", "Every night"), here, {"HOME": str(here)})
    job = plistlib.loads((here / "fountain.photos.plist").read_bytes())
    bare = {**os.environ, "PATH": "/usr/bin:/bin"}
    subprocess.run(job["ProgramArguments"], cwd=job["WorkingDirectory"], env=bare, check=True)
    assert new_photo in fountain("ls", "photos.repair").out


@pytest.mark.needs("Windows")
def test_the_job_for_task_scheduler(here, new_photo):
    page = (ROOT / "docs" / "install.md").read_text(encoding="utf-8")
    (job,) = re.findall(r"^\$job = '(.*)'$", page, re.MULTILINE)
    os.makedirs(".local/bin")
    shutil.copy(BIN / "fountain.exe", ".local/bin")
    assert subprocess.run(f"cmd.exe {job}").returncode == 0
    assert new_photo in fountain("ls", "photos.repair").out

    shutil.rmtree("photos")
    assert subprocess.run(f"cmd.exe {job}").returncode != 0
    assert b"photos" in (here / "fountain.log").read_bytes()
