"""Every protocol that the manual offers, against a real server for a local folder."""

import io
import json
import os
import pickle
from pathlib import Path

import pytest

import fountain as api
from fountain.storage.places import home_of, open_place
from support.command import chunks, flip, fountain, make_file, snapshot
from support.servers import KEY, SECRET, SlowLink, wait_until

WRITABLE = ["s3", "sftp", "webdav", "ftp"]
NAME = "a b&c'[1]é%41#+.bin"


def served(*kinds):
    return pytest.mark.parametrize("server", kinds, indirect=True)


def restored(*sources):
    output = io.BytesIO()
    api.decode(sources, output)
    return output.getvalue()


@served(*WRITABLE, "s3+tls", "webdav+tls")
def test_a_set_is_written_verified_repaired_replaced_and_decoded(server):
    url, folder = server.url + "x/y/", server.root / "x" / "y"
    make_file(NAME, 11 << 20)
    options = [NAME, "-k2", "-m2", "--set-id", "1"]
    fountain("encode", *options)
    said = [fountain("encode", *options, "-o", url)]
    assert snapshot(folder) == snapshot("chunks")

    chunks(folder)[0].unlink()
    flip(chunks(folder)[0], 3 << 20)
    server.notice_changes()
    said.append(fountain("verify", url, "--json", code=1))
    (report,) = said[-1].sets
    assert (len(report["missing"]), len(report["damaged"])) == (1, 1)
    said.append(fountain("repair", url, "-v"))
    assert snapshot(folder) == snapshot("chunks")

    data = make_file(NAME, 300_000, seed=1)
    said.append(fountain("encode", NAME, "-o", url, code=4))
    said.append(fountain("encode", NAME, "-o", url, "--force"))
    assert len(os.listdir(folder)) == 14
    said.append(fountain("decode", url, "-o", "-"))
    assert said[-1].stdout == data and said[-1].err == ""
    assert not any(SECRET in done.out + done.err for done in said)


@served("http", "http+tls")
def test_a_set_on_the_web_is_verified_repaired_elsewhere_and_decoded(server):
    data = make_file(NAME, 3 << 20)
    fountain("encode", NAME, "-o", server.root / "sub folder")
    first = chunks(server.root / "sub folder")[0]
    lost = first.read_bytes()
    first.unlink()
    server.notice_changes()
    fountain("verify", server.url, code=1)
    fountain("repair", server.url, "-o", "new")
    assert list(snapshot("new").values()) == [lost]
    assert fountain("decode", server.url, "-o", "-").stdout == data
    assert "Read-only" in fountain("encode", NAME, "-o", server.url, code=4).err


@served(*WRITABLE, "http")
def test_a_file_on_the_server_is_an_input(server):
    data = make_file(server.root / "in.bin", 5 << 20)
    (server.root / "empty").touch()
    api.encode(server.url + "in.bin")
    assert restored("chunks") == data
    api.encode(server.url + "empty", "none")
    assert restored("none") == b""
    with pytest.raises(api.StorageError, match="No such file"):
        api.encode(server.url + "absent")
    with pytest.raises(api.UsageError, match=r"is a (folder|prefix)"):
        api.encode(server.url)


def commit(place, name, data, replace=False):
    with place.create(name, 0o600, True) as draft:
        draft.write([data])
        draft.commit(replace=replace)
    return draft


@served(*WRITABLE)
def test_a_draft_replaces_nothing_and_takes_back_only_its_own(server):
    place = open_place(server.url)
    with place.create("taken", 0o600, True) as loser:
        loser.write([b"ours"])
        loser.finish()
        (server.root / "taken").write_bytes(b"theirs")
        server.notice_changes()
        with pytest.raises(api.OutputExistsError):
            loser.commit()
    first = commit(place, "shared", b"first")
    replacing = commit(place, "shared", b"second", replace=True)
    assert commit(place, "own", b"").retract()
    assert not (loser.retract() or first.retract() or replacing.retract())
    place.remove("absent")
    assert snapshot(server.root) == {"taken": b"theirs", "shared": b"second"}


@served(*WRITABLE, "http")
def test_a_source_is_read_anywhere_travels_and_sees_a_change(server):
    data = make_file(server.root / "f", 3 << 20)
    (source,) = open_place(server.url).walk(pytest.fail)
    for offset in (2 << 20, 0, len(data) - 5, 77):
        assert source.read(offset, 10) == data[offset : offset + 10]
    copy = pickle.loads(pickle.dumps(source))
    assert copy.read(9, 9) == data[9:18] and home_of(copy)[1] == "f"
    assert not source.changed()
    os.truncate(server.root / "f", 100)
    server.notice_changes()
    assert source.changed()


@served("sftp", "webdav", "ftp")
def test_a_file_that_the_server_cut_short_is_not_published(server, monkeypatch):
    place = open_place(server.url)
    draft = place.create("f", 0o600, True)
    complete = draft._complete

    def complete_and_lose_bytes():
        complete()
        (hidden,) = server.root.iterdir()
        os.truncate(hidden, 2)
        server.notice_changes()

    monkeypatch.setattr(draft, "_complete", complete_and_lose_bytes)
    with draft:
        draft.write([b"12345"])
        for step in (draft.finish, draft.commit):
            with pytest.raises(api.StorageError, match="kept 2 of 5 bytes"):
                step()
    assert os.listdir(server.root) == []


@served("sftp", "webdav", "ftp", "http")
def test_a_wrong_password_is_named_and_not_shown(server):
    error = fountain("verify", server.url.replace(SECRET, "hunter2"), code=4).err
    assert "refused the login" in error and "hunter2" not in error and error.count("\n") == 1


@served("webdav")
def test_a_password_may_be_in_netrc(server):
    (server.home / ".netrc").write_text(f"machine 127.0.0.1 login {KEY} password {SECRET}\n")
    (server.home / ".netrc").chmod(0o600)
    api.encode(io.BytesIO(b"data"), server.url.replace(f"{KEY}:{SECRET}@", "") + "a%20b", name="f")
    assert restored(server.root / "a b") == b"data"


@served("webdav")
@pytest.mark.parametrize("entry", ["machine 127.0.0.1", "default"])
def test_a_login_in_the_url_wins_over_netrc(server, entry):
    (server.home / ".netrc").write_text(f"{entry} login other password wrong\n")
    (server.home / ".netrc").chmod(0o600)
    api.encode(io.BytesIO(b"data"), server.url, name="f")
    assert restored(server.root) == b"data"


@served("sftp", "webdav", "ftp")
def test_one_of_several_places_needs_its_parent_folder(server):
    make_file("f", 1000)
    done = fountain("encode", "f", "-o", "here", "-o", server.url + "usb/store", code=None)
    assert done.code and "is its disk mounted?" in done.err
    assert os.listdir(server.root) == []
    api.encode("f", ["there", server.url + "store"])
    assert chunks(server.root / "store")


@served("webdav")
def test_a_webdav_server_may_be_in_the_configuration_of_fsspec(server, monkeypatch):
    import fsspec

    settings = {"base_url": f"http://{KEY}:{SECRET}@127.0.0.1:{server.port}"}
    monkeypatch.setitem(fsspec.config.conf, "webdav", settings)
    api.encode(io.BytesIO(b"data"), "webdav:///top/", name="f")
    assert restored(server.root) == b"data"


@served("s3+tls", "webdav+tls")
def test_a_certificate_that_is_not_trusted_is_refused_whatever_is_configured(server, monkeypatch):
    monkeypatch.delenv("AWS_CA_BUNDLE")
    monkeypatch.delenv("SSL_CERT_FILE")
    settings = {"s3": {"client_kwargs": {"verify": False}}, "https": {"ssl": False}}
    Path("fsspec.json").write_text(json.dumps(settings))
    monkeypatch.setenv("FSSPEC_CONFIG_DIR", os.getcwd())
    assert "certificate is not trusted" in fountain("verify", server.url, code=4).err


@served("ftp")
def test_ftp_lists_a_folder_once_and_never_appends(server):
    make_file("f", 1 << 20)
    api.encode("f", server.url)
    assert "<- REST" not in server.log.read_text() and "<- APPE" not in server.log.read_text()
    listings = server.log.read_text().count("<- MLSD")
    assert restored(server.url) == Path("f").read_bytes()
    assert server.log.read_text().count("<- MLSD") == listings + 1


@served("s3", "sftp", "webdav", "http")
def test_a_slow_link_is_not_a_dead_one(server, monkeypatch):
    """Each transfer takes several timeouts."""
    monkeypatch.setenv("FOUNTAIN_TIMEOUT", "1")
    data = make_file("f", 600_000)
    with SlowLink(server.port, rate=250_000) as link:
        url = server.url.replace(f":{server.port}", f":{link.port}")
        monkeypatch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{link.port}")
        if server.protocol == "sftp":
            known_hosts = server.home / ".ssh" / "known_hosts"
            known_hosts.write_text(
                known_hosts.read_text().replace(str(server.port), str(link.port))
            )
        api.encode("f", server.root if server.protocol == "http" else url, k=2, m=1)
        assert restored(url) == data


@served("sftp", "webdav", "ftp", "http")
def test_a_frozen_server_is_an_error_and_is_used_again_when_it_answers(server, monkeypatch):
    monkeypatch.setenv("FOUNTAIN_TIMEOUT", "1")
    api.encode(io.BytesIO(b"data"), server.root, name="f", k=1, m=1)
    assert restored(server.url) == b"data"
    server.freeze()
    with pytest.raises(api.StorageError, match="no answer for 1 s"):
        restored(server.url)
    server.thaw()
    assert wait_until(lambda: succeeds(server.url), seconds=20)


def succeeds(url):
    try:
        return restored(url)
    except api.StorageError:
        return None
