"""All that an owner and a disk can do, and every verb, in any order, against a model.

The model is what the owner meant each file to hold, and the states that updates have committed.
Files are small enough, against the redundancy, for every kept state to be promised. It requires:

- the verbs agree on every verdict;
- no edit is undone unasked;
- following a message's advice ends the message;
- no content leaves the newest state, except by a change that the rules accept.
"""

import os
import re
import shutil
import tempfile
from pathlib import Path
from unittest import mock

import pytest
import xxhash
from hypothesis import HealthCheck, Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)

import fountain
from fountain.storage import system
from fountain.trees.standing import standing_of
from support import archives
from support.archives import decay, noise, rot
from support.systems import words_of

KEEP = 3
NAMES = st.sampled_from([f"{folder}{name}" for folder in ("", "sub/") for name in "abcdef"])
SIZES = st.sampled_from([0, 40, 300, 512, 1500, 3000])
PICK = st.integers(0, 1000)
TROUBLE = ("rot", "suspect")


class Killed(BaseException):
    pass


class Library(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.folder = Path(tempfile.mkdtemp(dir="."))
        self.top = self.folder / "lib"
        self.repair_file = self.folder / "lib.repair"
        self.meant = {}
        self.rotten = {}
        """The bytes that each rotten file has."""
        self.disguised = set()
        """The files that were edited with their sizes and times kept."""
        self.states = []
        """The digests in each kept state, by name."""
        self.ever_meant = set()
        self.clock = 0
        self.time = None

    def teardown(self):
        shutil.rmtree(self.folder)

    @initialize()
    def start(self):
        (self.top / "sub").mkdir(parents=True)
        (self.top / "disk").mkdir()
        for number in range(12):
            self.write(f"still {number}", 3000)
            self.write(f"disk/{number}", 600)
        fountain.protect(self.top, redundancy=150, block_size=512, keep=KEEP, sync=False)
        self.states.append(self.listed())

    # The owner and the disk

    def changeable(self):
        return sorted(name for name in self.meant if not name.startswith(("still", "disk")))

    def mean(self, name, data):
        self.forget(name)
        self.meant[name] = data
        self.ever_meant.add(digest(data))

    def forget(self, name):
        self.meant.pop(name, None), self.rotten.pop(name, None), self.disguised.discard(name)

    def new_time(self, name):
        self.clock += 1
        time = 1_600_000_000_123_456_789 + self.clock * 10**10
        os.utime(self.top / name, ns=(time, time))

    @rule(name=NAMES, size=SIZES)
    def write(self, name, size):
        self.mean(name, noise(size, self.clock))
        (self.top / name).write_bytes(self.meant[name])
        self.new_time(name)

    @precondition(changeable)
    @rule(pick=PICK, new=NAMES)
    def rename(self, pick, new):
        old = choose(self.changeable(), pick)
        if old != new:
            os.replace(self.top / old, self.top / new)
            self.mean(new, self.meant[old])
            if old in self.rotten:
                self.rotten[new] = self.rotten[old]
            if old in self.disguised:
                self.disguised.add(new)
            self.forget(old)

    @precondition(changeable)
    @rule(pick=PICK)
    def delete(self, pick):
        name = choose(self.changeable(), pick)
        os.unlink(self.top / name)
        self.forget(name)

    def choose_protected(self, pick):
        """Only a file that the newest state has, under its name, can be known to have rotted."""
        state = self.states[-1]
        names = (
            name for name, data in self.meant.items() if data and state.get(name) == digest(data)
        )
        return choose(sorted(set(names) - self.rotten.keys()), pick)

    @precondition(lambda self: len(self.rotten) + len(self.disguised) < 3)
    @rule(pick=PICK, offset=PICK, is_an_edit=st.booleans())
    def change_bytes_and_no_time(self, pick, offset, is_an_edit):
        name = self.choose_protected(pick)
        (rot if is_an_edit else decay)(self.top / name, offset % len(self.meant[name]))
        if is_an_edit:
            self.mean(name, (self.top / name).read_bytes())
            self.disguised.add(name)
        else:
            self.rotten[name] = (self.top / name).read_bytes()

    @rule()
    def unplug_the_disk_or_bring_it_back(self):
        away, disk = self.folder / "away", self.top / "disk"
        if away.exists():
            if not disk.exists():
                away.rename(disk)
                self.meant |= {
                    name: data
                    for name, data in contents(self.top).items()
                    if name.startswith("disk/")
                }
        elif disk.exists() and not any(
            name.startswith("disk/") for name in (*self.rotten, *self.disguised)
        ):
            disk.rename(away)
            for name in [name for name in self.meant if name.startswith("disk/")]:
                self.forget(name)

    @precondition(
        lambda self: self.states[-1] == {name: digest(data) for name, data in self.meant.items()}
    )
    @rule()
    def copy_without_the_times(self):
        for name, data in contents(self.top).items():
            os.unlink(self.top / name)
            (self.top / name).write_bytes(data)
            self.new_time(name)
        self.update(None)

    @rule(pick=PICK)
    def rot_the_repair_file_and_heal_it(self, pick):
        rot(self.repair_file, self.repair_file.stat().st_size * pick // 1001)
        self.scrub(100)
        assert fountain.verify(self.repair_file)[0].repair_file_status == "intact"

    # The verbs

    def listed(self, ago=0):
        (report,) = fountain.ls(self.repair_file, ago=ago)
        return {entry["path"]: entry["xxh128"] for entry in report.entries if entry["xxh128"]}

    def note_mended(self, report):
        for finding in report.findings:
            if finding.action:
                self.rotten.pop(finding.present_path, None)

    @rule()
    def the_verbs_agree(self):
        (verified,) = fountain.verify(self.repair_file)
        (planned,) = fountain.repair(self.repair_file, dry_run=True)
        (scrubbed,) = fountain.scrub(self.repair_file)
        updated = fountain.protect(self.top, update=True, dry_run=True)
        assert verdicts(verified) == verdicts(planned)
        trouble = verdicts(verified, TROUBLE)
        assert trouble == verdicts(scrubbed)
        assert trouble == {path: cause for path, cause in updated.held if cause in TROUBLE}
        assert trouble.keys() >= self.rotten.keys()
        assert len(standing_of(str(self.repair_file)).rot) == len(trouble)

    @rule(share=st.sampled_from([10, 100]))
    def scrub(self, share):
        (report,) = fountain.scrub(self.repair_file, share=share, repair=True, sync=False)
        self.note_mended(report)
        assert report.exit_code or share < 100 or not self.rotten

    @rule(kill_at=st.none() | st.integers(1, 60))
    def update(self, kill_at):
        real, writes = system.write_some_at, []

        def dying(fd, data, offset):
            writes.append(offset)
            if len(writes) == kill_at:
                raise Killed
            return real(fd, data, offset)

        try:
            with mock.patch.object(system, "write_some_at", dying):
                made = fountain.protect(self.top, update=True, sync=False, threads=1)
        except Killed:
            self.note_state()
            return
        self.note_state()
        assert bool(made.exit_code) == bool(made.held)
        for name in self.meant.keys() - dict(made.held).keys() - self.disguised:
            assert self.states[-1][name] == digest(self.meant[name])

    def note_state(self, is_accepted=False):
        """Take in the state that an update may have committed, and check what has left."""
        old, new = self.states[-1], self.listed()
        if len(fountain.info(self.repair_file)[0].states) > 1 and self.newest_time() != self.time:
            self.states = [*self.states, new][-KEEP:]
        self.time = self.newest_time()
        assert set(new.values()) <= self.ever_meant  # no rot is adopted
        left = set(old.values()) - set(new.values())
        if not is_accepted:
            assert len(left) < 10 and left.isdisjoint(map(digest, self.meant.values()))

    def newest_time(self):
        return fountain.info(self.repair_file)[0].states[0]["time_ns"]

    @precondition(lambda self: not self.disguised)
    @rule()
    def repair(self):
        (report,) = fountain.repair(self.repair_file, sync=False)
        self.note_mended(report)
        for finding in report.findings:
            if finding.status == "missing" and finding.kind == "file" and finding.action:
                self.mean(finding.path, (self.top / finding.path).read_bytes())
                assert digest(self.meant[finding.path]) == self.states[-1][finding.path]
        assert report.exit_code or not self.rotten

    @rule()
    def revert(self):
        """Put the newest state back. Files that it does not list stay, and so go here."""
        (report,) = fountain.repair(self.repair_file, revert=True, sync=False)
        assert report.exit_code == 0
        for name in contents(self.top).keys() - self.states[-1].keys():
            os.unlink(self.top / name)
        self.take_the_disk_as_meant()
        assert {name: digest(data) for name, data in self.meant.items()} == self.states[-1]

    def take_the_disk_as_meant(self):
        self.meant, self.rotten, self.disguised = contents(self.top), {}, set()
        self.ever_meant.update(map(digest, self.meant.values()))

    @rule(way=st.sampled_from(["back", "keep the change"]))
    def a_night_and_then_its_advice(self, way):
        """Rot is advised on file by file, so each piece of advice must end one complaint."""
        complaints = None
        while True:
            done = archives.fountain(
                "scrub", "-q", str(self.top), "--repair", "--update", "--no-sync", code=None
            )
            self.note_state()
            held = standing_of(str(self.repair_file)).held
            assert bool(done.code) == bool(held)
            assert complaints is None or len(held) < complaints
            if not (complaints := len(held)):
                break
            command = re.findall(rf"{way}: `fountain (.*)`", done.err)[-1]
            archives.fountain(*words_of(command), "--no-sync", code=None)
            if way != "back":
                self.ever_meant.update(map(digest, self.rotten.values()))
            self.meant = {
                name: data for name, data in contents(self.top).items() if name not in self.rotten
            } | {name: self.meant[name] for name in self.rotten}
            self.note_state(is_accepted=True)
        self.take_the_disk_as_meant()
        archives.fountain("verify", str(self.repair_file), "--strict")

    @rule()
    def every_kept_state_can_be_had(self):
        for ago, state in enumerate(reversed(self.states)):
            output = self.folder / "out"
            fountain.decode(self.repair_file, output, ago=ago, sync=False)
            assert {name: digest(data) for name, data in contents(output).items()} == state
            shutil.rmtree(output)

    @invariant()
    def no_edit_is_undone(self):
        assert contents(self.top) == self.meant | self.rotten


def choose(names, pick):
    return names[pick % len(names)]


def digest(data):
    return xxhash.xxh3_128_hexdigest(data)


def contents(top):
    files = (path for path in top.rglob("*") if path.is_file() and ".damaged" not in path.name)
    return {path.relative_to(top).as_posix(): path.read_bytes() for path in files}


def verdicts(report, among=("rot", "suspect", "edited", "gone", "unknown")):
    return {f.present_path: f.verdict for f in report.findings if f.verdict in among}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("examples", [3, pytest.param(30, marks=pytest.mark.slow)])
def test_any_order_of_events_keeps_the_promises(true_rot, examples):
    examples = int(os.environ.get("FOUNTAIN_MODEL_EXAMPLES", examples))
    chosen = settings(
        max_examples=examples,
        stateful_step_count=40,
        suppress_health_check=list(HealthCheck),
        phases=[Phase.generate],
    )
    run_state_machine_as_test(Library, settings=chosen)
