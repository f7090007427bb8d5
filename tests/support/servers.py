"""Real servers on loopback: MinIO, rclone, FTP, Dask and the web. Each stops what it started."""

import os
import re
import signal
import socket
import subprocess
import sys
import threading
import time
from contextlib import suppress
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from socketserver import ThreadingTCPServer
from urllib.request import ProxyHandler, build_opener

from support.command import BIN

KEY, SECRET = "dummy-access-key", "dummy-secret-key"


def free_port():
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        return listener.getsockname()[1]


def wait_until(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline:
        with suppress(OSError):
            if result := condition():
                return result
        time.sleep(0.05)
    raise TimeoutError(f"gave up after {seconds} s")


def client_environment(endpoint):
    """Dummy keys and a loopback endpoint, in place of whatever the user has configured."""
    return {
        "AWS_ACCESS_KEY_ID": KEY,
        "AWS_SECRET_ACCESS_KEY": SECRET,
        "AWS_ENDPOINT_URL": endpoint,
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": os.devnull,
        "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
        "FSSPEC_CONFIG_DIR": os.devnull,
        "no_proxy": "127.0.0.1",
    }


def _get(url):
    with build_opener(ProxyHandler({})).open(url, timeout=10) as response:
        return response.read().decode()


class Minio:
    def __init__(self, folder, key=KEY, secret=SECRET):
        self.key, self.secret = key, secret
        self._folder, self._address = folder, f"127.0.0.1:{free_port()}"
        self.endpoint = f"http://{self._address}"
        self.environment = client_environment(self.endpoint)
        self._process = None

    def start(self):
        if self._process is None:
            settings = {
                "MINIO_ROOT_USER": self.key,
                "MINIO_ROOT_PASSWORD": self.secret,
                "MINIO_UPDATE": "off",
                "MINIO_BROWSER": "off",
                "MINIO_PROMETHEUS_AUTH_TYPE": "public",
            }
            self._process = subprocess.Popen(
                ["minio", "server", self._folder / "data", "--address", self._address, "--quiet"],
                env={"PATH": os.environ["PATH"], "HOME": str(self._folder), **settings},
                stdout=subprocess.DEVNULL,
            )
        self._process.send_signal(signal.SIGCONT)
        wait_until(lambda: _get(f"{self.endpoint}/minio/health/cluster") is not None)

    def freeze(self):
        """It still accepts connections, and never answers."""
        self._process.send_signal(signal.SIGSTOP)

    def kill(self):
        process, self._process = self._process, None
        if process is not None:
            process.kill()
            process.wait()

    def counter(self, name):
        """The sum of one of the server's own counters."""
        text = _get(f"{self.endpoint}/minio/metrics/v3/api/requests")
        lines = re.findall(rf"^minio_api_requests_{name}\b.* (\S+)$", text, re.MULTILINE)
        return sum(map(float, lines))


class Bucket:
    """A new bucket, as another client sees it. Its URL names `profile`, if one is given."""

    def __init__(self, server, profile=None):
        from botocore.session import Session

        self.server, self.name = server, f"bucket-{os.urandom(4).hex()}"
        self.url = f"s3://{profile}@{self.name}/" if profile else f"s3://{self.name}/"
        self._client = Session().create_client(
            "s3",
            "us-east-1",
            endpoint_url=server.endpoint,
            aws_access_key_id=server.key,
            aws_secret_access_key=server.secret,
        )
        self._client.create_bucket(Bucket=self.name)
        self._foreign = set()
        self._foreign.update(self.uploads())  # MinIO lists those of every bucket

    def listing(self):
        pages = self._client.get_paginator("list_objects_v2").paginate(Bucket=self.name)
        return [item["Key"] for page in pages for item in page.get("Contents", ())]

    def uploads(self):
        """The multipart uploads that have been neither completed nor aborted."""
        uploads = self._client.list_multipart_uploads(Bucket=self.name).get("Uploads", [])
        return sorted({upload["UploadId"] for upload in uploads} - self._foreign)

    def get(self, key):
        return self._client.get_object(Bucket=self.name, Key=key)["Body"].read()

    def put(self, key, data):
        self._client.put_object(Bucket=self.name, Key=key, Body=data)

    def delete(self, *keys):
        for key in keys:
            self._client.delete_object(Bucket=self.name, Key=key)

    def flip(self, key, offset):
        data = bytearray(self.get(key))
        data[offset] ^= 1
        self.put(key, bytes(data))


def _accepts(port):
    with socket.create_connection(("127.0.0.1", port), timeout=5):
        return True


def make_certificate(folder, name="IP:127.0.0.1"):
    """Return the paths of a new self-signed certificate and its key."""
    certificate, key = folder / "certificate.pem", folder / "key.pem"
    request = "openssl req -x509 -nodes -newkey ec -pkeyopt ec_paramgen_curve:prime256v1"
    names = ["-subj", "/CN=test", "-addext", f"subjectAltName={name}"]
    files = ["-out", certificate, "-keyout", key]
    subprocess.run([*request.split(), *names, *files], check=True, capture_output=True)
    return certificate, key


class FolderServer:
    """A server for the local folder `root`, which is at `url` for a client with `environment`.

    `kind` is ftp, for pyftpdlib, or what rclone serves: s3, sftp, webdav or http. A last `+tls`
    adds a certificate. `home` gets the keys and the log, and is the client's home folder too.
    """

    def __init__(self, kind, home):
        self.protocol, _, tls = kind.partition("+")
        self.home, self.port = home, free_port()
        self.root, self.log = home / "files" / "top", home / "log"
        self.root.mkdir(parents=True)
        self.environment = {"HOME": str(home), "SSH_AUTH_SOCK": ""}
        self._address, self._secure = f"127.0.0.1:{self.port}", "s" if tls else ""
        self.url = f"{self.protocol}{self._secure}://{KEY}:{SECRET}@{self._address}/top/"
        command = self._ftp_command() if kind == "ftp" else self._rclone_command()
        with open(self.log, "wb") as log:
            environment = {"PATH": os.environ["PATH"], "HOME": str(home)}
            self._process = subprocess.Popen(command, env=environment, stdout=log, stderr=log)
        try:
            wait_until(lambda: _accepts(self.port))
        except BaseException:
            self.kill()
            raise

    def _ftp_command(self):
        address = ["--interface", "127.0.0.1", "--port", str(self.port)]
        login = ["--username", KEY, "--password", SECRET]
        files = ["--write", "--directory", self.root.parent]
        return [sys.executable, "-m", "pyftpdlib", "--debug", *address, *login, *files]

    def _rclone_command(self):
        command = ["rclone", "serve", self.protocol, self.root.parent, "--addr", self._address]
        command += ["--config", os.devnull, "--dir-cache-time", "200ms"]  # at 0, rclone spins
        if self.protocol == "s3":
            command += ["--auth-key", f"{KEY},{SECRET}"]
            self.url = "s3://top/"
            self.environment["AWS_ENDPOINT_URL"] = f"http{self._secure}://{self._address}"
        else:
            command += ["--user", KEY, "--pass", SECRET]
        if self.protocol == "sftp":
            command += ["--key", self._make_host_key()]
        if self._secure:
            command += self._make_certificate()
        return command

    def _make_host_key(self):
        import asyncssh

        key, path = asyncssh.generate_private_key("ssh-ed25519"), self.home / "host-key"
        key.write_private_key(path)
        (self.home / ".ssh").mkdir()
        line = f"[127.0.0.1]:{self.port} {key.export_public_key().decode()}"
        (self.home / ".ssh" / "known_hosts").write_text(line)
        return path

    def _make_certificate(self):
        certificate, key = make_certificate(self.home)
        self.environment.update(AWS_CA_BUNDLE=str(certificate), SSL_CERT_FILE=str(certificate))
        return ["--cert", certificate, "--key", key]

    def freeze(self):
        """It still accepts connections, and never answers."""
        self._process.send_signal(signal.SIGSTOP)

    def notice_changes(self):
        """Wait until the server shows what was done to `root` behind its back."""
        time.sleep(0.3)

    def thaw(self):
        self._process.send_signal(signal.SIGCONT)

    def kill(self):
        self._process.kill()
        self._process.wait()


class SlowLink(ThreadingTCPServer):
    """While it is entered, passes connections to its `port` on to `target`.

    All of them together get `rate` bytes a second, in each direction.
    """

    daemon_threads = True
    request_queue_size = 64

    def __init__(self, target, rate):
        super().__init__(("127.0.0.1", 0), None)
        self.port, self._target, self._rate = self.server_address[1], target, rate
        self._free_at, self._lock = {"up": 0, "down": 0}, threading.Lock()

    def finish_request(self, client, _):
        with socket.create_connection(("127.0.0.1", self._target)) as server:
            threading.Thread(target=self._pass_on, args=(client, server, "up"), daemon=True).start()
            self._pass_on(server, client, "down")

    def _pass_on(self, source, target, direction):
        with suppress(OSError):
            while data := source.recv(4096):
                with self._lock:
                    due = max(self._free_at[direction], time.monotonic()) + len(data) / self._rate
                    self._free_at[direction] = due
                time.sleep(max(0, due - time.monotonic()))
                target.sendall(data)
            target.shutdown(socket.SHUT_WR)

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()


class Cluster:
    """A scheduler and two worker processes, which run in another folder than any client."""

    def __init__(self, folder, environment):
        self._folder, self._environment = folder, {**os.environ, **environment}
        port = free_port()
        self.address = f"tcp://127.0.0.1:{port}"
        self._scheduler = self._spawn("scheduler", "--port", str(port))
        self.workers = []

    def _spawn(self, *arguments):
        loopback = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        with open(self._folder / "log", "ab") as log:
            return subprocess.Popen(
                [BIN / "dask", *arguments, *loopback],
                cwd=self._folder,
                env=self._environment,
                stdout=log,
                stderr=log,
            )

    def start(self):
        from distributed import Client

        self.workers = [worker for worker in self.workers if worker.poll() is None]
        if len(self.workers) < 2:
            options = ["--nthreads", "1", "--no-nanny", "--local-directory", self._folder]
            while len(self.workers) < 2:
                self.workers.append(self._spawn("worker", self.address, *options))
            with Client(self.address, timeout=60, set_as_default=False) as client:
                client.wait_for_workers(2, timeout=60)

    def kill_worker(self):
        worker = self.workers.pop(0)
        worker.kill()
        worker.wait()

    def kill(self):
        while self.workers:
            self.kill_worker()
        self._scheduler.kill()
        self._scheduler.wait()


class _Files(SimpleHTTPRequestHandler):
    def log_message(self, *_):
        pass

    def parse_request(self):
        """Give the server's `intercept` the first chance to answer."""
        return super().parse_request() and not self.server.intercept(self)

    def answer(self, status, body=b"", **headers):
        """Send a whole answer, and return True."""
        self.rfile.read(int(self.headers.get("Content-Length", 0)))
        self.send_response(status)
        for name, value in {"Content_Length": len(body), **headers}.items():
            self.send_header(name.replace("_", "-"), str(value))
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(body)
        return True

    def do_GET(self):
        wanted = re.fullmatch(r"bytes=(\d+)-(\d+)", self.headers.get("Range", ""))
        if not (wanted and self.server.ranges):
            with suppress(ConnectionError):
                super().do_GET()
            return
        start, whole = int(wanted[1]), Path(self.translate_path(self.path))
        with whole.open("rb") as file:
            data = os.pread(file.fileno(), int(wanted[2]) + 1 - start, start)
        self.send_response(206)
        self.send_header("Content-Length", str(len(data)))
        self.end_headers()
        self.wfile.write(data)


class Web(ThreadingHTTPServer):
    """Serves a folder while it is entered, but for requests that `intercept` has answered."""

    request_queue_size = 64

    def __init__(self, folder, ranges=True, intercept=lambda request: False):
        super().__init__(("127.0.0.1", 0), partial(_Files, directory=str(folder)))
        self.intercept = intercept
        self.ranges, self.url = ranges, f"http://127.0.0.1:{self.server_port}/"

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()
