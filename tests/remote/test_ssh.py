"""SSH's configuration and host keys, against an AsyncSSH server that also forwards connections."""

import asyncio
import io
import os
from pathlib import Path
from types import SimpleNamespace

import pytest

import fountain
from fountain.storage import system

asyncssh = pytest.importorskip("asyncssh")


def new_key(path=None):
    key = asyncssh.generate_private_key("ssh-ed25519")
    if path:
        key.write_private_key(path)
        key.write_public_key(f"{path}.pub")
    return key


@pytest.fixture
def nas(here, monkeypatch):
    """The folder `root` at sftp://nas/, for the key `id`. Its host key is known nowhere yet."""
    from fsspec.asyn import get_loop

    for folder in ("root", ".ssh", "etc/ssh"):
        os.makedirs(folder)
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(here))
    monkeypatch.setenv("SSH_AUTH_SOCK", "")
    monkeypatch.setattr(system, "settings_folder", str(here / "etc"))
    host_key, login = new_key(), new_key("id").export_public_key().decode()
    state = SimpleNamespace(failing=False)

    class Forwarding(asyncssh.SSHServer):
        def connection_requested(self, host, port, *origin):
            return (host, port) == ("127.0.0.1", server.get_port())

    class Files(asyncssh.SFTPServer):
        def open(self, *arguments):
            if state.failing:
                raise asyncssh.SFTPFailure("Failure")
            return super().open(*arguments)

    async def listen():
        return await asyncssh.listen(
            "127.0.0.1",
            0,
            server_factory=Forwarding,
            server_host_keys=[host_key],
            authorized_client_keys=asyncssh.import_authorized_keys(login),
            sftp_factory=lambda channel: Files(channel, chroot=os.fsencode(here / "root")),
        )

    def configure(*lines, path=".ssh/config"):
        address = ["HostName 127.0.0.1", f"Port {server.get_port()}", f"IdentityFile {here}/id"]
        Path(path).write_text("\n".join([*lines, "Host *", *address, ""]))

    def trust(path=".ssh/known_hosts", key=host_key, host="127.0.0.1"):
        Path(path).write_text(f"[{host}]:{server.get_port()} {key.export_public_key().decode()}")

    server = asyncio.run_coroutine_threadsafe(listen(), get_loop()).result()
    state.configure, state.trust = configure, trust
    configure()
    yield state
    get_loop().call_soon_threadsafe(server.close)


def encode():
    fountain.encode(io.BytesIO(b"data"), "sftp://nas/", name="f", k=1, m=1)
    assert len(os.listdir("root")) == 2


def refused(cause):
    with pytest.raises(fountain.StorageError, match=cause):
        encode()
    assert os.listdir("root") == []


@pytest.mark.parametrize("known", ["no file", "other host", "other key"])
def test_a_host_key_that_is_not_known_is_refused(nas, known):
    if known != "no file":
        nas.trust(**{"host": "elsewhere"} if known == "other host" else {"key": new_key()})
    refused("host key is not in")


@pytest.mark.parametrize("file", ["none", os.devnull])
def test_no_setting_turns_the_check_of_the_host_key_off(nas, file):
    nas.configure(f"UserKnownHostsFile {file}", "StrictHostKeyChecking no")
    nas.trust("etc/ssh/ssh_known_hosts", new_key())
    refused("host key is not in")
    nas.trust("etc/ssh/ssh_known_hosts")
    encode()


def test_a_jump_host_is_used_and_its_key_is_checked(nas):
    nas.trust()
    nas.configure("Host nas", "ProxyJump gate,gate", "Host gate", "UserKnownHostsFile none")
    refused("host key is not in")
    nas.configure("Host nas", "ProxyJump gate,gate")
    encode()


def test_a_circle_of_jumps_is_an_error(nas):
    nas.configure("ProxyJump nas")
    refused("circle")


def test_the_system_may_hold_the_configuration_and_the_host_key(nas):
    os.unlink(".ssh/config")
    nas.configure(path="etc/ssh/ssh_config")
    nas.trust("etc/ssh/ssh_known_hosts")
    encode()


@pytest.mark.parametrize("only", ["yes", "no"])
def test_keys_that_are_absent_public_or_encrypted_are_passed_over(nas, only):
    nas.trust()
    new_key().write_private_key("locked", "pkcs8-pem", "phrase")
    keys = [f"IdentityFile ~/{name}" for name in ("absent", "id.pub", "locked")]
    nas.configure(*keys, "CertificateFile ~/absent", f"IdentitiesOnly {only}")
    encode()


def test_a_local_file_that_is_absent_is_not_blamed_on_the_server(nas):
    nas.configure("ProxyCommand ./absent")
    refused("cannot use ./absent|connection to the server failed")


def test_a_bare_failure_is_explained(nas):
    nas.trust()
    nas.failing = True
    refused("disk may be full")
