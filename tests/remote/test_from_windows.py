"""The extra `remote` of the Windows build, against servers on Linux."""

import os
import shutil
from pathlib import Path

import pytest

from support.command import chunks, make_file, snapshot
from support.wine import needs_wine, windows

pytestmark = needs_wine


@pytest.mark.parametrize("server", ["s3", "sftp", "webdav"], indirect=True)
def test_a_set_is_written_repaired_and_decoded(server):
    url, folder = server.url + "x/y/", server.root / "x" / "y"
    if server.protocol == "sftp":
        (home,) = Path(os.environ["WINEPREFIX"]).glob("drive_c/users/[!P]*")  # not Public
        shutil.copytree(server.home / ".ssh", home / ".ssh", dirs_exist_ok=True)
    data = make_file("é 1", 300_000)
    windows("encode", "é 1", "-k2", "-m1", "-o", url)
    whole = snapshot(folder)
    chunks(folder)[0].unlink()
    server.notice_changes()
    windows("repair", url)
    assert snapshot(folder) == whole and len(whole) == 3
    assert windows("decode", url, "-o", "-").stdout == data
