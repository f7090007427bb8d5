"""A disk that is full holds the archive, and also the log of what was found in it."""

import shutil
import subprocess
import sys

import pytest

ON_A_SMALL_DISK = ["unshare", "-rm", "sh", "-c", 'mount -t tmpfs -o size=1m none disk && "$@"', "-"]
NIGHTS = """
import contextlib, os, pathlib
os.environ["XDG_STATE_HOME"] = os.path.abspath("disk/state")
import fountain

os.mkdir("disk/lib")
pathlib.Path("disk/lib/old").write_bytes(b"old" * 9000)
fountain.protect("disk/lib")
fountain.scrub("disk/lib", update=True)
pathlib.Path("disk/lib/new").write_bytes(b"new" * 90_000)
with contextlib.suppress(OSError):
    pathlib.Path("disk/filler").write_bytes(bytes(1 << 20))
with contextlib.suppress(fountain.StorageError):
    fountain.scrub("disk/lib", update=True)
print(fountain.status()[0].problem)
"""


@pytest.mark.needs("Linux")
def test_status_knows_of_a_night_that_found_the_disk_full(tmp_path):
    def run(*command):
        arguments = [*ON_A_SMALL_DISK, *command]
        return subprocess.run(arguments, cwd=tmp_path, capture_output=True, text=True, check=False)

    (tmp_path / "disk").mkdir()
    if not shutil.which("unshare") or run("true").returncode:
        pytest.skip("a disk of its own cannot be mounted")
    done = run(sys.executable, "-c", NIGHTS)
    assert done.stdout.startswith("the last update failed"), done.stderr
