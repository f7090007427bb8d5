"""Keeps Python from the calls that Wine 8 gets wrong. .ci/windows installs it there."""

import _winapi
import ntpath
import sys

# Wine aborts in these two, and Python does without them.
sys.modules["_wmi"] = None
del _winapi.CopyFile2

_MORE_DATA = 234


def _final_path(path, real=ntpath._getfinalpathname):
    """Wine's GetFinalPathNameByHandle has room for only 260 characters."""
    try:
        return real(path)
    except OSError as error:
        if error.winerror != _MORE_DATA:
            raise
        return ntpath.abspath(path)


ntpath._getfinalpathname = _final_path
