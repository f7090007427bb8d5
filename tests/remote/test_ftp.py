"""FTP with TLS, and with the habits of common servers, played by pyftpdlib."""

import errno
import io
import os
import threading
from pathlib import Path

import pytest

import fountain
from support.command import chunks, sample
from support.servers import KEY, SECRET, make_certificate

pytest.importorskip("pyftpdlib")


@pytest.fixture
def serve(here):
    """Starts a server of the folder `root` with a handler class, and returns its URL."""
    from pyftpdlib.authorizers import DummyAuthorizer
    from pyftpdlib.filesystems import AbstractedFS
    from pyftpdlib.ioloop import IOLoop
    from pyftpdlib.servers import FTPServer

    class Files(AbstractedFS):
        def listdir(self, path):
            """Hide the names that start with a dot, as vsftpd does."""
            return [name for name in super().listdir(path) if not name.startswith(".")]

        def rename(self, old, new):
            if os.path.basename(new) == "refused.0001.chunk":
                raise OSError(errno.EACCES, os.strerror(errno.EACCES))
            super().rename(old, new)

        def chdir(self, path):
            os.listdir(path)  # the real one changes the folder of the whole process
            self.cwd = self.fs2ftp(path)

    stop, threads = threading.Event(), []

    def run(server):
        while not stop.is_set():
            server.ioloop.loop(0.01, blocking=False)
        server.close_all()

    def start(handler):
        handler.abstracted_fs, handler.authorizer = Files, DummyAuthorizer()
        handler.authorizer.add_user(KEY, SECRET, str(here / "root"), perm="elradfmw")
        server = FTPServer(("127.0.0.1", 0), handler, ioloop=IOLoop())
        threads.append(threading.Thread(target=run, args=(server,)))
        threads[-1].start()
        return f"ftp://{KEY}:{SECRET}@127.0.0.1:{server.address[1]}/"

    os.mkdir("root")
    yield start
    stop.set()
    for thread in threads:
        thread.join()


def handler(**methods):
    from pyftpdlib.handlers import FTPHandler

    return type("Handler", (FTPHandler,), methods)


def answering(reply):
    return lambda self, path: self.respond(reply)


def encode(places, name="f", data=b"data"):
    return fountain.encode(io.BytesIO(data), places, name=name, k=1, m=1)


def restored(url):
    output = io.BytesIO()
    fountain.decode(url, output)
    return output.getvalue()


def test_an_encode_leaves_only_its_chunks_and_a_failed_one_nothing(serve):
    url = serve(handler())
    encode(url)
    with pytest.raises(fountain.StorageError, match="Permission denied"):
        encode(url, "refused")
    assert sorted(os.listdir("root")) == ["f.0000.chunk", "f.0001.chunk"]


def test_a_server_without_mlsd_is_read(serve):
    url = serve(handler(ftp_MLSD=answering("500 Unknown command.")))
    encode("root/in 2024", " a  1 2 12:00 b")
    assert restored(url) == b"data"


def listing_that_ends_in(reply, lines=b""):
    def respond(self, text, *rest, **options):
        is_end = text.startswith("226")
        super(type(self), self).respond(reply if is_end else text, *rest, **options)

    return {"respond": respond, "ftp_MLSD": lambda self, _: self.push_dtp_data(lines, cmd="MLSD")}


@pytest.mark.parametrize(
    ("methods", "cause"),
    [
        ({"ftp_MLSD": answering("425 No data connection")}, "425"),
        (listing_that_ends_in("226-Options: -l\r\n226 Output truncated to 0 matches"), "whole"),
        (listing_that_ends_in("226 Transfer done (but failed to open directory)."), "whole"),
        (listing_that_ends_in("226 Done", b"01-01-27 08:00AM 4 f\r\n"), "does not know"),
    ],
)
def test_a_listing_that_failed_is_not_an_empty_one(serve, monkeypatch, methods, cause):
    monkeypatch.setenv("FOUNTAIN_TIMEOUT", "1")
    encode(["root", "local"])
    url = serve(handler(**methods))
    with pytest.warns(match=cause), pytest.raises(fountain.StorageError, match="nothing was rem"):
        fountain.rm([url, "local"], set="f")
    assert len(chunks("local")) == 1


@pytest.fixture
def secure(serve, here, monkeypatch):
    """Starts a server that insists on TLS. Returns its URL, and a list of the commands it got."""
    pytest.importorskip("OpenSSL")
    import fsspec
    from OpenSSL._util import lib
    from pyftpdlib.handlers import TLS_DTPHandler, TLS_FTPHandler

    def start(tls, name="IP:127.0.0.1"):
        heard = []

        class Data(TLS_DTPHandler):
            def handle_ssl_established(self):
                heard.append("resumed" if lib.SSL_session_reused(self.socket._ssl) else "new")

        class Handler(TLS_FTPHandler):
            certfile, keyfile = map(str, make_certificate(here, name))
            tls_control_required = tls_data_required = True
            dtp_handler = Data

            def handle(self):
                if tls is True:
                    super().handle()
                else:
                    self.secure_connection(self.ssl_context)

            def handle_ssl_established(self):
                if tls is not True:
                    super().handle()

            def pre_process_command(self, line, command, argument):
                heard.append(command)
                super().pre_process_command(line, command, argument)

        monkeypatch.setitem(fsspec.config.conf, "ftp", {"tls": tls})
        monkeypatch.setenv("SSL_CERT_FILE", Handler.certfile)
        return serve(Handler), heard

    return start


@pytest.mark.parametrize("tls", [True, "tls"])
def test_commands_and_chunks_are_encrypted_in_one_session(secure, tls):
    url, heard = secure(tls)
    encode(url, data=sample(300_000))
    assert restored(url) == sample(300_000)
    assert "resumed" in heard and "new" not in heard


@pytest.mark.parametrize("tls", [True, "tls"])
@pytest.mark.parametrize("fault", ["another name", "not trusted"])
def test_no_login_goes_to_a_server_with_a_wrong_certificate(secure, monkeypatch, tls, fault):
    url, heard = secure(tls, "DNS:elsewhere" if fault == "another name" else "IP:127.0.0.1")
    if fault == "not trusted":
        monkeypatch.delenv("SSL_CERT_FILE")
    with pytest.raises(fountain.StorageError, match="certificate is not trusted"):
        encode(url)
    assert "USER" not in heard and list(Path("root").iterdir()) == []
