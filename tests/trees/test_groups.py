"""Trees of several groups: one pass, resuming, wear, extents, and what an update writes."""

import errno
import os
import pickle
import random
import shutil
import threading
from contextlib import contextmanager, suppress
from itertools import accumulate, pairwise
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fountain as library
from fountain.codes.accumulator import SKIP
from fountain.context import Context
from fountain.errors import InputChangedError, StorageError
from fountain.format.repair_file.layout import PERCENT, Layout, choose_code
from fountain.format.repair_file.packets import CHECKS, MANIFEST
from fountain.format.repair_file.runs import BlockRuns
from fountain.storage import system
from fountain.storage.sources import FileSource
from fountain.trees.disk.input_files import InputReader
from fountain.trees.protecting.encoding import Workers
from fountain.trees.protecting.group_encoder import GroupEncoder
from fountain.trees.protecting.lanes import Groups
from fountain.trees.protecting.protect import protect_path
from fountain.trees.protecting.protect_options import ProtectOptions
from fountain.trees.stored.repair_set import RepairSet
from fountain.trees.stored.stripe_passes import dealt_places, memory_for_stripes
from support.archives import BLOCK, fountain, noise, packets, report, rot, rotting, snapshot

SIZE = 61_000
COUNT = 200


def put(name, size, seed=0):
    path = Path("lib", name)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(noise(size, seed))
    return path


def fill(count=COUNT, size=SIZE):
    for number in range(count):
        put(f"{number:03}", size, number)
    for number in range(20):
        put(f"notes/{number:02}", 700, 1000 + number)


def protect(**options):
    return library.protect("lib", sync=False, **options)


def update(**options):
    return protect(update=True, max_change=100, **options)


def segments():
    with RepairSet(["lib.repair"], scan=False) as repair_set:
        return set(repair_set.state().manifest.segments)


def assert_restores(*names):
    before = snapshot("lib")
    for name in names:
        os.unlink(f"lib/{name}")
    fountain("repair", "lib.repair", "--no-sync")
    assert {n: snapshot("lib")[n] for n in names} == {n: before[n] for n in names}


@contextmanager
def counting_writes(monkeypatch):
    sizes, real = [], system.write_some_at
    with monkeypatch.context() as patch:
        patch.setattr(
            system,
            "write_some_at",
            lambda fd, data, at: sizes.append(len(data)) or real(fd, data, at),
        )
        yield sizes


@pytest.fixture
def lib(small_groups):
    fill()
    return protect()


@settings(derandomize=True, max_examples=40, deadline=None)
@given(st.lists(st.integers(1, 60_000), min_size=1, max_size=30))
def test_each_block_is_in_one_group_and_is_found_there(file_blocks):
    groups = Groups(file_blocks, BLOCK, 10 * PERCENT, 14 << 20)
    slices = [groups.slices(group) for group in range(groups.count)]
    assert BlockRuns(s for own in slices for s in own) == BlockRuns([range(sum(file_blocks))])
    for group, own in enumerate(slices):
        assert groups.layout(group).stripes <= 2
        for first, blocks in zip(accumulate(map(len, own), initial=0), own, strict=False):
            located = [(group, range(first, first + len(blocks)))] if blocks else []
            assert list(groups.locate(blocks)) == located


def test_at_20_gib_reads_are_long_and_a_burst_or_a_share_of_the_files_falls_evenly():
    draw = random.Random(1)
    files = [draw.randint(1024, 3072) for _ in range(2560)]
    groups = Groups(files, BLOCK, 10 * PERCENT, memory_for_stripes(len(files)))
    assert sum(files) * BLOCK / (groups.count * len(groups.lanes)) > 3.5 * 2**20
    ends = list(accumulate(files, initial=0))
    chosen = draw.sample(range(len(files)), len(files) * 7 // 100)
    for lost in [range(ends[n], ends[n + 1]) for n in chosen], [range(ends[900], ends[1105])]:
        located = [found for blocks in lost for found in groups.locate(blocks)]
        for group in range(groups.count):
            layout = groups.layout(group)
            assert max(layout.counts(run for g, run in located if g == group)) < layout.code.k // 10


def test_a_first_run_reads_each_byte_once_and_a_lost_folder_comes_back(lib):
    assert (lib.code, lib.bytes_read, len(segments())) == ("column", lib.size, 5)
    fountain("verify", "lib.repair", "--deep")
    assert_restores(*(f"{number:03}" for number in range(50, 64)), "notes/07")


def test_a_file_that_spans_lanes_is_read_twice_and_a_burst_in_it_is_mended(small_groups):
    data = noise(12 << 20)
    Path("huge").write_bytes(data)
    assert library.protect("huge", sync=False).bytes_read == 2 * len(data)
    rot("huge", 5 << 20, length=900_000)
    fountain("repair", "huge.repair", "--no-sync")
    assert Path("huge").read_bytes() == data


def test_two_readings_that_differ_are_not_recorded(small_groups, monkeypatch):
    Path("huge").write_bytes(noise(12 << 20))
    real, offsets = InputReader.read_into, []

    def flaky(self, entry, offset, buffer):
        real(self, entry, offset, buffer)
        offsets.append(offset)
        buffer[0] ^= offsets == [0]

    monkeypatch.setattr(InputReader, "read_into", flaky)
    with pytest.raises(InputChangedError):
        library.protect("huge", sync=False)
    assert os.listdir() == ["huge"]


def test_a_new_file_that_fails_late_is_left_out_without_encoding_the_others_again(small_groups):
    fill()
    late = put("late", 20_000)
    put("notes/late", 300)

    def meddle(done, total):
        os.utime(late), os.utime("lib/notes/late")

    made = protect(progress=meddle, keep_going=True)
    assert sorted(item.path for item in made.skipped) == ["late", "notes/late"]
    assert (made.files, made.exit_code) == (COUNT + 20, 1) and made.bytes_read < 1.1 * made.size
    assert "late" not in made.added
    assert_restores("100", "notes/19")


def test_the_disks_of_a_tree_are_read_at_once(monkeypatch):
    for disk in "ab":
        put(f"{disk}/file", 5 << 20)
    monkeypatch.setattr("fountain.storage.system.storage_device", lambda path: path)
    real_walk, real_read = library.trees.protecting.protect.Walk, InputReader.read_into
    meeting = threading.Barrier(2, timeout=10)

    def walk(*arguments, **options):
        walked = real_walk(*arguments, **options)
        walked.tree.mounts = {1, 2}
        return walked

    def read(self, entry, offset, buffer):
        if offset == 0:
            meeting.wait()
        real_read(self, entry, offset, buffer)

    with monkeypatch.context() as patch:
        patch.setattr("fountain.trees.protecting.protect.Walk", walk)
        patch.setattr(InputReader, "read_into", read)
        assert protect(threads=1).bytes_read == 10 << 20
    fountain("verify", "lib.repair", "--deep")

    def read_source(self, buffers, offset):
        if offset == 0 and self.path.endswith("file"):
            meeting.wait()
            met.append(self.path)
        return real_source(self, buffers, offset)

    real_source, met = FileSource.read_into, []
    monkeypatch.setattr(FileSource, "read_into", read_source)
    for verb in (library.verify, library.scrub):
        assert verb("lib.repair", threads=1)[0].status == "intact"
    assert len(met) == 4


def test_only_the_worn_group_is_encoded_again_and_the_file_is_not_copied(lib):
    before, identity = segments(), os.stat("lib.repair")
    with RepairSet(["lib.repair"], scan=False) as repair_set:
        manifest = repair_set.state().manifest
    tag = min(before)
    for extent in list(manifest.extents.of_segment(tag, range(100, 170))):
        for entry, offset, _, length in manifest.placement.pieces(
            extent.blocks.start, len(extent.blocks)
        ):
            with open(manifest.tree.path("lib", entry), "r+b") as file:
                file.seek(offset)
                file.write(bytes(length))
    made = update()
    assert before - segments() == {tag} and made.bytes_read < 0.4 * made.size
    assert os.path.samestat(identity, os.stat("lib.repair"))
    assert report("verify", "lib.repair", "--deep", code=0)["margin"] >= 35
    assert_restores(*(f"{number:03}" for number in range(20, 32)))


def test_a_held_file_in_a_worn_segment_is_recovered_and_not_read_as_content():
    fill(100)
    protect()
    good, before = Path("lib/050").read_bytes(), segments()
    rot("lib/050", 9000)
    for number in range(4):
        os.unlink(f"lib/{number:03}")
    assert dict(update().held) == {"050": "rot"} and before.isdisjoint(segments())
    fountain("repair", "lib.repair", "--no-sync")
    assert Path("lib/050").read_bytes() == good


def test_a_segment_stays_for_held_files_that_it_cannot_give():
    fill(100)
    protect()
    before = segments()
    for number in range(4):
        os.unlink(f"lib/{number:03}")
    os.mkdir("away")
    for number in range(50, 70):
        os.rename(f"lib/{number:03}", f"away/{number:03}")
    protect(update=True, accept=[f"lib/{number:03}" for number in range(4)])
    assert segments() == before
    for name in os.listdir("away"):
        os.rename(f"away/{name}", f"lib/{name}")
    assert not update().held and before.isdisjoint(segments())


@pytest.mark.parametrize("offset", [0, 3_000_000, 8_000_000])
def test_an_edit_or_an_append_costs_the_blocks_that_changed(monkeypatch, offset):
    mailbox = put("mailbox", 8_000_000)
    protect()
    first = mailbox.read_bytes()
    with open(mailbox, "r+b") as file:
        file.seek(offset)
        file.write(noise(1000, 5))
    with counting_writes(monkeypatch) as sizes:
        update()
    assert sum(sizes) < 50_000
    edited = mailbox.read_bytes()
    fountain("decode", "lib.repair", "--ago", "1", "-o", "out/", "--no-sync")
    assert Path("out/lib/mailbox").read_bytes() == first
    rot(mailbox, offset, 5_000_000, length=500)
    fountain("repair", "lib.repair", "--no-sync")
    assert mailbox.read_bytes() == edited


def test_a_manifest_costs_what_changed_and_few_are_read_however_many_states_are_kept(monkeypatch):
    for number in range(1500):
        put(f"{number // 100}/{number}", 700)
    protect(keep=100)
    reads = []
    for number in range(12):
        put(f"{number}/new", 10)
        with counting_writes(monkeypatch) as sizes:
            reads.append(update().bytes_read)
        assert sum(sizes) < 70_000
    assert reads[-1] < 1.2 * reads[1]
    for ago in (0, 5, 12):
        assert report("info", "lib.repair", "--ago", str(ago), code=0)["files"] == 1512 - ago


def test_space_is_used_again_and_a_file_that_is_mostly_free_shrinks():
    fill(60, 200_000)
    fresh = protect(keep=1).repair_size
    for number in range(6):
        put("catalog", 1_000_000, number)
        assert update().repair_size < fresh + 2_600_000
    os.unlink("lib/catalog")
    for number in range(55):
        os.unlink(f"lib/{number:03}")
    assert update().repair_size < fresh / 3


def test_what_a_commit_frees_is_given_back_to_the_file_system(monkeypatch):
    punched = []
    monkeypatch.setattr("fountain.trees.protecting.commit._LEAST_HOLE", 10_000)
    monkeypatch.setattr(
        "fountain.storage.system.punch_hole",
        lambda fd, at, size: punched.append(size) or system.write_some_at(fd, bytes(size), at),
    )
    fill(60)
    first = protect(keep=1).repair_size
    update(redundancy=12)
    assert sum(punched) > 0.8 * first
    fountain("verify", "lib.repair", "--deep")


@pytest.mark.slow
def test_any_64_kib_of_the_repair_file_may_be_zeroed_after_any_updates():
    fill(50, 1_000_000)
    protect(keep=30)
    for number in range(30):
        put(f"new/{number}", 9000, number)
        update()
        with RepairSet(["lib.repair"], scan=False) as repair_set:
            for placed in repair_set.file.contents.arrangement.placed.values():
                pieces = sorted(placed.pieces(), key=lambda piece: piece.start)
                assert all(
                    b.start - a.stop >= 1 << 16 for a, b in pairwise(pieces) if len(b) < 1 << 16
                )
    whole, good = Path("lib.repair").read_bytes(), Path("lib/new/29").read_bytes()
    starts = {p.offset >> 15 << 15 for p in packets("lib.repair") if p.header.kind > 23}
    for start in sorted(starts)[::2]:
        Path("lib.repair").write_bytes(whole[:start] + bytes(1 << 16) + whole[start + (1 << 16) :])
        rot("lib/new/29", 5)
        fountain("repair", "lib.repair", "--no-sync")
        assert Path("lib/new/29").read_bytes() == good


def test_a_segment_without_its_checks_stops_nothing_and_is_encoded_again():
    fill(40)
    protect()
    before = segments()
    put("new", 2_200_000)
    update()
    (tag,) = segments() - before
    with rotting("lib.repair") as data:
        for packet in packets("lib.repair"):
            if (packet.header.kind, packet.header.tag) == (CHECKS, tag):
                data[packet.offset] ^= 1
    good = Path("lib/007").read_bytes()
    rot("lib/007", 5)
    assert list(report("verify", "lib.repair", code=1)["findings"]) == ["007"]
    fountain("repair", "lib.repair", "--no-sync", code=1)
    assert Path("lib/007").read_bytes() == good
    update()
    assert tag not in segments()
    fountain("verify", "lib.repair", "--deep")


def test_an_update_goes_on_from_the_newest_state_that_can_be_read():
    fill(20)
    protect()
    known = {p.header.tag for p in packets("lib.repair")}
    put("new", 9000)
    update()
    with rotting("lib.repair") as data:
        for packet in packets("lib.repair"):
            if packet.header.kind == MANIFEST and packet.header.tag not in known:
                data[packet.offset] ^= 1
    fountain("verify", "lib.repair", code=3)
    assert "cannot be read" in fountain("protect", "lib", "--update").err
    assert len(report("verify", "lib.repair", "--strict", code=0)["states"]) == 2


def interrupt_at(share, error=KeyboardInterrupt):
    def progress(done, total):
        if done >= share * total:
            raise error

    return progress


@pytest.mark.parametrize("error", [KeyboardInterrupt, StorageError("the disk is full")])
@pytest.mark.parametrize("is_update", [False, True])
def test_an_interrupted_run_resumes_and_gives_the_same_file(
    small_groups, monkeypatch, error, is_update
):
    monkeypatch.setattr("time.time_ns", lambda: 1_700_000_000 * 10**9)
    put("first", 9000)
    if is_update:
        protect(set_id=7)
        shutil.copy("lib.repair", "whole.repair")
    fill(size=20_000, count=600)
    whole = protect(output="whole.repair", set_id=7, update=is_update)
    with pytest.raises((KeyboardInterrupt, StorageError)):
        protect(set_id=7, update=is_update, threads=1, progress=interrupt_at(0.9, error))
    assert os.path.exists("lib.repair") == is_update
    assert protect(set_id=7, update=is_update).bytes_read < 0.6 * whole.bytes_read
    assert Path("lib.repair").read_bytes() == Path("whole.repair").read_bytes()
    assert sorted(os.listdir()) == ["lib", "lib.repair", "whole.repair"]


@pytest.mark.parametrize("harm", ["none", "edit", "power cut"])
def test_a_run_resumes_with_the_id_it_drew_and_only_from_what_still_holds(small_groups, harm):
    fill(size=20_000, count=600)
    with pytest.raises(KeyboardInterrupt):
        protect(threads=1, progress=interrupt_at(0.9))
    if harm == "edit":
        rot("lib/000", 5)
    elif harm == "power cut":
        rot(next(Path().glob(".*.draft.*")), 30_000, length=100_000)
    made = protect()
    assert (made.bytes_read < 0.6 * made.size) == (harm == "none")
    fountain("verify", "lib.repair", "--deep")


class Killed(BaseException):
    pass


@pytest.mark.parametrize("failure", [Killed(), OSError(errno.ENOSPC, "No space left on device")])
def test_a_kill_or_a_full_disk_at_any_write_leaves_a_whole_state(monkeypatch, failure):
    fill(60, BLOCK)
    protect(keep=1)
    for number in range(2):  # so that there is space to use again
        put("000", BLOCK, 70 + number)
        update()
    first = Path("lib.repair").read_bytes()
    os.unlink("lib/001")
    put("new", 5000, 99)
    real = system.write_some_at

    def update_until(limit):
        """Fail halfway through write number `limit`, and return the number of writes."""
        writes = []

        def failing(fd, data, offset):
            if data == b"c":  # a probe of the file system, where it has no nameless files
                return real(fd, data, offset)
            writes.append(offset)
            if len(writes) == limit:
                real(fd, data[: len(data) // 2], offset)
                raise failure
            return real(fd, data, offset)

        Path("lib.repair").write_bytes(first)
        with monkeypatch.context() as patch, suppress(Killed, StorageError):
            patch.setattr(system, "write_some_at", failing)
            update()
        return len(writes)

    count = update_until(None)
    anchors = range(count - 7, count + 1)
    for limit in (1, 2, *range(3, count - 9, count // 8), count - 8, *anchors[:2], count):
        assert update_until(limit) == limit
        (found,) = library.verify("lib.repair")
        differences = {finding.path: finding.status for finding in found.findings}
        if limit in anchors:  # where half a write may commit
            assert differences in ({}, {"001": "missing", "new": "new"})
        else:
            assert differences == {"001": "missing", "new": "new"}
            assert found.repair_file_status == "intact"
        assert found.status != "lost"
        update()
        fountain("verify", "lib.repair", "--strict")


@pytest.mark.parametrize(("stripes", "k", "run"), [(1, 300, 300), (5, 303, 7), (64, 300, 2)])
def test_blocks_get_the_places_that_the_layout_deals_them(stripes, k, run):
    layout = Layout(BLOCK, stripes, run, choose_code(k, 30, "column", 0))
    chosen = list(range(stripes))[::-2]
    expected = [SKIP] * layout.blocks
    for stripe, slot, numbers in layout.deal(range(layout.blocks)):
        if stripe in chosen:
            first = chosen.index(stripe) * (k + 30) + slot
            expected[numbers.start : numbers.stop] = range(first, first + len(numbers))
    assert list(dealt_places(layout, chosen)) == expected


def on_workers(run, **options):
    """Protect with two workers. `run` is given their tasks, as they arrive on another machine."""

    def send(tasks):
        return run([pickle.loads(pickle.dumps(task)) for task in tasks])

    settings = ProtectOptions(**options)
    return protect_path("lib", None, settings, Context(sync=False), Workers(2, send))


def test_workers_write_the_file_that_one_machine_would(small_groups):
    fill()
    protect(output="alone.repair", set_id=7)
    done = []
    on_workers(lambda tasks: [done.append(t) or t(Context()) for t in tasks], set_id=7)
    assert len(done) == 2 and Path("lib.repair").read_bytes() == Path("alone.repair").read_bytes()
    assert sorted(os.listdir()) == ["alone.repair", "lib", "lib.repair"]


def test_a_worker_that_outlives_its_run_writes_nothing_more(small_groups, monkeypatch):
    put("first", 9000)
    protect()
    fill()
    left, leases = [], {}

    def interrupted(tasks):
        left.extend(tasks)
        leases.update({path: path.read_bytes() for path in Path().glob(".*lease*")})
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        on_workers(interrupted, update=True)
    assert not any(path.exists() for path in leases)
    for path, token in leases.items():  # as a kill would leave it
        path.write_bytes(token)
    real, committed = GroupEncoder.encode, []

    def overtaken(*arguments):
        monkeypatch.setattr(GroupEncoder, "encode", real)
        put("000", 200_000, 5)
        update(progress=lambda *_: leases.update(seen=any(Path().glob(".*lease*"))))
        committed.append(Path("lib.repair").read_bytes())
        return real(*arguments)

    monkeypatch.setattr(GroupEncoder, "encode", overtaken)
    with pytest.raises(StorageError, match="changed by another command"):
        left[0](Context())
    assert [Path("lib.repair").read_bytes()] == committed and not leases["seen"]
    with pytest.raises(StorageError, match="same storage"):
        left[1](Context())


@pytest.mark.parametrize("name", ["150", "mailbox"])
def test_a_file_that_changes_during_a_long_update_costs_only_its_own_groups(small_groups, name):
    fill(600, 20_000)
    put("mailbox", 20_000, 700)
    protect()
    for number in range(0, 600, 25):
        os.unlink(f"lib/{number + 1:03}")
    put("mailbox", 21_000, 701)
    good, before, meddled = Path("lib/150").read_bytes(), segments(), []

    def meddle(done, total):
        if not meddled and done > (0 if name == "mailbox" else 500_000):
            meddled.append(put(name, 20_500, 702))

    read = []
    real = GroupEncoder.encode
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(GroupEncoder, "encode", lambda *call: read.append(1) or real(*call))
        made = update(progress=meddle, threads=1)
    assert dict(made.held) == {name: "busy"} and before.isdisjoint(segments())
    assert len(read) <= len(segments()) + 3 and sorted(os.listdir()) == ["lib", "lib.repair"]
    fountain("verify", "lib.repair", "--deep", code=1)
    fountain("decode", "lib.repair", "--only", "150", "-o", "out", "--no-sync")
    assert Path("out").read_bytes() == good


def test_a_group_in_which_a_small_file_was_rotten_is_not_taken_from_the_journal(small_groups):
    fill(600, 20_000)
    protect()
    good = Path("lib/notes/03").read_bytes()
    rot("lib/notes/03", 5)
    before = segments()
    for number in range(0, 600, 18):
        os.unlink(f"lib/{number:03}")
    made = update()
    assert dict(made.held) == {"notes/03": "rot"} and before.isdisjoint(segments())
    assert made.bytes_read < 1.8 * made.size
    fountain("repair", "lib.repair", "--no-sync")
    assert Path("lib/notes/03").read_bytes() == good
