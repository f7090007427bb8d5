"""s3://: Amazon S3, and other servers that speak its protocol."""

from collections.abc import Iterator
from concurrent.futures import Future
from typing import Any

from fountain.errors import UsageError
from fountain.storage.base import OnError
from fountain.storage.drafts import Draft
from fountain.storage.remote.client import Progress
from fountain.storage.remote.failures import RemoteError, Transient, connection_lost, cut_short
from fountain.storage.remote.s3_account import endpoint
from fountain.storage.remote.s3_api import S3Api
from fountain.storage.remote.s3_upload import Upload
from fountain.storage.remote.store import DraftOptions, Entry, Store
from fountain.storage.sources import Unreachable
from fountain.storage.urls import Url
from fountain.text import show


class S3(Store):
    """A key is `bucket/name`."""

    stride = 8 << 20

    def __init__(self, profile: str | None) -> None:
        self._api = S3Api(profile)
        self.client = self._api.client
        self.address = "s3", endpoint(profile)

    @staticmethod
    def split(url: Url) -> tuple[str | None, str]:
        bucket = url.authority
        if url.password is not None or (":" in bucket and not bucket.startswith("arn:")):
            raise UsageError(
                "an S3 URL is s3://BUCKET/PREFIX/ or s3://PROFILE@BUCKET/PREFIX/; keys go in that "
                "profile or in AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, and the server in the "
                "profile's endpoint_url or in AWS_ENDPOINT_URL"
            )
        if not bucket:
            raise UsageError("{url} names no bucket; try s3://BUCKET/PREFIX/", url=show(str(url)))
        if url.login and not url.user:
            raise UsageError("{url} names no profile before its @", url=show(str(url)))
        return url.user, bucket + url.path

    def device(self, key: str) -> object:
        return self.address, self._api.split(key)[0]

    def entry(self, key: str) -> Entry | None:
        if key.endswith("/") or not self._api.split(key)[1]:
            return None
        try:
            head = self.client.call(self._api.request("head_object", key))
        except (Transient, Unreachable):
            raise
        except OSError:
            # The answer to HEAD has no body, so it takes a listing to learn what is wrong.
            page = next(self._pages(key, MaxKeys=1))
            if not page.get("Contents"):
                raise
            return None
        return _entry(key, head["ContentLength"], head)

    def _pages(self, folder: str, **arguments: object) -> Iterator[dict[str, Any]]:
        bucket, prefix = self._api.split(folder.rstrip("/") + "/")
        arguments.update(Bucket=bucket, Prefix=prefix)
        while True:
            page = self.client.call(
                lambda progress: self._api.send("list_objects_v2", **arguments), slow=True
            )
            yield page
            if not page.get("IsTruncated"):
                return
            if not page.get("NextContinuationToken"):
                raise cut_short()
            arguments["ContinuationToken"] = page["NextContinuationToken"]

    def names(self, folder: str) -> list[str]:
        pages = self._pages(folder, Delimiter="/")
        keys = (item["Key"] for page in pages for item in page.get("Contents", ()))
        return [name for key in keys if (name := key.rpartition("/")[2])]

    def entries(self, folder: str, on_error: OnError) -> Iterator[Entry]:
        bucket = self._api.split(folder)[0]
        for page in self._pages(folder):
            for item in page.get("Contents", ()):
                if not item["Key"].endswith("/"):
                    yield _entry(f"{bucket}/{item['Key']}", item["Size"], item)

    def fetch(self, entry: Entry, start: int, end: int) -> "Future[bytes | bytearray]":
        get = self._api.request("get_object", entry.key, Range=f"bytes={start}-{end - 1}")

        async def download(progress: Progress) -> bytes | bytearray:
            response = await get(progress)
            body, done = response["Body"], 0
            try:
                if response["ContentLength"] > end - start:
                    raise RemoteError("the server cannot send part of an object")
                data = bytearray(response["ContentLength"])
                while piece := await body.read(1 << 20):
                    progress.received()
                    data[done : done + len(piece)] = piece
                    done += len(piece)
                if done != len(data):
                    raise connection_lost()
                return data
            finally:
                body.close()

        return self.client.start(self.client.run(download))

    def create(self, key: str, options: DraftOptions) -> Draft:
        return Upload(self._api, key, options.path, options.size)

    def remove(self, key: str) -> None:
        self.client.call(self._api.request("delete_object", key))


def _entry(key: str, size: int, facts: dict[str, Any]) -> Entry:
    time = facts.get("LastModified")
    mtime_ns = None if time is None else int(time.timestamp()) * 10**9
    version = facts.get("ETag", "").strip('"')  # rclone quotes it only outside listings
    return Entry(key, size, mtime_ns, version)
