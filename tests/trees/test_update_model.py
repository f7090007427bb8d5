"""Edits, renames, deletions, rot, updates, kills and repairs in any order, against a model.

The model is the content that the owner meant each file to have, and the states that updates have
committed. Files are small enough, against the redundancy, for every kept state to be promised.
"""

import os
import shutil
import tempfile
from pathlib import Path
from unittest import mock

from hypothesis import HealthCheck, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, precondition, rule

import fountain
from fountain.errors import StorageError
from fountain.trees.stored.repair_set import RepairSet
from support.archives import noise, rot

KEEP = 3
NAMES = st.sampled_from([f"{folder}{name}" for folder in ("", "sub/") for name in "abcdef"])
SIZES = st.sampled_from([0, 40, 300, 512, 1500, 3000])
PICK = st.integers(0, 1000)


class Killed(BaseException):
    pass


class Library(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.folder = Path(tempfile.mkdtemp())
        self.top = self.folder / "lib"
        self.repair_file = self.folder / "lib.repair"
        self.meant = {}
        self.states = []
        self.rotten = set()
        self.clock = 0

    def teardown(self):
        shutil.rmtree(self.folder)

    @initialize()
    def start(self):
        (self.top / "sub").mkdir(parents=True)
        for number in range(8):
            self.write(f"still {number}", 6000)
        fountain.protect(self.top, redundancy=100, block_size=512, keep=KEEP, sync=False)
        self.states.append(dict(self.meant))

    def changeable(self):
        return sorted(name for name in self.meant if not name.startswith("still"))

    @rule(name=NAMES, size=SIZES)
    def write(self, name, size):
        self.clock += 1
        self.meant[name] = noise(size, self.clock)
        self.rotten.discard(name)
        (self.top / name).write_bytes(self.meant[name])
        time = 1_600_000_000_123_456_789 + self.clock * 10**10
        os.utime(self.top / name, ns=(time, time))

    @precondition(changeable)
    @rule(pick=PICK, new=NAMES)
    def rename(self, pick, new):
        old = choose(self.changeable(), pick)
        os.replace(self.top / old, self.top / new)
        self.meant[new] = self.meant.pop(old)
        self.rotten = {new if name == old else name for name in self.rotten - ({new} - {old})}

    @precondition(changeable)
    @rule(pick=PICK)
    def delete(self, pick):
        name = choose(self.changeable(), pick)
        os.unlink(self.top / name)
        del self.meant[name]
        self.rotten.discard(name)

    @rule(pick=PICK, offset=PICK)
    def rot_a_file(self, pick, offset):
        """Only a file that the newest state protects can be known to have rotted."""
        protected = set(self.states[-1].values())
        names = [name for name, data in self.meant.items() if data and data in protected]
        name = choose(sorted(names), pick)
        if name not in self.rotten and len(self.rotten) < 3:
            rot(self.top / name, offset % len(self.meant[name]))
            self.rotten.add(name)

    @rule(pick=PICK)
    def rot_the_repair_file_and_heal_it(self, pick):
        if self.meant == self.states[-1]:
            rot(self.repair_file, self.repair_file.stat().st_size * pick // 1001)
            self.repair()

    @rule(kill_at=st.none() | st.integers(1, 60))
    def update(self, kill_at):
        real, writes = os.pwrite, []

        def dying(fd, data, offset):
            writes.append(offset)
            if len(writes) == kill_at:
                raise Killed
            return real(fd, data, offset)

        before = self.newest_number()
        try:
            with mock.patch("os.pwrite", dying):
                fountain.protect(self.top, update=True, sync=False, threads=1)
            assert self.newest_number() > before or self.meant == self.states[-1]
        except Killed:
            pass
        except StorageError as error:
            assert set(error.fields["paths"]) <= self.rotten
            assert self.newest_number() == before
        if self.newest_number() > before:
            self.states = [*self.states, dict(self.meant)][-KEEP:]

    @rule()
    def repair(self):
        """Put the newest state back. Files that it does not list stay, and so go here."""
        (result,) = fountain.repair(self.repair_file, revert=True, sync=False)
        assert result.exit_code == 0
        self.meant = dict(self.states[-1])
        for name in contents(self.top).keys() - self.meant.keys():
            os.unlink(self.top / name)
        self.rotten.clear()
        assert contents(self.top) == self.meant

    @rule()
    def every_kept_state_can_be_had(self):
        for ago, state in enumerate(reversed(self.states)):
            output = self.folder / "out"
            fountain.decode(self.repair_file, output, ago=ago, sync=False)
            assert contents(output) == state
            shutil.rmtree(output)

    def newest_number(self):
        with RepairSet([self.repair_file]) as repair_set:
            assert len(repair_set.history) <= KEEP
            return repair_set.history[0].number


def choose(names, pick):
    return names[pick % len(names)]


def contents(top):
    files = (path for path in top.rglob("*") if path.is_file())
    return {str(path.relative_to(top)): path.read_bytes() for path in files}


TestLibrary = Library.TestCase
TestLibrary.settings = settings(
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=int(os.environ.get("FOUNTAIN_MODEL_EXAMPLES", "12")),
    stateful_step_count=40,
    suppress_health_check=list(HealthCheck),
)
