"""A folder goes through encode and decode, whole or in part."""

import io
import os
import shutil
from pathlib import Path

import pytest

import fountain as library
from support.command import ROOT, chunks, flip, fountain, make_file, overwrite, shell
from support.systems import kept_mode
from support.trees import SET_ID, describe, make_tree, pack

CAT = "photos/2024/cat.jpg"


def store(top="photos", dest="chunks", **options):
    return library.encode(top, dest, packet_size=1080, sync=False, **options)


def decode(output="out/", sources="chunks", **options):
    (report,) = library.decode(sources, output, sync=False, **options)
    return report


def files_in(top):
    return {path: facts for path, facts in describe(top).items() if facts[0][0] != "d"}


@pytest.fixture
def photos():
    top = make_tree()
    store()
    return top


def test_a_folder_loses_four_chunks_and_comes_back():
    top = make_tree()
    fountain("encode", "photos/", "--no-sync")
    for chunk in chunks()[2:6]:
        chunk.unlink()
    assert "restored 18 members as out/photos" in fountain("decode", "chunks", "-o", "out/").out
    assert describe("out/photos") == describe(top)
    assert chunks()[0].stat().st_mode & 0o777 == kept_mode(0o600)


def test_a_folder_goes_through_a_pipe_and_comes_out_as_a_tar():
    top = make_tree()
    shell("""
        fountain encode photos -o - | tee sent | fountain decode - -o copy --no-sync
        mkdir untarred; fountain decode sent -o - | tar xpf - -C untarred
    """)
    assert describe("copy") == describe("untarred/photos") == describe(top)


def test_an_empty_folder_comes_back():
    os.mkdir("empty")
    store("empty", single=True)
    assert decode().members == 1
    assert describe("out/empty") == describe("empty")


def test_the_current_folder_leaves_its_own_chunks_out(monkeypatch):
    top = make_tree()
    with monkeypatch.context() as patch:
        patch.chdir(top)
        assert store(".").name == "photos"
    decode(sources="photos/chunks")
    assert set(os.listdir(top)) - set(os.listdir("out/photos")) == {"chunks"}


def test_a_tar_that_came_from_a_folder_is_a_file_when_stored_again(photos):
    with open("photos.tar", "wb") as file:
        decode(file)
    store("photos.tar", "again")
    assert decode(sources="again").members is None
    assert Path("out/photos.tar").read_bytes() == Path("photos.tar").read_bytes()
    with pytest.raises(library.UsageError, match="is a file"):
        decode(sources="again", only=CAT)


def test_decoding_again_compares_and_only_force_replaces(photos):
    decode()
    assert decode().already_there
    Path("out", CAT).write_text("edited")
    with pytest.raises(library.OutputExistsError, match="differs"):
        decode()
    assert Path("out", CAT).read_text() == "edited"
    decode(force=True)
    assert describe("out/photos") == describe(photos)


@pytest.mark.parametrize("partial", [False, True])
def test_nothing_appears_if_the_whole_digest_is_wrong(partial):
    top, streams = make_tree(), []
    for content in b"a", b"b":
        overwrite(top / "2024/cat.jpg", 0, content)
        os.utime(top / "2024/cat.jpg", (0, 0))
        streams.append(io.BytesIO())
        store(top, streams[-1], k=10, m=0, set_id=SET_ID)
    cut = 2 * 10 * 1080
    Path("mixed").write_bytes(streams[0].getvalue()[:cut] + streams[1].getvalue()[cut:])
    with pytest.raises(library.NotEnoughDataError):
        decode(sources="mixed", partial=partial)
    assert os.listdir("out") == []


def lose_a_stripe_of_the_cat():
    for chunk in chunks()[:5]:
        flip(chunk, 2 * 1080 + 500)


def test_partial_restores_the_whole_members_and_lists_the_rest(photos):
    lose_a_stripe_of_the_cat()
    with pytest.raises(library.NotEnoughDataError):
        decode()
    assert os.listdir("out") == []
    done = fountain("decode", "chunks", "-o", "out/", "--partial", "--no-sync", code=3)
    lost = ["2024/cat.jpg", "same cat again.jpg", "same cat.jpg"]
    listed = [line.split(None, 1)[1] for line in done.out.splitlines() if " lost " in line]
    assert listed == [f"photos/{path}" for path in lost]
    assert describe("out/photos") == {p: f for p, f in describe(photos).items() if p not in lost}


def test_partial_with_five_chunks_gone_restores_only_right_files():
    os.mkdir("photos")
    for number in range(60):
        make_file(f"photos/{number}", 3000, number)
    library.encode("photos", packet_size=8000, sync=False)
    for chunk in chunks()[:2] + chunks()[-3:]:
        chunk.unlink()
    with pytest.raises(library.NotEnoughDataError) as caught:
        decode(partial=True)
    restored = files_in("out/photos")
    assert 30 < len(restored) < 60
    assert restored.items() <= files_in("photos").items()
    assert not {f"photos/{name}" for name in restored} & set(caught.value.results[0].lost_members)


def test_only_restores_one_member_in_its_place(photos):
    fountain("decode", "chunks", "--only", CAT, "-o", "out/")
    assert files_in("out/photos") == {"2024/cat.jpg": describe(photos)["2024/cat.jpg"]}


@pytest.mark.parametrize("typed", ["photos/2024", "./photos//2024/", "2024", Path("photos/2024")])
def test_only_takes_a_folder_in_any_spelling(photos, typed):
    assert decode(only=[typed, CAT]).members == 4
    assert os.listdir("out/photos") == ["2024"]
    assert describe("out/photos/2024") == describe(photos / "2024")


def test_only_takes_either_unicode_form():
    os.mkdir("photos")
    Path("photos/cafe\u0301").write_text("x")
    store()
    assert decode(only="photos/caf\u00e9").members == 1


def test_only_keeps_hard_links_without_their_first_name(photos):
    decode(only=["same cat.jpg", "same cat again.jpg"])
    assert Path("out/photos/same cat.jpg").read_bytes() == Path(CAT).read_bytes()
    assert os.path.samefile("out/photos/same cat.jpg", "out/photos/same cat again.jpg")


def test_one_member_can_go_to_a_name_or_a_pipe(photos):
    decode("kitten.jpg", only=CAT)
    decode(pipe := io.BytesIO(), only=CAT)
    assert Path("kitten.jpg").read_bytes() == pipe.getvalue() == Path(CAT).read_bytes()
    with pytest.raises(library.UsageError, match="one file"):
        decode(io.BytesIO(), only="photos/2024")


@pytest.mark.parametrize("typed", ["photos/202", "photos/2024/cat.jpg/x", "../photos", ""])
def test_only_refuses_a_path_that_is_not_stored(photos, typed):
    with pytest.raises(library.UsageError):
        decode(only=[CAT, typed])
    assert not os.path.exists("out")


def test_only_chooses_among_sets_by_the_first_name(photos):
    shutil.copytree("photos/2024", "other")
    store("other")
    assert decode(only=CAT).name == "photos"
    with pytest.raises(library.UsageError, match="2 sets could hold"):
        decode(only="2024/cat.jpg")


def test_only_needs_just_the_members_own_stripes(photos):
    lose_a_stripe_of_the_cat()
    assert decode(only="photos/locked").members == 2
    with pytest.raises(library.NotEnoughDataError):
        decode(only="photos/2024")
    assert os.listdir("out/photos") == ["locked"]
    with pytest.raises(library.NotEnoughDataError) as caught:
        decode(only="photos/2024", partial=True)
    assert caught.value.results[0].lost_members == [CAT]
    assert sorted(os.listdir("out/photos/2024")) == ["dog.jpg", "empty"]


def test_a_member_that_the_output_refuses_is_an_error():
    data = pack(make_tree())
    twice = data.replace(b"photos/nothing\0\0\0", b"photos/2024.old\0\0", 1)
    store(io.BytesIO(twice), name="photos", set_id=SET_ID)
    with pytest.raises(library.StorageError, match="1 member could not be created") as caught:
        decode()
    assert list(caught.value.results[0].refused_members) == ["photos/2024.old"]


def test_a_range_of_an_old_set_goes_to_standard_output():
    old = ROOT / "fixtures/good/derivative"
    decode("whole", old)
    assert (
        fountain("decode", old, "--range", "1K-2K").stdout == Path("whole").read_bytes()[1024:2048]
    )


@pytest.mark.parametrize("single", [False, True], ids=["chunks", "stream"])
def test_ranges_are_half_open_and_stop_at_the_end(single):
    data = make_file("data", 50_000)
    store("data", k=10, m=4, single=single)
    for bounds in (None, 7), (20_000, None), (9, 9), (49_999, 10**12), (50_000, None), (5, 30_000):
        decode("part", range=bounds, force=True)
        assert Path("part").read_bytes() == data[slice(*bounds)]
    with pytest.raises(library.OutputExistsError):
        decode("part", range=(0, 5))
    for output, bounds in (
        ("new", (50_001, None)),
        ("new", (5, 4)),
        ("out/", (0, 5)),
        (None, (0, 5)),
    ):
        with pytest.raises(library.UsageError):
            decode(output, range=bounds)
    assert sorted(os.listdir()) == ["chunks", "data", "part"]


def test_a_range_with_a_lost_stripe_leaves_no_file(photos):
    lose_a_stripe_of_the_cat()
    with pytest.raises(library.NotEnoughDataError, match="1 more chunk"):
        decode("part", range=(0, 40_000))
    assert not os.path.exists("part")


def test_a_missing_hard_link_is_restored_as_a_link_to_the_file_that_is_there(here):
    Path("tree/sub").mkdir(parents=True)
    Path("tree/a").write_bytes(b"one file")
    for name in ("tree/b", "tree/sub/c"):
        os.link("tree/a", name)
    store("tree")
    os.unlink("tree/b")
    shutil.rmtree("tree/sub")
    decode(None)
    assert os.stat("tree/a").st_nlink == 3
    assert Path("tree/b").samefile("tree/sub/c") and sorted(os.listdir("tree")) == ["a", "b", "sub"]


def test_a_range_of_an_empty_file_whose_size_is_lost_is_empty():
    Path("empty").touch()
    library.encode("empty", k=9, m=2, sync=False)
    for chunk in chunks():
        os.truncate(chunk, chunk.stat().st_size - 1)
    decode(pipe := io.BytesIO(), range=(0, 10), warn=lambda message: None)
    assert pipe.getvalue() == b""


def test_a_small_stream_whose_last_packet_comes_first_goes_through_a_pipe():
    data = make_file("data", 20_000)
    library.encode("data", stream := io.BytesIO(), packet_size=1400, k=5, m=2)
    sent = stream.getvalue()
    decode("copy", io.BytesIO(sent[-1400:] + sent[:-1400]))
    assert Path("copy").read_bytes() == data
