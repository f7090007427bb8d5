"""Ctrl-C while the command is still being imported."""

import subprocess
import sys

import pytest

SCRIPT = """
import _signal, os, sys

class Interrupter:
    def find_spec(self, name, path, target=None):
        if name == sys.argv[1]:
            sys.meta_path.remove(self)
            os.kill(os.getpid(), _signal.SIGINT)

for name in ("signal", "typing", "gettext", "fountain.errors"):
    sys.modules.pop(name, None)
sys.meta_path.insert(0, Interrupter())
from fountain.cli.launch import main
main()
"""


@pytest.mark.needs("signals")
@pytest.mark.parametrize("module", ["signal", "typing", "gettext", "fountain.errors", "click"])
def test_ctrl_c_during_an_import_prints_nothing(module, here):
    done = subprocess.run([sys.executable, "-c", SCRIPT, module], capture_output=True)
    assert (done.returncode in (130, -2), done.stderr) == (True, b"")
